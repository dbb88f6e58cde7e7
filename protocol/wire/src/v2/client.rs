//! Version 2 of a client's requests, and of their answers.

use std::collections::BTreeSet;
use std::time::Duration;

use relux_model::RelPath;
use relux_model::agent::AgentStatus;
use relux_model::diagnostic::Diagnostic;
use relux_model::plan::{
    EphemeralPool, Isolation, Plan, PlannedTest, PreferredCapability, Requirements, ResourceClaim,
};
use relux_model::running::Held;
use relux_model::status::Status;
use relux_model::verdict::StopCause;

use super::layout::{Layout, kinds, records};
use crate::error::CodecError;
use crate::messages::Job;
use crate::request::{Grant, Request, RunListing, RunSpec};
use crate::token::Role;

kinds! {
    Request {
        0 => Submit { spec: Box<RunSpec>, job: Box<Job>, is_detached: bool },
        1 => Describe { run: String },
        2 => Watch { run: String, from: u64, offset: u64 },
        3 => Stop { run: String, cause: Option<StopCause> },
        4 => Agents,
        5 => Runs,
        6 => Drain { agent: String },
        7 => CreateToken { name: String, role: Role, lifetime: Option<Duration> },
        8 => Tokens,
        9 => RevokeToken { name: String },
        10 => PoolToken { run: String },
        11 => LauncherEnded { run: String, launcher: String },
        12 => Held,
        13 => Attach { run: String, test: usize },
        unknown(kind) => Err(CodecError::UnknownKind { what: "request", kind }),
    };

    Role {
        0 => Agent,
        1 => Client,
        2 => Admin,
        3 => Viewer,
        unknown(kind) => Err(CodecError::UnknownKind { what: "role", kind }),
    };

    Status {
        0 => Ok,
        1 => Failed,
        2 => Incomplete,
        unknown(_) => Ok(Status::Incomplete),
    };
}

records! {
    RunSpec { plan: Plan, reports: String };

    Plan {
        suite: String,
        tests: Vec<PlannedTest>,
        gates: Vec<Vec<usize>>,
        run_after_failure: BTreeSet<usize>,
        passes_artifacts: bool,
        jobs: usize,
        isolation: Isolation,
        keep_order: bool,
        priority: i32,
        fail_fast: bool,
        suite_timeout: Duration,
        agent_wait: Duration,
        pool: Option<EphemeralPool>,
        capabilities: BTreeSet<String>,
        preferred_capabilities: Vec<PreferredCapability> = Vec::new(),
        setup_timeout: Duration = Duration::ZERO,
    };

    PreferredCapability { name: String, consequence: String };

    EphemeralPool { name: String, launchers: BTreeSet<String>, join_timeout: Duration, size: usize };

    PlannedTest {
        id: String,
        name: String,
        path: String,
        position: usize,
        log_dir: RelPath,
        requirements: Requirements,
        after: Vec<usize>,
        priority: i32,
        recorded: Option<Duration>,
        invalid: Option<Diagnostic>,
        waiver: Option<String>,
    };

    Requirements {
        effects: BTreeSet<String>,
        conditions: BTreeSet<String>,
        labels: BTreeSet<(String, String)>,
        preferred_labels: BTreeSet<(String, String)>,
        claims: Vec<ResourceClaim>,
        warm: BTreeSet<String>,
    };

    ResourceClaim { name: String, amount: u32, limit: u32, stays: bool };

    AgentStatus {
        name: String,
        slots: usize,
        busy: usize,
        labels: BTreeSet<(String, String)>,
        full_isolation: bool,
        draining: bool,
        build: Option<String>,
    };

    RunListing {
        id: String,
        suite: String,
        owner: String,
        submitted: u64,
        finished: Option<u64>,
        detached: bool,
        tests: usize,
        done: usize,
        not_ok: usize,
        status: Option<Status> = None,
    };

    Grant { name: String, role: Role, created: u64, expires: Option<u64> };

    Held { run: String, test: usize, id: String, agent: String };
}
