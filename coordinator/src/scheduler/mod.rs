//! The scheduler: time and an input go in, actions come out.
//!
//! Call [`Scheduler::handle`] for each input, and with [`Input::Tick`] once [`Scheduler::next_deadline`] has passed.
//! Time is any duration that never decreases. A peer's message that makes no sense, or comes too late, is ignored.
//!
//! Its promise: each test of each run gets exactly one `TestFinished`, and then the run gets one `RunFinished`.

mod partition;
mod run;

use std::collections::BTreeMap;
use std::time::Duration;

use relux_protocol::event::{Event, EventKind, Place, TestResult};
use relux_protocol::files::Bundle;
use relux_protocol::plan::{Plan, TestIndex};
use relux_protocol::verdict::StopCause;
use relux_protocol::wire::{AgentInfo, AttemptEnd, FromAgent, Lease, RunKey, ToAgent};

use run::Run;

/// One connection of an agent. An agent that reconnects is a new one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct AgentId(pub u64);

#[derive(Debug, Clone)]
pub enum Input {
    AgentJoined {
        agent: AgentId,
        info: AgentInfo,
    },
    AgentLost {
        agent: AgentId,
        reason: String,
    },
    /// `bundle` has been stored already.
    FromAgent {
        agent: AgentId,
        message: FromAgent,
        bundle: Option<Bundle>,
    },
    Submitted {
        run: RunKey,
        plan: Plan,
    },
    Stop {
        run: RunKey,
        cause: StopCause,
    },
    Tick,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Action {
    Send(AgentId, ToAgent),
    Emit(RunKey, Event),
}

/// The time of the input being handled, and the actions so far.
struct Out {
    now: Duration,
    actions: Vec<Action>,
}

struct Agent {
    name: String,
    slots: Vec<Option<Lease>>,
}

struct Attempt {
    run: RunKey,
    test: TestIndex,
    agent: AgentId,
    slot: usize,
}

#[derive(Default)]
pub struct Scheduler {
    agents: BTreeMap<AgentId, Agent>,
    runs: BTreeMap<RunKey, Run>,
    attempts: BTreeMap<Lease, Attempt>,
    leases_given: u64,
}

impl Scheduler {
    pub fn handle(&mut self, now: Duration, input: Input) -> Vec<Action> {
        let out = &mut Out { now, actions: Vec::new() };
        match input {
            Input::AgentJoined { agent, info } => self.join(agent, info, out),
            Input::AgentLost { agent, reason } => self.lose(agent, &reason, out),
            Input::FromAgent { agent, message, bundle } => self.hear(agent, message, bundle, out),
            Input::Submitted { run: key, plan } => {
                let mut run = Run::new(key, plan, out);
                self.agents.iter().for_each(|(&id, agent)| run.invite(id, &agent.name, out));
                self.runs.insert(key, run);
            }
            Input::Stop { run, cause } => {
                self.runs.get_mut(&run).into_iter().for_each(|run| run.stop(cause.clone(), out))
            }
            Input::Tick => {}
        }
        self.runs.values_mut().for_each(|run| run.expire(out));
        self.fill_slots(out);
        self.runs.retain(|_, run| !run.advance(out));
        std::mem::take(&mut out.actions)
    }

    pub fn next_deadline(&self) -> Option<Duration> {
        self.runs.values().filter_map(Run::next_deadline).min()
    }

    fn join(&mut self, id: AgentId, info: AgentInfo, out: &mut Out) {
        // Results are told apart by the agent's name, so two live agents cannot share one.
        let numbered = (2..).map(|number| format!("{}-{number}", info.name));
        let mut names = [info.name.clone()].into_iter().chain(numbered);
        let name = names.find(|name| self.agents.values().all(|agent| agent.name != *name)).unwrap_or_default();
        self.runs.values_mut().for_each(|run| run.invite(id, &name, out));
        self.agents.insert(id, Agent { name, slots: vec![None; info.slots] });
    }

