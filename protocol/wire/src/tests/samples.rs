//! Every kind of every message, in the order of the golden files.

use std::time::Duration;

use relux_files::frame::HEADER;
use relux_files::{Entry, Node, Tree};
use relux_model::agent::*;
use relux_model::attach::*;
use relux_model::diagnostic::{Diagnostic, Label, Location, Severity};
use relux_model::event::{Event, EventKind, Placement, TestResult};
use relux_model::ids::{Instance, Lease, RunKey};
use relux_model::plan::*;
use relux_model::running::Held;
use relux_model::status::Status;
use relux_model::trace::TraceContext;
use relux_model::verdict::*;
use relux_model::{Bundle, Digest, RelPath};

use super::Transcript;
use crate::Version;
use crate::messages::{Announcement, Instruction, Job, TestName, TransferRequest, Welcome};
use crate::request::{Grant, Request, RunListing, RunSpec};
use crate::token::Role;
use crate::v2::Layout;
use crate::workspace::{PathEntry, PathVariable, SetupCommand, Waiter, WorkspaceSpec};

const TIME: Duration = Duration::from_millis(1500);
const DIGEST: Digest = Digest([7; 32]);
const BUNDLE: Bundle = Bundle {
    digest: DIGEST,
    size: 6,
};
const RUN: RunKey = RunKey(1);
const LEASE: Lease = Lease(2);
const HOLDER: Instance = Instance(5);
const ASSIGNMENT: Assignment = Assignment {
    run: RUN,
    lease: LEASE,
    test: 3,
    slot: 4,
    is_limited: true,
};

pub(super) fn add_all(lines: &mut Transcript) {
    add_registration(lines);
    add_messages_to_agents(lines);
    add_messages_from_agents(lines);
    add_requests(lines);
    add_attach_openings(lines);
    add_attach_requests(lines);
    add_attach_responses(lines);
    add_listings(lines);
    add_verdicts(lines);
    add_events(lines);
    if lines.version != Version::V1 {
        add_since_version_2(lines);
    }
}

fn add_registration(lines: &mut Transcript) {
    let info = AgentInfo {
        name: "a".into(),
        instance: HOLDER,
        slots: 2,
        labels: labels(),
        isolation_fault: None,
        takes_prefetch: true,
        pool: Some("c".into()),
        build: Some("b".into()),
        capabilities: ["format:f".into()].into(),
    };
    let resume_state = ResumeState {
        runs: vec![RUN],
        leases: vec![ASSIGNMENT],
        slots: vec![],
    };
    lines.add(&[Register { info, resume_state }]);
    lines.add(&[Welcome { fence_after: TIME }]);

    // A tree goes by the digest of its bytes, so those are the same in every version.
    let nodes = [
        Node::Folder,
        Node::File {
            mode: 0o644,
            size: 1,
            content: DIGEST,
        },
        Node::Link { target: "t".into() },
    ];
    let entries = nodes.map(|node| Entry { path: path(), node }).into();
    lines.add_line(
        &Tree {
            entries,
            ..Tree::default()
        }
        .encode()
        .unwrap()[HEADER..],
    );
}

fn add_messages_to_agents(lines: &mut Transcript) {
    let named = |message: ToAgent| Instruction {
        names: Some(message.tests().map(|_| name()).into_iter().collect()),
        message,
    };
    lines.add(&[
        named(ToAgent::Prepare {
            run: RUN,
            probes: vec![3],
        }),
        named(ToAgent::Start(ASSIGNMENT)),
        named(ToAgent::Prefetch(ASSIGNMENT)),
        named(ToAgent::CancelPrefetch {
            lease: LEASE,
            slot: 4,
        }),
    ]);
    lines.add(&[
        named(ToAgent::Revoke { lease: LEASE }),
        named(ToAgent::Teardown { slot: 4 }),
        named(ToAgent::Stop {
            run: RUN,
            cause: StopCause::Abandoned,
        }),
    ]);
    lines.add(&[
        named(ToAgent::Collect { run: RUN }),
        named(ToAgent::Release { run: RUN }),
        named(ToAgent::Shutdown {
            fault: Some("f".into()),
        }),
    ]);
}

