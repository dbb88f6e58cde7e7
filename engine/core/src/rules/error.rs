//! What can be wrong with a manifest's rules.

use relux_model::{Blame, Fault};

use super::MAX_COMBINATIONS;

/// Why a manifest's rules cannot be applied. The caller names the manifest.
#[derive(Debug, thiserror::Error)]
pub enum RuleError {
    /// One rule has a mistake.
    #[error("[[rule]] number {number}: {problem}")]
    Invalid {
        /// The rule's position in the manifest, counted from 1.
        number: usize,
        /// The mistake.
        problem: RuleProblem,
    },
    /// The matrices that apply to one test are too large together.
    #[error("a matrix has more than {MAX_COMBINATIONS} combinations")]
    TooManyCombinations,
    /// Some tests wait for each other.
    #[error("{0}")]
    Cycle(relux_model::plan::PlanError),
}

impl Blame for RuleError {
    fn fault(&self) -> Fault {
        Fault::Test
    }
}

/// A mistake in one rule.
#[derive(Debug, thiserror::Error)]
pub enum RuleProblem {
    /// The rule does not say which tests it is about.
    #[error("it has no `tests`; `tests = \"**\"` means all")]
    NoTests,
    /// This key of the matrix is no variable's name, or has no values.
    #[error("`{0}` in its matrix must be a variable's name, with at least one value")]
    BadMatrix(String),
    /// The rule has an empty `waive`, or `expires` without `waive`.
    #[error("a waiver needs its reason, as `waive = \"…\"`")]
    WaiverWithoutReason,
    /// No rule of this group has a limit.
    #[error("no rule gives the group `{0}` a `limit`")]
    GroupWithoutLimit(String),
    /// One of the rule's globs is malformed.
    #[error(transparent)]
    Glob(#[from] GlobError),
}

/// A glob is malformed.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct GlobError(#[from] globset::Error);

impl Blame for GlobError {
    fn fault(&self) -> Fault {
        Fault::Test
    }
}
