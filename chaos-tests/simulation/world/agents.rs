//! What a pretend agent does with the scheduler's messages, and how its tests run.

use std::time::Duration;

use relux_model::agent::{Assignment, AttemptEnd, FromAgent, ToAgent};
use relux_model::attach::Pause;
use relux_model::diagnostic::{Diagnostic, Severity};
use relux_model::ids::{Lease, RunKey};
use relux_model::plan::{PlannedTest, TestIndex};
use relux_model::verdict::{StopCause, Verdict};

use super::host::HostSlot;
use super::{Happening, Host, HostNumber, Start, World};
use crate::plans::{Quirk, length_of};

/// How long a test is held, or stopped in a debugger.
const PAUSE_LENGTH: Duration = Duration::from_secs(4);

const DISK_FULL: &str = "the disk is full";

impl World {
    pub(super) fn host_mut(&mut self, number: HostNumber) -> &mut Host {
        self.hosts.get_mut(&number).unwrap()
    }

    fn slot_mut(&mut self, number: HostNumber, slot: usize) -> &mut HostSlot {
        &mut self.host_mut(number).slots[slot]
    }

    pub(super) fn planned(&self, assignment: Assignment) -> &PlannedTest {
        &self.runs[&assignment.run].plan.tests[assignment.test]
    }

    /// Acts on a message that the agent's lease table has let through.
    pub(super) fn handle_message(&mut self, number: HostNumber, message: ToAgent) {
        self.check_host_can_obey(number, &message);
        match message {
            ToAgent::Prepare { run, probes } => self.prepare(number, run, probes),
            ToAgent::Start(assignment) => self.begin_test(number, assignment),
            ToAgent::Prefetch(assignment) => {
                self.slot_mut(number, assignment.slot).prefetched = Some(assignment);
                self.advance_slot(number, assignment.slot);
            }
            ToAgent::CancelPrefetch { lease, slot } => {
                if self.drop_prefetched(number, slot, lease) {
                    self.reply(number, FromAgent::Declined { lease });
                }
            }
            ToAgent::Teardown { slot } => {
                self.slot_mut(number, slot).must_tear_down = true;
                self.advance_slot(number, slot);
            }
            ToAgent::Revoke { lease } => {
                for slot in 0..self.hosts[&number].slots.len() {
                    self.drop_prefetched(number, slot, lease);
                }
                self.interrupt(number, StopCause::Abandoned, |running| {
                    running.lease == lease
                });
            }
            ToAgent::Stop { run, cause } => {
                if !self.hosts[&number].ignores_stop {
                    self.host_mut(number).stopped.insert(run);
                    self.interrupt(number, cause, |running| running.run == run);
                }
            }
            ToAgent::Collect { run } => {
                self.reply(number, FromAgent::Collected { run, fault: None })
            }
            ToAgent::Release { run } => {
                self.host_mut(number).prepared.remove(&run);
                self.interrupt(number, StopCause::Abandoned, |running| running.run == run);
            }
            ToAgent::Shutdown { .. } => {
                self.hosts.remove(&number);
            }
        }
    }

    fn prepare(&mut self, number: HostNumber, run: RunKey, probes: Vec<TestIndex>) {
        let host = &self.hosts[&number];
        if self.now < host.disk_full_until && !host.prepared.contains(&run) {
            self.reply(
                number,
                FromAgent::Refused {
                    run,
                    reason: DISK_FULL.into(),
                },
            );
            return;
        }

        let tests = &self.runs[&run].plan.tests;
        let would_skip = |&test: &TestIndex| host.would_skip(&tests[test].requirements);
        let skips = probes.into_iter().filter(would_skip).collect();
        self.host_mut(number).prepared.insert(run);
        self.reply(number, FromAgent::Prepared { run, skips });
    }

    /// Drops the slot's prefetched test if it has this lease, and returns whether it had.
    fn drop_prefetched(&mut self, number: HostNumber, slot: usize, lease: Lease) -> bool {
        let prefetched = &mut self.slot_mut(number, slot).prefetched;
        prefetched
            .take_if(|assignment| assignment.lease == lease)
            .is_some()
    }

    /// Ends those of the host's running tests that `picks` accepts.
    fn interrupt(
        &mut self,
        number: HostNumber,
        cause: StopCause,
        picks: impl Fn(&Assignment) -> bool,
    ) {
        let running = self.hosts[&number]
            .slots
            .iter()
            .filter_map(|slot| slot.running);
        let picked: Vec<Assignment> = running.filter(picks).collect();
        for assignment in picked {
            self.at(
                self.now,
                Happening::TestEnds(number, assignment, Some(cause.clone())),
            );
        }
    }