fn add_messages_from_agents(lines: &mut Transcript) {
    lines.add(&[
        FromAgent::Prepared {
            run: RUN,
            skips: vec![3],
        },
        FromAgent::Refused {
            run: RUN,
            reason: "r".into(),
        },
        FromAgent::Started { lease: LEASE },
    ]);
    lines.add(&[
        FromAgent::Declined { lease: LEASE },
        FromAgent::Waiting {
            lease: LEASE,
            step: "s".into(),
        },
        FromAgent::Alive {
            slot: Some(4),
            lease: Some(LEASE),
        },
    ]);
    let ends = [
        AttemptEnd::Finished(Box::new(outcome())),
        AttemptEnd::HostFault("f".into()),
    ];
    lines.add(&ends.map(|end| FromAgent::Ended {
        run: RUN,
        lease: LEASE,
        end,
    }));
    lines.add(&[
        FromAgent::TornDown {
            slot: 4,
            warnings: vec!["w".into()],
        },
        FromAgent::Collected {
            run: RUN,
            fault: None,
        },
    ]);
    lines.add(&[
        TransferRequest::Download { run: RUN },
        TransferRequest::Deliver {
            run: RUN,
            message: FromAgent::Draining,
            bundle: BUNDLE,
        },
    ]);
}

fn add_requests(lines: &mut Transcript) {
    let spec = RunSpec {
        plan: plan(),
        reports: "{}".into(),
    };
    lines.add(&[Request::Submit {
        spec: Box::new(spec),
        job: Box::new(job()),
        is_detached: true,
    }]);
    lines.add(&[
        Request::Describe { run: "r".into() },
        Request::Watch {
            run: "r".into(),
            from: 1,
            offset: 2,
        },
        Request::Stop {
            run: "r".into(),
            cause: None,
        },
    ]);
    lines.add(&[
        Request::Agents,
        Request::Runs,
        Request::Drain { agent: "a".into() },
        Request::Tokens,
        Request::RevokeToken { name: "n".into() },
    ]);
    lines.add(&[
        Request::PoolToken { run: "r".into() },
        Request::LauncherEnded {
            run: "r".into(),
            launcher: "l".into(),
        },
    ]);
    lines.add(&[TransferRequest::Input {
        run: RUN,
        test: 3,
        name: Some(name()),
        has_copy: true,
    }]);
}

fn add_attach_openings(lines: &mut Transcript) {
    lines.add(&[
        Request::Held,
        Request::Attach {
            run: "r".into(),
            test: 3,
        },
    ]);
    let held = Held {
        run: "r".into(),
        test: 3,
        id: "i".into(),
        agent: "a".into(),
    };
    lines.add(&[(
        AttachRequest {
            lease: LEASE,
            may_act: true,
        },
        held,
    )]);
    let pauses = [
        Pause::Held {
            time: TIME,
            failure: "f".into(),
        },
        Pause::Debugger,
    ];
    lines.add(&pauses.map(|pause| FromAgent::Paused {
        lease: LEASE,
        pause: Some(pause),
    }));
}

fn add_attach_requests(lines: &mut Transcript) {
    let offsets = [Offset::Recent, Offset::Unread, Offset::At(2)];
    lines.add_attach(&offsets.map(|from| DebugRequest::Read {
        shell: 1,
        from,
        wait_for_output: true,
    }));
    let size = Size {
        rows: 1,
        columns: 2,
    };
    lines.add_attach(&[
        DebugRequest::Shells,
        DebugRequest::Open {
            size,
            term: "t".into(),
        },
        DebugRequest::Type {
            shell: 1,
            bytes: vec![2],
        },
        DebugRequest::Resize { shell: 1, size },
    ]);
    lines.add_attach(&[
        DebugRequest::Discard { shell: 1 },
        DebugRequest::Unread { shell: 1 },
        DebugRequest::Try {
            shell: 1,
            pattern: "p".into(),
        },
    ]);
    lines.add_attach(&[
        DebugRequest::Tail {
            file: "f".into(),
            lines: 2,
        },
        DebugRequest::Logs,
    ]);

    let place = BreakpointLocation {
        file: Some("f".into()),
        line: 1,
        callers: vec![2],
    };
    let modes = [
        StepMode::Continue,
        StepMode::Next,
        StepMode::Over,
        StepMode::Skip {
            until: Some(place.clone()),
        },
        StepMode::Quit,
    ];
    let breakpoints = vec![Breakpoint {
        spot: place,
        skips: true,
    }];
    lines.add_attach(&modes.map(|motion| DebugRequest::Go {
        motion,
        breakpoints: breakpoints.clone(),
    }));
}

fn add_attach_responses(lines: &mut Transcript) {
    let state = PausedState {
        location: Some(location()),
        shell: Some(1),
        ..PausedState::default()
    };
    lines.add_attach(&[DebugResponse::Paused(Box::new(state))]);
    let shell = ShellInfo {
        key: 1,
        name: "n".into(),
        has_ended: true,
        has_bare_line_feeds: false,
    };
    lines.add_attach(&[DebugResponse::Shells(vec![shell])]);
    lines.add_attach(&[
        DebugResponse::Output(Output {
            start: 1,
            bytes: vec![2],
            is_last: true,
        }),
        DebugResponse::Logs(vec![("f".into(), 1)]),
    ]);
    lines.add_attach(&[
        DebugResponse::Text("t".into()),
        DebugResponse::Done,
        DebugResponse::Refused("r".into()),
    ]);
}

