//! The runs that are under way: what agents and clients need of them, and the journal that their events go through.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use anyhow::Result;
use relux_files::{BlobStore, Hold};
use relux_model::Bundle;
use relux_model::event::{Event, EventKind};
use relux_model::ids::{Instance, RunKey};
use relux_model::plan::{Plan, TestIndex};
use relux_model::running::{RunningTest, UnderWay};
use relux_wire::messages::Job;
use tokio::sync::{broadcast, watch};

use super::metrics::Metrics;
use crate::state::StoredRun;
use crate::{Journal, State};

/// Progress is dropped for a client that is this many events behind.
const PROGRESS_BACKLOG: usize = 256;

pub(super) struct LiveRun {
    pub key: RunKey,
    pub id: String,
    pub owner: String,
    pub job: Option<Job>,
    pub pool: Option<String>,
    pub results: BlobStore,
    /// Changes when events have been stored.
    pub stored: watch::Sender<()>,
    pub progress: broadcast::Sender<Event>,
    pub test_ids: Vec<String>,
    pub log_dirs: Vec<relux_model::RelPath>,
    /// With the time of the last event, and when that came.
    under_way: Mutex<(UnderWay, Duration, Instant)>,
    /// If its tests hand files over: each one's bundle, and who sent that.
    outputs: Option<Mutex<HashMap<TestIndex, (Instance, Bundle)>>>,
    /// How many clients are attached, and since when that is so. `None` if it needs none.
    clients: Option<Mutex<(usize, Instant)>>,
    _snapshot: Option<Hold>,
}

/// Counts a client as attached to a run for as long as it lives.
pub(super) struct Attachment(Arc<LiveRun>);

impl LiveRun {
    pub fn attach(self: &Arc<Self>) -> Attachment {
        self.count_clients(|count| count + 1);
        Attachment(self.clone())
    }

    pub fn follow(&self, event: &Event) {
        let (under_way, at, came) = &mut *lock(&self.under_way);
        if let (EventKind::TestFinished { test, result }, Some(outputs)) =
            (&event.kind, &self.outputs)
        {
            lock(outputs).extend(
                under_way
                    .0
                    .get(test)
                    .zip(result.logs)
                    .map(|(running, logs)| (*test, (running.holder, logs))),
            );
        }
        under_way.apply(event);
        (*at, *came) = (event.at, Instant::now());
    }

    /// With the present time, as its events count it.
    pub fn under_way(&self) -> (UnderWay, Duration) {
        let (under_way, at, came) = &*lock(&self.under_way);
        (under_way.clone(), *at + came.elapsed())
    }

    pub fn output(&self, test: TestIndex) -> Option<(Instance, Bundle)> {
        lock(self.outputs.as_ref()?).get(&test).copied()
    }

    pub fn running(&self, test: TestIndex) -> Option<RunningTest> {
        lock(&self.under_way).0.0.get(&test).cloned()
    }

    fn log(&self, event: &EventKind) {
        let run_id = &self.id;
        let test = event.test().and_then(|test| self.test_ids.get(test));
        match event {
            EventKind::Notice(text) => tracing::info!(run_id, text, "notice"),
            EventKind::TestStarted { place, .. } => {
                tracing::debug!(run_id, test, agent = place.agent, "test started")
            }
            EventKind::AttemptLost { reason, .. } => {
                tracing::warn!(run_id, test, reason, "attempt lost")
            }
            EventKind::TestFinished { result, .. } => {
                tracing::debug!(run_id, test, agent = result.agent, "test finished")
            }
            EventKind::RunFinished { stopped } => {
                tracing::info!(
                    run_id,
                    stopped = stopped.as_ref().map(|it| it.reason()),
                    "run finished"
                )
            }
            _ => {}
        }
    }

    fn count_clients(&self, change: impl FnOnce(usize) -> usize) {
        if let Some(mut clients) = self.clients.as_ref().map(lock) {
            *clients = (change(clients.0), Instant::now());
        }
    }
}

impl Drop for Attachment {
    fn drop(&mut self) {
        self.0.count_clients(|count| count - 1);
    }
}

pub(super) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

#[derive(Default)]
pub(super) struct LiveRuns(Mutex<HashMap<RunKey, Arc<LiveRun>>>);

