//! The one stream that tells what happens in a run. The console and the run directory only consume
//! it.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::Bundle;
use crate::attach::Pause;
use crate::ids::{Instance, Lease};
use crate::plan::TestIndex;
use crate::verdict::{Outcome, StopCause, Verdict};

/// What the text of an [`EventKind::Notice`] begins with, if it is a warning. Clients of every
/// release can show a notice.
pub const WARNING_PREFIX: &str = "warning: ";

/// Something that has happened in a run.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Event {
    /// The time since the run was submitted, by the scheduler's clock alone.
    pub at: Duration,
    /// What happened.
    pub kind: EventKind,
}

/// The things that can happen in a run.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum EventKind {
    /// Something about the fleet that the user should know, such as what the run is waiting for.
    Notice(String),
    /// An attempt at a test has begun.
    TestStarted {
        /// The test's position in the plan.
        test: TestIndex,
        /// Where the attempt runs.
        place: Placement,
        /// The attempt's lease.
        lease: Lease,
        /// The agent that holds the lease.
        holder: Instance,
    },
    /// A test has been waiting on one step for a while. A slow consumer may miss these events.
    TestWaiting {
        /// The test's position in the plan.
        test: TestIndex,
        /// The step, in words for the user.
        step: String,
    },
    /// An attempt has ended through no fault of the test, which will start again unless it is given
    /// up on.
    AttemptLost {
        /// The test's position in the plan.
        test: TestIndex,
        /// Why the attempt ended, in words for the user.
        reason: String,
    },
    /// A test has its result. This comes exactly once for each planned test.
    TestFinished {
        /// The test's position in the plan.
        test: TestIndex,
        /// The result.
        result: Box<TestResult>,
    },
    /// An agent has sent its share of the run directory: the shared artifacts, and the logs of warm
    /// effects.
    ArtifactsCollected {
        /// The agent's name.
        agent: String,
        /// The packed files.
        bundle: Bundle,
    },
    /// The run is done with an agent that ran some of its tests: its share has been collected, or
    /// it was lost.
    AgentLeft {
        /// The agent.
        holder: Instance,
        /// Whether its share was collected.
        was_collected: bool,
    },
    /// No more tests will start.
    RunStopping(StopCause),
    /// The run is over. This is its last event.
    RunFinished {
        /// What ended the run early, if anything did.
        stopped: Option<StopCause>,
    },
    /// A test has paused or gone on. While it is paused, the run's time limit does not count.
    TestPaused {
        /// The test's position in the plan.
        test: TestIndex,
        /// Why it is paused, or `None` if it has gone on.
        pause: Option<Pause>,
    },
}

/// Where an attempt runs.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Placement {
    /// The agent's name.
    pub agent: String,
    /// The agent's slot, from 0.
    pub slot: usize,
}

/// How a test ended, with what the scheduler knows about that.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct TestResult {
    /// The verdict, with what was learnt on the way to it.
    pub outcome: Outcome,
    /// The agent that gave the verdict.
    pub agent: Option<String>,
    /// How often the test was started: flaky retries and attempts lost with their agent count too.
    pub attempts: u32,
    /// The test's packed log folder, where that has to travel. A local run writes logs in place.
    pub logs: Option<Bundle>,
    /// The test's waiver, if that covers this result.
    #[serde(default)]
    pub waiver: Option<String>,
}

impl EventKind {
    /// The test that this event is about.
    pub fn test(&self) -> Option<TestIndex> {
        match self {
            Self::TestStarted { test, .. }
            | Self::TestWaiting { test, .. }
            | Self::TestPaused { test, .. }
            | Self::AttemptLost { test, .. }
            | Self::TestFinished { test, .. } => Some(*test),
            _ => None,
        }
    }

    /// Whether the event only shows progress. All other events are stored, and numbered from 0.
    pub fn is_fleeting(&self) -> bool {
        matches!(self, Self::TestWaiting { .. })
    }

    /// The files that travel with this event.
    pub fn bundle(&self) -> Option<&Bundle> {
        match self {
            Self::TestFinished { result, .. } => result.logs.as_ref(),
            Self::ArtifactsCollected { bundle, .. } => Some(bundle),
            _ => None,
        }
    }
}

impl TestResult {
    /// Whether it neither fails the run nor holds other tests back.
    pub fn is_ok(&self) -> bool {
        self.waiver.is_some() || matches!(self.outcome.verdict, Verdict::Pass | Verdict::Skipped(_))
    }
}

impl From<Verdict> for TestResult {
    /// Makes the result for a verdict that no agent gave.
    fn from(verdict: Verdict) -> Self {
        Self {
            outcome: verdict.into(),
            agent: None,
            attempts: 0,
            logs: None,
            waiver: None,
        }
    }
}
