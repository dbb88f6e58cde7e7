//! `history.html`: a grid of tests by runs.

use std::path::Path;
use std::{fs, io};

use maud::{Markup, html};
use relux_files::FileError;
use relux_model::output::visible;

use super::{filters, milliseconds, page, write_assets};
use crate::history::{History, Sample};
use crate::href;
use crate::summary::Outcome;

// SHIM
#[doc(hidden)]
pub fn write_history_page(path: &Path, suite: &str, history: &History) -> io::Result<()> {
    Ok(write_history(path, suite, history)?)
}

/// Writes the page at `path`. Each run's `name` is the way to it from there.
pub fn write_history(
    path: &Path,
    suite: &str,
    history: &History,
) -> Result<(), crate::ReportError> {
    let mut tests = history.by_test();
    // Those that are failing now, then those that have failed, then the rest.
    let trouble = |sample: &Sample<'_>| {
        sample.test.outcome < Outcome::Skipped || sample.test.flaky_retries > 0
    };
    tests.sort_by_key(|samples| {
        (
            !samples.last().is_some_and(trouble),
            !samples.iter().any(trouble),
        )
    });
    let only_trouble = html! { label.toggle.pass { input type="checkbox" checked data-show="steady"; "tests that never failed" } };
    let body = html! {
        header {
            h1 { "History of " (suite) }
            p.facts { span { (tests.len()) " tests in " (history.runs.len()) " runs, newest first" } }
        }
        main {
            (filters(tests.iter().flatten().map(host), only_trouble))
            table.grid {
                thead { tr {
                    th {}
                    @for run in history.runs.iter().rev() {
                        @let info = &run.summary.run;
                        th { a href={ (href(&run.name)) "/" (run.index) } {
                            (info.timestamp.get(..16).unwrap_or("").replace('T', " "))
                            @for label in info.name.iter().chain(&info.revision) { br; code { (visible(label)) } }
                        } }
                    }
                } }
                tbody {
                    @for samples in &tests {
                        tr data-row data-outcome=(if samples.iter().any(trouble) { "trouble" } else { "steady" }) {
                            th { (visible(&samples[0].test.name)) " " span.muted { (samples[0].test.path) } }
                            @for position in (0..history.runs.len()).rev() {
                                td { @for sample in samples.iter().filter(|it| it.position == position) { (cell(sample)) } }
                            }
                        }
                    }
                }
            }
        }
    };
    write_assets(path.parent().unwrap_or(path))?;
    fs::write(
        path,
        page(&format!("History of {suite}"), "", &["filter.js"], body).0,
    )
    .map_err(FileError::at(path))?;
    Ok(())
}

/// The agent, or for a local run the machine that it was started on.
fn host<'a>(sample: &Sample<'a>) -> &'a str {
    let machine = Some(sample.run.summary.run.hostname.as_str())
        .filter(|name| !matches!(*name, "" | "unknown"));
    sample
        .test
        .agent
        .as_deref()
        .filter(|agent| *agent != "local")
        .or(machine)
        .unwrap_or("local")
}

fn cell(sample: &Sample<'_>) -> Markup {
    let Sample { run, test, .. } = sample;
    let page = test.link().unwrap_or_else(|| run.index.to_owned());
    let (mark, class) = match test.outcome {
        Outcome::Pass if test.flaky_retries > 0 => ("~", "cancelled"),
        Outcome::Pass => ("✓", "pass"),
        Outcome::Skipped => ("–", "skipped"),
        Outcome::Fail => ("✕", "fail"),
        other => ("!", other.name()),
    };
    html! {
        a.cell.(class) href={ (href(&run.name)) "/" (page) } data-agent=(host(sample))
            title={
                (test.outcome.name()) " on " (host(sample)) " in " (milliseconds(test.duration_ms))
                @if let Some(why) = test.explanation() { "\n" (visible(&why)) }
            } { (mark) }
    }
}
