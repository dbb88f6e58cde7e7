//! Feeds a scheduler one input at a time, and compares all its actions with a list of lines.
//!
//! An agent is named by one letter. Tests are `t0`, `t1` and so on. A line such as
//! `a <- start t0 in slot 1` is a message to an agent, and any other line is an event. Lines about
//! a run other than [`RUN`] end with its number. An expected line that ends in `...` gives only
//! the beginning. Memos have no lines: they show in what happens after a restart.

use std::collections::BTreeMap;
use std::time::Duration;

use relux_model::agent::{AgentInfo, Assignment, AttemptEnd, FromAgent, ResumeState, ToAgent};
use relux_model::attach::Pause;
use relux_model::event::{Event, EventKind, TestResult};
use relux_model::ids::{Instance, Lease, RunKey};
use relux_model::plan::{Plan, TestIndex};
use relux_model::verdict::Verdict;

use super::plans::{diagnostic, seconds};
use crate::{Action, AgentId, AnswerRecord, Input, KnownAgent, Memo, Scheduler, Settings};

/// The run that a script is about, unless it says otherwise.
pub const RUN: RunKey = RunKey(0);

/// How long agents have to come back.
const GRACE: Duration = Duration::from_secs(10);

pub fn id(name: char) -> AgentId {
    AgentId(name.into())
}

/// An agent that takes no prefetches, and has no labels or capabilities.
pub fn agent(name: char, slots: usize) -> AgentInfo {
    AgentInfo {
        name: name.into(),
        instance: Instance(name.into()),
        slots,
        ..AgentInfo::default()
    }
}

/// The actions that one input has caused.
#[must_use = "say what the input must cause, or that it is only set-up"]
pub struct Actions(Vec<String>);

impl Actions {
    /// Asserts that the actions are exactly these, in this order.
    #[track_caller]
    pub fn causes(self, expected: &[&str]) {
        let matches = |(line, expected): (&String, &&str)| match expected.strip_suffix("...") {
            Some(beginning) => line.starts_with(beginning),
            None => line == expected,
        };
        let is_as_expected =
            self.0.len() == expected.len() && self.0.iter().zip(expected).all(matches);
        assert!(
            is_as_expected,
            "expected {expected:#?}, but got {:#?}",
            self.0
        );
    }

    #[track_caller]
    pub fn causes_nothing(self) {
        self.causes(&[]);
    }

    /// Leaves the actions unchecked, since other tests are about them.
    pub fn unchecked(self) {}
}

/// A scheduler under test, with a clock that only [`Script::at`] moves.
pub struct Script {
    pub scheduler: Scheduler,
    now: Duration,
    /// The plan, the events and the answers of [`RUN`], as a coordinator would store them.
    plan: Option<Plan>,
    history: Vec<Event>,
    pub answers: Vec<AnswerRecord>,
    pub roster: BTreeMap<Instance, KnownAgent>,
    /// The latest assignment of each test, and the agent that got it.
    assignments: BTreeMap<(RunKey, TestIndex), (AgentId, Assignment)>,
}

impl Script {
    pub fn new() -> Self {
        Self::with_settings(Settings {
            grace: GRACE,
            ..Settings::default()
        })
    }

    pub fn with_settings(settings: Settings) -> Self {
        Self {
            scheduler: Scheduler::new(settings),
            now: Duration::ZERO,
            plan: None,
            history: Vec::new(),
            answers: Vec::new(),
            roster: BTreeMap::new(),
            assignments: BTreeMap::new(),
        }
    }

    /// A script in which these agents have joined and the plan has been submitted, so that the
    /// agents are fetching the suite.
    pub fn submitted(agents: &[AgentInfo], plan: Plan) -> Self {
        let mut script = Self::new();
        for info in agents {
            script.join(info.clone()).causes_nothing();
        }
        script.submit(plan).unchecked();
        script
    }

    /// A script in which one agent, `a`, has started all that it can of the plan.
    pub fn running(slots: usize, plan: Plan) -> Self {
        let mut script = Self::submitted(&[agent('a', slots)], plan);
        script.prepared('a').unchecked();
        script
    }

    /// Sets the clock, in seconds.
    pub fn at(&mut self, time: u64) -> &mut Self {
        self.now = seconds(time);
        self
    }

    pub fn input(&mut self, input: Input) -> Actions {
        let mut lines = Vec::new();
        for action in self.scheduler.handle(self.now, input) {
            match action {
                Action::Send(agent, message) => {
                    let name = char::from(agent.0 as u8);
                    lines.push(format!("{name} <- {}", self.describe_message(&message)));
                    if let ToAgent::Start(assignment) | ToAgent::Prefetch(assignment) = message {
                        let key = (assignment.run, assignment.test);
                        self.assignments.insert(key, (agent, assignment));
                    }
                }
                Action::Remember(memo) => self.store(memo),
                Action::Emit(run, event) => {
                    lines.push(describe_event(&event.kind) + &run_suffix(run));
                    if run == RUN {
                        self.history.push(event);
                    }
                }
            }
        }
        Actions(lines)
    }

