//! Which test goes to which slot. `docs/scheduling.md` gives the rules and the reasons.

use std::time::Duration;

use relux_model::ids::{Lease, RunKey};
use relux_model::plan::{Requirements, ResourceClaim, TestIndex};

use super::run::{Claim, Run};
use super::slots::Slot;
use super::{AgentId, Out, Scheduler};

/// A slot is offered its next test this long before its present one is expected to end: longer than any round trip,
/// but not so early that a test which should go soon is tied to a long one.
pub(super) const LEAD_TIME: Duration = Duration::from_millis(400);

/// An offer that has not started by then is behind a test so long that a round trip after it hardly counts.
pub(super) const OFFER_LIFETIME: Duration = Duration::from_secs(1);

/// Running, offered, and with logs on their way. An agent with more than this for each slot is behind with its uploads.
const LEASES_PER_SLOT: usize = 4;

impl Scheduler {
    pub(super) fn place(&mut self, out: &mut Out) {
        while let Some((run, test, agent, slot)) = self.next_placement() {
            self.start(run, test, agent, slot, out);
        }
        self.cool_unwanted(out);
        self.act_on_timers(out);
        self.recall_for_idle_slots(out);
    }

    fn slots_of(&self, id: AgentId) -> impl Iterator<Item = (AgentId, usize, &Slot)> {
        self.agents[&id]
            .slots
            .iter()
            .enumerate()
            .map(move |(index, slot)| (id, index, slot))
    }

    fn idle_slots(&self) -> impl Iterator<Item = (AgentId, usize, &Slot)> {
        self.with_idle_slot
            .iter()
            .flat_map(|&id| self.slots_of(id))
            .filter(|(.., slot)| slot.is_idle())
    }

    fn warm_slots(&self) -> impl Iterator<Item = (AgentId, usize, &Slot)> {
        self.with_warm_slot
            .iter()
            .flat_map(|&id| self.slots_of(id))
            .filter(|(.., slot)| slot.is_warm())
    }

