//! Small plans for tests, and their parts.

use std::time::Duration;

use relux_model::RelPath;
use relux_model::diagnostic::{Diagnostic, Severity};
use relux_model::plan::{GateIndex, Plan, PlannedTest, Requirements, ResourceClaim, TestIndex};

pub fn seconds(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

/// A plan of tests called `t0`, `t1` and so on, of which nothing is known. It waits a minute for
/// agents, and has no time limit.
pub fn plan(tests: usize) -> Plan {
    Plan {
        tests: (0..tests).map(planned_test).collect(),
        jobs: 100,
        suite_timeout: Duration::MAX,
        agent_wait: seconds(60),
        ..Plan::default()
    }
}

/// A plan whose tests have these recorded durations, in seconds.
pub fn timed_plan(durations: &[u64]) -> Plan {
    let mut plan = plan(durations.len());
    for (test, &duration) in plan.tests.iter_mut().zip(durations) {
        test.recorded = Some(seconds(duration));
    }
    plan
}

/// A plan whose tests all have one condition, which may skip them.
pub fn conditional_plan(tests: usize) -> Plan {
    let mut plan = plan(tests);
    for test in &mut plan.tests {
        test.requirements.conditions.insert("psql".into());
    }
    plan
}

/// A plan whose tests each need the one licence.
pub fn licensed_plan(tests: usize) -> Plan {
    let mut plan = plan(tests);
    for test in &mut plan.tests {
        test.requirements.claims.push(claim("licence", 1, 1));
    }
    plan
}

fn planned_test(position: usize) -> PlannedTest {
    let id = format!("t{position}");
    PlannedTest {
        name: id.clone(),
        path: "all.relux".into(),
        position,
        log_dir: RelPath::new(&id).unwrap(),
        id,
        requirements: Requirements::default(),
        after: Vec::new(),
        priority: 0,
        recorded: None,
        invalid: None,
        waiver: None,
    }
}

/// Makes `dependents` wait for `prerequisites`.
pub fn add_gate(
    plan: &mut Plan,
    prerequisites: &[TestIndex],
    dependents: &[TestIndex],
) -> GateIndex {
    let gate = plan.gates.len();
    plan.gates.push(prerequisites.to_vec());
    for &test in dependents {
        plan.tests[test].after.push(gate);
    }
    gate
}

/// A claim that ends with its test.
pub fn claim(name: &str, amount: u32, limit: u32) -> ResourceClaim {
    ResourceClaim {
        name: name.into(),
        amount,
        limit,
        stays: false,
    }
}

/// The label `KEY=yes`.
pub fn label(key: &str) -> (String, String) {
    (key.into(), "yes".into())
}

/// A diagnostic that says nothing.
pub fn diagnostic() -> Diagnostic {
    Diagnostic {
        severity: Severity::Warning,
        cause: String::new(),
        message: String::new(),
        labels: Vec::new(),
        help: None,
    }
}
