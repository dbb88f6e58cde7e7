//! The JSON API. The pages are drawn from the same values.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use axum::extract::{Path, Query, State};
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::{Extension, Json};
use relux_files::frame;
use relux_files::pipe::Pipe;
use relux_model::attach::{DebugRequest, DebugResponse, MAX_MESSAGE, Offset, Pause, ShellKey};
use relux_model::plan::TestIndex;
use relux_report::Summary;
use relux_wire::net::Role;
use relux_wire::request::{Grant, RunListing};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::time::timeout;

use super::{Answer, AppState, Failure, With, missing};
use crate::server::desk::{Right, may};
use crate::state::Insights;
use relux_scheduler::Scheduler;

/// For a test's thread, or the scheduler, to answer.
const PATIENCE: Duration = Duration::from_secs(5);

const LISTED_RUNS: usize = 500;

pub(super) type Who = Extension<Grant>;

#[derive(Serialize)]
pub(super) struct Agent {
    pub name: String,
    pub slots: usize,
    pub busy: usize,
    pub labels: BTreeMap<String, String>,
    pub full_isolation: bool,
    pub draining: bool,
    pub transport: &'static str,
    pub round_trip_ms: f64,
    pub connected: u64,
}

#[derive(Serialize)]
pub(super) struct Queued {
    pub run: String,
    pub reason: String,
    pub count: usize,
    /// Empty for a run that is not the asker's to see.
    pub tests: Vec<String>,
}

#[derive(Serialize)]
pub(super) struct RunningTestView {
    pub index: TestIndex,
    pub id: String,
    pub agent: String,
    pub elapsed_ms: u64,
    pub step: String,
    pub state: &'static str,
}

#[derive(Serialize)]
pub(super) struct RunView {
    pub status: RunListing,
    pub is_live: bool,
    pub running: Vec<RunningTestView>,
    pub queue: Vec<Queued>,
    pub summary: Summary,
}

impl AppState {
    pub(super) async fn agents(&self) -> Vec<Agent> {
        let agents = self
            .shared
            .hub
            .look(Scheduler::agents)
            .await
            .into_iter()
            .filter_map(|(id, status)| {
                let present = self.shared.roll.get(id)?;
                Some(Agent {
                    name: status.name,
                    slots: status.slots,
                    busy: status.busy,
                    labels: status.labels.into_iter().collect(),
                    full_isolation: status.full_isolation,
                    draining: status.draining,
                    transport: if present.link.is_tunnelled() {
                        "TCP"
                    } else {
                        "UDP"
                    },
                    round_trip_ms: (present.link.round_trip().as_secs_f64() * 1e4).round() / 10.0,
                    connected: present.since,
                })
            });
        let mut agents = Vec::from_iter(agents);
        agents.sort_by(|one, other| one.name.cmp(&other.name));
        agents
    }

    pub(super) async fn queue(&self, grant: &Grant) -> Vec<Queued> {
        let runs: HashMap<_, _> = self
            .shared
            .live
            .all()
            .into_iter()
            .map(|run| (run.key, run))
            .collect();
        let groups = self
            .shared
            .hub
            .look(Scheduler::waiting)
            .await
            .into_iter()
            .filter_map(|waiting| {
                let run = runs.get(&waiting.run)?;
                let is_open = may(grant, Right::Look, &run.owner);
                let tests = waiting
                    .tests
                    .iter()
                    .filter(|_| is_open)
                    .filter_map(|&test| run.test_ids.get(test).cloned())
                    .collect();
                Some(Queued {
                    run: run.id.clone(),
                    reason: waiting.reason,
                    count: waiting.tests.len(),
                    tests,
                })
            });
        groups.collect()
    }

    pub(super) async fn runs(&self) -> Answer<Vec<RunListing>> {
        Ok(self
            .shared
            .with_state(|state| state.newest_runs(LISTED_RUNS))
            .await?)
    }

    pub(super) async fn run(self: &Arc<Self>, grant: &Grant, id: String) -> Answer<RunView> {
        let stored = self.shared.run_for(grant, Right::Look, id).await?;
        let (mut running, mut queue, mut now) = (Vec::new(), Vec::new(), None);
        if let Some(live) = self.shared.live.get(stored.key) {
            let (under_way, time) = live.under_way();
            running.extend(
                under_way
                    .0
                    .into_iter()
                    .map(|(index, test)| RunningTestView {
                        index,
                        id: live.test_ids.get(index).cloned().unwrap_or_default(),
                        agent: test.place.agent,
                        elapsed_ms: time.saturating_sub(test.since).as_millis() as u64,
                        step: test.step,
                        state: test.pause.map_or("running", |pause| {
                            if pause == Pause::Debugger {
                                "paused"
                            } else {
                                "held"
                            }
                        }),
                    }),
            );
            queue.extend(
                self.queue(grant)
                    .await
                    .into_iter()
                    .filter(|group| group.run == live.id),
            );
            now = Some(time);
        }
        self.work(move |site| {
            let (summary, is_finished) = site.replay(stored.key, |replay| {
                (replay.summary(&stored, now), replay.is_finished)
            })?;
            Ok(RunView {
                status: stored.status,
                is_live: !is_finished,
                running,
                queue,
                summary,
            })
        })
        .await
    }

