//! A pretend host: what it has, and the state of its agent.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use relux_agent::LeaseTable;
use relux_model::agent::{AgentInfo, Assignment, FromAgent};
use relux_model::ids::{Instance, Lease, RunKey};
use relux_model::plan::{Capabilities, Isolation, LAUNCHER_LABEL, Labels, Plan, Requirements};
use relux_scheduler::AgentId;

/// The one capability that a plan may ask for, and that an old host lacks.
pub const CAPABILITY: &str = "format:new";

/// What tells hosts apart. It is also the number of the agent's [`Instance`].
pub type HostNumber = usize;

/// One launcher of one run.
#[derive(Clone, Copy, PartialEq)]
pub struct Launch {
    pub run: RunKey,
    pub launcher: &'static str,
}

/// The name of the pool of the agents that are launched for a run.
pub fn pool_name(run: RunKey) -> String {
    format!("pool-{}", run.0)
}

/// A host with an agent on it.
#[derive(Clone, Default)]
pub struct Host {
    /// The keys of its labels, whose values are all `yes`.
    pub labels: BTreeSet<&'static str>,
    /// The conditions that hold here.
    pub tools: BTreeSet<&'static str>,
    pub can_isolate: bool,
    /// Whether its agent lacks [`CAPABILITY`].
    pub is_old: bool,
    /// The launcher that started its agent, if one did.
    pub launch: Option<Launch>,
    /// Whether its agent lets tests go on when it is told to stop them.
    pub ignores_stop: bool,

    pub(super) slots: Vec<HostSlot>,
    pub(super) prepared: BTreeSet<RunKey>,
    pub(super) stopped: BTreeSet<RunKey>,
    pub(super) is_draining: bool,
    /// Whether its tests never end by themselves.
    pub(super) is_wedged: bool,
    pub(super) disk_full_until: Duration,
    pub(super) lease_table: LeaseTable,
    /// The results that it may have to send again.
    pub(super) spool: BTreeMap<Lease, FromAgent>,

    /// How long a message takes, one way.
    pub(super) latency: Duration,
    /// The link that its agent believes it has.
    pub(super) link: Option<AgentId>,
    /// Since when its agent has known that it has no link.
    pub(super) disconnected_since: Option<Duration>,
    pub(super) unreachable_until: Duration,
}

/// What is really in a slot, whatever the scheduler believes.
#[derive(Clone, Default)]
pub(super) struct HostSlot {
    pub running: Option<Assignment>,
    pub prefetched: Option<Assignment>,
    /// The test whose effects are still alive.
    pub warm: Option<Assignment>,
    pub must_tear_down: bool,
}

impl HostSlot {
    /// The test that is running here, or whose effects are warm.
    pub fn occupant(&self) -> Option<Assignment> {
        self.running.or(self.warm)
    }
}

impl Host {
    /// A host with no labels or tools, whose messages take `latency` each way.
    pub fn new(slots: usize, latency: Duration) -> Self {
        Self {
            slots: vec![HostSlot::default(); slots],
            latency,
            ..Self::default()
        }
    }

    /// The same host with these tools, and a new agent process that remembers nothing.
    pub(super) fn respawned(self, tools: BTreeSet<&'static str>) -> Self {
        Self {
            labels: self.labels,
            tools,
            can_isolate: self.can_isolate,
            is_old: self.is_old,
            launch: self.launch,
            ..Self::new(self.slots.len(), self.latency)
        }
    }

    /// What its agent says of itself. All hosts have one name, which the scheduler must mend.
    pub(super) fn info(&self, number: HostNumber) -> AgentInfo {
        let mut labels: Labels = self
            .labels
            .iter()
            .map(|&key| (key.into(), "yes".into()))
            .collect();
        if let Some(launch) = self.launch {
            labels.insert((LAUNCHER_LABEL.into(), launch.launcher.into()));
        }
        let mut capabilities = Capabilities::new();
        if !self.is_old {
            capabilities.insert(CAPABILITY.into());
        }
        AgentInfo {
            name: "host".into(),
            instance: Instance(number as u64),
            slots: self.slots.len(),
            labels,
            isolation_fault: (!self.can_isolate).then(|| "no namespaces".into()),
            takes_prefetch: true,
            pool: self.launch.map(|launch| pool_name(launch.run)),
            capabilities,
            ..AgentInfo::default()
        }
    }

    pub(super) fn would_skip(&self, requirements: &Requirements) -> bool {
        let mut conditions = requirements.conditions.iter();
        conditions.any(|condition| !self.tools.contains(condition.as_str()))
    }

    /// Whether it may know of the run. A launched agent may know only of its own.
    pub(super) fn serves(&self, run: RunKey) -> bool {
        self.launch.is_none_or(|launch| launch.run == run)
    }

    pub(super) fn is_too_old_for(&self, plan: &Plan) -> bool {
        self.is_old && !plan.capabilities.is_empty()
    }

    pub(super) fn has_labels_for(&self, requirements: &Requirements) -> bool {
        let mut labels = requirements.labels.iter();
        labels.all(|(key, _)| self.labels.contains(key.as_str()))
    }

    /// Whether it has the labels and the isolation that a test of the plan needs.
    pub(super) fn is_equipped_for(&self, plan: &Plan, requirements: &Requirements) -> bool {
        self.has_labels_for(requirements)
            && (self.can_isolate || plan.isolation == Isolation::Process)
    }

    /// How many of its slots have something of the run alive in them.
    pub(super) fn slots_used_by(&self, run: RunKey) -> usize {
        let occupants = self.slots.iter().filter_map(HostSlot::occupant);
        occupants.filter(|occupant| occupant.run == run).count()
    }

    /// Whether the plan's `jobs` lets its run take one more slot here.
    pub(super) fn has_room_for(&self, run: RunKey, plan: &Plan) -> bool {
        plan.isolation == Isolation::Full || self.slots_used_by(run) < plan.jobs
    }
}
