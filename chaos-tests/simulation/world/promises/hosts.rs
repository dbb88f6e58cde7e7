//! What must hold of the things that are really alive on the hosts.

use relux_model::agent::{Assignment, ToAgent};
use relux_model::ids::RunKey;
use relux_model::plan::{ResourceClaim, TestIndex};
use relux_model::verdict::Verdict;

use super::Situation;
use crate::world::host::HostSlot;
use crate::world::{GRACE, Host, HostNumber, World};

impl World {
    fn all_slots(&self) -> impl Iterator<Item = &HostSlot> {
        self.hosts.values().flat_map(|host| &host.slots)
    }

    /// A message must fit the state of the host at which it arrives.
    pub(in crate::world) fn check_host_can_obey(&self, number: HostNumber, message: &ToAgent) {
        let host = &self.hosts[&number];
        match *message {
            ToAgent::Prefetch(assignment) => {
                let has_one = host.slots[assignment.slot].prefetched.is_some();
                self.require(!has_one, "a slot got two prefetched tests");
            }
            ToAgent::Teardown { slot } => {
                let is_busy = host.slots[slot].running.is_some();
                self.require(
                    !is_busy || self.has_link_faults,
                    "a busy slot was torn down",
                );
            }
            ToAgent::Collect { run } => {
                let is_alive = host.slots_used_by(run) > 0;
                self.require(!is_alive, "files were collected from a run that is alive");
            }
            ToAgent::Release { run } => {
                let is_alive = host.slots_used_by(run) > 0;
                self.require(
                    !is_alive || self.has_link_faults,
                    "a run was released with something of it alive",
                );
            }
            ToAgent::Shutdown { fault: None } => {
                let is_empty = |slot: &HostSlot| slot.occupant().or(slot.prefetched).is_none();
                self.require(
                    host.slots.iter().all(is_empty),
                    "a busy agent was dismissed",
                );
            }
            _ => {}
        }
    }

    /// A test is about to begin in a slot that has just been emptied of `before`.
    pub(in crate::world) fn check_test_may_begin(
        &mut self,
        number: HostNumber,
        assignment: Assignment,
        before: &HostSlot,
    ) {
        let Assignment { run, test, .. } = assignment;
        let host = &self.hosts[&number];
        let record = &self.runs[&run];
        let requirements = &self.planned(assignment).requirements;

        let was_available =
            before.running.is_none() && before.warm.is_none_or(|earlier| earlier.run == run);
        self.require(was_available, "a test went to a taken slot");
        self.require(
            host.is_equipped_for(&record.plan, requirements),
            "a test went where it cannot run",
        );
        self.require(
            host.has_room_for(run, &record.plan),
            "an agent got more of a run than its jobs allow",
        );
        self.require(
            self.limits_allow(&requirements.claims),
            "a limit was exceeded",
        );

        // A host that is cut off may begin a prefetched test that the scheduler has taken back.
        let is_cut_off = !self.links.values().any(|&linked| linked == number);
        self.require(
            is_cut_off || record.is_ready(test),
            "a test began before its prerequisites, or after its verdict",
        );
        self.require(
            self.has_link_faults || !self.is_running(run, test),
            "a test ran in two places at once",
        );

        self.note_beginning(number, run, test);
    }

    fn note_beginning(&mut self, number: HostNumber, run: RunKey, test: TestIndex) {
        self.record_mut(run).times_begun[test] += 1;
        if self.hosts[&number].launch.is_some() {
            self.situations.insert(Situation::LaunchedAgentRanTest);
        }

        for result in self.runs[&run]
            .prerequisites(test)
            .filter_map(|(_, result)| result)
        {
            if result.waiver.is_some() {
                self.situations.insert(Situation::RanAfterWaiver);
            } else if matches!(result.outcome.verdict, Verdict::Fail(_)) {
                self.situations.insert(Situation::RanAfterFailure);
            }
        }
    }

    fn is_running(&self, run: RunKey, test: TestIndex) -> bool {
        let mut running = self.all_slots().filter_map(|slot| slot.running);
        running.any(|assignment| assignment.run == run && assignment.test == test)
    }

    fn limits_allow(&self, wanted: &[ResourceClaim]) -> bool {
        wanted
            .iter()
            .all(|claim| self.amount_alive(&claim.name) + claim.amount <= claim.limit)
    }

    /// How much of a limit running tests and warm effects really use.
    fn amount_alive(&self, name: &str) -> u32 {
        let mut amount = 0;
        for slot in self.all_slots() {
            let Some(occupant) = slot.occupant() else {
                continue;
            };
            for claim in &self.planned(occupant).requirements.claims {
                if claim.name == name && (slot.running.is_some() || claim.stays) {
                    amount += claim.amount;
                }
            }
        }
        amount
    }

    /// Time is about to pass. On links that are instant and sound, no slot may then idle while a
    /// test that it could take is ready.
    pub(in crate::world) fn check_no_slot_idles(&self) {
        if self.has_link_faults || self.hosts.values().any(|host| !host.latency.is_zero()) {
            return;
        }

        for host in self.hosts.values() {
            for (&run, record) in &self.runs {
                if record.is_finished || !self.has_idle_slot_for(host, run) {
                    continue;
                }
                let could_take = |test| self.could_take_now(host, run, test);
                self.require(
                    !(0..record.plan.tests.len()).any(could_take),
                    "a slot idles beside a test that it could take",
                );
            }
        }
    }

    fn has_idle_slot_for(&self, host: &Host, run: RunKey) -> bool {
        let plan = &self.runs[&run].plan;
        let registration = host.link.and_then(|link| self.registered.get(&link));
        let is_in_good_standing =
            registration.is_some_and(|registration| !registration.failed_runs.contains(&run));
        if !is_in_good_standing
            || host.is_draining
            || !host.serves(run)
            || host.is_too_old_for(plan)
        {
            return false;
        }

        let has_room = host.has_room_for(run, plan);
        let mut idle = host.slots.iter().filter(|slot| slot.running.is_none());
        idle.any(|slot| has_room || slot.warm.is_some_and(|earlier| earlier.run == run))
    }

    fn could_take_now(&self, host: &Host, run: RunKey, test: TestIndex) -> bool {
        let record = &self.runs[&run];
        let requirements = &record.plan.tests[test].requirements;

        // What a lost agent held stays taken for a while, and final attempts keep apart.
        let is_quarantined = !requirements.claims.is_empty()
            && self
                .last_crash
                .is_some_and(|crash| self.now <= crash + GRACE);
        let is_final_attempt = record.times_begun[test] >= 2;

        !is_quarantined
            && !is_final_attempt
            && record.is_ready(test)
            && host.is_equipped_for(&record.plan, requirements)
            && !host.would_skip(requirements)
            && !self.is_running(run, test)
            && self.limits_allow(&requirements.claims)
    }

    /// Nothing is left to happen.
    pub(in crate::world) fn check_all_has_ended(&self) {
        self.require(
            self.runs.values().all(|run| run.is_finished),
            "a run never ended",
        );
        self.require(
            self.all_slots().all(|slot| slot.warm.is_none()),
            "an effect was left warm",
        );
        for host in self.hosts.values() {
            self.require(!host.is_draining, "a draining agent was never dismissed");
            self.require(host.launch.is_none(), "a launched agent outlived its run");
        }
    }
}
