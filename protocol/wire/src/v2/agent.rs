//! Version 2 of what a coordinator and an agent say to each other.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::time::Duration;

use relux_model::agent::{
    AgentInfo, Assignment, AttemptEnd, FromAgent, Register, ResumeState, ToAgent,
};
use relux_model::attach::{AttachRequest, DebugOptions, Pause};
use relux_model::ids::{Instance, Lease, RunKey};
use relux_model::plan::Isolation;
use relux_model::trace::TraceContext;
use relux_model::verdict::{Outcome, StopCause};
use relux_model::{Bundle, Digest, RelPath};

use super::layout::{Layout, kinds, read_record, records, write_record};
use crate::error::CodecError;
use crate::messages::{Announcement, Instruction, Job, TestName, TransferRequest, Welcome};
use crate::workspace::{PathEntry, PathVariable, SetupCommand, Waiter, WorkspaceSpec};

records! {
    Announcement { build: Option<String>, capabilities: BTreeSet<String> };

    Register { info: AgentInfo, resume_state: ResumeState };

    AgentInfo {
        name: String,
        instance: Instance,
        slots: usize,
        labels: BTreeSet<(String, String)>,
        isolation_fault: Option<String>,
        takes_prefetch: bool,
        pool: Option<String>,
        build: Option<String>,
        capabilities: BTreeSet<String>,
    };

    ResumeState { runs: Vec<RunKey>, leases: Vec<Assignment>, slots: Vec<Assignment> };

    Assignment { run: RunKey, lease: Lease, test: usize, slot: usize, is_limited: bool };

    TestName { id: String, log_dir: RelPath };

    Welcome { fence_after: Duration };

    Job {
        run_id: String,
        tree: Digest,
        run_dir: RelPath,
        cwd: Option<RelPath>,
        caller_root: String,
        isolation: Isolation,
        env: Vec<(OsString, OsString)>,
        request: String,
        trace: Option<TraceContext>,
        debug_options: DebugOptions,
        workspace: WorkspaceSpec = WorkspaceSpec::default(),
    };

    WorkspaceSpec {
        suite_folder: Option<RelPath>,
        same_path: bool,
        setup: Option<SetupCommand>,
        umask: Option<u32>,
        path_variables: Vec<PathVariable>,
        gates: Vec<Vec<RelPath>>,
        waiters: Vec<Waiter>,
    };

    SetupCommand { command: String, timeout: Duration, secrets: Vec<String> };

    PathVariable { name: OsString, entries: Vec<PathEntry>, precedes_own: bool };

    PathEntry { is_in_copy: bool, path: OsString };

    Waiter { log_dir: RelPath, after: Vec<usize> };

    TraceContext { id: String, parent: Option<String>, sampled: bool, state: Option<String> };

    DebugOptions { hold: Option<Duration>, debug: bool };
}

kinds! {
    Isolation {
        0 => Process,
        1 => Full,
        unknown(kind) => Err(CodecError::UnknownKind { what: "isolation mode", kind }),
    };

    ToAgent {
        0 => Prepare { run: RunKey, probes: Vec<usize> },
        1 => Start(assignment: Assignment),
        2 => Prefetch(assignment: Assignment),
        3 => CancelPrefetch { lease: Lease, slot: usize },
        4 => Revoke { lease: Lease },
        5 => Teardown { slot: usize },
        6 => Stop { run: RunKey, cause: StopCause },
        7 => Collect { run: RunKey },
        8 => Release { run: RunKey },
        9 => Shutdown { fault: Option<String> },
        unknown(kind) => Err(CodecError::UnknownKind { what: "coordinator's message", kind }),
    };

    FromAgent {
        0 => Prepared { run: RunKey, skips: Vec<usize> },
        1 => Refused { run: RunKey, reason: String },
        2 => Started { lease: Lease },
        3 => Declined { lease: Lease },
        4 => Waiting { lease: Lease, step: String },
        5 => Alive { slot: Option<usize>, lease: Option<Lease> },
        6 => Ended { run: RunKey, lease: Lease, end: AttemptEnd },
        7 => TornDown { slot: usize, warnings: Vec<String> },
        8 => Collected { run: RunKey, fault: Option<String> },
        9 => Draining,
        10 => Paused { lease: Lease, pause: Option<Pause> },
        11 => FindsInvalid { run: RunKey, probes: Vec<usize> },
        unknown(kind) => Err(CodecError::UnknownKind { what: "agent's message", kind }),
    };

    AttemptEnd {
        0 => Finished(outcome: Box<Outcome>),
        1 => HostFault(fault: String),
        unknown(kind) => Ok(Self::HostFault(format!(
            "the test ended in a way (number {kind}) that only a newer coordinator knows"
        ))),
    };

    TransferRequest {
        0 => Download { run: RunKey },
        1 => Deliver { run: RunKey, message: FromAgent, bundle: Bundle },
        2 => Input { run: RunKey, test: usize, name: Option<TestName>, has_copy: bool },
        unknown(kind) => Err(CodecError::UnknownKind { what: "transfer", kind }),
    };
}

/// The names are always there. If the sender had none, the list is empty and the agent matches no
/// test: it never falls back on positions.
impl Layout for Instruction {
    fn write(&self, out: &mut Vec<u8>) -> Result<(), CodecError> {
        self.message.write(out)?;
        self.names.as_ref().unwrap_or(&Vec::new()).write(out)
    }

    fn read(input: &mut &[u8]) -> Result<Self, CodecError> {
        Ok(Self {
            message: Layout::read(input)?,
            names: Some(Layout::read(input)?),
        })
    }
}

/// The kind of an [`AttachRequest`]. A coordinator opens no other stream to an agent so far.
const ATTACH: u32 = 0;

impl Layout for AttachRequest {
    fn write(&self, out: &mut Vec<u8>) -> Result<(), CodecError> {
        ATTACH.write(out)?;
        write_record(out, |out| {
            self.lease.write(out)?;
            self.may_act.write(out)
        })
    }

    fn read(input: &mut &[u8]) -> Result<Self, CodecError> {
        let kind = u32::read(input)?;
        let mut record = read_record(input)?;
        if kind != ATTACH {
            let what = "request";
            return Err(CodecError::UnknownKind { what, kind });
        }
        Ok(Self {
            lease: Layout::read(&mut record)?,
            may_act: Layout::read(&mut record)?,
        })
    }
}
