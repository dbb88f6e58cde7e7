//! The real scheduler and the agents' real lease tables, with pretend slots, links and time.
//!
//! The world keeps its own account of what is alive where, and checks the scheduler's promises
//! against that account at each step.

mod agents;
mod host;
mod network;
mod promises;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use relux_model::agent::{Assignment, FromAgent};
use relux_model::attach::Pause;
use relux_model::event::Event;
use relux_model::ids::{Instance, RunKey};
use relux_model::plan::{Plan, TestIndex};
use relux_model::verdict::{StopCause, Verdict};
use relux_scheduler::{
    Action, AgentId, AnswerRecord, Input, KnownAgent, Memo, Scheduler, Settings,
};

pub use host::{CAPABILITY, Host, HostNumber, Launch, pool_name};
pub use promises::Situation;

use network::NetworkStep;
use promises::{Registration, RunRecord};

/// The time within which a silent peer is noticed.
const LINK_TIMEOUT: Duration = Duration::from_secs(1);

/// The scheduler's [`Settings::grace`].
const GRACE: Duration = Duration::from_secs(3);

/// The scheduler's [`Settings::absence`].
const ABSENCE: Duration = Duration::from_secs(4);

/// The scheduler's [`Settings::stall`]. Simulated agents send no heartbeats, so it is longer than
/// any random test.
const STALL_TIMEOUT: Duration = Duration::from_secs(60);

/// How soon a client tries again while the coordinator is down.
const CLIENT_RETRY_DELAY: Duration = Duration::from_millis(100);

/// A world that has not settled by then never will.
const MAX_STEPS: usize = 1_000_000;

/// Something that happens at one moment.
pub enum Happening {
    /// An agent starts, and dials the coordinator.
    Join(HostNumber, Box<Host>),
    /// A host dies, and the coordinator knows at once.
    Crash(HostNumber),
    /// A host dies, and the coordinator takes a while to miss it.
    PowerCut(HostNumber),
    /// An agent dies unnoticed, and is started again this much later, on a host with these tools.
    Respawn(HostNumber, Duration, BTreeSet<&'static str>),
    /// An agent is told to finish its tests and go.
    Drain(HostNumber),
    /// For this long, a host refuses new runs, and its tests end with a host fault.
    FullDisk(HostNumber, Duration),
    /// An agent stays connected, but its tests never end by themselves.
    Wedge(HostNumber),
    /// For this long, nothing gets to or from a host.
    Cut(HostNumber, Duration),
    /// The coordinator is killed, and started again this much later.
    Outage(Duration),
    /// A client submits a run.
    Submit(RunKey, Box<Plan>),
    /// A client stops its run.
    Stop(RunKey, StopCause),
    /// A client says that one of its launchers has ended.
    LauncherEnds(Launch),
    /// A message arrives, or one end of a link acts on its state.
    Network(NetworkStep),
    /// A test is paused, or with `None` goes on.
    TestPauses(HostNumber, Assignment, Option<Pause>),
    /// A test ends: by itself, or because it was interrupted for this cause.
    TestEnds(HostNumber, Assignment, Option<StopCause>),
}

/// A test that really began on a host.
#[derive(Debug, Clone, Copy)]
pub struct Start {
    pub at: Duration,
    pub run: RunKey,
    pub test: TestIndex,
    pub host: HostNumber,
}

/// A coordinator, its hosts, and all that is going to happen to them.
#[derive(Default)]
pub struct World {
    seed: u64,
    now: Duration,
    /// What is to come, by its time and then by its serial number.
    agenda: BTreeMap<(Duration, u64), Happening>,
    /// The latest serial number. Happenings and links each take one.
    serial: u64,

    scheduler: Scheduler,
    settings: Settings,
    /// When the present scheduler started, which is its time zero.
    scheduler_epoch: Duration,
    is_coordinator_down: bool,
    /// Every event so far. Beside the plans and the memos, it is all that outlasts the coordinator.
    pub journal: Vec<(RunKey, Event)>,
    /// The stored roster.
    roster: BTreeMap<Instance, KnownAgent>,
    /// The stored answers of each run.
    answers: BTreeMap<RunKey, Vec<AnswerRecord>>,

    hosts: BTreeMap<HostNumber, Host>,
    /// The links that still carry messages, and their hosts.
    links: BTreeMap<AgentId, HostNumber>,
    /// Whether a link has been cut, an agent wedged or the coordinator killed. From then on the
    /// scheduler cannot know all that is alive.
    has_link_faults: bool,
    last_crash: Option<Duration>,

    runs: BTreeMap<RunKey, RunRecord>,
    /// The links that the present scheduler believes in.
    registered: BTreeMap<AgentId, Registration>,
    /// The hosts that were connected when the coordinator was killed, and have not come back.
    absent: BTreeMap<HostNumber, Host>,

    /// Every attempt that began, in order.
    pub starts: Vec<Start>,
    /// How often a test had to set up what it keeps warm.
    pub setups: usize,
    /// The notices of all runs, in order.
    pub notices: Vec<String>,
    /// When the last run finished.
    pub last_finish: Duration,
    /// The situations that have come about.
    pub situations: BTreeSet<Situation>,
}

impl World {
    /// An empty world. With seed 0 messages keep their order, and tests may be of any length.
    pub fn new(seed: u64) -> Self {
        let settings = Settings {
            grace: GRACE,
            absence: ABSENCE,
            stall: (seed > 0).then_some(STALL_TIMEOUT),
            ..Settings::default()
        };
        Self {
            seed,
            settings,
            scheduler: Scheduler::new(settings),
            ..Self::default()
        }
    }

