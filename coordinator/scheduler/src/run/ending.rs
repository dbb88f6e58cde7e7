//! What brings a run to its end: a stop, a deadline, or the last verdict.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use relux_model::agent::ToAgent;
use relux_model::attach::Pause;
use relux_model::event::EventKind;
use relux_model::plan::TestIndex;
use relux_model::verdict::{StopCause, Verdict};

use super::{Member, Run, Standing};
use crate::queue::PartitionId;
use crate::{AgentId, Out};

/// For an agent to fetch a suite, to send its artifacts, and to finish its cleanups after a stop. Enough for a few
/// gigabytes on a slow link; a transfer that stalls fails sooner by itself.
const AGENT_PATIENCE: Duration = Duration::from_secs(15 * 60);

impl Run {
    pub fn stop(&mut self, cause: StopCause, out: &mut Out) {
        if self.stopped.is_some() {
            return;
        }
        self.emit(EventKind::RunStopping(cause.clone()), out);
        for (&agent, _) in self.members.iter().filter(|(_, member)| member.leases > 0) {
            out.send(
                agent,
                ToAgent::Stop {
                    run: self.key,
                    cause: cause.clone(),
                },
            );
        }
        let waiting = self
            .queue
            .partitions()
            .flat_map(|partition| self.queue.waiting_in(partition));
        self.settle_waiting(
            waiting
                .map(|test| (test, Verdict::NotStarted(cause.clone())))
                .collect(),
            out,
        );
        self.stopped = Some((cause, out.now));
    }

    pub fn pause(&mut self, test: TestIndex, pause: Option<Pause>, out: &mut Out) {
        let _ = if pause.is_some() {
            self.paused.insert(test)
        } else {
            self.paused.remove(&test)
        };
        self.emit(EventKind::TestPaused { test, pause }, out);
    }

    /// Moves the run's deadline on by the time that tests have stood still. Returns whether none does now.
    pub(super) fn count_paused_time(&mut self, now: Duration) -> bool {
        let since = std::mem::replace(
            &mut self.paused_since,
            (!self.paused.is_empty()).then_some(now),
        );
        self.suite_deadline = self
            .suite_deadline
            .map(|it| it.saturating_add(now.saturating_sub(since.unwrap_or(now))));
        self.paused.is_empty()
    }

    pub fn next_deadline(&self) -> Option<Duration> {
        let owed = self
            .preparing
            .values()
            .chain(self.collecting.values())
            .chain(self.stopped.iter().map(|it| &it.1));
        let starving = self
            .starving
            .values()
            .map(|since| since.saturating_add(self.plan.agent_wait));
        let suite = self
            .suite_deadline
            .filter(|_| self.stopped.is_none() && self.paused_since.is_none());
        let awaited = self
            .absent
            .values()
            .copied()
            .chain(self.resumption_deadline());
        owed.map(|since| *since + AGENT_PATIENCE)
            .chain(starving)
            .chain(suite)
            .chain(awaited)
            .min()
    }

    /// Acts on the deadlines that have passed. Returns the agents that have to be given up on.
    pub fn expire(&mut self, out: &mut Out) -> Vec<AgentId> {
        self.end_resumption(out);
        self.give_up_on_late_launchers(out);
        let now = out.now;
        let overdue = |owed: &BTreeMap<AgentId, Duration>| -> Vec<AgentId> {
            owed.iter()
                .filter(|(_, since)| now >= **since + AGENT_PATIENCE)
                .map(|(&agent, _)| agent)
                .collect()
        };
        for agent in overdue(&self.preparing) {
            self.set_aside(
                agent,
                &format!(
                    "it has not fetched the suite in {} minutes",
                    AGENT_PATIENCE.as_secs() / 60
                ),
                out,
            );
        }
        if self.count_paused_time(now)
            && self.suite_deadline.is_some_and(|deadline| now >= deadline)
        {
            self.stop(StopCause::SuiteTimeout(self.plan.suite_timeout), out);
        }
        let mut stuck = overdue(&self.collecting);
        if let Some((_, since)) = self
            .stopped
            .as_mut()
            .filter(|(_, since)| now >= *since + AGENT_PATIENCE)
        {
            *since = now;
            stuck.extend(
                self.members
                    .iter()
                    .filter(|(_, it)| it.slots > 0 || it.leases > 0)
                    .map(|(&agent, _)| agent),
            );
        }
        self.watch_for_starvation(out);
        stuck
    }

