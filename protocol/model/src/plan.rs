//! What a run is to do. The scheduler sees nothing else of a suite, so it serves every format.

use std::collections::BTreeSet;
use std::path::Path;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::RelPath;
use crate::diagnostic::Diagnostic;

/// A test's position in [`Plan::tests`].
pub type TestIndex = usize;

/// A gate's position in [`Plan::gates`].
pub type GateIndex = usize;

/// Keys and values that describe an agent. A test may ask for some.
pub type Labels = BTreeSet<(String, String)>;

/// Names for what an agent can do and a run can ask for, such as `format:lux` or
/// `setting:shell.prompt`. A name never changes its meaning.
pub type Capabilities = BTreeSet<String>;

/// The most that the names of a plan's capabilities may come to. Those that an agent lacks are
/// stored with each test's result.
const MAX_CAPABILITY_BYTES: usize = 4096;

/// The frozen list of a run's tests, and the rules for running them.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Plan {
    /// The suite's name, under which a coordinator records durations.
    pub suite: String,
    /// The tests, in source order, which reports keep.
    pub tests: Vec<PlannedTest>,
    /// The gates, each a set of prerequisites. With them, many tests can wait for many others
    /// without a list for each.
    pub gates: Vec<Vec<TestIndex>>,
    /// The gates that open once their tests have run, whatever came of it.
    #[serde(default, rename = "lenient_gates")]
    pub run_after_failure: BTreeSet<GateIndex>,
    /// Whether tests read their prerequisites' files, and so are best run where those are.
    #[serde(default, rename = "hands_over")]
    pub passes_artifacts: bool,
    /// How many of these tests one agent may run at once, unless they are fully isolated.
    pub jobs: usize,
    /// How far the tests are kept apart.
    pub isolation: Isolation,
    /// Whether tests start in source order, whatever is known about them.
    pub keep_order: bool,
    /// The run's priority. A run with a higher one gets every slot that it can use.
    pub priority: i32,
    /// Whether the run stops at the first failure.
    pub fail_fast: bool,
    /// The run's time limit. It counts from the start of the first test, so that time in a queue is
    /// not held against the suite.
    pub suite_timeout: Duration,
    /// How long tests may go without any agent that could run them, before they count as
    /// incomplete.
    pub agent_wait: Duration,
    /// The agents that are launched for this run, if there are any.
    #[serde(default, rename = "crew")]
    pub pool: Option<EphemeralPool>,
    /// What an agent must be able to do, to be given any of these tests. A run that the first
    /// release stored asks for nothing.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub capabilities: Capabilities,
    /// What an agent should be able to do. One that cannot is given tests all the same, and is
    /// named in a warning.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub preferred_capabilities: Vec<PreferredCapability>,
    /// How long an agent's set-up command may take, on top of the time to fetch the suite.
    #[serde(default, skip_serializing_if = "Duration::is_zero")]
    pub setup_timeout: Duration,
}

/// A capability that a run can do without.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct PreferredCapability {
    /// Its name, as in [`Capabilities`].
    pub name: String,
    /// What differs on an agent that lacks it, in words that follow "so there".
    pub consequence: String,
}

/// The label that says which launcher started an agent.
pub const LAUNCHER_LABEL: &str = "launcher";

/// The agents that are started for one run alone.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct EphemeralPool {
    /// The pool's name, which is also the name of the token that its agents hold. The coordinator
    /// fills it in.
    pub name: String,
    /// The values of [`LAUNCHER_LABEL`]. The agents of one launcher are taken to be alike, so
    /// until one of each has come, no test is skipped or given up on.
    pub launchers: BTreeSet<String>,
    /// How long a launcher may go without any agent.
    #[serde(rename = "patience")]
    pub join_timeout: Duration,
    /// How many agents the launchers are to start in all.
    pub size: usize,
}

/// How far a test is kept apart from its host and from other tests.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Isolation {
    /// A test's processes end with it.
    #[default]
    Process,
    /// A test also has its own network, process table, `/tmp` and view of the suite's folder.
    Full,
}

/// One test of a plan.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct PlannedTest {
    /// What the console calls the test: its path and slug. Two tests can have the same.
    pub id: String,
    /// Its name, as its author wrote it.
    pub name: String,
    /// Its file, as reports show it.
    pub path: String,
    /// Its place among the tests of that file, selected or not.
    #[serde(default)]
    pub position: usize,
    /// Where its logs go, relative to the run directory. No two tests share one.
    pub log_dir: RelPath,
    /// What decides where and when it can run.
    #[serde(rename = "needs")]
    pub requirements: Requirements,
    /// The gates whose tests must all have passed, or been skipped by a condition, before it
    /// starts.
    pub after: Vec<GateIndex>,
    /// Its priority within its run. A higher one goes first.
    pub priority: i32,
    /// How long it took the last time.
    pub recorded: Option<Duration>,
    /// The first of the static errors that keep it from running.
    pub invalid: Option<Diagnostic>,
    /// Why a failure of it is known, and is not to fail the run.
    #[serde(default)]
    pub waiver: Option<String>,
}

