//! The dashboard's own pages. `live.js` fetches each again, and replaces the `[data-live]` parts that have changed.

use axum::Extension;
use axum::extract::{Path, State};
use axum::response::Html;
use maud::{Markup, html};
use relux_model::output::visible;
use relux_model::plan::TestIndex;
use relux_report::href;
use relux_report::pages::{self, EVENT_PAGE, INDEX_PAGE, milliseconds};
use relux_wire::net::Role;
use relux_wire::request::{Grant, RunListing};

use super::api::{Agent, Queued, RunView, Who};
use super::{Answer, With, missing};
use crate::server::desk::{Right, may};
use crate::state::wall_clock;

type Page = Answer<Html<String>>;

const SECTIONS: [(&str, &str); 3] = [
    ("Fleet", "/"),
    ("Runs", "/runs"),
    ("Tests and hosts", "/insights"),
];

/// The API has them all.
const LISTED_TESTS: usize = 200;
const RECENT_RUNS: usize = 10;

fn page(grant: &Grant, title: &str, scripts: &[&str], body: Markup) -> Html<String> {
    let body = html! {
        nav.site {
            strong { "Relux Fleet" }
            @for (name, link) in SECTIONS { a.current[name == title] href=(link) { (name) } }
            form method="post" action="/signout" {
                span.muted { (visible(&grant.name)) @if grant.name != grant.role.name() { " · " (grant.role.name()) } " " }
                button.action { "Sign out" }
            }
        }
        p #trouble .callout.fail role="alert" hidden {}
        (body)
    };
    Html(pages::page(title, "/", &[&["live.js"], scripts].concat(), body).0)
}

/// On a narrow screen there is no header, and a cell with a `title` shows that before it.
fn table<T>(
    empty: &str,
    columns: &[&str],
    rows: impl IntoIterator<Item = T>,
    row: impl Fn(T) -> Markup,
) -> Markup {
    let rows = Vec::from_iter(rows.into_iter().map(row));
    html! {
        @if rows.is_empty() { p.muted { (empty) } } @else {
            table.list {
                thead { tr { @for column in columns { th { (column) } } } }
                tbody { @for row in rows { tr { (row) } } }
            }
        }
    }
}

/// Each part is a class and a count.
fn meter(parts: &[(&str, usize)], whole: usize) -> Markup {
    html! { span.meter { @for (class, count) in parts { span.(class) style={ "width:" (count * 100 / whole.max(1)) "%" } {} } } }
}

fn figure(count: usize, noun: &str, rest: &str) -> Markup {
    html! { p { strong { (count) } (noun) @if count != 1 { "s" } (rest) } }
}

fn ago(time: u64) -> String {
    match wall_clock().as_secs().saturating_sub(time) {
        0..60 => "just now".to_owned(),
        seconds @ 60..7200 => format!("{} min ago", seconds / 60),
        seconds @ 7200..172_800 => format!("{} h ago", seconds / 3600),
        seconds => format!("{} days ago", seconds / 86400),
    }
}

fn run_link(id: &str) -> String {
    format!("/runs/{id}/{INDEX_PAGE}")
}

fn cancel_button(grant: &Grant, run: &RunListing) -> Markup {
    html! {
        @if run.finished.is_none() && may(grant, Right::Act, &run.owner) {
            button.action data-post={ "/api/v1/runs/" (run.id) "/cancel" } data-question={ "Cancel run " (run.id) "?" } { "Cancel" }
        }
    }
}

fn run_table<'a>(
    grant: &Grant,
    empty: &str,
    runs: impl IntoIterator<Item = &'a RunListing>,
) -> Markup {
    table(
        empty,
        &["Run", "Suite", "Tests", "Not ok", "Owner", "Submitted", ""],
        runs,
        |run| {
            let class = if run.not_ok > 0 {
                "fail"
            } else if run.finished.is_some() {
                "pass"
            } else {
                "running"
            };
            html! {
                td {
                    span.dot.(class) {}
                    @if may(grant, Right::Look, &run.owner) { a href=(run_link(&run.id)) { code { (run.id) } } } @else { code { (run.id) } }
                }
                td { (visible(&run.suite)) }
                td { (meter(&[("fail", run.not_ok), ("pass", run.done.saturating_sub(run.not_ok))], run.tests)) (run.done) "/" (run.tests) }
                td title="not ok" { (run.not_ok) }
                td.muted { (visible(&run.owner)) }
                td.muted { (ago(run.submitted)) }
                td { (cancel_button(grant, run)) }
            }
        },
    )
}

