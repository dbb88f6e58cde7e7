//! The manifest's `[launch]` tables. `docs/launching.md` says what each key does.

use std::time::Duration;

use serde::Deserialize;

use super::HumanDuration;

/// The `[launch]` table: how agents are launched for one run.
#[derive(Debug, Clone, Deserialize)]
#[serde(default)]
pub struct Launch {
    /// How long a launched agent may take to arrive.
    pub wait: HumanDuration,
    /// The settings for agents that are launched over SSH.
    pub ssh: Tool,
    /// The settings for agents that are Slurm jobs.
    pub slurm: Tool,
    /// The settings for agents that are Kubernetes pods.
    pub kubernetes: Kubernetes,
    /// The settings for agents that the user's own command launches.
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

/// The `[launch.ssh]` or `[launch.slurm]` table.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default)]
pub struct Tool {
    /// More arguments for the launcher's own tool.
    pub args: Vec<String>,
    /// The path of the binary, where the agents run.
    pub relux: Option<String>,
}

/// The `[launch.kubernetes]` table.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default)]
pub struct Kubernetes {
    /// More arguments for the launcher's own tool.
    pub args: Vec<String>,
    /// The path of the binary, where the agents run.
    pub relux: Option<String>,
    /// The image of the agents' container.
    pub image: Option<String>,
    /// What to merge into the spec of the agents' pods.
    pub pod: toml::Table,
    /// What to merge into the spec of each pod's one container.
    pub container: toml::Table,
}

/// The `[launch.command]` table.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default)]
pub struct Command {
    /// The command that starts an agent.
    pub start: Option<String>,
    /// The command that stops what `start` started.
    pub stop: Option<String>,
    /// The path of the binary, where the agents run.
    pub relux: Option<String>,
}
