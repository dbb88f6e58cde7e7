//! A run as JUnit XML. Text is escaped here and not by a library, because the usual ones let U+FFFE
//! through.

use std::path::Path;

use relux_model::log;
use relux_model::output::visible;

use crate::summary::{OutcomeKind, TestEntry};
use crate::{EVENT_PAGE, Summary};

pub(crate) const FILE_NAME: &str = "junit.xml";

/// The text of the file. `root` is the suite's root.
pub(crate) fn render(summary: &Summary, root: &Path) -> String {
    let name = escape(summary.suite_name());
    let tests = summary.tests.len() + summary.rejected.len();
    let failures = summary.count(OutcomeKind::Fail);
    // Whatever has gone wrong, and is no failure, is an error.
    let is_trouble = summary.trouble_filter();
    let troubled = summary.tests.iter().filter(|test| is_trouble(test));
    let errors = troubled.count() - failures + summary.rejected.len();
    let counts =
        format!(r#"name="{name}" tests="{tests}" failures="{failures}" errors="{errors}""#);
    let is_skip = |test: &&TestEntry| test.outcome == OutcomeKind::Skipped && !is_trouble(test);
    let skipped = summary.tests.iter().filter(is_skip).count();
    let time = seconds(summary.run.duration_ms);

    let mut xml = String::from("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n");
    xml += &format!("<testsuites {counts} time=\"{time}\">\n");
    xml += &format!(
        "  <testsuite {counts} disabled=\"{skipped}\" skipped=\"{skipped}\" time=\"{time}\">\n"
    );
    for test in &summary.tests {
        let verdict = if test.was_not_started() && is_trouble(test) {
            Some(not_started(test))
        } else {
            verdict(test, root)
        };
        let children = verdict.into_iter().chain(attachments(test));
        xml += &test_case(test, children);
    }
    // Without these, a dashboard would show a run that lost a whole file as green.
    for file in &summary.rejected {
        let stand_in = TestEntry {
            name: file.test.as_ref().unwrap_or(&file.path).clone(),
            path: file.path.clone(),
            ..TestEntry::default()
        };
        xml += &test_case(&stand_in, [error("Invalid", &file.message)]);
    }
    xml + "  </testsuite>\n</testsuites>\n"
}

fn test_case(test: &TestEntry, children: impl IntoIterator<Item = String>) -> String {
    let name = escape(&test.name);
    let class = escape(test.module());
    let time = seconds(test.duration_ms);

    let mut xml = format!("    <testcase name=\"{name}\" classname=\"{class}\" time=\"{time}\">\n");
    for child in children {
        xml += &format!("      {child}\n");
    }
    xml + "    </testcase>\n"
}

/// The element that says why a test did not pass.
fn verdict(test: &TestEntry, root: &Path) -> Option<String> {
    let element = match test.outcome {
        OutcomeKind::Pass => return None,
        OutcomeKind::Skipped => {
            let reason = escape(or_empty(&test.skip_reason));
            format!(r#"<skipped message="{reason}"/>"#)
        }
        OutcomeKind::Cancelled => {
            let reason = or_empty(&test.cancellation_reason);
            error("cancelled", &format!("cancelled: {reason}"))
        }
        OutcomeKind::Invalid => error("Invalid", "invalid"),
        OutcomeKind::Incomplete => error("incomplete", or_empty(&test.detail)),
        OutcomeKind::Fail => failure(test, root),
    };
    Some(element)
}

fn not_started(test: &TestEntry) -> String {
    let reason = or_empty(&test.skip_reason);
    error("cancelled", &format!("not started: {reason}"))
}

fn failure(test: &TestEntry, root: &Path) -> String {
    let file = test.file.as_ref().map(|file| root.join(file));
    let facts = [
        ("shell", test.shell.clone()),
        ("pattern", test.pattern.clone()),
        ("matched", test.matched.clone()),
        ("file", file.map(|file| file.to_string_lossy().into_owned())),
        ("line", test.line.map(|line| line.to_string())),
    ];
    let lines: Vec<String> = facts
        .into_iter()
        .filter_map(|(key, value)| Some(format!("{key}: {}", escape(&value?))))
        .collect();

    let message = escape(or_empty(&test.failure_summary));
    let kind = escape(or_empty(&test.failure_type));
    let body = lines.join("\n");
    format!(r#"<failure message="{message}" type="{kind}">{body}</failure>"#)
}

fn error(kind: &str, message: &str) -> String {
    format!(r#"<error type="{kind}" message="{}"/>"#, escape(message))
}

/// The elements that lead to a test's logs, in both of the forms that CI systems read.
fn attachments(test: &TestEntry) -> Vec<String> {
    let Some(folder) = &test.log_dir else {
        return Vec::new();
    };
    let page = escape(&format!("{folder}/{EVENT_PAGE}"));
    let events = escape(&format!("{folder}/{}", log::FILE_NAME));
    let page_property = format!(r#"<property name="log" value="{page}"/>"#);
    let events_property = format!(r#"<property name="events_json" value="{events}"/>"#);
    vec![
        format!("<properties>{page_property}{events_property}</properties>"),
        format!("<system-out>[[ATTACHMENT|{page}]]\n[[ATTACHMENT|{events}]]</system-out>"),
    ]
}

fn or_empty(text: &Option<String>) -> &str {
    text.as_deref().unwrap_or("")
}

/// A duration as the value of a `time` attribute, such as `1.250`.
pub fn seconds(milliseconds: u64) -> String {
    format!("{}.{:03}", milliseconds / 1000, milliseconds % 1000)
}

/// `text` as it may stand in an XML element, or in an attribute between double quotes.
pub fn escape(text: &str) -> String {
    visible(text)
        .replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_counts_agree_with_the_elements() {
        let entry = |outcome| TestEntry {
            outcome,
            ..TestEntry::default()
        };
        let summary = Summary {
            tests: OutcomeKind::ALL.map(entry).into(),
            ..Summary::default()
        };
        let xml = render(&summary, Path::new("/"));
        assert!(xml.contains(r#"tests="6" failures="1" errors="3" disabled="1" skipped="1""#));
        assert_eq!(xml.matches("<failure ").count(), 1);
        assert_eq!(xml.matches("<error ").count(), 3);
        assert_eq!(xml.matches("<skipped ").count(), 1);
    }

    #[test]
    fn nothing_that_xml_forbids_gets_through() {
        assert_eq!(escape("<&\"\u{fffe}"), r"&lt;&amp;&quot;\u{fffe}");
    }
}
