//! What a caller tells the client, beside the tests.

use std::path::PathBuf;
use std::time::Duration;

use crate::launch::Launcher;

/// Shows a warning to the user at once.
pub type Warn = fn(&str);

/// Where a run's tests are to run. The default is this process.
#[derive(Debug, Clone, Default)]
pub struct FleetOptions {
    /// Whether to use a standing coordinator.
    pub is_remote: bool,
    /// That coordinator's address, in place of the configured one.
    pub address: Option<String>,
    /// The file that holds the client's token, in place of the configured one.
    pub token_file: Option<PathBuf>,
    /// The agents to start for this run alone.
    pub launch: Vec<Launcher>,
    /// The address at which launched agents reach the coordinator.
    pub advertise: Option<String>,
    /// Labels for this machine, or for the launched agents.
    pub labels: Vec<(String, String)>,
    /// The run's priority among the coordinator's runs.
    pub priority: i32,
    /// How long tests may wait with no agent to run them, in place of the manifest's time.
    pub agent_wait: Option<Duration>,
    /// How long to keep trying after the coordinator is lost.
    pub reconnect_for: Duration,
}

impl FleetOptions {
    /// Whether the tests run on agents, and not in this process.
    pub fn is_used(&self) -> bool {
        self.is_remote || !self.launch.is_empty()
    }
}
