//! A run's stored events, added up. The last few runs are kept, so that a page reads only what is new.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Result, anyhow};
use relux_model::Bundle;
use relux_model::event::EventKind;
use relux_model::ids::RunKey;
use relux_model::plan::{Plan, TestIndex};
use relux_report::{RunOptions, Summary, Tally};

use super::AppState;
use crate::server::live::lock;
use crate::state::StoredRun;

const KEPT_RUNS: usize = 8;

/// The database is held for one such piece at a time.
const EVENTS_AT_ONCE: u32 = 256;

pub(super) struct Replay {
    pub plan: Plan,
    pub tally: Tally,
    pub logs: HashMap<TestIndex, Bundle>,
    /// Each agent's share of the run's own files.
    pub shares: Vec<(String, Bundle)>,
    pub is_finished: bool,
    options: RunOptions,
    next: u64,
    last_event: Duration,
}

/// The one that was used last comes first.
#[derive(Default)]
pub(super) struct Replays(Mutex<VecDeque<(RunKey, Arc<Mutex<Replay>>)>>);

impl AppState {
    /// It blocks.
    pub(super) fn replay<T>(&self, run: RunKey, look: impl FnOnce(&Replay) -> T) -> Result<T> {
        let (state, mut kept) = (&self.shared.state, lock(&self.replays.0));
        let replay = match kept
            .iter()
            .position(|(key, _)| *key == run)
            .and_then(|at| kept.remove(at))
        {
            Some((_, replay)) => replay,
            None => {
                let spec = state.spec(run)?;
                let (plan, options) = (
                    spec.plan,
                    serde_json::from_str(&spec.reports).unwrap_or_default(),
                );
                plan.validate().map_err(|why| anyhow!(why))?;
                let (tally, logs, shares) =
                    (Tally::new(&plan, &options), HashMap::new(), Vec::new());
                let replay = Replay {
                    plan,
                    tally,
                    logs,
                    shares,
                    is_finished: false,
                    options,
                    next: 0,
                    last_event: Duration::ZERO,
                };
                Arc::new(Mutex::new(replay))
            }
        };
        kept.truncate(KEPT_RUNS - 1);
        kept.push_front((run, replay.clone()));
        drop(kept);

        let replay = &mut *lock(&replay);
        while let events @ [.., last] = &state.events(run, replay.next, EVENTS_AT_ONCE)?[..] {
            (replay.next, replay.last_event) = (replay.next + events.len() as u64, last.at);
            for event in events
                .iter()
                .filter(|event| replay.tally.record(&replay.plan, event))
            {
                match &event.kind {
                    EventKind::TestFinished { test, result } => {
                        replay.logs.extend(result.logs.map(|logs| (*test, logs)))
                    }
                    EventKind::ArtifactsCollected { agent, bundle } => {
                        replay.shares.push((agent.clone(), *bundle))
                    }
                    EventKind::RunFinished { .. } => replay.is_finished = true,
                    _ => {}
                }
            }
        }
        Ok(look(replay))
    }
}

impl Replay {
    /// `now` is `None` for a run that has ended.
    pub fn summary(&self, StoredRun { status, .. }: &StoredRun, now: Option<Duration>) -> Summary {
        let now = now.filter(|_| !self.is_finished).unwrap_or(self.last_event);
        let mut summary = self
            .tally
            .summary(&self.plan, &self.options, &status.id, now);
        let time =
            chrono::DateTime::from_timestamp(status.finished.unwrap_or(status.submitted) as i64, 0);
        (summary.run.timestamp, summary.run.wall_ms) = (
            time.unwrap_or_default().to_rfc3339(),
            Some(now.as_millis() as u64),
        );
        summary.run.hostname = summary.run.origin.client_host.clone().unwrap_or_default();
        summary.run.suite = Some(status.suite.clone());
        summary
    }
}
