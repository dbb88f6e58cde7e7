//! What a run comes to. The exit status, the summary, the pages and the dashboard all take it from
//! [`Status::of`], so they cannot disagree.

use serde::{Deserialize, Serialize};

use crate::event::TestResult;
use crate::verdict::Verdict;

/// The result of a whole run.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Status {
    /// Every selected test passed, was skipped by a condition of its own, or is waived.
    Ok,
    /// Every test has a verdict, and a test or the suite is at fault.
    Failed,
    /// Some test has no verdict, so even the list of failures may be short.
    Incomplete,
}

/// What one test means for its run.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum TestStatus {
    /// It passed, was skipped by a condition of its own, or failed under a waiver.
    Ok,
    /// It failed, was cancelled, is invalid, or was never started.
    NotOk,
    /// Nobody knows how it would end.
    NoVerdict,
}

impl Status {
    /// The status of a run with these tests. `rejected_files` counts the selected files whose tests
    /// could not even be listed.
    pub fn of(tests: impl IntoIterator<Item = TestStatus>, rejected_files: usize) -> Self {
        let mut has_failed = rejected_files > 0;
        for test in tests {
            match test {
                TestStatus::Ok => {}
                TestStatus::NotOk => has_failed = true,
                TestStatus::NoVerdict => return Self::Incomplete,
            }
        }
        if has_failed { Self::Failed } else { Self::Ok }
    }

    /// The word that hooks and other programs are given.
    pub fn name(self) -> &'static str {
        match self {
            Self::Ok => "ok",
            Self::Failed => "failed",
            Self::Incomplete => "incomplete",
        }
    }
}

impl TestResult {
    /// What this result means for its run.
    pub fn status(&self) -> TestStatus {
        if self.is_ok() {
            TestStatus::Ok
        } else if matches!(self.outcome.verdict, Verdict::Incomplete { .. }) {
            TestStatus::NoVerdict
        } else {
            TestStatus::NotOk
        }
    }
}

#[cfg(test)]
mod tests {
    use super::TestStatus::{NoVerdict, NotOk, Ok};
    use super::*;
    use crate::verdict::StopCause;

    #[test]
    fn a_run_is_ok_only_if_every_test_is_and_no_file_was_rejected() {
        assert_eq!(Status::of([Ok, Ok], 0), Status::Ok);
        assert_eq!(Status::of([Ok, NotOk], 0), Status::Failed);
        assert_eq!(Status::of([Ok], 1), Status::Failed);
    }

    #[test]
    fn a_missing_verdict_outweighs_a_failure() {
        assert_eq!(Status::of([NotOk, NoVerdict], 1), Status::Incomplete);
    }

    #[test]
    fn a_test_that_never_started_is_not_ok() {
        let result = TestResult::from(Verdict::NotStarted(StopCause::Abandoned));
        assert_eq!(result.status(), NotOk);
    }
}
