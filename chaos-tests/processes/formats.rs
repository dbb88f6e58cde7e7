//! What one version has sent or stored, every later one must read. Never change a file in `golden/`: add another.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use relux_files::{Entry, Node, Tree};
use relux_model::agent::{AgentStatus, *};
use relux_model::attach::*;
use relux_model::diagnostic::{Diagnostic, Label, Location, Severity};
use relux_model::event::{Event, EventKind, Placement, TestResult};
use relux_model::ids::{Instance, Lease, RunKey};
use relux_model::plan::{EphemeralPool, Isolation, Plan, PlannedTest, Requirements, ResourceClaim};
use relux_model::running::Held;
use relux_model::verdict::{
    EffectUse, Failure, NearMiss, Outcome, Signal, StackFrame, StopCause, Verdict, WarmUse, Warning,
};
use relux_model::{Bundle, Digest, RelPath};
use relux_wire::messages;
use relux_wire::messages::{Job, TransferRequest, Welcome};
use relux_wire::net::Role;
use relux_wire::request::{Grant, Request, RunListing, RunSpec};

use crate::support::{Finish, Fleet, Suite};

fn golden(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("../chaos-tests/golden")
        .join(name)
}

fn unpack(archive: &str, to: &Path) {
    assert!(
        Command::new("tar")
            .arg("-xzf")
            .arg(golden(archive))
            .arg("--no-same-owner")
            .arg("-C")
            .arg(to)
            .status()
            .unwrap()
            .success()
    );
}

