//! Joins partial runs into one run directory.
//!
//! Each source is first taken apart into the runs that it came from. The result depends on nothing
//! but the set of those, so neither order nor grouping matters, and a run that is given twice
//! counts once.

mod error;
mod files;
mod order;
mod results;
mod run_info;
mod sources;
mod supersede;

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use relux_files::FileError;
use tempfile::TempDir;

pub use error::{Difference, MergeError};
pub use results::{Repeats, ResultPool};
pub use sources::tests_of_all_shards;

use crate::reports::{OptionalReports, write_reports};
use crate::{ForeignLogs, Summary, pages};

/// The options of a [`merge`].
#[derive(Default)]
pub struct MergeOptions {
    /// Whether to link to the sources' logs, instead of copying them.
    pub link: bool,
    /// Whether to take runs of different plans or revisions.
    pub force: bool,
    /// Whether the clocks of different hosts may show that a pass came after a failure.
    pub trusts_clocks: bool,
    /// The suite's root, which reports put before the files of failures.
    pub root: PathBuf,
    /// The readers for other tools' log folders.
    pub foreign: &'static [ForeignLogs],
}

/// What a [`merge`] has written.
pub struct Merged {
    /// The summary of the new run directory.
    pub summary: Summary,
    /// Warnings about the sources' files. What concerns the results is in the summary's notices.
    pub warnings: Vec<String>,
}

/// Joins the runs in `sources` into the run directory `target`, which must not exist or be empty.
/// It is written whole or not at all.
pub fn merge(
    target: &Path,
    sources: &[PathBuf],
    options: &MergeOptions,
) -> Result<Merged, MergeError> {
    if target.exists() && !is_empty_folder(target) {
        return Err(MergeError::TargetExists(target.to_owned()));
    }
    let found = sources::find(sources, options.foreign)?;
    let target = resolve(target).map_err(FileError::at(target))?;
    if let Some(source) = found.iter().find(|source| target.starts_with(source)) {
        return Err(MergeError::TargetInsideSource(source.clone()));
    }

    let parent = target.parent().unwrap_or(&target);
    fs::create_dir_all(parent).map_err(FileError::at(parent))?;
    let unpacked = scratch_folder(parent, ".unpacked-")?;
    let draft = scratch_folder(parent, ".merging-")?;

    let mut pool = ResultPool::default();
    let sources = sources::read(&found, unpacked.path(), options.foreign, &mut pool)?;
    if !options.force {
        pool.check_one_plan()?;
        pool.check_one_revision()?;
    }
    let source_of_run = pool.source_of_each_run(&sources);
    let mut summary = pool.into_summary(if options.trusts_clocks {
        Repeats::SupersedeByClocks
    } else {
        Repeats::Supersede
    });

    let warnings = files::gather_logs(&mut summary, &source_of_run, draft.path(), options)?;
    files::gather_shared_folders(&summary, &source_of_run, draft.path())?;
    pages::write_assets(draft.path())?;
    let all_reports = OptionalReports {
        tap: true,
        junit: true,
    };
    write_reports(draft.path(), &summary, &options.root, all_reports)?;

    fs::rename(draft.path(), &target).map_err(FileError::at(&target))?;
    Ok(Merged { summary, warnings })
}

fn is_empty_folder(path: &Path) -> bool {
    fs::read_dir(path).is_ok_and(|mut entries| entries.next().is_none())
}

/// A temporary folder with the permissions of any other, since it may become the target.
fn scratch_folder(parent: &Path, prefix: &str) -> Result<TempDir, FileError> {
    tempfile::Builder::new()
        .prefix(prefix)
        .permissions(fs::Permissions::from_mode(0o777))
        .tempdir_in(parent)
        .map_err(FileError::at(parent))
}

/// The same path, absolute and without links as far as it exists.
fn resolve(path: &Path) -> io::Result<PathBuf> {
    let path = std::path::absolute(path)?;
    let existing = path
        .ancestors()
        .find(|ancestor| ancestor.exists())
        .unwrap_or(&path);
    let missing = path.components().skip(existing.components().count());
    Ok(existing
        .canonicalize()?
        .components()
        .chain(missing)
        .collect())
}
