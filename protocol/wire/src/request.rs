//! What a client asks of a coordinator. Each request opens a stream, and gets an [`Answer`].

use std::time::Duration;

use relux_model::plan::{Plan, TestIndex};
use relux_model::status::Status;
use relux_model::verdict::StopCause;
use serde::{Deserialize, Serialize};

use crate::messages::Job;
use crate::token::Role;

/// What was asked for, or a refusal that is worded for the user.
pub type Answer<T> = Result<T, String>;

/// The first message on each of a client's streams.
#[derive(Debug, Clone, PartialEq)]
pub enum Request {
    /// A new run. The answer is whether the coordinator still lacks it, so it is safe to send
    /// again. If so, the coordinator fetches the job's tree, and answers `()` once the run is
    /// stored.
    Submit {
        /// The plan and the options for the reports.
        spec: Box<RunSpec>,
        /// What agents need to set the run up.
        job: Box<Job>,
        /// Whether the run goes on while no client watches it.
        is_detached: bool,
    },
    /// A request for a run's [`RunSpec`], and for whether the run has finished.
    Describe {
        /// The run's id.
        run: String,
    },
    /// A request for a run's events. The answer is `()`, and then the events. One that has a bundle
    /// is followed by another answer, and then by the bundle's bytes. The client ends with `()`.
    Watch {
        /// The run's id.
        run: String,
        /// The number of the first event to send.
        from: u64,
        /// How many bytes the client has already of that event's bundle.
        offset: u64,
    },
    /// A request to stop a run. The answer is whether the run was under way.
    Stop {
        /// The run's id.
        run: String,
        /// Why. With `None`, it is a cancellation in the token's name.
        cause: Option<StopCause>,
    },
    /// A request for a list of [`AgentStatus`](relux_model::agent::AgentStatus).
    Agents,
    /// A request for a list of [`RunListing`]: the runs under way, and the newest others.
    Runs,
    /// A request that an agent take no more tests, and then exit. The answer is `()`.
    Drain {
        /// The agent's name.
        agent: String,
    },
    /// A request for a new token. The answer is the token's text.
    CreateToken {
        /// The name by which it is listed and revoked.
        name: String,
        /// What its holder may do.
        role: Role,
        /// How long it is valid. `None` for ever.
        lifetime: Option<Duration>,
    },
    /// A request for a list of [`Grant`]s.
    Tokens,
    /// A request to end a token. The answer is `()`.
    RevokeToken {
        /// The token's name.
        name: String,
    },
    /// A request for the text of a token for a run's
    /// [`EphemeralPool`](relux_model::plan::EphemeralPool). It comes before the run is submitted.
    PoolToken {
        /// The run's id.
        run: String,
    },
    /// Word that a launcher has no agents left, and will start none. The answer is `()`.
    LauncherEnded {
        /// The run's id.
        run: String,
        /// The launcher's name.
        launcher: String,
    },
    /// A request for a list of the [`Held`](relux_model::running::Held) tests that the token may
    /// attach to.
    Held,
    /// A request to attach to a running test. The answer is `()`, after which the stream carries
    /// the messages of [`relux_model::attach`].
    Attach {
        /// The run's id.
        run: String,
        /// The test's position in the run's plan.
        test: TestIndex,
    },
}

/// All that a client needs, beside the events, to write a run's directory.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct RunSpec {
    /// The run's tests, and the rules for running them.
    pub plan: Plan,
    /// The submitter's options for the reports. The coordinator keeps them unread.
    pub reports: String,
}

/// One line in the list of runs. Times are seconds since 1970, by the coordinator's clock.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct RunListing {
    /// The run's id, as in [`Job::run_id`].
    pub id: String,
    /// The suite's name.
    pub suite: String,
    /// The name of the token that submitted the run.
    pub owner: String,
    /// When it was submitted.
    pub submitted: u64,
    /// When it finished. `None` while it is under way.
    pub finished: Option<u64>,
    /// Whether it goes on while no client watches it.
    pub detached: bool,
    /// How many tests it has.
    pub tests: usize,
    /// How many of its tests have a verdict.
    pub done: usize,
    /// How many of those verdicts count against the run.
    pub not_ok: usize,
    /// What the run has come to. `None` while it is under way, and from a coordinator that speaks
    /// wire version 1.
    #[serde(default)]
    pub status: Option<Status>,
}

/// What a token allows. Times are seconds since 1970, by the coordinator's clock.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Grant {
    /// The token's name.
    pub name: String,
    /// What its holder may do.
    pub role: Role,
    /// When it was made.
    pub created: u64,
    /// When it ends. `None` for never.
    pub expires: Option<u64>,
}
