//! How agents come, come back, and go.

use std::time::Duration;

use relux_model::agent::{AgentInfo, Assignment, ResumeState, ToAgent};
use relux_model::ids::Lease;

use super::run::Run;
use super::slots::{Agent, Attempt, Slot};
use super::{AgentId, Out, Scheduler};

impl Scheduler {
    pub(super) fn join(
        &mut self,
        id: AgentId,
        mut info: AgentInfo,
        resume_state: &ResumeState,
        out: &mut Out,
    ) {
        // Nearly always an earlier link that we have not yet missed, and that nobody reads.
        if let Some((&earlier, _)) = self
            .agents
            .iter()
            .find(|(_, agent)| agent.info.instance == info.instance)
        {
            self.dismiss(
                earlier,
                Some("it, or an agent with a copy of its state folder, has connected anew"),
                out,
            );
        }
        // Results are told apart by the agent's name, so two live agents cannot share one.
        let numbered = (2..).map(|number| format!("{}-{number}", info.name));
        let mut names = [info.name.clone()].into_iter().chain(numbered);
        info.name = names
            .find(|name| self.agents.values().all(|agent| agent.info.name != *name))
            .unwrap_or_default();

        self.runs
            .values_mut()
            .for_each(|run| run.invite(id, &info, resume_state.runs.contains(&run.key), out));
        for &order in &resume_state.leases {
            if self
                .runs
                .get_mut(&order.run)
                .is_some_and(|run| run.adopt(order, id))
            {
                self.attempts.insert(
                    order.lease,
                    Attempt {
                        agent: id,
                        order,
                        has_started: true,
                        heard: out.now,
                    },
                );
            } else {
                out.send(id, ToAgent::Revoke { lease: order.lease });
            }
        }
        self.runs
            .values_mut()
            .for_each(|run| run.welcome_back(&info, resume_state.runs.contains(&run.key), out));
        self.agents.insert(id, Agent::new(info));
        self.with_idle_slot.insert(id);
        resume_state
            .slots
            .iter()
            .for_each(|&order| self.reclaim_slot(id, order, out));
        for &run in resume_state
            .runs
            .iter()
            .filter(|run| !self.runs.contains_key(run))
        {
            out.send(id, ToAgent::Release { run });
        }
    }

    /// Whatever the slot is doing, it counts as its last test's until the agent says that it is empty.
    fn reclaim_slot(
        &mut self,
        id: AgentId,
        Assignment {
            run, test, slot, ..
        }: Assignment,
        out: &mut Out,
    ) {
        let may_serve = |run: &&Run| {
            self.agents
                .get(&id)
                .is_some_and(|agent| agent.info.serves(run.pool()))
        };
        let planned = self
            .runs
            .get(&run)
            .filter(may_serve)
            .and_then(|run| run.plan.tests.get(test));
        let Some(place) = self
            .agents
            .get_mut(&id)
            .and_then(|it| it.slots.get_mut(slot))
            .filter(|it| it.is_idle())
        else {
            return;
        };
        let tenant = planned
            .map(|planned| {
                self.limits
                    .take(&planned.requirements.claims, &mut place.claims)
            })
            .map(|()| (run, test));
        self.change_slot(id, slot, |slot| {
            (slot.tenant, slot.is_cooling) = (tenant, true)
        });
        self.teardown(id, slot, out);
    }

    pub(super) fn note_pulse(
        &mut self,
        id: AgentId,
        slot: Option<usize>,
        lease: Option<Lease>,
        now: Duration,
    ) {
        if let Some(slot) = slot.and_then(|slot| self.agents.get_mut(&id)?.slots.get_mut(slot)) {
            slot.heard = now;
        }
        if let Some(attempt) = lease
            .and_then(|lease| self.attempts.get_mut(&lease))
            .filter(|it| it.agent == id)
        {
            attempt.heard = now;
        }
    }

    /// The agents with work that has long had no pulse. It looks only now and then, since it looks at everything.
    pub(super) fn stalled(&mut self, now: Duration) -> Vec<AgentId> {
        let Some(stall) = self.settings.stall.filter(|_| now >= self.next_stall_check) else {
            return Vec::new();
        };
        self.next_stall_check = now.saturating_add(stall / 4);
        let is_stale = |heard: Duration| now.saturating_sub(heard) >= stall;
        let cooling = self.agents.iter().filter(|(_, it)| {
            it.slots
                .iter()
                .any(|slot| slot.is_cooling && is_stale(slot.heard))
        });
        let working = self
            .attempts
            .values()
            .filter(|attempt| is_stale(attempt.heard))
            .map(|attempt| attempt.agent);
        cooling.map(|(&id, _)| id).chain(working).collect()
    }

    /// A draining agent goes once its tests are over and its files have been collected.
    pub(super) fn dismiss_drained(&mut self, out: &mut Out) {
        for id in self.draining.clone() {
            // Every run is asked, so that they all collect at once.
            let holding_on = self
                .runs
                .values_mut()
                .map(|run| run.let_go(id, out))
                .filter(|is_free| !is_free)
                .count();
            if holding_on == 0 && self.agents[&id].slots.iter().all(Slot::is_idle) {
                self.dismiss(id, None, out);
            }
        }
    }

    pub(super) fn dismiss_crew(&mut self, pool: &str, out: &mut Out) {
        let members = self
            .agents
            .iter()
            .filter(|(_, agent)| agent.info.pool.as_deref() == Some(pool));
        Vec::from_iter(members.map(|(&id, _)| id))
            .into_iter()
            .for_each(|id| self.dismiss(id, None, out));
    }

    pub(super) fn dismiss(&mut self, id: AgentId, fault: Option<&str>, out: &mut Out) {
        out.send(
            id,
            ToAgent::Shutdown {
                fault: fault.map(str::to_owned),
            },
        );
        self.lose(id, fault.unwrap_or("it has drained"), out);
    }

    pub(super) fn lose(&mut self, id: AgentId, reason: &str, out: &mut Out) {
        let (grace, mut held) = (self.settings.grace, Vec::new());
        for slot in 0..self.agents.get(&id).map_or(0, |agent| agent.slots.len()) {
            self.change_slot(id, slot, |slot| held.extend(std::mem::take(slot).claims));
        }
        let Some(agent) = self.agents.remove(&id) else {
            return;
        };
        self.with_idle_slot.remove(&id);
        self.draining.remove(&id);
        for (
            lease,
            Attempt {
                order, has_started, ..
            },
        ) in self.attempts.extract_if(.., |_, it| it.agent == id)
        {
            self.offers.remove(&lease);
            match self.runs.get_mut(&order.run) {
                Some(run) if has_started => run.lost(
                    order.test,
                    id,
                    format!("agent {} was lost: {reason}", agent.info.name),
                    out,
                ),
                Some(run) => run.returned(order.test, id, out),
                None => {}
            }
        }
        for run in self.runs.values_mut() {
            run.agent_lost(id, reason, out);
            let claims = run
                .queue
                .partitions()
                .flat_map(|partition| &run.queue.requirements(partition).claims);
            if let Some(draw) = { claims }.find(|draw| held.iter().any(|it| it.name == draw.name)) {
                let (name, limit) = (&agent.info.name, &draw.name);
                run.notice(
                    format!(
                        "what agent {name} held of the limit on {limit} stays taken for {grace:?}"
                    ),
                    out,
                );
            }
        }
        self.limits.quarantine(held, out.now.saturating_add(grace));
    }
}
