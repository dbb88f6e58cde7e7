//! The real scheduler and the agents' real ledgers, with pretend slots, links and time.
//!
//! The world keeps its own account of what is alive where, and checks the scheduler's promises against that at each step.

mod hosts;
mod network;
mod promises;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use relux_agent::LeaseTable;
use relux_model::RelPath;
use relux_model::agent::{Assignment, FromAgent};
use relux_model::event::Event;
use relux_model::ids::{Lease, RunKey};
use relux_model::plan::{Isolation, Plan, PlannedTest, Requirements};
use relux_model::verdict::{StopCause, Verdict};
use relux_scheduler::{Action, AgentId, Input, Scheduler, Settings};

use network::Net;

/// The time within which a silent peer is noticed.
const TIMEOUT: Duration = Duration::from_secs(1);
const GRACE: Duration = Duration::from_secs(3);

/// A world that has not settled by then never will.
const MAX_STEPS: usize = 1_000_000;

pub fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

/// A test that really takes `length` milliseconds, which its path says. It fails if its name ends in "fails".
pub fn planned(id: &str, length: u64) -> PlannedTest {
    PlannedTest {
        position: 0,
        id: id.into(),
        name: id.into(),
        path: length.to_string(),
        log_dir: RelPath::new(id).unwrap(),
        requirements: Requirements::default(),
        after: Vec::new(),
        priority: 0,
        recorded: Some(ms(length)),
        waiver: None,
        invalid: None,
    }
}

pub fn plan(tests: Vec<PlannedTest>) -> Plan {
    Plan {
        tests,
        jobs: 100,
        suite_timeout: Duration::MAX,
        agent_wait: ms(60_000),
        ..Plan::default()
    }
}

#[derive(Clone, Default)]
pub struct Host {
    pub slots: Vec<Slot>,
    /// One way.
    pub latency: Duration,
    pub labels: BTreeSet<&'static str>,
    /// The conditions that hold here.
    pub tools: BTreeSet<&'static str>,
    pub can_isolate: bool,
    pub ignores_stop: bool,
    pub stopped: BTreeMap<RunKey, StopCause>,
    pub is_draining: bool,
    /// Its tests never end by themselves, and it gives no sign of working on them.
    is_wedged: bool,
    lease_table: LeaseTable,
    spool: BTreeMap<Lease, FromAgent>,
    /// The link that it believes it has, or else since when it has had none.
    link: Option<AgentId>,
    alone_since: Option<Duration>,
    unreachable_until: Duration,
}

#[derive(Clone, Default)]
pub struct Slot {
    running: Option<Assignment>,
    offer: Option<Assignment>,
    /// The test whose effects are still alive.
    warm: Option<Assignment>,
    must_cool: bool,
}

impl Host {
    pub fn new(slots: usize, latency: Duration) -> Self {
        Self {
            slots: vec![Slot::default(); slots],
            latency,
            ..Self::default()
        }
    }

    fn would_skip(&self, requirements: &Requirements) -> bool {
        requirements
            .conditions
            .iter()
            .any(|condition| !self.tools.contains(condition.as_str()))
    }

    fn is_suitable(&self, plan: &Plan, requirements: &Requirements) -> bool {
        requirements
            .labels
            .iter()
            .all(|(key, _)| self.labels.contains(key.as_str()))
            && (self.can_isolate || plan.isolation == Isolation::Process)
    }

    fn slots_of(&self, run: RunKey) -> usize {
        self.slots
            .iter()
            .filter(|slot| {
                slot.running
                    .or(slot.warm)
                    .is_some_and(|order| order.run == run)
            })
            .count()
    }
}

pub enum Happening {
    Join(usize, Host),
    Crash(usize),
    Drain(usize),
    Submit(usize, Plan),
    Stop(usize, StopCause),
    /// For this long, nothing gets to or from the host.
    Cut(usize, Duration),
    /// The coordinator is killed, and started again this much later.
    Outage(Duration),
    Wedge(usize),
    Net(Net),
    TestEnds(usize, Assignment, Option<StopCause>),
}

#[derive(Debug, Clone, Copy)]
pub struct Start {
    pub at: Duration,
    pub run: u64,
    pub test: usize,
    pub host: usize,
}

#[derive(Default)]
pub struct World {
    seed: u64,
    now: Duration,
    agenda: BTreeMap<(Duration, u64), Happening>,
    scheduled: u64,
    scheduler: Scheduler,
    settings: Settings,
    born: Duration,
    is_down: bool,
    /// All that outlasts the coordinator, beside the plans.
    pub journal: Vec<(RunKey, Event)>,
    /// The links that still carry messages, and their hosts.
    links: BTreeMap<AgentId, usize>,
    has_link_faults: bool,
    last_crash: Option<Duration>,
    hosts: BTreeMap<usize, Host>,
    plans: BTreeMap<RunKey, Plan>,
    verdicts: BTreeMap<(RunKey, usize), Verdict>,
    finished: BTreeSet<RunKey>,
    pub starts: Vec<Start>,
    /// How often a test had to set up what it keeps warm.
    pub setups: usize,
    pub notices: Vec<String>,
    pub last_finish: Duration,
}

