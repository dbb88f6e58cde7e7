//! Hands what a test leaves among the run's shared artifacts on to the tests that come after it.
//!
//! Each agent has a shared folder of its own. When a prerequisite ends, what has changed there goes
//! into its log folder, and so to the coordinator. Before a test starts, its agent fetches the log
//! folders of all that it waits for, and makes the same changes.

mod changes;

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};

use relux_files::FileError;
use relux_model::plan::{GateIndex, PlannedTest, TestIndex};
use relux_model::{RelPath, log};
use relux_wire::workspace::WorkspaceSpec;

pub(crate) use changes::Baseline;
use changes::{Changes, ReceivedFiles};

/// One agent's part in the handovers of one run.
pub(crate) struct Handover {
    /// This agent's shared artifacts.
    shared: PathBuf,
    /// What tells its changes from those of other agents.
    origin: u64,
    gates: Vec<Vec<TestIndex>>,
    waiters: HashMap<TestIndex, Waiter>,
    prerequisites: HashSet<TestIndex>,
    received: Mutex<Received>,
}

/// A test that has prerequisites.
struct Waiter {
    /// Its place in an order in which each test follows those that it waits for.
    rank: usize,
    after: Vec<GateIndex>,
}

#[derive(Default)]
struct Received {
    /// The tests whose changes are here.
    tests: HashSet<TestIndex>,
    files: ReceivedFiles,
}

impl Handover {
    /// `tests` is this agent's own list. A test that it lacks is refused when it is assigned.
    pub fn new(spec: &WorkspaceSpec, tests: &[PlannedTest], shared: PathBuf) -> Self {
        let mut positions: HashMap<&RelPath, TestIndex> = HashMap::new();
        if !spec.waiters.is_empty() {
            positions.extend(tests.iter().map(|test| &test.log_dir).zip(0..));
        }
        let find = |log_dir: &RelPath| positions.get(log_dir).copied();

        let gates: Vec<Vec<TestIndex>> = spec
            .gates
            .iter()
            .map(|gate| gate.iter().filter_map(find).collect())
            .collect();
        let mut waiters = HashMap::new();
        for (rank, waiter) in spec.waiters.iter().enumerate() {
            if let Some(test) = find(&waiter.log_dir) {
                let after = waiter.after.clone();
                waiters.insert(test, Waiter { rank, after });
            }
        }

        Self {
            shared,
            origin: fastrand::u64(..),
            prerequisites: gates.iter().flatten().copied().collect(),
            gates,
            waiters,
            received: Mutex::default(),
        }
    }

    fn received(&self) -> MutexGuard<'_, Received> {
        self.received.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Whether some test waits for this one.
    pub fn is_prerequisite(&self, test: TestIndex) -> bool {
        self.prerequisites.contains(&test)
    }

    /// Whether this test waits for any.
    pub fn is_waiter(&self, test: TestIndex) -> bool {
        self.waiters.contains_key(&test)
    }

    /// The tests that `test` waits for, directly or not, and whose changes are not here yet. Each
    /// comes after those that it waits for itself.
    pub fn missing_for(&self, test: TestIndex) -> Vec<TestIndex> {
        let received = self.received();
        let mut seen_gates = HashSet::new();
        let mut missing = HashSet::new();
        let mut pending = vec![test];
        while let Some(test) = pending.pop() {
            let after = self
                .waiters
                .get(&test)
                .into_iter()
                .flat_map(|waiter| &waiter.after);
            for &gate in after.filter(|&&gate| seen_gates.insert(gate)) {
                for &prerequisite in self.gates.get(gate).into_iter().flatten() {
                    if !received.tests.contains(&prerequisite) && missing.insert(prerequisite) {
                        pending.push(prerequisite);
                    }
                }
            }
        }

        let mut missing = Vec::from_iter(missing);
        missing.sort_by_key(|test| (self.waiters.get(test).map(|waiter| waiter.rank), *test));
        missing
    }

    /// Makes the changes that `test` has left in its log folder, unless they are here. It blocks.
    pub fn receive(&self, test: TestIndex, log_folder: &Path) -> Result<(), FileError> {
        let mut received = self.received();
        if received.tests.contains(&test) {
            return Ok(());
        }

        let parcel = log_folder.join(log::HANDOVER);
        if let Some(changes) = Changes::read(&parcel)?
            && changes.origin != self.origin
        {
            changes.apply(&parcel, &self.shared, &mut received.files)?;
        }
        received.tests.insert(test);
        Ok(())
    }

