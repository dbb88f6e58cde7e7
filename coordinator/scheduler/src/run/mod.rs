//! One run's progress: its agents, its verdicts and its deadlines.
//!
//! | File | What it knows |
//! |---|---|
//! | `members` | how an agent joins the run, and how it leaves with its files collected |
//! | `capabilities` | which agents are too old for the run |
//! | `pool` | which launchers have yet to bring an agent |
//! | `answers` | which tests each agent has said it would skip, and who has yet to say |
//! | `skips` | when those answers let a test be skipped |
//! | `matching` | which of the run's tests may go to which agent |
//! | `attempts` | how a test gets from the queue to its one verdict |
//! | `starvation` | what becomes of tests that no agent can take |
//! | `clock` | the run's time limit, and the pauses that do not count towards it |
//! | `ending` | stops, deadlines, and the run's last event |
//! | `resume` | how the run is taken up again after a restart |
//! | `inferred` | what stands in for the answers of a run that the first release began |

mod answers;
mod attempts;
mod capabilities;
mod clock;
mod ending;
mod inferred;
mod matching;
mod members;
mod pool;
mod resume;
mod skips;
mod starvation;

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use relux_model::agent::AgentInfo;
use relux_model::event::{Event, EventKind};
use relux_model::ids::{Instance, RunKey};
use relux_model::plan::{GateIndex, Isolation, Plan, Requirements, TestIndex};

use crate::messages::{AgentId, Outbox};
use crate::order::{estimates, starting_order};
use crate::queue::{PartitionId, Queue};
use answers::Answers;
use capabilities::is_capable;
use clock::SuiteClock;
use ending::Stopping;
use members::Member;
use resume::Resumption;

/// How strong a run's right to the next free slot is. The lower key is the stronger.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct FairShareKey {
    pub priority: Reverse<i32>,
    /// How many of the run's tests are running.
    pub running: usize,
    /// The number of the run's latest lease, so that equals take turns.
    pub last_served: u64,
}

/// A run that has been submitted and has not finished.
pub(crate) struct ActiveRun {
    pub key: RunKey,
    pub plan: Plan,
    pub share: FairShareKey,
    pub queue: Queue,
    estimates: Option<Vec<Duration>>,
    /// Whether tests may start out of source order, to suit their lengths or the slot that is free.
    may_reorder: bool,

    /// When this scheduler got the run.
    received_at: Duration,
    /// How long the run had been going by then, under earlier schedulers.
    earlier_time: Duration,
    clock: SuiteClock,
    resumption: Option<Resumption>,
    stopping: Option<Stopping>,

    /// The connected agents that may know of the run, whether or not they can help with it.
    members: BTreeMap<AgentId, Member>,
    /// The members that are ready, and of whose slots the run may take another.
    with_room: BTreeSet<AgentId>,
    /// The members that are excluded only because they lack a capability.
    too_old: BTreeSet<AgentId>,
    /// The members that owe a `Prepared`, and since when.
    preparing: BTreeMap<AgentId, Duration>,
    /// The members that owe a `Collected`, and since when.
    collecting: BTreeMap<AgentId, Duration>,
    /// The agents whose files have been collected.
    collected: BTreeSet<Instance>,
    /// The launchers that have no agent among the members, and until when each is waited for.
    pending_launchers: BTreeMap<String, Duration>,

    /// For each test, how often it has been started.
    starts: Vec<u32>,
    /// The tests that are on their final attempt, and where. No agent gets two, so that a test
    /// which kills its agent does not take another with it.
    final_attempts: BTreeMap<TestIndex, AgentId>,
    /// How many tests have no verdict yet.
    unsettled: usize,
    /// Each gate with each agent that has run one of its tests, if tests pass artifacts on.
    artifact_holders: BTreeSet<(GateIndex, AgentId)>,

