//! Takes a run up again after a restart, from its plan, its events and its agents' answers.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use relux_model::agent::{AgentInfo, Assignment, ResumeState};
use relux_model::event::{Event, EventKind, TestResult};
use relux_model::ids::{Instance, Lease, RunKey};
use relux_model::plan::{Plan, TestIndex};

use super::{ActiveRun, Stopping, is_capable};
use crate::memo::AnswerRecord;
use crate::messages::{AgentId, Outbox};

/// The time after a restart in which agents may still be on their way back. Until it is over, no
/// test is skipped or found to starve.
#[derive(Default)]
pub(super) struct Resumption {
    until: Duration,
    orphans: BTreeMap<TestIndex, Orphan>,
    /// The agents that have files of the run and have not come back, with their names.
    awaited: BTreeMap<Instance, String>,
}

/// An attempt that had started before the restart, and that no agent has claimed since.
struct Orphan {
    lease: Lease,
    holder: Instance,
}

/// How many tests the fleet was seen to run at once, or 0 if the history does not tell. One slot
/// tells nothing: the run may only just have begun.
fn capacity_seen_in(history: &[Event]) -> usize {
    let slots_used: BTreeSet<_> = history
        .iter()
        .filter_map(|event| match &event.kind {
            EventKind::TestStarted { place, .. } => Some(place),
            _ => None,
        })
        .collect();
    if slots_used.len() > 1 {
        slots_used.len()
    } else {
        0
    }
}

impl ActiveRun {
    /// Rebuilds a run from its history. Its agents have `grace` to come back with their tests.
    pub fn resume(
        key: RunKey,
        plan: Plan,
        history: &[Event],
        answers: &[AnswerRecord],
        grace: Duration,
        out: &mut Outbox,
    ) -> Self {
        let mut run = Self::unstarted(key, plan, capacity_seen_in(history), out.now);
        run.earlier_time = history.last().map_or(Duration::ZERO, |event| event.at);

        let mut resumption = Resumption {
            until: out.now.saturating_add(grace),
            ..Resumption::default()
        };
        for event in history {
            let fits_plan = event
                .kind
                .test()
                .is_none_or(|test| test < run.plan.tests.len());
            if fits_plan {
                run.replay(event, &mut resumption);
            }
        }
        run.clock.rebase(run.earlier_time, out.now);
        run.resumption = Some(resumption);

        run.resume_answers(answers, history, out);

        let text = format!(
            "the coordinator was restarted; agents have {grace:?} to come back with their tests"
        );
        run.notice(text, out);
        run.settle_invalid(out);
        run
    }

    /// Makes the change that one stored event records, and emits nothing.
    fn replay(&mut self, event: &Event, resumption: &mut Resumption) {
        if let Some(test) = event.kind.test() {
            self.clock.unpause(test, event.at);
        }
        match event.kind {
            EventKind::TestStarted {
                test,
                ref place,
                lease,
                holder,
            } => {
                self.queue.remove(test);
                self.starts[test] += 1;
                self.clock.start(event.at, self.plan.suite_timeout);
                self.collected.remove(&holder);
                resumption.orphans.insert(test, Orphan { lease, holder });
                resumption.awaited.insert(holder, place.agent.clone());
            }
            EventKind::AttemptLost { test, .. } => {
                resumption.orphans.remove(&test);
                self.queue.push(test);
            }
            EventKind::TestFinished { test, ref result } => {
                resumption.orphans.remove(&test);
                self.replay_result(test, result);
            }
            EventKind::AgentLeft {
                holder,
                was_collected,
            } => {
                resumption.awaited.remove(&holder);
                if was_collected {
                    self.collected.insert(holder);
                }
            }
            EventKind::TestPaused {
                test,
                pause: Some(_),
            } => self.clock.pause(test, event.at),
            EventKind::RunStopping(ref cause) => {
                self.stopping = Some(Stopping {
                    cause: cause.clone(),
                    since: self.received_at,
                });
            }
            _ => {}
        }
    }

    fn replay_result(&mut self, test: TestIndex, result: &TestResult) {
        self.queue.remove(test);
        self.unsettled = self.unsettled.saturating_sub(1);

        // The tests that a failure held back have events of their own.
        let verdict = &result.outcome.verdict;
        if result.is_ok() {
            self.queue.prerequisite_passed(test);
        } else if verdict.is_failure() {
            self.queue.prerequisite_failed(test);
        }
    }

    /// Lets an agent keep a lease from before the restart. Returns whether the lease still holds.
    pub fn adopt(&mut self, assignment: Assignment, agent: AgentId) -> bool {
        let Some(resumption) = &mut self.resumption else {
            return false;
        };

        let member = self.members.get(&agent);
        let may_have_run = member.is_some_and(|member| is_capable(&self.plan, &member.info));
        let orphan = resumption.orphans.get(&assignment.test);
        let is_current = orphan.is_some_and(|orphan| orphan.lease == assignment.lease);
        if !may_have_run || !is_current {
            return false;
        }

        resumption.orphans.remove(&assignment.test);
        self.begin_lease(assignment.test, agent);
        true
    }

    /// Stops waiting for an agent that has come back, and retries the tests that it no longer has.
    /// Call it after [`Self::adopt`].
    pub fn agent_returned(
        &mut self,
        info: &AgentInfo,
        resume_state: &ResumeState,
        out: &mut Outbox,
    ) {
        let Some(resumption) = &mut self.resumption else {
            return;
        };
        let unclaimed: Vec<TestIndex> = resumption
            .orphans
            .extract_if(.., |_, orphan| orphan.holder == info.instance)
            .map(|(test, _)| test)
            .collect();
        let had_files = resumption.awaited.remove(&info.instance).is_some();

        let name = &info.name;
        if had_files && !resume_state.runs.contains(&self.key) {
            let news = format!("agent {name} no longer has the run");
            self.report_missing_files(info.instance, &news, out);
        }
        for test in unclaimed {
            let reason = format!("agent {name} no longer had it when the coordinator was back");
            self.retry(test, reason, out);
        }
    }

    /// Whether an agent that has files of the run may still come back with them.
    pub(super) fn awaits_returning_agent(&self) -> bool {
        self.resumption
            .as_ref()
            .is_some_and(|resumption| !resumption.awaited.is_empty())
    }

    pub(super) fn resumption_deadline(&self) -> Option<Duration> {
        self.resumption.as_ref().map(|resumption| resumption.until)
    }

    /// Gives up on the agents that have not come back, once their time is up.
    pub(super) fn end_resumption_if_due(&mut self, out: &mut Outbox) {
        let Some(resumption) = self
            .resumption
            .take_if(|resumption| resumption.until <= out.now)
        else {
            return;
        };
        self.starving_is_stale = true;

        for (holder, name) in resumption.awaited {
            let news = format!("agent {name} has not been seen since the restart");
            self.report_missing_files(holder, &news, out);
        }
        for test in resumption.orphans.into_keys() {
            let reason = "its agent has not been seen since the coordinator was restarted";
            self.retry(test, reason.to_owned(), out);
        }
    }
}