    /// Notes how the shared folder is before a prerequisite starts. It blocks.
    pub fn baseline(&self) -> Baseline {
        Baseline::of(&self.shared)
    }

    /// Puts what has changed since `baseline` into a prerequisite's log folder. It blocks.
    pub fn send(&self, baseline: &Baseline, log_folder: &Path) -> Result<(), FileError> {
        let received = self.received();
        let parcel = log_folder.join(log::HANDOVER);
        Changes::write(
            self.origin,
            &self.shared,
            baseline,
            &received.files,
            &parcel,
        )
    }

    /// The files that are just as another agent sent them. That agent hands them in itself.
    pub fn copies(&self) -> HashSet<PathBuf> {
        self.received().files.unchanged(&self.shared)
    }
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};

    use super::*;

    fn agent(folder: &Path, name: &str) -> Handover {
        fs::create_dir(folder.join(name)).unwrap();
        Handover::new(&WorkspaceSpec::default(), &[], folder.join(name))
    }

    /// Runs a prerequisite on `agent`, and returns its log folder.
    fn run(agent: &Handover, logs: PathBuf, test: impl FnOnce(&Path)) -> PathBuf {
        fs::create_dir(&logs).unwrap();
        let baseline = agent.baseline();
        test(&agent.shared);
        agent.send(&baseline, &logs).unwrap();
        logs
    }

    #[test]
    fn additions_edits_and_removals_go_from_agent_to_agent_and_back() {
        let folder = tempfile::tempdir().unwrap();
        let a = agent(folder.path(), "a");
        let b = agent(folder.path(), "b");

        let first = run(&a, folder.path().join("first"), |shared| {
            fs::create_dir(shared.join("keys")).unwrap();
            for name in ["keys/id", "count", "lock"] {
                fs::write(shared.join(name), "1").unwrap();
            }
            fs::set_permissions(shared.join("keys/id"), fs::Permissions::from_mode(0o400)).unwrap();
            symlink("keys/id", shared.join("link")).unwrap();
        });
        b.receive(0, &first).unwrap();
        assert_eq!(fs::read_to_string(b.shared.join("link")).unwrap(), "1");
        assert_eq!(
            b.shared.join("keys/id").metadata().unwrap().mode() & 0o777,
            0o400
        );

        let second = run(&b, folder.path().join("second"), |shared| {
            fs::write(shared.join("count"), "22").unwrap();
            fs::remove_file(shared.join("lock")).unwrap();
        });
        a.receive(0, &first).unwrap();
        a.receive(1, &second).unwrap();
        assert_eq!(fs::read_to_string(a.shared.join("count")).unwrap(), "22");
        assert!(!a.shared.join("lock").exists());

        let copies = ["keys/id", "link"].map(|name| b.shared.join(name));
        assert_eq!(b.copies(), copies.into());
    }

    #[test]
    fn an_earlier_state_of_a_file_never_replaces_a_later_one_from_the_same_agent() {
        let folder = tempfile::tempdir().unwrap();
        let a = agent(folder.path(), "a");
        let b = agent(folder.path(), "b");
        let write =
            |text: &'static str| move |shared: &Path| fs::write(shared.join("file"), text).unwrap();
        let half = run(&a, folder.path().join("half"), write("ha"));
        let whole = run(&a, folder.path().join("whole"), write("half and half"));

        b.receive(0, &whole).unwrap();
        b.receive(1, &half).unwrap();
        assert_eq!(
            fs::read_to_string(b.shared.join("file")).unwrap(),
            "half and half"
        );
    }

    #[test]
    fn prerequisites_come_in_their_own_order() {
        let folder = tempfile::tempdir().unwrap();
        let mut handover = agent(folder.path(), "a");
        handover.gates = vec![vec![2], vec![1, 2]];
        handover.waiters.insert(
            1,
            Waiter {
                rank: 0,
                after: vec![0],
            },
        );
        handover.waiters.insert(
            0,
            Waiter {
                rank: 1,
                after: vec![1],
            },
        );
        assert_eq!(handover.missing_for(0), [2, 1]);

        handover.receive(2, folder.path()).unwrap();
        assert_eq!(handover.missing_for(0), [1]);
    }
}
