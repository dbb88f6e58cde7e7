//! The table of runs, and the page that has nothing else.

use axum::Extension;
use axum::extract::State;
use maud::{Markup, html};
use relux_model::output::visible;
use relux_model::status::Status;
use relux_report::pages::INDEX_PAGE;
use relux_wire::request::{Grant, RunListing};

use super::Page;
use super::layout::{MeterPart, RUNS_TITLE, ago, meter, page, table};
use crate::server::authz::{Right, may};

use crate::server::http::{App, Caller};

pub(in crate::server::http) async fn runs(State(app): App, Extension(grant): Caller) -> Page {
    let runs = app.listings(app.runs().await?).await?;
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

pub(super) fn run_table(grant: &Grant, empty: &str, runs: &[RunListing]) -> Markup {
    let columns = [
        "Run",
        "Status",
        "Suite",
        "Tests",
        "Not ok",
        "Owner",
        "Submitted",
        "",
    ];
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
        td { (run.status.map_or("running", Status::name)) }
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
    match run.status {
        Some(Status::Ok) => "pass",
        Some(Status::Failed) => "fail",
        Some(Status::Incomplete) => "incomplete",
        None if run.not_ok > 0 => "fail",
        None => "running",
    }
}
