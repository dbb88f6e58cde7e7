//! The manifest's `[launch]` tables. `docs/launching.md` says what each key does.

use std::time::Duration;

use serde::Deserialize;

use crate::manifest::HumanDuration;

#[derive(Debug, Clone, Deserialize)]
#[serde(default)]
pub struct Launch {
    pub wait: HumanDuration,
    pub ssh: Tool,
    pub slurm: Tool,
    pub kubernetes: Kubernetes,
    pub command: Command,
}

impl Default for Launch {
    fn default() -> Self {
        // Long enough for a busy queue, or for a cluster to add a node.
        let wait = HumanDuration(Duration::from_secs(15 * 60));
        Self {
            wait,
            ssh: Tool::default(),
            slurm: Tool::default(),
            kubernetes: Kubernetes::default(),
            command: Command::default(),
        }
    }
}

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default)]
pub struct Tool {
    pub args: Vec<String>,
    /// The binary, where the agents run.
    pub relux: Option<String>,
}

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default)]
pub struct Kubernetes {
    pub args: Vec<String>,
    pub relux: Option<String>,
    pub image: Option<String>,
    /// Merged into the spec of the agents' pods, and of their one container.
    pub pod: toml::Table,
    pub container: toml::Table,
}

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default)]
pub struct Command {
    pub start: Option<String>,
    pub stop: Option<String>,
    pub relux: Option<String>,
}
