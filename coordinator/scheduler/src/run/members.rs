//! How an agent joins a run, and how it leaves with its files collected.

use std::collections::BTreeSet;

use relux_model::Bundle;
use relux_model::agent::{AgentInfo, ToAgent};
use relux_model::event::EventKind;
use relux_model::ids::Instance;
use relux_model::plan::{Isolation, TestIndex};

use super::{Member, Run, Standing, capacity, is_capable};
use crate::queue::PartitionId;
use crate::{AgentId, Out};

impl Run {
    /// `was_here` says that the agent still has the run from an earlier link.
    pub fn invite(&mut self, agent: AgentId, info: &AgentInfo, was_here: bool, out: &mut Out) {
        if !info.serves(self.pool()) {
            return;
        }
        if let Some((cause, _)) = self.stopped.clone().filter(|_| was_here) {
            out.send(
                agent,
                ToAgent::Stop {
                    run: self.key,
                    cause,
                },
            );
        }
        let has_work = self.unsettled > 0 && self.stopped.is_none();
        let has_labels = || {
            self.queue
                .partitions()
                .any(|it| self.queue.requirements(it).labels.is_subset(&info.labels))
        };
        let standing = match info
            .isolation_fault
            .as_ref()
            .filter(|_| self.plan.isolation == Isolation::Full)
        {
            Some(fault) => Standing::SetAside {
                reason: fault.clone(),
            },
            // It is spared the download, and its labels explain why no test goes there.
            None if !has_work || !has_labels() => Standing::SetAside {
                reason: String::new(),
            },
            None if !is_capable(&self.plan, info) => {
                self.too_old.insert(agent);
                self.has_new_too_old = true;
                Standing::SetAside {
                    reason: "it is too old".to_owned(),
                }
            }
            None => {
                out.send(
                    agent,
                    ToAgent::Prepare {
                        run: self.key,
                        probes: self.queue.probes(),
                    },
                );
                self.preparing.insert(agent, out.now);
                Standing::Preparing
            }
        };
        let has_files = was_here && !self.collected.contains(&info.instance);
        self.members.insert(
            agent,
            Member {
                info: info.clone(),
                standing,
                slots: 0,
                leases: 0,
                has_files,
            },
        );
        self.review_wishes();
        self.call_the_roll(out);
    }

    pub fn prepared(&mut self, agent: AgentId, skips: &[TestIndex], out: &mut Out) {
        let (Some(_), Some(member)) = (self.preparing.remove(&agent), self.members.get_mut(&agent))
        else {
            return;
        };
        let skips: BTreeSet<PartitionId> = skips
            .iter()
            .filter_map(|&test| self.queue.partition_of(test))
            .collect();
        let would_run = |it: &PartitionId| {
            !skips.contains(it)
                && self
                    .queue
                    .requirements(*it)
                    .labels
                    .is_subset(&member.info.labels)
        };
        self.runnable
            .extend(self.queue.partitions().filter(would_run));
        member.standing = Standing::Ready { skips };
        self.members_changed = true;
        let (name, slots, jobs) = (
            member.info.name.clone(),
            member.info.slots,
            capacity(&self.plan, &member.info),
        );
        if slots > jobs
            && self.plan.tests.len() > jobs * self.members.len()
            && !self.has_mentioned_jobs
        {
            self.has_mentioned_jobs = true;
            let advice = "if the suite's tests can share a host, raise it with -j; if not, --isolation full lets them";
            self.notice(
                format!(
                    "agent {name} has {slots} slots, but jobs = {jobs} leaves some idle; {advice}"
                ),
                out,
            );
        }
        self.review_room(agent);
    }

    /// Gives the agent no more of this run's tests.
    pub fn set_aside(&mut self, agent: AgentId, reason: &str, out: &mut Out) {
        let Some(member) = self
            .members
            .get_mut(&agent)
            .filter(|it| !matches!(it.standing, Standing::SetAside { .. }))
        else {
            return;
        };
        member.standing = Standing::SetAside {
            reason: reason.to_owned(),
        };
        let text = format!("agent {} is set aside: {reason}", member.info.name);
        self.preparing.remove(&agent);
        self.with_room.remove(&agent);
        self.review_wishes();
        self.notice(text, out);
    }

    /// Its attempts have been reported lost already.
    pub fn agent_lost(&mut self, agent: AgentId, reason: &str, out: &mut Out) {
        self.preparing.remove(&agent);
        self.collecting.remove(&agent);
        self.too_old.remove(&agent);
        self.with_room.remove(&agent);
        if let Some(member) = self
            .members
            .remove(&agent)
            .filter(|member| member.has_files)
        {
            self.do_without(
                member.info.instance,
                &format!("agent {} was lost ({reason})", member.info.name),
                out,
            );
        }
        self.review_wishes();
        self.call_the_roll(out);
    }

    pub(super) fn do_without(&self, holder: Instance, news: &str, out: &mut Out) {
        let loss = "its part of the run's shared artifacts, and the logs of its warm effects, will be missing";
        self.notice(format!("{news}; unless it comes back, {loss}"), out);
        self.emit(
            EventKind::AgentLeft {
                holder,
                was_collected: false,
            },
            out,
        );
    }

    /// Collects the agent's files once it has nothing else of this run. Returns whether the run is done with it.
    pub fn let_go(&mut self, agent: AgentId, out: &mut Out) -> bool {
        let Some(member) = self.members.get(&agent) else {
            return true;
        };
        let is_busy = member.slots > 0 || member.leases > 0;
        if !is_busy && member.has_files && !self.collecting.contains_key(&agent) {
            self.collecting.insert(agent, out.now);
            out.send(agent, ToAgent::Collect { run: self.key });
        }
        !is_busy && !member.has_files
    }

    pub fn collected(
        &mut self,
        agent: AgentId,
        bundle: Option<Bundle>,
        fault: Option<String>,
        out: &mut Out,
    ) {
        let (Some(_), Some(member)) =
            (self.collecting.remove(&agent), self.members.get_mut(&agent))
        else {
            return;
        };
        member.has_files = false;
        let (agent, holder) = (member.info.name.clone(), member.info.instance);
        self.collected.insert(holder);
        self.emit(
            EventKind::AgentLeft {
                holder,
                was_collected: true,
            },
            out,
        );
        if let Some(fault) = fault {
            self.notice(
                format!("the shared artifacts of agent {agent} are not all here: {fault}"),
                out,
            );
        }
        if let Some(bundle) = bundle {
            self.emit(EventKind::ArtifactsCollected { agent, bundle }, out);
        }
    }
}
