//! One `[[tests]]` table of a summary.

use std::time::Duration;

use relux_model::plan::slug;
use relux_model::status::TestStatus;
use relux_model::verdict::Facts;
use serde::{Deserialize, Serialize};

use crate::{EVENT_PAGE, href};

/// The `skip_reason` of a test that failed under a waiver.
pub const WAIVED: &str = "waived";

/// The `skip_reason` of a test that a condition of its own has skipped.
pub(crate) const SKIPPED_BY_CONDITION: &str = "skipped";

/// The name of the one agent of a local run.
pub(crate) const LOCAL_AGENT: &str = "local";

/// The kind of a test's result. The kinds are in the order in which they deserve a reader's
/// attention. Whether a result is good for its run is up to [`TestEntry::status`].
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum OutcomeKind {
    /// The test ran and went wrong.
    Fail,
    /// The test has no verdict.
    #[default]
    Incomplete,
    /// The test was stopped part-way.
    Cancelled,
    /// A static error kept the test from running.
    Invalid,
    /// The test was skipped by a condition, was never started, or failed under a waiver.
    Skipped,
    /// The test passed.
    Pass,
}

impl OutcomeKind {
    /// Every kind, in their order.
    pub const ALL: [Self; 6] = [
        Self::Fail,
        Self::Incomplete,
        Self::Cancelled,
        Self::Invalid,
        Self::Skipped,
        Self::Pass,
    ];

    /// The word that the summary stores.
    pub fn name(self) -> &'static str {
        match self {
            Self::Fail => "fail",
            Self::Incomplete => "incomplete",
            Self::Cancelled => "cancelled",
            Self::Invalid => "invalid",
            Self::Skipped => "skipped",
            Self::Pass => "pass",
        }
    }

    /// The word that follows a count, as in `3 failed`.
    pub fn participle(self) -> &'static str {
        match self {
            Self::Fail => "failed",
            Self::Pass => "passed",
            other => other.name(),
        }
    }

    /// Whether the test ran, so that it has a duration.
    pub(crate) fn has_run(self) -> bool {
        matches!(self, Self::Pass | Self::Fail | Self::Cancelled)
    }
}

/// One test's result.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct TestEntry {
    /// The test's name.
    pub name: String,
    /// The test's file, as its format names it.
    pub path: String,
    /// The kind of result.
    pub outcome: OutcomeKind,
    /// How long its last try took.
    pub duration_ms: u64,
    /// Its log folder, from the run directory.
    pub log_dir: Option<String>,
    /// The kind of failure, such as `MatchTimeout`.
    pub failure_type: Option<String>,
    /// The failure, in one line.
    pub failure_summary: Option<String>,
    /// Why it did not run or does not count: `skipped` for a condition of its own, [`WAIVED`],
    /// `invalid`, or what kept it from starting.
    pub skip_reason: Option<String>,
    /// What stopped it part-way, such as `test-timeout`.
    pub cancellation_reason: Option<String>,
    /// The particulars of that, such as the time limit.
    pub cancellation_detail: Option<String>,
    /// How often it failed and was tried again.
    #[serde(default)]
    pub flaky_retries: u32,
    /// The agent that gave the verdict. The original tool has none of the keys from here on.
    pub agent: Option<String>,
    /// How often it was started: flaky retries and lost attempts count too.
    #[serde(default)]
    pub attempts: u32,
    /// Why it was skipped, is invalid or has no verdict.
    pub detail: Option<String>,
    /// The shell in which it failed.
    pub shell: Option<String>,
    /// The pattern at which it failed.
    pub pattern: Option<String>,
    /// The output that a fail pattern matched.
    pub matched: Option<String>,
    /// The file of the statement that decided the verdict, from the suite's root.
    pub file: Option<String>,
    /// The line of that statement, from 1.
    pub line: Option<usize>,
    /// What its author should know. For a waived test, the first is the waiver.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
    /// The log folders of the warm effects that it used.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warm_logs: Vec<String>,
    /// How much of its duration went into setting up those effects.
    pub warm_setup_ms: Option<u64>,
    /// The id of the last of its prerequisites to end.
    pub waited_for: Option<String>,
    /// Each time that it held a slot.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub timeline: Vec<AttemptSpan>,
    /// The result in the terms of its own format.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub facts: Facts,
    /// The way to its page from this run directory, if its logs are elsewhere.
    pub page: Option<String>,
    /// Its place among the tests of its file.
    pub position: Option<usize>,
    /// In a merge, the id of the part that this result is from.
    pub run: Option<String>,
    /// In a merge, the test's other results, oldest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub earlier: Vec<TestEntry>,
}

/// The time for which one attempt at a test held a slot.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct AttemptSpan {
    /// The agent's name.
    pub agent: String,
    /// The agent's slot, from 0.
    pub slot: usize,
    /// When the attempt began, since the run was submitted.
    pub start_ms: u64,
    /// When it ended, since the run was submitted.
    pub end_ms: u64,
    /// Why it ended without a verdict, if it did.
    pub lost: Option<String>,
    /// The number of its lease, from which the ids of its trace spans follow.
    #[serde(default)]
    pub lease: u64,
}

impl TestEntry {
    /// The test's id: its path, and its name as a slug.
    pub fn id(&self) -> String {
        format!("{}/{}", self.path, slug(&self.name))
    }

    /// Its page, as it stands in a link from the run directory.
    pub(crate) fn link(&self) -> Option<String> {
        if let Some(page) = &self.page {
            return Some(href(page));
        }
        let log_dir = self.log_dir.as_ref()?;
        Some(href(format!("{log_dir}/{EVENT_PAGE}")))
    }

