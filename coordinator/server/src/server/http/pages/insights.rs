//! The page of flaky tests, failing hosts and slow tests.

use axum::Extension;
use axum::extract::State;
use maud::{Markup, html};
use relux_model::output::visible;
use relux_report::pages::milliseconds;

use super::Page;
use super::layout::{INSIGHTS_TITLE, MeterPart, meter, page, table};
use crate::server::http::{App, Caller};
use crate::state::{FlakyTest, HostFailures, SlowTest};

const NO_RESULTS: &str = "There are no results yet.";

pub(in crate::server::http) async fn insights(State(app): App, Extension(grant): Caller) -> Page {
    let insights = app.insights(&grant).await?;
    let flakiest = table(
        "No test has changed its result.",
        &["Test", "Results", "Flips", "Passed on a retry"],
        &insights.flakiest,
        flaky_cells,
    );
    let hosts = table(
        NO_RESULTS,
        &["Agent", "Failed", "Results"],
        &insights.hosts,
        host_cells,
    );
    let slowest = table(
        NO_RESULTS,
        &["Test", "Results", "Mean", "Longest"],
        &insights.slowest,
        slow_cells,
    );

    let body = html! {
        section #flakiest data-live { h2 { "Flakiest tests" } (flakiest) }
        section #hosts data-live { h2 { "Failures by host" } (hosts) }
        section #slowest data-live { h2 { "Slowest tests" } (slowest) }
    };
    Ok(page(&grant, INSIGHTS_TITLE, &[], body))
}

fn name_cell(suite: &str, test: &str) -> Markup {
    html! { td { (visible(test)) " " span.muted { (visible(suite)) } } }
}

fn flaky_cells(flaky: &FlakyTest) -> Markup {
    html! {
        (name_cell(&flaky.suite, &flaky.test))
        td title="results" { (flaky.results) }
        td title="flips" { (flaky.flips) }
        td title="retried" { (flaky.retried) }
    }
}

fn host_cells(host: &HostFailures) -> Markup {
    let failed = MeterPart {
        class: "fail",
        count: host.failed as usize,
    };
    html! {
        td { (visible(&host.agent)) }
        td title="failed" { (meter(&[failed], host.results as usize)) (host.failed) }
        td title="of" { (host.results) }
    }
}

fn slow_cells(slow: &SlowTest) -> Markup {
    html! {
        (name_cell(&slow.suite, &slow.test))
        td title="results" { (slow.results) }
        td title="mean" { (milliseconds(slow.mean_ms)) }
        td title="longest" { (milliseconds(slow.max_ms)) }
    }
}
