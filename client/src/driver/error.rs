//! Why the driver could not bring a run to a status.

use std::io;
use std::path::{Path, PathBuf};

use relux_engine::EngineError;
use relux_files::is_out_of_room;

use crate::backend::BackendError;

/// A fault that ends a command before its run has a status, or that spoils the run directory.
#[derive(Debug, thiserror::Error)]
pub enum DriverError {
    /// The process cannot catch the signals that stop a run.
    #[error("cannot catch signals")]
    Signals(#[source] io::Error),
    /// A signal came before any test was submitted.
    #[error("interrupted before the run began")]
    Interrupted,
    /// A signal came while a detached run was being sent.
    #[error("interrupted; `relux fleet runs` shows whether the run was submitted")]
    InterruptedWhileSubmitting,
    /// This machine or the fleet cannot take the run.
    #[error(transparent)]
    Backend(#[from] BackendError),
    /// The options for the reports cannot be written as JSON.
    #[error("cannot describe the run for the coordinator")]
    Describe(#[source] serde_json::Error),
    /// What a coordinator has stored of a run is not what a client would have sent.
    #[error("the coordinator's record of the run cannot be used")]
    UnusableRecord(#[source] Option<serde_json::Error>),
    /// The run directory cannot be made.
    #[error(
        "cannot write the run directory in {}; check its permissions and free space",
        folder.display()
    )]
    RunDir {
        /// The folder that was to hold it.
        folder: PathBuf,
        /// What the system said.
        #[source]
        cause: io::Error,
    },
    /// The view cannot begin, as when a file that it writes to cannot be made.
    #[error(transparent)]
    View(io::Error),
    /// The tests have run, but some file of the run directory could not be written.
    #[error("the run directory is not complete")]
    Files(#[source] io::Error),
    /// The tests have run, but the format could not store its own records of them.
    #[error("the run directory is not complete")]
    Records(#[source] EngineError),
    /// The format cannot plan a further round.
    #[error(transparent)]
    NextRound(EngineError),
    /// A run that is being watched was to go on in another round, which the coordinator lacks.
    #[error("some tests wait for a further round, which the run's own command has not submitted")]
    NoNextRound(#[source] Box<DriverError>),
}

impl DriverError {
    pub(super) fn run_dir(path: &Path, cause: impl Into<io::Error>) -> Self {
        Self::RunDir {
            folder: path.parent().unwrap_or(path).to_owned(),
            cause: cause.into(),
        }
    }

    /// Whether the fleet or this host has let the run down, so that trying again later may help.
    pub fn leaves_run_incomplete(&self) -> bool {
        match self {
            Self::Backend(error) => error.is_unreachable(),
            Self::Files(_) | Self::Records(_) | Self::NoNextRound(_) => true,
            // Any other cause, such as wrong permissions, is the caller's to mend.
            Self::RunDir { cause, .. } | Self::View(cause) => is_out_of_room(cause),
            _ => false,
        }
    }
}
