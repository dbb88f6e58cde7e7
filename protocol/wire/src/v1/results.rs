//! Version 1 of events and verdicts.

use std::time::Duration;

use relux_model::{attach, diagnostic, event, verdict};

use super::freeze::{Freeze, frozen_enums, frozen_structs};
use crate::error::CodecError;

frozen_enums! {
    EventKind for event::EventKind {
        Notice(text: String),
        TestStarted { test: usize, place: Placement, lease: u64, holder: u64 },
        TestWaiting { test: usize, step: String },
        AttemptLost { test: usize, reason: String },
        TestFinished { test: usize, result: Box<TestResult> },
        ArtifactsCollected { agent: String, bundle: Bundle },
        AgentLeft { holder: u64, was_collected: bool },
        RunStopping(cause: StopCause),
        RunFinished { stopped: Option<StopCause> },
        TestPaused { test: usize, pause: Option<Pause> },
    };

    Verdict for verdict::Verdict {
        Pass,
        Fail(failure: Box<Failure>),
        Cancelled { cause: StopCause, at: Option<Location> },
        Skipped(why: Box<Diagnostic>),
        NotStarted(cause: StopCause),
        Blocked { prerequisite: String },
        Invalid(why: Box<Diagnostic>),
        Incomplete { reason: String },
    };

    StopCause for verdict::StopCause {
        TestTimeout(limit: Duration),
        SuiteTimeout(limit: Duration),
        FailFast { trigger: String },
        Signal(signal: Signal),
        Abandoned,
        Cancel { by: String },
    };

    Signal for verdict::Signal { Interrupt, Terminate, Hangup };

    FailureKind for verdict::FailureKind {
        MatchTimeout,
        FailPatternMatched,
        ShellExited,
        Runtime,
        MultiMatch,
        PureMatch,
    };

    Severity for diagnostic::Severity { Error, Warning };

    Pause for attach::Pause { Held { time: Duration, failure: String }, Debugger };
}

frozen_structs! {
    Event for event::Event { at: Duration, kind: EventKind };

    Placement for event::Placement { agent: String, slot: usize };

    Bundle for relux_model::Bundle { digest: [u8; 32], size: u64 };

    TestResult for event::TestResult {
        outcome: Outcome,
        agent: Option<String>,
        attempts: u32,
        logs: Option<Bundle>,
        waiver: Option<String>,
    };

    Outcome for verdict::Outcome {
        verdict: Verdict,
        duration: Duration,
        flaky_retries: u32,
        warnings: Vec<Warning>,
        effects: Vec<EffectUse>,
        facts: Vec<(String, String)>,
    };

    Failure for verdict::Failure {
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

    NearMiss for verdict::NearMiss { before: String, differs: String, after: String };

    StackFrame for verdict::StackFrame { what: String, location: Location };

    Warning for verdict::Warning { message: String, location: Option<Location> };

    EffectUse for verdict::EffectUse { name: String, setup: Option<Duration>, warm: Option<WarmUse> };

    WarmUse for verdict::WarmUse { log_dir: Vec<u8>, overlay: [u8; 32] };

    Diagnostic for diagnostic::Diagnostic {
        severity: Severity,
        cause: String,
        message: String,
        labels: Vec<Label>,
        help: Option<String>,
    };

    Label for diagnostic::Label { location: Location, text: String };

    Location for diagnostic::Location { file: String, line: usize, start: usize, end: usize };
}
