use std::io;

use futures_util::future::LocalBoxFuture;
use relux_protocol::diagnostic::Diagnostic;
use relux_protocol::plan::{PlannedTest, TestIndex};
use relux_protocol::verdict::Verdict;

use crate::Attempt;

/// Tests that have been loaded and checked against one host's environment.
///
/// A client and its agents each load the suite, and get the same tests in the same order.
pub trait Suite: Send + Sync {
    fn tests(&self) -> &[PlannedTest];

    fn admission(&self, test: TestIndex) -> &Admission;

    /// Runs an admitted test once, through to its last cleanup. An error is the host's fault, not the test's.
    fn run<'a>(&'a self, test: TestIndex, attempt: &'a Attempt) -> LocalBoxFuture<'a, io::Result<Verdict>>;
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
