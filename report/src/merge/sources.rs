//! Finds the runs in what a user names, and reads them.

use std::collections::{BTreeSet, HashSet};
use std::path::{Path, PathBuf};

use relux_files::FileError;
use relux_model::{Digest, log};

use super::{MergeError, ResultPool};
use crate::artifacts::list_folder;
use crate::run_dir::{NAME_PREFIX, is_locked, is_run_name};
use crate::shard::{Shard, ShardPlan, ShardPlanError};
use crate::summary::TestEntry;
use crate::{ForeignLogs, ReportError, Summary, archive, progress, summary};

/// A run directory whose results are in the merge.
pub(super) struct Source {
    pub folder: PathBuf,
    /// Whether it came out of an archive. It is then gone after the merge, so nothing may link to
    /// it.
    pub is_unpacked: bool,
}

fn has_results(folder: &Path, foreign: &[ForeignLogs]) -> bool {
    folder.join(summary::FILE_NAME).is_file()
        || folder.join(progress::FILE_NAME).is_file()
        || ForeignLogs::find(foreign, folder).is_some()
}

/// Whether `folder` is a run's, even of one that was killed before it recorded any result.
fn is_run_dir(folder: &Path, foreign: &[ForeignLogs]) -> bool {
    has_results(folder, foreign)
        || (is_run_name(name_of(folder)) && folder.join(log::LOGS).is_dir())
}

/// Whether a file that a search has come upon is meant to be a run's archive.
fn is_archive(file: &Path) -> bool {
    let name = name_of(file);
    let is_packed = name.ends_with(".tar.gz") || name.ends_with(".tgz");
    // One that is named like a run's but damaged must be an error, not a gap that nobody sees.
    is_packed && (name.starts_with(NAME_PREFIX) || archive::holds_run(file))
}

/// The last name in `path`. It is empty if it is not UTF-8, as no run's name is.
fn name_of(path: &Path) -> &str {
    path.file_name()
        .and_then(|name| name.to_str())
        .unwrap_or_default()
}

/// The run directories and archives at or below `arguments`, without links in their paths.
pub(super) fn find(
    arguments: &[PathBuf],
    foreign: &[ForeignLogs],
) -> Result<BTreeSet<PathBuf>, MergeError> {
    let mut all = BTreeSet::new();
    for argument in arguments {
        let found = search(argument, foreign)?;
        if found.is_empty() {
            return Err(MergeError::NoRun(argument.clone()));
        }
        all.extend(found);
    }
    Ok(all)
}

/// Searches one argument. Below it, no link is followed and no hidden folder is entered.
fn search(argument: &Path, foreign: &[ForeignLogs]) -> Result<Vec<PathBuf>, FileError> {
    let mut found = Vec::new();
    let mut pending = vec![argument.canonicalize().map_err(FileError::at(argument))?];
    while let Some(path) = pending.pop() {
        if !path.is_dir() || is_run_dir(&path, foreign) {
            found.push(path);
            continue;
        }
        for entry in list_folder(&path)? {
            let path = entry.path();
            let kind = entry.file_type().map_err(FileError::at(&path))?;
            let is_visible_folder = kind.is_dir() && !name_of(&path).starts_with('.');
            if is_visible_folder || (kind.is_file() && is_archive(&path)) {
                pending.push(path);
            }
        }
    }
    Ok(found)
}

/// Puts every result, and every test that should have one, into the pool. Archives are unpacked
/// below `scratch`.
pub(super) fn read(
    found: &BTreeSet<PathBuf>,
    scratch: &Path,
    foreign: &[ForeignLogs],
    pool: &mut ResultPool,
) -> Result<Vec<Source>, MergeError> {
    let mut sources = Vec::new();
    let mut seen_shard_plans = HashSet::new();
    for (number, path) in found.iter().enumerate() {
        let is_unpacked = !path.is_dir();
        let folder = if is_unpacked {
            archive::unpack(path, &scratch.join(number.to_string())).map_err(MergeError::Archive)?
        } else {
            path.clone()
        };
        if is_locked(&folder) {
            return Err(MergeError::RunningTests(folder));
        }
        if !has_results(&folder, foreign) {
            pool.expect(vec![stand_in_for_killed_run(&folder)]);
            continue;
        }

        let summary = Summary::recover(&folder, foreign)?;
        if let Some(shard) = summary.run.origin.shard {
            pool.expect(tests_of_all_shards(&folder, shard, &mut seen_shard_plans)?);
        }
        pool.add(summary, sources.len());
        sources.push(Source {
            folder,
            is_unpacked,
        });
    }
    Ok(sources)
}

/// An incomplete test, which keeps a merge with such a run from passing.
fn stand_in_for_killed_run(folder: &Path) -> TestEntry {
    TestEntry {
        name: name_of(folder).to_owned(),
        detail: Some("this run was killed, and has left no record of its tests".to_owned()),
        ..TestEntry::default()
    }
}

/// An incomplete stand-in for each test in the shard plan that `folder` holds, for
/// [`ResultPool::expect`].
///
/// The shards of one run have the same plan. `seen` remembers the plans, so that all shards but the
/// first give nothing.
pub fn tests_of_all_shards(
    folder: &Path,
    shard: Shard,
    seen: &mut HashSet<Digest>,
) -> Result<Vec<TestEntry>, ReportError> {
    let path = folder.join(ShardPlan::FILE_NAME);
    read_stand_ins(&path, seen).map_err(|cause| ReportError::ShardPlan { shard, path, cause })
}

fn read_stand_ins(
    path: &Path,
    seen: &mut HashSet<Digest>,
) -> Result<Vec<TestEntry>, ShardPlanError> {
    let bytes = relux_files::read_regular(path)?;
    if !seen.insert(Digest::of(&bytes)) {
        return Ok(Vec::new());
    }

    let ShardPlan { shards, tests, .. } = ShardPlan::from_json(&bytes)?;
    let stand_ins = tests.into_iter().map(|test| TestEntry {
        name: test.name,
        path: test.path,
        position: Some(test.position),
        detail: Some(format!(
            "no source has it; it is in shard {}/{shards}",
            test.shard
        )),
        ..TestEntry::default()
    });
    Ok(stand_ins.collect())
}
