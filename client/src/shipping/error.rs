//! Why a suite cannot be sent.

use std::error::Error;
use std::path::PathBuf;

use relux_files::FileError;

/// Why a suite cannot be sent.
#[derive(Debug, thiserror::Error)]
pub enum ShippingError {
    /// Its files cannot be chosen.
    #[error(transparent)]
    Snapshot(#[from] SnapshotError),
    /// Its settings cannot be written as JSON, as when a path is not UTF-8.
    #[error("cannot describe the tests for the agents: {0}")]
    LoadSpec(serde_json::Error),
    /// Agents cannot be told its path.
    #[error("`[fleet] same_path` needs a suite whose path is UTF-8; rename its folders")]
    PathNotUtf8,
}

/// Why the files to send cannot be chosen or read.
#[derive(Debug, thiserror::Error)]
pub enum SnapshotError {
    /// A pattern of `include` or `exclude` leads out of the folder that is sent.
    #[error(
        "`{pattern}` under `[fleet] {key}` must lie inside the suite's folder, or inside one above \
         it that `[fleet] root` names"
    )]
    PatternOutside {
        /// `include` or `exclude`.
        key: &'static str,
        /// The pattern.
        pattern: String,
    },
    /// Such a pattern is not a glob.
    #[error("under `[fleet] {key}`: {problem}")]
    BadPattern {
        /// `include` or `exclude`.
        key: &'static str,
        /// What is wrong with it.
        problem: Box<dyn Error + Send + Sync>,
    },
    /// A file that an engine has read is not really in the folder that is sent.
    #[error(
        "{file} lies behind a link that leads out of {}, and only that folder is sent; \
         `[fleet] root` can name one above it",
        top.display()
    )]
    SourceOutside {
        /// The file, from the suite's root.
        file: String,
        /// The folder that is sent.
        top: PathBuf,
    },
    /// A file that decides a test's verdict is excluded.
    #[error("`[fleet] exclude` leaves out {0}, and the tests cannot be judged without it")]
    NeededButExcluded(String),
    /// A folder cannot be listed, or a file is of a kind that cannot be sent.
    #[error("{0}; `[fleet] exclude` can leave it out")]
    Unlistable(FileError),
    /// A file that says what git ignores cannot be read.
    #[error(transparent)]
    IgnoreFile(FileError),
    /// A file cannot be read, or the files are over a limit.
    #[error(transparent)]
    Capture(Box<dyn Error + Send + Sync>),
}

pub(super) type Result<T> = std::result::Result<T, SnapshotError>;
