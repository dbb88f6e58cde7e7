//! `history.html`: a grid of tests by runs.

use std::path::Path;

use maud::{Markup, html};
use relux_model::output::visible;

use super::{filters, milliseconds, page, save, write_assets};
use crate::history::{History, HistoryRun, Sample};
use crate::summary::{LOCAL_AGENT, OutcomeKind, UNKNOWN_HOST};
use crate::{ReportError, href};

/// Writes the history page at `path`, and the assets beside it.
pub fn write_history(path: &Path, suite: &str, history: &History) -> Result<(), ReportError> {
    let mut tests = history.by_test();
    // Those that are failing now, then those that have failed, then the rest.
    tests.sort_by_key(|samples| {
        let is_failing = samples.last().is_some_and(is_trouble);
        let has_failed = samples.iter().any(is_trouble);
        (!is_failing, !has_failed)
    });

    let title = format!("History of {suite}");
    let run_count = history.runs.len();
    let toggle = html! {
        label.toggle.pass {
            input type="checkbox" checked data-show="steady";
            "tests that never failed"
        }
    };
    let body = html! {
        header {
            h1 { (title) }
            p.facts { span { (tests.len()) " tests in " (run_count) " runs, newest first" } }
        }
        main {
            (filters(tests.iter().flatten().map(host), toggle))
            table.grid {
                thead { tr {
                    th {}
                    @for run in history.runs.iter().rev() { (column_heading(run)) }
                } }
                tbody {
                    @for samples in &tests { (row(samples, run_count)) }
                }
            }
        }
    };

    write_assets(path.parent().unwrap_or(path))?;
    save(path, page(&title, "", &["filter.js"], body))
}

/// Whether the test went wrong, even if a retry then passed.
fn is_trouble(sample: &Sample<'_>) -> bool {
    sample.test.is_shown_as_trouble() || sample.test.flaky_retries > 0
}

/// The agent, or for a local run the machine that it was started on.
fn host<'a>(sample: &Sample<'a>) -> &'a str {
    if let Some(agent) = sample.test.agent.as_deref()
        && agent != LOCAL_AGENT
    {
        return agent;
    }
    match sample.run.summary.run.hostname.as_str() {
        "" | UNKNOWN_HOST => LOCAL_AGENT,
        machine => machine,
    }
}

fn column_heading(run: &HistoryRun) -> Markup {
    let info = &run.summary.run;
    let to_the_minute = info.timestamp.get(..16).unwrap_or("");
    html! {
        th { a href={ (href(&run.name)) "/" (run.index) } {
            (to_the_minute.replace('T', " "))
            @for label in info.name.iter().chain(&info.revision) { br; code { (visible(label)) } }
        } }
    }
}

/// One test's row, with a cell for each run.
fn row(samples: &[Sample<'_>], run_count: usize) -> Markup {
    let test = samples[0].test;
    let kind = if samples.iter().any(is_trouble) {
        "trouble"
    } else {
        "steady"
    };
    html! {
        tr data-row data-outcome=(kind) {
            th { (visible(&test.name)) " " span.muted { (test.path) } }
            @for position in (0..run_count).rev() {
                td {
                    @for sample in samples {
                        @if sample.position == position { (mark(sample)) }
                    }
                }
            }
        }
    }
}

/// The symbol for one result, which links to its page.
fn mark(sample: &Sample<'_>) -> Markup {
    let Sample { run, test, .. } = sample;
    let page = test.link().unwrap_or_else(|| run.index.to_owned());
    let (symbol, class) = match test.outcome {
        OutcomeKind::Pass if test.flaky_retries > 0 => ("~", "cancelled"),
        OutcomeKind::Pass => ("✓", "pass"),
        OutcomeKind::Skipped => ("–", "skipped"),
        OutcomeKind::Fail => ("✕", "fail"),
        other => ("!", other.name()),
    };
    html! {
        a.cell.(class) href={ (href(&run.name)) "/" (page) } data-agent=(host(sample))
            title={
                (test.outcome.name()) " on " (host(sample)) " in " (milliseconds(test.duration_ms))
                @if let Some(why) = test.explanation() { "\n" (visible(&why)) }
            } { (symbol) }
    }
}
