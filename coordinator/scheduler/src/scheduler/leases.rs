//! How attempts begin and end. Each attempt holds a lease, and its result counts only under it.

use std::time::Duration;

use relux_model::Bundle;
use relux_model::agent::{Assignment, AttemptEnd, ToAgent};
use relux_model::event::TestResult;
use relux_model::ids::{Lease, RunKey};
use relux_model::plan::TestIndex;

use super::Scheduler;
use super::slots::{SlotId, SlotOwner};
use crate::messages::{AgentId, Outbox};
use crate::run::ActiveRun;

/// A test, and the slot that has been chosen for it.
#[derive(Clone, Copy)]
pub(super) struct Choice {
    pub run: RunKey,
    pub test: TestIndex,
    pub slot: SlotId,
}

/// An attempt whose lease is held. The lease outlasts its slot's part in the attempt, while the
/// logs are on their way.
pub(super) struct LeasedAttempt {
    pub agent: AgentId,
    pub assignment: Assignment,
    /// Whether the test has started, which a prefetched one may never do.
    pub has_started: bool,
    /// When the agent last showed that it is working on the attempt.
    pub last_heard: Duration,
}

impl SlotId {
    /// The slot of `agent` that the assignment is for.
    pub fn of(agent: AgentId, assignment: Assignment) -> Self {
        Self {
            agent,
            index: assignment.slot,
        }
    }
}

impl Scheduler {
    /// The attempt with this lease, if it is the agent's. An agent has no say in any other.
    pub(super) fn attempt_held_by(&self, agent: AgentId, lease: Lease) -> Option<&LeasedAttempt> {
        self.attempts
            .get(&lease)
            .filter(|attempt| attempt.agent == agent)
    }

    pub(super) fn assignment_held_by(&self, agent: AgentId, lease: Lease) -> Option<Assignment> {
        Some(self.attempt_held_by(agent, lease)?.assignment)
    }

    /// The run and the test that the lease is for, if it is the agent's.
    pub(super) fn leased_test(
        &mut self,
        agent: AgentId,
        lease: Lease,
    ) -> Option<(&mut ActiveRun, TestIndex)> {
        let assignment = self.assignment_held_by(agent, lease)?;
        let run = self.runs.get_mut(&assignment.run)?;
        Some((run, assignment.test))
    }

    /// Takes the test out of its queue, under a new lease.
    pub(super) fn grant_lease(&mut self, choice: Choice, now: Duration) -> Assignment {
        let Choice { run, test, slot } = choice;
        self.last_lease += 1;

        let mut is_limited = false;
        if let Some(run) = self.runs.get_mut(&run) {
            is_limited = !run.requirements(test).claims.is_empty();
            run.share.last_served = self.last_lease;
            run.begin_lease(test, slot.agent);
        }

        let lease = Lease(self.last_lease);
        let assignment = Assignment {
            run,
            lease,
            test,
            slot: slot.index,
            is_limited,
        };
        let attempt = LeasedAttempt {
            agent: slot.agent,
            assignment,
            has_started: false,
            last_heard: now,
        };
        self.attempts.insert(lease, attempt);
        assignment
    }

    /// Starts a test in an idle slot.
    pub(super) fn start(&mut self, choice: Choice, out: &mut Outbox) {
        self.take_claims(choice.slot, choice.run, choice.test);
        let assignment = self.grant_lease(choice, out.now);
        out.send(choice.slot.agent, ToAgent::Start(assignment));
        self.attempt_started(choice.slot.agent, assignment, out);
    }

    /// Counts a leased test as running in its slot.
    pub(super) fn attempt_started(
        &mut self,
        agent: AgentId,
        assignment: Assignment,
        out: &mut Outbox,
    ) {
        let Assignment {
            run, lease, test, ..
        } = assignment;
        if let Some(attempt) = self.attempts.get_mut(&lease) {
            attempt.has_started = true;
        }
        self.open_prefetches.remove(&lease);
        self.change_slot(SlotId::of(agent, assignment), |slot| {
            slot.owner = Some(SlotOwner {
                run,
                last_test: test,
            });
            slot.running = Some(lease);
            slot.prefetched = None;
        });

        let Some(run) = self.runs.get_mut(&run) else {
            return;
        };
        run.attempt_started(assignment, agent, out);
        if run.allows_prefetch() && self.agents[&agent].info.takes_prefetch {
            let estimate = run.estimate(test);
            self.plan_prefetch_behind(lease, estimate, out.now);
        }
    }

    /// The agent has reported the end of an attempt whose lease it holds.
    pub(super) fn attempt_ended(
        &mut self,
        agent: AgentId,
        assignment: Assignment,
        end: AttemptEnd,
        logs: Option<Bundle>,
        out: &mut Outbox,
    ) {
        let Assignment {
            run, lease, test, ..
        } = assignment;

        // A result comes on a stream of its own, and may overtake its `Started`.
        self.prefetch_started(agent, lease, out);

        self.attempts.remove(&lease);
        self.change_slot(SlotId::of(agent, assignment), |slot| {
            // The slot's next test may have started already.
            if slot.running == Some(lease) {
                slot.running = None;
            }
        });

        let Some(run) = self.runs.get_mut(&run) else {
            return;
        };
        let name = &self.agents[&agent].info.name;
        match end {
            AttemptEnd::Finished(outcome) => {
                let result = TestResult {
                    outcome: *outcome,
                    agent: Some(name.clone()),
                    logs,
                    // The run fills these in.
                    attempts: 0,
                    waiver: None,
                };
                run.attempt_finished(test, agent, result, out);
            }
            AttemptEnd::HostFault(fault) => {
                let reason = format!("agent {name} could not run it: {fault}");
                run.attempt_lost(test, agent, reason, out);
                run.exclude(agent, &fault, out);
                self.cancel_prefetches_on(agent, out);
            }
        }
    }
}