/// What decides where and when a test can run. Tests with equal requirements form a partition.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Requirements {
    /// The effects it starts, directly or not.
    pub effects: BTreeSet<String>,
    /// The conditions that may skip it. On one host, equal sets give equal answers.
    pub conditions: BTreeSet<String>,
    /// The labels that its agent must have.
    pub labels: Labels,
    /// Labels that count only while some agent has them.
    #[serde(default, rename = "wishes")]
    pub preferred_labels: Labels,
    /// Its shares of fleet-wide limits.
    #[serde(rename = "draws")]
    pub claims: Vec<ResourceClaim>,
    /// What it leaves alive in its slot. A later test there finds that ready if its own set
    /// includes this one.
    pub warm: BTreeSet<String>,
}

/// A test's share of something that the whole fleet has only so much of.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct ResourceClaim {
    /// The name of the resource. Runs that use the same name share it.
    pub name: String,
    /// How much of it the test takes.
    pub amount: u32,
    /// How much of it there is.
    pub limit: u32,
    /// Whether it stays taken after the test, by an effect that is kept warm.
    pub stays: bool,
}

/// A node of a suite's effect graph.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct PlannedEffect {
    /// The effect's name.
    pub name: String,
    /// The effects that it starts itself.
    pub starts: BTreeSet<String>,
    /// Whether an instance is kept warm for later tests.
    pub reuse: bool,
}

/// Why the scheduler could not finish a plan.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum PlanError {
    /// The test with this id claims more of a resource than there is.
    #[error("{0} needs more of something than its limit allows")]
    ClaimOverLimit(String),
    /// The names of its capabilities are too long in all.
    #[error("the plan asks for more than {MAX_CAPABILITY_BYTES} bytes of capabilities")]
    TooManyCapabilities,
    /// An index is out of range.
    #[error("the plan refers to a test or gate that it does not have")]
    BadIndex,
    /// The tests with these ids wait for each other. The first one is also the last.
    #[error("cycle of `after` rules: {}", .0.join(" waits for "))]
    Cycle(Vec<String>),
}

impl Plan {
    /// Checks that the scheduler could finish this plan.
    pub fn check(&self) -> Result<(), PlanError> {
        let required = self.capabilities.iter().map(String::len);
        let preferred = self
            .preferred_capabilities
            .iter()
            .map(|capability| capability.name.len() + capability.consequence.len() + 1);
        if required.chain(preferred).sum::<usize>() > MAX_CAPABILITY_BYTES {
            return Err(PlanError::TooManyCapabilities);
        }
        for test in &self.tests {
            let claims = &test.requirements.claims;
            if claims.iter().any(|claim| claim.amount > claim.limit) {
                return Err(PlanError::ClaimOverLimit(test.id.clone()));
            }
        }

        let mut awaited_gates = self.tests.iter().flat_map(|test| &test.after);
        let mut prerequisites = self.gates.iter().flatten();
        if awaited_gates.any(|&gate| gate >= self.gates.len())
            || prerequisites.any(|&test| test >= self.tests.len())
        {
            return Err(PlanError::BadIndex);
        }

        dependency_order(&self.tests, &self.gates)?;
        Ok(())
    }

    /// Whether each test's logs have a folder to themselves. If one lay inside another, a link
    /// among the outer test's files could lead the inner one's anywhere.
    pub fn keeps_logs_apart(&self) -> bool {
        let mut folders: Vec<&Path> = self
            .tests
            .iter()
            .map(|test| test.log_dir.as_path())
            .collect();
        // A folder sorts right before what is in it.
        folders.sort_unstable();

        let is_under_logs = |folder: &&Path| {
            folder
                .parent()
                .is_some_and(|parent| parent.starts_with(crate::log::LOGS))
        };
        let is_nested = |pair: &[&Path]| pair[1].starts_with(pair[0]);
        folders.iter().all(is_under_logs) && !folders.windows(2).any(is_nested)
    }
}

/// How far the walk in [`dependency_order`] has got with a node.
#[derive(Clone, Copy, PartialEq)]
enum Mark {
    Unseen,
    OnPath,
    Done,
}

/// A node on the walk's path, and how many of its edges have been followed.
struct PathStep {
    node: usize,
    followed: usize,
}