fn queue_table(queue: &[Queued]) -> Markup {
    table(
        "No test is waiting.",
        &["Why they wait", "Run", "Tests"],
        queue.iter().take(LISTED_TESTS),
        |group| {
            html! {
                td { (visible(&group.reason)) }
                td { code { (group.run) } }
                td {
                    details data-key={ (group.run) (group.reason) } {
                        summary { (group.count) @if group.count == 1 { " test" } @else { " tests" } }
                        @for test in group.tests.iter().take(LISTED_TESTS) { div { code { (visible(test)) } } }
                        @if group.tests.len() > LISTED_TESTS { "…" }
                    }
                }
            }
        },
    )
}

fn agent_row(grant: &Grant, agent: &Agent) -> Markup {
    html! {
        td { span.dot.(if agent.draining { "cancelled" } else { "pass" }) {} (agent.name) @if agent.draining { span.tag { "draining" } } }
        td { (meter(&[("running", agent.busy)], agent.slots)) (agent.busy) "/" (agent.slots) }
        td.muted { (agent.transport) ", " (format!("{:.0}", agent.round_trip_ms.ceil())) " ms, joined " (ago(agent.connected)) }
        td title="isolation" { @if agent.full_isolation { "full" } @else { "process" } }
        td { @for (key, value) in &agent.labels { span.chip { (visible(key)) "=" (visible(value)) } } }
        td {
            @if grant.role == Role::Admin && !agent.draining {
                button.action data-post={ "/api/v1/agents/" (href(&agent.name)) "/drain" }
                    data-question={ "Have " (agent.name) " finish its tests and exit?" } { "Drain" }
            }
        }
    }
}

pub(super) async fn fleet(State(site): With, Extension(grant): Who) -> Page {
    let (agents, queue, lost) = (
        site.agents().await,
        site.queue(&grant).await,
        site.shared.roll.lost(),
    );
    let (live, past): (Vec<_>, Vec<_>) = site
        .runs()
        .await?
        .into_iter()
        .partition(|run| run.finished.is_none());
    let (busy, slots) = agents.iter().fold((0, 0), |(busy, slots), it| {
        (busy + it.busy, slots + it.slots)
    });
    let body = html! {
        div #figures .figures data-live {
            (figure(agents.len(), "agent", ""))
            p { strong { (busy) " / " (slots) } "slots busy" }
            (figure(live.len(), "run", " under way"))
            (figure(queue.iter().map(|group| group.count).sum(), "test", " waiting"))
        }
        section #live data-live { h2 { "Under way" } (run_table(&grant, "No run is under way.", &live)) }
        section #queue data-live { h2 { "Queue" } (queue_table(&queue)) }
        section #agents data-live {
            h2 { "Agents" }
            (table("No agent is connected.", &["Agent", "Slots", "Link", "Isolation", "Labels", ""], &agents, |it| agent_row(&grant, it)))
            @for agent in &lost { p.muted { span.dot.fail {} (agent.name) " was lost " (ago(agent.at)) ": " (visible(&agent.reason)) } }
        }
        section #past data-live { h2 { "Recent runs" } (run_table(&grant, "No run has ended yet.", past.iter().take(RECENT_RUNS))) }
    };
    Ok(page(&grant, SECTIONS[0].0, &[], body))
}

