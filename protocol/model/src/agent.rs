//! What the scheduler and an agent say to each other, whether over a link or through channels in one process.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::attach::Pause;
use crate::ids::{Instance, Lease, RunKey};
use crate::plan::{Capabilities, Labels, TestIndex};
use crate::verdict::{Outcome, StopCause};

/// More slots than any host has terminals for: Linux allows 4096 by default.
const MAX_SLOTS: usize = 4096;

/// How often an agent reports on work that is under way, with [`FromAgent::Alive`].
pub const HEARTBEAT: Duration = Duration::from_secs(1);

/// The first message on an agent's control stream. Answered with a [`Welcome`].
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Register {
    pub info: AgentInfo,
    pub resume_state: ResumeState,
}

/// What an agent still has from an earlier link.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct ResumeState {
    pub runs: Vec<RunKey>,
    /// The tests that are running, and those whose results have not been acknowledged.
    pub leases: Vec<Assignment>,
    /// The last order of each slot that may be running or warm.
    pub slots: Vec<Assignment>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct AgentInfo {
    pub name: String,
    pub instance: Instance,
    pub slots: usize,
    pub labels: Labels,
    /// Why it cannot isolate tests fully, if it cannot.
    pub isolation_fault: Option<String>,
    /// Whether its slots should have their next test at hand, to save a round trip.
    pub takes_prefetch: bool,
    /// The name of the [`crate::plan::EphemeralPool`] that it belongs to. The coordinator fills it in, from its token.
    pub pool: Option<String>,
    /// The release that it runs, as people know it. `None` for wire version 1, which does not say.
    #[serde(skip)]
    pub build: Option<String>,
    /// What it can do.
    #[serde(skip)]
    pub capabilities: Capabilities,
}

impl AgentInfo {
    /// An agent of a crew serves that crew's run, and learns nothing of any other.
    pub fn serves(&self, pool: Option<&str>) -> bool {
        self.pool.is_none() || self.pool.as_deref() == pool
    }

    /// The name ends up in file names, reports and terminals.
    pub fn validate(&self) -> Result<(), String> {
        let plain = |c: char| c.is_alphanumeric() || "._-@:+ ".contains(c);
        if self.name.is_empty() || self.name.len() > 100 || !self.name.chars().all(plain) {
            return Err(format!(
                "the agent name {:?} is not 1 to 100 letters, digits, blanks and `._-@:+`",
                self.name
            ));
        }
        if !(1..=MAX_SLOTS).contains(&self.slots) {
            return Err(format!(
                "an agent has from 1 to {MAX_SLOTS} slots, not {}",
                self.slots
            ));
        }
        Ok(())
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum ToAgent {
    /// Set the run up, and see which of `probes` this host would skip. Answered by `Prepared` or `Refused`.
    Prepare { run: RunKey, probes: Vec<TestIndex> },
    /// Run a test in a free slot. Always answered by `Ended`.
    Start(Assignment),
    /// Run a test as soon as the slot's present one is over. Answered by `Started` and then `Ended`, or by `Declined`.
    Prefetch(Assignment),
    /// Give an offer back, unless it has started.
    CancelPrefetch { lease: Lease, slot: usize },
    /// The lease is void: stop its test, and drop its result.
    Revoke { lease: Lease },
    /// End what the slot has kept warm, once any test in it is over. Answered by `TornDown`.
    Teardown { slot: usize },
    /// Interrupt the run's tests, and decline its offers. Cleanups still run.
    Stop { run: RunKey, cause: StopCause },
    /// Send the run's shared artifacts and the logs of its warm effects. Answered by `Collected`.
    Collect { run: RunKey },
    /// The run is over: remove what is left of it.
    Release { run: RunKey },
    /// The agent is to exit: because it has drained, or for this fault.
    Shutdown { fault: Option<String> },
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Assignment {
    pub run: RunKey,
    pub lease: Lease,
    pub test: TestIndex,
    pub slot: usize,
    /// Whether the test draws on a fleet-wide limit.
    pub is_limited: bool,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum FromAgent {
    Prepared {
        run: RunKey,
        skips: Vec<TestIndex>,
    },
    Refused {
        run: RunKey,
        reason: String,
    },
    Started {
        lease: Lease,
    },
    Declined {
        lease: Lease,
    },
    Waiting {
        lease: Lease,
        step: String,
    },
    /// From the very thread or task that does the work, so that it stops if that is stuck.
    Alive {
        slot: Option<usize>,
        lease: Option<Lease>,
    },
    /// Comes with the test's log folder, and so on a stream of its own: it may overtake its `Started`.
    Ended {
        run: RunKey,
        lease: Lease,
        end: AttemptEnd,
    },
    TornDown {
        slot: usize,
        warnings: Vec<String>,
    },
    /// Comes with the files, unless there are none. `fault` says what is missing from them.
    Collected {
        run: RunKey,
        fault: Option<String>,
    },
    /// It wants no more tests, and will go once it is dismissed.
    Draining,
    Paused {
        lease: Lease,
        pause: Option<Pause>,
    },
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum AttemptEnd {
    Finished(Box<Outcome>),
    /// The host let the test down, with a full disk for example. That is no verdict.
    HostFault(String),
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct AgentStatus {
    pub name: String,
    pub slots: usize,
    pub busy: usize,
    pub labels: Labels,
    pub full_isolation: bool,
    pub draining: bool,
    /// As [`AgentInfo::build`].
    #[serde(skip)]
    pub build: Option<String>,
}
