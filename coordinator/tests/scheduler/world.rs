//! Agents that obey the protocol, over links with a delay. It keeps its own account of what is alive where, and
//! checks the scheduler's promises against that at every step.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use relux_coordinator::scheduler::{Action, AgentId, Input, Scheduler};
use relux_protocol::diagnostic::{Diagnostic, Severity};
use relux_protocol::event::EventKind;
use relux_protocol::files::RelPath;
use relux_protocol::plan::{Draw, Isolation, Needs, Plan, PlannedTest};
use relux_protocol::verdict::{StopCause, Verdict};
use relux_protocol::wire::{AgentInfo, AttemptEnd, FromAgent, Order, RunKey, ToAgent};

/// A world that has not settled by then never will.
const MAX_STEPS: usize = 1_000_000;

pub fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

/// A test that really takes `length` milliseconds, which its path says. It fails if its name ends in "fails".
pub fn planned(id: &str, length: u64) -> PlannedTest {
    PlannedTest {
        id: id.into(),
        name: id.into(),
        path: length.to_string(),
        log_dir: RelPath::new(id).unwrap(),
        needs: Needs::default(),
        after: Vec::new(),
        priority: 0,
        recorded: Some(ms(length)),
        invalid: None,
    }
}

pub fn plan(tests: Vec<PlannedTest>) -> Plan {
    Plan { tests, jobs: 100, suite_timeout: Duration::MAX, agent_wait: ms(60_000), ..Plan::default() }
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
}

#[derive(Clone, Default)]
pub struct Slot {
    running: Option<Order>,
    offer: Option<Order>,
    /// The test whose effects are still alive.
    warm: Option<Order>,
}

impl Host {
    pub fn new(slots: usize, latency: Duration) -> Self {
        Self { slots: vec![Slot::default(); slots], latency, ..Self::default() }
    }

    fn would_skip(&self, needs: &Needs) -> bool {
        needs.conditions.iter().any(|condition| !self.tools.contains(condition.as_str()))
    }

    fn is_suitable(&self, plan: &Plan, needs: &Needs) -> bool {
        needs.labels.iter().all(|(key, _)| self.labels.contains(key.as_str()))
            && (self.can_isolate || plan.isolation == Isolation::Process)
    }

    fn slots_of(&self, run: RunKey) -> usize {
        self.slots.iter().filter(|slot| slot.running.or(slot.warm).is_some_and(|order| order.run == run)).count()
    }
}

pub enum Happening {
    Join(usize, Host),
    Crash(usize),
    Drain(usize),
    Submit(usize, Plan),
    Stop(usize, StopCause),
    AtScheduler(Input),
    AtHost(usize, ToAgent),
    TestEnds(usize, Order, Option<StopCause>),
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
    pub fn new(seed: u64) -> Self {
        Self { seed, ..Self::default() }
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
        assert!(holds, "{promise}, at {:?}; replay it with RELUX_SEED={}", self.now, self.seed);
    }

