//! JUnit XML. Text is escaped here and not by a library, because the usual ones let U+FFFE through.

use std::path::Path;

use relux_model::log;
use relux_model::output::visible;

use crate::summary::{Outcome, TestEntry};
use crate::{EVENT_PAGE, Summary};

pub(crate) const FILE_NAME: &str = "junit.xml";

pub(crate) fn render(summary: &Summary, root: &Path) -> String {
    let errors = [Outcome::Cancelled, Outcome::Invalid, Outcome::Incomplete]
        .map(|outcome| summary.count(outcome));
    let counts = format!(
        r#"name="{}" tests="{}" failures="{}" errors="{}""#,
        escape(summary.run.suite.as_deref().unwrap_or("relux")),
        summary.tests.len() + summary.rejected.len(),
        summary.count(Outcome::Fail),
        errors.iter().sum::<usize>() + summary.rejected.len(),
    );
    let (skipped, time) = (
        summary.count(Outcome::Skipped),
        seconds(summary.run.duration_ms),
    );
    let mut xml = format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<testsuites {counts} time=\"{time}\">\n"
    );
    xml += &format!(
        "  <testsuite {counts} disabled=\"{skipped}\" skipped=\"{skipped}\" time=\"{time}\">\n"
    );
    for test in &summary.tests {
        xml += &test_case(test, &[verdict(test, root), attachments(test)].concat());
    }
    // Without these, a dashboard would show a run that lost a whole file as green.
    for file in &summary.rejected {
        let stand_in = TestEntry {
            name: file.path.clone(),
            path: file.path.clone(),
            ..TestEntry::default()
        };
        xml += &test_case(&stand_in, &[error("Invalid", &file.message)]);
    }
    xml + "  </testsuite>\n</testsuites>\n"
}

fn test_case(test: &TestEntry, children: &[String]) -> String {
    let (name, class, time) = (
        escape(&test.name),
        escape(test.module()),
        seconds(test.duration_ms),
    );
    let children: String = children
        .iter()
        .map(|child| format!("      {child}\n"))
        .collect();
    format!(
        "    <testcase name=\"{name}\" classname=\"{class}\" time=\"{time}\">\n{children}    </testcase>\n"
    )
}

fn verdict(test: &TestEntry, root: &Path) -> Vec<String> {
    let text = |value: &Option<String>| value.clone().unwrap_or_default();
    vec![match test.outcome {
        Outcome::Pass => return Vec::new(),
        Outcome::Skipped => format!(
            r#"<skipped message="{}"/>"#,
            escape(&text(&test.skip_reason))
        ),
        Outcome::Cancelled => error(
            "cancelled",
            &format!("cancelled: {}", text(&test.cancellation_reason)),
        ),
        Outcome::Invalid => error("Invalid", "invalid"),
        Outcome::Incomplete => error("incomplete", &text(&test.detail)),
        Outcome::Fail => {
            let facts = [
                ("shell", test.shell.clone()),
                ("pattern", test.pattern.clone()),
                ("matched", test.matched.clone()),
                (
                    "file",
                    test.file
                        .as_ref()
                        .map(|file| root.join(file).to_string_lossy().into_owned()),
                ),
                ("line", test.line.map(|line| line.to_string())),
            ];
            let lines: Vec<String> = facts
                .into_iter()
                .filter_map(|(key, it)| Some(format!("{key}: {}", escape(&it?))))
                .collect();
            let (message, kind) = (
                escape(&text(&test.failure_summary)),
                escape(&text(&test.failure_type)),
            );
            format!(
                r#"<failure message="{message}" type="{kind}">{}</failure>"#,
                lines.join("\n")
            )
        }
    }]
}

fn error(kind: &str, message: &str) -> String {
    format!(r#"<error type="{kind}" message="{}"/>"#, escape(message))
}

fn attachments(test: &TestEntry) -> Vec<String> {
    let Some(folder) = &test.log_dir else {
        return Vec::new();
    };
    let [page, events] =
        [EVENT_PAGE, log::FILE_NAME].map(|name| escape(&format!("{folder}/{name}")));
    vec![
        format!(
            r#"<properties><property name="log" value="{page}"/><property name="events_json" value="{events}"/></properties>"#
        ),
        format!("<system-out>[[ATTACHMENT|{page}]]\n[[ATTACHMENT|{events}]]</system-out>"),
    ]
}

pub fn seconds(milliseconds: u64) -> String {
    format!("{}.{:03}", milliseconds / 1000, milliseconds % 1000)
}

pub fn escape(text: &str) -> String {
    visible(text)
        .replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
}