impl LiveRuns {
    pub fn add(
        &self,
        state: &State,
        stored: &StoredRun,
        plan: &Plan,
        job: Option<Job>,
    ) -> Result<Arc<LiveRun>> {
        let &StoredRun {
            key, ref status, ..
        } = stored;
        let run = Arc::new(LiveRun {
            key,
            id: status.id.clone(),
            owner: status.owner.clone(),
            under_way: Mutex::new((UnderWay::default(), Duration::ZERO, Instant::now())),
            _snapshot: job.as_ref().map(|job| state.blobs.hold(job.tree)),
            job,
            pool: plan.pool.as_ref().map(|pool| pool.name.clone()),
            results: state.open_results(key)?,
            outputs: plan.passes_artifacts.then(Mutex::default),
            stored: watch::Sender::new(()),
            progress: broadcast::Sender::new(PROGRESS_BACKLOG),
            test_ids: plan.tests.iter().map(|test| test.id.clone()).collect(),
            log_dirs: plan.tests.iter().map(|test| test.log_dir.clone()).collect(),
            clients: (!status.detached).then(|| Mutex::new((0, Instant::now()))),
        });
        lock(&self.0).insert(key, run.clone());
        Ok(run)
    }

    pub fn all(&self) -> Vec<Arc<LiveRun>> {
        lock(&self.0).values().cloned().collect()
    }

    pub fn get(&self, key: RunKey) -> Option<Arc<LiveRun>> {
        lock(&self.0).get(&key).cloned()
    }

    pub fn count(&self) -> usize {
        lock(&self.0).len()
    }

    pub fn without_client_for(&self, patience: Duration) -> Vec<RunKey> {
        let is_abandoned =
            |(count, since): (usize, Instant)| count == 0 && since.elapsed() >= patience;
        let runs = lock(&self.0);
        runs.iter()
            .filter(|(_, run)| {
                run.clients
                    .as_ref()
                    .is_some_and(|it| is_abandoned(*lock(it)))
            })
            .map(|it| *it.0)
            .collect()
    }
}

pub(super) struct Recorder {
    pub state: Arc<State>,
    pub live: Arc<LiveRuns>,
    pub metrics: Arc<Metrics>,
}

impl Journal for Recorder {
    const PATIENCE: Duration = Duration::from_millis(25);

    fn notice(&mut self, run: RunKey, event: &Event) {
        self.live.get(run).inspect(|run| run.follow(event));
        self.metrics.count_event(event);
    }

    fn record(&mut self, events: Vec<(RunKey, Event)>) -> Result<()> {
        let keys: BTreeSet<RunKey> = events.iter().map(|(key, _)| *key).collect();
        let runs: HashMap<_, _> = keys
            .into_iter()
            .filter_map(|key| Some((key, self.live.get(key)?)))
            .collect();
        let (fleeting, lasting): (Vec<_>, Vec<_>) = events
            .into_iter()
            .partition(|(_, event)| event.kind.is_fleeting());
        if !lasting.is_empty() {
            let test_id = |key, test: usize| Some(runs.get(&key)?.test_ids.get(test)?.as_str());
            let with_files = lasting
                .iter()
                .filter(|(_, event)| event.kind.bundle().is_some())
                .map(|(key, _)| key);
            tokio::task::block_in_place(|| {
                let mut with_files = BTreeSet::from_iter(with_files)
                    .into_iter()
                    .filter_map(|key| runs.get(key));
                with_files.try_for_each(|run| run.results.commit())?;
                self.state.append_events(&lasting, test_id)
            })?;
            runs.values().for_each(|run| run.stored.send_replace(()));
            lasting
                .iter()
                .filter_map(|(key, event)| Some((runs.get(key)?, event)))
                .for_each(|(run, it)| run.log(&it.kind));
        }
        for (key, event) in fleeting {
            runs.get(&key).map(|run| run.progress.send(event).ok());
        }
        for (key, _) in lasting
            .iter()
            .filter(|(_, event)| matches!(event.kind, EventKind::RunFinished { .. }))
        {
            lock(&self.live.0).remove(key);
        }
        Ok(())
    }
}
