//! What a run is to do. The scheduler sees nothing else of a suite, so it serves every input language.

use std::collections::BTreeSet;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::RelPath;
use crate::diagnostic::Diagnostic;

/// A test's position in [`Plan::tests`].
pub type TestIndex = usize;

/// A gate's position in [`Plan::gates`].
pub type GateIndex = usize;

/// Keys and values. An agent has some; a test may ask for some.
pub type Labels = BTreeSet<(String, String)>;

/// Names for what an agent can do and a run can ask for, such as `format:lux` or
/// `setting:shell.prompt`. A name never changes its meaning.
pub type Capabilities = BTreeSet<String>;

/// The frozen list of a run's tests, and the rules for running them.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Plan {
    /// The suite's name, under which a coordinator records durations.
    pub suite: String,
    /// In source order, which reports keep.
    pub tests: Vec<PlannedTest>,
    /// Sets of prerequisites. Many tests can wait for many others without a list for each.
    pub gates: Vec<Vec<TestIndex>>,
    /// Those that open once their tests have run, whatever came of it.
    #[serde(default, rename = "lenient_gates")]
    pub run_after_failure: BTreeSet<GateIndex>,
    /// Whether tests read their prerequisites' files, so that they are best run where those are.
    #[serde(default, rename = "hands_over")]
    pub passes_artifacts: bool,
    /// How many of these tests one agent may run at once, unless they are fully isolated.
    pub jobs: usize,
    pub isolation: Isolation,
    /// Start tests in source order, whatever is known about them.
    pub keep_order: bool,
    /// A run with a higher one gets every slot that it can use.
    pub priority: i32,
    /// Stop the run at the first failure.
    pub fail_fast: bool,
    /// Counted from the start of the first test, so that time in a queue is not held against the suite.
    pub suite_timeout: Duration,
    /// How long tests may go without any agent that could run them, before they count as incomplete.
    pub agent_wait: Duration,
    #[serde(default, rename = "crew")]
    pub pool: Option<EphemeralPool>,
    /// What an agent must be able to do, to be given any of these tests.
    #[serde(skip)]
    pub capabilities: Capabilities,
}

/// The label that says which launcher started an agent.
pub const LAUNCHER_LABEL: &str = "launcher";

/// The agents that are started for one run alone.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct EphemeralPool {
    /// That of their token. The coordinator fills it in.
    pub name: String,
    /// The values of [`LAUNCHER_LABEL`]. The agents of one launcher are taken to be alike, so until one of each has
    /// come, no test is skipped or given up on.
    pub launchers: BTreeSet<String>,
    /// How long a launcher may go without any agent.
    pub patience: Duration,
    pub size: usize,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Isolation {
    /// A test's processes end with it.
    #[default]
    Process,
    /// It also has its own network, process table, `/tmp` and view of the suite's folder.
    Full,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct PlannedTest {
    /// What the console calls the test: its path and slug.
    pub id: String,
    pub name: String,
    /// Its file, as reports show it.
    pub path: String,
    /// Its place among the tests of that file, selected or not.
    #[serde(default)]
    pub position: usize,
    /// Where its logs go, relative to the run directory. No two tests share one.
    pub log_dir: RelPath,
    #[serde(rename = "needs")]
    pub requirements: Requirements,
    /// The gates whose tests must all have passed, or been skipped by a condition, before it starts.
    pub after: Vec<GateIndex>,
    /// Within its run, higher goes first.
    pub priority: i32,
    /// How long it took the last time.
    pub recorded: Option<Duration>,
    /// The first of the static errors that keep it from running.
    pub invalid: Option<Diagnostic>,
    /// Why a failure of it is known, and is not to fail the run.
    #[serde(default)]
    pub waiver: Option<String>,
}

/// What decides where and when a test can run. Tests with equal needs form a partition.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Requirements {
    /// The effects it starts, directly or not.
    pub effects: BTreeSet<String>,
    /// The conditions that may skip it. On one host, equal sets give equal answers.
    pub conditions: BTreeSet<String>,
    pub labels: Labels,
    /// Labels that count only while some agent has them.
    #[serde(default, rename = "wishes")]
    pub preferred_labels: Labels,
    #[serde(rename = "draws")]
    pub claims: Vec<ResourceClaim>,
    /// What it leaves alive in its slot. A later test there finds that ready if its own set includes this one.
    pub warm: BTreeSet<String>,
}

