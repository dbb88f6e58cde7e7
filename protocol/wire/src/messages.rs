//! The messages between a coordinator and an agent, beyond those of [`relux_model::agent`].
//! `docs/protocol.md` shows them in order.
//!
//! An agent's link has one control stream for small messages. Its files go on streams of their own,
//! each opened with a [`TransferRequest`], so that a large transfer never delays the start of a
//! test. The coordinator opens a stream to an agent for each
//! [`AttachRequest`](relux_model::attach::AttachRequest).

use std::ffi::OsString;
use std::time::Duration;

use relux_model::agent::{FromAgent, ToAgent};
use relux_model::attach::DebugOptions;
use relux_model::ids::RunKey;
use relux_model::plan::{Capabilities, Isolation, PlannedTest, TestIndex};
use relux_model::trace::TraceContext;
use relux_model::{Bundle, Digest, RelPath};
use serde::{Deserialize, Serialize};

use crate::error::CodecError;
use crate::workspace::WorkspaceSpec;

/// What a peer says of itself during the handshake.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Announcement {
    /// The name of its build. `None` for version 1, which does not say.
    pub build: Option<String>,
    /// What it understands; see [`crate::capabilities`].
    pub capabilities: Capabilities,
}

/// What an agent needs to set a run up. The coordinator stores it as JSON and passes it on, and
/// reads only `run_id` and `tree`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Job {
    /// The id by which people know the run.
    pub run_id: String,
    /// The snapshot of the folder that is sent: the suite's root, or one above it.
    pub tree: Digest,
    /// The run directory, relative to that folder.
    pub run_dir: RelPath,
    /// The folder that shells start in, relative to the folder that is sent. `None` for that itself.
    pub cwd: Option<RelPath>,
    /// The path of the folder that is sent, on the caller's machine.
    pub caller_root: String,
    /// How far the tests are kept apart.
    pub isolation: Isolation,
    /// The caller's variables that travel.
    pub env: Vec<(OsString, OsString)>,
    /// The description of which tests to load, and how. It is the engine's own JSON, so that a
    /// later version can read a stored one.
    pub request: String,
    /// The trace that the run belongs to.
    pub trace: Option<TraceContext>,
    /// When the run's tests pause.
    #[serde(default, rename = "scrutiny")]
    pub debug_options: DebugOptions,
    /// How to make the copy like the caller's checkout.
    #[serde(default)]
    pub workspace: WorkspaceSpec,
}

/// The coordinator's answer to [`Register`](relux_model::agent::Register).
#[derive(Debug, Clone, PartialEq)]
pub struct Welcome {
    /// How long an agent may be without a link before it must end whatever claims a share of a
    /// fleet-wide limit.
    pub fence_after: Duration,
}

/// What a test is called between peers. Two builds might list a suite's tests in different orders,
/// so a position is not enough.
#[derive(Debug, Clone, PartialEq)]
pub struct TestName {
    /// The test's id. Two tests can have the same.
    pub id: String,
    /// The test's log folder, which no other test of the run has.
    pub log_dir: RelPath,
}

impl TestName {
    /// The name of `test`.
    pub fn of(test: &PlannedTest) -> Self {
        Self {
            id: test.id.clone(),
            log_dir: test.log_dir.clone(),
        }
    }

    /// Whether this is the name of `test`.
    pub fn matches(&self, test: &PlannedTest) -> bool {
        self.id == test.id && self.log_dir == test.log_dir
    }
}

/// A message to an agent, with the names of the tests that it is about.
#[derive(Debug, Clone, PartialEq)]
pub struct Instruction {
    /// The message. Its test indices are positions in the coordinator's plan, and the agent gives
    /// them back as they came.
    pub message: ToAgent,
    /// One name for each of [`ToAgent::tests`], by which the agent finds the test in its own list.
    /// `None` where the positions have to do: within one process, and in version 1.
    pub names: Option<Vec<TestName>>,
}

impl From<ToAgent> for Instruction {
    fn from(message: ToAgent) -> Self {
        Self {
            message,
            names: None,
        }
    }
}

/// The first message on each of an agent's streams for files.
#[derive(Debug, Clone, PartialEq)]
pub enum TransferRequest {
    /// A request for a run's [`Job`], which comes as an `Option`. The agent then fetches the files
    /// that it lacks.
    Download {
        /// The run to set up.
        run: RunKey,
    },
    /// A message with files, followed by the bundle's bytes. It is answered with a [`Receipt`] once
    /// both are stored. For a large bundle, the coordinator first says from which offset it wants
    /// the bytes.
    Deliver {
        /// The run that the files belong to.
        run: RunKey,
        /// What the scheduler is to hear once the files are stored.
        message: FromAgent,
        /// The description of the files.
        bundle: Bundle,
    },
    /// A request for the log folder of a test that has ended. It is answered with an
    /// `Answer<Option<Bundle>>` and the bundle's bytes, or `None` if the agent's own copy is good.
    Input {
        /// The run that the test belongs to.
        run: RunKey,
        /// The test's position in the agent's list.
        test: TestIndex,
        /// The test's name, which counts for more than its position. `None` in version 1.
        name: Option<TestName>,
        /// Whether the agent has a copy. That is good if it was this agent's attempt that counted.
        has_copy: bool,
    },
}

/// The coordinator's word that a delivery was stored, or its reason why not.
pub type Receipt = Result<(), String>;

/// The path that a peer's bytes stand for, unless it could lead out of its folder.
pub(crate) fn checked_path(bytes: &[u8]) -> Result<RelPath, CodecError> {
    RelPath::try_from(bytes.to_vec())
        .map_err(|_| CodecError::BadPath(String::from_utf8_lossy(bytes).into_owned()))
}
