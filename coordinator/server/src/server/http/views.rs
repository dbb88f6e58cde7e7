//! What the dashboard shows. The API sends these values as JSON, and the pages draw them.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use relux_model::agent::AgentStatus;
use relux_model::attach::Pause;
use relux_model::plan::TestIndex;
use relux_report::Summary;
use relux_scheduler::Scheduler;
use relux_wire::net::Role;
use relux_wire::request::{Grant, RunListing};
use serde::Serialize;

use super::{AppState, HttpResult};
use crate::server::authz::{Right, may};
use crate::server::live::LiveRun;
use crate::server::registry::ConnectedAgent;
use crate::state::{Insights, RunRecord};

/// How many of the newest runs are listed.
const LISTED_RUNS: usize = 500;

/// An agent that is connected.
#[derive(Serialize)]
pub(super) struct AgentView {
    pub name: String,
    pub slots: usize,
    pub busy: usize,
    pub labels: BTreeMap<String, String>,
    pub full_isolation: bool,
    pub draining: bool,
    /// "UDP" or "TCP".
    pub transport: &'static str,
    pub round_trip_ms: f64,
    /// When it joined, in seconds since 1970.
    pub connected: u64,
    /// The release that it runs. `None` for one that speaks wire version 1, which does not say.
    pub build: Option<String>,
}

impl AgentView {
    fn new(status: AgentStatus, agent: &ConnectedAgent) -> Self {
        let link = &agent.link;
        let tenths_of_ms = (link.round_trip().as_secs_f64() * 1e4).round();
        Self {
            name: status.name,
            slots: status.slots,
            busy: status.busy,
            labels: status.labels.into_iter().collect(),
            full_isolation: status.full_isolation,
            draining: status.draining,
            transport: if link.is_tunnelled() { "TCP" } else { "UDP" },
            round_trip_ms: tenths_of_ms / 10.0,
            connected: agent.since,
            build: status.build,
        }
    }
}

/// The tests of one run that wait for one reason.
#[derive(Serialize)]
pub(super) struct QueuedTests {
    pub run: String,
    pub reason: String,
    pub count: usize,
    /// Their ids. It is empty for a run that is not the caller's to see.
    pub tests: Vec<String>,
}

/// A test that has a slot.
#[derive(Serialize)]
pub(super) struct RunningTestView {
    pub index: TestIndex,
    pub id: String,
    pub agent: String,
    pub elapsed_ms: u64,
    /// The step that it has been waiting on for a while, if any.
    pub step: String,
    pub state: RunningState,
}

/// Whether a test that has a slot is getting on.
#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum RunningState {
    Running,
    /// A debugger has stopped it.
    Paused,
    /// It is kept alive for somebody to attach to.
    Held,
}

impl RunningState {
    fn of(pause: Option<&Pause>) -> Self {
        match pause {
            None => Self::Running,
            Some(Pause::Debugger) => Self::Paused,
            Some(_) => Self::Held,
        }
    }
}

/// One run, under way or finished.
#[derive(Serialize)]
pub(super) struct RunView {
    #[serde(rename = "status")]
    pub listing: RunListing,
    pub is_live: bool,
    /// The id of the run in which its command went on, if it did.
    pub continued_in: Option<String>,
    pub running: Vec<RunningTestView>,
    pub queue: Vec<QueuedTests>,
    pub summary: Summary,
}

impl AppState {
    /// The agents that are connected, sorted by name.
    pub(super) async fn agents(&self) -> Vec<AgentView> {
        let mut views = Vec::new();
        for (id, status) in self.shared.scheduler.look(Scheduler::agents).await {
            if let Some(agent) = self.shared.agents.get(id) {
                views.push(AgentView::new(status, &agent));
            }
        }
        views.sort_by(|one, other| one.name.cmp(&other.name));
        views
    }

    /// The waiting tests of all runs.
    pub(super) async fn queue(&self, grant: &Grant) -> Vec<QueuedTests> {
        let live = self.shared.live.all();
        let runs: HashMap<_, _> = live.into_iter().map(|run| (run.key, run)).collect();

        let mut queue = Vec::new();
        for waiting in self.shared.scheduler.look(Scheduler::waiting).await {
            // A run may have been submitted between the two looks.
            let Some(run) = runs.get(&waiting.run) else {
                continue;
            };
            let tests = if may(grant, Right::Look, &run.owner) {
                let ids = waiting.tests.iter().filter_map(|&test| run.test_id(test));
                ids.map(str::to_owned).collect()
            } else {
                Vec::new()
            };
            queue.push(QueuedTests {
                run: run.id.clone(),
                reason: waiting.reason,
                count: waiting.tests.len(),
                tests,
            });
        }
        queue
    }

    /// The runs under way and the newest others, newest first.
    pub(super) async fn runs(&self) -> HttpResult<Vec<RunRecord>> {
        let runs = self
            .shared
            .use_state(|state| state.newest_runs(LISTED_RUNS));
        Ok(runs.await?)
    }

    /// The lines of these runs in a list, each with its status.
    pub(super) async fn listings(&self, runs: Vec<RunRecord>) -> HttpResult<Vec<RunListing>> {
        let listings = self
            .shared
            .use_state(|state| runs.into_iter().map(|run| state.listing(run)).collect());
        Ok(listings.await?)
    }

    pub(super) async fn run(self: &Arc<Self>, grant: &Grant, id: &str) -> HttpResult<RunView> {
        let stored = self.shared.authorized_run(grant, Right::Look, id).await?;
        let mut running = Vec::new();
        let mut queue = Vec::new();
        let mut now = None;
        if let Some(live) = self.shared.live.get(stored.key) {
            let time = live.now();
            now = Some(time);
            running = running_tests(&live, time);
            queue = self.queue(grant).await;
            queue.retain(|group| group.run == live.id);
        }

        self.work(move |app| {
            let state = &app.shared.state;
            let key = stored.key;
            let continued_in = state.next_round(&stored)?.map(|next| next.listing.id);
            let listing = state.listing(stored)?;
            app.replay(key, |replay| RunView {
                summary: replay.summary(&listing, now),
                listing,
                continued_in,
                is_live: !replay.is_finished,
                running,
                queue,
            })
        })
        .await
    }

    /// The insights from all runs, or for a client from its own.
    pub(super) async fn insights(self: &Arc<Self>, grant: &Grant) -> HttpResult<Insights> {
        let owner = (grant.role == Role::Client).then(|| grant.name.clone());
        self.work(move |app| Ok(app.shared.state.insights(owner.as_deref())?))
            .await
    }
}

fn running_tests(run: &LiveRun, now: Duration) -> Vec<RunningTestView> {
    let tests = run.under_way().0.into_iter();
    tests
        .map(|(index, test)| RunningTestView {
            index,
            id: run.test_id(index).unwrap_or("").to_owned(),
            agent: test.place.agent,
            elapsed_ms: now.saturating_sub(test.since).as_millis() as u64,
            step: test.step,
            state: RunningState::of(test.pause.as_ref()),
        })
        .collect()
}
