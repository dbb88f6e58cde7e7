//! How agents come, come back, and go.

use std::time::Duration;

use relux_model::agent::{AgentInfo, AgentStatus, Assignment, ResumeState, ToAgent};
use relux_model::ids::Lease;
use relux_model::plan::ResourceClaim;

use super::Scheduler;
use super::leases::LeasedAttempt;
use super::slots::{ConnectedAgent, SlotId, SlotOwner, SlotState};
use crate::messages::{AgentId, Outbox};
use crate::run::ActiveRun;

/// How many times the agents are checked for stalls within [`super::Settings::stall`]. It is not
/// done for every input, since it looks at every slot and lease.
const CHECKS_PER_STALL_TIME: u32 = 4;

/// The name of a limit that the run needs, and that is among the claims `held`.
fn limit_in_common<'a>(run: &'a ActiveRun, held: &[ResourceClaim]) -> Option<&'a str> {
    run.queue
        .partitions()
        .flat_map(|partition| &run.queue.requirements(partition).claims)
        .map(|claim| claim.name.as_str())
        .find(|name| held.iter().any(|claim| claim.name == *name))
}

impl Scheduler {
    /// The connected agents, as `relux fleet status` and the dashboard show them.
    pub fn agents(&self) -> Vec<(AgentId, AgentStatus)> {
        let mut statuses = Vec::with_capacity(self.agents.len());
        for (&id, ConnectedAgent { info, slots }) in &self.agents {
            let status = AgentStatus {
                build: info.build.clone(),
                name: info.name.clone(),
                slots: slots.len(),
                busy: slots.iter().filter(|slot| !slot.is_idle()).count(),
                labels: info.labels.clone(),
                full_isolation: info.isolation_fault.is_none(),
                draining: self.draining.contains(&id),
            };
            statuses.push((id, status));
        }
        statuses
    }

    pub(super) fn agent_joined(
        &mut self,
        id: AgentId,
        mut info: AgentInfo,
        resume_state: &ResumeState,
        out: &mut Outbox,
    ) {
        self.dismiss_earlier_connection(&info, out);
        info.name = self.unused_name(&info.name);
        self.roster.add(&info, out);

        for run in self.runs.values_mut() {
            run.invite(id, &info, resume_state, out);
        }
        for &assignment in &resume_state.leases {
            self.adopt_or_revoke(id, assignment, out);
        }
        for run in self.runs.values_mut() {
            run.agent_returned(&info, resume_state, out);
        }

        self.agents.insert(id, ConnectedAgent::new(info));
        self.with_idle_slot.insert(id);
        for &last_assignment in &resume_state.slots {
            self.reclaim_slot(id, last_assignment, out);
        }

        for &run in &resume_state.runs {
            if !self.runs.contains_key(&run) {
                out.send(id, ToAgent::Release { run });
            }
        }
    }

    /// Dismisses any agent with the same instance. That is nearly always an earlier connection of
    /// the same agent, which has not yet been missed and which nobody reads.
    fn dismiss_earlier_connection(&mut self, info: &AgentInfo, out: &mut Outbox) {
        let earlier = self
            .agents
            .iter()
            .find(|(_, agent)| agent.info.instance == info.instance);
        if let Some((&earlier, _)) = earlier {
            let fault = "it, or an agent with a copy of its state folder, has connected anew";
            self.dismiss(earlier, Some(fault), out);
        }
    }

    /// The wanted name, with a number if it is taken. Results are told apart by the agent's name,
    /// so two live agents cannot share one.
    fn unused_name(&self, wanted: &str) -> String {
        let mut name = wanted.to_owned();
        let mut number = 1;
        while self.agents.values().any(|agent| agent.info.name == name) {
            number += 1;
            name = format!("{wanted}-{number}");
        }
        name
    }

    /// Decides on a lease that an agent has from an earlier connection.
    fn adopt_or_revoke(&mut self, agent: AgentId, assignment: Assignment, out: &mut Outbox) {
        if let Some(run) = self.runs.get_mut(&assignment.run)
            && run.adopt(assignment, agent)
        {
            let attempt = LeasedAttempt {
                agent,
                assignment,
                has_started: true,
                last_heard: out.now,
            };
            self.attempts.insert(assignment.lease, attempt);
        } else {
            out.send(
                agent,
                ToAgent::Revoke {
                    lease: assignment.lease,
                },
            );
        }
    }

    /// Tears down a slot that was in use on an earlier connection. Whatever the slot is doing, it
    /// counts as its last test's until the agent says that it is empty.
    fn reclaim_slot(&mut self, agent: AgentId, last_assignment: Assignment, out: &mut Outbox) {
        let id = SlotId::of(agent, last_assignment);
        if !self.slot(id).is_some_and(SlotState::is_idle) {
            return;
        }

        let Assignment { run, test, .. } = last_assignment;
        let is_known_test = self.runs.get(&run).is_some_and(|run| {
            self.agents[&agent].info.serves(run.pool()) && test < run.plan.tests.len()
        });
        let mut owner = None;
        if is_known_test {
            self.take_claims(id, run, test);
            owner = Some(SlotOwner {
                run,
                last_test: test,
            });
        }

        // Both at once, or the slot would count as idle and give its claims back.
        self.change_slot(id, |slot| {
            slot.owner = owner;
            slot.is_tearing_down = true;
        });
        self.tear_down(id, out);
    }