fn add_listings(lines: &mut Transcript) {
    lines.add(&Role::ALL.map(|role| Request::CreateToken {
        name: "n".into(),
        role,
        lifetime: Some(TIME),
    }));
    lines.add(&[AgentStatus {
        name: "a".into(),
        slots: 2,
        busy: 1,
        labels: labels(),
        full_isolation: true,
        draining: false,
        build: Some("b".into()),
    }]);
    lines.add(&[RunListing {
        id: "r".into(),
        suite: "s".into(),
        owner: "o".into(),
        submitted: 1,
        finished: Some(2),
        detached: true,
        tests: 5,
        done: 4,
        not_ok: 3,
        status: None,
    }]);
    lines.add(&[Grant {
        name: "n".into(),
        role: Role::Admin,
        created: 1,
        expires: Some(2),
    }]);
}

fn add_verdicts(lines: &mut Transcript) {
    lines.add(&[
        Verdict::Pass,
        Verdict::Cancelled {
            cause: StopCause::Abandoned,
            at: Some(location()),
        },
        Verdict::Skipped(Box::new(diagnostic())),
    ]);
    lines.add(&[
        Verdict::NotStarted(StopCause::Abandoned),
        Verdict::Blocked {
            prerequisite: "p".into(),
        },
        Verdict::Invalid(Box::new(diagnostic())),
        Verdict::Incomplete { reason: "r".into() },
    ]);
    lines.add(&[
        StopCause::TestTimeout(TIME),
        StopCause::SuiteTimeout(TIME),
        StopCause::FailFast {
            trigger: "t".into(),
        },
        StopCause::Cancel { by: "b".into() },
    ]);
    lines.add(&[Signal::Interrupt, Signal::Terminate, Signal::Hangup].map(StopCause::Signal));
}

fn add_events(lines: &mut Transcript) {
    let place = Placement {
        agent: "a".into(),
        slot: 4,
    };
    let result = TestResult {
        outcome: outcome(),
        agent: Some("a".into()),
        attempts: 2,
        logs: Some(BUNDLE),
        waiver: Some("w".into()),
    };
    let kinds = [
        EventKind::Notice("n".into()),
        EventKind::TestStarted {
            test: 3,
            place,
            lease: LEASE,
            holder: HOLDER,
        },
        EventKind::TestWaiting {
            test: 3,
            step: "s".into(),
        },
        EventKind::AttemptLost {
            test: 3,
            reason: "r".into(),
        },
        EventKind::TestFinished {
            test: 3,
            result: Box::new(result),
        },
        EventKind::ArtifactsCollected {
            agent: "a".into(),
            bundle: BUNDLE,
        },
        EventKind::AgentLeft {
            holder: HOLDER,
            was_collected: true,
        },
        EventKind::RunStopping(StopCause::Abandoned),
        EventKind::RunFinished { stopped: None },
        EventKind::TestPaused {
            test: 3,
            pause: None,
        },
    ];
    lines.add(&kinds.map(|kind| Event { at: TIME, kind }));
}

/// What version 1 does not have, and what its golden file leaves out.
fn add_since_version_2(lines: &mut Transcript) {
    let announcement = Announcement {
        build: Some("b".into()),
        capabilities: ["job:j".into()].into(),
    };
    let mut body = Vec::new();
    announcement.write(&mut body).unwrap();
    lines.add_line(&body);

    lines.add(&[
        FailureKind::MatchTimeout,
        FailureKind::FailPatternMatched,
        FailureKind::ShellExited,
        FailureKind::Runtime,
        FailureKind::MultiMatch,
        FailureKind::PureMatch,
    ]);
    lines.add(&[Severity::Error, Severity::Warning]);
    lines.add(&[Ok(true), Err("r".to_owned())]);
}

fn path() -> RelPath {
    RelPath::new("a/b").unwrap()
}

fn name() -> TestName {
    TestName {
        id: "i".into(),
        log_dir: path(),
    }
}

fn labels() -> Labels {
    [("k".into(), "v".into())].into()
}

fn location() -> Location {
    Location {
        file: "f".into(),
        line: 1,
        start: 2,
        end: 3,
    }
}

fn diagnostic() -> Diagnostic {
    Diagnostic {
        severity: Severity::Warning,
        cause: "c".into(),
        message: "m".into(),
        labels: vec![Label {
            location: location(),
            text: "t".into(),
        }],
        help: Some("h".into()),
    }
}

