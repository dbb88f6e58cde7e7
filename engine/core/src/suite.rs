//! A loaded suite, as the client and the agents see it.

use std::collections::BTreeSet;
use std::sync::Arc;

use futures_util::future::LocalBoxFuture;
use relux_model::diagnostic::Diagnostic;
use relux_model::plan::{Capabilities, PlannedEffect, PlannedTest, TestIndex};
use relux_model::verdict::{EffectUse, Facts, Verdict};

use crate::manifest::Limits;
use crate::{Attempt, EngineError, Needs, Source, Stop, rules};

/// Tests that have been loaded and checked against one host's environment.
///
/// A client and its agents each load the suite, and get the same tests in the same order.
pub trait Suite: Send + Sync {
    /// The selected tests. A [`TestIndex`] is a position in this list.
    fn tests(&self) -> &[PlannedTest];

    /// What this host makes of a test without running it.
    fn admission(&self, test: TestIndex) -> &Admission;

    /// The facts to report for a test that is not admitted.
    fn facts(&self, _test: TestIndex) -> Facts {
        Facts::new()
    }

    /// The tests whose log folders must be on an agent before this test starts there.
    fn inputs(&self, _test: TestIndex) -> Vec<TestIndex> {
        Vec::new()
    }

    /// The values that must not appear in logs or reports.
    fn secrets(&self) -> BTreeSet<String>;

    /// How much is kept of each test.
    fn limits(&self) -> Limits;

    /// Makes the runner for one slot.
    fn runner(self: Arc<Self>) -> Box<dyn Runner>;
}

/// What the client needs of one format's tests, to report on them and to ship them. Files are paths
/// from the root.
pub trait ClientSuite: Suite {
    /// What rules know each test by.
    fn subjects(&self) -> &[rules::Subject];

    /// The warnings and errors from loading. Skips are in each test's admission.
    fn diagnostics(&self) -> &[Diagnostic];

    /// The errors that keep no selected test from starting: a test fails when it gets to one, or
    /// none reaches it. They fail `check`, and are warnings in a run.
    fn latent_errors(&self) -> &[Diagnostic] {
        &[]
    }

    /// The text that the locations in `file` refer to.
    fn source(&self, file: &str) -> Option<&Source>;

    /// The files that the debugger can show, and pause in.
    fn debug_sources(&self) -> Vec<DebugSource<'_>> {
        Vec::new()
    }

    /// What an agent must be able to do for these tests, beyond knowing their format and settings:
    /// a built-in function that older releases lack, for example.
    fn capabilities(&self) -> Capabilities {
        Capabilities::new()
    }

    /// The files that could not be parsed.
    fn rejected(&self) -> Vec<Rejected> {
        Vec::new()
    }

    /// The effects that the tests start, directly or not.
    fn effects(&self) -> &[PlannedEffect] {
        &[]
    }

    /// What the tests need of this machine.
    fn needs(&self) -> Needs<'_>;

    /// All that an agent needs, beside the files, to load the same tests.
    fn load_spec(&self) -> serde_json::Result<serde_json::Value>;
}

/// A file as the debugger knows it.
pub struct DebugSource<'a> {
    /// The file's name and text.
    pub source: &'a Source,
    /// The lines that the debugger can pause before.
    pub pausable_lines: BTreeSet<usize>,
}

/// A selected or imported file that could not be parsed. Whatever tests it holds are not in the
/// plan.
#[derive(Debug, Clone)]
pub struct Rejected {
    /// The file, in the form of [`PlannedTest::path`].
    pub path: String,
    /// Why it could not be parsed.
    pub message: String,
}

/// What runs a suite's tests in one slot, and keeps effects warm between them. Call
/// [`Self::teardown`] before dropping it.
pub trait Runner {
    /// Resets what is warm if `test` can use that, and ends it if not. It is called before each try
    /// of a test, even a skipped one. Returns whether anything is still warm.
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

/// What one try of a test came to.
pub struct AttemptResult {
    /// How the test ended.
    pub verdict: Verdict,
    /// The effects that it used.
    pub effects: Vec<EffectUse>,
    /// What its format records about it, beside the verdict.
    pub facts: Facts,
}

/// What this host makes of a test without running it.
#[derive(Debug, Clone)]
pub enum Admission {
    /// The test is to be run, and tried again as this says.
    Run(Retry),
    /// The test is skipped, for this reason.
    Skip(Diagnostic),
    /// The test cannot be run. This is the first of its errors.
    Invalid(Diagnostic),
}

/// How often to try a failing test again, and by what factor its tolerances grow each time.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Retry {
    /// The most tries after the first.
    pub times: u32,
    /// The factor by which tolerances grow at each retry.
    pub multiplier: f64,
}
