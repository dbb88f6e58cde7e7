//! `index.html`: a whole run, with what went wrong first. It reads well without its script, which
//! only filters.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::path::Path;

use maud::{Markup, html};
use relux_model::log;
use relux_model::output::visible;
use relux_model::status::Status;

use super::{INDEX_PAGE, effects, filters, milliseconds, page, save, timeline};
use crate::summary::{self, OutcomeKind, TestEntry};
use crate::{ReportError, Summary, junit, tap};

/// Whether the run that a page shows is still going on.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum RunPhase {
    /// It is under way, so a test without a verdict may yet get one.
    Live,
    /// It is over.
    Ended,
    /// It is over, and its command went on with another round, which has the status of both.
    Continued,
}

/// The top of a run's page.
pub struct Heading {
    /// The text for the page's `<title>`.
    pub title: String,
    /// The page's `<header>`.
    pub header: Markup,
}

/// Writes the index of the run in `folder`. It links to the other reports that are there.
pub fn write_index(folder: &Path, summary: &Summary) -> Result<(), ReportError> {
    let files = [
        summary::FILE_NAME,
        tap::FILE_NAME,
        junit::FILE_NAME,
        log::ARTIFACTS,
    ];
    let links = html! {
        @for file in files {
            @if folder.join(file).exists() { a href=(file) { (file) } }
        }
    };
    let Heading { title, header } = run_heading(summary, RunPhase::Ended, links);
    let body = html! {
        (header)
        main { (run_results(summary, RunPhase::Ended)) }
    };
    save(
        &folder.join(INDEX_PAGE),
        page(&title, "", &["filter.js"], body),
    )
}

/// The top of a run's page: its status, its suite, and a line of facts that ends with `more`.
pub fn run_heading(summary: &Summary, phase: RunPhase, more: Markup) -> Heading {
    let suite = visible(summary.suite_name());
    let (word, class) = match (phase, summary.status()) {
        (RunPhase::Live, _) => ("Running", "running"),
        (RunPhase::Continued, _) => ("Continued", "skipped"),
        (RunPhase::Ended, Status::Ok) => ("Passed", "pass"),
        (RunPhase::Ended, Status::Failed) => ("Failed", "fail"),
        (RunPhase::Ended, Status::Incomplete) => ("Incomplete", "incomplete"),
    };
    let header = html! {
        header #heading data-live {
            h1 { span.badge.(class) { (word) } " " (suite) }
            (facts(summary, more))
        }
    };
    let title = format!("{word}: {suite}");
    Heading { title, header }
}

/// The main part of a run's page. Of a live run, it leaves out the tests that have no verdict yet.
/// The dashboard refreshes each `[data-live]`.
pub fn run_results(summary: &Summary, phase: RunPhase) -> Markup {
    let is_live = phase == RunPhase::Live;
    let is_pending = |test: &TestEntry| {
        is_live && test.outcome == OutcomeKind::Incomplete && test.detail.is_none()
    };
    let (troubled, rest): (Vec<&TestEntry>, Vec<&TestEntry>) = summary
        .tests
        .iter()
        .filter(|test| !is_pending(test))
        .partition(|test| test.is_shown_as_trouble());

    let agents = summary
        .tests
        .iter()
        .filter_map(|test| test.agent.as_deref());
    let toggles = html! { @if !is_live { (outcome_toggles(summary)) } };
    html! {
        div #notices data-live {
            @for file in &summary.rejected {
                p.callout.fail { strong { (file.path) } " was left out: " (visible(&file.message)) }
            }
            @for notice in &summary.run.notices { p.callout.incomplete { (visible(notice)) } }
        }
        (filters(agents, toggles))
        div #causes data-live {
            @for tests in by_cause(troubled) { (cause(&tests)) }
        }
        div #times .running[is_live] data-live {
            (timeline::render(summary))
            (effects::render(&summary.effects))
        }
        div #rest data-live {
            @for (outcome, tests) in by_outcome(rest) {
                section data-group {
                    h2 { (tests.len()) " " (outcome.participle()) }
                    (table(&tests, None))
                }
            }
        }
    }
}

/// A check box for each outcome that some test has.
fn outcome_toggles(summary: &Summary) -> Markup {
    html! {
        @for outcome in OutcomeKind::ALL {
            @let count = summary.count(outcome);
            @if count > 0 {
                label.toggle.(outcome.name()) {
                    input type="checkbox" checked data-show=(outcome.name());
                    (count) " " (outcome.participle())
                }
            }
        }
    }
}

fn facts(summary: &Summary, more: Markup) -> Markup {
    let run = &summary.run;
    let to_the_second = run.timestamp.get(..19).unwrap_or(&run.timestamp);
    html! {
        p.facts {
            @if let Some(name) = &run.name { span { strong { (name) } } }
            span { "run " code { (run.run_id) } }
            @if let Some(revision) = &run.revision { span { "revision " code { (revision) } } }
            span { (to_the_second.replace('T', " ")) " UTC" }
            @if let Some(wall) = run.wall_ms {
                span { (milliseconds(wall)) ", with " (milliseconds(run.duration_ms)) " of tests" }
            }
            @if let Some(shard) = run.origin.shard { span { "shard " (shard) } }
            @if !summary.parts.is_empty() { span { "merged from " (summary.parts.len()) " runs" } }
            @if let Some(trace) = &run.origin.trace { span { "trace " code { (trace.id) } } }
            @if let Some(reason) = &run.stopped { span { "stopped by " (reason) } }
            (more)
        }
    }
}

