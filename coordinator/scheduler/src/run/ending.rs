//! What brings a run to its end: a stop, a deadline, or the last verdict.

use std::collections::BTreeMap;
use std::time::Duration;

use relux_model::agent::ToAgent;
use relux_model::attach::Pause;
use relux_model::event::EventKind;
use relux_model::plan::TestIndex;
use relux_model::verdict::{StopCause, Verdict};

use super::ActiveRun;
use crate::messages::{AgentId, Outbox};

/// How long an agent may take to fetch a suite, to send its artifacts, or to finish its cleanups
/// after a stop. It is enough for a few gigabytes on a slow link; a transfer that stalls fails
/// sooner by itself.
const AGENT_REPLY_TIMEOUT: Duration = Duration::from_secs(15 * 60);

/// The state of a run that has been told to stop.
pub(super) struct Stopping {
    pub cause: StopCause,
    /// Since when the agents have been expected to end the run's tests.
    pub since: Duration,
}

fn is_overdue(since: Duration, now: Duration) -> bool {
    now >= since + AGENT_REPLY_TIMEOUT
}

/// Of the agents that have each owed a reply since some time, those whose time is up.
fn overdue_agents(owing: &BTreeMap<AgentId, Duration>, now: Duration) -> Vec<AgentId> {
    owing
        .iter()
        .filter(|(_, since)| is_overdue(**since, now))
        .map(|(&agent, _)| agent)
        .collect()
}

impl ActiveRun {
    /// Why the run was stopped, if it was.
    pub(super) fn stop_cause(&self) -> Option<StopCause> {
        self.stopping
            .as_ref()
            .map(|stopping| stopping.cause.clone())
    }

    /// Starts no more tests, and interrupts those that are running. Only the first cause counts.
    pub fn stop(&mut self, cause: StopCause, out: &mut Outbox) {
        if self.stopping.is_some() {
            return;
        }

        self.emit(EventKind::RunStopping(cause.clone()), out);
        for (&agent, member) in &self.members {
            if member.leases > 0 {
                out.send(
                    agent,
                    ToAgent::Stop {
                        run: self.key,
                        cause: cause.clone(),
                    },
                );
            }
        }

        let verdicts = self
            .queue
            .partitions()
            .flat_map(|partition| self.queue.waiting_in(partition))
            .map(|test| (test, Verdict::NotStarted(cause.clone())))
            .collect();
        self.settle_waiting(verdicts, out);
        self.stopping = Some(Stopping {
            cause,
            since: out.now,
        });
    }

    /// A test has been paused, or with `None` goes on.
    pub fn pause(&mut self, test: TestIndex, pause: Option<Pause>, out: &mut Outbox) {
        match pause {
            Some(_) => self.clock.pause(test, out.now),
            None => self.clock.unpause(test, out.now),
        }
        self.emit(EventKind::TestPaused { test, pause }, out);
    }

    /// When [`Self::expire`] next has something to do.
    pub fn next_deadline(&self) -> Option<Duration> {
        let stopping_since = self.stopping.as_ref().map(|stopping| &stopping.since);
        let replies = self
            .preparing
            .values()
            .chain(self.collecting.values())
            .chain(stopping_since)
            .map(|&since| since + AGENT_REPLY_TIMEOUT);
        let suite = self.clock.deadline().filter(|_| self.stopping.is_none());

        replies
            .chain(suite)
            .chain(self.starvation_deadline())
            .chain(self.pending_launchers.values().copied())
            .chain(self.resumption_deadline())
            .min()
    }

    /// Acts on the deadlines that have passed. Returns the agents that have to be given up on.
    pub fn expire(&mut self, out: &mut Outbox) -> Vec<AgentId> {
        self.end_resumption_if_due(out);
        self.give_up_on_late_launchers(out);

        for agent in overdue_agents(&self.preparing, out.now) {
            let minutes = AGENT_REPLY_TIMEOUT.as_secs() / 60;
            let reason = format!("it has not fetched the suite in {minutes} minutes");
            self.exclude(agent, &reason, out);
        }

        if self
            .clock
            .deadline()
            .is_some_and(|deadline| out.now >= deadline)
        {
            self.stop(StopCause::SuiteTimeout(self.plan.suite_timeout), out);
        }

        let mut stuck = overdue_agents(&self.collecting, out.now);
        if let Some(stopping) = &mut self.stopping
            && is_overdue(stopping.since, out.now)
        {
            stopping.since = out.now;
            let busy = self.members.iter().filter(|(_, member)| member.is_busy());
            stuck.extend(busy.map(|(&agent, _)| agent));
        }

        self.watch_for_starvation(out);
        stuck
    }

    /// Takes the run as far towards its end as it can go now, and returns whether it is over.
    pub fn try_finish(&mut self, out: &mut Outbox) -> bool {
        self.watch_for_starvation(out);
        if self.unsettled > 0 || self.awaits_returning_agent() {
            return false;
        }

        let agents: Vec<AgentId> = self.members.keys().copied().collect();
        for &agent in &agents {
            self.collect_when_idle(agent, out);
        }
        if !agents.iter().all(|&agent| self.is_done_with(agent)) {
            return false;
        }

        for agent in agents {
            out.send(agent, ToAgent::Release { run: self.key });
        }
        self.emit(
            EventKind::RunFinished {
                stopped: self.stop_cause(),
            },
            out,
        );
        true
    }
}
