//! A run that has been set up on this host.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use relux_engine::{EngineError, HostContext, Suite, choose_temp_base};
use relux_files::FileError;
use relux_model::attach::DebugOptions;
use relux_model::plan::Isolation;
use relux_model::trace::TraceContext;
use relux_terminal::{Layout, Mask, SpawnSettings};
use tokio::sync::Mutex;

use crate::host_name;
use crate::inputs::Inputs;
use crate::workspace::Workspace;

/// A run, set up on this host and ready for its tests.
pub struct PreparedRun {
    pub(crate) suite: Arc<dyn Suite>,
    pub(crate) host: Arc<HostContext>,
    /// The private copy of the suite, which lasts as long as this. `None` where the suite is used in
    /// place.
    pub(crate) _workspace: Option<Workspace>,
    pub(crate) inputs: Option<Inputs>,
    /// One for each test's log folder. An attempt whose lease is void may still be cleaning up when
    /// the next one comes.
    pub(crate) test_locks: Vec<Mutex<()>>,
}

/// Where and how a run's tests are to run. All paths are absolute.
#[derive(Clone)]
pub struct RunConfig {
    /// The run's id.
    pub run_id: String,
    /// The folder that a sandbox covers: the suite's root, or `[fleet] root`.
    pub top: PathBuf,
    /// What the tests' programs are started with.
    pub spawn_settings: SpawnSettings,
    /// The run directory.
    pub run_dir: PathBuf,
    /// The folder that shells start in.
    pub cwd: PathBuf,
    /// How far each test is kept apart from the others.
    pub isolation: Isolation,
    /// This agent's name.
    pub agent: String,
    /// What to multiply tolerances by, to make up for this host's speed.
    pub timeout_multiplier: f64,
    /// The trace that the run is part of, if any.
    pub trace: Option<TraceContext>,
    /// When the tests are to stand still.
    pub debug_options: DebugOptions,
}

impl PreparedRun {
    /// Sets up a suite that is used in place. Logs go straight into the run directory.
    pub fn new(suite: Arc<dyn Suite>, config: RunConfig) -> Result<Self, EngineError> {
        let binary = std::env::current_exe().map_err(EngineError::host)?;
        let sandbox = config.sandbox_layout(&binary);
        let host = HostContext {
            run_id: config.run_id,
            temp_base: choose_temp_base(&config.run_dir),
            spawn_settings: config.spawn_settings,
            run_dir: config.run_dir,
            binary,
            agent: config.agent,
            name: host_name(),
            timeout_multiplier: config.timeout_multiplier,
            sandbox,
            mask: Mask::new(suite.secrets().iter().map(String::as_str))?,
            output_limit: suite.limits().output.0,
            trace: config.trace,
            debug_options: config.debug_options,
        };
        std::fs::create_dir_all(host.artifacts()).map_err(FileError::at(&host.run_dir))?;
        Ok(Self {
            test_locks: suite.tests().iter().map(|_| Mutex::new(())).collect(),
            suite,
            host: Arc::new(host),
            _workspace: None,
            inputs: None,
        })
    }
}

impl RunConfig {
    /// What the tests see of the host's files, if they need a sandbox.
    pub(crate) fn sandbox_layout(&self, binary: &Path) -> Option<Layout> {
        let is_isolated = self.isolation == Isolation::Full;
        let alias = self.spawn_settings.alias.clone();
        if !is_isolated && alias.is_none() {
            return None;
        }
        // The binary is gone from its path if it has been upgraded.
        let shared = [&self.run_dir, binary]
            .into_iter()
            .filter(|path| path.exists());
        let from_variables = ["HOME", "TMPDIR"].into_iter().filter_map(std::env::var_os);
        Some(Layout {
            overlaid: is_isolated.then(|| self.top.clone().into()),
            alias,
            shared: shared.map(Into::into).collect(),
            expected: from_variables.chain([self.cwd.clone().into()]).collect(),
        })
    }
}
