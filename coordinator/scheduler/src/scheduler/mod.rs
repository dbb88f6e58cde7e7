//! The state of the whole fleet, and the handling of each input.
//!
//! | File | What it knows |
//! |---|---|
//! | `membership` | how agents come, come back, and go |
//! | `roster` | which agents have yet to come back after a restart |
//! | `slots` | what each slot is doing |
//! | `leases` | how attempts begin and end |
//! | `placement` | which test goes to which idle slot |
//! | `prefetch` | which test a running slot is sent ahead of time |
//! | `explain` | why the other tests wait |

mod explain;
mod leases;
mod membership;
mod placement;
mod prefetch;
mod roster;
mod slots;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use relux_model::Bundle;
use relux_model::agent::{FromAgent, ResumeState};
use relux_model::event::EventKind;
use relux_model::ids::{Lease, RunKey};
use relux_model::plan::Plan;

pub use explain::Waiting;

use crate::limits::Limits;
use crate::messages::{Action, AgentId, Input, Outbox};
use crate::run::ActiveRun;
use leases::LeasedAttempt;
use roster::Roster;
use slots::ConnectedAgent;

/// What a scheduler is told when it starts. The default suits one whose only agent is in the same
/// process.
#[derive(Debug, Clone, Copy, Default)]
pub struct Settings {
    /// How long an agent that has lost its connection may take to come back, or else to end the
    /// tests and effects that count towards a limit.
    pub grace: Duration,
    /// For how long after a restart an agent that has not come back still counts as one of the
    /// fleet, so that no new run skips a test without its answer.
    pub absence: Duration,
    /// How long an agent may give no sign of working on something that it was given. With `None`
    /// there is no limit.
    pub stall: Option<Duration>,
    /// The number after which leases are counted. It must be above any lease that an earlier
    /// scheduler gave.
    pub first_lease: u64,
    /// Whether agents may still be at work for an earlier scheduler.
    pub is_restart: bool,
}

/// The state machine that decides which agent runs which test.
#[derive(Default)]
pub struct Scheduler {
    settings: Settings,
    runs: BTreeMap<RunKey, ActiveRun>,
    limits: Limits,

    agents: BTreeMap<AgentId, ConnectedAgent>,
    roster: Roster,
    /// The agents that have a slot with nothing to do, warm or not.
    with_idle_slot: BTreeSet<AgentId>,
    /// The agents that have an idle slot that is warm.
    with_warm_slot: BTreeSet<AgentId>,
    /// The agents that want no more tests, and will exit once they are dismissed.
    draining: BTreeSet<AgentId>,
    next_stall_check: Duration,

    attempts: BTreeMap<Lease, LeasedAttempt>,
    /// The number of the latest lease.
    last_lease: u64,
    /// The prefetches that have neither started nor been cancelled.
    open_prefetches: BTreeSet<Lease>,
    /// When to look at a lease again: to prefetch a test behind it if it is running, or to cancel
    /// it if it is itself a prefetch.
    prefetch_timers: BTreeSet<(Duration, Lease)>,
}

impl Scheduler {
    /// A scheduler with no agents and no runs. Its time starts at zero.
    pub fn new(settings: Settings) -> Self {
        let mut scheduler = Self {
            settings,
            last_lease: settings.first_lease,
            ..Self::default()
        };
        if settings.is_restart {
            scheduler.limits.freeze(settings.grace);
        }
        scheduler
    }

    /// Takes in one input at the time `now`, and returns what is to be done about it and about the
    /// deadlines that have passed.
    pub fn handle(&mut self, now: Duration, input: Input) -> Vec<Action> {
        let mut out = Outbox::new(now);
        self.roster.expire(&mut out);
        self.apply(input, &mut out);
        self.expire(&mut out);
        self.place(&mut out);
        self.dismiss_drained(&mut out);
        self.finish_runs(&mut out);
        out.actions
    }

    /// The time at which the scheduler needs an [`Input::Tick`], unless another input comes first.
    pub fn next_deadline(&self) -> Option<Duration> {
        let checks_for_stalls = self.settings.stall.is_some() && !self.runs.is_empty();
        let stall_check = checks_for_stalls.then_some(self.next_stall_check);
        let prefetch_timer = self.prefetch_timers.first().map(|&(due, _)| due);

        self.runs
            .values()
            .filter_map(ActiveRun::next_deadline)
            .chain(self.limits.next_deadline())
            .chain(self.roster.next_deadline())
            .chain(prefetch_timer)
            .chain(stall_check)
            .min()
    }

