//! What a run's events add up to, in memory. The run directory and the dashboard are both drawn from it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use relux_model::diagnostic::Location;
use relux_model::event::{Event, EventKind, Placement, TestResult};
use relux_model::plan::{Plan, PlannedTest, TestIndex};
use relux_model::verdict::Verdict;

use crate::costs::Costs;
use crate::summary::{AttemptSpan, Outcome, RunInfo, TestEntry, WAIVED};
use crate::{RunOptions, Summary};

/// A flapping fleet repeats itself.
const MAX_NOTICES: usize = 100;

/// The end of a stint that has not ended.
const RUNNING: u64 = u64::MAX;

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

impl Tally {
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

    /// Returns false, and does nothing, for an event about a test that is unknown or already has its verdict.
    pub fn record(&mut self, plan: &Plan, Event { at, kind }: &Event) -> bool {
        if kind
            .test()
            .is_some_and(|test| self.has_verdict.get(test) != Some(&false))
        {
            return false;
        }
        let now = at.as_millis() as u64;
        match kind {
            EventKind::Notice(text) if self.notices.len() < MAX_NOTICES => {
                self.notices.push(text.clone())
            }
            EventKind::TestStarted {
                test, place, lease, ..
            } => {
                // A slot goes on to its next test while the logs of the last are still on their way.
                if let Some(earlier) = self
                    .in_slot
                    .insert(place.clone(), *test)
                    .filter(|&it| !self.has_verdict[it])
                {
                    let here = |stint: &&mut AttemptSpan| {
                        stint.end_ms == RUNNING
                            && (&stint.agent, stint.slot) == (&place.agent, place.slot)
                    };
                    self.tests[earlier]
                        .timeline
                        .iter_mut()
                        .filter(here)
                        .for_each(|stint| stint.end_ms = now);
                }
                let stint = AttemptSpan {
                    agent: place.agent.clone(),
                    slot: place.slot,
                    start_ms: now,
                    end_ms: RUNNING,
                    lost: None,
                    lease: lease.0,
                };
                self.tests[*test].timeline.push(stint);
            }
            EventKind::AttemptLost { test, reason } => self.end_stint(*test, now, Some(reason)),
            EventKind::TestFinished { test, result } => {
                self.end_stint(*test, now, None);
                self.has_verdict[*test] = true;
                self.costs.add(&result.outcome.effects);
                let entry = &mut self.tests[*test];
                describe(entry, result);
                let has_logs = result.agent.is_some()
                    && !matches!(
                        result.outcome.verdict,
                        Verdict::Invalid(_) | Verdict::NotStarted(_)
                    );
                entry.log_dir = has_logs.then(|| plan.tests[*test].log_dir.to_string());
            }
            EventKind::RunFinished { stopped } => {
                self.is_whole = true;
                self.stopped = stopped.as_ref().map(|cause| cause.reason().to_owned())
            }
            _ => {}
        }
        true
    }

    pub fn entry(&self, test: TestIndex) -> &TestEntry {
        &self.tests[test]
    }

    pub fn has_verdict(&self, test: TestIndex) -> bool {
        self.has_verdict[test]
    }

    /// The tests that have no verdict yet, each with whether it is running.
    pub fn unsettled(&self) -> Vec<(TestIndex, bool)> {
        let is_running = |test: TestIndex| {
            self.tests[test]
                .timeline
                .last()
                .is_some_and(|stint| stint.lost.is_none())
        };
        (0..self.tests.len())
            .filter(|&test| !self.has_verdict[test])
            .map(|test| (test, is_running(test)))
            .collect()
    }

    fn end_stint(&mut self, test: TestIndex, now: u64, lost: Option<&String>) {
        if let Some(stint) = self.tests[test]
            .timeline
            .last_mut()
            .filter(|stint| stint.lost.is_none())
        {
            (stint.end_ms, stint.lost) = (now.min(stint.end_ms).max(stint.start_ms), lost.cloned());
        }
    }