    /// Makes something happen at the given time, after all else that is to happen then.
    pub fn at(&mut self, time: Duration, happening: Happening) {
        self.serial += 1;
        self.agenda.insert((time, self.serial), happening);
    }

    fn after(&mut self, delay: Duration, happening: Happening) {
        self.at(self.now + delay, happening);
    }

    /// The verdict of a test of run 0.
    pub fn verdict(&self, test: TestIndex) -> &Verdict {
        &self.runs[&RunKey(0)].results[&test].outcome.verdict
    }

    /// Lets time pass until nothing is left to happen. Panics if a promise is broken.
    pub fn run(mut self) -> Self {
        for _ in 0..MAX_STEPS {
            let next_happening = self.agenda.keys().next().map(|&(time, _)| time);
            let Some(time) = next_happening.into_iter().chain(self.next_tick()).min() else {
                self.check_all_has_ended();
                return self;
            };

            if time > self.now {
                self.check_no_slot_idles();
                self.now = time;
            }
            if next_happening == Some(time)
                && let Some((_, happening)) = self.agenda.pop_first()
            {
                self.happen(happening);
            } else {
                self.tell_scheduler(Input::Tick);
            }
        }
        panic!("seed {} never settles", self.seed);
    }

    /// The scheduler's next deadline in the world's time, unless it is "never".
    fn next_tick(&self) -> Option<Duration> {
        let deadline = self
            .scheduler
            .next_deadline()?
            .saturating_add(self.scheduler_epoch);
        (deadline < Duration::MAX).then_some(deadline)
    }

    /// Whether this is a client's request that cannot be made yet.
    fn client_must_wait(&self, happening: &Happening) -> bool {
        match happening {
            Happening::Submit(..) | Happening::Stop(..) => self.is_coordinator_down,
            Happening::LauncherEnds(launch) => {
                self.is_coordinator_down || !self.runs.contains_key(&launch.run)
            }
            _ => false,
        }
    }

    fn happen(&mut self, happening: Happening) {
        if self.client_must_wait(&happening) {
            self.after(CLIENT_RETRY_DELAY, happening);
            return;
        }
        if matches!(
            happening,
            Happening::Cut(..)
                | Happening::Outage(_)
                | Happening::Wedge(_)
                | Happening::PowerCut(_)
                | Happening::Respawn(..)
        ) {
            self.has_link_faults = true;
        }

        match happening {
            Happening::Join(number, host) => {
                self.hosts.insert(number, *host);
                self.dial(number);
            }
            Happening::Crash(number) => self.crash(number),
            Happening::PowerCut(number) => {
                self.kill_unnoticed(number);
            }
            Happening::Respawn(number, delay, tools) => {
                if let Some(dead) = self.kill_unnoticed(number) {
                    let host = Box::new(dead.respawned(tools));
                    self.after(delay, Happening::Join(number, host));
                }
            }
            Happening::Drain(number) => {
                if let Some(host) = self.hosts.get_mut(&number) {
                    host.is_draining = true;
                    self.reply(number, FromAgent::Draining);
                }
            }
            Happening::FullDisk(number, length) => {
                if let Some(host) = self.hosts.get_mut(&number) {
                    host.disk_full_until = self.now + length;
                }
            }
            Happening::Wedge(number) => {
                if let Some(host) = self.hosts.get_mut(&number) {
                    host.is_wedged = true;
                }
            }
            Happening::Cut(number, length) => self.cut(number, length),
            Happening::Outage(length) => self.kill_coordinator(length),
            Happening::Submit(run, plan) => {
                self.tell_scheduler(Input::Submitted { run, plan: *plan })
            }
            Happening::Stop(run, cause) => self.tell_scheduler(Input::Stop { run, cause }),
            Happening::LauncherEnds(Launch { run, launcher }) => {
                self.tell_scheduler(Input::LauncherEnded {
                    run,
                    launcher: launcher.into(),
                });
            }
            Happening::Network(step) => self.take_step(step),
            Happening::TestPauses(number, assignment, pause) => {
                self.pause_test(number, assignment, pause);
            }
            Happening::TestEnds(number, assignment, cause) => {
                self.end_test(number, assignment, cause);
            }
        }
    }

    fn crash(&mut self, number: HostNumber) {
        self.last_crash = Some(self.now);
        if let Some(host) = self.hosts.remove(&number)
            && let Some(agent) = host.link
        {
            self.tell_scheduler(Input::AgentLost {
                agent,
                reason: "crashed".into(),
            });
        }
    }

    fn store(&mut self, memo: Memo) {
        match memo {
            Memo::AgentPresent(agent) => {
                self.roster.insert(agent.instance, agent);
            }
            Memo::AgentGone(instance) => {
                self.roster.remove(&instance);
            }
            Memo::Answer(run, record) => self.answers.entry(run).or_default().push(record),
        }
    }

    /// Gives the scheduler an input, and checks and carries out its actions.
    fn tell_scheduler(&mut self, input: Input) {
        self.note_input(&input);
        for action in self
            .scheduler
            .handle(self.now - self.scheduler_epoch, input)
        {
            match action {
                Action::Emit(run, event) => {
                    self.check_event(run, &event);
                    self.journal.push((run, event));
                }
                Action::Remember(memo) => self.store(memo),
                Action::Send(link, message) => {
                    self.check_message(link, &message);
                    self.send_to_host(link, NetworkStep::ReachesHost(link, message));
                }
            }
        }
    }
}
