//! Version 2 of events and verdicts.
//!
//! A result must get through even if some part of it is of an unknown kind, so each enum here has a
//! stand-in for that. None of the stand-ins counts as a pass.

use std::time::Duration;

use relux_model::attach::Pause;
use relux_model::diagnostic::{Diagnostic, Label, Location, Severity};
use relux_model::event::{Event, EventKind, Placement, TestResult};
use relux_model::ids::{Instance, Lease};
use relux_model::verdict::{
    EffectUse, Failure, FailureKind, NearMiss, Outcome, Signal, StackFrame, StopCause, Verdict,
    WarmUse, Warning,
};
use relux_model::{Bundle, Digest, RelPath};

use super::layout::{Layout, kinds, read_record, records, write_record};
use crate::error::CodecError;

kinds! {
    EventKind {
        0 => Notice(text: String),
        1 => TestStarted { test: usize, place: Placement, lease: Lease, holder: Instance },
        2 => TestWaiting { test: usize, step: String },
        3 => AttemptLost { test: usize, reason: String },
        4 => TestFinished { test: usize, result: Box<TestResult> },
        5 => ArtifactsCollected { agent: String, bundle: Bundle },
        6 => AgentLeft { holder: Instance, was_collected: bool },
        7 => RunStopping(cause: StopCause),
        8 => RunFinished { stopped: Option<StopCause> },
        9 => TestPaused { test: usize, pause: Option<Pause> },
        unknown(kind) => Err(CodecError::UnknownKind { what: "event", kind }),
    };

    Verdict {
        0 => Pass,
        1 => Fail(failure: Box<Failure>),
        2 => Cancelled { cause: StopCause, at: Option<Location> },
        3 => Skipped(why: Box<Diagnostic>),
        4 => NotStarted(cause: StopCause),
        5 => Blocked { prerequisite: String },
        6 => Invalid(why: Box<Diagnostic>),
        7 => Incomplete { reason: String },
        unknown(kind) => Ok(Self::Incomplete {
            reason: format!(
                "its verdict is of a kind (number {kind}) that only a newer relux knows; upgrade \
                 the coordinator and the client"
            ),
        }),
    };

    StopCause {
        0 => TestTimeout(limit: Duration),
        1 => SuiteTimeout(limit: Duration),
        2 => FailFast { trigger: String },
        3 => Signal(signal: Signal),
        4 => Abandoned,
        5 => Cancel { by: String },
        unknown(kind) => Ok(Self::Cancel { by: format!("a newer relux (cause number {kind})") }),
    };

    Signal {
        0 => Interrupt,
        1 => Terminate,
        2 => Hangup,
        unknown(_) => Ok(Self::Terminate),
    };

    FailureKind {
        0 => MatchTimeout,
        1 => FailPatternMatched,
        2 => ShellExited,
        3 => Runtime,
        4 => MultiMatch,
        5 => PureMatch,
        unknown(_) => Ok(Self::Runtime),
    };

    Severity {
        0 => Error,
        1 => Warning,
        unknown(_) => Ok(Self::Error),
    };

    Pause {
        0 => Held { time: Duration, failure: String },
        1 => Debugger,
        unknown(kind) => Ok(Self::Held {
            time: Duration::ZERO,
            failure: format!("paused for a reason (number {kind}) that only a newer relux knows"),
        }),
    };
}

records! {
    Placement { agent: String, slot: usize };

    Bundle { digest: Digest, size: u64 };

    TestResult {
        outcome: Outcome,
        agent: Option<String>,
        attempts: u32,
        logs: Option<Bundle>,
        waiver: Option<String>,
    } then waive_only_a_verdict;

    Outcome {
        verdict: Verdict,
        duration: Duration,
        flaky_retries: u32,
        warnings: Vec<Warning>,
        effects: Vec<EffectUse>,
        facts: Vec<(String, String)>,
    };

    Failure {
        kind: FailureKind,
        summary: String,
        headline: String,
        label: String,
        notes: Vec<String>,
        near_miss: Option<NearMiss>,
        location: Option<Location>,
        shell: Option<String>,
        pattern: Option<String>,
        matched: Option<String>,
        stack: Vec<StackFrame>,
        last_output: String,
        variables: Vec<(String, String)>,
    };

    NearMiss { before: String, differs: String, after: String };

    StackFrame { what: String, location: Location };

    Warning { message: String, location: Option<Location> };

    EffectUse { name: String, setup: Option<Duration>, warm: Option<WarmUse> };

    WarmUse { log_dir: RelPath, overlay: Digest };

    Diagnostic {
        severity: Severity,
        cause: String,
        message: String,
        labels: Vec<Label>,
        help: Option<String>,
    };

    Label { location: Location, text: String };

    Location { file: String, line: usize, start: usize, end: usize };
}

/// A waiver must not make a run green with a verdict that could not be read.
fn waive_only_a_verdict(mut result: TestResult) -> TestResult {
    if matches!(result.outcome.verdict, Verdict::Incomplete { .. }) {
        result.waiver = None;
    }
    result
}

/// An event says whether it is stored, so that a client which does not know its kind can still
/// count it, and go on from the right number on a new link.
impl Layout for Event {
    fn write(&self, out: &mut Vec<u8>) -> Result<(), CodecError> {
        let is_stored = !self.kind.is_fleeting();
        write_record(out, |out| {
            is_stored.write(out)?;
            self.at.write(out)?;
            self.kind.write(out)
        })
    }

    fn read(input: &mut &[u8]) -> Result<Self, CodecError> {
        let mut record = read_record(input)?;
        let is_stored = bool::read(&mut record)?;
        let at = Duration::read(&mut record)?;
        match EventKind::read(&mut record) {
            Ok(kind) => Ok(Self { at, kind }),
            Err(CodecError::UnknownKind { kind, .. }) => {
                Err(CodecError::UnknownEvent { kind, is_stored })
            }
            Err(error) => Err(error),
        }
    }
}
