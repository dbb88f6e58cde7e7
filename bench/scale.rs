//! `scale TESTS` puts a run through the real scheduler, with 1,000 pretend agents of which ten are
//! lost on the way.
//!
//! It prints the run's time over its lower bound, and the scheduler's microseconds for each test
//! that it placed.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use fastrand::Rng;
use relux_model::RelPath;
use relux_model::agent::{AgentInfo, Assignment, AttemptEnd, FromAgent, ResumeState, ToAgent};
use relux_model::event::EventKind;
use relux_model::ids::{Instance, RunKey};
use relux_model::plan::{Plan, PlannedTest, Requirements};
use relux_model::verdict::Verdict;
use relux_scheduler::{Action, AgentId, Input, Scheduler, Settings};

const AGENTS: u64 = 1000;
const LOST_AGENTS: u64 = AGENTS / 100;
const SLOTS_PER_AGENT: usize = 4;
const PARTITIONS: usize = 200;
const TESTS_PER_FILE: usize = 10;

/// How long a message takes, one way.
const LATENCY: Duration = Duration::from_millis(25);

/// How long a silent agent goes unnoticed.
const AGENT_TIMEOUT: Duration = Duration::from_secs(10);

/// Something that happens at one moment.
enum Happening {
    ReachesScheduler(Box<Input>),
    ReachesAgent(AgentId, ToAgent),
    TestEnds(AgentId, Assignment),
}

/// One slot of a pretend agent.
#[derive(Default, Clone)]
struct PretendSlot {
    is_busy: bool,
    prefetched: Option<Assignment>,
}

/// The pretend agents, and their clock.
#[derive(Default)]
struct PretendFleet {
    now: Duration,
    /// What is to come, by its time and then in the order that it was added.
    agenda: BTreeMap<(Duration, u64), Happening>,
    added: u64,
    /// How long each test really takes.
    lengths: Vec<Duration>,
    slots: Vec<[PretendSlot; SLOTS_PER_AGENT]>,
    /// The agents that are lost, and when each dies.
    deaths: BTreeMap<AgentId, Duration>,
}

impl PretendFleet {
    /// A fleet whose agents all join at once. Those that are lost die within the time `lifetime`.
    fn new(lengths: Vec<Duration>, lifetime: Duration, rng: &mut Rng) -> Self {
        let mut fleet = Self {
            lengths,
            slots: vec![Default::default(); AGENTS as usize],
            ..Self::default()
        };
        for number in 0..AGENTS {
            let agent = AgentId(number);
            fleet.tell_scheduler(Duration::ZERO, joining(agent));

            if number % (AGENTS / LOST_AGENTS) == 0 {
                let death = lifetime.mul_f64(rng.f64());
                fleet.deaths.insert(agent, death);
                let lost = Input::AgentLost {
                    agent,
                    reason: "silent".into(),
                };
                fleet.tell_scheduler(death + AGENT_TIMEOUT, lost);
            }
        }
        fleet
    }

    fn after(&mut self, delay: Duration, happening: Happening) {
        self.added += 1;
        self.agenda
            .insert((self.now + delay, self.added), happening);
    }

    fn tell_scheduler(&mut self, delay: Duration, input: Input) {
        self.after(delay, Happening::ReachesScheduler(Box::new(input)));
    }

    fn reply(&mut self, agent: AgentId, message: FromAgent) {
        self.tell_scheduler(
            LATENCY,
            Input::FromAgent {
                agent,
                message,
                bundle: None,
            },
        );
    }

    /// Lets time pass until there is an input for the scheduler: a tick, if `deadline` comes first.
    fn next_input(&mut self, deadline: Option<Duration>) -> Input {
        while let Some(next) = self.agenda.first_entry() {
            let (time, _) = *next.key();
            if deadline.is_some_and(|deadline| deadline < time) {
                break;
            }

            self.now = self.now.max(time);
            match next.remove() {
                Happening::ReachesScheduler(input) => return *input,
                Happening::ReachesAgent(agent, _) | Happening::TestEnds(agent, _)
                    if self.is_dead(agent) => {}
                Happening::ReachesAgent(agent, message) => self.handle_message(agent, message),
                Happening::TestEnds(agent, assignment) => self.end_test(agent, assignment),
            }
        }
        self.now = self.now.max(deadline.expect("the run never ended"));
        Input::Tick
    }

    fn is_dead(&self, agent: AgentId) -> bool {
        self.deaths
            .get(&agent)
            .is_some_and(|&death| death <= self.now)
    }

    fn slot(&mut self, agent: AgentId, slot: usize) -> &mut PretendSlot {
        &mut self.slots[agent.0 as usize][slot]
    }

    fn handle_message(&mut self, agent: AgentId, message: ToAgent) {
        match message {
            ToAgent::Prepare { run, .. } => {
                self.reply(
                    agent,
                    FromAgent::Prepared {
                        run,
                        skips: Vec::new(),
                    },
                );
            }
            ToAgent::Collect { run } => {
                self.reply(agent, FromAgent::Collected { run, fault: None })
            }
            ToAgent::Start(assignment) => self.begin_test(agent, assignment),
            ToAgent::Prefetch(assignment) => {
                self.slot(agent, assignment.slot).prefetched = Some(assignment);
                self.begin_prefetched(agent, assignment.slot);
            }
            ToAgent::CancelPrefetch { lease, slot } => {
                let slot = self.slot(agent, slot);
                if slot
                    .prefetched
                    .is_some_and(|assignment| assignment.lease == lease)
                {
                    slot.prefetched = None;
                    self.reply(agent, FromAgent::Declined { lease });
                }
            }
            _ => {}
        }
    }