    pub(super) async fn insights(self: &Arc<Self>, grant: &Grant) -> Answer<Insights> {
        let owner = (grant.role == Role::Client).then(|| grant.name.clone());
        self.work(move |site| site.shared.state.insights(owner.as_deref()))
            .await
    }
}

pub(super) async fn health(State(site): With) -> (StatusCode, &'static str) {
    match timeout(PATIENCE, site.shared.hub.look(|_| true)).await {
        Ok(true) => (StatusCode::OK, "ok\n"),
        _ => (
            StatusCode::SERVICE_UNAVAILABLE,
            "the scheduler does not answer\n",
        ),
    }
}

pub(super) async fn metrics(State(site): With) -> impl IntoResponse {
    let (agents, depth) = site
        .shared
        .hub
        .look(|scheduler| (scheduler.agents(), scheduler.queue_depth()))
        .await;
    let agents = Vec::from_iter(agents.into_iter().map(|(_, status)| status));
    (
        [(header::CONTENT_TYPE, "text/plain; version=0.0.4")],
        site.shared
            .metrics
            .render(&agents, depth, site.shared.live.count()),
    )
}

pub(super) async fn agents(State(site): With) -> Json<Value> {
    Json(json!({ "agents": site.agents().await, "lost": site.shared.roll.lost() }))
}

pub(super) async fn queue(State(site): With, Extension(grant): Who) -> Json<Value> {
    Json(json!({ "queue": site.queue(&grant).await }))
}

pub(super) async fn runs(State(site): With) -> Answer<Json<Value>> {
    Ok(Json(json!({ "runs": site.runs().await? })))
}

pub(super) async fn run(
    State(site): With,
    Extension(grant): Who,
    Path(id): Path<String>,
) -> Answer<impl IntoResponse> {
    let view = site.run(&grant, id).await?;
    Ok((
        [(header::CONTENT_TYPE, "application/json")],
        site.work(move |_| Ok(serde_json::to_vec(&view)?)).await?,
    ))
}

pub(super) async fn insights(State(site): With, Extension(grant): Who) -> Answer<Json<Insights>> {
    site.insights(&grant).await.map(Json)
}

pub(super) async fn cancel(
    State(site): With,
    Extension(grant): Who,
    Path(id): Path<String>,
) -> Answer<Json<Value>> {
    Ok(Json(
        json!({ "was_under_way": site.shared.stop(&grant, id, None).await? }),
    ))
}

pub(super) async fn drain(
    State(site): With,
    Extension(grant): Who,
    Path(name): Path<String>,
) -> Answer<Json<Value>> {
    site.shared.drain(&grant, &name).await?;
    Ok(Json(json!({ "draining": name })))
}

#[derive(Deserialize)]
pub(super) struct Wanted {
    shell: Option<ShellKey>,
    /// `SHELL:OFFSET`, from the last answer.
    after: Option<String>,
}

/// A visit for each request, so nothing is ever sent that the viewer has not just asked for.
pub(super) async fn terminal(
    State(site): With,
    Extension(grant): Who,
    Path((run, test)): Path<(String, TestIndex)>,
    Query(wanted): Query<Wanted>,
) -> Answer<Json<Value>> {
    let mut pipe = site.shared.visit(&grant, Right::Look, run, test).await?;
    let DebugResponse::Shells(shells) = ask(&mut pipe, DebugRequest::Shells).await? else {
        return Err(missing());
    };
    let shell = shells
        .iter()
        .find(|it| Some(it.key) == wanted.shell)
        .or(shells.last())
        .map(|it| it.key);
    let list = Vec::from_iter(
        shells
            .iter()
            .map(|it| json!({ "key": it.key, "name": it.name, "has_ended": it.has_ended })),
    );
    let Some(shell) = shell else {
        return Ok(Json(json!({ "shells": list, "shell": null })));
    };
    let offset = wanted
        .after
        .and_then(|after| after.strip_prefix(&format!("{shell}:"))?.parse().ok());
    let read = DebugRequest::Read {
        shell,
        from: offset.map_or(Offset::Recent, Offset::At),
        wait_for_output: false,
    };
    let DebugResponse::Output(output) = ask(&mut pipe, read).await? else {
        return Err(missing());
    };
    let text = String::from_utf8_lossy(&output.bytes);
    Ok(Json(
        json!({ "shells": list, "shell": shell, "start": output.start, "end": output.end(), "text": text }),
    ))
}

async fn ask(pipe: &mut Pipe, ask: DebugRequest) -> Answer<DebugResponse> {
    let exchange = async {
        frame::send(pipe, &ask).await?;
        frame::receive(pipe, MAX_MESSAGE).await
    };
    let late = |_| {
        Failure(
            StatusCode::GATEWAY_TIMEOUT,
            "the test's agent does not answer".to_owned(),
        )
    };
    timeout(PATIENCE, exchange)
        .await
        .map_err(late)?
        .map_err(|_| missing())
}