/// Every test, each after those that it waits for. All indices must be in range.
pub fn dependency_order(
    tests: &[PlannedTest],
    gates: &[Vec<TestIndex>],
) -> Result<Vec<TestIndex>, PlanError> {
    // One graph of both, with gate `g` as node `tests.len() + g`, walked depth first.
    let edge = |node: usize, number: usize| match tests.get(node) {
        Some(test) => test.after.get(number).map(|gate| tests.len() + gate),
        None => gates[node - tests.len()].get(number).copied(),
    };
    let mut marks = vec![Mark::Unseen; tests.len() + gates.len()];
    let mut path = Vec::new();
    let mut order = Vec::new();

    for root in 0..tests.len() {
        if marks[root] != Mark::Unseen {
            continue;
        }
        marks[root] = Mark::OnPath;
        path.push(PathStep {
            node: root,
            followed: 0,
        });

        while let Some(step) = path.last_mut() {
            let Some(next) = edge(step.node, step.followed) else {
                marks[step.node] = Mark::Done;
                if step.node < tests.len() {
                    order.push(step.node);
                }
                path.pop();
                continue;
            };
            step.followed += 1;
            match marks[next] {
                Mark::Unseen => {
                    marks[next] = Mark::OnPath;
                    path.push(PathStep {
                        node: next,
                        followed: 0,
                    });
                }
                Mark::OnPath => return Err(cycle(tests, &path, next)),
                Mark::Done => {}
            }
        }
    }
    Ok(order)
}

/// The error for a `path` whose last node leads back to `start`.
fn cycle(tests: &[PlannedTest], path: &[PathStep], start: usize) -> PlanError {
    let mut ids: Vec<String> = path
        .iter()
        .skip_while(|step| step.node != start)
        .filter_map(|step| tests.get(step.node))
        .map(|test| test.id.clone())
        .collect();
    // Gates lead only to tests, so a cycle has a test.
    ids.push(ids[0].clone());
    PlanError::Cycle(ids)
}

/// A test's name as it stands in ids and folder names.
pub fn slug(name: &str) -> String {
    let plain = |character: char| {
        if character.is_ascii_alphanumeric() || character == '_' {
            character.to_ascii_lowercase()
        } else {
            '-'
        }
    };
    let slug: String = name.chars().map(plain).collect();
    slug.trim_matches('-').to_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn test(id: &str, after: &[GateIndex]) -> PlannedTest {
        PlannedTest {
            id: id.to_owned(),
            name: id.to_owned(),
            path: String::new(),
            position: 0,
            log_dir: RelPath::new(format!("logs/{id}")).unwrap(),
            requirements: Requirements::default(),
            after: after.to_vec(),
            priority: 0,
            recorded: None,
            invalid: None,
            waiver: None,
        }
    }

    fn plan(tests: Vec<PlannedTest>, gates: Vec<Vec<TestIndex>>) -> Plan {
        Plan {
            tests,
            gates,
            ..Plan::default()
        }
    }

    #[test]
    fn a_test_comes_after_those_that_it_waits_for() {
        let tests = [test("a", &[0]), test("b", &[1]), test("c", &[])];
        assert_eq!(
            dependency_order(&tests, &[vec![1], vec![2]]),
            Ok(vec![2, 1, 0])
        );
    }

    #[test]
    fn a_cycle_is_named_without_the_test_that_leads_to_it() {
        let tests = vec![test("a", &[0]), test("b", &[1]), test("c", &[0])];
        let error = plan(tests, vec![vec![1], vec![2]]).check().unwrap_err();
        assert_eq!(
            error.to_string(),
            "cycle of `after` rules: b waits for c waits for b"
        );
    }

    #[test]
    fn a_flood_of_capabilities_is_refused() {
        let mut plan = plan(Vec::new(), Vec::new());
        plan.capabilities.insert("x".repeat(MAX_CAPABILITY_BYTES));
        assert_eq!(plan.check(), Ok(()));
        plan.capabilities.insert("y".to_owned());
        assert_eq!(plan.check(), Err(PlanError::TooManyCapabilities));
    }

    #[test]
    fn an_index_out_of_range_is_refused() {
        assert_eq!(
            plan(vec![test("a", &[0])], vec![]).check(),
            Err(PlanError::BadIndex)
        );
        assert_eq!(
            plan(vec![test("a", &[])], vec![vec![1]]).check(),
            Err(PlanError::BadIndex)
        );
    }

    #[test]
    fn no_log_folder_may_lie_in_another() {
        assert!(plan(vec![test("a", &[]), test("a-b", &[])], vec![]).keeps_logs_apart());
        let nested = vec![test("a", &[]), test("a-b", &[]), test("a/b", &[])];
        assert!(!plan(nested, vec![]).keeps_logs_apart());
    }

    #[test]
    fn a_slug_keeps_only_plain_characters() {
        assert_eq!(slug(" Reads a_b: é! "), "reads-a_b");
    }
}
