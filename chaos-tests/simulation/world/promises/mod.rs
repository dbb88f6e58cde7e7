//! What the scheduler promises, and the world's own account that it is checked against.
//!
//! | File | What it checks |
//! |---|---|
//! | `messages` | each message to an agent, against what the scheduler had been told by then |
//! | `events` | each event of a run |
//! | `hosts` | what is really alive on the hosts |
//! | `skips` | each skip, against every agent that the run has had |

mod events;
mod hosts;
mod messages;
mod skips;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use relux_model::agent::{AttemptEnd, FromAgent};
use relux_model::event::TestResult;
use relux_model::ids::{Lease, RunKey};
use relux_model::plan::{GateIndex, Plan, TestIndex};
use relux_model::verdict::Verdict;
use relux_scheduler::{AgentId, Input};

use super::{Host, HostNumber, World};
use skips::RunAgent;

/// Something that the seeds must bring about, or the promises about it would go untested.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Situation {
    /// An attempt was lost to a host fault.
    HostFault,
    /// An agent refused a run.
    Refusal,
    /// A test began on a launched agent.
    LaunchedAgentRanTest,
    /// A launcher ended while its run was waiting for it.
    LauncherEnded,
    /// A launcher brought no agent in time.
    LauncherTimedOut,
    /// A test began after a prerequisite had failed, behind a gate that allows it.
    RanAfterFailure,
    /// A test began after a prerequisite had failed under a waiver.
    RanAfterWaiver,
    /// A test was blocked by a prerequisite.
    Blocked,
    /// A failed test was held.
    Held,
    /// A debugger stopped a test.
    Debugged,
    /// A run timed out later than it would have without a pause.
    TimedOutAfterPause,
    /// A test was skipped by its condition.
    Skipped,
    /// A test began while an agent that was too old for it was connected.
    OldAgentPassedOver,
    /// A test was incomplete because agents were too old.
    OnlyOldAgents,
    /// A test was not skipped, because an agent that would have run it was gone.
    RunnerGone,
    /// A test was not skipped, because an agent had refused the run.
    RefusedUnanswered,
    /// A test was not skipped, because an agent was lost before it answered.
    LostUnanswered,
    /// A test was not skipped, because an agent had not come back after a restart.
    AbsentUnanswered,
    /// A test was not skipped, because a launcher had brought no agent.
    LauncherUnanswered,
    /// A run was submitted after a restart, while an agent had yet to come back.
    SubmittedWhileAbsent,
}

impl Situation {
    pub const ALL: [Self; 20] = [
        Self::HostFault,
        Self::Refusal,
        Self::LaunchedAgentRanTest,
        Self::LauncherEnded,
        Self::LauncherTimedOut,
        Self::RanAfterFailure,
        Self::RanAfterWaiver,
        Self::Blocked,
        Self::Held,
        Self::Debugged,
        Self::TimedOutAfterPause,
        Self::Skipped,
        Self::OldAgentPassedOver,
        Self::OnlyOldAgents,
        Self::RunnerGone,
        Self::RefusedUnanswered,
        Self::LostUnanswered,
        Self::AbsentUnanswered,
        Self::LauncherUnanswered,
        Self::SubmittedWhileAbsent,
    ];

    /// Whether it can come about only after the coordinator has been killed.
    pub fn needs_restart(self) -> bool {
        matches!(self, Self::AbsentUnanswered | Self::SubmittedWhileAbsent)
    }
}

/// What the world has seen of one run.
#[derive(Default)]
pub(super) struct RunRecord {
    pub plan: Plan,
    pub results: BTreeMap<TestIndex, TestResult>,
    pub is_finished: bool,
    is_stopped: bool,

    /// For each test, how often it has really begun on a host.
    times_begun: Vec<usize>,
    /// The tests that are running, by the run's events.
    running: BTreeSet<TestIndex>,
    /// The verdicts that agents have reported, by lease.
    reported: BTreeMap<Lease, Verdict>,
    /// The lease of each test's latest attempt, by the run's events.
    latest_lease: BTreeMap<TestIndex, Lease>,
    /// Every host that is or has been one of the run's agents.
    agents: BTreeMap<HostNumber, RunAgent>,
    /// The launchers that have ended, or have been given up on.
    ended_launchers: BTreeSet<String>,

    /// The tests that are paused, by the run's events.
    paused: BTreeSet<TestIndex>,
    /// The time of the latest event, once a test has started.
    counted_until: Option<Duration>,
    /// The time since the first start in which no test was paused.
    time_counted: Duration,
    /// The time since the first start in which some test was paused.
    time_paused: Duration,
}

impl RunRecord {
    fn new(plan: Plan) -> Self {
        Self {
            times_begun: vec![0; plan.tests.len()],
            plan,
            ..Self::default()
        }
    }

    /// Each prerequisite of the test, with its gate, and with its result if it has one.
    fn prerequisites(
        &self,
        test: TestIndex,
    ) -> impl Iterator<Item = (GateIndex, Option<&TestResult>)> {
        self.plan.tests[test].after.iter().flat_map(move |&gate| {
            let prerequisites = self.plan.gates[gate].iter();
            prerequisites.map(move |prerequisite| (gate, self.results.get(prerequisite)))
        })
    }

    /// Whether a prerequisite with this result counts as done in the gate.
    fn satisfies(&self, gate: GateIndex, result: &TestResult) -> bool {
        match result.outcome.verdict {
            Verdict::Pass | Verdict::Skipped(_) => true,
            Verdict::Fail(_) => {
                result.waiver.is_some() || self.plan.run_after_failure.contains(&gate)
            }
            _ => false,
        }
    }

