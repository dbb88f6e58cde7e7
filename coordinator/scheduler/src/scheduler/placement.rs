//! Which test goes to which idle slot. `docs/scheduling.md` gives the rules and the reasons.

use relux_model::plan::{Requirements, ResourceClaim, TestIndex};

use super::Scheduler;
use super::leases::Choice;
use super::slots::{SlotId, SlotState};
use crate::messages::{AgentId, Outbox};
use crate::run::{ActiveRun, FairShareKey};

/// What a slot has kept warm, as it matters to one test. The best comes first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Warmth {
    /// The test can use all that is warm.
    Reusable,
    /// Nothing is warm.
    Free,
    /// Something that is warm would have to be ended.
    Wasted,
}

/// A way to start a test now. The least is the best, so the fields are in order of weight.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Candidate {
    warmth: Warmth,
    /// For how many of the test's gates the agent lacks the artifacts.
    gates_to_fetch: usize,
    /// How many of the run's leases the agent holds already.
    leases_on_agent: usize,
    slot: SlotId,
    test: TestIndex,
}

/// Whether a run with the key `rival` should get a slot that a run with the key `owner` has.
/// Between equals a slot stays where it is, unless that leaves one of them with none at all.
fn outranks(rival: FairShareKey, owner: FairShareKey) -> bool {
    let is_clearly_ahead = rival.priority < owner.priority || rival.running < owner.running;
    rival < owner && (is_clearly_ahead || rival.running == 0)
}

/// Whether a test with these requirements needs all that a slot holds of the limits.
fn needs_all(requirements: &Requirements, held: &[ResourceClaim]) -> bool {
    held.iter().all(|held| {
        let mut claims = requirements.claims.iter();
        claims.any(|claim| claim.name == held.name && claim.amount >= held.amount)
    })
}

/// Whether a test with these requirements needs any limit that a slot holds some of.
fn needs_any(requirements: &Requirements, held: &[ResourceClaim]) -> bool {
    let mut claims = requirements.claims.iter();
    claims.any(|claim| held.iter().any(|held| held.name == claim.name))
}

impl Scheduler {
    /// Gives every slot something to do, as far as that is possible.
    pub(super) fn place(&mut self, out: &mut Outbox) {
        while let Some(choice) = self.next_choice() {
            self.start(choice, out);
        }
        self.tear_down_unwanted(out);
        self.act_on_prefetch_timers(out);
        self.cancel_prefetches_for_idle_slots(out);
    }

    /// The next test to start. The run with the strongest right chooses first.
    fn next_choice(&self) -> Option<Choice> {
        let mut runs: Vec<&ActiveRun> = self
            .runs
            .values()
            .filter(|run| run.queue.has_ready())
            .collect();
        runs.sort_by_key(|run| run.share);
        runs.into_iter().find_map(|run| self.choose_for(run))
    }

    fn choose_for(&self, run: &ActiveRun) -> Option<Choice> {
        let best = self
            .warm_slots()
            .chain(self.free_slots_for(run))
            .filter_map(|(id, slot)| self.candidate(run, id, slot))
            .min()?;
        Some(Choice {
            run: run.key,
            test: best.test,
            slot: best.slot,
        })
    }

    /// One free slot of each agent where the run has room, since an agent's free slots are alike.
    fn free_slots_for<'a>(
        &'a self,
        run: &'a ActiveRun,
    ) -> impl Iterator<Item = (SlotId, &'a SlotState)> {
        run.agents_with_room()
            .intersection(&self.with_idle_slot)
            .filter_map(|&agent| self.slots_of(agent).find(|(_, slot)| slot.is_free()))
    }

    /// What the run would start in an idle slot, if it may have the slot and has a test for it.
    fn candidate(&self, run: &ActiveRun, id: SlotId, slot: &SlotState) -> Option<Candidate> {
        if let Some(owner) = slot.owner
            && (owner.run != run.key || self.is_contested(run, id.agent, slot))
        {
            return None;
        }

        let last_test = slot.owner.map(|owner| owner.last_test);
        let test = run.pick(id.agent, last_test, |wanted| {
            self.limits_allow(wanted, slot)
        })?;
        let requirements = run.requirements(test);

        // A slot must not hold a limit that its test has no use for, so it is torn down first.
        if !needs_all(requirements, &slot.claims) {
            return None;
        }

        let warmth = match last_test.map(|last| &run.requirements(last).warm) {
            None => Warmth::Free,
            Some(warm) if warm.is_subset(&requirements.warm) => Warmth::Reusable,
            Some(_) => Warmth::Wasted,
        };
        Some(Candidate {
            warmth,
            gates_to_fetch: run.gates_to_fetch(id.agent, test),
            leases_on_agent: run.leases_on(id.agent),
            slot: id,
            test,
        })
    }

    /// Whether a test could have its claims, given what the slot holds already.
    fn limits_allow(&self, requirements: &Requirements, slot: &SlotState) -> bool {
        self.limits.allow(&requirements.claims, &slot.claims)
    }

    /// Whether another run has a better right to this slot of `run`, or to the slot's claims.
    pub(super) fn is_contested(&self, run: &ActiveRun, agent: AgentId, slot: &SlotState) -> bool {
        let mut without_slot = run.share;
        if slot.running.is_some() {
            without_slot.running -= 1;
        }

        self.runs
            .values()
            .filter(|rival| rival.key != run.key && outranks(rival.share, without_slot))
            .any(|rival| self.wants_slot(rival, agent, slot) || self.wants_claims(rival, slot))
    }

    /// Whether the run could start a test in this slot of `agent`, if the slot were free.
    fn wants_slot(&self, run: &ActiveRun, agent: AgentId, slot: &SlotState) -> bool {
        let allows = |requirements: &Requirements| self.limits_allow(requirements, slot);
        run.has_room(agent) && run.pick(agent, None, allows).is_some()
    }

    /// Whether the run could start a test in some idle slot with the claims that `slot` holds.
    fn wants_claims(&self, run: &ActiveRun, slot: &SlotState) -> bool {
        run.queue.heads().any(|head| {
            let requirements = run.requirements(head.test);
            let could_start_on = |agent| run.has_room(agent) && run.may_run(agent, head.test);
            needs_any(requirements, &slot.claims)
                && self.limits_allow(requirements, slot)
                && self
                    .idle_slots()
                    .any(|(idle, _)| could_start_on(idle.agent))
        })
    }

    fn tear_down_unwanted(&mut self, out: &mut Outbox) {
        let unwanted: Vec<SlotId> = self
            .warm_slots()
            .filter(|(id, slot)| !self.should_stay_warm(id.agent, slot))
            .map(|(id, _)| id)
            .collect();
        for id in unwanted {
            self.tear_down(id, out);
        }
    }

    /// A warm slot that got no test stays warm only if it may yet be of use, and if that can keep
    /// nobody waiting.
    fn should_stay_warm(&self, agent: AgentId, slot: &SlotState) -> bool {
        let Some(run) = slot.owner.and_then(|owner| self.runs.get(&owner.run)) else {
            return true;
        };
        let may_be_of_use = !run.queue.is_empty() && !self.draining.contains(&agent);
        let mut other_runs = self.runs.values().filter(|other| other.key != run.key);
        let may_hold_others_up =
            !slot.claims.is_empty() || other_runs.any(|other| other.queue.has_ready());
        may_be_of_use && !may_hold_others_up
    }
}
