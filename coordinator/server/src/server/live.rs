//! The runs that are under way, with what agents and clients need of them.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use relux_files::{BlobStore, Hold};
use relux_model::event::{Event, EventKind};
use relux_model::ids::{Instance, RunKey};
use relux_model::plan::{Plan, TestIndex};
use relux_model::running::{Held, RunningTest, RunningTests};
use relux_model::{Bundle, RelPath};
use relux_wire::messages::Job;
use tokio::sync::{broadcast, watch};
use tracing::Span;

use crate::state::{RunRecord, State, StateError};
use crate::util::lock;

/// Progress is dropped for a client that is this many events behind.
const PROGRESS_BACKLOG: usize = 256;

/// A run that is under way.
pub(super) struct LiveRun {
    pub key: RunKey,
    pub id: String,
    /// The name of the token that submitted it.
    pub owner: String,
    /// What an agent needs to set the run up. `None` if it could not be read after a restart.
    pub job: Option<Job>,
    /// The name of the pool of agents that were launched for it, if any were.
    pub pool: Option<String>,
    /// The bundles that agents have delivered.
    pub results: BlobStore,
    /// Changes when events have been stored.
    pub stored: watch::Sender<()>,
    /// The events that only show progress, and are not stored.
    pub progress: broadcast::Sender<Event>,
    /// The id of each planned test.
    pub test_ids: Vec<String>,
    /// The log folder of each planned test.
    pub log_dirs: Vec<RelPath>,
    /// The span for all that is logged about the run.
    pub span: Span,
    activity: Mutex<Activity>,
    /// What each finished test left for later ones. `None` if its tests pass no artifacts on.
    outputs: Option<Mutex<HashMap<TestIndex, TestOutput>>>,
    /// `None` for a detached run, which needs no client.
    clients: Option<Mutex<ClientCount>>,
    /// Keeps the suite's files from being pruned.
    _snapshot: Option<Hold>,
}

/// What a run's events have said so far.
struct Activity {
    under_way: RunningTests,
    /// The time of the last event, by the run's own clock.
    last_event_at: Duration,
    /// When the last event came.
    last_event_seen: Instant,
}

struct TestOutput {
    /// The agent that sent the bundle, and so may still have its files.
    holder: Instance,
    bundle: Bundle,
}

struct ClientCount {
    attached: usize,
    /// When the count last changed.
    since: Instant,
}

/// A guard that counts a client as attached to a run.
pub(super) struct Attachment(Arc<LiveRun>);

impl Drop for Attachment {
    fn drop(&mut self) {
        self.0.change_client_count(|count| count - 1);
    }
}

impl LiveRun {
    pub fn attach(self: &Arc<Self>) -> Attachment {
        self.change_client_count(|count| count + 1);
        Attachment(self.clone())
    }

    fn change_client_count(&self, change: impl FnOnce(usize) -> usize) {
        if let Some(clients) = &self.clients {
            let mut clients = lock(clients);
            clients.attached = change(clients.attached);
            clients.since = Instant::now();
        }
    }

    /// Whether the run needs a client, and has had none for this long.
    fn is_abandoned(&self, timeout: Duration) -> bool {
        self.clients.as_ref().is_some_and(|clients| {
            let clients = lock(clients);
            clients.attached == 0 && clients.since.elapsed() >= timeout
        })
    }

    /// Takes note of the run's next event.
    pub fn follow(&self, event: &Event) {
        let mut activity = lock(&self.activity);
        if let Some(outputs) = &self.outputs
            && let EventKind::TestFinished { test, result } = &event.kind
            && let Some(bundle) = result.logs
            && let Some(running) = activity.under_way.0.get(test)
        {
            let holder = running.holder;
            lock(outputs).insert(*test, TestOutput { holder, bundle });
        }

        activity.under_way.apply(event);
        activity.last_event_at = event.at;
        activity.last_event_seen = Instant::now();
    }

    /// The present time, as the run's events count it.
    pub fn now(&self) -> Duration {
        let activity = lock(&self.activity);
        activity.last_event_at + activity.last_event_seen.elapsed()
    }

    pub fn under_way(&self) -> RunningTests {
        lock(&self.activity).under_way.clone()
    }

    pub fn running(&self, test: TestIndex) -> Option<RunningTest> {
        lock(&self.activity).under_way.0.get(&test).cloned()
    }

    pub fn held_tests(&self) -> Vec<Held> {
        let under_way = self.under_way();
        under_way
            .held(&self.id, |test| self.test_id(test))
            .collect()
    }

    pub fn test_id(&self, test: TestIndex) -> Option<&str> {
        self.test_ids.get(test).map(String::as_str)
    }