impl World {
    /// With seed 0 there is no jitter, and tests may be of any length.
    pub fn new(seed: u64) -> Self {
        let settings = Settings {
            grace: GRACE,
            stall: (seed > 0).then_some(ms(60_000)),
            ..Settings::default()
        };
        Self {
            seed,
            settings,
            scheduler: Scheduler::new(settings),
            ..Self::default()
        }
    }

    pub fn at(&mut self, time: Duration, happening: Happening) {
        self.scheduled += 1;
        self.agenda.insert((time, self.scheduled), happening);
    }

    pub fn verdict(&self, run: u64, test: usize) -> &Verdict {
        &self.verdicts[&(RunKey(run), test)]
    }

    #[track_caller]
    fn require(&self, holds: bool, promise: &str) {
        assert!(
            holds,
            "{promise}, at {:?}; replay it with RELUX_SEED={}",
            self.now, self.seed
        );
    }

    pub fn run(mut self) -> Self {
        for _ in 0..MAX_STEPS {
            let (next, deadline) = (
                self.agenda.keys().next().map(|key| key.0),
                self.scheduler
                    .next_deadline()
                    .map(|it| it.saturating_add(self.born)),
            );
            let Some(time) = next
                .into_iter()
                .chain(deadline.filter(|&it| it < Duration::MAX))
                .min()
            else {
                self.require(self.finished.len() == self.plans.len(), "a run never ended");
                let mut slots = self.hosts.values().flat_map(|host| &host.slots);
                self.require(
                    slots.all(|slot| slot.warm.is_none()),
                    "an effect was left warm",
                );
                self.require(
                    self.hosts.values().all(|host| !host.is_draining),
                    "a draining agent was never dismissed",
                );
                return self;
            };
            if time > self.now
                && !self.has_link_faults
                && self.hosts.values().all(|host| host.latency.is_zero())
            {
                self.check_no_slot_idles();
            }
            self.now = self.now.max(time);
            match self.agenda.first_entry().filter(|_| next == Some(time)) {
                Some(entry) => {
                    let happening = entry.remove();
                    self.happen(happening);
                }
                None => self.tell(Input::Tick),
            }
        }
        panic!("seed {} never settles", self.seed);
    }

    fn happen(&mut self, happening: Happening) {
        self.has_link_faults |= matches!(
            happening,
            Happening::Cut(..) | Happening::Outage(_) | Happening::Wedge(_)
        );
        match happening {
            Happening::Join(number, host) => {
                self.hosts.insert(number, host);
                self.dial(number);
            }
            Happening::Crash(number) => {
                self.last_crash = Some(self.now);
                let link = self.hosts.remove(&number).and_then(|host| host.link);
                link.into_iter().for_each(|agent| {
                    self.tell(Input::AgentLost {
                        agent,
                        reason: "crashed".into(),
                    })
                });
            }
            Happening::Drain(number) => {
                self.hosts
                    .entry(number)
                    .and_modify(|host| host.is_draining = true);
                self.reply(number, FromAgent::Draining);
            }
            Happening::Wedge(number) => {
                _ = self
                    .hosts
                    .entry(number)
                    .and_modify(|host| host.is_wedged = true)
            }
            // A client tries again.
            again @ (Happening::Submit(..) | Happening::Stop(..)) if self.is_down => {
                self.at(self.now + ms(100), again)
            }
            Happening::Submit(run, plan) => {
                self.plans.insert(RunKey(run as u64), plan.clone());
                self.tell(Input::Submitted {
                    run: RunKey(run as u64),
                    plan,
                });
            }
            Happening::Stop(run, cause) => self.tell(Input::Stop {
                run: RunKey(run as u64),
                cause,
            }),
            Happening::TestEnds(number, order, cause) => {
                if self
                    .hosts
                    .get(&number)
                    .is_some_and(|host| !host.is_wedged || cause.is_some())
                {
                    self.end_test(number, order, cause);
                }
            }
            Happening::Cut(number, length) => self.cut(number, length),
            Happening::Outage(length) => self.kill_coordinator(length),
            Happening::Net(step) => self.step(step),
        }
    }

    fn tell(&mut self, input: Input) {
        for action in self.scheduler.handle(self.now - self.born, input) {
            match action {
                Action::Emit(run, event) => {
                    self.journal.push((run, event.clone()));
                    self.witness(run, event.kind);
                }
                Action::Send(link, order) => self.send(link, Net::AtHost(link, order)),
            }
        }
    }
}
