//! Summary entries for the tests that count for a run, and are not in a round's plan.

use relux_engine::{Round, UnplannedKind, UnplannedTest};
use relux_model::status::TestStatus;
use relux_report::summary::{OutcomeKind, TestEntry};
use relux_report::{OutsidePlan, RunDir, Summary};

/// What lies outside the plan of `round`. `so_far` has the results of the rounds before it.
pub(super) fn outside_plan(round: &Round, so_far: &Summary) -> OutsidePlan {
    let faults = (so_far.tests.iter()).filter(|test| test.status() != TestStatus::Ok);
    // Their logs and times belong to another of the coordinator's runs.
    let without_logs = |test: &TestEntry| TestEntry {
        log_dir: None,
        warm_logs: Vec::new(),
        timeline: Vec::new(),
        ..test.clone()
    };
    OutsidePlan {
        earlier_faults: faults.map(without_logs).collect(),
        settled: round.settled.iter().map(entry).collect(),
        pending: round.pending.iter().map(entry).collect(),
        next_round: (!round.pending.is_empty()).then(RunDir::new_id),
    }
}

fn entry(test: &UnplannedTest) -> TestEntry {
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
