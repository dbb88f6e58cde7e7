//! What works on the log folders of several runs: finding them, merging them, and their history.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::path::{Path, PathBuf};
use std::{fs, io};

use relux_files::at_path;

use super::case_logs::event_log;
use super::suite_logs::config_log;
use super::{CONFIG_LOG, Case, EVENT_LOG, SCRIPT, SUMMARY_LOG, SUMMARY_PAGE, write_logs};
use relux_report::history::{History, Run};
use relux_report::merge::{Pool, Repeats, tests_of_all_shards};
use relux_report::run_dir::{is_locked, relative};
use relux_report::summary::TestEntry;
use relux_report::{Summary, pages, progress, write_history_page};

/// The log folders at or below `source`, without links in their paths. One that has a `lux.skip` is not entered.
pub fn find_runs(source: &Path) -> io::Result<Vec<PathBuf>> {
    let source = source.canonicalize().map_err(at_path(source))?;
    let first = if source.ends_with(SUMMARY_LOG) {
        source.with_file_name("").components().collect()
    } else {
        source
    };
    let (mut pending, mut found) = (vec![first], Vec::new());
    while let Some(folder) = pending.pop() {
        let has = |name: &str| folder.join(name).exists();
        if has("lux.skip") {
            continue;
        } else if has(SUMMARY_LOG)
            || has(CONFIG_LOG) && has(progress::FILE_NAME) && !is_locked(&folder)
        {
            found.push(folder);
            continue;
        }
        let entries = fs::read_dir(&folder).map_err(at_path(&folder))?.flatten();
        pending.extend(
            entries
                .filter(|it| it.file_type().is_ok_and(|kind| kind.is_dir()))
                .map(|it| it.path()),
        );
    }
    found.sort();
    Ok(found)
}

/// Ours or Lux's, with the facts that say where each script and its logs are.
pub fn read(folder: &Path) -> io::Result<Summary> {
    let mut summary = Summary::recover(folder, &[super::FOREIGN_LOGS])?;
    let cwd = PathBuf::from(summary.run.origin.folder.clone().unwrap_or_default());
    summary
        .tests
        .iter_mut()
        .for_each(|test| locate(test, &cwd, folder));
    Ok(summary)
}

/// The log folder may have been moved since it was written.
pub(super) fn locate(test: &mut TestEntry, cwd: &Path, run_dir: &Path) {
    let event_log = event_log(run_dir, Case(test));
    if Case(test).fact(SCRIPT).is_none() {
        test.facts.push((
            SCRIPT.to_owned(),
            cwd.join(&test.path).display().to_string(),
        ));
    }
    if event_log.exists() {
        test.facts.retain(|(key, _)| key != EVENT_LOG);
        test.facts
            .push((EVENT_LOG.to_owned(), event_log.display().to_string()));
    }
}

/// With each test's link leading from `folder` to where its logs are.
pub(super) fn seen_from(folder: &Path, mut summary: Summary) -> Summary {
    for test in &mut summary.tests {
        let page = Case(test)
            .fact(EVENT_LOG)
            .map(|log| relative(folder, Path::new(&format!("{log}.html"))));
        (test.page, test.log_dir) = (page.map(|it| it.to_string_lossy().into_owned()), None);
    }
    summary
}

fn combined(
    summaries: impl IntoIterator<Item = Summary>,
    mut pool: Pool,
    repeats: Repeats,
) -> Summary {
    summaries
        .into_iter()
        .for_each(|summary| pool.add(summary, 0));
    pool.combine(repeats).0
}

/// Makes the runs one, in which every result counts, and writes its summary and index into `folder`.
pub fn join(folder: &Path, summaries: Vec<Summary>) -> io::Result<Summary> {
    write_joined(
        folder,
        combined(summaries, Pool::default(), Repeats::AllCount),
    )
}

fn write_joined(folder: &Path, summary: Summary) -> io::Result<Summary> {
    let summary = seen_from(&folder.canonicalize()?, summary);
    summary
        .write(folder)
        .and_then(|()| pages::write_assets(folder))
        .and_then(|()| pages::write_index(folder, &summary))?;
    Ok(summary)
}

