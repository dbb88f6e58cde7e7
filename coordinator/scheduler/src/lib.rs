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
//! | `membership` | how agents come, come back, and go |
//! | `limits` | how much of each fleet-wide limit is taken |
//! | `placement` | which test goes to which slot |
//! | `explain` | why the others wait |

mod explain;
mod forecast;
mod limits;
mod membership;
mod order;
mod placement;
mod queue;
mod run;
mod slots;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use relux_model::Bundle;
use relux_model::agent::{AgentInfo, AgentStatus, FromAgent, ResumeState, ToAgent};
use relux_model::event::{Event, EventKind};
use relux_model::ids::{Lease, RunKey};
use relux_model::plan::Plan;
use relux_model::verdict::StopCause;

pub use explain::Waiting;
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
        resume_state: ResumeState,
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
    /// A run that an earlier scheduler left, with every event that it emitted. These come before any agent.
    Resumed {
        run: RunKey,
        plan: Plan,
        history: Vec<Event>,
    },
    Stop {
        run: RunKey,
        cause: StopCause,
    },
    LauncherEnded {
        run: RunKey,
        launcher: String,
    },
    Tick,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Action {
    Send(AgentId, ToAgent),
    Emit(RunKey, Event),
}

/// The default suits a scheduler whose one agent is in the same process.
#[derive(Debug, Clone, Copy, Default)]
pub struct Settings {
    /// How long an agent that has lost its link may take to come back, or else to end what draws on a limit.
    pub grace: Duration,
    /// How long an agent may give no sign of working on something that it was given.
    pub stall: Option<Duration>,
    /// Above any lease that an earlier scheduler gave.
    pub first_lease: u64,
    /// Whether agents may be at work for an earlier scheduler.
    pub is_restart: bool,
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
    settings: Settings,
    next_stall_check: Duration,
    agents: BTreeMap<AgentId, Agent>,
    runs: BTreeMap<RunKey, Run>,
    attempts: BTreeMap<Lease, Attempt>,
    limits: Limits,
    /// The agents that have a slot with nothing to do, warm or not.
    with_idle_slot: BTreeSet<AgentId>,
    /// Those of them where such a slot is warm.
    with_warm_slot: BTreeSet<AgentId>,
    /// The offers that have neither started nor been recalled.
    offers: BTreeSet<Lease>,
    /// When to look at a lease again: to offer a test behind it if it is running, or to recall it if it is an offer.
    timers: BTreeSet<(Duration, Lease)>,
    draining: BTreeSet<AgentId>,
    leases_given: u64,
}

impl Scheduler {
    /// Its time starts at zero.
    pub fn new(settings: Settings) -> Self {
        let mut scheduler = Self {
            settings,
            leases_given: settings.first_lease,
            ..Self::default()
        };
        scheduler.limits.frozen_until = settings.is_restart.then_some(settings.grace);
        scheduler
    }

    pub fn agents(&self) -> Vec<(AgentId, AgentStatus)> {
        let describe = |id: &AgentId, Agent { info, slots }: &Agent| AgentStatus {
            build: info.build.clone(),
            name: info.name.clone(),
            slots: slots.len(),
            busy: slots.iter().filter(|slot| !slot.is_idle()).count(),
            labels: info.labels.clone(),
            full_isolation: info.isolation_fault.is_none(),
            draining: self.draining.contains(id),
        };
        self.agents
            .iter()
            .map(|(id, agent)| (*id, describe(id, agent)))
            .collect()
    }

    pub fn handle(&mut self, now: Duration, input: Input) -> Vec<Action> {
        let mut out = Out {
            now,
            actions: Vec::new(),
        };
        self.apply(input, &mut out);
        self.expire(&mut out);
        self.place(&mut out);
        self.dismiss_drained(&mut out);
        let finished = Vec::from_iter(self.runs.extract_if(.., |_, run| run.advance(&mut out)));
        finished
            .iter()
            .filter_map(|(_, run)| run.pool())
            .for_each(|pool| self.dismiss_crew(pool, &mut out));
        out.actions
    }

