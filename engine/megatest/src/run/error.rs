//! Why a run cannot be planned, or its results cannot be recorded.

use std::path::PathBuf;

use relux_files::FileError;
use relux_model::{Blame, Fault, RelPathError};

use crate::area::AreaError;
use crate::config::{ConfigError, MAX_ITEMS};
use crate::handover::HandoverError;
use crate::records::RecordsError;
use crate::selection::SelectionError;

/// Why a run, or one of its later rounds, cannot begin.
#[derive(Debug, thiserror::Error)]
pub enum PlanError {
    /// The target or the run's name does not suit the area.
    #[error(transparent)]
    Area(#[from] AreaError),
    /// The tests that were asked for do not make a run.
    #[error(transparent)]
    Selection(#[from] SelectionError),
    /// A value in a config cannot be used.
    #[error(transparent)]
    Config(#[from] ConfigError),
    /// The round has too many jobs.
    #[error("the run has more jobs than the limit of {MAX_ITEMS}; narrow it with -testpatt")]
    TooManyJobs,
    /// A test's name cannot be that of a log folder.
    #[error(transparent)]
    LogFolder(RelPathError),
    /// A config has read this file, which an agent would lack.
    #[error(
        "{} lies outside the area, and only that is sent to a fleet; move it in, or set \
         `[fleet] root` in Relux.toml to a folder that holds both",
        .0.display()
    )]
    OutsideArea(PathBuf),
    /// The area's records cannot be read or written.
    #[error(transparent)]
    Records(#[from] RecordsError),
    /// A folder cannot be cleaned, or packed for a fleet.
    #[error(transparent)]
    File(#[from] FileError),
}

impl Blame for PlanError {
    fn fault(&self) -> Fault {
        match self {
            Self::Records(_) | Self::File(_) => Fault::Host,
            Self::Area(_)
            | Self::Selection(_)
            | Self::Config(_)
            | Self::TooManyJobs
            | Self::LogFolder(_)
            | Self::OutsideArea(_) => Fault::Test,
        }
    }
}

/// Why the area's records do not say what a job has come to. The run then cannot pass.
#[derive(Debug, thiserror::Error)]
pub(crate) enum RecordingError {
    #[error(transparent)]
    Records(#[from] RecordsError),
    #[error(transparent)]
    Handover(#[from] HandoverError),
    /// The job of this name has a good verdict, and a record that is not good.
    #[error("{0} has passed, but its record does not say so; run it again")]
    WorseThanVerdict(String),
}

impl Blame for RecordingError {
    fn fault(&self) -> Fault {
        Fault::Host
    }
}