/// Leaves the scripts' logs where they are.
pub fn merge(
    target: &Path,
    sources: &[PathBuf],
    case_prefix: &str,
    with_junit: bool,
) -> io::Result<Summary> {
    let mut folders = BTreeSet::new();
    sources
        .iter()
        .try_for_each(|source| find_runs(source).map(|found| folders.extend(found)))?;
    let holds_a_run = target.join(SUMMARY_LOG).exists() && read(target)?.parts.is_empty();
    // An earlier merge in the target is replaced, and is no source.
    folders.retain(|folder| target.canonicalize().ok().as_ref() != Some(folder));
    if holds_a_run {
        return Err(io::Error::other(format!(
            "{} already exists; give another target",
            target.join(SUMMARY_LOG).display()
        )));
    } else if folders.is_empty() {
        return Err(io::Error::other(format!(
            "there is no {SUMMARY_LOG} in the folders after the target"
        )));
    }
    let (mut pool, mut rosters, mut summaries) = (Pool::default(), HashSet::new(), Vec::new());
    for folder in folders {
        let summary = read(&folder)?;
        if let Some(shard) = summary.run.origin.shard {
            pool.expect(tests_of_all_shards(&folder, shard, &mut rosters)?);
        }
        summaries.push(summary);
    }
    fs::create_dir_all(target).map_err(at_path(target))?;
    let summary = write_joined(target, combined(summaries, pool, Repeats::AllCount))?;
    fs::write(target.join(CONFIG_LOG), config_log(&summary.run)).map_err(at_path(target))?;
    write_logs(target, &summary, case_prefix, with_junit).map(|()| summary)
}

/// What went into a history page.
pub struct Analysed {
    pub page: PathBuf,
    pub runs: usize,
    pub cases: usize,
    pub errors: Vec<io::Error>,
}

/// Each source may come with a name for its suite. A column is a `--run`, and a row a suite's script.
pub fn write_history(
    target: &Path,
    sources: &[(Option<String>, PathBuf)],
    hostname: Option<&str>,
) -> io::Result<Analysed> {
    let (mut found, mut errors) = (BTreeMap::new(), Vec::new());
    for (suite, source) in sources {
        for folder in find_runs(source)? {
            match read(&folder) {
                Ok(summary) => {
                    drop(found.insert((summary.run.run_id.clone(), suite), (folder, summary)))
                }
                Err(error) => errors.push(error),
            }
        }
    }
    let merged = BTreeSet::from_iter(
        found
            .values()
            .flat_map(|(_, it)| &it.parts)
            .map(|part| part.run.run_id.clone()),
    );
    found.retain(|(id, _), _| !merged.contains(id));
    let (runs, cases) = (
        found.len(),
        found.values().map(|(_, summary)| summary.tests.len()).sum(),
    );

    fs::create_dir_all(target).map_err(at_path(target))?;
    let (target, mut columns) = (
        target.canonicalize()?,
        BTreeMap::<_, (PathBuf, Vec<Summary>)>::new(),
    );
    for ((id, suite), (folder, mut summary)) in found {
        let suite = suite
            .clone()
            .or(summary.run.suite.clone())
            .unwrap_or_default();
        summary
            .tests
            .iter_mut()
            .for_each(|test| test.name = format!("{suite}:{}", std::mem::take(&mut test.path)));
        summary.run.hostname = hostname.map_or(summary.run.hostname, str::to_owned);
        columns
            .entry(summary.run.name.clone().unwrap_or(id))
            .or_insert((folder, Vec::new()))
            .1
            .push(summary);
    }
    let column = |(path, summaries): (PathBuf, Vec<Summary>)| {
        let summary = seen_from(
            &path,
            combined(summaries, Pool::default(), Repeats::Supersede),
        );
        Run {
            name: Path::new(".")
                .join(relative(&target, &path))
                .display()
                .to_string(),
            index: SUMMARY_PAGE,
            path,
            summary,
        }
    };
    let mut history = History {
        runs: columns.into_values().map(column).collect(),
    };
    history.runs.sort_by_cached_key(|run| {
        (
            run.summary.run.revision.clone(),
            run.summary.run.start_time(),
        )
    });
    let page = target.join("lux_history.html");
    write_history_page(&page, "Lux runs", &history).map(|()| Analysed {
        page,
        runs,
        cases,
        errors,
    })
}
