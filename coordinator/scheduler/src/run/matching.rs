//! Which of a run's tests may go to which agent.

use std::collections::BTreeSet;

use relux_model::plan::{Requirements, TestIndex};

use super::members::{Member, MemberState};
use super::{ActiveRun, capacity};
use crate::messages::AgentId;
use crate::queue::{Head, PartitionId};

impl ActiveRun {
    /// Whether the member may be given the partition's tests.
    pub(super) fn suits(&self, member: &Member, partition: PartitionId) -> bool {
        let MemberState::Ready { skips } = &member.state else {
            return false;
        };
        let requirements = self.queue.requirements(partition);
        let labels = &member.info.labels;

        if !requirements.labels.is_subset(labels) {
            return false;
        }
        if !requirements.preferred_labels.is_subset(labels) && self.hopes_for_better(partition) {
            return false;
        }
        !skips.contains(&partition) || self.may_record_verdict(member, partition)
    }

    /// Whether an agent with the partition's preferred labels is here, or may be on its way.
    fn hopes_for_better(&self, partition: PartitionId) -> bool {
        self.preference_met.contains(&partition) || !self.pending_launchers.is_empty()
    }

    /// Whether no agent is still fetching the suite, coming back, or being launched.
    pub(super) fn knows_its_agents(&self) -> bool {
        self.preparing.is_empty() && self.resumption.is_none() && self.pending_launchers.is_empty()
    }

    pub(super) fn has_agent_for(&self, partition: PartitionId) -> bool {
        self.members
            .values()
            .any(|member| self.suits(member, partition))
    }

    /// Whether the agent may be given the test, once it has a slot for it.
    pub fn may_run(&self, agent: AgentId, test: TestIndex) -> bool {
        match (self.members.get(&agent), self.queue.partition_of(test)) {
            (Some(member), Some(partition)) => {
                self.suits(member, partition) && !self.should_leave_to_others(member, test)
            }
            _ => false,
        }
    }

    /// Works out anew which preferred labels can be had. Call it after each change to the members.
    pub(super) fn review_preferences(&mut self) {
        let is_met = |partition: &PartitionId| {
            let preferred = &self.queue.requirements(*partition).preferred_labels;
            let mut usable = self.members.values().filter(|member| !member.is_excluded());
            !preferred.is_empty() && usable.any(|member| preferred.is_subset(&member.info.labels))
        };
        self.preference_met = self.queue.partitions().filter(is_met).collect();
        self.starving_is_stale = true;
    }

    /// For how many of the test's gates the agent would have to fetch all the artifacts.
    pub fn gates_to_fetch(&self, agent: AgentId, test: TestIndex) -> usize {
        let gates = self.plan.tests[test].after.iter();
        gates
            .filter(|&&gate| !self.artifact_holders.contains(&(gate, agent)))
            .count()
    }

    /// The agents that are ready, and of whose slots the run may take another.
    pub fn agents_with_room(&self) -> &BTreeSet<AgentId> {
        &self.with_room
    }

    pub fn has_room(&self, agent: AgentId) -> bool {
        self.with_room.contains(&agent)
    }

    /// Works out anew whether the run may take another of the agent's slots.
    pub(super) fn review_room(&mut self, agent: AgentId) {
        let has_room = self.members.get(&agent).is_some_and(|member| {
            let is_ready = matches!(member.state, MemberState::Ready { .. });
            is_ready && member.slots < capacity(&self.plan, &member.info)
        });
        if has_room {
            self.with_room.insert(agent);
        } else {
            self.with_room.remove(&agent);
        }
    }

    /// How many of the run's leases the agent holds, prefetched tests included.
    pub fn leases_on(&self, agent: AgentId) -> usize {
        self.members.get(&agent).map_or(0, |member| member.leases)
    }

    /// The ready test that should go next to a slot of `agent`, among those whose requirements
    /// `allows` accepts. `last_test` ran in that slot last, and may have left effects warm.
    pub fn pick(
        &self,
        agent: AgentId,
        last_test: Option<TestIndex>,
        allows: impl Fn(&Requirements) -> bool,
    ) -> Option<TestIndex> {
        let member = self.members.get(&agent)?;
        let fits = |head: &Head| {
            self.suits(member, head.partition)
                && allows(self.requirements(head.test))
                && !self.would_share_final_attempt(agent, head.test)
                && !self.should_leave_to_others(member, head.test)
        };
        let mut fitting = self.queue.heads().filter(fits);
        let first = fitting.next()?;

        let warm = match last_test.map(|test| &self.requirements(test).warm) {
            Some(warm) if self.may_reorder && !warm.is_empty() => warm,
            _ => return Some(first.test),
        };

        // A test that can use the warm effects goes ahead of others of its priority.
        let reusing = std::iter::once(first)
            .chain(fitting)
            .take_while(|head| head.priority == first.priority)
            .find(|head| warm.is_subset(&self.queue.requirements(head.partition).warm));
        Some(reusing.unwrap_or(first).test)
    }

    /// Whether a slot may have its next test before the verdict of its last one is known here.
    pub fn allows_prefetch(&self) -> bool {
        !self.plan.fail_fast && !self.plan.keep_order
    }
}
