//! The parts from which a test plays an agent or a client against its own coordinator.

use std::time::Duration;

use relux_files::{BlobStore, Entry, Tree, serve_tree};
use relux_model::agent::{AgentInfo, Assignment, AttemptEnd, FromAgent, Register, ToAgent};
use relux_model::plan::{Plan, PlannedTest};
use relux_model::verdict::Verdict;
use relux_model::{Digest, RelPath};
use relux_wire::messages::{Instruction, Job, Welcome};
use relux_wire::net::{self, BlockingReceiver, BlockingSender, Link, Role, Stream};
use relux_wire::request::{Answer, Request, RunSpec};

use crate::support::Fleet;

/// The id of every run that is submitted from here.
pub const RUN_ID: &str = "odd";

/// The name of a run directory that a client would accept for that run.
pub const RUN_FOLDER: &str = "run-2026-01-01-00-00-00-odd";

pub async fn connect(fleet: &Fleet, role: Role) -> (Link, Stream) {
    let token = fleet.token(role.name()).parse().unwrap();
    net::connect(&fleet.address, &token, role).await.unwrap()
}

/// Joins as an agent that can run a suite from [`crate::support::Suite`].
pub async fn register(control: &mut Stream) {
    let capabilities = [
        "format:relux",
        "setting:name",
        "setting:run.jobs",
        "setting:timeout.match",
    ];
    let info = AgentInfo {
        name: "odd".into(),
        slots: 1,
        capabilities: capabilities.map(String::from).into(),
        ..AgentInfo::default()
    };
    let resume_state = Default::default();
    control
        .sender
        .send(&Register { info, resume_state })
        .await
        .unwrap();
    control.receiver.expect::<Welcome>().await.unwrap();
}

/// Plays an agent that has joined, up to its first test.
pub async fn take_a_test(control: &mut Stream) -> Assignment {
    loop {
        let instruction: Instruction = control.receiver.expect().await.unwrap();
        match instruction.message {
            ToAgent::Prepare { run, .. } => {
                let prepared = FromAgent::Prepared { run, skips: vec![] };
                control.sender.send(&prepared).await.unwrap();
            }
            ToAgent::Start(assignment) => return assignment,
            _ => {}
        }
    }
}

pub fn passed(Assignment { run, lease, .. }: Assignment) -> FromAgent {
    let end = AttemptEnd::Finished(Box::new(Verdict::Pass.into()));
    FromAgent::Ended { run, lease, end }
}

/// A plan with one test for each of these log folders.
pub fn plan(log_dirs: &[&str]) -> Plan {
    let planned = |log_dir: &&str| PlannedTest {
        id: String::new(),
        name: String::new(),
        path: String::new(),
        position: 0,
        log_dir: RelPath::new(log_dir).unwrap(),
        requirements: Default::default(),
        after: vec![],
        priority: 0,
        recorded: None,
        waiver: None,
        invalid: None,
    };
    Plan {
        tests: log_dirs.iter().map(planned).collect(),
        agent_wait: Duration::from_secs(100),
        suite_timeout: Duration::from_secs(100),
        ..Plan::default()
    }
}

/// Submits a detached run, whose suite has these `entries` and whose run directory is `folder`.
pub async fn submit(
    fleet: &Fleet,
    plan: Plan,
    entries: Vec<Entry<Digest>>,
    folder: &str,
) -> Answer<()> {
    let listing = Tree {
        entries,
        ..Tree::default()
    }
    .encode()
    .unwrap();
    let tree = Digest::of(&listing);
    let job = Job {
        run_id: RUN_ID.into(),
        tree,
        run_dir: RelPath::new("out").unwrap(),
        cwd: None,
        caller_root: "suite".into(),
        workspace: Default::default(),
        isolation: Default::default(),
        env: Vec::new(),
        request: "{}".into(),
        trace: None,
        debug_options: Default::default(),
    };
    let reports = serde_json::json!({
        "folder": folder, "suite": "s", "tap": false, "junit": false, "rejected": [], "effects": [],
    });
    let request = Request::Submit {
        spec: Box::new(RunSpec {
            plan,
            reports: reports.to_string(),
        }),
        job: Box::new(job),
        is_detached: true,
    };

    let (link, _control) = connect(fleet, Role::Client).await;
    let mut stream = link.open().await.unwrap();
    stream.sender.send(&request).await.unwrap();
    let is_wanted = stream.receiver.expect::<Answer<bool>>().await.unwrap()?;
    assert!(is_wanted);

    let store = tempfile::tempdir().unwrap();
    let mut source = BlobStore::open(store.path()).unwrap();
    source
        .put(&tree, listing.len() as u64, 0, &listing[..])
        .unwrap();
    let upload = move |from: &mut BlockingReceiver, to: &mut BlockingSender| {
        serve_tree(from, to, &mut source).unwrap();
        from.expect::<Answer<()>>()
    };
    stream.blocking(upload).await.unwrap()
}
