//! Makes several runs one, for `--merge` and `--extend_run`.

use std::collections::{BTreeSet, HashSet};
use std::fs;
use std::path::{Path, PathBuf};

use relux_files::FileError;
use relux_report::Summary;
use relux_report::format_logs::{
    Repeats, ResultPool, tests_of_all_shards, write_assets, write_index,
};

use super::runs::link_from;
use super::suite_logs::{config_log, write_logs};
use super::{CONFIG_LOG, LogError, SUMMARY_LOG, find_runs, read};
use crate::settings::Settings;

/// Makes one summary of several. `pool` may already expect some tests.
pub(super) fn combine(mut pool: ResultPool, summaries: Vec<Summary>, repeats: Repeats) -> Summary {
    for summary in summaries {
        pool.add(summary, 0);
    }
    pool.into_summary(repeats)
}

/// Makes the runs one, in which every result counts, and writes its summary and index into
/// `folder`.
pub(super) fn join(
    folder: &Path,
    pool: ResultPool,
    summaries: Vec<Summary>,
) -> Result<Summary, LogError> {
    let mut summary = combine(pool, summaries, Repeats::AllCount);
    link_from(
        &folder.canonicalize().map_err(FileError::at(folder))?,
        &mut summary,
    );
    summary.write(folder)?;
    write_assets(folder)?;
    write_index(folder, &summary)?;
    Ok(summary)
}

/// Writes into `target` the logs of one run that has the results of all the runs in `sources`. The
/// scripts' own logs stay where they are.
pub fn merge(target: &Path, sources: &[PathBuf], settings: &Settings) -> Result<Summary, LogError> {
    let mut folders = BTreeSet::new();
    for source in sources {
        folders.extend(find_runs(source)?);
    }

    // An earlier merge in the target is replaced, and is no source.
    let summary_log = target.join(SUMMARY_LOG);
    if summary_log.exists() && read(target)?.parts.is_empty() {
        return Err(LogError::TargetHoldsRun(summary_log));
    }
    if let Ok(target) = target.canonicalize() {
        folders.remove(&target);
    }
    if folders.is_empty() {
        return Err(LogError::NothingToMerge);
    }

    let mut pool = ResultPool::default();
    let mut shard_plans_seen = HashSet::new();
    let mut summaries = Vec::new();
    for folder in folders {
        let summary = read(&folder)?;
        if let Some(shard) = summary.run.origin.shard {
            pool.expect(tests_of_all_shards(&folder, shard, &mut shard_plans_seen)?);
        }
        summaries.push(summary);
    }

    fs::create_dir_all(target).map_err(FileError::at(target))?;
    let summary = join(target, pool, summaries)?;
    fs::write(target.join(CONFIG_LOG), config_log(&summary.run)).map_err(FileError::at(target))?;
    write_logs(target, &summary, settings)?;
    Ok(summary)
}
