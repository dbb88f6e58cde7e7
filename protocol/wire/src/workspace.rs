//! What a job says of the agent's copy of the suite, beyond its files.

use std::ffi::OsString;
use std::time::Duration;

use relux_model::RelPath;
use relux_model::plan::GateIndex;
use serde::{Deserialize, Serialize};

/// How an agent is to make its copy like the caller's checkout. The default, which a client of the
/// first release implies, asks for nothing.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct WorkspaceSpec {
    /// The suite's root, if it lies below the folder that is sent.
    pub suite_folder: Option<RelPath>,
    /// Whether programs are to see the copy at the caller's path.
    pub same_path: bool,
    /// The command to run before the suite is loaded.
    pub setup: Option<SetupCommand>,
    /// The caller's umask.
    pub umask: Option<u32>,
    /// The variables that are to point into the copy. They outrank the job's other variables.
    pub path_variables: Vec<PathVariable>,
    /// The plan's gates, with each test given by its log folder.
    pub gates: Vec<Vec<RelPath>>,
    /// The tests that wait at gates, each after those that it waits for.
    pub waiters: Vec<Waiter>,
}

/// A command that prepares an agent's copy.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct SetupCommand {
    /// The text for `sh -c`.
    pub command: String,
    /// How long it may take.
    pub timeout: Duration,
    /// The variables whose values must be masked in its output.
    pub secrets: Vec<String>,
}

/// A variable whose value is a path, or a list of paths.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct PathVariable {
    /// Its name.
    pub name: OsString,
    /// The paths, in their order.
    pub entries: Vec<PathEntry>,
    /// Whether the agent's own value follows them, as for `PATH`.
    pub precedes_own: bool,
}

/// One path of a [`PathVariable`].
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct PathEntry {
    /// Whether `path` is to follow the path of the copy.
    pub is_in_copy: bool,
    /// The path. In the copy, it is empty or begins with `/`.
    pub path: OsString,
}

/// A test that has prerequisites.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Waiter {
    /// The test's log folder, which no other test of the run has.
    pub log_dir: RelPath,
    /// The gates that it waits at.
    pub after: Vec<GateIndex>,
}
