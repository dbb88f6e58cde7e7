//! A run as TAP version 14. Nothing from a test can begin a line or a directive.

use std::path::Path;

use relux_model::log;
use relux_model::output::visible;

use crate::summary::{OutcomeKind, TestEntry};
use crate::{EVENT_PAGE, Summary};

pub(crate) const FILE_NAME: &str = "results.tap";

/// Words that some YAML parser reads as a boolean or as null.
const YAML_KEYWORDS: [&str; 9] = ["y", "n", "yes", "no", "on", "off", "true", "false", "null"];

/// The text of the file. `root` is the suite's root.
pub(crate) fn render(summary: &Summary, root: &Path) -> String {
    let count = summary.tests.len() + summary.rejected.len();
    let mut tap = format!("TAP version 14\n1..{count}\n");
    let is_trouble = summary.trouble_filter();
    for (test, number) in summary.tests.iter().zip(1..) {
        let name = description(&test.name);
        if test.was_not_started() && is_trouble(test) {
            // With `# SKIP`, some readers would count even `not ok` as a pass.
            let reason = test.skip_reason.as_deref().unwrap_or("");
            let mut block = YamlBlock::default();
            block.add("message", Some(quoted(&format!("not started: {reason}"))));
            tap += &format!("not ok {number} - {name}\n{}", block.render());
            continue;
        }
        let status = if is_trouble(test) { "not ok" } else { "ok" };
        tap += &format!("{status} {number} - {name}{}\n", directive(test));
        tap += &details(test, root).render();
    }
    for (file, number) in summary.rejected.iter().zip(summary.tests.len() + 1..) {
        tap += &format!(
            "not ok {number} - {} # INVALID invalid\n",
            description(file.test.as_ref().unwrap_or(&file.path))
        );
        let mut block = YamlBlock::default();
        block.add("message", Some(quoted(&file.message)));
        tap += &block.render();
    }
    tap
}

/// What follows the test's name on its line.
fn directive(test: &TestEntry) -> String {
    match test.outcome {
        OutcomeKind::Pass | OutcomeKind::Fail | OutcomeKind::Cancelled => String::new(),
        OutcomeKind::Skipped => {
            let reason = test.skip_reason.as_deref().unwrap_or("");
            format!(" # SKIP {}", description(reason))
        }
        OutcomeKind::Invalid => " # INVALID invalid".to_owned(),
        OutcomeKind::Incomplete => " # INCOMPLETE incomplete".to_owned(),
    }
}

fn details(test: &TestEntry, root: &Path) -> YamlBlock {
    let mut block = YamlBlock::default();
    match test.outcome {
        OutcomeKind::Skipped | OutcomeKind::Invalid => return block,
        OutcomeKind::Pass => {}
        OutcomeKind::Incomplete => block.add("message", test.detail.as_deref().map(quoted)),
        OutcomeKind::Cancelled => block.add(
            "cancellation",
            test.cancellation_reason.as_deref().map(scalar),
        ),
        OutcomeKind::Fail => {
            let file = test.file.as_ref().map(|file| root.join(file));
            block.add("message", test.failure_summary.as_deref().map(quoted));
            block.add("shell", test.shell.as_deref().map(scalar));
            block.add("pattern", test.pattern.as_deref().map(scalar));
            block.add("file", file.map(|file| scalar(&file.to_string_lossy())));
            block.add("line", test.line.map(|line| line.to_string()));
        }
    }

    block.add("duration_ms", Some(test.duration_ms.to_string()));
    if let Some(folder) = &test.log_dir {
        block.add("log", Some(scalar(&format!("{folder}/{EVENT_PAGE}"))));
        block.add(
            "log_json",
            Some(scalar(&format!("{folder}/{}", log::FILE_NAME))),
        );
    }
    block
}

/// The lines of YAML that follow a test's line.
#[derive(Default)]
struct YamlBlock(String);

impl YamlBlock {
    /// Adds `key` if it has a value, which must be YAML already.
    fn add(&mut self, key: &str, value: Option<String>) {
        if let Some(value) = value {
            self.0 += &format!("  {key}: {value}\n");
        }
    }

    fn render(self) -> String {
        if self.0.is_empty() {
            return String::new();
        }
        format!("  ---\n{}  ...\n", self.0)
    }
}

/// `text` as the description in a TAP line, where it can begin neither a line nor a directive.
pub fn description(text: &str) -> String {
    visible(text).replace('\\', "\\\\").replace('#', "\\#")
}

/// A YAML string, bare where no parser could take it for anything else.
fn scalar(text: &str) -> String {
    let is_keyword = YAML_KEYWORDS.contains(&text.to_lowercase().as_str());
    let begins_well = text.starts_with(|c: char| c.is_ascii_alphabetic() || "/^_".contains(c));
    let is_plain = text
        .chars()
        .all(|c| c.is_ascii_alphanumeric() || "/^$_-.".contains(c));
    if begins_well && is_plain && !is_keyword {
        text.to_owned()
    } else {
        quoted(text)
    }
}

/// A YAML string in double quotes.
fn quoted(text: &str) -> String {
    let escape = |c: char| match c {
        '"' | '\\' => format!("\\{c}"),
        '\n' => "\\n".to_owned(),
        '\r' => "\\r".to_owned(),
        '\t' => "\\t".to_owned(),
        _ if c.is_control() => format!("\\x{:02x}", u32::from(c)),
        '\u{2028}' | '\u{2029}' | '\u{feff}' | '\u{fffe}' | '\u{ffff}' => {
            format!("\\u{:04x}", u32::from(c))
        }
        _ => c.to_string(),
    };
    format!("\"{}\"", text.chars().map(escape).collect::<String>())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_outcome_has_its_line() {
        let entry = |outcome| TestEntry {
            name: "a # b".to_owned(),
            outcome,
            skip_reason: Some("skipped".to_owned()),
            ..TestEntry::default()
        };
        let summary = Summary {
            tests: OutcomeKind::ALL.map(entry).into(),
            ..Summary::default()
        };
        let tap = render(&summary, Path::new("/"));
        assert_eq!(
            Vec::from_iter(tap.lines().filter(|line| !line.starts_with(' '))),
            [
                "TAP version 14",
                "1..6",
                r"not ok 1 - a \# b",
                r"not ok 2 - a \# b # INCOMPLETE incomplete",
                r"not ok 3 - a \# b",
                r"not ok 4 - a \# b # INVALID invalid",
                r"ok 5 - a \# b # SKIP skipped",
                r"ok 6 - a \# b",
            ]
        );
    }

    #[test]
    fn a_scalar_is_quoted_wherever_yaml_would_misread_it() {
        assert_eq!(scalar("logs/a-b.html"), "logs/a-b.html");
        assert_eq!(scalar("No"), r#""No""#);
        assert_eq!(scalar("12"), r#""12""#);
        assert_eq!(scalar("a\n\"\x1b"), r#""a\n\"\x1b""#);
    }
}