    fn apply(&mut self, input: Input, out: &mut Outbox) {
        match input {
            Input::AgentJoined {
                agent,
                info,
                resume_state,
            } => {
                self.agent_joined(agent, info, &resume_state, out);
            }
            Input::AgentLost { agent, reason } => self.remove_agent(agent, &reason, out),
            Input::FromAgent {
                agent,
                message,
                bundle,
            } => {
                if self.agents.contains_key(&agent) {
                    self.handle_message(agent, message, bundle, out);
                }
            }
            Input::Submitted { run, plan } => self.submit(run, plan, out),
            Input::Restarted { roster } => {
                let until = out.now.saturating_add(self.settings.absence);
                self.roster = Roster::inherited(roster, until);
            }
            Input::Resumed {
                run,
                plan,
                history,
                answers,
            } => {
                let grace = self.settings.grace;
                let run = ActiveRun::resume(run, plan, &history, &answers, grace, out);
                self.add_run(run, out);
            }
            Input::Stop { run, cause } => {
                if let Some(run) = self.runs.get_mut(&run) {
                    run.stop(cause, out);
                }
            }
            Input::LauncherEnded { run, launcher } => {
                if let Some(run) = self.runs.get_mut(&run) {
                    run.launcher_ended(&launcher, out.now);
                }
            }
            Input::Tick => {}
        }
    }

    fn submit(&mut self, key: RunKey, plan: Plan, out: &mut Outbox) {
        let pool = plan.pool.as_ref().map(|pool| pool.name.clone());
        let available = self.agents.iter().filter(|(id, agent)| {
            !self.draining.contains(id) && agent.info.serves(pool.as_deref())
        });

        let infos = available.clone().map(|(_, agent)| &agent.info);
        let mut run = ActiveRun::new(key, plan, infos, out);
        for (&id, agent) in available {
            run.invite(id, &agent.info, &ResumeState::default(), out);
        }
        self.add_run(run, out);
    }

    fn add_run(&mut self, mut run: ActiveRun, out: &mut Outbox) {
        run.update_pending_launchers(out.now);
        for agent in self.roster.absent() {
            run.expect_answer_from_absent(agent, out);
        }

        if let Some(until) = self.limits.frozen_until()
            && run
                .plan
                .tests
                .iter()
                .any(|test| !test.requirements.claims.is_empty())
        {
            let seconds = until.saturating_sub(out.now).as_secs();
            let text = format!(
                "tests with a limit wait {seconds} s, for agents to account for what they hold"
            );
            run.notice(text, out);
        }
        self.runs.insert(run.key, run);
    }

    /// Acts on a message from an agent that is connected.
    fn handle_message(
        &mut self,
        agent: AgentId,
        message: FromAgent,
        bundle: Option<Bundle>,
        out: &mut Outbox,
    ) {
        match message {
            FromAgent::Prepared { run, skips } => {
                if let Some(run) = self.runs.get_mut(&run) {
                    run.prepared(agent, &skips, out);
                    // This run may deserve the next free slot, which a prefetch would take from it.
                    self.cancel_prefetches_on(agent, out);
                }
            }
            FromAgent::FindsInvalid { run, probes } => {
                if let Some(run) = self.runs.get_mut(&run) {
                    run.finds_invalid(agent, &probes, out);
                }
            }
            FromAgent::Refused { run, reason } => {
                if let Some(run) = self.runs.get_mut(&run) {
                    run.exclude(agent, &reason, out);
                }
            }
            FromAgent::Collected { run, fault } => {
                if let Some(run) = self.runs.get_mut(&run) {
                    run.collected(agent, bundle, fault, out);
                }
            }
            FromAgent::Waiting { lease, step } => {
                if let Some((run, test)) = self.leased_test(agent, lease) {
                    run.emit(EventKind::TestWaiting { test, step }, out);
                }
            }
            FromAgent::Paused { lease, pause } => {
                if let Some((run, test)) = self.leased_test(agent, lease) {
                    run.pause(test, pause, out);
                }
            }
            FromAgent::Alive { slot, lease } => self.note_heartbeat(agent, slot, lease, out.now),
            FromAgent::Started { lease } => self.prefetch_started(agent, lease, out),
            FromAgent::Declined { lease } => self.prefetch_declined(agent, lease, out),
            FromAgent::Ended { run, lease, end } => {
                if let Some(assignment) = self.assignment_held_by(agent, lease)
                    && assignment.run == run
                {
                    self.attempt_ended(agent, assignment, end, bundle, out);
                }
            }
            FromAgent::TornDown { slot, warnings } => self.torn_down(agent, slot, warnings, out),
            FromAgent::Draining => self.start_draining(agent, out),
        }
    }

    /// Acts on the deadlines that have passed.
    fn expire(&mut self, out: &mut Outbox) {
        self.limits.expire(out.now);

        let mut stuck = BTreeSet::new();
        for run in self.runs.values_mut() {
            stuck.extend(run.expire(out));
        }
        stuck.extend(self.stalled_agents(out.now));

        for agent in stuck {
            let fault = "it is connected, but has long made no progress";
            self.dismiss(agent, Some(fault), out);
        }
    }

    /// Ends the runs that have nothing left to do, and dismisses the agents launched for them.
    fn finish_runs(&mut self, out: &mut Outbox) {
        let finished: Vec<_> = self
            .runs
            .extract_if(.., |_, run| run.try_finish(out))
            .collect();
        for (_, run) in &finished {
            if let Some(pool) = run.pool() {
                self.dismiss_pool(pool, out);
            }
        }
    }
}
