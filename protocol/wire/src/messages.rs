//! The messages between client, coordinator and agent. `docs/protocol.md` shows them in order.
//!
//! An agent's link has one control stream for small messages. Its files go on streams of their own, each opened with
//! an [`TransferRequest`], so that a large transfer never delays the start of a test. A client opens a stream for each
//! [`crate::request::Request`], and the coordinator one to an agent for each [`relux_model::attach::AttachRequest`].

use std::ffi::OsString;
use std::time::Duration;

use relux_model::agent::FromAgent;
use relux_model::attach::DebugOptions;
use relux_model::ids::RunKey;
use relux_model::plan::{Isolation, TestIndex};
use relux_model::trace::TraceContext;
use relux_model::{Bundle, Digest, RelPath};
use serde::{Deserialize, Serialize};

/// Peers talk only if they agree on this.
pub const VERSION: u32 = 1;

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

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Welcome {
    /// An agent that has had no link for this long must end whatever draws on a limit.
    pub fence_after: Duration,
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
