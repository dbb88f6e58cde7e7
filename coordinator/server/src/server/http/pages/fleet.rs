//! The front page: what the fleet is doing now.

use axum::Extension;
use axum::extract::State;
use maud::{Markup, html};
use relux_model::output::visible;
use relux_report::href;
use relux_wire::net::Role;
use relux_wire::request::Grant;

use super::Page;
use super::layout::{FLEET_TITLE, MeterPart, ago, meter, page, queue_table, table};
use super::run_list::run_table;
use crate::server::http::views::AgentView;
use crate::server::http::{App, Caller};

/// How many finished runs the front page shows.
const RECENT_RUNS: usize = 10;

pub(in crate::server::http) async fn fleet(State(app): App, Extension(grant): Caller) -> Page {
    let agents = app.agents().await;
    let queue = app.queue(&grant).await;
    let lost = app.shared.agents.lost();
    let runs = app.runs().await?;
    let (live, mut past): (Vec<_>, Vec<_>) = runs
        .into_iter()
        .partition(|run| run.listing.finished.is_none());
    past.truncate(RECENT_RUNS);
    let live = app.listings(live).await?;
    let past = app.listings(past).await?;

    let busy: usize = agents.iter().map(|agent| agent.busy).sum();
    let slots: usize = agents.iter().map(|agent| agent.slots).sum();
    let waiting = queue.iter().map(|group| group.count).sum();

    let body = html! {
        div #figures .figures data-live {
            (figure(agents.len(), "agent", ""))
            p { strong { (busy) " / " (slots) } "slots busy" }
            (figure(live.len(), "run", " under way"))
            (figure(waiting, "test", " waiting"))
        }
        section #live data-live {
            h2 { "Under way" }
            (run_table(&grant, "No run is under way.", &live))
        }
        section #queue data-live {
            h2 { "Queue" }
            (queue_table(&queue))
        }
        section #agents data-live {
            h2 { "Agents" }
            (agent_table(&grant, &agents))
            @for agent in &lost {
                p.muted {
                    span.dot.fail {}
                    (agent.name) " was lost " (ago(agent.at)) ": " (visible(&agent.reason))
                }
            }
        }
        section #past data-live {
            h2 { "Recent runs" }
            (run_table(&grant, "No run has ended yet.", &past))
        }
    };
    Ok(page(&grant, FLEET_TITLE, &[], body))
}

/// A large number, with a noun in the singular or the plural.
fn figure(count: usize, noun: &str, rest: &str) -> Markup {
    html! { p { strong { (count) } (noun) @if count != 1 { "s" } (rest) } }
}

fn agent_table(grant: &Grant, agents: &[AgentView]) -> Markup {
    let columns = ["Agent", "Slots", "Link", "Isolation", "Build", "Labels", ""];
    table("No agent is connected.", &columns, agents, |agent| {
        agent_cells(grant, agent)
    })
}

fn agent_cells(grant: &Grant, agent: &AgentView) -> Markup {
    let dot_class = if agent.draining { "cancelled" } else { "pass" };
    let busy = MeterPart {
        class: "running",
        count: agent.busy,
    };
    let round_trip = format!("{:.0}", agent.round_trip_ms.ceil());
    let may_drain = grant.role == Role::Admin && !agent.draining;
    html! {
        td {
            span.dot.(dot_class) {}
            (agent.name)
            @if agent.draining { span.tag { "draining" } }
        }
        td { (meter(&[busy], agent.slots)) (agent.busy) "/" (agent.slots) }
        td.muted { (agent.transport) ", " (round_trip) " ms, joined " (ago(agent.connected)) }
        td title="isolation" { @if agent.full_isolation { "full" } @else { "process" } }
        td title="build" {
            @match &agent.build {
                Some(build) => (visible(build)),
                None => span.muted { "unknown (wire version 1)" },
            }
        }
        td {
            @for (key, value) in &agent.labels { span.chip { (visible(key)) "=" (visible(value)) } }
        }
        td {
            @if may_drain {
                button.action
                    data-post={ "/api/v1/agents/" (href(&agent.name)) "/drain" }
                    data-question={ "Have " (agent.name) " finish its tests and exit?" }
                    { "Drain" }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::grant;

    fn cells(role: Role, build: Option<&str>) -> String {
        let agent = AgentView {
            name: "a".to_owned(),
            slots: 2,
            busy: 1,
            labels: Default::default(),
            full_isolation: true,
            draining: false,
            transport: "UDP",
            round_trip_ms: 0.4,
            connected: 0,
            build: build.map(str::to_owned),
        };
        agent_cells(&grant("someone", role), &agent).0
    }

    #[test]
    fn an_agent_shows_its_build_as_text_or_that_it_speaks_wire_version_1() {
        let known = cells(Role::Viewer, Some("0.2.0 <b>"));
        assert!(
            known.contains(r#"<td title="build">0.2.0 &lt;b&gt;</td>"#),
            "{known}"
        );
        assert!(cells(Role::Viewer, None).contains("unknown (wire version 1)"));
    }

    #[test]
    fn only_an_admin_is_offered_to_drain_an_agent() {
        assert!(cells(Role::Admin, None).contains("/api/v1/agents/a/drain"));
        assert!(!cells(Role::Client, None).contains("drain"));
    }
}