    fn store(&mut self, memo: Memo) {
        match memo {
            Memo::AgentPresent(agent) => {
                self.roster.insert(agent.instance, agent);
            }
            Memo::AgentGone(instance) => {
                self.roster.remove(&instance);
            }
            Memo::Answer(RUN, record) => self.answers.push(record),
            Memo::Answer(..) => {}
        }
    }

    /// Asserts that the scheduler next wants a tick at this time, in seconds, and gives it one.
    #[track_caller]
    pub fn tick_at(&mut self, time: u64) -> Actions {
        assert_eq!(self.scheduler.next_deadline(), Some(seconds(time)));
        self.at(time).input(Input::Tick)
    }

    pub fn submit(&mut self, plan: Plan) -> Actions {
        self.plan = Some(plan.clone());
        self.input(Input::Submitted { run: RUN, plan })
    }

    /// Replaces the scheduler with a new one, whose time starts at zero, and resumes any run.
    pub fn restart(&mut self) -> Actions {
        self.now = Duration::ZERO;
        self.scheduler = Scheduler::new(Settings {
            grace: GRACE,
            absence: GRACE,
            stall: None,
            first_lease: 1000,
            is_restart: true,
        });
        let roster = self.roster.values().cloned().collect();
        let actions = self.input(Input::Restarted { roster });
        let Some(plan) = self.plan.clone() else {
            return actions;
        };
        self.input(Input::Resumed {
            run: RUN,
            plan,
            history: self.history.clone(),
            answers: self.answers.clone(),
        })
    }

    /// Restarts as after an upgrade from the first release, which stored only plans and events.
    pub fn upgrade(&mut self) -> Actions {
        self.answers.clear();
        self.roster.clear();
        self.restart()
    }

    pub fn join(&mut self, info: AgentInfo) -> Actions {
        self.join_with(info, ResumeState::default())
    }

    /// An agent comes back that still has the run, and is still running these tests.
    pub fn rejoin(&mut self, info: AgentInfo, tests: &[TestIndex]) -> Actions {
        let leases: Vec<Assignment> = tests
            .iter()
            .map(|&test| self.assignments[&(RUN, test)].1)
            .collect();
        self.join_with(
            info,
            ResumeState {
                runs: vec![RUN],
                slots: leases.clone(),
                leases,
            },
        )
    }

    fn join_with(&mut self, info: AgentInfo, resume_state: ResumeState) -> Actions {
        let agent = AgentId(info.instance.0);
        self.input(Input::AgentJoined {
            agent,
            info,
            resume_state,
        })
    }

    pub fn lose(&mut self, name: char) -> Actions {
        self.input(Input::AgentLost {
            agent: id(name),
            reason: "silent".into(),
        })
    }

    pub fn hear(&mut self, name: char, message: FromAgent) -> Actions {
        self.input(Input::FromAgent {
            agent: id(name),
            message,
            bundle: None,
        })
    }

    pub fn prepared(&mut self, name: char) -> Actions {
        self.hear(
            name,
            FromAgent::Prepared {
                run: RUN,
                skips: Vec::new(),
            },
        )
    }

    /// The agent has loaded the suite, and would skip `t0` and the rest of its partition.
    pub fn prepared_to_skip(&mut self, name: char) -> Actions {
        self.hear(
            name,
            FromAgent::Prepared {
                run: RUN,
                skips: vec![0],
            },
        )
    }

    pub fn refuse(&mut self, name: char, reason: &str) -> Actions {
        let reason = reason.to_owned();
        self.hear(name, FromAgent::Refused { run: RUN, reason })
    }

    pub fn torn_down(&mut self, name: char, slot: usize) -> Actions {
        self.hear(
            name,
            FromAgent::TornDown {
                slot,
                warnings: Vec::new(),
            },
        )
    }

    pub fn collected(&mut self, name: char) -> Actions {
        self.hear(
            name,
            FromAgent::Collected {
                run: RUN,
                fault: None,
            },
        )
    }

    /// The latest lease on a test.
    pub fn lease(&self, test: TestIndex) -> Lease {
        self.assignments[&(RUN, test)].1.lease
    }

    /// The agent that got the test last sends a message about its lease.
    fn report(&mut self, test: TestIndex, message: impl FnOnce(Lease) -> FromAgent) -> Actions {
        let (agent, assignment) = self.assignments[&(RUN, test)];
        let message = message(assignment.lease);
        self.input(Input::FromAgent {
            agent,
            message,
            bundle: None,
        })
    }

