//! What a run is to do. The scheduler sees nothing else of a suite, so it serves every input language.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::diagnostic::Diagnostic;
use crate::files::RelPath;

/// A test's position in [`Plan::tests`].
pub type TestIndex = usize;

/// The frozen list of a run's tests, and the rules for running them.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Plan {
    /// In source order, which reports keep.
    pub tests: Vec<PlannedTest>,
    /// How many of these tests one agent may run at once.
    pub jobs: usize,
    /// Stop the run at the first failure.
    pub fail_fast: bool,
    /// Counted from the start of the first test, so that time in a queue is not held against the suite.
    pub suite_timeout: Duration,
    /// How long tests may go without any agent that could run them, before the run ends as incomplete.
    pub agent_wait: Duration,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct PlannedTest {
    /// What the console calls the test: its path and slug.
    pub id: String,
    pub name: String,
    /// Its file, as reports show it.
    pub path: String,
    /// Where its logs go, relative to the run directory. No two tests share one.
    pub log_dir: RelPath,
    /// The effects it starts, directly or not, sorted.
    pub effects: Vec<String>,
    /// The conditions that may skip it, sorted. On one host, equal lists give equal answers.
    pub conditions: Vec<String>,
    /// The first of the static errors that keep it from running.
    pub invalid: Option<Diagnostic>,
}

/// A test's name as it stands in ids and folder names.
pub fn slug(name: &str) -> String {
    let plain = |c: char| if c.is_ascii_alphanumeric() || c == '_' { c.to_ascii_lowercase() } else { '-' };
    name.chars().map(plain).collect::<String>().trim_matches('-').to_owned()
}
