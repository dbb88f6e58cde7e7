//! How a test gets from the queue to its one verdict. To settle a test is to give it that verdict.

use std::collections::VecDeque;

use relux_model::agent::Assignment;
use relux_model::event::{EventKind, Placement, TestResult};
use relux_model::plan::TestIndex;
use relux_model::verdict::{StopCause, Verdict};

use super::ActiveRun;
use super::members::Member;
use crate::messages::{AgentId, Outbox};

/// A test that has lost this many attempts is probably what takes the agents down.
pub(super) const MAX_LOST_ATTEMPTS: u32 = 3;

/// The verdict for the tests that wait for the test `id`, which ended as `verdict` and is not ok.
fn verdict_for_dependents(id: &str, verdict: &Verdict) -> Verdict {
    match verdict {
        Verdict::Incomplete { .. } => Verdict::Incomplete {
            reason: format!("it waits for {id}, which has no verdict"),
        },
        // The test that really failed is named all the way down.
        Verdict::Blocked { .. } => verdict.clone(),
        _ => Verdict::Blocked {
            prerequisite: id.to_owned(),
        },
    }
}

impl ActiveRun {
    /// Counts one more of the agent's slots as this run's.
    pub fn slot_taken(&mut self, agent: AgentId) {
        if let Some(member) = self.members.get_mut(&agent) {
            member.slots += 1;
        }
        self.review_room(agent);
    }

    /// Counts one of the agent's slots as this run's no longer.
    pub fn slot_freed(&mut self, agent: AgentId) {
        if let Some(member) = self.members.get_mut(&agent) {
            member.slots -= 1;
        }
        self.review_room(agent);
    }

    fn next_attempt_is_final(&self, test: TestIndex) -> bool {
        self.starts[test] + 1 >= MAX_LOST_ATTEMPTS
    }

    /// Whether giving the test to the agent would put two final attempts there.
    pub(super) fn would_share_final_attempt(&self, agent: AgentId, test: TestIndex) -> bool {
        self.next_attempt_is_final(test)
            && self.final_attempts.values().any(|&holder| holder == agent)
    }

    /// Takes a test out of the queue, since the agent now holds a lease on it.
    pub fn begin_lease(&mut self, test: TestIndex, agent: AgentId) {
        self.queue.remove(test);
        if self.next_attempt_is_final(test) {
            self.final_attempts.insert(test, agent);
        }
        if let Some(member) = self.members.get_mut(&agent) {
            member.leases += 1;
        }
    }

    fn end_lease(&mut self, test: TestIndex, agent: AgentId) {
        self.final_attempts.remove(&test);
        if let Some(member) = self.members.get_mut(&agent) {
            member.leases -= 1;
        }
    }

    /// A leased test has started.
    pub fn attempt_started(&mut self, assignment: Assignment, agent: AgentId, out: &mut Outbox) {
        let Assignment {
            test, slot, lease, ..
        } = assignment;
        let Some(member) = self.members.get_mut(&agent) else {
            return;
        };

        let holder = member.info.instance;
        member.has_files = true;
        self.collected.remove(&holder);

        self.starts[test] += 1;
        self.clock.start(out.now, self.plan.suite_timeout);

        let place = Placement {
            agent: member.info.name.clone(),
            slot,
        };
        self.emit(
            EventKind::TestStarted {
                test,
                place,
                lease,
                holder,
            },
            out,
        );
    }

    /// An agent has given a test its verdict. A skip counts only if no other agent might run it.
    pub fn attempt_finished(
        &mut self,
        test: TestIndex,
        agent: AgentId,
        mut result: TestResult,
        out: &mut Outbox,
    ) {
        self.end_lease(test, agent);
        if let Verdict::Skipped(_) = result.outcome.verdict
            && let Some(Member { info, .. }) = self.members.get(&agent)
            && let Some(objection) = self.objection_to_skip(test, info.instance)
        {
            let reason = format!("agent {} skipped it, but {objection}", info.name);
            self.refused_skips.insert((test, info.instance));
            self.retry(test, reason, out);
            return;
        }

        if result.outcome.verdict.is_failure() {
            result.waiver = self.plan.tests[test].waiver.clone();
        }
        if self.plan.passes_artifacts {
            for &gate in self.queue.gates_waiting_for(test) {
                self.artifact_holders.insert((gate, agent));
            }
        }

        let has_failed = !result.is_ok() && matches!(result.outcome.verdict, Verdict::Fail(_));
        self.settle(test, result, out);
        if has_failed && self.plan.fail_fast {
            let trigger = self.plan.tests[test].name.clone();
            self.stop(StopCause::FailFast { trigger }, out);
        }
    }