    pub fn next_deadline(&self) -> Option<Duration> {
        let stall_check = (self.settings.stall.is_some() && !self.runs.is_empty())
            .then_some(self.next_stall_check);
        let own = [
            self.timers.first().map(|timer| timer.0),
            self.limits.next_deadline(),
            stall_check,
        ];
        self.runs
            .values()
            .map(Run::next_deadline)
            .chain(own)
            .flatten()
            .min()
    }

    fn apply(&mut self, input: Input, out: &mut Out) {
        match input {
            Input::AgentJoined {
                agent,
                info,
                resume_state,
            } => self.join(agent, info, &resume_state, out),
            Input::AgentLost { agent, reason } => self.lose(agent, &reason, out),
            Input::FromAgent {
                agent,
                message,
                bundle,
            } => self.hear(agent, message, bundle, out),
            Input::Submitted { run: key, plan } => {
                let pool = plan.pool.as_ref().map(|pool| pool.name.clone());
                let present = || {
                    self.agents.iter().filter(|(id, it)| {
                        !self.draining.contains(id) && it.info.serves(pool.as_deref())
                    })
                };
                let mut run = Run::new(key, plan, present().map(|(_, agent)| &agent.info), out);
                present().for_each(|(&id, agent)| run.invite(id, &agent.info, false, out));
                self.admit(run, out);
            }
            Input::Resumed { run, plan, history } => {
                let run = Run::resume(run, plan, &history, self.settings.grace, out);
                self.admit(run, out);
            }
            Input::Stop { run, cause } => {
                if let Some(run) = self.runs.get_mut(&run) {
                    run.stop(cause, out);
                }
            }
            Input::LauncherEnded { run, launcher } => {
                self.runs
                    .entry(run)
                    .and_modify(|run| run.launcher_ended(&launcher, out));
            }
            Input::Tick => {}
        }
    }

    fn admit(&mut self, mut run: Run, out: &mut Out) {
        run.call_the_roll(out);
        let has_limits = || {
            run.plan
                .tests
                .iter()
                .any(|test| !test.requirements.claims.is_empty())
        };
        if let Some(until) = self.limits.frozen_until.filter(|_| has_limits()) {
            let seconds = until.saturating_sub(out.now).as_secs();
            run.notice(
                format!(
                    "tests with a limit wait {seconds} s, for agents to account for what they hold"
                ),
                out,
            );
        }
        self.runs.insert(run.key, run);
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
                if let Some(order) = self
                    .attempts
                    .get(&lease)
                    .filter(|it| it.agent == agent)
                    .map(|it| it.order)
                    && let Some(run) = self.runs.get(&order.run)
                {
                    run.emit(
                        EventKind::TestWaiting {
                            test: order.test,
                            step,
                        },
                        out,
                    );
                }
            }
            FromAgent::Paused { lease, pause } => {
                if let Some(order) = self
                    .attempts
                    .get(&lease)
                    .filter(|it| it.agent == agent)
                    .map(|it| it.order)
                {
                    self.runs
                        .entry(order.run)
                        .and_modify(|run| run.pause(order.test, pause, out));
                }
            }
            FromAgent::Alive { slot, lease } => self.note_pulse(agent, slot, lease, out.now),
            FromAgent::Started { lease } => self.offer_started(agent, lease, out),
            FromAgent::Declined { lease } => self.offer_declined(agent, lease, out),
            FromAgent::Ended { run, lease, end } => {
                self.attempt_ended(agent, (run, lease), end, bundle, out)
            }
            FromAgent::TornDown { slot, warnings } => self.cooled(agent, slot, warnings, out),
            FromAgent::Draining => {
                self.draining.insert(agent);
                self.runs
                    .values_mut()
                    .for_each(|run| run.set_aside(agent, "it is shutting down", out));
                self.recall_offers_to(agent, out);
            }
        }
    }

    fn expire(&mut self, out: &mut Out) {
        self.limits.expire(out.now);
        let mut stuck: BTreeSet<AgentId> = self
            .runs
            .values_mut()
            .flat_map(|run| run.expire(out))
            .collect();
        stuck.extend(self.stalled(out.now));
        for agent in stuck {
            self.dismiss(
                agent,
                Some("it is connected, but has long made no progress"),
                out,
            );
        }
    }
}