    /// The run as it stands at `now`, in the time of its events.
    pub fn summary(
        &self,
        plan: &Plan,
        options: &RunOptions,
        run_id: &str,
        now: Duration,
    ) -> Summary {
        let (mut tests, now) = (self.tests.clone(), now.as_millis() as u64);
        let open = tests
            .iter_mut()
            .flat_map(|test| &mut test.timeline)
            .filter(|stint| stint.end_ms == RUNNING);
        open.for_each(|stint| stint.end_ms = now.max(stint.start_ms));

        let end = |test: &TestIndex| self.tests[*test].timeline.last().map(|stint| stint.end_ms);
        let last_of_gate: Vec<_> = plan
            .gates
            .iter()
            .map(|gate| gate.iter().copied().max_by_key(end))
            .collect();
        for (entry, planned) in tests.iter_mut().zip(&plan.tests) {
            let last = planned
                .after
                .iter()
                .filter_map(|&gate| last_of_gate[gate])
                .max_by_key(end);
            entry.waited_for = last.map(|it| self.tests[it].id());
        }
        let run = RunInfo {
            duration_ms: tests
                .iter()
                .map(|test| test.duration_ms)
                .fold(0, u64::saturating_add),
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
}

fn describe(
    entry: &mut TestEntry,
    TestResult {
        outcome,
        agent,
        attempts,
        waiver,
        ..
    }: &TestResult,
) {
    entry.duration_ms = outcome.duration.as_millis() as u64;
    entry.flaky_retries = outcome.flaky_retries;
    entry.agent = agent.clone();
    entry.facts = outcome.facts.clone();
    entry.attempts = (*attempts).max(entry.timeline.len() as u32);
    entry.warnings = outcome
        .warnings
        .iter()
        .map(|warning| warning.message.clone())
        .collect();
    let warm = || {
        outcome
            .effects
            .iter()
            .filter_map(|effect| Some((effect.warm.as_ref()?, effect.setup)))
    };
    entry.warm_logs = Vec::from_iter(BTreeSet::from_iter(
        warm().map(|(warm, _)| warm.log_dir.to_string()),
    ));
    entry.warm_setup_ms = warm()
        .filter_map(|(_, setup)| Some(setup?.as_millis() as u64))
        .reduce(u64::saturating_add);
    let location: Option<&Location>;
    (entry.outcome, location) = match &outcome.verdict {
        Verdict::Pass => (Outcome::Pass, None),
        Verdict::Fail(failure) => {
            entry.failure_type = Some(format!("{:?}", failure.kind));
            entry.failure_summary = Some(failure.summary.clone());
            (entry.shell, entry.pattern, entry.matched) = (
                failure.shell.clone(),
                failure.pattern.clone(),
                failure.matched.clone(),
            );
            (Outcome::Fail, failure.location.as_ref())
        }
        Verdict::Cancelled { cause, at } => {
            (entry.cancellation_reason, entry.cancellation_detail) =
                (Some(cause.reason().to_owned()), cause.detail());
            (Outcome::Cancelled, at.as_ref())
        }
        Verdict::Skipped(why) => {
            entry.skip_reason = Some("skipped".to_owned());
            entry.detail = why
                .labels
                .first()
                .map_or(&why.message, |marker| &marker.text)
                .clone()
                .into();
            (
                Outcome::Skipped,
                why.labels.first().map(|marker| &marker.location),
            )
        }
        Verdict::NotStarted(cause) => {
            entry.skip_reason = Some(cause.skip_reason());
            (Outcome::Skipped, None)
        }
        Verdict::Blocked { prerequisite } => {
            entry.skip_reason = Some(format!("prerequisite {prerequisite} did not pass"));
            (Outcome::Skipped, None)
        }
        Verdict::Invalid(error) => {
            (entry.skip_reason, entry.detail) =
                (Some("invalid".to_owned()), Some(error.message.clone()));
            (
                Outcome::Invalid,
                error.labels.first().map(|culprit| &culprit.location),
            )
        }
        Verdict::Incomplete { reason } => {
            entry.detail = Some(reason.clone());
            (Outcome::Incomplete, None)
        }
    };
    (entry.file, entry.line) = location.map(|at| (at.file.clone(), at.line)).unzip();
    if let Some(reason) = waiver {
        (entry.outcome, entry.skip_reason) = (Outcome::Skipped, Some(WAIVED.to_owned()));
        entry.warnings.insert(0, format!("{WAIVED}: {reason}"));
    }
}