    /// Does what has been waiting for the slot's test to be over, if it is.
    fn advance_slot(&mut self, number: HostNumber, index: usize) {
        let slot = self.slot_mut(number, index);
        if slot.running.is_some() {
            return;
        }
        if slot.must_tear_down {
            slot.must_tear_down = false;
            slot.warm = None;
            self.reply(
                number,
                FromAgent::TornDown {
                    slot: index,
                    warnings: Vec::new(),
                },
            );
            return;
        }

        let Some(assignment) = slot.prefetched.take() else {
            return;
        };
        let lease = assignment.lease;
        if self.hosts[&number].stopped.contains(&assignment.run) {
            self.reply(number, FromAgent::Declined { lease });
        } else {
            self.reply(number, FromAgent::Started { lease });
            self.begin_test(number, assignment);
        }
    }

    fn begin_test(&mut self, number: HostNumber, assignment: Assignment) {
        let Assignment {
            run, test, slot, ..
        } = assignment;
        let before = std::mem::take(self.slot_mut(number, slot));
        self.check_test_may_begin(number, assignment, &before);

        let warm = &self.planned(assignment).requirements.warm;
        let finds_it_warm = before
            .warm
            .is_some_and(|earlier| self.planned(earlier).requirements.warm.is_subset(warm));
        if !warm.is_empty() && !finds_it_warm {
            self.setups += 1;
        }

        self.slot_mut(number, slot).running = Some(assignment);
        self.starts.push(Start {
            at: self.now,
            run,
            test,
            host: number,
        });
        self.schedule_test(number, assignment);
    }

    /// Puts the pause and the end of a test that begins now on the agenda.
    fn schedule_test(&mut self, number: HostNumber, assignment: Assignment) {
        let test = self.planned(assignment);
        let mut length = length_of(test);
        if self.hosts[&number].would_skip(&test.requirements) {
            length = Duration::ZERO;
        } else if Quirk::Held.is_in(test) {
            // The end of the test is the end of the hold.
            let held = Pause::Held {
                time: PAUSE_LENGTH,
                failure: String::new(),
            };
            self.after(
                length,
                Happening::TestPauses(number, assignment, Some(held)),
            );
            length += PAUSE_LENGTH;
        } else if Quirk::Debugged.is_in(test) {
            let half_way = length / 2;
            self.after(
                half_way,
                Happening::TestPauses(number, assignment, Some(Pause::Debugger)),
            );
            self.after(
                half_way + PAUSE_LENGTH,
                Happening::TestPauses(number, assignment, None),
            );
            length += PAUSE_LENGTH;
        }
        self.after(length, Happening::TestEnds(number, assignment, None));
    }

    /// The host, if it is alive and the attempt is still running on it.
    fn host_running(&self, number: HostNumber, assignment: Assignment) -> Option<&Host> {
        let host = self.hosts.get(&number)?;
        (host.slots[assignment.slot].running == Some(assignment)).then_some(host)
    }

    pub(super) fn pause_test(
        &mut self,
        number: HostNumber,
        assignment: Assignment,
        pause: Option<Pause>,
    ) {
        if self
            .host_running(number, assignment)
            .is_some_and(|host| !host.is_wedged)
        {
            self.reply(
                number,
                FromAgent::Paused {
                    lease: assignment.lease,
                    pause,
                },
            );
        }
    }

    pub(super) fn end_test(
        &mut self,
        number: HostNumber,
        assignment: Assignment,
        interruption: Option<StopCause>,
    ) {
        let Some(host) = self.host_running(number, assignment) else {
            return;
        };
        let test = self.planned(assignment);
        let end = match interruption {
            Some(cause) => finished(Verdict::Cancelled { cause, at: None }),
            None if host.is_wedged => return,
            None if self.now < host.disk_full_until => AttemptEnd::HostFault(DISK_FULL.into()),
            None if host.would_skip(&test.requirements) => finished(skipped()),
            None if Quirk::Fails.is_in(test) => finished(Verdict::Fail(Box::default())),
            None => finished(Verdict::Pass),
        };
        let stays_warm =
            !test.requirements.warm.is_empty() && matches!(end, AttemptEnd::Finished(_));

        let Assignment {
            run, lease, slot, ..
        } = assignment;
        self.slot_mut(number, slot).running = None;
        self.slot_mut(number, slot).warm = stays_warm.then_some(assignment);
        self.reply(number, FromAgent::Ended { run, lease, end });
        self.advance_slot(number, slot);
    }
}

fn finished(verdict: Verdict) -> AttemptEnd {
    AttemptEnd::Finished(Box::new(verdict.into()))
}

fn skipped() -> Verdict {
    Verdict::Skipped(Box::new(Diagnostic {
        severity: Severity::Warning,
        cause: String::new(),
        message: String::new(),
        labels: Vec::new(),
        help: None,
    }))
}
