//! The scheduler: time and an input go in, actions come out.
//!
//! Call [`Scheduler::handle`] for each input, and with [`Input::Tick`] once [`Scheduler::next_deadline`] has passed.
//! Time is any duration that never decreases. A peer's message that makes no sense, or comes too late, is ignored.
//!
//! Its promise: each test of each run gets exactly one `TestFinished`, and then the run gets one `RunFinished`.
//!
//! | Module | Knows |
//! |---|---|
//! | `order` | partitions, estimates, and which test should go first |
//! | `queue` | which of a run's tests are ready, and what the others wait for |
//! | `run` | what each agent is to a run; its verdicts and deadlines |
//! | `slots` | what each slot is doing, and how agents' messages change that |
//! | `limits` | how much of each fleet-wide limit is taken |
//! | `placement` | which test goes to which slot |

mod forecast;
mod limits;
mod order;
mod placement;
mod queue;
mod run;
mod slots;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use relux_protocol::event::{Event, EventKind};
use relux_protocol::files::Bundle;
use relux_protocol::plan::Plan;
use relux_protocol::verdict::StopCause;
use relux_protocol::wire::{AgentInfo, FromAgent, Lease, RunKey, ToAgent};

pub use forecast::forecast;
pub use order::{estimates, partitions};

use limits::Limits;
use run::Run;
use slots::{Agent, Attempt};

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
    /// The plan must have passed [`Plan::validate`].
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
    /// The agent is taken for lost. Close its link, so that it stops what it is doing.
    Disconnect(AgentId),
}

/// The time of the input being handled, and the actions so far.
struct Out {
    now: Duration,
    actions: Vec<Action>,
}

impl Out {
    fn send(&mut self, agent: AgentId, message: ToAgent) {
        self.actions.push(Action::Send(agent, message));
    }
}

#[derive(Default)]
pub struct Scheduler {
    agents: BTreeMap<AgentId, Agent>,
    runs: BTreeMap<RunKey, Run>,
    attempts: BTreeMap<Lease, Attempt>,
    limits: Limits,
    /// The agents that have a slot with nothing to do, warm or not.
    with_idle_slot: BTreeSet<AgentId>,
    /// The offers that have neither started nor been recalled.
    offers: BTreeSet<Lease>,
    /// When to look at a lease again: to offer a test behind it if it is running, or to recall it if it is an offer.
    timers: BTreeSet<(Duration, Lease)>,
    draining: BTreeSet<AgentId>,
    leases_given: u64,
}

impl Scheduler {
    pub fn handle(&mut self, now: Duration, input: Input) -> Vec<Action> {
        let mut out = Out { now, actions: Vec::new() };
        self.apply(input, &mut out);
        self.expire(&mut out);
        self.place(&mut out);
        self.dismiss_drained(&mut out);
        self.runs.retain(|_, run| !run.advance(&mut out));
        out.actions
    }

    pub fn next_deadline(&self) -> Option<Duration> {
        self.runs.values().filter_map(Run::next_deadline).chain(self.timers.first().map(|timer| timer.0)).min()
    }

    fn apply(&mut self, input: Input, out: &mut Out) {
        match input {
            Input::AgentJoined { agent, info } => self.join(agent, info, out),
            Input::AgentLost { agent, reason } => self.lose(agent, &reason, out),
            Input::FromAgent { agent, message, bundle } => self.hear(agent, message, bundle, out),
            Input::Submitted { run: key, plan } => {
                let present = || self.agents.iter().filter(|(id, _)| !self.draining.contains(id));
                let mut run = Run::new(key, plan, present().map(|(_, agent)| &agent.info), out);
                present().for_each(|(&id, agent)| run.invite(id, &agent.info, out));
                self.runs.insert(key, run);
            }
            Input::Stop { run, cause } => {
                if let Some(run) = self.runs.get_mut(&run) {
                    run.stop(cause, out);
                }
            }
            Input::Tick => {}
        }
    }

    fn join(&mut self, id: AgentId, mut info: AgentInfo, out: &mut Out) {
        // Results are told apart by the agent's name, so two live agents cannot share one.
        let numbered = (2..).map(|number| format!("{}-{number}", info.name));
        let mut names = [info.name.clone()].into_iter().chain(numbered);
        info.name = names.find(|name| self.agents.values().all(|agent| agent.info.name != *name)).unwrap_or_default();
        self.runs.values_mut().for_each(|run| run.invite(id, &info, out));
        self.agents.insert(id, Agent::new(info));
        self.with_idle_slot.insert(id);
    }

    fn hear(&mut self, agent: AgentId, message: FromAgent, bundle: Option<Bundle>, out: &mut Out) {
        if !self.agents.contains_key(&agent) {
            return;
        }
        match message {
            FromAgent::Prepared { run, skips } => {
                if let Some(run) = self.runs.get_mut(&run) {
                    run.prepared(agent, &skips, out);
                    // The newcomer may deserve the next free slot, which an offer would take from it.
                    self.recall_offers_to(agent, out);
                }
            }
            FromAgent::Refused { run, reason } => {
                if let Some(run) = self.runs.get_mut(&run) {
                    run.set_aside(agent, &reason, out);
                }
            }
            FromAgent::Collected { run, fault } => {
                if let Some(run) = self.runs.get_mut(&run) {
                    run.collected(agent, bundle, fault, out);
                }
            }
            FromAgent::Waiting { lease, step } => {
                if let Some(order) = self.attempts.get(&lease).filter(|it| it.agent == agent).map(|it| it.order)
                    && let Some(run) = self.runs.get(&order.run)
                {
                    run.emit(EventKind::TestWaiting { test: order.test, step }, out);
                }
            }
            FromAgent::Started { lease } => self.offer_started(agent, lease, out),
            FromAgent::Declined { lease } => self.offer_declined(agent, lease, out),
            FromAgent::Ended { run, lease, end } => self.attempt_ended(agent, (run, lease), end, bundle, out),
            FromAgent::Cooled { slot, warnings } => self.cooled(agent, slot, warnings, out),
            FromAgent::Draining => {
                self.draining.insert(agent);
                self.runs.values_mut().for_each(|run| run.set_aside(agent, "it is shutting down", out));
                self.recall_offers_to(agent, out);
            }
        }
    }

    fn expire(&mut self, out: &mut Out) {
        let stuck: BTreeSet<AgentId> = self.runs.values_mut().flat_map(|run| run.expire(out)).collect();
        for agent in stuck {
            self.lose(agent, "it is connected, but has long stopped answering", out);
            out.actions.push(Action::Disconnect(agent));
        }
    }

    /// A draining agent goes once its tests are over and its files have been collected.
    fn dismiss_drained(&mut self, out: &mut Out) {
        for id in self.draining.clone() {
            // Every run is asked, so that they all collect at once.
            let holding_on = self.runs.values_mut().map(|run| run.let_go(id, out)).filter(|is_free| !is_free).count();
            if holding_on == 0 {
                out.send(id, ToAgent::Dismiss);
                self.lose(id, "it has drained", out);
            }
        }
    }
}