    /// Returns true when the run is over.
    pub fn advance(&mut self, out: &mut Out) -> bool {
        self.watch_for_starvation(out);
        if self.unsettled > 0 || self.awaits_an_agent() {
            return false;
        }
        let agents: Vec<AgentId> = self.members.keys().copied().collect();
        if agents
            .iter()
            .filter(|&&agent| !self.let_go(agent, out))
            .count()
            > 0
        {
            return false;
        }
        agents
            .into_iter()
            .for_each(|agent| out.send(agent, ToAgent::Release { run: self.key }));
        self.emit(
            EventKind::RunFinished {
                stopped: self.stopped.clone().map(|(cause, _)| cause),
            },
            out,
        );
        true
    }

    /// Waiting behind other tests or runs is not starving: that ends by itself.
    fn watch_for_starvation(&mut self, out: &mut Out) {
        let (now, patience) = (out.now, self.plan.agent_wait);
        if self.knows_its_agents() && std::mem::take(&mut self.members_changed) {
            let is_starving = |it: &PartitionId| {
                self.queue.waiting_in(*it).next().is_some()
                    && !self.members.values().any(|member| self.suits(member, *it))
            };
            let starving: Vec<PartitionId> = self.queue.partitions().filter(is_starving).collect();
            let has_new_too_old = std::mem::take(&mut self.has_new_too_old);
            let is_news = |partition: PartitionId| {
                !self.starving.contains_key(&partition)
                    || has_new_too_old && self.upgrade_might_help(partition)
            };
            let news = starving
                .iter()
                .filter(|&&partition| is_news(partition) && !patience.is_zero());
            for reason in news
                .map(|&partition| self.why_starving(partition))
                .collect::<BTreeSet<_>>()
            {
                self.notice(
                    format!(
                        "{reason}; waiting up to {patience:?} for one (--agent-wait sets that)"
                    ),
                    out,
                );
            }
            self.starving = starving
                .into_iter()
                .map(|it| (it, self.starving.get(&it).copied().unwrap_or(now)))
                .collect();
        }
        let expired: Vec<_> = self
            .starving
            .extract_if(.., |_, since| now >= since.saturating_add(patience))
            .collect();
        // An agent that is still fetching the suite may be the one that they are waiting for.
        self.members_changed |= !expired.is_empty();
        for (partition, _) in expired
            .into_iter()
            .filter(|_| self.knows_its_agents())
            .collect::<Vec<_>>()
        {
            let verdict = Verdict::Incomplete {
                reason: self.why_starving(partition),
            };
            self.settle_waiting(
                self.queue
                    .waiting_in(partition)
                    .map(|test| (test, verdict.clone()))
                    .collect(),
                out,
            );
        }
    }

    /// `None` if some agent could run the partition's tests.
    pub fn lack_of_agents(&self, partition: PartitionId) -> Option<String> {
        Some(match self.absent.keys().next() {
            _ if self
                .members
                .values()
                .any(|member| self.suits(member, partition)) =>
            {
                return None;
            }
            _ if !self.preparing.is_empty() => "agents are fetching the suite".to_owned(),
            _ if self.resumption.is_some() => "agents are coming back after a restart".to_owned(),
            Some(launcher) => format!("no agent has come from {launcher} yet"),
            None => self.why_starving(partition),
        })
    }

    fn why_starving(&self, partition: PartitionId) -> String {
        if self.upgrade_might_help(partition) {
            return format!("no agent can run it: {}", self.describe_too_old(partition));
        }
        let wanted = &self.queue.requirements(partition).labels;
        let lacking = |member: &Member| {
            Vec::from_iter(
                wanted
                    .difference(&member.info.labels)
                    .map(|(key, value)| format!("{key}={value}")),
            )
        };
        let Some(closest) = self
            .members
            .values()
            .min_by_key(|member| lacking(member).len())
        else {
            return "no agents are connected".to_owned();
        };
        match (&lacking(closest)[..], &closest.standing) {
            ([], Standing::SetAside { reason }) => {
                format!("no agent can run it ({}: {reason})", closest.info.name)
            }
            ([], _) => "no agent that is left meets its conditions".to_owned(),
            ([one], _) if wanted.len() == 1 => {
                format!("no agent has the label {one}, which --label gives")
            }
            (some, _) => {
                format!(
                    "no agent has all its labels: the closest, {}, lacks {}",
                    closest.info.name,
                    some.join(" and ")
                )
            }
        }
    }
}
