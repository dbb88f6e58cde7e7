//! A run as a series of plans.
//!
//! A plan is frozen, yet a format may learn of some tests only once others have run. So the driver
//! asks for rounds until there are no more. Most runs have one.

use std::path::Path;
use std::sync::Arc;

use relux_model::plan::{Plan, TestIndex};
use relux_model::verdict::Verdict;

use crate::manifest::Manifest;
use crate::{CompositeSuite, EngineError};

/// The tests that one plan runs.
#[derive(Clone)]
pub struct Round {
    /// The loaded tests.
    pub suite: Arc<CompositeSuite>,
    /// How to run them. The driver adds what concerns the fleet.
    pub plan: Plan,
    /// The settings, with the command line's options applied.
    pub manifest: Manifest,
    /// Selected tests that will never be in a plan, and count all the same.
    pub settled: Vec<UnplannedTest>,
    /// Selected tests that wait for a later round. Until then they have no verdict, so that a run
    /// which is cut short cannot look whole.
    pub pending: Vec<UnplannedTest>,
    /// Lines to show before the round begins.
    pub remarks: Vec<String>,
}

impl Round {
    /// A round with no tests outside its plan.
    pub fn new(suite: Arc<CompositeSuite>, plan: Plan, manifest: Manifest) -> Self {
        Self {
            suite,
            plan,
            manifest,
            settled: Vec::new(),
            pending: Vec::new(),
            remarks: Vec::new(),
        }
    }
}

/// A selected test that the scheduler is not given.
#[derive(Debug, Clone, PartialEq)]
pub struct UnplannedTest {
    /// Its name.
    pub name: String,
    /// Its file or folder, as reports show it.
    pub path: String,
    /// What it counts as.
    pub kind: UnplannedKind,
    /// Why it counts as that, in one line.
    pub reason: String,
}

/// What a test outside the plan counts as. None of these is a pass.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum UnplannedKind {
    /// Its definition cannot be run.
    Invalid,
    /// A prerequisite keeps it from starting.
    NotStarted,
    /// The format has a failure on record for it.
    Failed,
    /// It has no verdict.
    Incomplete,
}

/// What follows a run's first round: the format's own records of it, and any further rounds.
///
/// Indices are those of the round under way.
pub trait Rounds {
    /// A test has started on the agent of this name.
    fn test_started(&mut self, test: TestIndex, agent: &str) -> Result<(), EngineError>;

    /// A test has its verdict. `logs` is its log folder, if it has one.
    fn test_finished(
        &mut self,
        test: TestIndex,
        verdict: &Verdict,
        logs: Option<&Path>,
    ) -> Result<(), EngineError>;

    /// Every test of the round has its verdict.
    fn end_round(&mut self) -> Result<(), EngineError>;

    /// Plans the next round. It is called only after a round that had [`Round::pending`] tests.
    fn next_round(&mut self) -> Result<Round, EngineError>;
}
