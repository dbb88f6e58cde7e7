//! A run's stored events, added up. The last few runs are kept, so that a page reads only what is
//! new.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use chrono::DateTime;
use relux_model::Bundle;
use relux_model::event::{Event, EventKind};
use relux_model::ids::RunKey;
use relux_model::plan::{Plan, TestIndex};
use relux_report::{RunOptions, Summary, Tally};
use relux_wire::request::RunListing;

use super::{AppState, HttpError, HttpResult};
use crate::state::{State, StateError, read_report_options};
use crate::util::lock;

const KEPT_RUNS: usize = 8;

/// The database is held for one batch of this many events at a time.
const EVENTS_AT_ONCE: u32 = 256;

/// What a run's events come to so far.
pub(super) struct Replay {
    pub plan: Plan,
    pub tally: Tally,
    /// The bundle of each test that has one.
    pub logs: HashMap<TestIndex, Bundle>,
    pub shares: Vec<AgentShare>,
    pub is_finished: bool,
    options: RunOptions,
    /// The number of the first event that has not been read.
    next_event: u64,
    last_event_at: Duration,
}

/// One agent's share of a run's own files.
#[derive(Clone, PartialEq)]
pub(super) struct AgentShare {
    pub agent: String,
    pub bundle: Bundle,
}

/// The replays of the last few runs that were looked at, the latest first.
#[derive(Default)]
pub(super) struct ReplayCache(Mutex<VecDeque<(RunKey, Arc<Mutex<Replay>>)>>);

impl ReplayCache {
    fn get_or_begin(&self, state: &State, run: RunKey) -> HttpResult<Arc<Mutex<Replay>>> {
        let mut kept = lock(&self.0);
        let position = kept.iter().position(|(key, _)| *key == run);
        let replay = match position.and_then(|position| kept.remove(position)) {
            Some((_, replay)) => replay,
            None => Arc::new(Mutex::new(Replay::begin(state, run)?)),
        };
        kept.truncate(KEPT_RUNS - 1);
        kept.push_front((run, replay.clone()));
        Ok(replay)
    }
}

impl AppState {
    /// Brings a run's replay up to date, and reads from it. It blocks.
    pub(super) fn replay<T>(&self, run: RunKey, look: impl FnOnce(&Replay) -> T) -> HttpResult<T> {
        let state = &self.shared.state;
        let replay = self.replays.get_or_begin(state, run)?;
        let mut replay = lock(&replay);
        replay.catch_up(state, run)?;
        Ok(look(&replay))
    }
}

impl Replay {
    fn begin(state: &State, run: RunKey) -> HttpResult<Self> {
        let spec = state.run_spec(run)?;
        let plan = spec.plan;
        plan.check().map_err(HttpError::InvalidPlan)?;

        let options = read_report_options(&spec.reports);
        Ok(Self {
            tally: Tally::new(&plan, &options),
            plan,
            logs: HashMap::new(),
            shares: Vec::new(),
            is_finished: false,
            options,
            next_event: 0,
            last_event_at: Duration::ZERO,
        })
    }

    fn catch_up(&mut self, state: &State, run: RunKey) -> Result<(), StateError> {
        loop {
            let events = state.events(run, self.next_event, EVENTS_AT_ONCE)?;
            if events.is_empty() {
                return Ok(());
            }
            for event in &events {
                self.apply(event);
            }
        }
    }

    fn apply(&mut self, event: &Event) {
        self.next_event += 1;
        self.last_event_at = event.at;
        let is_accepted = self.tally.record(&self.plan, event);
        if !is_accepted {
            return;
        }

        match &event.kind {
            EventKind::TestFinished { test, result } => {
                if let Some(logs) = result.logs {
                    self.logs.insert(*test, logs);
                }
            }
            EventKind::ArtifactsCollected { agent, bundle } => self.shares.push(AgentShare {
                agent: agent.clone(),
                bundle: *bundle,
            }),
            EventKind::RunFinished { .. } => self.is_finished = true,
            _ => {}
        }
    }

    /// The summary that a client would write. `now` is the time by the run's clock, if it is live.
    pub fn summary(&self, listing: &RunListing, now: Option<Duration>) -> Summary {
        let elapsed = match now {
            Some(now) if !self.is_finished => now,
            _ => self.last_event_at,
        };
        let mut summary = self
            .tally
            .summary(&self.plan, &self.options, &listing.id, elapsed);

        // They come last, so that a test of the plan keeps its index.
        summary
            .tests
            .extend(self.options.outside_plan.all().cloned());

        // The tally describes this machine and this moment, which are not the run's.
        let seconds = listing.finished.unwrap_or(listing.submitted);
        let time = DateTime::from_timestamp(seconds as i64, 0).unwrap_or(DateTime::UNIX_EPOCH);
        let run = &mut summary.run;
        run.timestamp = time.to_rfc3339();
        run.wall_ms = Some(elapsed.as_millis() as u64);
        run.hostname = run.origin.client_host.clone().unwrap_or_default();
        run.suite = Some(listing.suite.clone());
        summary
    }
}
