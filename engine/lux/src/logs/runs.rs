//! Finds log folders, ours or Lux's, and reads them.

use std::fs;
use std::path::{Path, PathBuf};

use relux_files::FileError;
use relux_report::Summary;
use relux_report::format_logs::{PROGRESS_FILE, is_locked, relative};
use relux_report::summary::TestEntry;

use super::case_logs::event_log_path;
use super::{CONFIG_LOG, CaseResult, EVENT_LOG, FOREIGN_LOGS, LogError, SCRIPT, SUMMARY_LOG};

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
        for entry in fs::read_dir(&folder)
            .map_err(FileError::at(&folder))?
            .flatten()
        {
            if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                pending.push(entry.path());
            }
        }
    }
    found.sort();
    Ok(found)
}

/// Whether a folder has a run that has finished, or one of ours that was cut short.
fn holds_a_run(folder: &Path) -> bool {
    let has = |name: &str| folder.join(name).exists();
    has(SUMMARY_LOG) || (has(CONFIG_LOG) && has(PROGRESS_FILE) && !is_locked(folder))
}

/// Reads a log folder, and adds the facts that say where each script and its logs are.
pub fn read(folder: &Path) -> Result<Summary, LogError> {
    let mut summary = Summary::recover(folder, &[FOREIGN_LOGS])?;
    let cwd = Path::new(summary.run.origin.folder.as_deref().unwrap_or(""));
    for test in &mut summary.tests {
        locate(test, cwd, folder);
    }
    Ok(summary)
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