    /// A prefetched test has come back without starting.
    pub fn prefetch_returned(&mut self, test: TestIndex, agent: AgentId, out: &mut Outbox) {
        self.end_lease(test, agent);
        match self.stop_cause() {
            Some(cause) => self.settle(test, Verdict::NotStarted(cause).into(), out),
            None => self.requeue(test),
        }
    }

    /// An attempt has ended through no fault of its test.
    pub fn attempt_lost(
        &mut self,
        test: TestIndex,
        agent: AgentId,
        reason: String,
        out: &mut Outbox,
    ) {
        self.end_lease(test, agent);
        self.retry(test, reason, out);
    }

    /// Reports a lost attempt, and queues its test again unless there is no point.
    pub(super) fn retry(&mut self, test: TestIndex, reason: String, out: &mut Outbox) {
        self.clock.unpause(test, out.now);
        self.emit(
            EventKind::AttemptLost {
                test,
                reason: reason.clone(),
            },
            out,
        );

        if let Some(cause) = self.stop_cause() {
            self.settle(test, Verdict::Cancelled { cause, at: None }.into(), out);
        } else if self.starts[test] >= MAX_LOST_ATTEMPTS {
            let reason = format!(
                "given up after {MAX_LOST_ATTEMPTS} lost attempts; the last time, {reason}"
            );
            self.settle(test, Verdict::Incomplete { reason }.into(), out);
        } else {
            self.requeue(test);
        }
    }

    fn requeue(&mut self, test: TestIndex) {
        // An empty partition is not watched, and the agent that had the test may have been the
        // last that could run it.
        if let Some(partition) = self.queue.partition_of(test)
            && !self.queue.has_waiting_in(partition)
        {
            self.starving_is_stale = true;
        }
        self.queue.push(test);
    }

    /// Settles a test that is out of the queue, and then the tests that can now never run.
    fn settle(&mut self, test: TestIndex, result: TestResult, out: &mut Outbox) {
        let mut pending = VecDeque::from([(test, result)]);
        while let Some((test, mut result)) = pending.pop_front() {
            let verdict = &result.outcome.verdict;
            if verdict.is_failure() {
                self.queue.prerequisite_failed(test);
            }
            if result.is_ok() {
                self.queue.prerequisite_passed(test);
            } else {
                for dependent in self.queue.remove_dependents(test) {
                    let consequence = verdict_for_dependents(&self.plan.tests[test].id, verdict);
                    pending.push_back((dependent, consequence.into()));
                }
            }

            result.attempts = self.starts[test].saturating_add(result.outcome.flaky_retries);
            self.unsettled -= 1;
            self.clock.unpause(test, out.now);
            self.emit(
                EventKind::TestFinished {
                    test,
                    result: Box::new(result),
                },
                out,
            );
        }
    }

    /// Settles those of the tests that are in the queue. All are taken out first, so that each gets
    /// its own verdict and not the consequence of another's.
    pub(super) fn settle_waiting(&mut self, verdicts: Vec<(TestIndex, Verdict)>, out: &mut Outbox) {
        let mut removed = Vec::with_capacity(verdicts.len());
        for (test, verdict) in verdicts {
            if self.queue.remove(test) {
                removed.push((test, verdict));
            }
        }

        removed.sort_by_key(|(test, _)| *test);
        for (test, verdict) in removed {
            self.settle(test, verdict.into(), out);
        }
    }

    /// Settles the tests that a static error keeps from running.
    pub(super) fn settle_invalid(&mut self, out: &mut Outbox) {
        let mut verdicts = Vec::new();
        for (test, planned) in self.plan.tests.iter().enumerate() {
            if let Some(error) = &planned.invalid {
                verdicts.push((test, Verdict::Invalid(Box::new(error.clone()))));
            }
        }
        self.settle_waiting(verdicts, out);
    }
}
