//! What must hold at every step.

use relux_model::event::EventKind;
use relux_model::ids::RunKey;
use relux_model::plan::{Isolation, PlannedTest, ResourceClaim};
use relux_model::verdict::{StopCause, Verdict};

use super::{GRACE, Host, Slot, World};

impl World {
    pub(super) fn witness(&mut self, run: RunKey, event: EventKind) {
        self.require(
            !self.finished.contains(&run),
            "an event came after the last",
        );
        match event {
            EventKind::Notice(text) => self.notices.push(text),
            EventKind::TestFinished { test, result } => {
                let is_void = matches!(
                    result.outcome.verdict,
                    Verdict::Cancelled {
                        cause: StopCause::Abandoned,
                        ..
                    }
                );
                self.require(!is_void, "an attempt counted although its lease was void");
                let earlier = self.verdicts.insert((run, test), result.outcome.verdict);
                self.require(earlier.is_none(), "a test got two verdicts");
            }
            EventKind::RunFinished { .. } => {
                let is_whole = (0..self.plans[&run].tests.len())
                    .all(|test| self.verdicts.contains_key(&(run, test)));
                self.require(is_whole, "a run ended with a test that has no verdict");
                self.finished.insert(run);
                self.last_finish = self.now;
            }
            _ => {}
        }
    }

    pub(super) fn is_ready(&self, run: RunKey, test: usize) -> bool {
        let plan = &self.plans[&run];
        let has_passed = |it: &usize| {
            matches!(
                self.verdicts.get(&(run, *it)),
                Some(Verdict::Pass | Verdict::Skipped(_))
            )
        };
        let is_running = |slot: &Slot| {
            slot.running
                .is_some_and(|it| (it.run, it.test) == (run, test))
        };
        !self.verdicts.contains_key(&(run, test))
            && plan.tests[test]
                .after
                .iter()
                .flat_map(|&gate| &plan.gates[gate])
                .all(has_passed)
            && (self.has_link_faults
                || !self
                    .hosts
                    .values()
                    .flat_map(|host| &host.slots)
                    .any(is_running))
    }

    pub(super) fn has_room(&self, host: &Host, run: RunKey) -> bool {
        self.plans[&run].isolation == Isolation::Full || host.slots_of(run) < self.plans[&run].jobs
    }

    pub(super) fn limits_allow(&self, wanted: &[ResourceClaim]) -> bool {
        let alive = |name: &str| -> u32 {
            let slots = self.hosts.values().flat_map(|host| &host.slots);
            let claims = slots
                .filter_map(|slot| Some((slot.running.or(slot.warm)?, slot.running.is_some())));
            let claims = claims.flat_map(|(order, is_running)| {
                self.requirements(order)
                    .claims
                    .iter()
                    .filter(move |it| is_running || it.stays)
            });
            claims
                .filter(|draw| draw.name == name)
                .map(|draw| draw.amount)
                .sum()
        };
        wanted
            .iter()
            .all(|draw| alive(&draw.name) + draw.amount <= draw.limit)
    }

    pub(super) fn check_no_slot_idles(&self) {
        for host in self.hosts.values().filter(|host| !host.is_draining) {
            for slot in host.slots.iter().filter(|slot| slot.running.is_none()) {
                for (&run, plan) in self
                    .plans
                    .iter()
                    .filter(|(run, _)| !self.finished.contains(run))
                {
                    let has_room =
                        self.has_room(host, run) || slot.warm.is_some_and(|it| it.run == run);
                    let could_take = |(test, it): (usize, &PlannedTest)| {
                        host.is_suitable(plan, &it.requirements)
                            && !host.would_skip(&it.requirements)
                            && self.is_ready(run, test)
                            && self.limits_allow(&it.requirements.claims)
                            // What a lost agent held stays taken for a while, and last attempts keep apart.
                            && (it.requirements.claims.is_empty() || self.last_crash.is_none_or(|at| self.now > at + GRACE))
                            && self.starts.iter().filter(|it| (it.run, it.test) == (run.0, test)).count() < 2
                    };
                    self.require(
                        !has_room || !plan.tests.iter().enumerate().any(could_take),
                        "a slot idles beside a test that it could take",
                    );
                }
            }
        }
    }
}
