//! Makes several runs one, for `--merge` and `--extend_run`.

use std::collections::{BTreeSet, HashSet};
use std::fs;
use std::path::{Path, PathBuf};

use relux_files::FileError;
use relux_model::log::ARTIFACTS;
use relux_report::Summary;
use relux_report::format_logs::{
    Repeats, ResultPool, tests_of_all_shards, write_assets, write_index,
};
use relux_report::summary::RunInfo;

use super::runs::{holds_a_run, link_from};
use super::suite_logs::{config_log, needs_junit, write_logs};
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

/// What a [`merge`] has made.
pub struct MergedRuns {
    /// The results of all the runs.
    pub summary: Summary,
    /// The sources that hold no run, and so have added nothing.
    pub empty_sources: Vec<PathBuf>,
}

/// Writes into `target` the logs of one run that has the results of all the runs in `sources`. The
/// scripts' own logs stay where they are.
pub fn merge(
    target: &Path,
    sources: &[PathBuf],
    settings: &Settings,
) -> Result<MergedRuns, LogError> {
    let mut folders = BTreeSet::new();
    let mut empty_sources = Vec::new();
    for source in sources {
        let found = find_runs(source)?;
        if found.is_empty() {
            empty_sources.push(source.clone());
        }
        folders.extend(found);
    }

    if holds_a_run(target) && (has_run_scripts(target) || read(target)?.parts.is_empty()) {
        return Err(LogError::TargetHoldsRun(target.join(SUMMARY_LOG)));
    }
    // An earlier merge in the target is replaced. It is a source only if it is named as one.
    if let Ok(target) = target.canonicalize() {
        let is_target = |source: &PathBuf| source.canonicalize().is_ok_and(|real| real == target);
        if !sources.iter().any(is_target) {
            folders.remove(&target);
        }
    }
    if folders.is_empty() {
        return Err(LogError::NothingToMerge);
    }

    let mut pool = ResultPool::default();
    let mut shard_plans_seen = HashSet::new();
    let mut summaries = Vec::new();
    for folder in folders {
        let summary = read(&folder)?;
        // A merge has no shard plan, since it has the stand-ins already.
        if has_run_scripts(&folder) || summary.parts.is_empty() {
            let shard = runs_in(&summary).find_map(|run| run.origin.shard);
            if let Some(shard) = shard {
                pool.expect(tests_of_all_shards(&folder, shard, &mut shard_plans_seen)?);
            }
        }
        summaries.push(summary);
    }
    check_one_revision(&summaries)?;

    fs::create_dir_all(target).map_err(FileError::at(target))?;
    let summary = join(target, pool, summaries)?;
    fs::write(target.join(CONFIG_LOG), config_log(&summary.run)).map_err(FileError::at(target))?;
    write_logs(target, &summary, settings, needs_junit(target, settings))?;
    Ok(MergedRuns {
        summary,
        empty_sources,
    })
}

/// Whether scripts were run into this folder. That tells an extended run from a merge.
fn has_run_scripts(folder: &Path) -> bool {
    folder.join(ARTIFACTS).is_dir()
}

/// A summary's own run, and those that it was made from.
fn runs_in(summary: &Summary) -> impl Iterator<Item = &RunInfo> {
    let parts = summary.parts.iter().map(|part| &part.run);
    parts.chain([&summary.run])
}

/// Refuses to let a run of one revision fill the gap that the shards of another have left. Whole
/// runs may be of any revisions, as in Lux.
fn check_one_revision(summaries: &[Summary]) -> Result<(), LogError> {
    let runs = || summaries.iter().flat_map(runs_in);
    let revisions: BTreeSet<String> = runs().filter_map(|run| run.revision.clone()).collect();
    if revisions.len() > 1 && runs().any(|run| run.origin.shard.is_some()) {
        return Err(LogError::MixedRevisions(Vec::from_iter(revisions)));
    }
    Ok(())
}
