//! Why Lux's logs cannot be read or written.

use std::io;
use std::path::PathBuf;

use relux_files::FileError;
use relux_report::ReportError;

use super::SUMMARY_LOG;

/// An error with a log folder, or with a file in one.
#[derive(Debug, thiserror::Error)]
pub enum LogError {
    /// One of Lux's files cannot be read or written.
    #[error(transparent)]
    File(#[from] FileError),
    /// One of the run directory's own files cannot be read or written.
    #[error(transparent)]
    Report(#[from] ReportError),
    /// A run that is still under way has this log folder.
    #[error("another run is writing to {}; give another --log_dir", .0.display())]
    InUse(PathBuf),
    /// This log folder, which is to be read, belongs to a run that has not ended.
    #[error("{} is still being written; wait for its end", .0.display())]
    UnderWay(PathBuf),
    /// The sources of a merge are shards, and are of these revisions.
    #[error(
        "the shards are of different revisions: {}; `relux merge --force` joins them all the same",
        .0.join(", ")
    )]
    MixedRevisions(Vec<String>),
    /// The folder that a run is to write to has this summary log.
    #[error("{} already exists; give another --log_dir, or --extend_run", .0.display())]
    LogDirHoldsRun(PathBuf),
    /// The target of a merge has this summary log, which is not that of an earlier merge.
    #[error("{} already exists; give another target", .0.display())]
    TargetHoldsRun(PathBuf),
    /// The sources of a merge hold no run.
    #[error("there is no {SUMMARY_LOG} in the folders after the target")]
    NothingToMerge,
    /// This file has the name of a summary log, and another content.
    #[error("{} is not a summary log of Lux", .0.display())]
    NotSummaryLog(PathBuf),
    /// This file, which is to be annotated, is no log that has a page.
    #[error("{} is neither a {SUMMARY_LOG} nor an event log", .0.display())]
    NotAnnotatable(PathBuf),
    /// This source of a history is a URL or a page.
    #[error("{}: a history is made from log folders on this machine only", .0.display())]
    RemoteSource(PathBuf),
}

/// For the report's hooks, `LogLayout` and `ForeignLogs`, which know no format's errors.
impl From<LogError> for io::Error {
    fn from(error: LogError) -> Self {
        match error {
            LogError::File(error) => error.into(),
            LogError::Report(error) => error.into(),
            other => Self::other(other),
        }
    }
}