    /// The agent has shown that it is working on a slot's teardown, or on a lease.
    pub(super) fn note_heartbeat(
        &mut self,
        id: AgentId,
        slot: Option<usize>,
        lease: Option<Lease>,
        now: Duration,
    ) {
        if let Some(index) = slot
            && let Some(agent) = self.agents.get_mut(&id)
            && let Some(slot) = agent.slots.get_mut(index)
        {
            slot.last_heard = now;
        }
        if let Some(lease) = lease
            && let Some(attempt) = self.attempts.get_mut(&lease)
            && attempt.agent == id
        {
            attempt.last_heard = now;
        }
    }

    /// The agents with work that has long had no heartbeat, if it is time to check for them.
    pub(super) fn stalled_agents(&mut self, now: Duration) -> Vec<AgentId> {
        let Some(stall) = self.settings.stall else {
            return Vec::new();
        };
        if now < self.next_stall_check {
            return Vec::new();
        }
        self.next_stall_check = now.saturating_add(stall / CHECKS_PER_STALL_TIME);

        let is_stale = |last_heard: Duration| now.saturating_sub(last_heard) >= stall;
        let mut stalled = Vec::new();
        for (&id, agent) in &self.agents {
            let mut tearing_down = agent.slots.iter().filter(|slot| slot.is_tearing_down);
            if tearing_down.any(|slot| is_stale(slot.last_heard)) {
                stalled.push(id);
            }
        }
        for attempt in self.attempts.values() {
            if is_stale(attempt.last_heard) {
                stalled.push(attempt.agent);
            }
        }
        stalled
    }

    /// The agent wants no more tests.
    pub(super) fn start_draining(&mut self, agent: AgentId, out: &mut Outbox) {
        self.draining.insert(agent);
        self.roster.remove(&self.agents[&agent].info, out);
        for run in self.runs.values_mut() {
            run.exclude(agent, "it is shutting down", out);
        }
        self.cancel_prefetches_on(agent, out);
    }

    /// Dismisses each draining agent whose tests are over and whose files have been collected.
    pub(super) fn dismiss_drained(&mut self, out: &mut Outbox) {
        for id in self.draining.clone() {
            for run in self.runs.values_mut() {
                run.collect_when_idle(id, out);
            }

            let has_drained = self.runs.values().all(|run| run.is_done_with(id))
                && self.agents[&id].slots.iter().all(SlotState::is_idle);
            if has_drained {
                self.dismiss(id, None, out);
            }
        }
    }

    /// Dismisses the agents that were launched for a run that is over.
    pub(super) fn dismiss_pool(&mut self, pool: &str, out: &mut Outbox) {
        let launched: Vec<AgentId> = self
            .agents
            .iter()
            .filter(|(_, agent)| agent.info.pool.as_deref() == Some(pool))
            .map(|(&id, _)| id)
            .collect();
        for id in launched {
            self.dismiss(id, None, out);
        }
    }

    /// Tells an agent to exit, for a fault or because its work is done, and forgets it.
    pub(super) fn dismiss(&mut self, id: AgentId, fault: Option<&str>, out: &mut Outbox) {
        out.send(
            id,
            ToAgent::Shutdown {
                fault: fault.map(str::to_owned),
            },
        );
        self.remove_agent(id, fault.unwrap_or("it has drained"), out);
    }

    /// Forgets an agent, and takes its tests back.
    pub(super) fn remove_agent(&mut self, id: AgentId, reason: &str, out: &mut Outbox) {
        let held = self.clear_slots(id);
        let Some(agent) = self.agents.remove(&id) else {
            return;
        };
        let name = &agent.info.name;
        self.with_idle_slot.remove(&id);
        self.draining.remove(&id);
        self.roster.remove(&agent.info, out);

        for (lease, attempt) in self
            .attempts
            .extract_if(.., |_, attempt| attempt.agent == id)
        {
            self.open_prefetches.remove(&lease);
            let Assignment { run, test, .. } = attempt.assignment;
            let Some(run) = self.runs.get_mut(&run) else {
                continue;
            };
            if attempt.has_started {
                run.attempt_lost(test, id, format!("agent {name} was lost: {reason}"), out);
            } else {
                run.prefetch_returned(test, id, out);
            }
        }

        let grace = self.settings.grace;
        for run in self.runs.values_mut() {
            run.agent_lost(id, reason, out);
            if let Some(limit) = limit_in_common(run, &held) {
                let text = format!(
                    "what agent {name} held of the limit on {limit} stays taken for {grace:?}"
                );
                run.notice(text, out);
            }
        }
        self.limits.quarantine(held, out.now.saturating_add(grace));
    }

    /// Frees all the agent's slots. Returns the claims that they held, which are still taken.
    fn clear_slots(&mut self, agent: AgentId) -> Vec<ResourceClaim> {
        let slot_count = self.agents.get(&agent).map_or(0, |agent| agent.slots.len());
        let mut held = Vec::new();
        for index in 0..slot_count {
            self.change_slot(SlotId { agent, index }, |slot| {
                held.append(&mut slot.claims);
                *slot = SlotState::default();
            });
        }
        held
    }
}
