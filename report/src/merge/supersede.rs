//! Decides which of one test's results counts.

use relux_model::status::TestStatus;

use super::order::Chronology;
use crate::summary::{OutcomeKind, TestEntry};

/// The warning on a failure that counts although a pass seems to be later.
pub(super) const ORDER_UNKNOWN: &str = "it also passed on another host, whose clock cannot show \
    that this was later; `relux run --rerun` or `relux merge --trust-clocks` settles it";

/// How much a result says about its test.
///
/// One that says less never replaces one that says more: a failure is not undone by a later run
/// that skipped the test, or did not get to it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Evidence {
    NoVerdict,
    NotStarted,
    Skipped,
    Judged,
}

impl Evidence {
    pub fn of(result: &TestEntry) -> Self {
        match result.outcome {
            OutcomeKind::Incomplete => Self::NoVerdict,
            OutcomeKind::Skipped if result.was_not_started() => Self::NotStarted,
            OutcomeKind::Skipped => Self::Skipped,
            OutcomeKind::Pass
            | OutcomeKind::Fail
            | OutcomeKind::Cancelled
            | OutcomeKind::Invalid => Self::Judged,
        }
    }
}

/// Of one test's results, oldest first, picks the latest of those that say most. The others become
/// its `earlier` results.
///
/// With a `chronology`, a pass replaces a failure only if it is known to be the later one.
pub(super) fn supersede(
    mut results: Vec<TestEntry>,
    chronology: Option<&Chronology<'_>>,
) -> Option<TestEntry> {
    for result in &mut results {
        // An earlier merge may have said so, of fewer runs.
        result.warnings.retain(|warning| warning != ORDER_UNKNOWN);
    }
    let best = (0..results.len()).max_by_key(|&index| Evidence::of(&results[index]))?;
    let standing = chronology.and_then(|chronology| standing_failure(&results, best, chronology));
    let mut test = results.remove(standing.unwrap_or(best));
    if standing.is_some() {
        test.warnings.push(ORDER_UNKNOWN.to_owned());
    }

    results
        .retain(|result| Evidence::of(result) > Evidence::NoVerdict || !result.timeline.is_empty());
    results.shrink_to_fit();
    for result in &results {
        test.attempts = test.attempts.saturating_add(result.attempts);
    }
    test.earlier = results;
    test.flaky_retries = test.flaky_retries.saturating_add(test.failures_overcome());
    Some(test)
}

/// If the result at `best` is a pass, the latest failure that no pass is known to have followed.
fn standing_failure(
    results: &[TestEntry],
    best: usize,
    chronology: &Chronology<'_>,
) -> Option<usize> {
    if results[best].outcome != OutcomeKind::Pass {
        return None;
    }
    let is_known_later = |pass: &TestEntry, failure: &TestEntry| match (&failure.run, &pass.run) {
        (Some(failed), Some(passed)) => !chronology.rests_on_two_clocks(failed, passed),
        _ => true,
    };
    (0..best).rfind(|&index| {
        let result = &results[index];
        let is_failure =
            Evidence::of(result) == Evidence::Judged && result.status() == TestStatus::NotOk;
        let mut passes = (results[index..].iter()).filter(|pass| pass.outcome == OutcomeKind::Pass);
        is_failure && !passes.any(|pass| is_known_later(pass, result))
    })
}