    /// Whether the test has no verdict, and waits for no prerequisite.
    fn is_ready(&self, test: TestIndex) -> bool {
        !self.results.contains_key(&test)
            && self
                .prerequisites(test)
                .all(|(gate, result)| result.is_some_and(|result| self.satisfies(gate, result)))
    }
}

/// A link that the scheduler believes in, and what it has been told on that link.
pub(super) struct Registration {
    number: HostNumber,
    /// The host, as it was when it joined.
    host: Host,
    /// Whether the agent has said that it is draining.
    is_draining: bool,
    /// The leases that were sent on this link, or were brought along and not revoked.
    leases: BTreeSet<Lease>,
    /// The runs that the agent has refused, or has reported a host fault in.
    failed_runs: BTreeSet<RunKey>,
}

impl World {
    /// Panics, with the way to replay the seed, unless the promise holds. `breach` says what has
    /// happened if it does not.
    #[track_caller]
    fn require(&self, holds: bool, breach: &str) {
        assert!(
            holds,
            "{breach}, at {:?}; replay it with RELUX_SEED={}",
            self.now, self.seed
        );
    }

    fn record_mut(&mut self, run: RunKey) -> &mut RunRecord {
        self.runs.get_mut(&run).unwrap()
    }

    /// Takes note of what the scheduler is about to be told.
    pub(super) fn note_input(&mut self, input: &Input) {
        match input {
            Input::Submitted { run, plan } => {
                self.runs.insert(*run, RunRecord::new(plan.clone()));
                self.note_first_agents(*run);
            }
            Input::AgentJoined {
                agent,
                resume_state,
                ..
            } => {
                let number = self.links[agent];
                self.note_joining(number, resume_state);
                let leases = resume_state
                    .leases
                    .iter()
                    .map(|assignment| assignment.lease);
                let registration = Registration {
                    number,
                    host: self.hosts[&number].clone(),
                    is_draining: false,
                    leases: leases.collect(),
                    failed_runs: BTreeSet::new(),
                };
                self.registered.insert(*agent, registration);
            }
            Input::AgentLost { agent, .. } => {
                self.registered.remove(agent);
            }
            Input::FromAgent { agent, message, .. } => self.note_message(*agent, message),
            Input::LauncherEnded { run, launcher } => {
                if !self.runs[run].is_finished && self.is_launcher_awaited(*run, launcher) {
                    self.situations.insert(Situation::LauncherEnded);
                }
                self.record_mut(*run)
                    .ended_launchers
                    .insert(launcher.clone());
            }
            Input::Restarted { .. } | Input::Resumed { .. } | Input::Stop { .. } | Input::Tick => {}
        }
    }

    fn note_message(&mut self, link: AgentId, message: &FromAgent) {
        let Some(registration) = self.registered.get_mut(&link) else {
            return;
        };
        match message {
            FromAgent::Prepared { run, .. } => {
                let number = registration.number;
                self.note_answer(*run, number);
            }
            FromAgent::Draining => registration.is_draining = true,
            FromAgent::Refused { run, .. } => {
                registration.failed_runs.insert(*run);
                self.situations.insert(Situation::Refusal);
            }
            // A fault under a lease that is void does not count.
            FromAgent::Ended {
                run,
                lease,
                end: AttemptEnd::HostFault(_),
            } if registration.leases.contains(lease) => {
                registration.failed_runs.insert(*run);
                self.situations.insert(Situation::HostFault);
            }
            FromAgent::Ended {
                run,
                lease,
                end: AttemptEnd::Finished(outcome),
            } => {
                self.record_mut(*run)
                    .reported
                    .insert(*lease, outcome.verdict.clone());
            }
            _ => {}
        }
    }

    /// Whether the launcher has neither an agent that the scheduler knows of, nor ended.
    fn is_launcher_awaited(&self, run: RunKey, launcher: &str) -> bool {
        let mut launches = self
            .registered
            .values()
            .filter_map(|registration| registration.host.launch);
        let has_agent = launches.any(|launch| launch.run == run && launch.launcher == launcher);
        !has_agent && !self.runs[&run].ended_launchers.contains(launcher)
    }

    fn awaits_a_launcher(&self, run: RunKey) -> bool {
        let mut launchers = self.runs[&run]
            .plan
            .pool
            .iter()
            .flat_map(|pool| &pool.launchers);
        launchers.any(|launcher| self.is_launcher_awaited(run, launcher))
    }

    /// The hosts that the scheduler must reckon with for a test: those that are connected, have
    /// its labels and isolation, and have not let its run down. Some may be too old.
    fn hosts_in_reach(&self, run: RunKey, test: TestIndex) -> impl Iterator<Item = &Host> {
        let plan = &self.runs[&run].plan;
        self.registered
            .iter()
            .filter(move |(_, registration)| !registration.failed_runs.contains(&run))
            .filter_map(|(&link, _)| self.hosts.get(&self.host_on(link)?))
            .filter(move |host| host.serves(run) && !host.is_draining)
            .filter(move |host| host.is_equipped_for(plan, &plan.tests[test].requirements))
    }

    fn has_old_host_in_reach(&self, run: RunKey, test: TestIndex) -> bool {
        let plan = &self.runs[&run].plan;
        !plan.capabilities.is_empty() && self.hosts_in_reach(run, test).any(|host| host.is_old)
    }
}
