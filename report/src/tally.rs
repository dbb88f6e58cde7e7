//! What a run's events add up to, in memory. The run directory and the dashboard are both drawn
//! from it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use relux_model::diagnostic::Location;
use relux_model::event::{Event, EventKind, Placement, TestResult};
use relux_model::ids::Lease;
use relux_model::plan::{Plan, PlannedTest, TestIndex};
use relux_model::verdict::{EffectUse, Verdict};

use crate::costs::Costs;
use crate::summary::{
    AttemptSpan, OutcomeKind, RunInfo, SKIPPED_BY_CONDITION, TestEntry, WAIVED, total_duration_ms,
};
use crate::{RunOptions, Summary};

/// A flapping fleet repeats itself.
const MAX_NOTICES: usize = 100;

/// The end of an attempt that has not ended.
const NOT_ENDED: u64 = u64::MAX;

/// The results of one run so far. It does no I/O.
pub struct Tally {
    /// Each begins as incomplete, so a test that nobody reports on can never count as passed.
    tests: Vec<TestEntry>,
    has_verdict: Vec<bool>,
    pub(crate) costs: Costs,
    /// The test that started last in each slot.
    in_slot: BTreeMap<Placement, TestIndex>,
    notices: Vec<String>,
    stopped: Option<String>,
    is_whole: bool,
}

/// A test that has no verdict yet.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct UnfinishedTest {
    /// Its position in the plan.
    pub test: TestIndex,
    /// Whether it has started an attempt that has not been lost.
    pub is_running: bool,
}

impl Tally {
    /// The tally of a run that has had no event yet.
    pub fn new(plan: &Plan, options: &RunOptions) -> Self {
        let entry = |test: &PlannedTest| TestEntry {
            name: test.name.clone(),
            path: test.path.clone(),
            position: Some(test.position),
            ..TestEntry::default()
        };
        Self {
            tests: plan.tests.iter().map(entry).collect(),
            has_verdict: vec![false; plan.tests.len()],
            costs: Costs::new(&options.effects),
            in_slot: BTreeMap::new(),
            notices: Vec::new(),
            stopped: None,
            is_whole: false,
        }
    }

    /// Takes in an event. Returns false, and does nothing, for an event about a test that is
    /// unknown or already has its verdict.
    pub fn record(&mut self, plan: &Plan, event: &Event) -> bool {
        if let Some(test) = event.kind.test()
            && self.has_verdict.get(test) != Some(&false)
        {
            return false;
        }

        let now = event.at.as_millis() as u64;
        match &event.kind {
            EventKind::Notice(text) if self.notices.len() < MAX_NOTICES => {
                self.notices.push(text.clone());
            }
            EventKind::TestStarted {
                test, place, lease, ..
            } => {
                self.start_attempt(*test, place, *lease, now);
            }
            EventKind::AttemptLost { test, reason } => self.end_attempt(*test, now, Some(reason)),
            EventKind::TestFinished { test, result } => {
                self.end_attempt(*test, now, None);
                self.has_verdict[*test] = true;
                self.costs.add(&result.outcome.effects);
                fill_in_result(&mut self.tests[*test], &plan.tests[*test], result);
            }
            EventKind::RunFinished { stopped } => {
                self.is_whole = true;
                self.stopped = stopped.as_ref().map(|cause| cause.reason().to_owned());
            }
            _ => {}
        }
        true
    }

    fn start_attempt(&mut self, test: TestIndex, place: &Placement, lease: Lease, now: u64) {
        // A slot goes on to its next test while the logs of the last are still on their way.
        if let Some(previous) = self.in_slot.insert(place.clone(), test)
            && !self.has_verdict[previous]
        {
            for attempt in &mut self.tests[previous].timeline {
                let is_in_slot = attempt.agent == place.agent && attempt.slot == place.slot;
                if is_in_slot && attempt.end_ms == NOT_ENDED {
                    attempt.end_ms = now;
                }
            }
        }

        self.tests[test].timeline.push(AttemptSpan {
            agent: place.agent.clone(),
            slot: place.slot,
            start_ms: now,
            end_ms: NOT_ENDED,
            lost: None,
            lease: lease.0,
        });
    }

    fn end_attempt(&mut self, test: TestIndex, now: u64, lost: Option<&String>) {
        if let Some(attempt) = self.tests[test].timeline.last_mut()
            && attempt.lost.is_none()
        {
            attempt.end_ms = now.min(attempt.end_ms).max(attempt.start_ms);
            attempt.lost = lost.cloned();
        }
    }

    /// What is known so far of the test at this position in the plan.
    pub fn entry(&self, test: TestIndex) -> &TestEntry {
        &self.tests[test]
    }

    /// Whether the test at this position in the plan has finished.
    pub fn has_verdict(&self, test: TestIndex) -> bool {
        self.has_verdict[test]
    }

    /// The tests that have no verdict yet, in the plan's order.
    pub fn unfinished(&self) -> Vec<UnfinishedTest> {
        let describe = |test: TestIndex| {
            let last = self.tests[test].timeline.last();
            let is_running = last.is_some_and(|attempt| attempt.lost.is_none());
            UnfinishedTest { test, is_running }
        };
        (0..self.tests.len())
            .filter(|&test| !self.has_verdict[test])
            .map(describe)
            .collect()
    }