    /// Its file without the extension, which is JUnit's class name.
    pub fn module(&self) -> &str {
        self.path.strip_suffix(".relux").unwrap_or(&self.path)
    }

    /// Why it did not pass, in one line.
    pub fn explanation(&self) -> Option<String> {
        let why = if let Some(summary) = &self.failure_summary {
            summary.clone()
        } else if let Some(reason) = &self.cancellation_reason {
            format!("cancelled: {reason}")
        } else {
            self.detail.as_ref().or(self.skip_reason.as_ref())?.clone()
        };
        match self.warnings.first() {
            Some(waiver) if self.is_waived() => Some(format!("{waiver}; {why}")),
            _ => Some(why),
        }
    }

    /// How long to expect it to take next time. This agrees with
    /// [`relux_model::verdict::Outcome::typical_duration`].
    pub fn typical_duration(&self) -> Option<Duration> {
        if self.outcome != OutcomeKind::Pass && !self.is_failure() {
            return None;
        }
        let warm_setup_ms = self.warm_setup_ms.unwrap_or(0);
        Some(Duration::from_millis(
            self.duration_ms.saturating_sub(warm_setup_ms),
        ))
    }

    /// Whether it was stopped for going over its own time limit.
    pub(crate) fn has_timed_out(&self) -> bool {
        self.cancellation_reason.as_deref() == Some("test-timeout")
    }

    /// Whether it ran, and went wrong by itself.
    fn is_failure(&self) -> bool {
        self.outcome == OutcomeKind::Fail || self.has_timed_out()
    }

    /// Whether the run was stopped before this test's turn, or a prerequisite did not pass.
    pub fn was_not_started(&self) -> bool {
        let reason = self.skip_reason.as_deref();
        self.outcome == OutcomeKind::Skipped
            && !matches!(reason, None | Some(SKIPPED_BY_CONDITION | WAIVED))
    }

    /// What this result means for its run.
    pub fn status(&self) -> TestStatus {
        match self.outcome {
            OutcomeKind::Incomplete => TestStatus::NoVerdict,
            OutcomeKind::Skipped if self.was_not_started() => TestStatus::NotOk,
            OutcomeKind::Pass | OutcomeKind::Skipped => TestStatus::Ok,
            OutcomeKind::Fail | OutcomeKind::Cancelled | OutcomeKind::Invalid => TestStatus::NotOk,
        }
    }

    /// Whether reports mark it as having gone wrong.
    ///
    /// That is so of every test whose [status](Self::status) is not `Ok`, with one exception. A
    /// test that was never started keeps its run from passing, but reports show it as skipped.
    pub(crate) fn is_shown_as_trouble(&self) -> bool {
        self.status() != TestStatus::Ok && !self.was_not_started()
    }

    /// Whether it failed under a waiver.
    pub fn is_waived(&self) -> bool {
        self.skip_reason.as_deref() == Some(WAIVED)
    }

    /// How many of its results in other runs were failures, if it has passed since.
    pub fn failures_overcome(&self) -> u32 {
        if self.outcome != OutcomeKind::Pass {
            return 0;
        }
        self.earlier
            .iter()
            .filter(|result| result.is_failure())
            .count() as u32
    }

    /// This result without what a merge has added to it from the test's other results.
    pub fn in_its_own_run(&self) -> Self {
        let mut attempts = self.attempts;
        for result in &self.earlier {
            attempts = attempts.saturating_sub(result.attempts);
        }
        Self {
            attempts,
            flaky_retries: self.flaky_retries.saturating_sub(self.failures_overcome()),
            earlier: Vec::new(),
            ..self.clone()
        }
    }

    /// Brings an entry of Relux 0.4 up to date: that version has no `cancelled` and no `log_dir`.
    pub(super) fn modernise(&mut self) {
        let summary = self.failure_summary.as_deref().unwrap_or("");
        let was_cancelled = summary.starts_with("runtime error: test timeout (")
            || self.failure_type.as_deref() == Some("Cancelled");
        if self.outcome == OutcomeKind::Fail && was_cancelled {
            self.outcome = OutcomeKind::Cancelled;
        }
        if self.log_dir.is_none() && self.outcome.has_run() {
            self.log_dir = Some(format!(
                "logs/relux/tests/{}/{}",
                self.module(),
                slug(&self.name)
            ));
        }
    }
}

/// The sum of the tests' durations.
pub(crate) fn total_duration_ms(tests: &[TestEntry]) -> u64 {
    tests
        .iter()
        .map(|test| test.duration_ms)
        .fold(0, u64::saturating_add)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_waived_failure_is_ok_and_is_explained_with_its_waiver() {
        let test = TestEntry {
            outcome: OutcomeKind::Skipped,
            skip_reason: Some(WAIVED.to_owned()),
            failure_summary: Some("no match".to_owned()),
            warnings: vec!["waived: known".to_owned()],
            ..TestEntry::default()
        };
        assert_eq!(test.status(), TestStatus::Ok);
        assert_eq!(
            test.explanation().as_deref(),
            Some("waived: known; no match")
        );
    }

    #[test]
    fn a_timeout_of_the_original_tool_becomes_a_cancellation_with_logs() {
        let mut test = TestEntry {
            name: "Slow one".to_owned(),
            path: "a.relux".to_owned(),
            outcome: OutcomeKind::Fail,
            failure_summary: Some("runtime error: test timeout (5s)".to_owned()),
            ..TestEntry::default()
        };
        test.modernise();
        assert_eq!(test.outcome, OutcomeKind::Cancelled);
        assert_eq!(test.log_dir.as_deref(), Some("logs/relux/tests/a/slow-one"));
    }
}
