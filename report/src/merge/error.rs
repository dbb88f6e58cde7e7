//! Why runs cannot be merged.

use std::path::PathBuf;

use relux_files::FileError;

use crate::ReportError;
use crate::archive::ArchiveError;

/// A fault that keeps a merge from being written. Its text includes its cause.
#[derive(Debug, thiserror::Error)]
pub enum MergeError {
    /// The target is a file, or a folder with something in it.
    #[error(
        "{} exists already, and is never overwritten. The first argument is the new folder",
        .0.display()
    )]
    TargetExists(PathBuf),
    /// The target would change this source.
    #[error("the target lies inside the source {}; put it beside", .0.display())]
    TargetInsideSource(PathBuf),
    /// This argument holds no run.
    #[error(
        "there is no run in {}; a source is a run directory, an archive of one, or a folder that \
         holds some",
        .0.display()
    )]
    NoRun(PathBuf),
    /// The run in this directory has not ended.
    #[error("{} is still being written; wait for its end", .0.display())]
    RunningTests(PathBuf),
    /// A source that is a file cannot be unpacked.
    #[error("{0}; is it an archive from `relux runs archive`?")]
    Archive(ArchiveError),
    /// Two of the runs are of different suites, or of different versions of one.
    #[error(
        "runs {run} and {other_run} are from different plans ({plan:.12} and {other_plan:.12}): \
         the suite's test files or rules were not the same. --force merges them all the same"
    )]
    DifferentPlans {
        /// The id of one run.
        run: String,
        /// The digest of its plan.
        plan: String,
        /// The id of the other run.
        other_run: String,
        /// The digest of the other plan.
        other_plan: String,
    },
    /// The system could not read or write a file.
    #[error(transparent)]
    File(#[from] FileError),
    /// A source's results cannot be read, or the new reports cannot be written.
    #[error(transparent)]
    Report(#[from] ReportError),
}
