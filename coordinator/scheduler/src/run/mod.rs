//! One run's progress: what each agent is to it, its verdicts, and its deadlines.

mod attempts;
mod capabilities;
mod ending;
mod members;
mod pool;
mod resume;

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use relux_model::agent::AgentInfo;
use relux_model::event::{Event, EventKind};
use relux_model::ids::{Instance, RunKey};
use relux_model::plan::{GateIndex, Isolation, Labels, Plan, Requirements, TestIndex};
use relux_model::verdict::{StopCause, Verdict};

use super::order::{estimates, starting_order};
use super::queue::{PartitionId, Queue};
use super::{Action, AgentId, Out};
use capabilities::is_capable;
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
    /// The members that are ready, and of whose slots it may take another.
    with_room: BTreeSet<AgentId>,
    /// The members that are set aside only because they lack a capability.
    too_old: BTreeSet<AgentId>,
    /// Whether such a member has joined since the user was last told what tests wait for.
    has_new_too_old: bool,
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
    if plan.isolation == Isolation::Full {
        agent.slots
    } else {
        agent.slots.min(plan.jobs.max(1))
    }
}

impl Run {
    pub fn new<'a>(
        key: RunKey,
        plan: Plan,
        agents: impl Iterator<Item = &'a AgentInfo>,
        out: &mut Out,
    ) -> Self {
        let fleet_capacity = agents
            .filter(|agent| is_capable(&plan, agent))
            .map(|agent| capacity(&plan, agent))
            .sum();
        let mut run = Self::untouched(key, plan, fleet_capacity, out.now);
        run.settle_invalid(out);
        run
    }

    fn untouched(key: RunKey, plan: Plan, fleet_capacity: usize, now: Duration) -> Self {
        // One test at a time takes as long in any order, and the source's is the one that people expect.
        let fleet_capacity = fleet_capacity.max(
            plan.pool
                .as_ref()
                .map_or(0, |pool| pool.size.saturating_mul(plan.jobs)),
        );
        let is_flexible =
            !plan.keep_order && (fleet_capacity > 1 || fleet_capacity == 0 && plan.jobs > 1);
        let estimates = estimates(&plan.tests);
        Self {
            key,
            claim: Claim {
                priority: Reverse(plan.priority),
                running: 0,
                last_served: 0,
            },
            queue: Queue::new(
                &plan,
                starting_order(&plan, estimates.as_deref().filter(|_| is_flexible)),
            ),
            estimates,
            is_flexible,
            received: now,
            age: Duration::ZERO,
            resumption: None,
            suspects: BTreeMap::new(),
            collected: BTreeSet::new(),
            members: BTreeMap::new(),
            with_room: BTreeSet::new(),
            too_old: BTreeSet::new(),
            has_new_too_old: false,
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
        let invalid = self
            .plan
            .tests
            .iter()
            .enumerate()
            .filter_map(|(test, it)| Some((test, it.invalid.clone()?)));
        self.settle_waiting(
            invalid
                .map(|(test, error)| (test, Verdict::Invalid(Box::new(error))))
                .collect(),
            out,
        );
    }

    pub fn emit(&self, kind: EventKind, out: &mut Out) {
        out.actions.push(Action::Emit(
            self.key,
            Event {
                at: out
                    .now
                    .saturating_sub(self.received)
                    .saturating_add(self.age),
                kind,
            },
        ));
    }

    pub fn notice(&self, text: String, out: &mut Out) {
        self.emit(EventKind::Notice(text), out);
    }

    pub fn requirements(&self, test: TestIndex) -> &Requirements {
        &self.plan.tests[test].requirements
    }

    pub fn estimate(&self, test: TestIndex) -> Duration {
        self.estimates
            .as_ref()
            .map_or(Duration::ZERO, |all| all[test])
    }

    // What may go where

    /// An agent gets a test that it would skip, so as to record the skip, only if every agent would skip it too.
    fn suits(&self, member: &Member, partition: PartitionId) -> bool {
        let Standing::Ready { skips } = &member.standing else {
            return false;
        };
        let Requirements {
            labels,
            preferred_labels,
            ..
        } = self.queue.requirements(partition);
        // An agent that is on its way may be the one that is wished for.
        let will_do = preferred_labels.is_subset(&member.info.labels)
            || !self.granted.contains(&partition) && self.absent.is_empty();
        labels.is_subset(&member.info.labels)
            && will_do
            && (!skips.contains(&partition)
                || !self.runnable.contains(&partition)
                    && self.knows_its_agents()
                    && !self.upgrade_might_help(partition))
    }

    /// Comes after each change to the members.
    fn review_wishes(&mut self) {
        let grants = |preferred_labels: &Labels, it: &Member| {
            !matches!(it.standing, Standing::SetAside { .. })
                && preferred_labels.is_subset(&it.info.labels)
        };
        let is_granted = |preferred_labels: &Labels| {
            !preferred_labels.is_empty()
                && self
                    .members
                    .values()
                    .any(|member| grants(preferred_labels, member))
        };
        self.granted = self
            .queue
            .partitions()
            .filter(|&it| is_granted(&self.queue.requirements(it).preferred_labels))
            .collect();
        self.members_changed = true;
    }

    /// For how many of the test's gates the agent would have to fetch all the files.
    pub fn lacks(&self, agent: AgentId, test: TestIndex) -> usize {
        self.plan.tests[test]
            .after
            .iter()
            .filter(|&&gate| !self.holders.contains(&(gate, agent)))
            .count()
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

    pub fn with_room(&self) -> &BTreeSet<AgentId> {
        &self.with_room
    }

    pub fn has_room(&self, agent: AgentId) -> bool {
        self.with_room.contains(&agent)
    }

    fn review_room(&mut self, agent: AgentId) {
        let ready = self
            .members
            .get(&agent)
            .filter(|member| matches!(member.standing, Standing::Ready { .. }));
        match ready.is_some_and(|member| member.slots < capacity(&self.plan, &member.info)) {
            true => self.with_room.insert(agent),
            false => self.with_room.remove(&agent),
        };
    }

    pub fn leases_on(&self, agent: AgentId) -> usize {
        self.members.get(&agent).map_or(0, |member| member.leases)
    }

    /// The ready test that should go next to a slot of `agent`, where the test `last` may have left effects warm.
    pub fn pick(
        &self,
        agent: AgentId,
        last: Option<TestIndex>,
        admits: impl Fn(&Requirements) -> bool,
    ) -> Option<TestIndex> {
        let member = self.members.get(&agent)?;
        let must_wait =
            |test| self.is_on_last_attempt(test) && self.suspects.values().any(|it| *it == agent);
        let fits = |test, partition| {
            self.suits(member, partition) && admits(self.requirements(test)) && !must_wait(test)
        };
        let mut fitting = self
            .queue
            .heads()
            .filter(|&(test, _, partition)| fits(test, partition));
        let first = fitting.next()?;
        let Some(warm) = last
            .map(|test| &self.requirements(test).warm)
            .filter(|warm| self.is_flexible && !warm.is_empty())
        else {
            return Some(first.0);
        };
        let mut as_urgent = [first]
            .into_iter()
            .chain(fitting)
            .take_while(|&(_, priority, _)| priority == first.1);
        Some(
            as_urgent
                .find(|&(.., it)| warm.is_subset(&self.queue.requirements(it).warm))
                .unwrap_or(first)
                .0,
        )
    }

    /// Whether a slot may have its next test before the last one's verdict is known here.
    pub fn allows_offers(&self) -> bool {
        !self.plan.fail_fast && !self.plan.keep_order
    }
}
