//! `scale TESTS` puts a run through the real scheduler, with 1,000 pretend agents of which ten are lost on the way.
//!
//! It prints the run's time over its lower bound, and the scheduler's microseconds for each test that it placed.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use relux_model::RelPath;
use relux_model::agent::{AgentInfo, Assignment, AttemptEnd, FromAgent, ToAgent};
use relux_model::event::EventKind;
use relux_model::ids::{Instance, RunKey};
use relux_model::plan::{Plan, PlannedTest, Requirements};
use relux_model::verdict::Verdict;
use relux_scheduler::{Action, AgentId, Input, Scheduler, Settings};

const AGENTS: u64 = 1000;
const LOST: u64 = AGENTS / 100;
const SLOTS: usize = 4;
const ONE_WAY: Duration = Duration::from_millis(25);

/// How long a silent agent goes unnoticed.
const SILENCE: Duration = Duration::from_secs(10);

enum Happening {
    AtScheduler(Input),
    AtAgent(AgentId, ToAgent),
    TestEnds(AgentId, Assignment),
}

#[derive(Default, Clone)]
struct Slot {
    is_busy: bool,
    offer: Option<Assignment>,
}

#[derive(Default)]
struct Fleet {
    now: Duration,
    agenda: BTreeMap<(Duration, u64), Happening>,
    scheduled: u64,
    lengths: Vec<Duration>,
    slots: Vec<[Slot; SLOTS]>,
    deaths: BTreeMap<AgentId, Duration>,
}

impl Fleet {
    fn after(&mut self, delay: Duration, happening: Happening) {
        self.scheduled += 1;
        self.agenda
            .insert((self.now + delay, self.scheduled), happening);
    }

    fn reply(&mut self, agent: AgentId, message: FromAgent) {
        self.after(
            ONE_WAY,
            Happening::AtScheduler(Input::FromAgent {
                agent,
                message,
                bundle: None,
            }),
        );
    }

    fn slot(&mut self, agent: AgentId, slot: usize) -> &mut Slot {
        &mut self.slots[agent.0 as usize][slot]
    }

    fn begin(&mut self, agent: AgentId, order: Assignment) {
        self.slot(agent, order.slot).is_busy = true;
        self.after(self.lengths[order.test], Happening::TestEnds(agent, order));
    }

    fn take_offer(&mut self, agent: AgentId, slot: usize) {
        let Slot { is_busy, offer } = self.slot(agent, slot);
        if let Some(order) = offer.take_if(|_| !*is_busy) {
            self.reply(agent, FromAgent::Started { lease: order.lease });
            self.begin(agent, order);
        }
    }

    fn obey(&mut self, agent: AgentId, order: ToAgent) {
        match order {
            ToAgent::Prepare { run, .. } => self.reply(
                agent,
                FromAgent::Prepared {
                    run,
                    skips: Vec::new(),
                },
            ),
            ToAgent::Collect { run } => {
                self.reply(agent, FromAgent::Collected { run, fault: None })
            }
            ToAgent::Start(order) => self.begin(agent, order),
            ToAgent::Prefetch(order) => {
                self.slot(agent, order.slot).offer = Some(order);
                self.take_offer(agent, order.slot);
            }
            ToAgent::CancelPrefetch { lease, slot } => {
                let recalled = self
                    .slot(agent, slot)
                    .offer
                    .take_if(|offer| offer.lease == lease);
                recalled
                    .into_iter()
                    .for_each(|_| self.reply(agent, FromAgent::Declined { lease }));
            }
            _ => {}
        }
    }

    /// Returns what the scheduler is to hear of it.
    fn happen(&mut self, happening: Happening) -> Option<Input> {
        match happening {
            Happening::AtScheduler(input) => return Some(input),
            Happening::AtAgent(agent, _) | Happening::TestEnds(agent, _)
                if self
                    .deaths
                    .get(&agent)
                    .is_some_and(|death| *death <= self.now) => {}
            Happening::AtAgent(agent, order) => self.obey(agent, order),
            Happening::TestEnds(
                agent,
                Assignment {
                    run, lease, slot, ..
                },
            ) => {
                let end = AttemptEnd::Finished(Box::new(Verdict::Pass.into()));
                self.reply(agent, FromAgent::Ended { run, lease, end });
                self.slot(agent, slot).is_busy = false;
                self.take_offer(agent, slot);
            }
        }
        None
    }
}

