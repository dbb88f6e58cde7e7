//! Summary entries for the tests that a format has settled without the scheduler.

use relux_engine::{UnplannedKind, UnplannedTest};
use relux_report::summary::{OutcomeKind, TestEntry};

pub(super) fn entry(test: &UnplannedTest) -> TestEntry {
    let mut entry = TestEntry {
        name: test.name.clone(),
        path: test.path.clone(),
        ..TestEntry::default()
    };
    let reason = Some(test.reason.clone());
    match test.kind {
        UnplannedKind::Invalid => {
            entry.outcome = OutcomeKind::Invalid;
            entry.detail = reason;
        }
        UnplannedKind::NotStarted => {
            entry.outcome = OutcomeKind::Skipped;
            entry.skip_reason = reason;
        }
        UnplannedKind::Failed => {
            entry.outcome = OutcomeKind::Fail;
            entry.failure_summary = reason;
        }
        UnplannedKind::Incomplete => {
            entry.outcome = OutcomeKind::Incomplete;
            entry.detail = reason;
        }
    }
    entry
}

#[cfg(test)]
mod tests {
    use relux_model::status::TestStatus;

    use super::*;

    #[test]
    fn no_test_outside_the_plan_counts_as_a_pass() {
        for (kind, wanted) in [
            (UnplannedKind::Invalid, TestStatus::NotOk),
            (UnplannedKind::NotStarted, TestStatus::NotOk),
            (UnplannedKind::Failed, TestStatus::NotOk),
            (UnplannedKind::Incomplete, TestStatus::NoVerdict),
        ] {
            let test = UnplannedTest {
                name: "build".to_owned(),
                path: "tests/build".to_owned(),
                kind,
                reason: "a reason".to_owned(),
            };
            assert_eq!(entry(&test).status(), wanted, "{kind:?}");
        }
    }
}
