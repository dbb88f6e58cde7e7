//! Values that the unit tests share.

use std::time::Duration;

use relux_model::event::{Event, EventKind, Placement, TestResult};
use relux_model::ids::{Instance, Lease};
use relux_model::plan::{Isolation, Plan, PlannedTest, Requirements, TestIndex};
use relux_model::verdict::Verdict;
use relux_model::{Digest, RelPath};
use relux_scheduler::KnownAgent;
use relux_wire::net::Role;
use relux_wire::request::{Grant, RunSpec};
use serde_json::json;
use tempfile::TempDir;

use crate::state::{Durability, NewRun, State};

/// A new state, and its folder.
pub fn state() -> (State, TempDir) {
    let folder = tempfile::tempdir().unwrap();
    let state = State::open(folder.path(), Durability::ThrowAway).unwrap();
    (state, folder)
}

pub fn grant(name: &str, role: Role) -> Grant {
    Grant {
        name: name.to_owned(),
        role,
        created: 0,
        expires: None,
    }
}

/// The ids of the tests of [`plan`].
pub const TEST_IDS: [&str; 3] = ["first", "second", "third"];

pub fn plan() -> Plan {
    let test = |id: &str| PlannedTest {
        id: id.to_owned(),
        name: id.to_owned(),
        path: "a.relux".to_owned(),
        position: 0,
        log_dir: RelPath::new(id).unwrap(),
        requirements: Requirements::default(),
        after: Vec::new(),
        priority: 0,
        recorded: None,
        invalid: None,
        waiver: None,
    };
    Plan {
        suite: "suite".to_owned(),
        tests: TEST_IDS.map(test).into(),
        jobs: 1,
        ..Plan::default()
    }
}

/// A run of [`plan`] that belongs to the token `owner`.
pub fn new_run(id: &str) -> NewRun {
    let job = json!({
        "run_id": id,
        "tree": Digest::of(b"tree"),
        "run_dir": RelPath::new("out").unwrap(),
        "caller_root": "/suite",
        "isolation": Isolation::default(),
        "env": [],
        "request": "",
    });
    NewRun {
        spec: RunSpec {
            plan: plan(),
            reports: "{}".to_owned(),
        },
        job: serde_json::from_value(job).unwrap(),
        owner: "owner".to_owned(),
        is_detached: false,
    }
}

pub fn event(kind: EventKind) -> Event {
    Event {
        at: Duration::ZERO,
        kind,
    }
}

pub fn test_started(test: TestIndex, holder: Instance) -> Event {
    event(EventKind::TestStarted {
        test,
        place: Placement {
            agent: "a".to_owned(),
            slot: 0,
        },
        lease: Lease(1),
        holder,
    })
}

pub fn test_waiting(test: TestIndex) -> Event {
    let step = "a prompt".to_owned();
    event(EventKind::TestWaiting { test, step })
}

pub fn test_finished(test: TestIndex, result: TestResult) -> Event {
    let result = Box::new(result);
    event(EventKind::TestFinished { test, result })
}

pub fn passed(test: TestIndex) -> Event {
    test_finished(test, Verdict::Pass.into())
}

pub fn run_finished() -> Event {
    event(EventKind::RunFinished { stopped: None })
}

pub fn known_agent(instance: u64) -> KnownAgent {
    KnownAgent {
        instance: Instance(instance),
        name: "a".to_owned(),
        labels: [("gpu".to_owned(), "yes".to_owned())].into(),
    }
}