/// In 200 partitions, and with recorded durations that are up to a fifth off.
fn planned(number: usize, length: Duration, random: &mut fastrand::Rng) -> PlannedTest {
    let (path, name) = (
        format!(
            "relux/tests/area-{}/file-{}.relux",
            number % 200,
            number / 10
        ),
        format!("test number {number}"),
    );
    PlannedTest {
        id: format!("{path}/{name}"),
        log_dir: RelPath::new(format!("logs/{path}/{name}")).unwrap(),
        path,
        name,
        position: number % 10,
        requirements: Requirements {
            effects: [format!("Effect{}", number % 200)].into(),
            ..Requirements::default()
        },
        after: Vec::new(),
        priority: 0,
        recorded: Some(length.mul_f64(0.8 + 0.4 * random.f64())),
        waiver: None,
        invalid: None,
    }
}

fn main() {
    let count: usize = std::env::args()
        .nth(1)
        .and_then(|it| it.parse().ok())
        .expect("usage: scale TESTS");
    let mut random = fastrand::Rng::with_seed(7);
    // From 10 s to 5 min, with a long tail.
    let length =
        |_| Duration::from_secs_f64((10.0 / (1.0 - random.f64()).powf(1.0 / 1.2)).min(300.0));
    let lengths = Vec::from_iter((0..count).map(length));
    let tests = lengths
        .iter()
        .enumerate()
        .map(|(number, &length)| planned(number, length, &mut random))
        .collect();
    let plan = Plan {
        tests,
        jobs: SLOTS,
        suite_timeout: Duration::MAX,
        agent_wait: SILENCE,
        ..Plan::default()
    };
    // As if no agent were lost.
    let bound = (lengths.iter().sum::<Duration>() / (AGENTS as u32 * SLOTS as u32))
        .max(*lengths.iter().max().unwrap());

    let mut fleet = Fleet {
        lengths,
        slots: vec![Default::default(); AGENTS as usize],
        ..Fleet::default()
    };
    for number in 0..AGENTS {
        let (agent, name) = (AgentId(number), format!("agent-{number}"));
        let instance = Instance::of(&[name.as_bytes()]);
        let info = AgentInfo {
            name,
            instance,
            slots: SLOTS,
            takes_prefetch: true,
            ..AgentInfo::default()
        };
        fleet.after(
            Duration::ZERO,
            Happening::AtScheduler(Input::AgentJoined {
                agent,
                info,
                resume_state: Default::default(),
            }),
        );
        if number % (AGENTS / LOST) == 0 {
            let death = bound.mul_f64(random.f64());
            fleet.deaths.insert(agent, death);
            fleet.after(
                death + SILENCE,
                Happening::AtScheduler(Input::AgentLost {
                    agent,
                    reason: "silent".into(),
                }),
            );
        }
    }
    fleet.after(
        Duration::ZERO,
        Happening::AtScheduler(Input::Submitted {
            run: RunKey(1),
            plan,
        }),
    );

    let mut scheduler = Scheduler::new(Settings {
        grace: SILENCE,
        ..Settings::default()
    });
    let (mut deciding, mut deadline, mut passed) = (Duration::ZERO, None, 0);
    loop {
        let next = fleet
            .agenda
            .first_entry()
            .filter(|next| deadline.is_none_or(|deadline| next.key().0 <= deadline));
        let (time, happening) = match next {
            Some(next) => (next.key().0, next.remove()),
            None => (
                deadline.expect("the run never ended"),
                Happening::AtScheduler(Input::Tick),
            ),
        };
        fleet.now = fleet.now.max(time);
        let Some(input) = fleet.happen(happening) else {
            continue;
        };
        let began = Instant::now();
        let actions = scheduler.handle(fleet.now, input);
        deadline = scheduler.next_deadline();
        deciding += began.elapsed();
        for action in actions {
            match action {
                Action::Send(agent, order) => {
                    fleet.after(ONE_WAY, Happening::AtAgent(agent, order))
                }
                Action::Emit(_, event) => match event.kind {
                    EventKind::TestFinished { result, .. } => {
                        passed += usize::from(result.outcome.verdict == Verdict::Pass)
                    }
                    EventKind::RunFinished { .. } => {
                        assert_eq!(passed, count, "some tests have no verdict");
                        let each = deciding.as_secs_f64() * 1e6 / count as f64;
                        return println!("{} {each}", fleet.now.div_duration_f64(bound));
                    }
                    _ => {}
                },
            }
        }
    }
}
