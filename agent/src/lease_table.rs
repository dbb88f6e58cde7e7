//! An agent's account of what it holds, kept from the messages that pass. It outlasts any link, and does no I/O.

use std::collections::{BTreeMap, BTreeSet};

use relux_model::agent::{Assignment, FromAgent, ResumeState, ToAgent};
use relux_model::ids::{Lease, RunKey};

#[derive(Debug, Clone, Copy, PartialEq)]
enum Phase {
    Offered,
    Running,
    /// Its result has not been acknowledged.
    Ended,
}

#[derive(Debug, Clone, Default)]
pub struct LeaseTable {
    /// With whether each has been prepared.
    runs: BTreeMap<RunKey, bool>,
    leases: BTreeMap<Lease, (Assignment, Phase)>,
    /// The last order of each slot that has not been cooled since.
    slots: BTreeMap<usize, Assignment>,
    cooling: BTreeSet<usize>,
}

impl LeaseTable {
    /// Takes note of an order, and returns whether the slots need to hear it.
    pub fn order(&mut self, order: &ToAgent) -> bool {
        match *order {
            ToAgent::Prepare { run, .. } => _ = self.runs.entry(run).or_default(),
            ToAgent::Release { run } => _ = self.runs.remove(&run),
            ToAgent::Start(it) | ToAgent::Prefetch(it) => {
                let phase = if matches!(order, ToAgent::Start(_)) {
                    Phase::Running
                } else {
                    Phase::Offered
                };
                self.leases.insert(it.lease, (it, phase));
                self.slots.insert(it.slot, it);
            }
            ToAgent::Revoke { lease } => {
                return self
                    .leases
                    .remove(&lease)
                    .is_some_and(|(_, it)| it != Phase::Ended);
            }
            // One answer serves both.
            ToAgent::Teardown { slot } => return self.cooling.insert(slot),
            _ => {}
        }
        true
    }

    /// Takes note of a message from the slots, and returns whether the coordinator needs to hear it.
    pub fn report(&mut self, message: &FromAgent) -> bool {
        let mut enter = |lease, phase| {
            self.leases
                .get_mut(lease)
                .map(|held| held.1 = phase)
                .is_some()
        };
        match message {
            FromAgent::Started { lease } => enter(lease, Phase::Running),
            FromAgent::Ended { lease, .. } => enter(lease, Phase::Ended),
            FromAgent::Declined { lease } => self.leases.remove(lease).is_some(),
            FromAgent::Prepared { run, .. } => self
                .runs
                .get_mut(run)
                .map(|is_ready| *is_ready = true)
                .is_some(),
            FromAgent::Refused { run, .. } => self.runs.remove(run).is_some(),
            FromAgent::TornDown { slot, .. } => {
                self.slots.remove(slot);
                self.cooling.remove(slot)
            }
            _ => true,
        }
    }

    /// A result that an earlier process left in the spool.
    pub fn inherit(&mut self, order: Assignment) {
        self.leases.insert(order.lease, (order, Phase::Ended));
    }

    pub fn held(&self, lease: Lease) -> Option<Assignment> {
        self.leases.get(&lease).map(|(order, _)| *order)
    }

    /// The result has been acknowledged, or cannot be sent again.
    pub fn settle(&mut self, lease: Lease) {
        self.leases.remove(&lease);
    }

    pub fn resume_state(&self) -> ResumeState {
        ResumeState {
            runs: self.runs.keys().copied().collect(),
            leases: self.leases.values().map(|(order, _)| *order).collect(),
            slots: self.slots.values().copied().collect(),
        }
    }

    /// Orders for the slots when the link is lost. Running tests go on, but nothing new begins.
    pub fn link_lost(&mut self) -> Vec<ToAgent> {
        let unprepared = self
            .runs
            .iter()
            .filter(|(_, is_ready)| !**is_ready)
            .map(|(&run, _)| ToAgent::Release { run });
        self.give(
            self.revocations(|_, phase| phase == Phase::Offered)
                .chain(unprepared)
                .collect(),
        )
    }

    /// Orders for the slots once the coordinator may be about to give our share of the limits to others.
    pub fn fence(&mut self) -> Vec<ToAgent> {
        let teardown = self
            .slots
            .values()
            .filter(|last| last.is_limited)
            .map(|last| ToAgent::Teardown { slot: last.slot });
        self.give(
            self.revocations(|order, phase| order.is_limited && phase != Phase::Ended)
                .chain(teardown)
                .collect(),
        )
    }

    fn revocations(
        &self,
        picks: impl Fn(&Assignment, Phase) -> bool,
    ) -> impl Iterator<Item = ToAgent> {
        let picked = self
            .leases
            .values()
            .filter(move |(order, phase)| picks(order, *phase));
        picked.map(|(order, _)| ToAgent::Revoke { lease: order.lease })
    }

    fn give(&mut self, mut orders: Vec<ToAgent>) -> Vec<ToAgent> {
        orders.retain(|order| self.order(order));
        orders
    }
}