    pub fn pause(&mut self, test: TestIndex, pause: Option<Pause>) -> Actions {
        self.report(test, |lease| FromAgent::Paused { lease, pause })
    }

    pub fn decline(&mut self, test: TestIndex) -> Actions {
        self.report(test, |lease| FromAgent::Declined { lease })
    }

    pub fn end(&mut self, test: TestIndex, end: AttemptEnd) -> Actions {
        self.report(test, |lease| FromAgent::Ended {
            run: RUN,
            lease,
            end,
        })
    }

    pub fn finish(&mut self, test: TestIndex, verdict: Verdict) -> Actions {
        self.end(test, AttemptEnd::Finished(Box::new(verdict.into())))
    }

    pub fn pass(&mut self, test: TestIndex) -> Actions {
        self.finish(test, Verdict::Pass)
    }

    pub fn fail(&mut self, test: TestIndex) -> Actions {
        self.finish(test, Verdict::Fail(Box::default()))
    }

    pub fn skip(&mut self, test: TestIndex) -> Actions {
        self.finish(test, Verdict::Skipped(Box::new(diagnostic())))
    }

    /// What the dashboard would say that tests wait for.
    pub fn reasons_for_waiting(&self) -> Vec<String> {
        self.scheduler
            .waiting()
            .into_iter()
            .map(|waiting| waiting.reason)
            .collect()
    }

    fn describe_message(&self, message: &ToAgent) -> String {
        let place = |assignment: &Assignment| {
            let Assignment {
                run, test, slot, ..
            } = *assignment;
            format!("t{test} in slot {slot}{}", run_suffix(run))
        };
        match message {
            ToAgent::Prepare { run, .. } => format!("prepare{}", run_suffix(*run)),
            ToAgent::Start(assignment) => format!("start {}", place(assignment)),
            ToAgent::Prefetch(assignment) => format!("prefetch {}", place(assignment)),
            ToAgent::CancelPrefetch { lease, .. } => format!("cancel t{}", self.test_of(*lease)),
            ToAgent::Revoke { lease } => format!("revoke t{}", self.test_of(*lease)),
            ToAgent::Teardown { slot } => format!("tear down slot {slot}"),
            ToAgent::Stop { run, .. } => format!("stop{}", run_suffix(*run)),
            ToAgent::Collect { run } => format!("collect{}", run_suffix(*run)),
            ToAgent::Release { run } => format!("release{}", run_suffix(*run)),
            ToAgent::Shutdown { fault: None } => "shut down".to_owned(),
            ToAgent::Shutdown { fault: Some(fault) } => format!("shut down: {fault}"),
        }
    }

    fn test_of(&self, lease: Lease) -> TestIndex {
        let mut assignments = self.assignments.values().map(|(_, assignment)| assignment);
        assignments
            .find(|assignment| assignment.lease == lease)
            .unwrap()
            .test
    }
}

fn run_suffix(run: RunKey) -> String {
    if run == RUN {
        String::new()
    } else {
        format!(" (run {})", run.0)
    }
}

fn describe_event(event: &EventKind) -> String {
    match event {
        EventKind::Notice(text) => format!("notice: {text}"),
        EventKind::TestStarted { test, .. } => format!("t{test} started"),
        EventKind::TestWaiting { test, step } => format!("t{test} waits for {step}"),
        EventKind::TestPaused {
            test,
            pause: Some(_),
        } => format!("t{test} paused"),
        EventKind::TestPaused { test, pause: None } => format!("t{test} goes on"),
        EventKind::AttemptLost { test, reason } => format!("t{test} lost: {reason}"),
        EventKind::TestFinished { test, result } => format!("t{test} {}", describe_result(result)),
        EventKind::ArtifactsCollected { agent, .. } => format!("artifacts of {agent}"),
        EventKind::AgentLeft {
            was_collected: true,
            ..
        } => "files collected".to_owned(),
        EventKind::AgentLeft {
            was_collected: false,
            ..
        } => "files missing".to_owned(),
        EventKind::RunStopping(cause) => format!("stopping: {}", cause.reason()),
        EventKind::RunFinished { .. } => "run finished".to_owned(),
    }
}

fn describe_result(result: &TestResult) -> String {
    if let Some(waiver) = &result.waiver {
        return format!("waived: {waiver}");
    }
    match &result.outcome.verdict {
        Verdict::NotStarted(_) => "not started".to_owned(),
        Verdict::Blocked { prerequisite } => format!("blocked by {prerequisite}"),
        Verdict::Incomplete { reason } => format!("incomplete: {reason}"),
        other => other.outcome().to_owned(),
    }
}
