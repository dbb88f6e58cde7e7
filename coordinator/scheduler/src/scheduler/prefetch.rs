//! Sending a running slot its next test ahead of time, so that it does not wait for a round trip.

use std::time::Duration;

use relux_model::agent::{Assignment, ToAgent};
use relux_model::ids::Lease;

use super::Scheduler;
use super::leases::Choice;
use super::slots::SlotId;
use crate::messages::{AgentId, Outbox};
use crate::run::ActiveRun;

/// A slot is sent its next test this long before its present one is expected to end: longer than
/// any round trip, but not so early that a test which should go soon is tied to a long one.
const LEAD_TIME: Duration = Duration::from_millis(400);

/// A prefetched test that has not started after this time is behind a test so long that a round
/// trip after it hardly counts.
const PREFETCH_LIFETIME: Duration = Duration::from_secs(1);

/// An agent's leases are running, prefetched, or have their logs on the way. An agent with this
/// many for each slot is behind with its uploads.
const MAX_LEASES_PER_SLOT: usize = 4;

impl Scheduler {
    /// Sets the time for a prefetch behind a test that starts now, and should take `estimate`.
    pub(super) fn plan_prefetch_behind(&mut self, lease: Lease, estimate: Duration, now: Duration) {
        let due = now.saturating_add(estimate.saturating_sub(LEAD_TIME));
        self.prefetch_timers.insert((due, lease));
    }

    /// Sends the prefetches that are due, and cancels those that have waited too long.
    pub(super) fn act_on_prefetch_timers(&mut self, out: &mut Outbox) {
        while let Some(&(due, lease)) = self.prefetch_timers.first() {
            // The timer of a lease that has ended is dropped early, so that it causes no tick.
            if due > out.now && self.attempts.contains_key(&lease) {
                break;
            }

            self.prefetch_timers.pop_first();
            if self.open_prefetches.contains(&lease) {
                self.cancel_prefetch(lease, out);
            } else if let Some(choice) = self.choose_behind(lease) {
                self.prefetch(choice, out);
            }
        }
    }

    /// The test to prefetch behind a running one, if there should be any.
    fn choose_behind(&self, lease: Lease) -> Option<Choice> {
        let attempt = self.attempts.get(&lease)?;
        let running_test = attempt.assignment.test;
        let run = self.runs.get(&attempt.assignment.run)?;
        let id = SlotId::of(attempt.agent, attempt.assignment);
        let slots = &self.agents[&id.agent].slots;
        let slot = &slots[id.index];

        let takes_prefetch =
            slot.running == Some(lease) && slot.prefetched.is_none() && slot.claims.is_empty();
        let is_backlogged = run.leases_on(id.agent) >= slots.len() * MAX_LEASES_PER_SLOT;
        if !takes_prefetch || is_backlogged || self.is_contested(run, id.agent, slot) {
            return None;
        }

        // A test that the running one holds back might belong before any that is ready now.
        if run.queue.is_prerequisite(running_test) {
            return None;
        }

        let test = run.pick(id.agent, Some(running_test), |_| true)?;
        // Limits are only ever handed out to a test that starts at once.
        if !run.requirements(test).claims.is_empty() {
            return None;
        }
        Some(Choice {
            run: run.key,
            test,
            slot: id,
        })
    }

    fn prefetch(&mut self, choice: Choice, out: &mut Outbox) {
        let assignment = self.grant_lease(choice, out.now);
        let lease = assignment.lease;
        out.send(choice.slot.agent, ToAgent::Prefetch(assignment));

        self.change_slot(choice.slot, |slot| slot.prefetched = Some(lease));
        self.open_prefetches.insert(lease);
        self.prefetch_timers
            .insert((out.now + PREFETCH_LIFETIME, lease));
    }

    /// Asks for a prefetched test back, once. The lease holds until the agent has answered.
    fn cancel_prefetch(&mut self, lease: Lease, out: &mut Outbox) {
        let was_open = self.open_prefetches.remove(&lease);
        if was_open && let Some(attempt) = self.attempts.get(&lease) {
            let slot = attempt.assignment.slot;
            out.send(attempt.agent, ToAgent::CancelPrefetch { lease, slot });
        }
    }

    pub(super) fn cancel_prefetches_on(&mut self, agent: AgentId, out: &mut Outbox) {
        let leases: Vec<Lease> = self
            .slots_of(agent)
            .filter_map(|(_, slot)| slot.prefetched)
            .collect();
        for lease in leases {
            self.cancel_prefetch(lease, out);
        }
    }

    /// Takes back a prefetched test for each idle slot that could start it now.
    pub(super) fn cancel_prefetches_for_idle_slots(&mut self, out: &mut Outbox) {
        if self.open_prefetches.is_empty() {
            return;
        }

        let mut wanted = Vec::new();
        for (id, slot) in self.idle_slots() {
            let may_use_slot = |run: &ActiveRun| match slot.owner {
                Some(owner) => owner.run == run.key,
                None => run.has_room(id.agent),
            };
            if !self.runs.values().any(may_use_slot) {
                continue;
            }

            let could_start_here = |lease: &Lease| {
                let Assignment { run, test, .. } = self.attempts[lease].assignment;
                let run = self.runs.get(&run);
                run.is_some_and(|run| may_use_slot(run) && run.may_run(id.agent, test))
            };
            let mut open = self.open_prefetches.iter().copied();
            if let Some(lease) =
                open.find(|lease| could_start_here(lease) && !wanted.contains(lease))
            {
                wanted.push(lease);
            }
        }

        for lease in wanted {
            self.cancel_prefetch(lease, out);
        }
    }

    /// The assignment with this lease, if the agent holds it and has not started it.
    fn unstarted_assignment(&self, agent: AgentId, lease: Lease) -> Option<Assignment> {
        let attempt = self.attempt_held_by(agent, lease)?;
        (!attempt.has_started).then_some(attempt.assignment)
    }

    /// The agent has started a prefetched test. It does no harm to hear this twice.
    pub(super) fn prefetch_started(&mut self, agent: AgentId, lease: Lease, out: &mut Outbox) {
        if let Some(assignment) = self.unstarted_assignment(agent, lease) {
            self.attempt_started(agent, assignment, out);
        }
    }

    /// The agent has given a prefetched test back.
    pub(super) fn prefetch_declined(&mut self, agent: AgentId, lease: Lease, out: &mut Outbox) {
        let Some(assignment) = self.unstarted_assignment(agent, lease) else {
            return;
        };

        self.attempts.remove(&lease);
        self.open_prefetches.remove(&lease);
        self.change_slot(SlotId::of(agent, assignment), |slot| slot.prefetched = None);
        if let Some(run) = self.runs.get_mut(&assignment.run) {
            run.prefetch_returned(assignment.test, agent, out);
        }
    }
}
