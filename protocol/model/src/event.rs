//! The one stream that tells what happens in a run. The console and the run directory only consume it.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::Bundle;
use crate::attach::Pause;
use crate::ids::{Instance, Lease};
use crate::plan::TestIndex;
use crate::verdict::{Outcome, StopCause, Verdict};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Event {
    /// Since the run was submitted, by the scheduler's clock alone.
    pub at: Duration,
    pub kind: EventKind,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum EventKind {
    /// Something about the fleet that the user should know, such as what the run is waiting for.
    Notice(String),
    TestStarted {
        test: TestIndex,
        place: Placement,
        lease: Lease,
        holder: Instance,
    },
    /// The step that a test has been waiting on for a while. A slow consumer may miss these.
    TestWaiting { test: TestIndex, step: String },
    /// The attempt ended through no fault of the test, which will start again unless it is given up on.
    AttemptLost { test: TestIndex, reason: String },
    /// Comes exactly once for each planned test.
    TestFinished {
        test: TestIndex,
        result: Box<TestResult>,
    },
    /// One agent's share of the run directory: the shared artifacts, and the logs of warm effects.
    ArtifactsCollected { agent: String, bundle: Bundle },
    /// The run is done with an agent that ran some of its tests: its share has been collected, or it was lost.
    AgentLeft {
        holder: Instance,
        was_collected: bool,
    },
    /// No more tests will start.
    RunStopping(StopCause),
    /// The last event.
    RunFinished { stopped: Option<StopCause> },
    /// The test stands still, or with `None` goes on. Meanwhile the run's time limit does not count.
    TestPaused {
        test: TestIndex,
        pause: Option<Pause>,
    },
}

/// Where an attempt runs.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Placement {
    pub agent: String,
    pub slot: usize,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct TestResult {
    pub outcome: Outcome,
    /// The agent that gave the verdict.
    pub agent: Option<String>,
    /// How often the test was started: flaky retries and attempts lost with their agent count too.
    pub attempts: u32,
    /// Its log folder, where that has to travel. A local run writes logs in place.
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

    /// Whether it only shows progress. All other events are stored, and numbered from 0.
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
    /// For a verdict that no agent gave.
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
