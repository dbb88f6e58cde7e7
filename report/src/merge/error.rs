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
        "runs {} and {} are from different plans ({:.12} and {:.12}): the suite's test files or \
         rules were not the same. --force merges them all the same",
        .0.run, .0.other_run, .0.value, .0.other_value
    )]
    DifferentPlans(Difference),
    /// Two of the runs tested different revisions, so that neither says anything of the other's.
    #[error(
        "runs {} and {} are of different revisions ({:?} and {:?}), so together they prove neither. \
         --force merges them all the same",
        .0.run, .0.other_run, .0.value, .0.other_value
    )]
    DifferentRevisions(Difference),
    /// The system could not read or write a file.
    #[error(transparent)]
    File(#[from] FileError),
    /// A source's results cannot be read, or the new reports cannot be written.
    #[error(transparent)]
    Report(#[from] ReportError),
}

/// Two runs that differ in something which the runs of a merge must share.
#[derive(Debug)]
pub struct Difference {
    /// The id of one run.
    pub run: String,
    /// What that run has.
    pub value: String,
    /// The id of the other run.
    pub other_run: String,
    /// What the other run has.
    pub other_value: String,
}
