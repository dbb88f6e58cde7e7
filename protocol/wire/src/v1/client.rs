//! Version 1 of a client's requests, and of their answers.

use std::time::Duration;

use relux_model::plan::{self, Capabilities};
use relux_model::{agent, running};

use super::agent::{Isolation, Job};
use super::freeze::{Freeze, frozen_enums, frozen_structs};
use super::results::{Diagnostic, StopCause};
use crate::error::CodecError;
use crate::{request, token};

frozen_enums! {
    Request for request::Request {
        Submit { spec: Box<RunSpec>, job: Box<Job>, is_detached: bool },
        Describe { run: String },
        Watch { run: String, from: u64, offset: u64 },
        Stop { run: String, cause: Option<StopCause> },
        Agents,
        Runs,
        Drain { agent: String },
        CreateToken { name: String, role: Role, lifetime: Option<Duration> },
        Tokens,
        RevokeToken { name: String },
        PoolToken { run: String },
        LauncherEnded { run: String, launcher: String },
        Held,
        Attach { run: String, test: usize },
    };

    Role for token::Role { Agent, Client, Admin, Viewer };
}

frozen_structs! {
    RunSpec for request::RunSpec { plan: Plan, reports: String };

    Plan for plan::Plan {
        suite: String,
        tests: Vec<PlannedTest>,
        gates: Vec<Vec<usize>>,
        run_after_failure: Vec<usize>,
        passes_artifacts: bool,
        jobs: usize,
        isolation: Isolation,
        keep_order: bool,
        priority: i32,
        fail_fast: bool,
        suite_timeout: Duration,
        agent_wait: Duration,
        pool: Option<EphemeralPool>,
    } lacks {
        // A client of the first release can ask for nothing that some agent lacks.
        capabilities = Capabilities::new(),
        preferred_capabilities = Vec::new(),
        setup_timeout = Duration::ZERO,
    };

    EphemeralPool for plan::EphemeralPool {
        name: String,
        launchers: Vec<String>,
        join_timeout: Duration,
        size: usize,
    };

    PlannedTest for plan::PlannedTest {
        id: String,
        name: String,
        path: String,
        position: usize,
        log_dir: Vec<u8>,
        requirements: Requirements,
        after: Vec<usize>,
        priority: i32,
        recorded: Option<Duration>,
        invalid: Option<Diagnostic>,
        waiver: Option<String>,
    };

    Requirements for plan::Requirements {
        effects: Vec<String>,
        conditions: Vec<String>,
        labels: Vec<(String, String)>,
        preferred_labels: Vec<(String, String)>,
        claims: Vec<ResourceClaim>,
        warm: Vec<String>,
    };

    ResourceClaim for plan::ResourceClaim { name: String, amount: u32, limit: u32, stays: bool };

    AgentStatus for agent::AgentStatus {
        name: String,
        slots: usize,
        busy: usize,
        labels: Vec<(String, String)>,
        full_isolation: bool,
        draining: bool,
    } lacks { build = None };

    RunListing for request::RunListing {
        id: String,
        suite: String,
        owner: String,
        submitted: u64,
        finished: Option<u64>,
        detached: bool,
        tests: usize,
        done: usize,
        not_ok: usize,
    } lacks { status = None };

    Grant for request::Grant { name: String, role: Role, created: u64, expires: Option<u64> };

    Held for running::Held { run: String, test: usize, id: String, agent: String };
}
