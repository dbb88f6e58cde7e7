//! What becomes of tests that no agent can take.
//!
//! Their partition is said to starve. The user is told why, and after the plan's `agent_wait` the
//! tests end as incomplete. Waiting behind other tests or runs is not starving: it ends by itself.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use relux_model::verdict::Verdict;

use super::ActiveRun;
use super::members::{Member, MemberState};
use crate::messages::Outbox;
use crate::queue::PartitionId;

const CONDITIONS_UNMET: &str = "no agent that is left meets its conditions";

impl ActiveRun {
    /// When the partition that has starved longest is given up on.
    pub(super) fn starvation_deadline(&self) -> Option<Duration> {
        let earliest = self.starving.values().min()?;
        Some(earliest.saturating_add(self.plan.agent_wait))
    }

    pub(super) fn watch_for_starvation(&mut self, out: &mut Outbox) {
        if self.starving_is_stale && self.knows_its_agents() {
            self.review_starving(out);
        }
        self.give_up_on_starved(out);
    }

    /// Works out anew which partitions starve, and tells the user what is new.
    fn review_starving(&mut self, out: &mut Outbox) {
        let agent_wait = self.plan.agent_wait;
        let mut starving = BTreeMap::new();
        let mut new_reasons = BTreeSet::new();
        for partition in self.queue.partitions() {
            if !self.queue.has_waiting_in(partition) || self.has_agent_for(partition) {
                continue;
            }
            let since = self.starving.get(&partition).copied();
            starving.insert(partition, since.unwrap_or(out.now));

            let is_news =
                since.is_none() || (self.has_new_too_old && self.upgrade_might_help(partition));
            if is_news && !agent_wait.is_zero() {
                new_reasons.insert(self.why_starving(partition));
            }
        }
        self.starving = starving;
        self.starving_is_stale = false;
        self.has_new_too_old = false;

        for reason in new_reasons {
            let text =
                format!("{reason}; waiting up to {agent_wait:?} for one (--agent-wait sets that)");
            self.notice(text, out);
        }
    }

    fn give_up_on_starved(&mut self, out: &mut Outbox) {
        let agent_wait = self.plan.agent_wait;
        let starved: Vec<PartitionId> = self
            .starving
            .extract_if(.., |_, since| out.now >= since.saturating_add(agent_wait))
            .map(|(partition, _)| partition)
            .collect();
        if starved.is_empty() {
            return;
        }

        self.starving_is_stale = true;
        // An agent that is still fetching the suite may be the one that they are waiting for.
        if !self.knows_its_agents() {
            return;
        }

        for partition in starved {
            let verdict = Verdict::Incomplete {
                reason: self.why_starving(partition),
            };
            let tests = self.queue.waiting_in(partition);
            let verdicts = tests.map(|test| (test, verdict.clone())).collect();
            self.settle_waiting(verdicts, out);
        }
    }

    /// Why no agent can take the partition's tests for now, or `None` if one can.
    pub fn why_no_agent(&self, partition: PartitionId) -> Option<String> {
        if self.has_agent_for(partition) {
            return None;
        }
        let reason = if !self.preparing.is_empty() {
            "agents are fetching the suite".to_owned()
        } else if self.resumption.is_some() {
            "agents are coming back after a restart".to_owned()
        } else if let Some(launcher) = self.pending_launchers.keys().next() {
            format!("no agent has come from {launcher} yet")
        } else {
            self.why_starving(partition)
        };
        Some(reason)
    }

    fn why_starving(&self, partition: PartitionId) -> String {
        if self.upgrade_might_help(partition) {
            return format!("no agent can run it: {}", self.describe_too_old(partition));
        }

        let wanted = &self.queue.requirements(partition).labels;
        let has_only_conditions_unmet =
            |member: &Member| !member.is_excluded() && wanted.is_subset(&member.info.labels);
        if self.members.values().any(has_only_conditions_unmet)
            && let Some(doubts) = self.answers.describe_doubts(partition, &self.queue)
        {
            return format!("{CONDITIONS_UNMET}, and it cannot be skipped: {doubts}");
        }

        let missing_count = |member: &&Member| wanted.difference(&member.info.labels).count();
        let Some(closest) = self.members.values().min_by_key(missing_count) else {
            return "no agents are connected".to_owned();
        };
        let name = &closest.info.name;
        let missing: Vec<String> = wanted
            .difference(&closest.info.labels)
            .map(|(key, value)| format!("{key}={value}"))
            .collect();

        match (missing.as_slice(), &closest.state) {
            ([], MemberState::Excluded { reason }) => {
                format!("no agent can run it ({name}: {reason})")
            }
            ([], _) => CONDITIONS_UNMET.to_owned(),
            ([label], _) if wanted.len() == 1 => {
                format!("no agent has the label {label}, which --label gives")
            }
            _ => {
                let labels = missing.join(" and ");
                format!("no agent has all its labels: the closest, {name}, lacks {labels}")
            }
        }
    }
}
