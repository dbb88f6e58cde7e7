//! What an agent's slots do with orders.

use relux_model::agent::{Assignment, AttemptEnd, FromAgent, ToAgent};
use relux_model::diagnostic::{Diagnostic, Severity};
use relux_model::plan::Requirements;
use relux_model::verdict::{StopCause, Verdict};

use super::{Happening, Host, Start, World, ms};

impl World {
    pub(super) fn host(&mut self, number: usize) -> &mut Host {
        self.hosts.get_mut(&number).unwrap()
    }

    pub(super) fn requirements(&self, order: Assignment) -> &Requirements {
        &self.plans[&order.run].tests[order.test].requirements
    }

    pub(super) fn obey(&mut self, number: usize, order: ToAgent) {
        match order {
            ToAgent::Prepare { run, mut probes } => {
                probes.retain(|&test| {
                    self.hosts[&number].would_skip(&self.plans[&run].tests[test].requirements)
                });
                self.reply(number, FromAgent::Prepared { run, skips: probes });
            }
            ToAgent::Start(order) => self.begin_test(number, order),
            ToAgent::Prefetch(order) => {
                let earlier = self.host(number).slots[order.slot].offer.replace(order);
                self.require(earlier.is_none(), "a slot got two offers");
                self.go_on(number, order.slot);
            }
            ToAgent::CancelPrefetch { lease, slot } => {
                if self.host(number).slots[slot]
                    .offer
                    .take_if(|offer| offer.lease == lease)
                    .is_some()
                {
                    self.reply(number, FromAgent::Declined { lease });
                }
            }
            ToAgent::Teardown { slot } => {
                let is_busy = self.hosts[&number].slots[slot].running.is_some();
                self.require(!is_busy || self.has_link_faults, "a busy slot was cooled");
                self.host(number).slots[slot].must_cool = true;
                self.go_on(number, slot);
            }
            ToAgent::Revoke { lease } => {
                self.host(number)
                    .slots
                    .iter_mut()
                    .for_each(|slot| _ = slot.offer.take_if(|it| it.lease == lease));
                self.interrupt(number, StopCause::Abandoned, |order| order.lease == lease);
            }
            ToAgent::Stop { run, cause } if !self.hosts[&number].ignores_stop => {
                self.host(number).stopped.insert(run, cause.clone());
                self.interrupt(number, cause, |order| order.run == run);
            }
            ToAgent::Collect { run } => {
                self.require(
                    self.hosts[&number].slots_of(run) == 0,
                    "files were collected from a run that is alive",
                );
                self.reply(number, FromAgent::Collected { run, fault: None });
            }
            ToAgent::Release { run } => {
                let is_alive = self.hosts[&number].slots_of(run) > 0;
                self.require(
                    !is_alive || self.has_link_faults,
                    "a run was closed with something of it alive",
                );
                self.interrupt(number, StopCause::Abandoned, |order| order.run == run);
            }
            ToAgent::Shutdown { fault } => {
                let host = self.hosts.remove(&number).unwrap();
                self.require(
                    fault.is_some()
                        || host
                            .slots
                            .iter()
                            .all(|it| it.running.or(it.warm).or(it.offer).is_none()),
                    "a busy agent was dismissed",
                );
            }
            ToAgent::Stop { .. } => {}
        }
    }

    fn interrupt(&mut self, number: usize, cause: StopCause, picks: impl Fn(&Assignment) -> bool) {
        for order in self.hosts[&number]
            .slots
            .clone()
            .iter()
            .filter_map(|slot| slot.running)
            .filter(picks)
        {
            self.at(
                self.now,
                Happening::TestEnds(number, order, Some(cause.clone())),
            );
        }
    }

    /// Does what waits for the slot's test to be over, if it is.
    fn go_on(&mut self, number: usize, slot: usize) {
        let host = self.host(number);
        let is_free = host.slots[slot].running.is_none();
        if is_free && std::mem::take(&mut host.slots[slot].must_cool) {
            host.slots[slot].warm = None;
            return self.reply(
                number,
                FromAgent::TornDown {
                    slot,
                    warnings: Vec::new(),
                },
            );
        }
        let Some(order) = host.slots[slot].offer.take_if(|_| is_free) else {
            return;
        };
        if host.stopped.contains_key(&order.run) {
            return self.reply(number, FromAgent::Declined { lease: order.lease });
        }
        self.reply(number, FromAgent::Started { lease: order.lease });
        self.begin_test(number, order);
    }

    fn begin_test(&mut self, number: usize, order: Assignment) {
        let before = std::mem::take(&mut self.host(number).slots[order.slot]);
        self.require(
            before.running.is_none() && before.warm.is_none_or(|it| it.run == order.run),
            "a test went to a taken slot",
        );
        let (plan, host, requirements) = (
            &self.plans[&order.run],
            &self.hosts[&number],
            self.requirements(order),
        );
        self.require(
            host.is_suitable(plan, requirements),
            "a test went where it cannot run",
        );
        self.require(
            self.is_ready(order.run, order.test)
                || !self.links.values().any(|host| *host == number),
            "a test began before its prerequisites, or after its verdict",
        );
        self.require(
            self.has_room(host, order.run),
            "an agent got more of a run than its jobs allow",
        );
        self.require(
            self.limits_allow(&requirements.claims),
            "a limit was exceeded",
        );
        let is_warm = before.warm.is_some_and(|earlier| {
            self.requirements(earlier)
                .warm
                .is_subset(&requirements.warm)
        });
        let length = if host.would_skip(requirements) {
            ms(0)
        } else {
            ms(plan.tests[order.test].path.parse().unwrap())
        };
        self.setups += usize::from(!requirements.warm.is_empty() && !is_warm);
        self.host(number).slots[order.slot].running = Some(order);
        self.starts.push(Start {
            at: self.now,
            run: order.run.0,
            test: order.test,
            host: number,
        });
        self.at(self.now + length, Happening::TestEnds(number, order, None));
    }

    pub(super) fn end_test(&mut self, number: usize, order: Assignment, cause: Option<StopCause>) {
        if self.host(number).slots[order.slot]
            .running
            .take_if(|running| *running == order)
            .is_none()
        {
            return;
        }
        let verdict = match cause {
            Some(cause) => Verdict::Cancelled { cause, at: None },
            None if self.hosts[&number].would_skip(self.requirements(order)) => skipped(),
            None if self.plans[&order.run].tests[order.test]
                .name
                .ends_with("fails") =>
            {
                failed()
            }
            None => Verdict::Pass,
        };
        self.host(number).slots[order.slot].warm =
            Some(order).filter(|&order| !self.requirements(order).warm.is_empty());
        let end = AttemptEnd::Finished(Box::new(verdict.into()));
        self.reply(
            number,
            FromAgent::Ended {
                run: order.run,
                lease: order.lease,
                end,
            },
        );
        self.go_on(number, order.slot);
    }
}

fn skipped() -> Verdict {
    let text = String::new;
    Verdict::Skipped(Box::new(Diagnostic {
        severity: Severity::Warning,
        cause: text(),
        message: text(),
        labels: Vec::new(),
        help: None,
    }))
}

fn failed() -> Verdict {
    Verdict::Fail(Box::default())
}
