//! What each slot is doing.
//!
//! ```text
//! free --start--> running --its test ends--> free, or warm --start--> running
//!                  |   ^                               `--teardown--> tearing down --> free
//!                  `---' its prefetched test starts
//! ```
//!
//! A slot belongs to one run from its first test until it is free again. A slot that is free or
//! warm is idle.

use std::collections::BTreeSet;
use std::time::Duration;

use relux_model::agent::{AgentInfo, ToAgent};
use relux_model::ids::{Lease, RunKey};
use relux_model::plan::{Requirements, ResourceClaim, TestIndex};

use super::Scheduler;
use crate::limits::Limits;
use crate::messages::{AgentId, Outbox};

/// An agent that is connected, with its slots.
pub(super) struct ConnectedAgent {
    pub info: AgentInfo,
    pub slots: Vec<SlotState>,
}

impl ConnectedAgent {
    /// An agent whose slots are all free.
    pub fn new(info: AgentInfo) -> Self {
        let slots = vec![SlotState::default(); info.slots];
        Self { info, slots }
    }
}

/// The address of one slot in the fleet.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct SlotId {
    pub agent: AgentId,
    pub index: usize,
}

/// The run that a slot belongs to.
#[derive(Clone, Copy)]
pub(super) struct SlotOwner {
    pub run: RunKey,
    /// The test that started in the slot last.
    pub last_test: TestIndex,
}

/// What one slot is doing, as far as the scheduler has heard.
#[derive(Clone, Default)]
pub(super) struct SlotState {
    pub owner: Option<SlotOwner>,
    pub running: Option<Lease>,
    /// The test that is to start as soon as the running one is over.
    pub prefetched: Option<Lease>,
    pub is_tearing_down: bool,
    /// What the slot holds of the fleet-wide limits.
    pub claims: Vec<ResourceClaim>,
    /// When the slot last gave a sign of life while tearing down.
    pub last_heard: Duration,
}

impl SlotState {
    pub fn is_idle(&self) -> bool {
        self.running.is_none() && self.prefetched.is_none() && !self.is_tearing_down
    }

    pub fn is_warm(&self) -> bool {
        self.is_idle() && self.owner.is_some()
    }

    pub fn is_free(&self) -> bool {
        self.is_idle() && self.owner.is_none()
    }

    /// Gives up all but what the slot's last test, which has these requirements, leaves warm.
    fn keep_only_warm(&mut self, requirements: &Requirements, limits: &mut Limits) {
        if requirements.warm.is_empty() {
            self.owner = None;
        }

        let is_warm = self.owner.is_some();
        let stays = |held: &ResourceClaim| {
            let mut claims = requirements.claims.iter();
            is_warm && claims.any(|claim| claim.stays && claim.name == held.name)
        };
        limits.release_except(&mut self.claims, stays);
    }
}

fn set_membership(set: &mut BTreeSet<AgentId>, agent: AgentId, is_member: bool) {
    if is_member {
        set.insert(agent);
    } else {
        set.remove(&agent);
    }
}

impl Scheduler {
    /// The slot's state, or `None` if there is no such slot. An agent can name any number.
    pub(super) fn slot(&self, id: SlotId) -> Option<&SlotState> {
        self.agents.get(&id.agent)?.slots.get(id.index)
    }

    pub(super) fn slots_of(&self, agent: AgentId) -> impl Iterator<Item = (SlotId, &SlotState)> {
        let slots = self.agents[&agent].slots.iter().enumerate();
        slots.map(move |(index, slot)| (SlotId { agent, index }, slot))
    }

    pub(super) fn idle_slots(&self) -> impl Iterator<Item = (SlotId, &SlotState)> {
        self.with_idle_slot
            .iter()
            .flat_map(|&agent| self.slots_of(agent))
            .filter(|(_, slot)| slot.is_idle())
    }

    pub(super) fn warm_slots(&self) -> impl Iterator<Item = (SlotId, &SlotState)> {
        self.with_warm_slot
            .iter()
            .flat_map(|&agent| self.slots_of(agent))
            .filter(|(_, slot)| slot.is_warm())
    }

    /// Changes a slot, and keeps all that is derived from slots in step.
    pub(super) fn change_slot(&mut self, id: SlotId, change: impl FnOnce(&mut SlotState)) {
        let Some(agent) = self.agents.get_mut(&id.agent) else {
            return;
        };
        let Some(slot) = agent.slots.get_mut(id.index) else {
            return;
        };

        let earlier_owner = slot.owner;
        let was_running = slot.running.is_some();
        change(slot);

        if let Some(owner) = slot.owner.or(earlier_owner)
            && let Some(run) = self.runs.get_mut(&owner.run)
        {
            match (was_running, slot.running.is_some()) {
                (false, true) => run.share.running += 1,
                (true, false) => run.share.running -= 1,
                _ => {}
            }
            if slot.is_idle() {
                slot.keep_only_warm(run.requirements(owner.last_test), &mut self.limits);
            }
            match (earlier_owner, slot.owner) {
                (None, Some(_)) => run.slot_taken(id.agent),
                (Some(_), None) => run.slot_freed(id.agent),
                _ => {}
            }
        }

        let has_idle_slot = agent.slots.iter().any(SlotState::is_idle);
        set_membership(&mut self.with_idle_slot, id.agent, has_idle_slot);
        let has_warm_slot = agent.slots.iter().any(SlotState::is_warm);
        set_membership(&mut self.with_warm_slot, id.agent, has_warm_slot);
    }

    /// Makes the slot hold the claims of a test.
    pub(super) fn take_claims(&mut self, id: SlotId, run: RunKey, test: TestIndex) {
        if let Some(run) = self.runs.get(&run)
            && let Some(agent) = self.agents.get_mut(&id.agent)
        {
            let held = &mut agent.slots[id.index].claims;
            self.limits.take(&run.requirements(test).claims, held);
        }
    }

    /// Tells a slot to end what it has kept warm.
    pub(super) fn tear_down(&mut self, id: SlotId, out: &mut Outbox) {
        self.change_slot(id, |slot| {
            slot.is_tearing_down = true;
            slot.last_heard = out.now;
        });
        out.send(id.agent, ToAgent::Teardown { slot: id.index });
    }

    /// A slot has ended what it kept warm, and is free.
    pub(super) fn torn_down(
        &mut self,
        agent: AgentId,
        index: usize,
        warnings: Vec<String>,
        out: &mut Outbox,
    ) {
        let id = SlotId { agent, index };
        let Some(slot) = self.slot(id).filter(|slot| slot.is_tearing_down) else {
            return;
        };

        if let Some(owner) = slot.owner
            && let Some(run) = self.runs.get(&owner.run)
        {
            for warning in warnings {
                run.notice(warning, out);
            }
        }
        self.change_slot(id, |slot| {
            slot.owner = None;
            slot.is_tearing_down = false;
        });
    }
}