    /// The run as it stands at `now`, in the time of its events.
    pub fn summary(
        &self,
        plan: &Plan,
        options: &RunOptions,
        run_id: &str,
        now: Duration,
    ) -> Summary {
        let mut tests = self.tests.clone();
        for attempt in tests.iter_mut().flat_map(|test| &mut test.timeline) {
            if attempt.end_ms == NOT_ENDED {
                attempt.end_ms = attempt.start_ms.max(now.as_millis() as u64);
            }
        }
        self.fill_in_waited_for(&mut tests, plan);

        let run = RunInfo {
            duration_ms: total_duration_ms(&tests),
            stopped: self.stopped.clone(),
            is_whole: Some(self.is_whole),
            notices: self.notices.clone(),
            ..options.run_info(run_id)
        };
        Summary {
            run,
            tests,
            rejected: options.rejected.clone(),
            effects: self.costs.entries(),
            parts: Vec::new(),
        }
    }

    /// Names in each of `tests` the last of its prerequisites to end.
    fn fill_in_waited_for(&self, tests: &mut [TestEntry], plan: &Plan) {
        let end = |test: &TestIndex| {
            self.tests[*test]
                .timeline
                .last()
                .map(|attempt| attempt.end_ms)
        };
        let last_of_gate: Vec<Option<TestIndex>> = plan
            .gates
            .iter()
            .map(|gate| gate.iter().copied().max_by_key(end))
            .collect();
        for (entry, planned) in tests.iter_mut().zip(&plan.tests) {
            let prerequisites = planned.after.iter().filter_map(|&gate| last_of_gate[gate]);
            entry.waited_for = prerequisites
                .max_by_key(end)
                .map(|last| self.tests[last].id());
        }
    }
}

fn fill_in_result(entry: &mut TestEntry, planned: &PlannedTest, result: &TestResult) {
    let outcome = &result.outcome;
    entry.duration_ms = outcome.duration.as_millis() as u64;
    entry.flaky_retries = outcome.flaky_retries;
    entry.agent = result.agent.clone();
    entry.facts = outcome.facts.clone();
    entry.attempts = result.attempts.max(entry.timeline.len() as u32);
    entry.warnings = outcome
        .warnings
        .iter()
        .map(|warning| warning.message.clone())
        .collect();
    fill_in_warm_effects(entry, &outcome.effects);
    fill_in_verdict(entry, &outcome.verdict);

    let never_began = matches!(
        outcome.verdict,
        Verdict::Invalid(_) | Verdict::NotStarted(_)
    );
    if result.agent.is_some() && !never_began {
        entry.log_dir = Some(planned.log_dir.to_string());
    }

    if let Some(reason) = &result.waiver {
        entry.outcome = OutcomeKind::Skipped;
        entry.skip_reason = Some(WAIVED.to_owned());
        entry.warnings.insert(0, format!("{WAIVED}: {reason}"));
    }
}

fn fill_in_warm_effects(entry: &mut TestEntry, effects: &[EffectUse]) {
    let mut log_dirs = BTreeSet::new();
    for effect in effects {
        let Some(warm) = &effect.warm else { continue };
        log_dirs.insert(warm.log_dir.to_string());
        if let Some(setup) = effect.setup {
            let total = entry.warm_setup_ms.get_or_insert(0);
            *total = total.saturating_add(setup.as_millis() as u64);
        }
    }
    entry.warm_logs = log_dirs.into_iter().collect();
}

fn fill_in_verdict(entry: &mut TestEntry, verdict: &Verdict) {
    match verdict {
        Verdict::Pass => entry.outcome = OutcomeKind::Pass,
        Verdict::Fail(failure) => {
            entry.outcome = OutcomeKind::Fail;
            entry.failure_type = Some(failure.kind.name().to_owned());
            entry.failure_summary = Some(failure.summary.clone());
            entry.shell = failure.shell.clone();
            entry.pattern = failure.pattern.clone();
            entry.matched = failure.matched.clone();
            fill_in_location(entry, failure.location.as_ref());
        }
        Verdict::Cancelled { cause, at } => {
            entry.outcome = OutcomeKind::Cancelled;
            entry.cancellation_reason = Some(cause.reason().to_owned());
            entry.cancellation_detail = cause.detail();
            fill_in_location(entry, at.as_ref());
        }
        Verdict::Skipped(why) => {
            let marker = why.labels.first();
            entry.outcome = OutcomeKind::Skipped;
            entry.skip_reason = Some(SKIPPED_BY_CONDITION.to_owned());
            entry.detail = Some(marker.map_or(&why.message, |marker| &marker.text).clone());
            fill_in_location(entry, marker.map(|marker| &marker.location));
        }
        Verdict::NotStarted(cause) => {
            entry.outcome = OutcomeKind::Skipped;
            entry.skip_reason = Some(cause.skip_reason());
        }
        Verdict::Blocked { prerequisite } => {
            entry.outcome = OutcomeKind::Skipped;
            entry.skip_reason = Some(format!("prerequisite {prerequisite} did not pass"));
        }
        Verdict::Invalid(error) => {
            entry.outcome = OutcomeKind::Invalid;
            entry.skip_reason = Some("invalid".to_owned());
            entry.detail = Some(error.message.clone());
            fill_in_location(entry, error.labels.first().map(|culprit| &culprit.location));
        }
        Verdict::Incomplete { reason } => {
            entry.outcome = OutcomeKind::Incomplete;
            entry.detail = Some(reason.clone());
        }
    }
}

fn fill_in_location(entry: &mut TestEntry, location: Option<&Location>) {
    entry.file = location.map(|location| location.file.clone());
    entry.line = location.map(|location| location.line);
}