/// Every variant of every message, in hex.
fn samples() -> String {
    macro_rules! lines {
        ($($message:expr),* $(,)?) => { [$({
            let hex: String = relux_files::frame::encode(&$message).unwrap().iter().map(|it| format!("{it:02x}")).collect();
            hex + "\n"
        }),*].concat() };
    }
    let (s, time, path, digest) = (
        str::to_owned,
        Duration::from_millis(1500),
        RelPath::new("a/b").unwrap(),
        Digest([7; 32]),
    );
    let (run, lease, holder, bundle) =
        (RunKey(1), Lease(2), Instance(5), Bundle { digest, size: 6 });
    let order = Assignment {
        run,
        lease,
        test: 3,
        slot: 4,
        is_limited: true,
    };
    let at = Location {
        file: s("f"),
        line: 1,
        start: 2,
        end: 3,
    };
    let labels = vec![Label {
        location: at.clone(),
        text: s("t"),
    }];
    let why = Diagnostic {
        severity: Severity::Warning,
        cause: s("c"),
        message: s("m"),
        labels,
        help: Some(s("h")),
    };
    let failure = Failure {
        summary: s("s"),
        headline: s("h"),
        label: s("l"),
        notes: vec![s("n")],
        near_miss: Some(NearMiss {
            before: s("b"),
            differs: s("d"),
            after: s("a"),
        }),
        location: Some(at.clone()),
        shell: Some(s("sh")),
        pattern: Some(s("p")),
        stack: vec![StackFrame {
            what: s("w"),
            location: at.clone(),
        }],
        last_output: s("o"),
        variables: vec![(s("k"), s("v"))],
        ..Failure::default()
    };
    let outcome = Outcome {
        verdict: Verdict::Fail(Box::new(failure)),
        duration: time,
        flaky_retries: 2,
        facts: vec![(s("k"), s("v"))],
        warnings: vec![Warning {
            message: s("w"),
            location: None,
        }],
        effects: vec![EffectUse {
            name: s("e"),
            setup: Some(time),
            warm: Some(WarmUse {
                log_dir: path.clone(),
                overlay: digest,
            }),
        }],
    };
    let labels = relux_model::plan::Labels::from([(s("k"), s("v"))]);
    let claims = vec![ResourceClaim {
        name: s("d"),
        amount: 1,
        limit: 2,
        stays: true,
    }];
    let requirements = Requirements {
        effects: [s("e")].into(),
        conditions: [s("c")].into(),
        labels: labels.clone(),
        preferred_labels: labels.clone(),
        claims,
        warm: [s("w")].into(),
    };
    let test = PlannedTest {
        id: s("i"),
        name: s("n"),
        path: s("p"),
        position: 1,
        log_dir: path.clone(),
        requirements,
        after: vec![0],
        priority: -1,
        recorded: Some(time),
        waiver: None,
        invalid: None,
    };
    let plan = Plan {
        suite: s("s"),
        tests: vec![test],
        gates: vec![vec![]],
        run_after_failure: [0].into(),
        jobs: 2,
        keep_order: true,
        priority: 3,
        suite_timeout: time,
        pool: Some(EphemeralPool {
            name: s("c"),
            launchers: [s("l")].into(),
            patience: time,
            size: 2,
        }),
        ..Plan::default()
    };
    let job = Job {
        run_id: s("r"),
        tree: digest,
        run_dir: path.clone(),
        cwd: None,
        caller_root: s("c"),
        isolation: Isolation::Full,
        env: vec![("K".into(), "V".into())],
        request: s("{}"),
        trace: Some(relux_model::trace::TraceContext {
            id: s("i"),
            parent: Some(s("p")),
            sampled: true,
            state: None,
        }),
        debug_options: DebugOptions {
            hold: Some(time),
            debug: true,
        },
    };
    let info = AgentInfo {
        build: None,
        capabilities: Default::default(),
        name: s("a"),
        instance: holder,
        slots: 2,
        labels: labels.clone(),
        isolation_fault: None,
        takes_prefetch: true,
        pool: Some(s("c")),
    };
    let nodes = [
        Node::Folder,
        Node::File {
            mode: 0o644,
            size: 1,
            content: digest,
        },
        Node::Link { target: "t".into() },
    ];
    let cause = StopCause::Abandoned;
    let (size, spot) = (
        Size {
            rows: 1,
            columns: 2,
        },
        BreakpointLocation {
            file: Some(s("f")),
            line: 1,
            callers: vec![2],
        },
    );
    lines![
        Register {
            info,
            resume_state: ResumeState {
                runs: vec![run],
                leases: vec![order],
                slots: vec![]
            }
        },
        Welcome { fence_after: time },
        Tree {
            entries: nodes
                .map(|node| Entry {
                    path: path.clone(),
                    node
                })
                .into()
        },
        [
            ToAgent::Prepare {
                run,
                probes: vec![3]
            },
            ToAgent::Start(order),
            ToAgent::Prefetch(order),
            ToAgent::CancelPrefetch { lease, slot: 4 }
        ],
        [
            ToAgent::Revoke { lease },
            ToAgent::Teardown { slot: 4 },
            ToAgent::Stop {
                run,
                cause: cause.clone()
            }
        ],
        [
            ToAgent::Collect { run },
            ToAgent::Release { run },
            ToAgent::Shutdown {
                fault: Some(s("f"))
            }
        ],
        [
            FromAgent::Prepared {
                run,
                skips: vec![3]
            },
            FromAgent::Refused {
                run,
                reason: s("r")
            },
            FromAgent::Started { lease }
        ],
        [
            FromAgent::Declined { lease },
            FromAgent::Waiting {
                lease,
                step: s("s")
            },
            FromAgent::Alive {
                slot: Some(4),
                lease: Some(lease)
            }
        ],
        [
            AttemptEnd::Finished(Box::new(outcome.clone())),
            AttemptEnd::HostFault(s("f"))
        ]
        .map(|end| FromAgent::Ended { run, lease, end }),
        [
            FromAgent::TornDown {
                slot: 4,
                warnings: vec![s("w")]
            },
            FromAgent::Collected { run, fault: None }
        ],
        [
            TransferRequest::Download { run },
            TransferRequest::Deliver {
                run,
                message: FromAgent::Draining,
                bundle
            }
        ],
        Request::Submit {
            spec: Box::new(RunSpec {
                plan,
                reports: s("{}")
            }),
            job: Box::new(job),
            is_detached: true
        },
        [
            Request::Describe { run: s("r") },
            Request::Watch {
                run: s("r"),
                from: 1,
                offset: 2
            },
            Request::Stop {
                run: s("r"),
                cause: None
            }
        ],
        [
            Request::Agents,
            Request::Runs,
            Request::Drain { agent: s("a") },
            Request::Tokens,
            Request::RevokeToken { name: s("n") }
        ],
        [
            Request::PoolToken { run: s("r") },
            Request::LauncherEnded {
                run: s("r"),
                launcher: s("l")
            }
        ],
        TransferRequest::Input {
            run,
            test: 3,
            has_one: true
        },
        [
            Request::Held,
            Request::Attach {
                run: s("r"),
                test: 3
            }
        ],
        (
            AttachRequest {
                lease,
                may_act: true
            },
            Held {
                run: s("r"),
                test: 3,
                id: s("i"),
                agent: s("a")
            }
        ),
        [
            Pause::Held {
                time,
                failure: s("f")
            },
            Pause::Debugger
        ]
        .map(|it| FromAgent::Paused {
            lease,
            pause: Some(it)
        }),
        [Offset::Recent, Offset::Unread, Offset::At(2)].map(|from| DebugRequest::Read {
            shell: 1,
            from,
            wait_for_output: true
        }),
        [
            DebugRequest::Shells,
            DebugRequest::Open { size, term: s("t") },
            DebugRequest::Type {
                shell: 1,
                bytes: vec![2]
            },
            DebugRequest::Resize { shell: 1, size }
        ],
        [
            DebugRequest::Discard { shell: 1 },
            DebugRequest::Unread { shell: 1 },
            DebugRequest::Try {
                shell: 1,
                pattern: s("p")
            }
        ],
        [
            DebugRequest::Tail {
                file: s("f"),
                lines: 2
            },
            DebugRequest::Logs
        ],
        [
            StepMode::Continue,
            StepMode::Next,
            StepMode::Over,
            StepMode::Skip {
                until: Some(spot.clone())
            },
            StepMode::Quit
        ]
        .map(|motion| DebugRequest::Go {
            motion,
            breakpoints: vec![Breakpoint {
                spot: spot.clone(),
                skips: true
            }]
        }),
        DebugResponse::Paused(Box::new(PausedState {
            location: Some(at.clone()),
            shell: Some(1),
            ..PausedState::default()
        })),
        DebugResponse::Shells(vec![ShellInfo {
            key: 1,
            name: s("n"),
            has_ended: true,
            has_bare_line_feeds: false
        }]),
        [
            DebugResponse::Output(Output {
                start: 1,
                bytes: vec![2],
                is_last: true
            }),
            DebugResponse::Logs(vec![(s("f"), 1)])
        ],
        [
            DebugResponse::Text(s("t")),
            DebugResponse::Done,
            DebugResponse::Refused(s("r"))
        ],
        Role::ALL.map(|role| Request::CreateToken {
            name: s("n"),
            role,
            lifetime: Some(time)
        }),
        AgentStatus {
            build: None,
            name: s("a"),
            slots: 2,
            busy: 1,
            labels,
            full_isolation: true,
            draining: false
        },
        RunListing {
            id: s("r"),
            suite: s("s"),
            owner: s("o"),
            submitted: 1,
            finished: Some(2),
            detached: true,
            tests: 5,
            done: 4,
            not_ok: 3
        },
        Grant {
            name: s("n"),
            role: Role::Admin,
            created: 1,
            expires: Some(2)
        },
        [
            Verdict::Pass,
            Verdict::Cancelled {
                cause: cause.clone(),
                at: Some(at)
            },
            Verdict::Skipped(Box::new(why.clone()))
        ],
        [
            Verdict::NotStarted(cause.clone()),
            Verdict::Blocked {
                prerequisite: s("p")
            },
            Verdict::Invalid(Box::new(why)),
            Verdict::Incomplete { reason: s("r") }
        ],
        [
            StopCause::TestTimeout(time),
            StopCause::SuiteTimeout(time),
            StopCause::FailFast { trigger: s("t") },
            StopCause::Cancel { by: s("b") }
        ],
        [Signal::Interrupt, Signal::Terminate, Signal::Hangup].map(StopCause::Signal),
        [
            EventKind::Notice(s("n")),
            EventKind::TestStarted {
                test: 3,
                place: Placement {
                    agent: s("a"),
                    slot: 4
                },
                lease,
                holder
            },
            EventKind::TestWaiting {
                test: 3,
                step: s("s")
            },
            EventKind::AttemptLost {
                test: 3,
                reason: s("r")
            },
            EventKind::TestFinished {
                test: 3,
                result: Box::new(TestResult {
                    outcome,
                    agent: Some(s("a")),
                    attempts: 2,
                    logs: Some(bundle),
                    waiver: Some(s("w"))
                })
            },
            EventKind::ArtifactsCollected {
                agent: s("a"),
                bundle
            },
            EventKind::AgentLeft {
                holder,
                was_collected: true
            },
            EventKind::RunStopping(cause),
            EventKind::RunFinished { stopped: None },
            EventKind::TestPaused {
                test: 3,
                pause: None
            },
        ]
        .map(|kind| Event { at: time, kind }),
    ]
}

