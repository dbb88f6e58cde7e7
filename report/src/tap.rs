//! TAP version 14. Nothing from a test can begin a line or a directive.

use std::fmt::Write;
use std::path::Path;

use relux_model::log;
use relux_model::output::visible;

use crate::summary::{Outcome, TestEntry};
use crate::{EVENT_PAGE, Summary};

pub(crate) const FILE_NAME: &str = "results.tap";

pub(crate) fn render(summary: &Summary, root: &Path) -> String {
    let mut tap = format!(
        "TAP version 14\n1..{}\n",
        summary.tests.len() + summary.rejected.len()
    );
    for (test, number) in summary.tests.iter().zip(1..) {
        let (status, directive) = match test.outcome {
            Outcome::Pass => ("ok", String::new()),
            Outcome::Skipped => (
                "ok",
                format!(
                    " # SKIP {}",
                    description(test.skip_reason.as_deref().unwrap_or(""))
                ),
            ),
            Outcome::Fail | Outcome::Cancelled => ("not ok", String::new()),
            Outcome::Invalid => ("not ok", " # INVALID invalid".to_owned()),
            Outcome::Incomplete => ("not ok", " # INCOMPLETE incomplete".to_owned()),
        };
        let _ = writeln!(
            tap,
            "{status} {number} - {}{directive}",
            description(&test.name)
        );
        tap += &block(&details(test, root));
    }
    for (file, number) in summary.rejected.iter().zip(summary.tests.len() + 1..) {
        let _ = writeln!(
            tap,
            "not ok {number} - {} # INVALID invalid",
            description(&file.path)
        );
        tap += &block(&[("message", quoted(&file.message))]);
    }
    tap
}

fn details(test: &TestEntry, root: &Path) -> Vec<(&'static str, String)> {
    let log_file = |name: &str| {
        test.log_dir
            .as_ref()
            .map(|folder| scalar(&format!("{folder}/{name}")))
    };
    let mut fields = match test.outcome {
        Outcome::Skipped | Outcome::Invalid => return Vec::new(),
        Outcome::Incomplete => vec![("message", test.detail.as_deref().map(quoted))],
        Outcome::Pass => Vec::new(),
        Outcome::Cancelled => vec![(
            "cancellation",
            test.cancellation_reason.as_deref().map(scalar),
        )],
        Outcome::Fail => vec![
            ("message", test.failure_summary.as_deref().map(quoted)),
            ("shell", test.shell.as_deref().map(scalar)),
            ("pattern", test.pattern.as_deref().map(scalar)),
            (
                "file",
                test.file
                    .as_ref()
                    .map(|file| scalar(&root.join(file).to_string_lossy())),
            ),
            ("line", test.line.map(|line| line.to_string())),
        ],
    };
    fields.push(("duration_ms", Some(test.duration_ms.to_string())));
    fields.extend([
        ("log", log_file(EVENT_PAGE)),
        ("log_json", log_file(log::FILE_NAME)),
    ]);
    fields
        .into_iter()
        .filter_map(|(key, value)| Some((key, value?)))
        .collect()
}

fn block(fields: &[(&str, String)]) -> String {
    let lines: String = fields
        .iter()
        .map(|(key, value)| format!("  {key}: {value}\n"))
        .collect();
    if fields.is_empty() {
        lines
    } else {
        format!("  ---\n{lines}  ...\n")
    }
}

pub fn description(text: &str) -> String {
    visible(text).replace('\\', "\\\\").replace('#', "\\#")
}

/// A YAML string, bare where no parser could take it for anything else.
fn scalar(text: &str) -> String {
    let is_keyword = ["y", "n", "yes", "no", "on", "off", "true", "false", "null"]
        .contains(&&*text.to_lowercase());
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