    pub fn run(mut self) -> Self {
        for _ in 0..MAX_STEPS {
            let (next, deadline) = (self.agenda.keys().next().map(|key| key.0), self.scheduler.next_deadline());
            let Some(time) = next.into_iter().chain(deadline.filter(|&it| it < Duration::MAX)).min() else {
                self.require(self.finished.len() == self.plans.len(), "a run never ended");
                let mut slots = self.hosts.values().flat_map(|host| &host.slots);
                self.require(slots.all(|slot| slot.warm.is_none()), "an effect was left warm");
                self.require(self.hosts.values().all(|host| !host.is_draining), "a draining agent was never dismissed");
                return self;
            };
            if time > self.now && self.hosts.values().all(|host| host.latency.is_zero()) {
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
        match happening {
            Happening::Join(number, host) => {
                let info = AgentInfo {
                    name: "host".into(),
                    slots: host.slots.len(),
                    labels: host.labels.iter().map(|key| (key.to_string(), "yes".into())).collect(),
                    isolation_fault: (!host.can_isolate).then(|| "no namespaces".into()),
                    is_remote: true,
                };
                self.hosts.insert(number, host);
                self.tell(Input::AgentJoined { agent: AgentId(number as u64), info });
            }
            Happening::Crash(number) => {
                self.hosts.remove(&number);
                self.tell(Input::AgentLost { agent: AgentId(number as u64), reason: "crashed".into() });
            }
            Happening::Drain(number) => {
                self.hosts.entry(number).and_modify(|host| host.is_draining = true);
                self.reply(number, FromAgent::Draining);
            }
            Happening::Submit(run, plan) => {
                self.plans.insert(RunKey(run as u64), plan.clone());
                self.tell(Input::Submitted { run: RunKey(run as u64), plan });
            }
            Happening::Stop(run, cause) => self.tell(Input::Stop { run: RunKey(run as u64), cause }),
            Happening::AtScheduler(input) => self.tell(input),
            Happening::AtHost(number, order) if self.hosts.contains_key(&number) => self.obey(number, order),
            Happening::TestEnds(number, order, cause) if self.hosts.contains_key(&number) => {
                self.end_test(number, order, cause)
            }
            Happening::AtHost(..) | Happening::TestEnds(..) => {}
        }
    }

    fn tell(&mut self, input: Input) {
        for action in self.scheduler.handle(self.now, input) {
            match action {
                Action::Disconnect(AgentId(number)) => drop(self.hosts.remove(&(number as usize))),
                Action::Emit(run, event) => self.witness(run, event.kind),
                Action::Send(AgentId(number), order) => {
                    let latency = self.hosts.get(&(number as usize)).map(|host| host.latency).unwrap_or_default();
                    self.at(self.now + latency, Happening::AtHost(number as usize, order));
                }
            }
        }
    }

    fn witness(&mut self, run: RunKey, event: EventKind) {
        self.require(!self.finished.contains(&run), "an event came after the last");
        match event {
            EventKind::Notice(text) => self.notices.push(text),
            EventKind::TestFinished { test, result } => {
                let earlier = self.verdicts.insert((run, test), result.outcome.verdict);
                self.require(earlier.is_none(), "a test got two verdicts");
            }
            EventKind::RunFinished { .. } => {
                let is_whole = (0..self.plans[&run].tests.len()).all(|test| self.verdicts.contains_key(&(run, test)));
                self.require(is_whole, "a run ended with a test that has no verdict");
                self.finished.insert(run);
                self.last_finish = self.now;
            }
            _ => {}
        }
    }

    /// A result goes on a stream of its own, so it may overtake other messages or fall behind them. Each message is
    /// delivered twice, which must do no harm.
    fn reply(&mut self, number: usize, message: FromAgent) {
        let Some(latency) = self.hosts.get(&number).map(|host| host.latency) else { return };
        let pace =
            if matches!(message, FromAgent::Ended { .. }) && self.seed > 0 { self.scheduled as u32 % 4 } else { 1 };
        let input = Input::FromAgent { agent: AgentId(number as u64), message, bundle: None };
        self.at(self.now + latency * pace, Happening::AtScheduler(input.clone()));
        self.at(self.now + latency * pace, Happening::AtScheduler(input));
    }

    fn host(&mut self, number: usize) -> &mut Host {
        self.hosts.get_mut(&number).unwrap()
    }

    fn needs(&self, order: Order) -> &Needs {
        &self.plans[&order.run].tests[order.test].needs
    }

    fn obey(&mut self, number: usize, order: ToAgent) {
        match order {
            ToAgent::Prepare { run, mut probes } => {
                probes.retain(|&test| self.hosts[&number].would_skip(&self.plans[&run].tests[test].needs));
                self.reply(number, FromAgent::Prepared { run, skips: probes });
            }
            ToAgent::Start(order) => self.begin_test(number, order),
            ToAgent::Offer(order) => {
                let earlier = self.host(number).slots[order.slot].offer.replace(order);
                self.require(earlier.is_none(), "a slot got two offers");
                self.take_offer(number, order.slot);
            }
            ToAgent::Recall { lease, slot } => {
                if self.host(number).slots[slot].offer.take_if(|offer| offer.lease == lease).is_some() {
                    self.reply(number, FromAgent::Declined { lease });
                }
            }
            ToAgent::Cool { slot } => {
                self.require(self.hosts[&number].slots[slot].running.is_none(), "a busy slot was cooled");
                self.host(number).slots[slot].warm = None;
                self.reply(number, FromAgent::Cooled { slot, warnings: Vec::new() });
            }
            ToAgent::Stop { run, cause } if !self.hosts[&number].ignores_stop => {
                self.host(number).stopped.insert(run, cause.clone());
                for order in
                    self.hosts[&number].slots.clone().iter().filter_map(|slot| slot.running).filter(|it| it.run == run)
                {
                    self.at(self.now, Happening::TestEnds(number, order, Some(cause.clone())));
                }
            }
            ToAgent::Collect { run } | ToAgent::Release { run } => {
                self.require(self.hosts[&number].slots_of(run) == 0, "a run was closed with something of it alive");
                self.reply(number, FromAgent::Collected { run, fault: None });
            }
            ToAgent::Dismiss => {
                let host = self.hosts.remove(&number).unwrap();
                self.require(
                    host.slots.iter().all(|it| it.running.or(it.warm).or(it.offer).is_none()),
                    "a busy agent was dismissed",
                );
            }
            ToAgent::Stop { .. } => {}
        }
    }

    fn take_offer(&mut self, number: usize, slot: usize) {
        let host = self.host(number);
        let is_free = host.slots[slot].running.is_none();
        let Some(order) = host.slots[slot].offer.take_if(|_| is_free) else { return };
        if host.stopped.contains_key(&order.run) {
            return self.reply(number, FromAgent::Declined { lease: order.lease });
        }
        self.reply(number, FromAgent::Started { lease: order.lease });
        self.begin_test(number, order);
    }

    fn begin_test(&mut self, number: usize, order: Order) {
        let before = std::mem::take(&mut self.host(number).slots[order.slot]);
        self.require(
            before.running.is_none() && before.warm.is_none_or(|it| it.run == order.run),
            "a test went to a taken slot",
        );
        let (plan, host, needs) = (&self.plans[&order.run], &self.hosts[&number], self.needs(order));
        self.require(host.is_suitable(plan, needs), "a test went where it cannot run");
        self.require(
            self.is_ready(order.run, order.test),
            "a test began before its prerequisites, or after its verdict",
        );
        self.require(self.has_room(host, order.run), "an agent got more of a run than its jobs allow");
        self.require(self.limits_allow(&needs.draws), "a limit was exceeded");
        let is_warm = before.warm.is_some_and(|earlier| self.needs(earlier).warm.is_subset(&needs.warm));
        let length = if host.would_skip(needs) { ms(0) } else { ms(plan.tests[order.test].path.parse().unwrap()) };
        self.setups += usize::from(!needs.warm.is_empty() && !is_warm);
        self.host(number).slots[order.slot].running = Some(order);
        self.starts.push(Start { at: self.now, run: order.run.0, test: order.test, host: number });
        self.at(self.now + length, Happening::TestEnds(number, order, None));
    }

    fn end_test(&mut self, number: usize, order: Order, cause: Option<StopCause>) {
        if self.host(number).slots[order.slot].running.take_if(|running| *running == order).is_none() {
            return;
        }
        let verdict = match cause {
            Some(cause) => Verdict::Cancelled { cause, at: None },
            None if self.hosts[&number].would_skip(self.needs(order)) => skipped(),
            None if self.plans[&order.run].tests[order.test].name.ends_with("fails") => failed(),
            None => Verdict::Pass,
        };
        self.host(number).slots[order.slot].warm = Some(order).filter(|&order| !self.needs(order).warm.is_empty());
        let end = AttemptEnd::Finished(Box::new(verdict.into()));
        self.reply(number, FromAgent::Ended { run: order.run, lease: order.lease, end });
        self.take_offer(number, order.slot);
    }

    fn is_ready(&self, run: RunKey, test: usize) -> bool {
        let plan = &self.plans[&run];
        let has_passed =
            |it: &usize| matches!(self.verdicts.get(&(run, *it)), Some(Verdict::Pass | Verdict::Skipped(_)));
        let is_running = |slot: &Slot| slot.running.is_some_and(|it| (it.run, it.test) == (run, test));
        !self.verdicts.contains_key(&(run, test))
            && plan.tests[test].after.iter().flat_map(|&gate| &plan.gates[gate]).all(has_passed)
            && !self.hosts.values().flat_map(|host| &host.slots).any(is_running)
    }

    fn has_room(&self, host: &Host, run: RunKey) -> bool {
        self.plans[&run].isolation == Isolation::Full || host.slots_of(run) < self.plans[&run].jobs
    }

    fn limits_allow(&self, wanted: &[Draw]) -> bool {
        let alive = |name: &str| -> u32 {
            let slots = self.hosts.values().flat_map(|host| &host.slots);
            let draws = slots.filter_map(|slot| Some((slot.running.or(slot.warm)?, slot.running.is_some())));
            let draws = draws.flat_map(|(order, is_running)| {
                self.needs(order).draws.iter().filter(move |it| is_running || it.stays)
            });
            draws.filter(|draw| draw.name == name).map(|draw| draw.amount).sum()
        };
        wanted.iter().all(|draw| alive(&draw.name) + draw.amount <= draw.limit)
    }

    fn check_no_slot_idles(&self) {
        for host in self.hosts.values().filter(|host| !host.is_draining) {
            for slot in host.slots.iter().filter(|slot| slot.running.is_none()) {
                for (&run, plan) in self.plans.iter().filter(|(run, _)| !self.finished.contains(run)) {
                    let has_room = self.has_room(host, run) || slot.warm.is_some_and(|it| it.run == run);
                    let could_take = |(test, it): (usize, &PlannedTest)| {
                        host.is_suitable(plan, &it.needs)
                            && !host.would_skip(&it.needs)
                            && self.is_ready(run, test)
                            && self.limits_allow(&it.needs.draws)
                    };
                    self.require(
                        !has_room || !plan.tests.iter().enumerate().any(could_take),
                        "a slot idles beside a test that it could take",
                    );
                }
            }
        }
    }
}

fn skipped() -> Verdict {
    let text = String::new;
    Verdict::Skipped(Box::new(Diagnostic {
        severity: Severity::Warning,
        cause: text(),
        message: text(),
        labels: Vec::new(),
        help: None,
    }))
}

fn failed() -> Verdict {
    Verdict::Fail(Box::default())
}
