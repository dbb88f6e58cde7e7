//! What a client asks of a coordinator. Each request opens a stream, and is answered with an [`Answer`].

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::messages::Job;
use crate::net::Role;
use relux_model::plan::{Plan, TestIndex};
use relux_model::verdict::StopCause;

/// A refusal is worded for the user.
pub type Answer<T> = Result<T, String>;

/// A run goes by its [`Job::run_id`]. Times are seconds since 1970, by the coordinator's clock.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Request {
    /// Answered with whether the coordinator still lacks the run, so that it can safely be sent again. If so, that
    /// fetches the job's tree, and answers `()` once the run is stored.
    Submit {
        spec: Box<RunSpec>,
        job: Box<Job>,
        is_detached: bool,
    },
    /// Answered with the run's [`RunSpec`], and whether it has finished.
    Describe { run: String },
    /// Answered with `()`, and then the events from number `from` on. One that has a bundle is followed by an answer,
    /// and then the bundle's bytes: for the event `from`, only those after `offset`. The client ends with `()`.
    Watch { run: String, from: u64, offset: u64 },
    /// With no cause, it is a cancellation in the token's name. Answered with whether the run was under way.
    Stop {
        run: String,
        cause: Option<StopCause>,
    },
    /// Answered with a list of [`AgentStatus`].
    Agents,
    /// Answered with a list of [`RunListing`]: those under way, and the newest others.
    Runs,
    /// Answered with `()`.
    Drain { agent: String },
    /// Answered with the token's text.
    CreateToken {
        name: String,
        role: Role,
        lifetime: Option<Duration>,
    },
    /// Answered with a list of [`Grant`]s.
    Tokens,
    /// Answered with `()`.
    RevokeToken { name: String },
    /// Comes before the run is submitted. Answered with the text of a token for its [`relux_model::plan::EphemeralPool`].
    PoolToken { run: String },
    /// This launcher has no agents left, and will start none. Answered with `()`.
    LauncherEnded { run: String, launcher: String },
    /// Answered with a list of the [`relux_model::running::Held`] tests that the token may visit.
    Held,
    /// Answered with `()`, after which the stream is a [`relux_model::attach`].
    Attach { run: String, test: TestIndex },
}

/// All that a client needs, beside the events, to write a run's directory.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct RunSpec {
    pub plan: Plan,
    /// The submitter's options for the reports. The coordinator keeps it unread.
    pub reports: String,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct RunListing {
    pub id: String,
    pub suite: String,
    /// The name of the token that submitted it.
    pub owner: String,
    pub submitted: u64,
    pub finished: Option<u64>,
    pub detached: bool,
    pub tests: usize,
    /// How many have a verdict, and how many of those neither passed nor were skipped by a condition.
    pub done: usize,
    pub not_ok: usize,
}

/// What a token allows.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Grant {
    pub name: String,
    pub role: Role,
    pub created: u64,
    pub expires: Option<u64>,
}
