//! The messages between client, coordinator and agent. `docs/protocol.md` shows them in order.
//!
//! An agent's link has one control stream for small messages. Its files go on streams of their own, each opened with
//! an [`TransferRequest`], so that a large transfer never delays the start of a test. A client opens a stream for each
//! [`crate::request::Request`], and the coordinator one to an agent for each [`crate::visit::AttachRequest`].

use std::ffi::OsString;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::files::{Bundle, Digest, RelPath};
use crate::plan::{Isolation, Labels, TestIndex};
use crate::trace::TraceContext;
use crate::verdict::{Outcome, StopCause};
use crate::visit::{DebugOptions, Pause};

/// Peers talk only if they agree on this.
pub const VERSION: u32 = 1;

/// More slots than any host has terminals for: Linux allows 4096 by default.
const MAX_SLOTS: usize = 4096;

/// A run, as one coordinator knows it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct RunKey(pub u64);

/// The right to run one test once. A result counts only while its lease is held.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Lease(pub u64);

/// One agent's state folder, during one boot of its host. It is how an agent is known again on a new link.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Instance(pub u64);

/// How often an agent reports on work that is under way, with [`FromAgent::Alive`].
pub const HEARTBEAT: Duration = Duration::from_secs(1);

/// What an agent needs to set a run up. The coordinator passes it on unread, but for `tree`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Job {
    pub run_id: String,
    /// The snapshot of the suite's folder.
    pub tree: Digest,
    /// The run directory and the folder that shells start in, relative to the suite's root.
    pub run_dir: RelPath,
    pub cwd: Option<RelPath>,
    /// The suite's root on the caller's machine, for messages.
    pub caller_root: String,
    pub isolation: Isolation,
    /// The caller's variables that travel.
    pub env: Vec<(OsString, OsString)>,
    /// Tells the engine which tests to load, and how. It is the engine's own JSON, so that a later version can read a
    /// stored one.
    pub request: String,
    pub trace: Option<TraceContext>,
    #[serde(default, rename = "scrutiny")]
    pub debug_options: DebugOptions,
}

/// The first message on an agent's control stream. Answered with a [`Welcome`].
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Register {
    pub info: AgentInfo,
    pub resume_state: ResumeState,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Welcome {
    /// An agent that has had no link for this long must end whatever draws on a limit.
    pub fence_after: Duration,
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
}

impl Instance {
    pub fn of(parts: &[&[u8]]) -> Self {
        Self(
            Digest::of(&parts.concat())
                .0
                .iter()
                .take(8)
                .fold(0, |number, &byte| number << 8 | u64::from(byte)),
        )
    }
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

/// The first message on an agent's other streams.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum TransferRequest {
    /// Asks for a run's [`Job`], which comes as an `Option`. The agent then fetches what it lacks.
    Download { run: RunKey },
    /// A message, followed by the bundle's bytes. Answered with a [`Receipt`] once both are stored. For a bundle that
    /// [is large](Bundle::is_large), the coordinator first says from which offset it wants the bytes.
    Deliver {
        run: RunKey,
        message: FromAgent,
        bundle: Bundle,
    },
    /// Asks for the log folder of a test that has ended. Answered with an `Answer<Option<Bundle>>` and its bytes: `None`
    /// if the agent `has_one`, and it was this agent's attempt that counted.
    Input {
        run: RunKey,
        test: TestIndex,
        has_one: bool,
    },
}

/// Whether something was taken, or why not.
pub type Receipt = Result<(), String>;
