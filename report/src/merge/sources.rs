//! Finds the runs in what a user names, and reads them.

use std::collections::{BTreeSet, HashSet};
use std::path::{Path, PathBuf};
use std::{fs, io};

use relux_files::at_path;
use relux_model::Digest;

use super::results::Pool;
use crate::run_dir::is_locked;
use crate::shard::{Shard, ShardPlan};
use crate::summary::TestEntry;
use crate::{ForeignLogs, StoredRun, Summary, archive, progress, summary};

pub(super) struct Source {
    pub folder: PathBuf,
    /// Whether it is gone after the merge, so that nothing may link to it.
    pub is_unpacked: bool,
}

fn has_results(folder: &Path, foreign: &[ForeignLogs]) -> bool {
    folder.join(summary::FILE_NAME).is_file()
        || folder.join(progress::FILE_NAME).is_file()
        || ForeignLogs::find(foreign, folder).is_some()
}

fn name_of(path: &Path) -> &str {
    path.file_name()
        .and_then(|name| name.to_str())
        .unwrap_or_default()
}

/// Run directories and archives, without links in their paths. Below an argument, no link is followed.
pub(super) fn find(
    arguments: &[PathBuf],
    foreign: &[ForeignLogs],
) -> io::Result<BTreeSet<PathBuf>> {
    let mut found = BTreeSet::new();
    for argument in arguments {
        let (mut pending, mut holds_any) = (
            vec![argument.canonicalize().map_err(at_path(argument))?],
            false,
        );
        while let Some(path) = pending.pop() {
            if !path.is_dir()
                || has_results(&path, foreign)
                || StoredRun::is_run_name(name_of(&path)) && path.join("logs").is_dir()
            {
                holds_any = true;
                found.insert(path);
                continue;
            }
            for entry in fs::read_dir(&path).map_err(at_path(&path))? {
                let (kind, path) =
                    entry.and_then(|entry| Ok((entry.file_type()?, entry.path())))?;
                let name = name_of(&path);
                let is_packed = name.ends_with(".tar.gz") || name.ends_with(".tgz");
                // One that is named like a run's but damaged must be an error, not a gap that nobody sees.
                let is_archive = || {
                    kind.is_file()
                        && is_packed
                        && (name.starts_with("run-") || archive::holds_run(&path))
                };
                if kind.is_dir() && !name.starts_with('.') || is_archive() {
                    pending.push(path);
                }
            }
        }
        if !holds_any {
            let wanted =
                "a source is a run directory, an archive of one, or a folder that holds some";
            return Err(io::Error::other(format!(
                "there is no run in {}; {wanted}",
                argument.display()
            )));
        }
    }
    Ok(found)
}

/// Puts every result, and every test that should have one, into the pool. Archives are unpacked below `scratch`.
pub(super) fn read(
    found: &BTreeSet<PathBuf>,
    scratch: &Path,
    foreign: &[ForeignLogs],
    pool: &mut Pool,
) -> io::Result<Vec<Source>> {
    let (mut sources, mut rosters) = (Vec::new(), HashSet::new());
    for (number, path) in found.iter().enumerate() {
        let is_unpacked = !path.is_dir();
        let folder = match is_unpacked {
            true => archive::unpack(path, &scratch.join(number.to_string())).map_err(|error| {
                io::Error::other(format!(
                    "{error}; is it an archive from `relux runs archive`?"
                ))
            })?,
            false => path.clone(),
        };
        if is_locked(&folder) {
            return Err(io::Error::other(format!(
                "{} is still being written; wait for its end",
                folder.display()
            )));
        } else if !has_results(&folder, foreign) {
            let detail =
                Some("this run was killed, and has left no record of its tests".to_owned());
            pool.expect(vec![TestEntry {
                name: name_of(&folder).to_owned(),
                detail,
                ..TestEntry::default()
            }]);
            continue;
        }
        let summary = Summary::recover(&folder, foreign)?;
        if let Some(shard) = summary.run.origin.shard {
            pool.expect(tests_of_all_shards(&folder, shard, &mut rosters)?);
        }
        pool.add(summary, sources.len());
        sources.push(Source {
            folder,
            is_unpacked,
        });
    }
    Ok(sources)
}

/// Shards of one run have the same roster, so all but the first give nothing.
pub fn tests_of_all_shards(
    folder: &Path,
    shard: Shard,
    seen: &mut HashSet<Digest>,
) -> io::Result<Vec<TestEntry>> {
    let path = folder.join(ShardPlan::FILE_NAME);
    let unusable = |why: String| {
        let advice = "without it nobody can tell what is missing, so keep the whole run directory";
        io::Error::other(format!(
            "cannot read the plan of shard {shard}, {}: {why}; {advice}",
            path.display()
        ))
    };
    let bytes = fs::read(&path).map_err(|error| unusable(error.to_string()))?;
    if !seen.insert(Digest::of(&bytes)) {
        return Ok(Vec::new());
    }
    let shard_plan: ShardPlan =
        serde_json::from_slice(&bytes).map_err(|error| unusable(error.to_string()))?;
    if shard_plan.format_version != ShardPlan::FORMAT_VERSION {
        return Err(unusable("a later version of relux wrote it".to_owned()));
    }
    let entries = shard_plan.tests.into_iter().map(|test| TestEntry {
        name: test.name,
        path: test.path,
        position: Some(test.position),
        detail: Some(format!(
            "no source has it; it is in shard {}/{}",
            test.shard, shard_plan.shards
        )),
        ..TestEntry::default()
    });
    Ok(entries.collect())
}
