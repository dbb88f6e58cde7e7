//! An agent's account of what it holds, kept from the messages that pass. It outlasts any link, and
//! does no I/O.

use std::collections::{BTreeMap, BTreeSet};

use relux_model::agent::{Assignment, FromAgent, ResumeState, ToAgent};
use relux_model::ids::{Lease, RunKey};

/// The runs, leases and slots that an agent must tell its coordinator of on a new link.
#[derive(Debug, Clone, Default)]
pub struct LeaseTable {
    runs: BTreeMap<RunKey, RunPhase>,
    leases: BTreeMap<Lease, HeldLease>,
    /// The last assignment of each slot that has not been torn down since.
    slots: BTreeMap<usize, Assignment>,
    /// The slots whose teardown is under way.
    tearing_down: BTreeSet<usize>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum RunPhase {
    Preparing,
    Prepared,
}

#[derive(Debug, Clone, Copy)]
struct HeldLease {
    assignment: Assignment,
    phase: LeasePhase,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum LeasePhase {
    /// Its test waits for the slot's present one to end.
    Prefetched,
    Running,
    /// Its result has not been acknowledged.
    Ended,
}

impl LeaseTable {
    /// Takes note of a message from the coordinator, and returns whether the slots need to hear it.
    pub fn note_incoming(&mut self, message: &ToAgent) -> bool {
        match *message {
            ToAgent::Prepare { run, .. } => {
                self.runs.entry(run).or_insert(RunPhase::Preparing);
            }
            ToAgent::Release { run } => {
                self.runs.remove(&run);
            }
            ToAgent::Start(assignment) => self.assign(assignment, LeasePhase::Running),
            ToAgent::Prefetch(assignment) => self.assign(assignment, LeasePhase::Prefetched),
            ToAgent::Revoke { lease } => {
                let revoked = self.leases.remove(&lease);
                return revoked.is_some_and(|held| held.phase != LeasePhase::Ended);
            }
            // If one is under way, its answer serves both.
            ToAgent::Teardown { slot } => return self.tearing_down.insert(slot),
            _ => {}
        }
        true
    }

    fn assign(&mut self, assignment: Assignment, phase: LeasePhase) {
        self.leases
            .insert(assignment.lease, HeldLease { assignment, phase });
        self.slots.insert(assignment.slot, assignment);
    }

    /// Takes note of a message from the slots, and returns whether the coordinator needs to hear
    /// it.
    pub fn note_outgoing(&mut self, message: &FromAgent) -> bool {
        match message {
            FromAgent::Started { lease } => self.advance(*lease, LeasePhase::Running),
            FromAgent::Ended { lease, .. } => self.advance(*lease, LeasePhase::Ended),
            FromAgent::Declined { lease } => self.leases.remove(lease).is_some(),
            FromAgent::Prepared { run, .. } => {
                let Some(phase) = self.runs.get_mut(run) else {
                    return false;
                };
                *phase = RunPhase::Prepared;
                true
            }
            FromAgent::Refused { run, .. } => self.runs.remove(run).is_some(),
            FromAgent::TornDown { slot, .. } => {
                self.slots.remove(slot);
                self.tearing_down.remove(slot)
            }
            _ => true,
        }
    }

    /// Returns whether the lease is still held.
    fn advance(&mut self, lease: Lease, phase: LeasePhase) -> bool {
        let Some(held) = self.leases.get_mut(&lease) else {
            return false;
        };
        held.phase = phase;
        true
    }

    /// Takes over a result that an earlier process left in the spool.
    pub fn inherit(&mut self, assignment: Assignment) {
        let phase = LeasePhase::Ended;
        self.leases
            .insert(assignment.lease, HeldLease { assignment, phase });
    }

    /// What a lease is for, if it is still held.
    pub fn held(&self, lease: Lease) -> Option<Assignment> {
        self.leases.get(&lease).map(|held| held.assignment)
    }

