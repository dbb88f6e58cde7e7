//! `lux_junit.xml`.

use relux_report::Summary;
use relux_report::format_logs::{junit_seconds, xml_escape};

use super::{CaseResult, ResultLevel};

/// The whole file for a run.
pub(super) fn junit(summary: &Summary) -> String {
    let count = |level| {
        CaseResult::all_in(summary)
            .filter(|case| case.level() == level)
            .count()
    };
    let mut xml = String::from("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<testsuites>\n");
    xml += &format!(
        "  <testsuite name=\"{}\" tests=\"{}\" failures=\"{}\" errors=\"{}\" skipped=\"{}\" \
         time=\"{}\">\n",
        xml_escape(summary.run.suite.as_deref().unwrap_or("lux")),
        summary.tests.len(),
        count(ResultLevel::Fail),
        count(ResultLevel::Error),
        count(ResultLevel::Skip),
        junit_seconds(summary.run.duration_ms),
    );
    for case in CaseResult::all_in(summary) {
        xml += &test_case(case);
    }
    xml + "  </testsuite>\n</testsuites>\n"
}

/// One script's element. Its class is `lux` and the script's folders, joined by dots.
fn test_case(case: CaseResult<'_>) -> String {
    let stem = case.stem();
    let mut names = vec!["lux".into()];
    names.extend(stem.iter().map(|name| name.to_string_lossy()));
    let name = xml_escape(&names.pop().unwrap_or_default());
    let class = xml_escape(&names.join("."));
    let time = junit_seconds(case.entry.duration_ms);

    let mut xml = format!("    <testcase classname=\"{class}\" name=\"{name}\" time=\"{time}\">\n");
    if let Some(element) = verdict_element(case) {
        xml += &format!("      {element}\n");
    }
    xml + "    </testcase>\n"
}

/// What a script's element holds, unless the script has simply succeeded.
fn verdict_element(case: CaseResult<'_>) -> Option<String> {
    let message = xml_escape(&case.result());
    let mut lines = String::new();
    for line in case.console().lines() {
        lines += &xml_escape(&line.replace('\t', "    "));
        lines.push('\n');
    }
    let element = match case.level() {
        ResultLevel::Success => return None,
        ResultLevel::Warning => format!("<system-out>{lines}</system-out>"),
        ResultLevel::Skip => format!("<skipped message=\"{message}\"/>"),
        ResultLevel::Fail => {
            format!("<failure type=\"NoMatch\" message=\"{message}\">{lines}</failure>")
        }
        ResultLevel::Error => format!("<error type=\"Error\" message=\"{message}\"/>"),
    };
    Some(element)
}
