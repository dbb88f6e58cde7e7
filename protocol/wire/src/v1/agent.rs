//! Version 1 of what a coordinator and an agent say to each other.

use std::ffi::OsString;
use std::time::Duration;

use relux_model::plan::{self, Capabilities};
use relux_model::{agent, attach, trace};

use super::freeze::{Freeze, frozen_enums, frozen_structs};
use super::results::{Bundle, Outcome, Pause, StopCause};
use crate::error::CodecError;
use crate::messages::{self, Instruction};

/// Exactly what the first release could do. It never grows.
const CAPABILITIES: &[&str] = &[
    "format:lux",
    "format:megatest",
    "format:relux",
    "setting:available_ports.range_end",
    "setting:available_ports.range_start",
    "setting:effects.labels",
    "setting:effects.limit",
    "setting:effects.reset",
    "setting:effects.reuse",
    "setting:flaky.max_retries",
    "setting:flaky.timeout_multiplier",
    "setting:fleet.agent_wait",
    "setting:fleet.env",
    "setting:fleet.exclude",
    "setting:fleet.include",
    "setting:fleet.remote",
    "setting:fleet.secrets",
    "setting:isolation.mode",
    "setting:language",
    "setting:limits.artifacts",
    "setting:limits.output",
    "setting:lux.flags",
    "setting:name",
    "setting:rule.after",
    "setting:rule.expires",
    "setting:rule.group",
    "setting:rule.labels",
    "setting:rule.limit",
    "setting:rule.matrix",
    "setting:rule.priority",
    "setting:rule.retries",
    "setting:rule.tests",
    "setting:rule.waive",
    "setting:run.fail_patterns",
    "setting:run.jobs",
    "setting:shell.command",
    "setting:shell.prompt",
    "setting:timeout.match",
    "setting:timeout.suite",
    "setting:timeout.test",
];

/// The capabilities of every peer that speaks version 1.
pub(crate) fn capabilities() -> Capabilities {
    CAPABILITIES.iter().map(|&name| name.to_owned()).collect()
}

frozen_structs! {
    Register for agent::Register { info: AgentInfo, resume_state: ResumeState };

    AgentInfo for agent::AgentInfo {
        name: String,
        instance: u64,
        slots: usize,
        labels: Vec<(String, String)>,
        isolation_fault: Option<String>,
        takes_prefetch: bool,
        pool: Option<String>,
    } lacks { build = None, capabilities = capabilities() };

    ResumeState for agent::ResumeState {
        runs: Vec<u64>,
        leases: Vec<Assignment>,
        slots: Vec<Assignment>,
    };

    Assignment for agent::Assignment {
        run: u64,
        lease: u64,
        test: usize,
        slot: usize,
        is_limited: bool,
    };

    Welcome for messages::Welcome { fence_after: Duration };

    Job for messages::Job {
        run_id: String,
        tree: [u8; 32],
        run_dir: Vec<u8>,
        cwd: Option<Vec<u8>>,
        caller_root: String,
        isolation: Isolation,
        env: Vec<(OsString, OsString)>,
        request: String,
        trace: Option<TraceContext>,
        debug_options: DebugOptions,
    } lacks { workspace = Default::default() };

    TraceContext for trace::TraceContext {
        id: String,
        parent: Option<String>,
        sampled: bool,
        state: Option<String>,
    };

    DebugOptions for attach::DebugOptions { hold: Option<Duration>, debug: bool };
}

frozen_enums! {
    Isolation for plan::Isolation { Process, Full };

    ToAgent for agent::ToAgent {
        Prepare { run: u64, probes: Vec<usize> },
        Start(assignment: Assignment),
        Prefetch(assignment: Assignment),
        CancelPrefetch { lease: u64, slot: usize },
        Revoke { lease: u64 },
        Teardown { slot: usize },
        Stop { run: u64, cause: StopCause },
        Collect { run: u64 },
        Release { run: u64 },
        Shutdown { fault: Option<String> },
    };

    FromAgent for agent::FromAgent {
        Prepared { run: u64, skips: Vec<usize> },
        Refused { run: u64, reason: String },
        Started { lease: u64 },
        Declined { lease: u64 },
        Waiting { lease: u64, step: String },
        Alive { slot: Option<usize>, lease: Option<u64> },
        Ended { run: u64, lease: u64, end: AttemptEnd },
        TornDown { slot: usize, warnings: Vec<String> },
        Collected { run: u64, fault: Option<String> },
        Draining,
        Paused { lease: u64, pause: Option<Pause> },
    } instead {
        // A heartbeat for no slot and no lease changes nothing.
        Self::FindsInvalid { .. } => FromAgent::Alive { slot: None, lease: None },
    };

    AttemptEnd for agent::AttemptEnd { Finished(outcome: Box<Outcome>), HostFault(fault: String) };

    TransferRequest for messages::TransferRequest {
        Download { run: u64 },
        Deliver { run: u64, message: FromAgent, bundle: Bundle },
        Input { run: u64, test: usize, has_copy: bool } lacks { name = None },
    };
}

/// Version 1 knows a test only by its position.
impl Freeze for Instruction {
    type Frozen = ToAgent;

    fn freeze(&self) -> Result<ToAgent, CodecError> {
        self.message.freeze()
    }

    fn thaw(frozen: ToAgent) -> Result<Self, CodecError> {
        Ok(Self {
            message: Freeze::thaw(frozen)?,
            names: None,
        })
    }
}
