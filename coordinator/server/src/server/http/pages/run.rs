//! The page of one run, and the page of one of its tests.

use axum::Extension;
use axum::extract::{Path, State};
use axum::response::Html;
use maud::{Markup, html};
use relux_model::output::visible;
use relux_model::plan::TestIndex;
use relux_model::running::RunningTest;
use relux_report::href;
use relux_report::pages::{self, EVENT_PAGE, RunPhase};
use relux_report::summary::TestEntry;
use relux_wire::request::Grant;

use super::Page;
use super::layout::{page, queue_table, table};
use super::run_list::{cancel_button, run_link};
use crate::server::authz::Right;
use crate::server::http::replay::Replay;
use crate::server::http::views::{RunView, RunningState, RunningTestView};
use crate::server::http::{App, Caller, HttpError};

pub(in crate::server::http) async fn run(
    State(app): App,
    Extension(grant): Caller,
    Path(id): Path<String>,
) -> Page {
    let view = app.run(&grant, &id).await?;
    app.work(move |_| Ok(run_page(&grant, view))).await
}

fn run_page(grant: &Grant, mut run: RunView) -> Html<String> {
    // A running test has no log yet, so its row leads to its terminals.
    for test in &run.running {
        run.summary.tests[test.index].page = Some(format!("tests/{}", test.index));
    }

    let facts = html! {
        span { (run.listing.done) " of " (run.listing.tests) " done" }
        @if !run.is_live { a href="artifacts" data-final { "artifacts" } }
        @if let Some(next) = &run.continued_in {
            a href=(run_link(next)) { "its next round, run " code { (next) } }
        }
        (cancel_button(grant, &run.listing))
    };
    let phase = if run.is_live {
        RunPhase::Live
    } else if run.continued_in.is_some() {
        RunPhase::Continued
    } else {
        RunPhase::Ended
    };
    let heading = pages::run_heading(&run.summary, phase, facts);
    let columns = ["Test", "Agent", "Time", "Waiting on"];

    let body = html! {
        (heading.header)
        main {
            section #running data-live {
                @if run.is_live {
                    h2 { "Running" }
                    (table("No test is running.", &columns, &run.running, running_cells))
                }
            }
            section #queue data-live {
                @if !run.queue.is_empty() {
                    h2 { "Queue" }
                    (queue_table(&run.queue))
                }
            }
            (pages::run_results(&run.summary, phase))
        }
    };
    page(grant, &heading.title, &["filter.js"], body)
}

fn running_cells(test: &RunningTestView) -> Markup {
    let tag = match test.state {
        RunningState::Running => None,
        RunningState::Paused => Some("paused"),
        RunningState::Held => Some("held"),
    };
    html! {
        td {
            a href={ "tests/" (test.index) } { (visible(&test.id)) }
            @if let Some(tag) = tag { span.tag { (tag) } }
        }
        td.muted { (test.agent) }
        td.muted { (test.elapsed_ms / 1000) " s" }
        td { code { (visible(&test.step)) } }
    }
}

/// What a run's stored events say of one test.
struct RecordedTest {
    entry: TestEntry,
    has_verdict: bool,
}

impl RecordedTest {
    fn find(replay: &Replay, index: TestIndex) -> Option<Self> {
        if index >= replay.plan.tests.len() {
            return None;
        }
        Some(Self {
            entry: replay.tally.entry(index).clone(),
            has_verdict: replay.tally.has_verdict(index),
        })
    }
}

pub(in crate::server::http) async fn test(
    State(app): App,
    Extension(grant): Caller,
    Path((id, index)): Path<(String, TestIndex)>,
) -> Page {
    let run = app
        .shared
        .authorized_run(&grant, Right::Look, &id)
        .await?
        .key;
    let running = app.shared.live.get(run).and_then(|run| run.running(index));
    let test = app
        .work(move |app| app.replay(run, |replay| RecordedTest::find(replay, index)))
        .await?
        .ok_or(HttpError::NotFound)?;

    let name = visible(&test.entry.name);
    let terminal_url = format!("/api/v1/runs/{id}/tests/{index}/terminal");
    let body = html! {
        header #heading data-live {
            h1 { (test_badge(&test, running.as_ref())) " " (name) }
            p.facts data-final[test.has_verdict] {
                span { (visible(&test.entry.path)) }
                a href=(run_link(&id)) { "run " code { (id) } }
                @if let Some(running) = &running {
                    span { "on " (running.place.agent) }
                    code { (visible(&running.step)) }
                }
                @if let Some(folder) = &test.entry.log_dir {
                    a href={ "/runs/" (id) "/" (href(folder)) "/" (EVENT_PAGE) } { "Its whole log" }
                }
            }
        }
        div #tabs role="tablist" {}
        pre #terminal .screen data-source=(terminal_url) {}
    };
    Ok(page(&grant, &name, &["terminal.js", "watch.js"], body))
}

fn test_badge(test: &RecordedTest, running: Option<&RunningTest>) -> Markup {
    let badge = |class: &str, text: &str| html! { span.badge.(class) { (text) } };
    if test.has_verdict {
        let outcome = test.entry.outcome;
        return badge(outcome.name(), outcome.participle());
    }
    match running {
        Some(running) if running.pause.is_some() => badge("cancelled", "paused"),
        Some(_) => badge("running", "running"),
        None => badge("skipped", "waiting"),
    }
}
