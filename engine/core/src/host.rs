//! What all the tests of one run share on one host.

use std::path::{Path, PathBuf};

use relux_model::attach::DebugOptions;
use relux_model::log::{self, Info};
use relux_model::trace::TraceContext;
use relux_terminal::{Layout, Mask, SpawnSettings, Supervisor};
use rustix::fs::{Access, access};

use crate::Env;

/// The longest path of a folder that tests' temporary folders go in. A Unix socket's path has at
/// most 107 bytes, and this leaves the test half of them.
const MAX_TEMP_BASE: usize = 36;

/// The folder to put tests' temporary folders in: the first of the usual ones that is short enough
/// and can be written to, or else `last_resort`.
pub fn choose_temp_base(last_resort: &Path) -> PathBuf {
    let will_do = |folder: &PathBuf| {
        let is_short = folder.is_absolute() && folder.as_os_str().len() <= MAX_TEMP_BASE;
        is_short && folder.is_dir() && access(folder, Access::WRITE_OK).is_ok()
    };
    let usual = [
        std::env::temp_dir(),
        "/tmp".into(),
        "/var/tmp".into(),
        "/dev/shm".into(),
    ];
    usual
        .into_iter()
        .find(will_do)
        .unwrap_or_else(|| last_resort.to_owned())
}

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
    /// What the tests see of the host's files. It is `Some` under full isolation, and with an alias.
    pub sandbox: Option<Layout>,
    /// What the tests' programs are started with.
    pub spawn_settings: SpawnSettings,
    /// The folder that the tests' temporary folders go in.
    pub temp_base: PathBuf,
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

    /// Has `supervisor` keep a new temporary folder until its next sweep, and returns the path.
    pub fn new_temp_folder(&self, supervisor: &Supervisor) -> PathBuf {
        let unique: String = std::iter::repeat_with(fastrand::alphanumeric)
            .take(10)
            .collect();
        let folder = self.temp_base.join(format!("relux-{unique}"));
        supervisor.add_temp_folder(folder.clone());
        folder
    }

    /// `env` with its paths as programs see them, so that a test's own values agree with theirs.
    pub fn as_shown(&self, env: Env) -> Env {
        let Some(alias) = &self.spawn_settings.alias else {
            return env;
        };
        let mut shown = env.clone();
        for (name, value) in env.flatten() {
            let new_value = alias.in_value(value);
            let origin = name.to_str().and_then(|name| env.get_with_origin(name));
            if let Some((_, origin)) = origin
                && new_value != value
            {
                shown = shown.with(origin, [(name, new_value)]);
            }
        }
        shown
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
            spawn_settings: SpawnSettings::default(),
            temp_base: std::env::temp_dir(),
            mask,
            output_limit: u64::MAX,
            trace: None,
            debug_options: DebugOptions::default(),
        }
    }
}