#[test]
fn the_wire_format_changes_only_with_its_version() {
    let file = golden(&format!("wire-{}.hex", messages::VERSION));
    if !file.exists() {
        std::fs::write(&file, samples()).unwrap();
        panic!("{} is new; commit it", file.display());
    }
    assert_eq!(
        samples(),
        std::fs::read_to_string(file).unwrap(),
        "raise messages::VERSION"
    );
}

/// The coordinator was killed with one run finished but not fetched, and one half done.
#[test]
fn a_state_folder_of_version_1_opens_whole() {
    let (folder, suite) = (tempfile::tempdir().unwrap(), Suite::new(""));
    unpack("state-1.tar.gz", folder.path());
    let fleet = Fleet::start_in(
        folder,
        &["--retention", "1000years", "--agent-timeout", "3s"],
    );
    let _agent = fleet.agent("a");
    fleet
        .manage(&suite, "admin", &["token", "list"])
        .finish()
        .exits(0)
        .says("laptop");
    let listed = fleet
        .manage(&suite, "client", &["runs", "--format", "json"])
        .finish()
        .exits(0)
        .output;
    let listed: serde_json::Value = serde_json::from_str(&listed).unwrap();
    let fetch = |at: usize| {
        fleet
            .manage(
                &suite,
                "client",
                &["fetch", listed["runs"][at]["id"].as_str().unwrap()],
            )
            .finish()
    };
    fetch(1).exits(1).says("2 passed; 1 failed; 1 skipped");
    assert_eq!(
        suite.read_latest("logs/relux/tests/a/passes/artifacts/kept"),
        "kept\n"
    );
    fetch(0).exits(1).says("2 passed; 1 failed; 1 skipped");
    assert_eq!(
        (
            suite.entry("passes").agent.unwrap(),
            suite.entry("waits").agent.unwrap()
        ),
        ("old".into(), "a".into())
    );
}

#[test]
fn a_run_directory_of_version_1_opens_whole() {
    let suite = Suite::new("");
    suite
        .command(&["runs", "restore"])
        .arg(golden("run-1.tar.gz"))
        .finish()
        .exits(0);
    suite
        .command(&["history", "--failures"])
        .finish()
        .exits(0)
        .says("PureMatch");
    let (fails, passes) = (suite.entry("fails"), suite.entry("passes"));
    assert_eq!(
        (
            fails.line,
            passes.agent.as_deref(),
            suite.summary().tests.len()
        ),
        (Some(9), Some("old"), 4)
    );
}
