//! The table of runs, and the page that has nothing else.

use axum::Extension;
use axum::extract::State;
use maud::{Markup, html};
use relux_model::output::visible;
use relux_model::status::{Status, TestStatus};
use relux_report::pages::INDEX_PAGE;
use relux_wire::request::{Grant, RunListing};

use super::Page;
use super::layout::{MeterPart, RUNS_TITLE, ago, meter, page, table};
use crate::server::authz::{Right, may};
use crate::server::http::{App, Caller};

pub(in crate::server::http) async fn runs(State(app): App, Extension(grant): Caller) -> Page {
    let runs = app.runs().await?;
    let body = html! {
        section #runs data-live { (run_table(&grant, "There are no runs yet.", &runs)) }
    };
    Ok(page(&grant, RUNS_TITLE, &[], body))
}

pub(super) fn run_link(id: &str) -> String {
    format!("/runs/{id}/{INDEX_PAGE}")
}

/// A button that cancels a run, if it is under way and the token may.
pub(super) fn cancel_button(grant: &Grant, run: &RunListing) -> Markup {
    html! {
        @if run.finished.is_none() && may(grant, Right::Act, &run.owner) {
            button.action
                data-post={ "/api/v1/runs/" (run.id) "/cancel" }
                data-question={ "Cancel run " (run.id) "?" }
                { "Cancel" }
        }
    }
}

pub(super) fn run_table<'a>(
    grant: &Grant,
    empty: &str,
    runs: impl IntoIterator<Item = &'a RunListing>,
) -> Markup {
    let columns = ["Run", "Suite", "Tests", "Not ok", "Owner", "Submitted", ""];
    table(empty, &columns, runs, |run| run_cells(grant, run))
}

fn run_cells(grant: &Grant, run: &RunListing) -> Markup {
    let progress = [
        MeterPart {
            class: "fail",
            count: run.not_ok,
        },
        MeterPart {
            class: "pass",
            count: run.done.saturating_sub(run.not_ok),
        },
    ];
    html! {
        td {
            span.dot.(dot_class(run)) {}
            @if may(grant, Right::Look, &run.owner) {
                a href=(run_link(&run.id)) { code { (run.id) } }
            } @else {
                code { (run.id) }
            }
        }
        td { (visible(&run.suite)) }
        td { (meter(&progress, run.tests)) (run.done) "/" (run.tests) }
        td title="not ok" { (run.not_ok) }
        td.muted { (visible(&run.owner)) }
        td.muted { (ago(run.submitted)) }
        td { (cancel_button(grant, run)) }
    }
}

/// The CSS class that colours a run's dot.
fn dot_class(run: &RunListing) -> &'static str {
    match status_so_far(run) {
        Status::Ok if run.finished.is_some() => "pass",
        Status::Ok => "running",
        Status::Failed | Status::Incomplete => "fail",
    }
}

/// A run's status, as far as its counts tell. They do not tell a test without a verdict from one
/// that failed, nor whether files were rejected. The run's own page has both.
fn status_so_far(run: &RunListing) -> Status {
    let mut tests = Vec::new();
    if run.not_ok > 0 {
        tests.push(TestStatus::NotOk);
    }
    if run.finished.is_some() && run.done < run.tests {
        tests.push(TestStatus::NoVerdict);
    }
    Status::of(tests, 0)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The class of a run of two tests.
    fn class(finished: Option<u64>, done: usize, not_ok: usize) -> &'static str {
        dot_class(&RunListing {
            id: "r1".to_owned(),
            suite: "suite".to_owned(),
            owner: "owner".to_owned(),
            submitted: 0,
            finished,
            detached: false,
            tests: 2,
            done,
            not_ok,
        })
    }

    #[test]
    fn a_run_is_green_only_once_it_has_ended_with_every_test_ok() {
        assert_eq!(class(Some(1), 2, 0), "pass");
        assert_eq!(class(Some(1), 2, 1), "fail");
        assert_eq!(class(Some(1), 1, 0), "fail");
        assert_eq!(class(None, 2, 0), "running");
        assert_eq!(class(None, 1, 1), "fail");
    }
}
