use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use relux_engine::{HostContext, Suite};
use relux_files::at_path;
use relux_model::attach::DebugOptions;
use relux_model::plan::{Isolation, Labels};
use relux_model::trace::TraceContext;
use relux_terminal::{Layout, Mask};
use tokio::sync::Mutex;

use crate::inputs::Inputs;
use crate::workspace::Workspace;

/// A run, set up on this host and ready for its tests.
pub struct PreparedRun {
    pub(crate) suite: Arc<dyn Suite>,
    pub(crate) host: Arc<HostContext>,
    /// `None` where the suite is used in place.
    pub(crate) workspace: Option<Workspace>,
    pub(crate) inputs: Option<Inputs>,
    /// For each test. An attempt whose lease is void may still be cleaning up when the next one comes.
    pub(crate) turns: Vec<Mutex<()>>,
}

/// Where and how a run's tests are to run. All paths are absolute.
#[derive(Clone)]
pub struct RunConfig {
    pub run_id: String,
    pub root: PathBuf,
    pub run_dir: PathBuf,
    /// The folder that shells start in.
    pub cwd: PathBuf,
    pub isolation: Isolation,
    pub agent: String,
    /// What to multiply tolerances by, to make up for this host's speed.
    pub timeout_multiplier: f64,
    pub trace: Option<TraceContext>,
    pub debug_options: DebugOptions,
}

impl PreparedRun {
    /// For a suite that is used in place. Logs go straight into the run directory.
    pub fn new(suite: Arc<dyn Suite>, setting: RunConfig) -> io::Result<Self> {
        let RunConfig {
            run_id,
            root,
            run_dir,
            cwd,
            isolation,
            agent,
            timeout_multiplier,
            trace,
            debug_options,
        } = setting;
        let binary = std::env::current_exe()?;
        let sandbox = (isolation == Isolation::Full).then(|| Layout {
            overlaid: root.into(),
            // The binary is gone from its path if it has been upgraded.
            shared: [&run_dir, &binary]
                .into_iter()
                .filter(|path| path.exists())
                .map(Into::into)
                .collect(),
            expected: ["HOME", "TMPDIR"]
                .into_iter()
                .filter_map(std::env::var_os)
                .chain([cwd.into()])
                .collect(),
        });
        let (mask, output_limit) = (
            Mask::new(suite.secrets().iter().map(String::as_str))?,
            suite.limits().output.0,
        );
        let host = HostContext {
            run_id,
            run_dir,
            binary,
            agent,
            name: host_name(),
            timeout_multiplier,
            sandbox,
            mask,
            output_limit,
            trace,
            debug_options,
        };
        let turns = suite.tests().iter().map(|_| Mutex::new(())).collect();
        std::fs::create_dir_all(host.artifacts()).map_err(at_path(&host.run_dir))?;
        Ok(Self {
            suite,
            host: Arc::new(host),
            workspace: None,
            inputs: None,
            turns,
        })
    }
}

/// `os`, `arch` and `hostname`, and those that were `given`, which may replace them.
pub fn host_labels(given: &[(String, String)]) -> Labels {
    let own = [
        ("os", std::env::consts::OS.to_owned()),
        ("arch", std::env::consts::ARCH.to_owned()),
        ("hostname", host_name()),
    ];
    let own = own
        .into_iter()
        .filter(|(key, _)| given.iter().all(|(other, _)| other != key));
    own.map(|(key, value)| (key.to_owned(), value))
        .chain(given.iter().cloned())
        .collect()
}

pub fn host_name() -> String {
    rustix::system::uname()
        .nodename()
        .to_string_lossy()
        .into_owned()
}