    /// The agent that ran a finished test and the bundle that it sent, if the run passes artifacts
    /// on.
    pub fn output(&self, test: TestIndex) -> Option<(Instance, Bundle)> {
        let outputs = lock(self.outputs.as_ref()?);
        let output = outputs.get(&test)?;
        Some((output.holder, output.bundle))
    }
}

/// All the runs that are under way.
#[derive(Default)]
pub(super) struct LiveRuns(Mutex<HashMap<RunKey, Arc<LiveRun>>>);

impl LiveRuns {
    pub fn add(
        &self,
        state: &State,
        stored: &RunRecord,
        plan: &Plan,
        job: Option<Job>,
    ) -> Result<Arc<LiveRun>, StateError> {
        let listing = &stored.listing;
        let activity = Activity {
            under_way: RunningTests::default(),
            last_event_at: Duration::ZERO,
            last_event_seen: Instant::now(),
        };
        let no_clients = ClientCount {
            attached: 0,
            since: Instant::now(),
        };

        let run = Arc::new(LiveRun {
            key: stored.key,
            id: listing.id.clone(),
            owner: listing.owner.clone(),
            _snapshot: job.as_ref().map(|job| state.blobs.hold(job.tree)),
            job,
            pool: plan.pool.as_ref().map(|pool| pool.name.clone()),
            results: state.open_results(stored.key)?,
            stored: watch::Sender::new(()),
            progress: broadcast::Sender::new(PROGRESS_BACKLOG),
            test_ids: plan.tests.iter().map(|test| test.id.clone()).collect(),
            log_dirs: plan.tests.iter().map(|test| test.log_dir.clone()).collect(),
            // It has no parent, since a run outlives the link that submitted it.
            span: tracing::debug_span!(parent: None, "run", run_id = listing.id),
            activity: Mutex::new(activity),
            outputs: plan.passes_artifacts.then(Mutex::default),
            clients: (!listing.detached).then_some(Mutex::new(no_clients)),
        });
        lock(&self.0).insert(stored.key, run.clone());
        Ok(run)
    }

    pub fn remove(&self, key: RunKey) {
        lock(&self.0).remove(&key);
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

    /// The runs that need a client, and have had none for this long.
    pub fn without_client_for(&self, timeout: Duration) -> Vec<RunKey> {
        lock(&self.0)
            .values()
            .filter(|run| run.is_abandoned(timeout))
            .map(|run| run.key)
            .collect()
    }

    /// Stores a run and adds it here, as a submission does.
    #[cfg(test)]
    pub fn submit(&self, state: &State, new: crate::state::NewRun) -> Arc<LiveRun> {
        state.add_run(&new).unwrap();
        let stored = state.run_by_id(&new.job.run_id).unwrap().unwrap();
        self.add(state, &stored, &new.spec.plan, Some(new.job))
            .unwrap()
    }
}

#[cfg(test)]
mod tests {
    use relux_model::Digest;
    use relux_model::event::TestResult;
    use relux_model::verdict::Verdict;

    use super::*;
    use crate::fixtures::{new_run, state, test_finished, test_started};

    #[test]
    fn a_run_is_abandoned_only_while_it_has_no_client() {
        let (state, _folder) = state();
        let live = LiveRuns::default();
        let run = live.submit(&state, new_run("r1"));
        assert_eq!(live.without_client_for(Duration::ZERO), [run.key]);
        assert_eq!(live.without_client_for(Duration::MAX), []);

        let first = run.attach();
        let second = run.attach();
        drop(first);
        assert_eq!(live.without_client_for(Duration::ZERO), []);
        drop(second);
        assert_eq!(live.without_client_for(Duration::ZERO), [run.key]);
    }

    #[test]
    fn a_detached_run_is_never_abandoned() {
        let (state, _folder) = state();
        let live = LiveRuns::default();
        let mut new = new_run("r1");
        new.is_detached = true;
        live.submit(&state, new);
        assert_eq!(live.without_client_for(Duration::ZERO), []);
    }

    #[test]
    fn a_finished_tests_output_is_known_with_the_agent_that_has_it() {
        let (state, _folder) = state();
        let mut new = new_run("r1");
        new.spec.plan.passes_artifacts = true;
        let run = LiveRuns::default().submit(&state, new);
        let bundle = Bundle {
            digest: Digest::of(b"logs"),
            size: 4,
        };
        let mut result = TestResult::from(Verdict::Pass);
        result.logs = Some(bundle);

        run.follow(&test_started(1, Instance(7)));
        assert_eq!(run.running(1).unwrap().holder, Instance(7));
        assert_eq!(run.output(1), None);

        run.follow(&test_finished(1, result));
        assert_eq!(run.running(1), None);
        assert_eq!(run.output(1), Some((Instance(7), bundle)));
    }
}
