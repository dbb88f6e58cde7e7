//! What all the tests of one run share on one host.

use std::path::PathBuf;

use relux_model::attach::DebugOptions;
use relux_model::log::{self, Info};
use relux_model::trace::TraceContext;
use relux_terminal::{Layout, Mask};

/// Where a run takes place on one host. All paths are absolute.
#[derive(Debug)]
pub struct HostContext {
    /// The run's id.
    pub run_id: String,
    /// The folder that holds the run's logs and artifacts on this host.
    pub run_dir: PathBuf,
    /// The running `relux`.
    pub binary: PathBuf,
    /// The agent's name.
    pub agent: String,
    /// The host's name.
    pub name: String,
    /// What to multiply tolerances by, to make up for this host's speed.
    pub timeout_multiplier: f64,
    /// What the tests see of the host's files. It is `Some` under full isolation.
    pub sandbox: Option<Layout>,
    /// The secrets to hide in logs and results.
    pub mask: Mask,
    /// The bytes of output that one test's logs may hold.
    pub output_limit: u64,
    /// The trace that the run's spans belong to, if it is traced.
    pub trace: Option<TraceContext>,
    /// When the run's tests pause.
    pub debug_options: DebugOptions,
}

impl HostContext {
    /// The folder that the run's tests on this host share.
    pub fn artifacts(&self) -> PathBuf {
        self.run_dir.join(log::ARTIFACTS)
    }

    /// The head of a log that was written here.
    pub fn info<'a>(&'a self, id: &'a str, name: &'a str, path: &'a str, attempt: u32) -> Info<'a> {
        Info {
            name,
            path,
            duration_ms: 0,
            id,
            agent: &self.agent,
            host: &self.name,
            attempt,
            lead_us: 0,
        }
    }
}

#[cfg(test)]
impl HostContext {
    /// A host with no sandbox and no limits, for this crate's tests.
    pub(crate) fn for_test(run_dir: PathBuf, mask: Mask) -> Self {
        Self {
            run_id: "run".to_owned(),
            run_dir,
            binary: PathBuf::new(),
            agent: "agent".to_owned(),
            name: "host".to_owned(),
            timeout_multiplier: 1.0,
            sandbox: None,
            mask,
            output_limit: u64::MAX,
            trace: None,
            debug_options: DebugOptions::default(),
        }
    }
}