    fn begin_test(&mut self, agent: AgentId, assignment: Assignment) {
        self.slot(agent, assignment.slot).is_busy = true;
        self.after(
            self.lengths[assignment.test],
            Happening::TestEnds(agent, assignment),
        );
    }

    /// Begins the slot's prefetched test, if it has one and is not busy.
    fn begin_prefetched(&mut self, agent: AgentId, slot: usize) {
        let slot = self.slot(agent, slot);
        if !slot.is_busy
            && let Some(assignment) = slot.prefetched.take()
        {
            self.reply(
                agent,
                FromAgent::Started {
                    lease: assignment.lease,
                },
            );
            self.begin_test(agent, assignment);
        }
    }

    fn end_test(&mut self, agent: AgentId, assignment: Assignment) {
        let Assignment {
            run, lease, slot, ..
        } = assignment;
        let end = AttemptEnd::Finished(Box::new(Verdict::Pass.into()));
        self.reply(agent, FromAgent::Ended { run, lease, end });
        self.slot(agent, slot).is_busy = false;
        self.begin_prefetched(agent, slot);
    }
}

fn joining(agent: AgentId) -> Input {
    let name = format!("agent-{}", agent.0);
    let info = AgentInfo {
        instance: Instance::of(&[name.as_bytes()]),
        name,
        slots: SLOTS_PER_AGENT,
        takes_prefetch: true,
        ..AgentInfo::default()
    };
    Input::AgentJoined {
        agent,
        info,
        resume_state: ResumeState::default(),
    }
}

/// A test's length: from 10 s to 5 min, with a long tail.
fn random_length(rng: &mut Rng) -> Duration {
    let seconds = 10.0 / (1.0 - rng.f64()).powf(1.0 / 1.2);
    Duration::from_secs_f64(seconds.min(300.0))
}

/// A test whose recorded duration is up to a fifth off its real `length`.
fn planned_test(number: usize, length: Duration, rng: &mut Rng) -> PlannedTest {
    let partition = number % PARTITIONS;
    let file = number / TESTS_PER_FILE;
    let path = format!("relux/tests/area-{partition}/file-{file}.relux");
    let name = format!("test number {number}");
    PlannedTest {
        id: format!("{path}/{name}"),
        log_dir: RelPath::new(format!("logs/{path}/{name}")).unwrap(),
        path,
        name,
        position: number % TESTS_PER_FILE,
        requirements: Requirements {
            effects: [format!("Effect{partition}")].into(),
            ..Requirements::default()
        },
        after: Vec::new(),
        priority: 0,
        recorded: Some(length.mul_f64(0.8 + 0.4 * rng.f64())),
        waiver: None,
        invalid: None,
    }
}

fn plan_of(lengths: &[Duration], rng: &mut Rng) -> Plan {
    let numbered = lengths.iter().enumerate();
    Plan {
        tests: numbered
            .map(|(number, &length)| planned_test(number, length, rng))
            .collect(),
        jobs: SLOTS_PER_AGENT,
        suite_timeout: Duration::MAX,
        agent_wait: AGENT_TIMEOUT,
        ..Plan::default()
    }
}

/// The least time that any scheduler could take, if no agent were lost.
fn lower_bound(lengths: &[Duration]) -> Duration {
    let total: Duration = lengths.iter().sum();
    let per_slot = total / (AGENTS as u32 * SLOTS_PER_AGENT as u32);
    lengths.iter().copied().fold(per_slot, Duration::max)
}

/// Drives a scheduler until the fleet's run is over. Returns the real time that it spent deciding.
fn run_to_end(fleet: &mut PretendFleet) -> Duration {
    let mut scheduler = Scheduler::new(Settings {
        grace: AGENT_TIMEOUT,
        ..Settings::default()
    });
    let mut deciding = Duration::ZERO;
    let mut deadline = None;
    let mut passed = 0;
    loop {
        let input = fleet.next_input(deadline);

        let began = Instant::now();
        let actions = scheduler.handle(fleet.now, input);
        deadline = scheduler.next_deadline();
        deciding += began.elapsed();

        for action in actions {
            match action {
                Action::Send(agent, message) => {
                    fleet.after(LATENCY, Happening::ReachesAgent(agent, message));
                }
                Action::Remember(_) => {}
                Action::Emit(_, event) => match event.kind {
                    EventKind::TestFinished { result, .. }
                        if result.outcome.verdict == Verdict::Pass =>
                    {
                        passed += 1;
                    }
                    EventKind::RunFinished { .. } => {
                        assert_eq!(passed, fleet.lengths.len(), "some tests have no verdict");
                        return deciding;
                    }
                    _ => {}
                },
            }
        }
    }
}

fn main() {
    let argument = std::env::args().nth(1);
    let count: usize = argument
        .and_then(|count| count.parse().ok())
        .expect("usage: scale TESTS");

    let mut rng = Rng::with_seed(7);
    let lengths: Vec<Duration> = (0..count).map(|_| random_length(&mut rng)).collect();
    let plan = plan_of(&lengths, &mut rng);
    let bound = lower_bound(&lengths);

    let mut fleet = PretendFleet::new(lengths, bound, &mut rng);
    fleet.tell_scheduler(
        Duration::ZERO,
        Input::Submitted {
            run: RunKey(1),
            plan,
        },
    );
    let deciding = run_to_end(&mut fleet);

    let time_over_bound = fleet.now.div_duration_f64(bound);
    let microseconds_per_test = deciding.as_secs_f64() * 1e6 / count as f64;
    println!("{time_over_bound} {microseconds_per_test}");
}
