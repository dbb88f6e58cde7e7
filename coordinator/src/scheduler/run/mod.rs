//! One run's progress: what each agent is to it, its verdicts, and its deadlines.

mod crew;
mod ending;
mod resume;

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use relux_protocol::event::{Event, EventKind, Place, TestResult};
use relux_protocol::files::Bundle;
use relux_protocol::plan::{GateIndex, Isolation, Labels, Needs, Plan, TestIndex};
use relux_protocol::verdict::{StopCause, Verdict};
use relux_protocol::wire::{AgentInfo, Instance, Order, RunKey, ToAgent};

use super::order::{estimates, starting_order};
use super::queue::{PartitionId, Queue};
use super::{Action, AgentId, Out};
use resume::Resumption;

/// A test that has lost this many attempts is probably what takes the agents down.
const MAX_LOST_ATTEMPTS: u32 = 3;

/// What an agent is to this run.
struct Member {
    info: AgentInfo,
    standing: Standing,
    /// Its slots that are this run's: running its test, or warm with its effects.
    slots: usize,
    /// Its leases for this run, offers included.
    leases: usize,
    /// Whether it holds files of the run that have not been collected.
    has_files: bool,
}

enum Standing {
    Preparing,
    Ready { skips: BTreeSet<PartitionId> },
    SetAside { reason: String },
}

/// How strong a run's claim to the next free slot is. Lower is stronger.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Claim {
    pub priority: Reverse<i32>,
    pub running: usize,
    /// The number of its latest lease, so that equals take turns.
    pub last_served: u64,
}

pub(super) struct Run {
    pub key: RunKey,
    pub plan: Plan,
    pub claim: Claim,
    pub queue: Queue,
    estimates: Option<Vec<Duration>>,
    /// Whether the order of tests may bend to the slot that is free.
    is_flexible: bool,
    /// When this scheduler got the run, and how long it had been going by then.
    received: Duration,
    age: Duration,
    resumption: Option<Resumption>,
    members: BTreeMap<AgentId, Member>,
    /// The members that owe a `Prepared` or a `Collected`, and since when.
    preparing: BTreeMap<AgentId, Duration>,
    collecting: BTreeMap<AgentId, Duration>,
    /// The launchers that have no agent here, and until when each is waited for.
    absent: BTreeMap<String, Duration>,
    /// For each test, how often it has been started.
    starts: Vec<u32>,
    /// The tests out on their last attempt, and where. No agent gets two, so that one does not take another with it.
    suspects: BTreeMap<TestIndex, AgentId>,
    /// The agents whose files have been collected.
    collected: BTreeSet<Instance>,
    unsettled: usize,
    /// The partitions that some suitable agent, present or lost, would not skip. Their tests are never skipped.
    runnable: BTreeSet<PartitionId>,
    /// The partitions whose tests no agent could take, and since when. Stale if `members_changed`.
    starving: BTreeMap<PartitionId, Duration>,
    members_changed: bool,
    /// The partitions whose wishes some agent can grant.
    granted: BTreeSet<PartitionId>,
    /// Where tests hand files over: for each gate, the agents that have run its tests.
    holders: BTreeSet<(GateIndex, AgentId)>,
    suite_deadline: Option<Duration>,
    /// The tests that stand still, and since when some have. That time is added to the deadline.
    paused: BTreeSet<TestIndex>,
    paused_since: Option<Duration>,
    stopped: Option<(StopCause, Duration)>,
    has_mentioned_jobs: bool,
}

fn capacity(plan: &Plan, agent: &AgentInfo) -> usize {
    if plan.isolation == Isolation::Full { agent.slots } else { agent.slots.min(plan.jobs.max(1)) }
}