pub(super) async fn runs(State(site): With, Extension(grant): Who) -> Page {
    let runs = site.runs().await?;
    Ok(page(
        &grant,
        SECTIONS[1].0,
        &[],
        html! { section #runs data-live { (run_table(&grant, "There are no runs yet.", &runs)) } },
    ))
}

pub(super) async fn insights(State(site): With, Extension(grant): Who) -> Page {
    let insights = site.insights(&grant).await?;
    let name = |suite: &str, test: &str| html! { td { (visible(test)) " " span.muted { (visible(suite)) } } };
    let body = html! {
        section #flakiest data-live {
            h2 { "Flakiest tests" }
            (table("No test has changed its result.", &["Test", "Results", "Flips", "Passed on a retry"], &insights.flakiest, |it| html! {
                (name(&it.suite, &it.test)) td title="results" { (it.results) } td title="flips" { (it.flips) } td title="retried" { (it.retried) }
            }))
        }
        section #hosts data-live {
            h2 { "Failures by host" }
            (table("There are no results yet.", &["Agent", "Failed", "Results"], &insights.hosts, |it| html! {
                td { (visible(&it.agent)) } td title="failed" { (meter(&[("fail", it.failed as usize)], it.results as usize)) (it.failed) } td title="of" { (it.results) }
            }))
        }
        section #slowest data-live {
            h2 { "Slowest tests" }
            (table("There are no results yet.", &["Test", "Results", "Mean", "Longest"], &insights.slowest, |it| html! {
                (name(&it.suite, &it.test)) td title="results" { (it.results) } td title="mean" { (milliseconds(it.mean_ms)) } td title="longest" { (milliseconds(it.max_ms)) }
            }))
        }
    };
    Ok(page(&grant, SECTIONS[2].0, &[], body))
}

pub(super) async fn run(State(site): With, Extension(grant): Who, Path(id): Path<String>) -> Page {
    let RunView {
        status,
        is_live,
        running,
        queue,
        mut summary,
    } = site.run(&grant, id).await?;
    site.work(move |_| {
        for test in &running {
            summary.tests[test.index].page = Some(format!("tests/{}", test.index));
        }
        let more = html! {
            span { (status.done) " of " (status.tests) " done" }
            @if !is_live { a href="artifacts" data-final { "artifacts" } }
            (cancel_button(&grant, &status))
        };
        let (title, heading) = pages::heading(&summary, is_live, more);
        let body = html! {
            (heading)
            main {
                section #running data-live { @if is_live {
                    h2 { "Running" }
                    (table("No test is running.", &["Test", "Agent", "Time", "Waiting on"], &running, |test| html! {
                        td { a href={ "tests/" (test.index) } { (visible(&test.id)) } @if test.state != "running" { span.tag { (test.state) } } }
                        td.muted { (test.agent) } td.muted { (test.elapsed_ms / 1000) " s" } td { code { (visible(&test.step)) } }
                    }))
                } }
                section #queue data-live { @if !queue.is_empty() { h2 { "Queue" } (queue_table(&queue)) } }
                (pages::results(&summary, is_live))
            }
        };
        Ok(page(&grant, &title, &["filter.js"], body))
    })
    .await
}

pub(super) async fn test(
    State(site): With,
    Extension(grant): Who,
    Path((id, index)): Path<(String, TestIndex)>,
) -> Page {
    let run = site
        .shared
        .run_for(&grant, Right::Look, id.clone())
        .await?
        .key;
    let running = site.shared.live.get(run).and_then(|run| run.running(index));
    let look = move |it: &super::replay::Replay| {
        (index < it.plan.tests.len())
            .then(|| (it.tally.entry(index).clone(), it.tally.has_verdict(index)))
    };
    let (test, has_verdict) = site
        .work(move |site| site.replay(run, look))
        .await?
        .ok_or_else(missing)?;
    let state = match &running {
        _ if has_verdict => (test.outcome.participle(), test.outcome.name()),
        Some(running) if running.pause.is_some() => ("paused", "cancelled"),
        Some(_) => ("running", "running"),
        None => ("waiting", "skipped"),
    };
    let body = html! {
        header #heading data-live {
            h1 { span.badge.(state.1) { (state.0) } " " (visible(&test.name)) }
            p.facts data-final[has_verdict] {
                span { (visible(&test.path)) }
                a href=(run_link(&id)) { "run " code { (id) } }
                @if let Some(running) = &running { span { "on " (running.place.agent) } code { (visible(&running.step)) } }
                @if let Some(folder) = &test.log_dir { a href={ "/runs/" (id) "/" (href(folder)) "/" (EVENT_PAGE) } { "Its whole log" } }
            }
        }
        div #tabs role="tablist" {}
        pre #terminal .screen data-source={ "/api/v1/runs/" (id) "/tests/" (index) "/terminal" } {}
    };
    Ok(page(
        &grant,
        &visible(&test.name),
        &["terminal.js", "watch.js"],
        body,
    ))
}