    /// One for each agent where the run has room, since an agent's free slots are all alike.
    fn free_slots<'a>(&'a self, run: &'a Run) -> impl Iterator<Item = (AgentId, usize, &'a Slot)> {
        let first_free = |id| {
            self.slots_of(id)
                .find(|(.., slot)| slot.is_idle() && !slot.is_warm())
        };
        run.with_room()
            .intersection(&self.with_idle_slot)
            .copied()
            .filter_map(first_free)
    }

    /// The run with the strongest claim chooses first.
    fn next_placement(&self) -> Option<(RunKey, TestIndex, AgentId, usize)> {
        let mut runs: Vec<&Run> = self
            .runs
            .values()
            .filter(|run| run.queue.has_ready())
            .collect();
        runs.sort_by_key(|run| run.claim);
        runs.into_iter().find_map(|run| {
            self.slot_for(run)
                .map(|(test, agent, slot)| (run.key, test, agent, slot))
        })
    }

    /// A slot that is warm for the test; else a free one, on an agent that has its prerequisites' files or where the run has
    /// least; else one that is warm for something else.
    fn slot_for(&self, run: &Run) -> Option<(TestIndex, AgentId, usize)> {
        let candidate = |(agent, index, slot): (AgentId, usize, &Slot)| {
            let last = match slot.tenant {
                None => None,
                Some((key, last)) if key == run.key && !self.is_contested(run, agent, slot) => {
                    Some(last)
                }
                _ => return None,
            };
            let test = run.pick(agent, last, |requirements| {
                self.limits.admit(&requirements.claims, &slot.claims)
            })?;
            // Otherwise the slot is cooled first, so that it does not hold a limit that its test has no use for.
            let goes_on_using = |held: &ResourceClaim| {
                run.requirements(test)
                    .claims
                    .iter()
                    .any(|it| it.name == held.name && it.amount >= held.amount)
            };
            if !slot.claims.iter().all(goes_on_using) {
                return None;
            }
            let warmth = last.map_or(1, |last| {
                if run
                    .requirements(last)
                    .warm
                    .is_subset(&run.requirements(test).warm)
                {
                    0
                } else {
                    2
                }
            });
            Some((
                (
                    warmth,
                    run.lacks(agent, test),
                    run.leases_on(agent),
                    agent,
                    index,
                ),
                (test, agent, index),
            ))
        };
        self.warm_slots()
            .chain(self.free_slots(run))
            .filter_map(candidate)
            .min_by_key(|(preference, _)| *preference)
            .map(|(_, placement)| placement)
    }

    /// Whether another run has a better right to this slot of `run`, or to the limits that it holds.
    fn is_contested(&self, run: &Run, agent: AgentId, slot: &Slot) -> bool {
        let own = Claim {
            running: run.claim.running - usize::from(slot.running.is_some()),
            ..run.claim
        };
        // Between equals a slot stays where it is, unless that leaves one of them with none at all.
        let outranks = |other: Claim| {
            other < own
                && (other.priority < own.priority
                    || other.running < own.running
                    || other.running == 0)
        };
        let shares_a_limit = |requirements: &Requirements| {
            requirements
                .claims
                .iter()
                .any(|draw| slot.claims.iter().any(|held| held.name == draw.name))
        };
        self.runs
            .values()
            .filter(|other| other.key != run.key && outranks(other.claim))
            .any(|other| {
                other.has_room(agent)
                    && other
                        .pick(agent, None, |requirements| {
                            self.limits.admit(&requirements.claims, &slot.claims)
                        })
                        .is_some()
                    || other.queue.heads().any(|(test, ..)| {
                        let requirements = other.requirements(test);
                        shares_a_limit(requirements)
                            && self.limits.admit(&requirements.claims, &slot.claims)
                            && self
                                .idle_slots()
                                .any(|(it, ..)| other.has_room(it) && other.may_run(it, test))
                    })
            })
    }

    /// A warm slot that got no test stays warm only if that can keep nobody waiting and may yet be of use.
    fn cool_unwanted(&mut self, out: &mut Out) {
        let is_unwanted = |(agent, _, slot): &(AgentId, usize, &Slot)| {
            slot.tenant
                .and_then(|(key, _)| self.runs.get(&key))
                .is_some_and(|run| {
                    let is_wanted_by_other = self
                        .runs
                        .values()
                        .any(|other| other.key != run.key && other.queue.has_ready());
                    run.queue.is_empty()
                        || !slot.claims.is_empty()
                        || is_wanted_by_other
                        || self.draining.contains(agent)
                })
        };
        let unwanted: Vec<_> = self
            .warm_slots()
            .filter(is_unwanted)
            .map(|(agent, slot, _)| (agent, slot))
            .collect();
        unwanted
            .into_iter()
            .for_each(|(agent, slot)| self.teardown(agent, slot, out));
    }

    fn act_on_timers(&mut self, out: &mut Out) {
        while let Some(&(due, lease)) = self
            .timers
            .first()
            .filter(|(due, it)| *due <= out.now || !self.attempts.contains_key(it))
        {
            self.timers.remove(&(due, lease));
            if self.offers.contains(&lease) {
                self.recall(lease, out);
            } else if let Some((run, test, agent, slot)) = self.next_behind(lease) {
                self.offer(run, test, agent, slot, out);
            }
        }
    }

    /// The test to offer behind a running one. Limits are only ever handed out to a test that starts at once.
    fn next_behind(&self, lease: Lease) -> Option<(RunKey, TestIndex, AgentId, usize)> {
        let (id, order) = self
            .attempts
            .get(&lease)
            .map(|attempt| (attempt.agent, attempt.order))?;
        let (run, agent) = (self.runs.get(&order.run)?, &self.agents[&id]);
        let slot = &agent.slots[order.slot];
        let has_room =
            slot.running == Some(lease) && slot.offer.is_none() && slot.claims.is_empty();
        if !has_room
            || run.leases_on(id) >= agent.slots.len() * LEASES_PER_SLOT
            || self.is_contested(run, id, slot)
        {
            return None;
        }
        let test = run
            .pick(id, Some(order.test), |_| true)
            .filter(|&test| run.requirements(test).claims.is_empty())?;
        // A test that the running one holds back might belong before it.
        (!run.queue.is_prerequisite(order.test)).then_some((order.run, test, id, order.slot))
    }

    /// Takes back an offer for each idle slot that could start it now.
    fn recall_for_idle_slots(&mut self, out: &mut Out) {
        if self.offers.is_empty() {
            return;
        }
        let mut recalled = Vec::new();
        for (agent, _, slot) in self.idle_slots() {
            let may_use = |run: &Run| {
                slot.tenant
                    .map_or(run.has_room(agent), |(key, _)| key == run.key)
            };
            let could_start = |lease: &&Lease| {
                let order = self.attempts[*lease].order;
                self.runs
                    .get(&order.run)
                    .is_some_and(|run| may_use(run) && run.may_run(agent, order.test))
                    && !recalled.contains(*lease)
            };
            if self.runs.values().any(may_use) {
                recalled.extend(self.offers.iter().find(could_start));
            }
        }
        recalled
            .into_iter()
            .for_each(|lease| self.recall(lease, out));
    }
}