    /// Forgets a lease whose result has been acknowledged, or cannot be sent again.
    pub fn settle(&mut self, lease: Lease) {
        self.leases.remove(&lease);
    }

    /// What to tell the coordinator on a new link.
    pub fn resume_state(&self) -> ResumeState {
        ResumeState {
            runs: self.runs.keys().copied().collect(),
            leases: self.leases.values().map(|held| held.assignment).collect(),
            slots: self.slots.values().copied().collect(),
        }
    }

    /// Messages for the slots when the link is lost. Running tests go on, but nothing new begins.
    pub fn link_lost(&mut self) -> Vec<ToAgent> {
        let mut messages = self.revocations(|held| held.phase == LeasePhase::Prefetched);
        for (&run, &phase) in &self.runs {
            if phase == RunPhase::Preparing {
                messages.push(ToAgent::Release { run });
            }
        }
        messages.retain(|message| self.note_incoming(message));
        messages
    }

    /// Messages for the slots once the coordinator may be about to give our share of the limits to
    /// others.
    pub fn fence(&mut self) -> Vec<ToAgent> {
        let mut messages =
            self.revocations(|held| held.assignment.is_limited && held.phase != LeasePhase::Ended);
        for (&slot, last) in &self.slots {
            if last.is_limited {
                messages.push(ToAgent::Teardown { slot });
            }
        }
        messages.retain(|message| self.note_incoming(message));
        messages
    }

    fn revocations(&self, picks: impl Fn(&HeldLease) -> bool) -> Vec<ToAgent> {
        let picked = self.leases.iter().filter(|(_, held)| picks(held));
        picked
            .map(|(&lease, _)| ToAgent::Revoke { lease })
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use relux_model::agent::AttemptEnd;

    use super::*;

    const RUN: RunKey = RunKey(1);

    fn assignment(number: usize, is_limited: bool) -> Assignment {
        Assignment {
            run: RUN,
            lease: Lease(number as u64),
            test: number,
            slot: number,
            is_limited,
        }
    }

    fn ended(lease: Lease) -> FromAgent {
        FromAgent::Ended {
            run: RUN,
            lease,
            end: AttemptEnd::HostFault(String::new()),
        }
    }

    #[test]
    fn the_result_of_a_revoked_lease_is_not_sent() {
        let mut table = LeaseTable::default();
        table.note_incoming(&ToAgent::Start(assignment(1, false)));
        assert!(table.note_incoming(&ToAgent::Revoke { lease: Lease(1) }));
        assert!(!table.note_outgoing(&ended(Lease(1))));
    }

    #[test]
    fn a_lost_link_drops_what_has_not_begun_and_keeps_what_runs() {
        let mut table = LeaseTable::default();
        table.note_incoming(&ToAgent::Prepare {
            run: RunKey(2),
            probes: Vec::new(),
        });
        table.note_incoming(&ToAgent::Start(assignment(1, false)));
        table.note_incoming(&ToAgent::Prefetch(assignment(2, false)));

        let wanted = [
            ToAgent::Revoke { lease: Lease(2) },
            ToAgent::Release { run: RunKey(2) },
        ];
        assert_eq!(table.link_lost(), wanted);
        assert_eq!(table.resume_state().leases, [assignment(1, false)]);
    }

    #[test]
    fn a_fence_ends_what_draws_on_a_limit_but_keeps_its_finished_results() {
        let mut table = LeaseTable::default();
        for (number, is_limited) in [(1, true), (2, true), (3, false)] {
            table.note_incoming(&ToAgent::Start(assignment(number, is_limited)));
        }
        table.note_outgoing(&ended(Lease(2)));

        let wanted = [
            ToAgent::Revoke { lease: Lease(1) },
            ToAgent::Teardown { slot: 1 },
            ToAgent::Teardown { slot: 2 },
        ];
        assert_eq!(table.fence(), wanted);
        assert_eq!(table.held(Lease(2)), Some(assignment(2, true)));
        assert_eq!(table.fence(), []);
    }
}
