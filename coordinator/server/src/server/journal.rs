//! The coordinator's journal: it stores the scheduler's events, and then tells those who watch.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use relux_model::event::{Event, EventKind};
use relux_model::ids::RunKey;
use relux_scheduler::Memo;
use tokio::task::block_in_place;

use super::live::{LiveRun, LiveRuns};
use super::metrics::Metrics;
use crate::scheduler_task::Journal;
use crate::state::{State, StateError};

/// A [`Journal`] whose events outlast the process.
pub(super) struct DurableJournal {
    pub state: Arc<State>,
    pub live: Arc<LiveRuns>,
    pub metrics: Arc<Metrics>,
    /// The memos that go with the next write.
    pub memos: Vec<Memo>,
}

/// The live runs that one batch of events is about.
type RunsOfBatch = HashMap<RunKey, Arc<LiveRun>>;

impl Journal for DurableJournal {
    type Error = StateError;

    const COMMIT_DELAY: Duration = Duration::from_millis(25);

    fn observe(&mut self, run: RunKey, event: &Event) {
        if let Some(run) = self.live.get(run) {
            run.follow(event);
        }
        self.metrics.count_event(event);
    }

    fn remember(&mut self, memo: Memo) {
        self.memos.push(memo);
    }

    fn record(&mut self, events: Vec<(RunKey, Event)>) -> Result<(), StateError> {
        let runs = self.runs_of(&events);
        let (progress, lasting): (Vec<_>, Vec<_>) = events
            .into_iter()
            .partition(|(_, event)| event.kind.is_fleeting());

        if !lasting.is_empty() || !self.memos.is_empty() {
            block_in_place(|| self.store(&lasting, &runs))?;
            self.memos.clear();
            for run in runs.values() {
                run.stored.send_replace(());
            }
        }

        for (key, event) in &lasting {
            if let Some(run) = runs.get(key) {
                log_event(run, &event.kind);
            }
            if matches!(event.kind, EventKind::RunFinished { .. }) {
                self.live.remove(*key);
            }
        }

        for (key, event) in progress {
            if let Some(run) = runs.get(&key) {
                // This fails only if nobody is watching.
                let _ = run.progress.send(event);
            }
        }
        Ok(())
    }
}

impl DurableJournal {
    fn runs_of(&self, events: &[(RunKey, Event)]) -> RunsOfBatch {
        let keys: BTreeSet<RunKey> = events.iter().map(|(key, _)| *key).collect();
        keys.into_iter()
            .filter_map(|key| Some((key, self.live.get(key)?)))
            .collect()
    }

    /// Bundles reach the disk before the events that name them, so that no verdict is ever without
    /// its logs.
    fn store(&self, events: &[(RunKey, Event)], runs: &RunsOfBatch) -> Result<(), StateError> {
        let with_bundles: BTreeSet<RunKey> = events
            .iter()
            .filter(|(_, event)| event.kind.bundle().is_some())
            .map(|(key, _)| *key)
            .collect();
        for run in with_bundles.iter().filter_map(|key| runs.get(key)) {
            run.results.commit()?;
        }

        self.state.append(&self.memos, events, |key, test| {
            runs.get(&key)?.test_id(test)
        })
    }
}

/// Logs an event in the spans of its run and test.
///
/// The spans show only from the level `debug` on, so each line has the fields itself too.
fn log_event(run: &LiveRun, event: &EventKind) {
    let run_id = &run.id;
    let test = event.test().and_then(|test| run.test_id(test));
    let span = match test {
        Some(test) => tracing::debug_span!(parent: &run.span, "test", test),
        None => run.span.clone(),
    };
    let _entered = span.enter();

    match event {
        EventKind::Notice(text) => tracing::info!(run_id, text, "notice"),
        EventKind::TestStarted { place, .. } => {
            tracing::debug!(run_id, test, agent = place.agent, "test started");
        }
        EventKind::AttemptLost { reason, .. } => {
            tracing::warn!(run_id, test, reason, "attempt lost");
        }
        EventKind::TestFinished { result, .. } => {
            tracing::debug!(run_id, test, agent = result.agent, "test finished");
        }
        EventKind::RunFinished { stopped } => {
            let stopped = stopped.as_ref().map(|cause| cause.reason());
            tracing::info!(run_id, stopped, "run finished");
        }
        _ => {}
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{known_agent, new_run, passed, run_finished, state, test_waiting};

    fn journal(state: State) -> DurableJournal {
        DurableJournal {
            state: Arc::new(state),
            live: Arc::default(),
            metrics: Arc::default(),
            memos: Vec::new(),
        }
    }

    #[test]
    fn verdicts_are_stored_and_progress_is_only_passed_on() {
        let (state, _folder) = state();
        let mut journal = journal(state);
        let run = journal.live.submit(&journal.state, new_run("r1"));
        let stored = run.stored.subscribe();
        let mut progress = run.progress.subscribe();

        journal.record(vec![(run.key, test_waiting(0))]).unwrap();
        assert_eq!(progress.try_recv(), Ok(test_waiting(0)));
        assert!(!stored.has_changed().unwrap());

        journal.record(vec![(run.key, passed(0))]).unwrap();
        assert!(stored.has_changed().unwrap());
        assert!(progress.is_empty());
        assert_eq!(journal.state.events(run.key, 0, 10).unwrap(), [passed(0)]);
    }

    #[test]
    fn a_memo_is_stored_even_with_no_event() {
        let (state, _folder) = state();
        let mut journal = journal(state);
        journal.remember(Memo::AgentPresent(known_agent(1)));
        journal.record(Vec::new()).unwrap();
        assert_eq!(journal.state.roster().unwrap(), [known_agent(1)]);
        assert_eq!(journal.memos, []);
    }

    #[test]
    fn a_run_stays_live_until_its_end_is_stored() {
        let (state, _folder) = state();
        let mut journal = journal(state);
        let run = journal.live.submit(&journal.state, new_run("r1")).key;

        journal.observe(run, &run_finished());
        assert_eq!(journal.live.count(), 1);
        journal.record(vec![(run, run_finished())]).unwrap();
        assert_eq!(journal.live.count(), 0);
    }
}
