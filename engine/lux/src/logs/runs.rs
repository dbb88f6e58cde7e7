//! Finds log folders, ours or Lux's, and reads them.

use std::fs;
use std::path::{Path, PathBuf};

use relux_files::FileError;
use relux_report::Summary;
use relux_report::format_logs::{
    PROGRESS_FILE, Repeats, ResultPool, SUMMARY_FILE, is_locked, relative,
};
use relux_report::summary::TestEntry;

use super::case_logs::event_log_path;
use super::foreign::read_cut_short;
use super::merge::combine;
use super::{
    CONFIG_LOG, CaseResult, EVENT_LOG, EXTENDED_RUN, FOREIGN_LOGS, LogError, SCRIPT, SUMMARY_LOG,
    UNFINISHED_LOG,
};

/// Finds the log folders at or below `source`, sorted and without links in their paths. A folder
/// that has a `lux.skip` is not entered.
pub fn find_runs(source: &Path) -> Result<Vec<PathBuf>, FileError> {
    let mut start = source.canonicalize().map_err(FileError::at(source))?;
    if start.ends_with(SUMMARY_LOG) {
        start.pop();
    }

    let mut pending = vec![start];
    let mut found = Vec::new();
    while let Some(folder) = pending.pop() {
        if folder.join("lux.skip").exists() {
            continue;
        }
        if holds_a_run(&folder) {
            found.push(folder);
            continue;
        }
        for entry in fs::read_dir(&folder).map_err(FileError::at(&folder))? {
            let entry = entry.map_err(FileError::at(&folder))?;
            let path = entry.path();
            if entry.file_type().map_err(FileError::at(&path))?.is_dir() {
                pending.push(path);
            }
        }
    }
    found.sort();
    Ok(found)
}

/// Whether a folder has a run, even one that is under way or was cut short.
pub(super) fn holds_a_run(folder: &Path) -> bool {
    let has = |name: &str| folder.join(name).exists();
    has(SUMMARY_LOG)
        || has(UNFINISHED_LOG)
        || has(EXTENDED_RUN)
        || (has(CONFIG_LOG) && has(PROGRESS_FILE))
}

/// Reads a log folder that no run is writing to, and adds the facts that say where each script and
/// its logs are.
pub fn read(folder: &Path) -> Result<Summary, LogError> {
    if is_locked(folder) {
        return Err(LogError::UnderWay(folder.to_owned()));
    }
    let last = read_last_part(folder)?;

    let aside = folder.join(EXTENDED_RUN);
    if !aside.join(SUMMARY_FILE).exists() {
        return Ok(last);
    }
    // An extension was killed before it had joined its results to those from before.
    let parts = vec![located(Summary::read(&aside)?, folder), last];
    Ok(combine(ResultPool::default(), parts, Repeats::AllCount))
}

/// Reads a log folder without the run that an extension has set aside.
pub(super) fn read_last_part(folder: &Path) -> Result<Summary, LogError> {
    let has = |name: &str| folder.join(name).exists();
    let names_all_scripts = has(SUMMARY_FILE) || has(PROGRESS_FILE) || has(SUMMARY_LOG);
    let summary = if has(UNFINISHED_LOG) && !names_all_scripts {
        read_cut_short(folder)?
    } else {
        Summary::recover(folder, &[FOREIGN_LOGS])?
    };
    Ok(located(summary, folder))
}

fn located(mut summary: Summary, folder: &Path) -> Summary {
    let cwd = Path::new(summary.run.origin.folder.as_deref().unwrap_or(""));
    for test in &mut summary.tests {
        locate(test, cwd, folder);
    }
    summary
}

/// Adds the facts that say where a script and its event log are. The log folder may have been moved
/// since it was written.
pub(super) fn locate(test: &mut TestEntry, cwd: &Path, run_dir: &Path) {
    if CaseResult::new(test).fact(SCRIPT).is_none() {
        let script = cwd.join(&test.path).display().to_string();
        test.facts.push((SCRIPT.to_owned(), script));
    }
    let event_log = event_log_path(run_dir, CaseResult::new(test));
    if event_log.exists() {
        test.facts.retain(|(key, _)| key != EVENT_LOG);
        test.facts
            .push((EVENT_LOG.to_owned(), event_log.display().to_string()));
    }
}

/// Makes each test's link lead from `folder` to where its logs are.
pub(super) fn link_from(folder: &Path, summary: &mut Summary) {
    for test in &mut summary.tests {
        test.log_dir = None;
        test.page = CaseResult::new(test).fact(EVENT_LOG).map(|log| {
            let page = relative(folder, Path::new(&format!("{log}.html")));
            page.to_string_lossy().into_owned()
        });
    }
}
