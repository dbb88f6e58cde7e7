//! What goes to the fleet beside the plan: the suite's files, and some of the caller's variables.

mod digest_cache;
mod snapshot;

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use relux_engine::Round;
use relux_model::RelPath;

pub(crate) use snapshot::Snapshot;
pub use snapshot::SnapshotError;

use crate::{Warn, environment};

/// All that agents need to load and run a round's tests.
pub(crate) struct SuiteUpload {
    pub root: PathBuf,
    pub snapshot: Snapshot,
    /// The folder that shells start in. `None` is the root.
    pub cwd: Option<RelPath>,
    pub env: Vec<(OsString, OsString)>,
    /// Tells the formats which tests to load.
    pub load_spec: String,
}

/// Why a suite cannot be sent.
#[derive(Debug, thiserror::Error)]
pub enum ShippingError {
    /// Its files cannot be chosen.
    #[error(transparent)]
    Snapshot(#[from] SnapshotError),
    /// Its settings cannot be written as JSON, as when a path is not UTF-8.
    #[error("cannot describe the tests for the agents: {0}")]
    LoadSpec(serde_json::Error),
}

impl SuiteUpload {
    /// `given` has the variables that the user has named on the command line.
    pub fn new(
        root: &Path,
        cwd: &Path,
        round: &Round,
        given: Vec<(OsString, OsString)>,
        warn: Warn,
    ) -> Result<Self, ShippingError> {
        let cwd = match cwd.strip_prefix(root) {
            // The root itself is no `RelPath`.
            Ok(inside) => RelPath::new(inside).ok(),
            Err(_) => {
                warn(
                    "the current folder is outside the suite and is not sent, so shells start in \
                     the suite's root",
                );
                None
            }
        };

        let rules = &round.manifest.fleet;
        let listed = [&rules.env[..], &rules.secrets].concat();
        let env = environment::to_forward(round.suite.env_names(), &listed, given);
        for name in environment::left_behind(round.suite.shell_names(), &env) {
            warn(&format!(
                "a command uses ${name}, and your value of it stays here; `--env {name}` or \
                 `[fleet] env` sends it"
            ));
        }

        Ok(Self {
            root: root.to_owned(),
            snapshot: Snapshot::new(root, rules, &round.suite.files_read(), warn)?,
            cwd,
            env,
            load_spec: round.suite.load_spec().map_err(ShippingError::LoadSpec)?,
        })
    }
}
