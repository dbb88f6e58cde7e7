//! What each slot is doing, and how leases begin and end.
//!
//! ```text
//! free --start--> running --its test ends--> free, or warm --start--> running
//!                  |   ^                               `--cool--> cooling --> free
//!                  `---' its offer starts
//! ```
//!
//! A slot belongs to one run from its first test until it is free again.

use std::collections::BTreeSet;
use std::time::Duration;

use relux_model::Bundle;
use relux_model::agent::{AgentInfo, Assignment, AttemptEnd, ToAgent};
use relux_model::event::TestResult;
use relux_model::ids::{Lease, RunKey};
use relux_model::plan::{ResourceClaim, TestIndex};

use super::placement::{LEAD_TIME, OFFER_LIFETIME};
use super::{AgentId, Out, Scheduler};

pub(super) struct Agent {
    pub info: AgentInfo,
    pub slots: Vec<Slot>,
}

impl Agent {
    pub fn new(info: AgentInfo) -> Self {
        Self {
            slots: std::iter::repeat_with(Slot::default)
                .take(info.slots)
                .collect(),
            info,
        }
    }
}

#[derive(Default)]
pub(super) struct Slot {
    /// The run that it belongs to, and the test that started here last.
    pub tenant: Option<(RunKey, TestIndex)>,
    pub running: Option<Lease>,
    pub offer: Option<Lease>,
    pub is_cooling: bool,
    pub claims: Vec<ResourceClaim>,
    /// When it last gave a sign of life while cooling.
    pub heard: Duration,
}

impl Slot {
    /// Free, or warm.
    pub fn is_idle(&self) -> bool {
        self.running.is_none() && self.offer.is_none() && !self.is_cooling
    }

    pub fn is_warm(&self) -> bool {
        self.is_idle() && self.tenant.is_some()
    }
}

/// A lease outlasts its slot's part in it, while the logs are on their way.
pub(super) struct Attempt {
    pub agent: AgentId,
    pub order: Assignment,
    pub has_started: bool,
    /// When the agent last showed that it is working on it.
    pub heard: Duration,
}

impl Scheduler {
    /// Changes a slot, and keeps all that is derived from slots in step.
    pub(super) fn change_slot(
        &mut self,
        id: AgentId,
        index: usize,
        change: impl FnOnce(&mut Slot),
    ) {
        let Some(agent) = self.agents.get_mut(&id) else {
            return;
        };
        let Some(slot) = agent.slots.get_mut(index) else {
            return;
        };
        let (tenant_before, was_running) = (slot.tenant, slot.running.is_some());
        change(slot);
        if let Some((key, last)) = slot.tenant.or(tenant_before)
            && let Some(run) = self.runs.get_mut(&key)
        {
            run.claim.running =
                run.claim.running + usize::from(slot.running.is_some()) - usize::from(was_running);
            let requirements = run.requirements(last);
            if slot.is_idle() {
                slot.tenant.take_if(|_| requirements.warm.is_empty());
                let stays = |draw: &ResourceClaim| {
                    requirements
                        .claims
                        .iter()
                        .any(|own| own.stays && own.name == draw.name)
                };
                self.limits.release(&mut slot.claims, |draw| {
                    slot.tenant.is_some() && stays(draw)
                });
            }
            if slot.tenant.is_some() != tenant_before.is_some() {
                run.count_slot(id, slot.tenant.is_some());
            }
        }
        let note = |list: &mut BTreeSet<AgentId>, has: fn(&Slot) -> bool| match agent
            .slots
            .iter()
            .any(has)
        {
            true => list.insert(id),
            false => list.remove(&id),
        };
        note(&mut self.with_idle_slot, Slot::is_idle);
        note(&mut self.with_warm_slot, Slot::is_warm);
    }

    fn lease(
        &mut self,
        key: RunKey,
        test: TestIndex,
        agent: AgentId,
        slot: usize,
        now: Duration,
    ) -> Assignment {
        self.leases_given += 1;
        let is_limited = self
            .runs
            .get(&key)
            .is_some_and(|run| !run.requirements(test).claims.is_empty());
        let order = Assignment {
            run: key,
            lease: Lease(self.leases_given),
            test,
            slot,
            is_limited,
        };
        self.attempts.insert(
            order.lease,
            Attempt {
                agent,
                order,
                has_started: false,
                heard: now,
            },
        );
        if let Some(run) = self.runs.get_mut(&key) {
            run.claim.last_served = self.leases_given;
            run.leased(test, agent);
        }
        order
    }

    /// Starts a test in an idle slot.
    pub(super) fn start(
        &mut self,
        key: RunKey,
        test: TestIndex,
        id: AgentId,
        slot: usize,
        out: &mut Out,
    ) {
        if let (Some(run), Some(agent)) = (self.runs.get(&key), self.agents.get_mut(&id)) {
            self.limits.take(
                &run.requirements(test).claims,
                &mut agent.slots[slot].claims,
            );
        }
        let order = self.lease(key, test, id, slot, out.now);
        out.send(id, ToAgent::Start(order));
        self.begin(id, order, out);
    }

