//! How a test gets from the queue to its one verdict.

use std::collections::VecDeque;

use relux_model::agent::Assignment;
use relux_model::event::{EventKind, Placement, TestResult};
use relux_model::plan::TestIndex;
use relux_model::verdict::{StopCause, Verdict};

use super::{MAX_LOST_ATTEMPTS, Run};
use crate::{AgentId, Out};

impl Run {
    /// Counts a slot of the agent as this run's, or no longer.
    pub fn count_slot(&mut self, agent: AgentId, is_taken: bool) {
        if let Some(member) = self.members.get_mut(&agent) {
            member.slots = if is_taken {
                member.slots + 1
            } else {
                member.slots - 1
            };
        }
        self.review_room(agent);
    }

    pub fn leased(&mut self, test: TestIndex, agent: AgentId) {
        self.queue.remove(test);
        self.suspects
            .extend(self.is_on_last_attempt(test).then_some((test, agent)));
        self.members
            .entry(agent)
            .and_modify(|member| member.leases += 1);
    }

    pub fn started(
        &mut self,
        Assignment {
            test, slot, lease, ..
        }: Assignment,
        agent: AgentId,
        out: &mut Out,
    ) {
        let Some(member) = self.members.get_mut(&agent) else {
            return;
        };
        member.has_files = true;
        let (place, holder) = (
            Placement {
                agent: member.info.name.clone(),
                slot,
            },
            member.info.instance,
        );
        self.collected.remove(&holder);
        self.starts[test] += 1;
        self.suite_deadline
            .get_or_insert(out.now.saturating_add(self.plan.suite_timeout));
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

    fn end_lease(&mut self, test: TestIndex, agent: AgentId) {
        self.suspects.remove(&test);
        self.members
            .entry(agent)
            .and_modify(|member| member.leases -= 1);
    }

    pub fn finished(
        &mut self,
        test: TestIndex,
        agent: AgentId,
        mut result: TestResult,
        out: &mut Out,
    ) {
        self.end_lease(test, agent);
        result.waiver = self.plan.tests[test]
            .waiver
            .clone()
            .filter(|_| result.outcome.verdict.is_failure());
        if self.plan.passes_artifacts {
            self.holders
                .extend(self.queue.gates_of(test).iter().map(|&gate| (gate, agent)));
        }
        let stops_run = self.plan.fail_fast
            && !result.is_ok()
            && matches!(result.outcome.verdict, Verdict::Fail(_));
        self.settle(test, result, out);
        if stops_run {
            self.stop(
                StopCause::FailFast {
                    trigger: self.plan.tests[test].name.clone(),
                },
                out,
            );
        }
    }

    /// An offer has come back without starting.
    pub fn returned(&mut self, test: TestIndex, agent: AgentId, out: &mut Out) {
        self.end_lease(test, agent);
        match self.stopped.clone() {
            Some((cause, _)) => self.settle(test, Verdict::NotStarted(cause).into(), out),
            None => self.requeue(test),
        }
    }

    pub fn lost(&mut self, test: TestIndex, agent: AgentId, reason: String, out: &mut Out) {
        self.end_lease(test, agent);
        self.retry(test, reason, out);
    }

    pub(super) fn retry(&mut self, test: TestIndex, reason: String, out: &mut Out) {
        self.paused.remove(&test);
        self.emit(
            EventKind::AttemptLost {
                test,
                reason: reason.clone(),
            },
            out,
        );
        if let Some((cause, _)) = self.stopped.clone() {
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

    pub(super) fn requeue(&mut self, test: TestIndex) {
        // The agent that had it may have been the last that could run it.
        self.members_changed |= self
            .queue
            .partition_of(test)
            .is_some_and(|it| self.queue.waiting_in(it).next().is_none());
        self.queue.push(test);
    }

    /// Gives a test that is out of the queue its verdict, and those that waited for it theirs if they cannot run now.
    pub(super) fn settle(&mut self, test: TestIndex, result: TestResult, out: &mut Out) {
        let mut pending = VecDeque::from([(test, result)]);
        while let Some((test, mut result)) = pending.pop_front() {
            let id = &self.plan.tests[test].id;
            let consequence = match &result.outcome.verdict {
                _ if result.is_ok() => None,
                Verdict::Incomplete { .. } => Some(Verdict::Incomplete {
                    reason: format!("it waits for {id}, which has no verdict"),
                }),
                Verdict::Blocked { prerequisite } => Some(Verdict::Blocked {
                    prerequisite: prerequisite.clone(),
                }),
                _ => Some(Verdict::Blocked {
                    prerequisite: id.clone(),
                }),
            };
            if result.outcome.verdict.is_failure() {
                self.queue.excuse(test);
            }
            match consequence {
                None => self.queue.pass(test),
                Some(verdict) => pending.extend(
                    self.queue
                        .fail(test)
                        .into_iter()
                        .map(|it| (it, verdict.clone().into())),
                ),
            }
            result.attempts = self.starts[test].saturating_add(result.outcome.flaky_retries);
            self.unsettled -= 1;
            self.paused.remove(&test);
            self.emit(
                EventKind::TestFinished {
                    test,
                    result: Box::new(result),
                },
                out,
            );
        }
    }

    /// All are taken out first, so that each gets its own verdict and not the consequence of another's.
    pub(super) fn settle_waiting(
        &mut self,
        mut verdicts: Vec<(TestIndex, Verdict)>,
        out: &mut Out,
    ) {
        verdicts.retain(|(test, _)| self.queue.remove(*test));
        verdicts.sort_by_key(|(test, _)| *test);
        verdicts
            .into_iter()
            .for_each(|(test, verdict)| self.settle(test, verdict.into(), out));
    }
}
