use std::collections::BTreeSet;

use std::sync::Arc;

use futures_util::future::LocalBoxFuture;
use relux_model::diagnostic::Diagnostic;
use relux_model::plan::{Capabilities, PlannedEffect, PlannedTest, TestIndex};
use relux_model::verdict::{EffectUse, Facts, Verdict};

use crate::manifest::Limits;
use crate::{Attempt, EngineError, Source, Stop, rules};

/// Tests that have been loaded and checked against one host's environment.
///
/// A client and its agents each load the suite, and get the same tests in the same order.
pub trait Suite: Send + Sync {
    fn tests(&self) -> &[PlannedTest];

    fn admission(&self, test: TestIndex) -> &Admission;

    /// For a test that is not admitted.
    fn facts(&self, _test: TestIndex) -> Facts {
        Facts::new()
    }

    /// On an agent: the tests whose log folders must be here before this one starts.
    fn inputs(&self, _test: TestIndex) -> Vec<TestIndex> {
        Vec::new()
    }

    /// The values that must not appear in logs or reports.
    fn secrets(&self) -> BTreeSet<String>;

    fn limits(&self) -> Limits;

    fn runner(self: Arc<Self>) -> Box<dyn Runner>;
}

/// What the client needs of one language's tests, to report on them and to ship them. Files are paths from the root.
pub trait ClientSuite: Suite {
    /// What rules know each test by.
    fn subjects(&self) -> &[rules::Subject];

    /// Warnings and errors. Skips are in each test's admission.
    fn diagnostics(&self) -> &[Diagnostic];

    /// The text that the locations in `file` refer to.
    fn source(&self, file: &str) -> Option<&Source>;

    /// For the debugger.
    fn listings(&self) -> Vec<Listing<'_>>;

    /// Warnings about the selection itself, such as a name that no test has.
    fn selection_warnings(&self) -> Vec<String> {
        Vec::new()
    }

    /// What an agent must be able to do for these tests, beyond knowing their format and settings:
    /// a built-in function that older releases lack, for example.
    fn capabilities(&self) -> Capabilities {
        Capabilities::new()
    }

    fn rejected(&self) -> Vec<Rejected> {
        Vec::new()
    }

    /// The effects that the tests start, directly or not.
    fn effects(&self) -> &[PlannedEffect] {
        &[]
    }

    /// The variables that the tests may read from the environment.
    fn env_names(&self) -> BTreeSet<&str>;

    /// The variables that commands leave for the shell to expand.
    fn shell_names(&self) -> BTreeSet<&str>;

    /// The files that an agent must have, whatever git ignores.
    fn files_read(&self) -> &BTreeSet<String>;

    /// All that an agent needs, beside the files, to load the same tests.
    fn load_spec(&self) -> serde_json::Result<serde_json::Value>;
}

/// A file, and the lines of it that the debugger can pause before.
pub type Listing<'a> = (&'a Source, BTreeSet<usize>);

/// A selected or imported file that could not be parsed. Whatever tests it holds are not in the plan.
#[derive(Debug, Clone)]
pub struct Rejected {
    /// As [`PlannedTest::path`].
    pub path: String,
    pub message: String,
}

/// Runs a suite's tests in one slot, and keeps effects warm between them. [`Self::teardown`] it before dropping it.
pub trait Runner {
    /// Comes before each try of a test, even a skipped one. It resets what is warm if the test can use that, and ends
    /// it if not. Returns whether anything is still warm.
    fn prepare_fixtures<'a>(
        &'a self,
        _test: TestIndex,
        _stop: &'a Stop,
    ) -> LocalBoxFuture<'a, bool> {
        Box::pin(async { false })
    }

    /// Runs an admitted test once, through to its last cleanup. An error says whose fault it is.
    fn run<'a>(
        &'a self,
        test: TestIndex,
        attempt: &'a Attempt,
    ) -> LocalBoxFuture<'a, Result<AttemptResult, EngineError>>;

    /// Ends whatever is warm, with its cleanups.
    fn teardown(&self) -> LocalBoxFuture<'_, ()> {
        Box::pin(async {})
    }

    /// What has gone wrong with warm effects outside any test, since the last call.
    fn take_warnings(&self) -> Vec<String> {
        Vec::new()
    }
}

pub struct AttemptResult {
    pub verdict: Verdict,
    pub effects: Vec<EffectUse>,
    pub facts: Facts,
}

/// What this host makes of a test without running it.
#[derive(Debug, Clone)]
pub enum Admission {
    Run(Retry),
    Skip(Diagnostic),
    /// With the first of its errors.
    Invalid(Diagnostic),
}

/// How often to try a failing test again, and by what factor its tolerances grow each time.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Retry {
    pub times: u32,
    pub multiplier: f64,
}