    /// Sends a running slot its next test.
    pub(super) fn offer(
        &mut self,
        key: RunKey,
        test: TestIndex,
        id: AgentId,
        slot: usize,
        out: &mut Out,
    ) {
        let order = self.lease(key, test, id, slot, out.now);
        out.send(id, ToAgent::Prefetch(order));
        self.change_slot(id, slot, |slot| slot.offer = Some(order.lease));
        self.offers.insert(order.lease);
        self.timers.insert((out.now + OFFER_LIFETIME, order.lease));
    }

    pub(super) fn recall(&mut self, lease: Lease, out: &mut Out) {
        if let (true, Some(attempt)) = (self.offers.remove(&lease), self.attempts.get(&lease)) {
            out.send(
                attempt.agent,
                ToAgent::CancelPrefetch {
                    lease,
                    slot: attempt.order.slot,
                },
            );
        }
    }

    pub(super) fn recall_offers_to(&mut self, agent: AgentId, out: &mut Out) {
        let offers: Vec<Lease> = self.agents[&agent]
            .slots
            .iter()
            .filter_map(|slot| slot.offer)
            .collect();
        offers.into_iter().for_each(|lease| self.recall(lease, out));
    }

    pub(super) fn teardown(&mut self, agent: AgentId, slot: usize, out: &mut Out) {
        self.change_slot(agent, slot, |slot| {
            (slot.is_cooling, slot.heard) = (true, out.now)
        });
        out.send(agent, ToAgent::Teardown { slot });
    }

    pub(super) fn cooled(
        &mut self,
        id: AgentId,
        index: usize,
        warnings: Vec<String>,
        out: &mut Out,
    ) {
        let Some(slot) = self.agents[&id]
            .slots
            .get(index)
            .filter(|slot| slot.is_cooling)
        else {
            return;
        };
        if let Some(run) = slot.tenant.and_then(|(key, _)| self.runs.get(&key)) {
            warnings
                .into_iter()
                .for_each(|warning| run.notice(warning, out));
        }
        self.change_slot(id, index, |slot| {
            (slot.tenant, slot.is_cooling) = (None, false)
        });
    }

    fn begin(
        &mut self,
        agent: AgentId,
        order @ Assignment {
            run: key,
            lease,
            test,
            slot,
            ..
        }: Assignment,
        out: &mut Out,
    ) {
        self.attempts
            .entry(lease)
            .and_modify(|attempt| attempt.has_started = true);
        self.offers.remove(&lease);
        self.change_slot(agent, slot, |slot| {
            (slot.tenant, slot.running, slot.offer) = (Some((key, test)), Some(lease), None)
        });
        let Some(run) = self.runs.get_mut(&key) else {
            return;
        };
        run.started(order, agent, out);
        if run.allows_offers() && self.agents[&agent].info.takes_prefetch {
            self.timers.insert((
                out.now
                    .saturating_add(run.estimate(test).saturating_sub(LEAD_TIME)),
                lease,
            ));
        }
    }

    fn open_offer(&self, agent: AgentId, lease: Lease) -> Option<Assignment> {
        self.attempts
            .get(&lease)
            .filter(|it| it.agent == agent && !it.has_started)
            .map(|it| it.order)
    }

    pub(super) fn offer_started(&mut self, agent: AgentId, lease: Lease, out: &mut Out) {
        if let Some(order) = self.open_offer(agent, lease) {
            self.begin(agent, order, out);
        }
    }

    pub(super) fn offer_declined(&mut self, agent: AgentId, lease: Lease, out: &mut Out) {
        let Some(order) = self.open_offer(agent, lease) else {
            return;
        };
        self.attempts.remove(&lease);
        self.offers.remove(&lease);
        self.change_slot(agent, order.slot, |slot| slot.offer = None);
        if let Some(run) = self.runs.get_mut(&order.run) {
            run.returned(order.test, agent, out);
        }
    }

    pub(super) fn attempt_ended(
        &mut self,
        id: AgentId,
        (key, lease): (RunKey, Lease),
        end: AttemptEnd,
        logs: Option<Bundle>,
        out: &mut Out,
    ) {
        let Some(order) = self
            .attempts
            .get(&lease)
            .filter(|it| (it.agent, it.order.run) == (id, key))
            .map(|it| it.order)
        else {
            return;
        };
        self.offer_started(id, lease, out);
        self.attempts.remove(&lease);
        self.change_slot(id, order.slot, |slot| {
            slot.running = slot.running.filter(|running| *running != lease)
        });
        let (Some(run), name) = (self.runs.get_mut(&key), &self.agents[&id].info.name) else {
            return;
        };
        match end {
            AttemptEnd::Finished(outcome) => {
                let result = TestResult {
                    outcome: *outcome,
                    agent: Some(name.clone()),
                    attempts: 0,
                    logs,
                    waiver: None,
                };
                run.finished(order.test, id, result, out);
            }
            AttemptEnd::HostFault(fault) => {
                run.lost(
                    order.test,
                    id,
                    format!("agent {name} could not run it: {fault}"),
                    out,
                );
                run.set_aside(id, &fault, out);
                self.recall_offers_to(id, out);
            }
        }
    }
}