impl Run {
    pub fn new<'a>(key: RunKey, plan: Plan, agents: impl Iterator<Item = &'a AgentInfo>, out: &mut Out) -> Self {
        let fleet_capacity = agents.map(|agent| capacity(&plan, agent)).sum();
        let mut run = Self::untouched(key, plan, fleet_capacity, out.now);
        run.settle_invalid(out);
        run
    }

    fn untouched(key: RunKey, plan: Plan, fleet_capacity: usize, now: Duration) -> Self {
        // One test at a time takes as long in any order, and the source's is the one that people expect.
        let fleet_capacity =
            fleet_capacity.max(plan.crew.as_ref().map_or(0, |crew| crew.size.saturating_mul(plan.jobs)));
        let is_flexible = !plan.keep_order && (fleet_capacity > 1 || fleet_capacity == 0 && plan.jobs > 1);
        let estimates = estimates(&plan.tests);
        Self {
            key,
            claim: Claim { priority: Reverse(plan.priority), running: 0, last_served: 0 },
            queue: Queue::new(&plan, starting_order(&plan, estimates.as_deref().filter(|_| is_flexible))),
            estimates,
            is_flexible,
            received: now,
            age: Duration::ZERO,
            resumption: None,
            suspects: BTreeMap::new(),
            collected: BTreeSet::new(),
            members: BTreeMap::new(),
            preparing: BTreeMap::new(),
            collecting: BTreeMap::new(),
            absent: BTreeMap::new(),
            starts: vec![0; plan.tests.len()],
            unsettled: plan.tests.len(),
            runnable: BTreeSet::new(),
            starving: BTreeMap::new(),
            members_changed: true,
            granted: BTreeSet::new(),
            holders: BTreeSet::new(),
            suite_deadline: None,
            paused: BTreeSet::new(),
            paused_since: None,
            stopped: None,
            has_mentioned_jobs: false,
            plan,
        }
    }

    fn settle_invalid(&mut self, out: &mut Out) {
        let invalid = self.plan.tests.iter().enumerate().filter_map(|(test, it)| Some((test, it.invalid.clone()?)));
        self.settle_waiting(invalid.map(|(test, error)| (test, Verdict::Invalid(Box::new(error)))).collect(), out);
    }

    pub fn emit(&self, kind: EventKind, out: &mut Out) {
        out.actions.push(Action::Emit(
            self.key,
            Event { at: out.now.saturating_sub(self.received).saturating_add(self.age), kind },
        ));
    }

    pub fn notice(&self, text: String, out: &mut Out) {
        self.emit(EventKind::Notice(text), out);
    }

    pub fn needs(&self, test: TestIndex) -> &Needs {
        &self.plan.tests[test].needs
    }

    pub fn estimate(&self, test: TestIndex) -> Duration {
        self.estimates.as_ref().map_or(Duration::ZERO, |all| all[test])
    }

    // Agents

    /// `was_here` says that the agent still has the run from an earlier link.
    pub fn invite(&mut self, agent: AgentId, info: &AgentInfo, was_here: bool, out: &mut Out) {
        if !info.serves(self.crew()) {
            return;
        }
        if let Some((cause, _)) = self.stopped.clone().filter(|_| was_here) {
            out.send(agent, ToAgent::Stop { run: self.key, cause });
        }
        let has_work = self.unsettled > 0 && self.stopped.is_none();
        let has_labels = || self.queue.partitions().any(|it| self.queue.needs(it).labels.is_subset(&info.labels));
        let standing = match info.isolation_fault.as_ref().filter(|_| self.plan.isolation == Isolation::Full) {
            Some(fault) => Standing::SetAside { reason: fault.clone() },
            // It is spared the download, and its labels explain why no test goes there.
            None if !has_work || !has_labels() => Standing::SetAside { reason: String::new() },
            None => {
                out.send(agent, ToAgent::Prepare { run: self.key, probes: self.queue.probes() });
                self.preparing.insert(agent, out.now);
                Standing::Preparing
            }
        };
        let has_files = was_here && !self.collected.contains(&info.instance);
        self.members.insert(agent, Member { info: info.clone(), standing, slots: 0, leases: 0, has_files });
        self.review_wishes();
        self.call_the_roll(out);
    }

    pub fn prepared(&mut self, agent: AgentId, skips: &[TestIndex], out: &mut Out) {
        let (Some(_), Some(member)) = (self.preparing.remove(&agent), self.members.get_mut(&agent)) else { return };
        let skips: BTreeSet<PartitionId> = skips.iter().filter_map(|&test| self.queue.partition_of(test)).collect();
        let would_run =
            |it: &PartitionId| !skips.contains(it) && self.queue.needs(*it).labels.is_subset(&member.info.labels);
        self.runnable.extend(self.queue.partitions().filter(would_run));
        member.standing = Standing::Ready { skips };
        self.members_changed = true;
        let (name, slots, jobs) = (member.info.name.clone(), member.info.slots, capacity(&self.plan, &member.info));
        if slots > jobs && self.plan.tests.len() > jobs * self.members.len() && !self.has_mentioned_jobs {
            self.has_mentioned_jobs = true;
            let advice = "if the suite's tests can share a host, raise it with -j; if not, --isolation full lets them";
            self.notice(format!("agent {name} has {slots} slots, but jobs = {jobs} leaves some idle; {advice}"), out);
        }
    }

    /// Gives the agent no more of this run's tests.
    pub fn set_aside(&mut self, agent: AgentId, reason: &str, out: &mut Out) {
        let Some(member) = self.members.get_mut(&agent).filter(|it| !matches!(it.standing, Standing::SetAside { .. }))
        else {
            return;
        };
        member.standing = Standing::SetAside { reason: reason.to_owned() };
        let text = format!("agent {} is set aside: {reason}", member.info.name);
        self.preparing.remove(&agent);
        self.review_wishes();
        self.notice(text, out);
    }

    /// Its attempts have been reported lost already.
    pub fn agent_lost(&mut self, agent: AgentId, reason: &str, out: &mut Out) {
        self.preparing.remove(&agent);
        self.collecting.remove(&agent);
        if let Some(member) = self.members.remove(&agent).filter(|member| member.has_files) {
            self.do_without(member.info.instance, &format!("agent {} was lost ({reason})", member.info.name), out);
        }
        self.review_wishes();
        self.call_the_roll(out);
    }

    fn do_without(&self, holder: Instance, news: &str, out: &mut Out) {
        let loss = "its part of the run's shared artifacts, and the logs of its warm effects, will be missing";
        self.notice(format!("{news}; unless it comes back, {loss}"), out);
        self.emit(EventKind::AgentLeft { holder, was_collected: false }, out);
    }

    /// Collects the agent's files once it has nothing else of this run. Returns whether the run is done with it.
    pub fn let_go(&mut self, agent: AgentId, out: &mut Out) -> bool {
        let Some(member) = self.members.get(&agent) else { return true };
        let is_busy = member.slots > 0 || member.leases > 0;
        if !is_busy && member.has_files && !self.collecting.contains_key(&agent) {
            self.collecting.insert(agent, out.now);
            out.send(agent, ToAgent::Collect { run: self.key });
        }
        !is_busy && !member.has_files
    }

    pub fn collected(&mut self, agent: AgentId, bundle: Option<Bundle>, fault: Option<String>, out: &mut Out) {
        let (Some(_), Some(member)) = (self.collecting.remove(&agent), self.members.get_mut(&agent)) else { return };
        member.has_files = false;
        let (agent, holder) = (member.info.name.clone(), member.info.instance);
        self.collected.insert(holder);
        self.emit(EventKind::AgentLeft { holder, was_collected: true }, out);
        if let Some(fault) = fault {
            self.notice(format!("the shared artifacts of agent {agent} are not all here: {fault}"), out);
        }
        if let Some(bundle) = bundle {
            self.emit(EventKind::ArtifactsCollected { agent, bundle }, out);
        }
    }

    // What may go where

    /// An agent gets a test that it would skip, so as to record the skip, only if every agent would skip it too.
    fn suits(&self, member: &Member, partition: PartitionId) -> bool {
        let Standing::Ready { skips } = &member.standing else { return false };
        let Needs { labels, wishes, .. } = self.queue.needs(partition);
        // An agent that is on its way may be the one that is wished for.
        let will_do =
            wishes.is_subset(&member.info.labels) || !self.granted.contains(&partition) && self.absent.is_empty();
        labels.is_subset(&member.info.labels)
            && will_do
            && (!skips.contains(&partition) || !self.runnable.contains(&partition) && self.knows_its_agents())
    }

    /// Comes after each change to the members.
    fn review_wishes(&mut self) {
        let grants = |wishes: &Labels, it: &Member| {
            !matches!(it.standing, Standing::SetAside { .. }) && wishes.is_subset(&it.info.labels)
        };
        let is_granted =
            |wishes: &Labels| !wishes.is_empty() && self.members.values().any(|member| grants(wishes, member));
        self.granted = self.queue.partitions().filter(|&it| is_granted(&self.queue.needs(it).wishes)).collect();
        self.members_changed = true;
    }

    /// For how many of the test's gates the agent would have to fetch all the files.
    pub fn lacks(&self, agent: AgentId, test: TestIndex) -> usize {
        self.plan.tests[test].after.iter().filter(|&&gate| !self.holders.contains(&(gate, agent))).count()
    }

    fn knows_its_agents(&self) -> bool {
        self.preparing.is_empty() && self.resumption.is_none() && self.absent.is_empty()
    }

    fn is_on_last_attempt(&self, test: TestIndex) -> bool {
        self.starts[test] + 1 >= MAX_LOST_ATTEMPTS
    }

    pub fn may_run(&self, agent: AgentId, test: TestIndex) -> bool {
        self.members
            .get(&agent)
            .zip(self.queue.partition_of(test))
            .is_some_and(|(it, partition)| self.suits(it, partition))
    }

    /// How many more of the agent's slots this run may take.
    pub fn room(&self, agent: AgentId) -> usize {
        let ready = self.members.get(&agent).filter(|member| matches!(member.standing, Standing::Ready { .. }));
        ready.map_or(0, |member| capacity(&self.plan, &member.info).saturating_sub(member.slots))
    }

    pub fn leases_on(&self, agent: AgentId) -> usize {
        self.members.get(&agent).map_or(0, |member| member.leases)
    }

    /// The ready test that should go next to a slot of `agent`, where the test `last` may have left effects warm.
    pub fn pick(&self, agent: AgentId, last: Option<TestIndex>, admits: impl Fn(&Needs) -> bool) -> Option<TestIndex> {
        let member = self.members.get(&agent)?;
        let must_wait = |test| self.is_on_last_attempt(test) && self.suspects.values().any(|it| *it == agent);
        let fits = |test, partition| self.suits(member, partition) && admits(self.needs(test)) && !must_wait(test);
        let mut fitting = self.queue.heads().filter(|&(test, _, partition)| fits(test, partition));
        let first = fitting.next()?;
        let Some(warm) = last.map(|test| &self.needs(test).warm).filter(|warm| self.is_flexible && !warm.is_empty())
        else {
            return Some(first.0);
        };
        let mut as_urgent = [first].into_iter().chain(fitting).take_while(|&(_, priority, _)| priority == first.1);
        Some(as_urgent.find(|&(.., it)| warm.is_subset(&self.queue.needs(it).warm)).unwrap_or(first).0)
    }

    /// Whether a slot may have its next test before the last one's verdict is known here.
    pub fn allows_offers(&self) -> bool {
        !self.plan.fail_fast && !self.plan.keep_order
    }

    // Attempts

    /// Counts a slot of the agent as this run's, or no longer.
    pub fn count_slot(&mut self, agent: AgentId, is_taken: bool) {
        if let Some(member) = self.members.get_mut(&agent) {
            member.slots = if is_taken { member.slots + 1 } else { member.slots - 1 };
        }
    }

    pub fn leased(&mut self, test: TestIndex, agent: AgentId) {
        self.queue.remove(test);
        self.suspects.extend(self.is_on_last_attempt(test).then_some((test, agent)));
        self.members.entry(agent).and_modify(|member| member.leases += 1);
    }

    pub fn started(&mut self, Order { test, slot, lease, .. }: Order, agent: AgentId, out: &mut Out) {
        let Some(member) = self.members.get_mut(&agent) else { return };
        member.has_files = true;
        let (place, holder) = (Place { agent: member.info.name.clone(), slot }, member.info.instance);
        self.collected.remove(&holder);
        self.starts[test] += 1;
        self.suite_deadline.get_or_insert(out.now.saturating_add(self.plan.suite_timeout));
        self.emit(EventKind::TestStarted { test, place, lease, holder }, out);
    }

    fn end_lease(&mut self, test: TestIndex, agent: AgentId) {
        self.suspects.remove(&test);
        self.members.entry(agent).and_modify(|member| member.leases -= 1);
    }

    pub fn finished(&mut self, test: TestIndex, agent: AgentId, mut result: TestResult, out: &mut Out) {
        self.end_lease(test, agent);
        result.waiver = self.plan.tests[test].waiver.clone().filter(|_| result.outcome.verdict.is_failure());
        if self.plan.hands_over {
            self.holders.extend(self.queue.gates_of(test).iter().map(|&gate| (gate, agent)));
        }
        let stops_run = self.plan.fail_fast && !result.is_ok() && matches!(result.outcome.verdict, Verdict::Fail(_));
        self.settle(test, result, out);
        if stops_run {
            self.stop(StopCause::FailFast { trigger: self.plan.tests[test].name.clone() }, out);
        }
    }

    /// An offer has come back without starting.
    pub fn returned(&mut self, test: TestIndex, agent: AgentId, out: &mut Out) {
        self.end_lease(test, agent);
        match self.stopped.clone() {
            Some((cause, _)) => self.settle(test, Verdict::NotStarted(cause).into(), out),
            None => self.requeue(test),
        }
    }

    pub fn lost(&mut self, test: TestIndex, agent: AgentId, reason: String, out: &mut Out) {
        self.end_lease(test, agent);
        self.retry(test, reason, out);
    }

    fn retry(&mut self, test: TestIndex, reason: String, out: &mut Out) {
        self.paused.remove(&test);
        self.emit(EventKind::AttemptLost { test, reason: reason.clone() }, out);
        if let Some((cause, _)) = self.stopped.clone() {
            self.settle(test, Verdict::Cancelled { cause, at: None }.into(), out);
        } else if self.starts[test] >= MAX_LOST_ATTEMPTS {
            let reason = format!("given up after {MAX_LOST_ATTEMPTS} lost attempts; the last time, {reason}");
            self.settle(test, Verdict::Incomplete { reason }.into(), out);
        } else {
            self.requeue(test);
        }
    }

    fn requeue(&mut self, test: TestIndex) {
        // The agent that had it may have been the last that could run it.
        self.members_changed |=
            self.queue.partition_of(test).is_some_and(|it| self.queue.waiting_in(it).next().is_none());
        self.queue.push(test);
    }

    /// Gives a test that is out of the queue its verdict, and those that waited for it theirs if they cannot run now.
    fn settle(&mut self, test: TestIndex, result: TestResult, out: &mut Out) {
        let mut pending = VecDeque::from([(test, result)]);
        while let Some((test, mut result)) = pending.pop_front() {
            let id = &self.plan.tests[test].id;
            let consequence = match &result.outcome.verdict {
                _ if result.is_ok() => None,
                Verdict::Incomplete { .. } => {
                    Some(Verdict::Incomplete { reason: format!("it waits for {id}, which has no verdict") })
                }
                Verdict::Blocked { prerequisite } => Some(Verdict::Blocked { prerequisite: prerequisite.clone() }),
                _ => Some(Verdict::Blocked { prerequisite: id.clone() }),
            };
            if result.outcome.verdict.is_failure() {
                self.queue.excuse(test);
            }
            match consequence {
                None => self.queue.pass(test),
                Some(verdict) => {
                    pending.extend(self.queue.fail(test).into_iter().map(|it| (it, verdict.clone().into())))
                }
            }
            result.attempts = self.starts[test].saturating_add(result.outcome.flaky_retries);
            self.unsettled -= 1;
            self.paused.remove(&test);
            self.emit(EventKind::TestFinished { test, result: Box::new(result) }, out);
        }
    }

    /// All are taken out first, so that each gets its own verdict and not the consequence of another's.
    fn settle_waiting(&mut self, mut verdicts: Vec<(TestIndex, Verdict)>, out: &mut Out) {
        verdicts.retain(|(test, _)| self.queue.remove(*test));
        verdicts.sort_by_key(|(test, _)| *test);
        verdicts.into_iter().for_each(|(test, verdict)| self.settle(test, verdict.into(), out));
    }
}