    answers: Answers,
    /// Each test with each agent whose skip of it was not taken as its verdict.
    refused_skips: BTreeSet<(TestIndex, Instance)>,
    /// The partitions whose preferred labels some member has.
    preference_met: BTreeSet<PartitionId>,
    /// The partitions whose tests no agent can take, and since when.
    starving: BTreeMap<PartitionId, Duration>,
    /// Whether something has changed that `starving` depends on.
    starving_is_stale: bool,
    /// Whether an agent that is too old has joined since `starving` was last worked out.
    has_new_too_old: bool,
    /// Whether the user has been told that `jobs` leaves slots idle.
    has_mentioned_jobs: bool,
}

/// How many of the plan's tests the agent may run at once.
fn capacity(plan: &Plan, agent: &AgentInfo) -> usize {
    if plan.isolation == Isolation::Full {
        agent.slots
    } else {
        agent.slots.min(plan.jobs.max(1))
    }
}

/// Whether it can pay to start tests out of source order. One test at a time takes as long in any
/// order, and the source's is the one that people expect.
///
/// `fleet_capacity` is how many tests the known agents may run at once, or 0 if none is known.
fn may_reorder(plan: &Plan, fleet_capacity: usize) -> bool {
    let pool_size = plan.pool.as_ref().map_or(0, |pool| pool.size);
    let at_once = match fleet_capacity.max(pool_size.saturating_mul(plan.jobs)) {
        0 => plan.jobs,
        known => known,
    };
    !plan.keep_order && at_once > 1
}

impl ActiveRun {
    /// Takes on a new run. `agents` are those that are about to be invited to it.
    pub fn new<'a>(
        key: RunKey,
        plan: Plan,
        agents: impl Iterator<Item = &'a AgentInfo>,
        out: &mut Outbox,
    ) -> Self {
        let fleet_capacity = agents
            .filter(|agent| is_capable(&plan, agent))
            .map(|agent| capacity(&plan, agent))
            .sum();
        let mut run = Self::unstarted(key, plan, fleet_capacity, out.now);
        run.settle_invalid(out);
        run
    }

    /// A run with every test in its queue, and no members.
    fn unstarted(key: RunKey, plan: Plan, fleet_capacity: usize, now: Duration) -> Self {
        let may_reorder = may_reorder(&plan, fleet_capacity);
        let estimates = estimates(&plan.tests);
        let order = starting_order(&plan, estimates.as_deref().filter(|_| may_reorder));
        let queue = Queue::new(&plan, order);
        let answers = Answers::new(&plan, &queue);
        Self {
            key,
            share: FairShareKey {
                priority: Reverse(plan.priority),
                running: 0,
                last_served: 0,
            },
            queue,
            estimates,
            may_reorder,

            received_at: now,
            earlier_time: Duration::ZERO,
            clock: SuiteClock::default(),
            resumption: None,
            stopping: None,

            members: BTreeMap::new(),
            with_room: BTreeSet::new(),
            too_old: BTreeSet::new(),
            preparing: BTreeMap::new(),
            collecting: BTreeMap::new(),
            collected: BTreeSet::new(),
            pending_launchers: BTreeMap::new(),

            starts: vec![0; plan.tests.len()],
            final_attempts: BTreeMap::new(),
            unsettled: plan.tests.len(),
            artifact_holders: BTreeSet::new(),

            answers,
            refused_skips: BTreeSet::new(),
            preference_met: BTreeSet::new(),
            starving: BTreeMap::new(),
            starving_is_stale: true,
            has_new_too_old: false,
            has_mentioned_jobs: false,
            plan,
        }
    }

    /// Adds an event to the run's stream, with the time since the run was submitted.
    pub fn emit(&self, kind: EventKind, out: &mut Outbox) {
        let since_received = out.now.saturating_sub(self.received_at);
        let at = since_received.saturating_add(self.earlier_time);
        out.emit(self.key, Event { at, kind });
    }

    /// Tells the run's user something about the fleet.
    pub fn notice(&self, text: String, out: &mut Outbox) {
        self.emit(EventKind::Notice(text), out);
    }

    pub fn requirements(&self, test: TestIndex) -> &Requirements {
        &self.plan.tests[test].requirements
    }

    /// How long the test is expected to take, or zero if nothing is known.
    pub fn estimate(&self, test: TestIndex) -> Duration {
        self.estimates
            .as_ref()
            .map_or(Duration::ZERO, |estimates| estimates[test])
    }
}