    fn lose(&mut self, id: AgentId, reason: &str, out: &mut Out) {
        let Some(agent) = self.agents.remove(&id) else { return };
        for attempt in agent.slots.iter().flatten().filter_map(|lease| self.attempts.remove(lease)) {
            if let Some(run) = self.runs.get_mut(&attempt.run) {
                run.attempt_lost(attempt.test, id, format!("agent {} was lost: {reason}", agent.name), out);
            }
        }
        self.runs.values_mut().for_each(|run| run.agent_lost(id, reason, out));
    }

    fn hear(&mut self, agent: AgentId, message: FromAgent, bundle: Option<Bundle>, out: &mut Out) {
        match message {
            FromAgent::Prepared { run, skips } => {
                if let (Some(run), Some(info)) = (self.runs.get_mut(&run), self.agents.get(&agent)) {
                    run.prepared(agent, &skips, info.slots.len(), out);
                }
            }
            FromAgent::Refused { run, reason } => {
                self.runs.get_mut(&run).into_iter().for_each(|run| run.set_aside(agent, &reason, out));
            }
            FromAgent::Collected { run, fault } => {
                self.runs.get_mut(&run).into_iter().for_each(|run| run.collected(agent, bundle, fault.as_deref(), out));
            }
            FromAgent::Waiting { lease, step } => {
                if let Some(attempt) = self.attempts.get(&lease).filter(|attempt| attempt.agent == agent)
                    && let Some(run) = self.runs.get(&attempt.run)
                {
                    run.emit(EventKind::TestWaiting { test: attempt.test, step }, out);
                }
            }
            FromAgent::Ended { run, lease, end } => self.end_attempt(agent, run, lease, end, bundle, out),
        }
    }

    fn end_attempt(
        &mut self,
        id: AgentId,
        key: RunKey,
        lease: Lease,
        end: AttemptEnd,
        logs: Option<Bundle>,
        out: &mut Out,
    ) {
        if self.attempts.get(&lease).is_none_or(|attempt| (attempt.agent, attempt.run) != (id, key)) {
            return;
        }
        let (Some(attempt), Some(agent)) = (self.attempts.remove(&lease), self.agents.get_mut(&id)) else { return };
        agent.slots[attempt.slot] = None;
        let Some(run) = self.runs.get_mut(&key) else { return };
        match end {
            AttemptEnd::Finished(outcome) => {
                let result = TestResult { outcome: *outcome, agent: Some(agent.name.clone()), attempts: 0, logs };
                run.attempt_finished(attempt.test, id, result, out);
            }
            AttemptEnd::HostFault(fault) => {
                run.attempt_lost(attempt.test, id, format!("agent {} could not run it: {fault}", agent.name), out);
                run.set_aside(id, &fault, out);
            }
        }
    }

    /// Goes round the agents a slot at a time, so that a short run spreads over the fleet.
    fn fill_slots(&mut self, out: &mut Out) {
        let mut hungry: Vec<AgentId> = self.agents.keys().copied().collect();
        while !hungry.is_empty() {
            hungry.retain(|&agent| self.fill_slot(agent, out).is_some());
        }
    }

    fn fill_slot(&mut self, id: AgentId, out: &mut Out) -> Option<()> {
        let agent = self.agents.get_mut(&id)?;
        let slot = agent.slots.iter().position(Option::is_none)?;
        // The run that holds the fewest slots goes first, so a small run never waits behind a large one.
        let offers = self.runs.iter_mut().filter_map(|(&key, run)| Some((key, run.next_test_for(id)?, run)));
        let (key, test, run) = offers.min_by_key(|(_, _, run)| run.running())?;
        self.leases_given += 1;
        let lease = Lease(self.leases_given);
        agent.slots[slot] = Some(lease);
        self.attempts.insert(lease, Attempt { run: key, test, agent: id, slot });
        run.attempt_started(test, id, Place { agent: agent.name.clone(), slot }, out);
        out.actions.push(Action::Send(id, ToAgent::Start { run: key, lease, test, slot }));
        Some(())
    }
}