fn outcome() -> Outcome {
    let failure = Failure {
        summary: "s".into(),
        headline: "h".into(),
        label: "l".into(),
        notes: vec!["n".into()],
        near_miss: Some(NearMiss {
            before: "b".into(),
            differs: "d".into(),
            after: "a".into(),
        }),
        location: Some(location()),
        shell: Some("sh".into()),
        pattern: Some("p".into()),
        stack: vec![StackFrame {
            what: "w".into(),
            location: location(),
        }],
        last_output: "o".into(),
        variables: vec![("k".into(), "v".into())],
        ..Failure::default()
    };
    let warm = WarmUse {
        log_dir: path(),
        overlay: DIGEST,
    };
    Outcome {
        verdict: Verdict::Fail(Box::new(failure)),
        duration: TIME,
        flaky_retries: 2,
        facts: vec![("k".into(), "v".into())],
        warnings: vec![Warning {
            message: "w".into(),
            location: None,
        }],
        effects: vec![EffectUse {
            name: "e".into(),
            setup: Some(TIME),
            warm: Some(warm),
        }],
    }
}

pub(super) fn plan() -> Plan {
    let requirements = Requirements {
        effects: ["e".into()].into(),
        conditions: ["c".into()].into(),
        labels: labels(),
        preferred_labels: labels(),
        claims: vec![ResourceClaim {
            name: "d".into(),
            amount: 1,
            limit: 2,
            stays: true,
        }],
        warm: ["w".into()].into(),
    };
    let test = PlannedTest {
        id: "i".into(),
        name: "n".into(),
        path: "p".into(),
        position: 1,
        log_dir: path(),
        requirements,
        after: vec![0],
        priority: -1,
        recorded: Some(TIME),
        waiver: None,
        invalid: None,
    };
    let pool = EphemeralPool {
        name: "c".into(),
        launchers: ["l".into()].into(),
        join_timeout: TIME,
        size: 2,
    };
    Plan {
        suite: "s".into(),
        tests: vec![test],
        gates: vec![vec![]],
        run_after_failure: [0].into(),
        jobs: 2,
        keep_order: true,
        priority: 3,
        suite_timeout: TIME,
        pool: Some(pool),
        capabilities: ["format:f".into()].into(),
        preferred_capabilities: Vec::new(),
        setup_timeout: Duration::ZERO,
        ..Plan::default()
    }
}

fn job() -> Job {
    let trace = TraceContext {
        id: "i".into(),
        parent: Some("p".into()),
        sampled: true,
        state: None,
    };
    Job {
        run_id: "r".into(),
        tree: DIGEST,
        run_dir: path(),
        cwd: None,
        caller_root: "c".into(),
        workspace: WorkspaceSpec::default(),
        isolation: Isolation::Full,
        env: vec![("K".into(), "V".into())],
        request: "{}".into(),
        trace: Some(trace),
        debug_options: DebugOptions {
            hold: Some(TIME),
            debug: true,
        },
    }
}

/// What version 2 has gained for a run's status.
pub(super) fn add_statuses(lines: &mut Transcript) {
    let listing = |status| RunListing {
        id: "r".into(),
        suite: "s".into(),
        owner: "o".into(),
        submitted: 1,
        finished: Some(2),
        detached: false,
        tests: 5,
        done: 5,
        not_ok: 0,
        status: Some(status),
    };
    lines.add(&[Status::Ok, Status::Failed, Status::Incomplete].map(listing));
}

/// A job and a plan with all that concerns an agent's copy.
pub(super) fn add_workspaces(lines: &mut Transcript) {
    let path = |text: &str| RelPath::new(text).unwrap();
    let workspace = WorkspaceSpec {
        suite_folder: Some(path("e2e")),
        same_path: true,
        setup: Some(SetupCommand {
            command: "make".into(),
            timeout: Duration::from_secs(3),
            secrets: vec!["KEY".into()],
        }),
        umask: Some(0o27),
        path_variables: vec![PathVariable {
            name: "PATH".into(),
            entries: vec![PathEntry {
                is_in_copy: true,
                path: "/build".into(),
            }],
            precedes_own: true,
        }],
        gates: vec![vec![path("logs/a")]],
        waiters: vec![Waiter {
            log_dir: path("logs/b"),
            after: vec![0],
        }],
    };
    lines.add(&[Job { workspace, ..job() }]);

    let preferred = relux_model::plan::PreferredCapability {
        name: "n".into(),
        consequence: "c".into(),
    };
    lines.add(&[Plan {
        preferred_capabilities: vec![preferred],
        setup_timeout: Duration::from_secs(3),
        ..plan()
    }]);
}