fn by_outcome(tests: Vec<&TestEntry>) -> BTreeMap<OutcomeKind, Vec<&TestEntry>> {
    let mut groups: BTreeMap<OutcomeKind, Vec<&TestEntry>> = BTreeMap::new();
    for test in tests {
        groups.entry(test.outcome).or_default().push(test);
    }
    groups
}

/// Groups the tests that went wrong in the same way at the same statement. The largest group of
/// each outcome leads.
fn by_cause(tests: Vec<&TestEntry>) -> Vec<Vec<&TestEntry>> {
    let mut groups: BTreeMap<_, Vec<&TestEntry>> = BTreeMap::new();
    for test in tests {
        // Ports, ids and times differ from test to test when the cause does not.
        let mut gist = test.explanation().unwrap_or_default();
        gist.retain(|c| !c.is_ascii_digit());
        let cause = (test.outcome, &test.file, test.line, gist);
        groups.entry(cause).or_default().push(test);
    }
    let mut groups: Vec<_> = groups.into_values().collect();
    groups.sort_by_key(|group| (group[0].outcome, Reverse(group.len())));
    groups
}

/// The section for one group of [`by_cause`].
fn cause(tests: &[&TestEntry]) -> Markup {
    let first = tests[0];
    let explanation = first.explanation().unwrap_or_default();
    html! {
        section.cause.(first.outcome.name()) data-group {
            h2 {
                span.badge { (tests.len()) " " (first.outcome.participle()) }
                " " code { (visible(&explanation)) }
            }
            @if let (Some(file), Some(line)) = (&first.file, first.line) {
                p.muted { (file) ":" (line) }
            }
            (table(tests, Some(&explanation)))
        }
    }
}

/// `in_heading` is an explanation that the rows need not repeat.
fn table(tests: &[&TestEntry], in_heading: Option<&str>) -> Markup {
    html! {
        div.tests {
            @for test in tests { (row(test, in_heading)) }
        }
    }
}

fn row(test: &TestEntry, in_heading: Option<&str>) -> Markup {
    let explanation = test
        .explanation()
        .filter(|why| Some(why.as_str()) != in_heading);
    let has_lost_attempt = test.timeline.iter().any(|attempt| attempt.lost.is_some());
    let shows_duration = test.outcome.has_run() || test.outcome == OutcomeKind::Incomplete;
    html! {
        div.row data-row data-outcome=(test.outcome.name()) data-agent=[&test.agent] {
            span.name {
                span.dot.(test.outcome.name()) {}
                (linked(test, &visible(&test.name)))
                @if test.flaky_retries > 0 {
                    span.tag { "flaky, " (test.flaky_retries + 1) " tries" }
                }
                @if has_lost_attempt { span.tag { "lost an attempt" } }
                @for note in explanation.iter().chain(&test.warnings) { small { (visible(note)) } }
                @for result in &test.earlier { (earlier_result(result)) }
            }
            span.muted { (test.path) }
            span.muted { (test.agent.as_deref().unwrap_or("")) }
            span.time { @if shows_duration { (milliseconds(test.duration_ms)) } }
        }
    }
}

/// The line for a result that a merge has superseded.
fn earlier_result(result: &TestEntry) -> Markup {
    let run = result.run.as_deref().unwrap_or("");
    let text = format!("{} in run {run}", result.outcome.participle());
    html! {
        small.earlier {
            (linked(result, &text))
            @if let Some(why) = result.explanation() { ": " (visible(&why)) }
        }
    }
}

/// `text`, as a link to the test's page if it has one.
fn linked(test: &TestEntry, text: &str) -> Markup {
    html! {
        @match test.link() {
            Some(link) => a href=(link) { (text) },
            None => (text),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn failed(why: &str) -> TestEntry {
        TestEntry {
            outcome: OutcomeKind::Fail,
            failure_summary: Some(why.to_owned()),
            ..TestEntry::default()
        }
    }

    #[test]
    fn failures_that_differ_only_in_numbers_share_a_cause() {
        let tests = [failed("another"), failed("port 80"), failed("port 8080")];
        let groups = by_cause(tests.iter().collect());
        assert_eq!(groups, [vec![&tests[1], &tests[2]], vec![&tests[0]]]);
    }

    #[test]
    fn a_test_without_a_verdict_is_shown_once_the_run_has_ended() {
        let summary = Summary {
            tests: vec![TestEntry::default()],
            ..Summary::default()
        };
        let rows = |phase| run_results(&summary, phase).0.matches("data-row").count();
        assert_eq!(rows(RunPhase::Live), 0);
        assert_eq!(rows(RunPhase::Ended), 1);
        assert_eq!(
            run_heading(&summary, RunPhase::Ended, html! {}).title,
            "Incomplete: relux"
        );
    }
}