/// A test's share of something that the whole fleet has only so much of.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct ResourceClaim {
    /// Runs that use the same name share it.
    pub name: String,
    pub amount: u32,
    pub limit: u32,
    /// Whether it stays taken after the test, by an effect that is kept warm.
    pub stays: bool,
}

/// A node of a suite's effect graph.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct PlannedEffect {
    pub name: String,
    /// The effects that it starts itself.
    pub starts: BTreeSet<String>,
    pub reuse: bool,
}

impl Plan {
    /// Why the scheduler could not finish this plan, if it could not.
    pub fn validate(&self) -> Result<(), String> {
        let overdraws = |test: &&PlannedTest| {
            test.requirements
                .claims
                .iter()
                .any(|draw| draw.amount > draw.limit)
        };
        if let Some(test) = self.tests.iter().find(overdraws) {
            return Err(format!(
                "{} needs more of something than its limit allows",
                test.id
            ));
        }
        let gates_exist = self
            .tests
            .iter()
            .flat_map(|test| &test.after)
            .all(|&gate| gate < self.gates.len());
        if !gates_exist
            || self
                .gates
                .iter()
                .flatten()
                .any(|&test| test >= self.tests.len())
        {
            return Err("the plan refers to a test or gate that it does not have".to_owned());
        }
        prerequisites_first(&self.tests, &self.gates).map(drop)
    }

    /// Whether each test's logs have a folder to themselves. If one lay inside another, a link among the outer test's
    /// files could lead the inner one's anywhere.
    pub fn keeps_logs_apart(&self) -> bool {
        let mut folders: Vec<_> = self
            .tests
            .iter()
            .map(|test| test.log_dir.as_path())
            .collect();
        folders.sort_unstable();
        folders.iter().all(|folder| {
            folder
                .parent()
                .is_some_and(|parent| parent.starts_with(crate::log::LOGS))
        }) && folders.windows(2).all(|pair| !pair[1].starts_with(pair[0]))
    }
}

/// Every test, each after those that it waits for. The error names the tests of a cycle.
pub fn prerequisites_first(
    tests: &[PlannedTest],
    gates: &[Vec<TestIndex>],
) -> Result<Vec<TestIndex>, String> {
    // One graph of both, with gate `g` as node `tests.len() + g`, walked depth first.
    let edge = |node: usize, number: usize| match tests.get(node) {
        Some(test) => test.after.get(number).map(|gate| tests.len() + gate),
        None => gates[node - tests.len()].get(number).copied(),
    };
    let (mut entered, mut left) = (
        vec![false; tests.len() + gates.len()],
        vec![false; tests.len() + gates.len()],
    );
    let mut order = Vec::new();
    for root in 0..tests.len() {
        let mut path =
            Vec::from_iter((!std::mem::replace(&mut entered[root], true)).then_some((root, 0)));
        while let Some((node, followed)) = path.pop() {
            let Some(next) = edge(node, followed) else {
                left[node] = true;
                order.extend((node < tests.len()).then_some(node));
                continue;
            };
            path.push((node, followed + 1));
            if !std::mem::replace(&mut entered[next], true) {
                path.push((next, 0));
            } else if !left[next] {
                let members = path
                    .iter()
                    .map(|step| step.0)
                    .skip_while(|&node| node != next);
                let ids: Vec<&str> = members
                    .filter_map(|node| Some(tests.get(node)?.id.as_str()))
                    .collect();
                return Err(format!(
                    "cycle of `after` rules: {} waits for {}",
                    ids.join(" waits for "),
                    ids[0]
                ));
            }
        }
    }
    Ok(order)
}

/// A test's name as it stands in ids and folder names.
pub fn slug(name: &str) -> String {
    let plain = |c: char| {
        if c.is_ascii_alphanumeric() || c == '_' {
            c.to_ascii_lowercase()
        } else {
            '-'
        }
    };
    name.chars()
        .map(plain)
        .collect::<String>()
        .trim_matches('-')
        .to_owned()
}
