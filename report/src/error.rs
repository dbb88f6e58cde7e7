//! Why a run directory cannot be written or read.

use std::io;
use std::path::{Path, PathBuf};

use relux_files::FileError;

use crate::shard::{Shard, ShardPlanError};

/// A fault in a run directory or in one of its files. Its text includes its cause.
#[derive(Debug, thiserror::Error)]
pub enum ReportError {
    /// The system could not read or write a file.
    #[error(transparent)]
    File(#[from] FileError),
    /// A file is not in its format, or a value cannot be written in that format.
    #[error("{}: {cause}", path.display())]
    Malformed {
        /// The file.
        path: PathBuf,
        /// What the parser or the encoder said.
        cause: Box<dyn std::error::Error + Send + Sync>,
    },
    /// A file has a format version that this build does not know.
    #[error("{}: a later version of relux wrote it", path.display())]
    LaterVersion {
        /// The file.
        path: PathBuf,
    },
    /// The system could not make a run directory. The caller's own message names the folder.
    #[error("{cause}")]
    CannotCreate {
        /// The run directory.
        path: PathBuf,
        /// What the system said.
        cause: io::Error,
    },
    /// Another process holds the lock of a run directory.
    #[error("another relux is writing this run there; --out names another folder")]
    InUse {
        /// The run directory.
        path: PathBuf,
    },
    /// A run directory was to get a name without a time and an id.
    #[error("that is not a run's name")]
    NotARunName {
        /// The run directory.
        path: PathBuf,
    },
    /// A shard's list of the tests of all shards cannot be used.
    #[error(
        "cannot read the plan of shard {shard}, {}: {cause}; without it nobody can tell what is \
         missing, so keep the whole run directory",
        path.display()
    )]
    ShardPlan {
        /// The shard whose run directory it is in.
        shard: Shard,
        /// The file.
        path: PathBuf,
        /// What is wrong with the file.
        cause: ShardPlanError,
    },
    /// A format could not read the log folder of another tool. The cause names the file.
    #[error("{cause}")]
    ForeignLogs {
        /// The log folder.
        path: PathBuf,
        /// What the format's reader said.
        cause: io::Error,
    },
}

impl ReportError {
    /// Makes the argument for `map_err` after parsing or encoding the file at `path`.
    pub(crate) fn malformed<E>(path: &Path) -> impl FnOnce(E) -> Self + '_
    where
        E: std::error::Error + Send + Sync + 'static,
    {
        move |cause| Self::Malformed {
            path: path.to_owned(),
            cause: Box::new(cause),
        }
    }
}

/// For the methods of [`LogLayout`](crate::LogLayout), whose errors may be any format's.
impl From<ReportError> for io::Error {
    fn from(error: ReportError) -> Self {
        match error {
            ReportError::File(error) => error.into(),
            ReportError::CannotCreate { cause, .. } => cause,
            other => Self::other(other),
        }
    }
}
