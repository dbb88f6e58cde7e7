//! What must hold of each event of a run.

use std::time::Duration;

use relux_model::attach::Pause;
use relux_model::event::{Event, EventKind, TestResult};
use relux_model::ids::{Lease, RunKey};
use relux_model::plan::TestIndex;
use relux_model::verdict::{StopCause, Verdict};

use super::{RunRecord, Situation};
use crate::world::World;

impl RunRecord {
    /// Counts the time up to an event, as paused or not.
    fn count_time(&mut self, at: Duration) {
        let Some(since) = self.counted_until else {
            return;
        };
        if self.paused.is_empty() {
            self.time_counted += at - since;
        } else {
            self.time_paused += at - since;
        }
        self.counted_until = Some(at);
    }

    fn attempt_started(&mut self, test: TestIndex, lease: Lease, at: Duration) {
        self.counted_until = Some(at);
        self.running.insert(test);
        self.latest_lease.insert(test, lease);
    }

    fn attempt_ended(&mut self, test: TestIndex) {
        self.running.remove(&test);
        self.paused.remove(&test);
    }

    /// The verdict that an agent has reported for the test's latest attempt.
    fn reported_verdict(&self, test: TestIndex) -> Option<&Verdict> {
        self.reported.get(self.latest_lease.get(&test)?)
    }
}

impl World {
    pub(in crate::world) fn check_event(&mut self, run: RunKey, event: &Event) {
        self.record_mut(run).count_time(event.at);
        let record = &self.runs[&run];
        self.require(!record.is_finished, "an event came after the last");
        self.require(
            record.is_stopped || record.time_counted <= record.plan.suite_timeout,
            "a run went on past its time limit",
        );

        match &event.kind {
            EventKind::Notice(text) => self.check_notice(run, text, event.at),
            EventKind::TestStarted { test, lease, .. } => {
                self.record_mut(run)
                    .attempt_started(*test, *lease, event.at);
            }
            EventKind::TestPaused { test, pause } => self.check_pause(run, *test, pause.as_ref()),
            EventKind::AttemptLost { test, .. } => self.record_mut(run).attempt_ended(*test),
            EventKind::TestFinished { test, result } => {
                self.check_result(run, *test, result);
                let record = self.record_mut(run);
                record.attempt_ended(*test);
                record.results.insert(*test, (**result).clone());
            }
            EventKind::RunStopping(cause) => {
                self.check_stop(run, cause);
                self.record_mut(run).is_stopped = true;
            }
            EventKind::RunFinished { .. } => {
                let is_whole = record.results.len() == record.plan.tests.len();
                self.require(is_whole, "a run ended with a test that has no verdict");
                self.record_mut(run).is_finished = true;
                self.last_finish = self.now;
            }
            _ => {}
        }
    }

    fn check_notice(&mut self, run: RunKey, text: &str, at: Duration) {
        self.notices.push(text.to_owned());

        let Some(rest) = text.strip_prefix("no agent has come from ") else {
            return;
        };
        let (launcher, _) = rest.split_once(' ').unwrap();
        let pool = self.runs[&run].plan.pool.as_ref().unwrap();
        self.require(at >= pool.join_timeout, "a launcher was given up on early");
        self.record_mut(run)
            .ended_launchers
            .insert(launcher.to_owned());
        self.situations.insert(Situation::LauncherTimedOut);
    }

    fn check_pause(&mut self, run: RunKey, test: TestIndex, pause: Option<&Pause>) {
        self.require(
            self.runs[&run].running.contains(&test),
            "a test was paused while not running",
        );

        let Some(pause) = pause else {
            self.record_mut(run).paused.remove(&test);
            return;
        };
        self.record_mut(run).paused.insert(test);
        self.situations.insert(match pause {
            Pause::Held { .. } => Situation::Held,
            Pause::Debugger => Situation::Debugged,
        });
    }

    fn check_stop(&mut self, run: RunKey, cause: &StopCause) {
        let record = &self.runs[&run];
        match cause {
            StopCause::SuiteTimeout(limit) => {
                self.require(record.time_counted >= *limit, "a run timed out early");
                if !record.time_paused.is_zero() {
                    self.situations.insert(Situation::TimedOutAfterPause);
                }
            }
            StopCause::FailFast { trigger } => {
                let test = record
                    .plan
                    .tests
                    .iter()
                    .find(|test| test.name == *trigger)
                    .unwrap();
                self.require(test.waiver.is_none(), "a waived failure stopped its run");
            }
            _ => {}
        }
    }

    fn check_result(&mut self, run: RunKey, test: TestIndex, result: &TestResult) {
        let record = &self.runs[&run];
        let verdict = &result.outcome.verdict;
        self.require(
            !record.results.contains_key(&test),
            "a test got two verdicts",
        );

        let due_waiver = match verdict {
            Verdict::Fail(_) => record.plan.tests[test].waiver.as_ref(),
            _ => None,
        };
        self.require(
            result.waiver.as_ref() == due_waiver,
            "a waiver was wrongly given or withheld",
        );

        match verdict {
            Verdict::Pass | Verdict::Fail(_) | Verdict::Skipped(_) => {
                let is_reported = record.reported_verdict(test) == Some(verdict);
                self.require(
                    is_reported,
                    "a test got a verdict that its agent did not give",
                );
                if matches!(verdict, Verdict::Skipped(_)) {
                    self.check_no_agent_offered_to_run(run, test);
                    self.situations.insert(Situation::Skipped);
                }
            }
            Verdict::Cancelled { cause, .. } => {
                let is_void = *cause == StopCause::Abandoned;
                self.require(!is_void, "an attempt counted although its lease was void");
            }
            Verdict::NotStarted(_) => {
                self.require(
                    record.is_stopped,
                    "a test was dropped from a run that goes on",
                );
            }
            Verdict::Blocked { .. } => {
                let has_cause = record.prerequisites(test).any(|(gate, result)| {
                    result.is_some_and(|result| !record.satisfies(gate, result))
                });
                self.require(
                    has_cause,
                    "a test was blocked by prerequisites that allow it",
                );
                self.situations.insert(Situation::Blocked);
            }
            Verdict::Incomplete { reason } if reason.starts_with("no agent") => {
                self.check_lack_of_agents(run, test, reason);
            }
            Verdict::Incomplete { .. } | Verdict::Invalid(_) => {}
        }
    }

    /// A test has been given up on for lack of an agent.
    fn check_lack_of_agents(&mut self, run: RunKey, test: TestIndex, reason: &str) {
        self.require(
            !self.awaits_a_launcher(run),
            "a test was given up on before a launcher had come",
        );
        self.check_doubt_has_cause(run, test, reason);
        if self.has_old_host_in_reach(run, test) {
            self.require(
                reason.contains("too old"),
                "an agent that is too old was not named",
            );
            self.situations.insert(Situation::OnlyOldAgents);
        }
    }
}
