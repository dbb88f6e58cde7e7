//! The runs that a folder such as `relux/out` holds.

use std::fs;
use std::path::{Path, PathBuf};

use chrono::{DateTime, Utc};
use relux_files::{FileError, remove_folder};
use relux_model::plan::PlannedTest;

use crate::run_dir::{LATEST, UNSTARTED, is_locked, run_names, set_link, time_in, time_text_in};
use crate::{ReportError, RunDir, Summary};

/// Enough to see past a few reruns of single tests, without reading much for a test that is simply
/// new.
const RUNS_TO_RECALL: usize = 10;

/// A run directory on disk, of this tool or of the original Relux.
#[derive(Debug)]
pub struct StoredRun {
    /// The directory, or the link to it.
    pub path: PathBuf,
    /// The last name in that path.
    pub name: String,
    /// Its results. They are `None` if the run was killed, is under way, or cannot be read.
    pub summary: Option<Summary>,
}

impl StoredRun {
    fn open(out: &Path, name: String) -> Self {
        let path = out.join(&name);
        let summary = read_summary(&path);
        Self {
            path,
            name,
            summary,
        }
    }

    /// The ids of the runs in `out` that some process is still writing.
    pub fn ids_under_way(out: &Path) -> Vec<String> {
        // Before the first run there is no folder to list.
        let names = run_names(out).unwrap_or_default();
        names
            .iter()
            .filter(|name| is_locked(&out.join(name)))
            .filter_map(|name| RunDir::id_in(name))
            .map(str::to_owned)
            .collect()
    }

    /// The `last` newest runs in `out`, oldest first.
    pub fn list(out: &Path, last: usize) -> Result<Vec<Self>, ReportError> {
        let names = run_names(out)?;
        let Some(oldest) = names.get(names.len().saturating_sub(last)) else {
            return Ok(Vec::new());
        };

        // Names of one second sort by their random id, so all of the oldest second are read and put
        // in order.
        let oldest_second = time_text_in(oldest).to_owned();
        let mut runs: Vec<Self> = names
            .into_iter()
            .filter(|name| time_text_in(name) >= oldest_second.as_str())
            .map(|name| Self::open(out, name))
            .collect();
        runs.sort_by_cached_key(|run| (time_text_in(&run.name).to_owned(), run.ended()));
        Ok(runs.split_off(runs.len().saturating_sub(last)))
    }

    /// The run that began last, whether or not it has a summary. `None` if there is no run, or if
    /// the [latest attempt](crate::LatestAttempt) has no directory.
    pub fn latest(out: &Path) -> Option<Self> {
        if out.join(LATEST).symlink_metadata().is_ok() {
            // A run that was downloaded or merged may lie at `latest` itself, or the link may lead
            // out of the folder.
            let name = name_behind_latest(out).unwrap_or_else(|| LATEST.to_owned());
            return Some(Self::open(out, name));
        }
        if has_unstarted_note(out) {
            return None;
        }
        // CI systems drop links from the files that they keep.
        Self::list(out, 1).ok()?.pop()
    }

    /// Gives each test its duration in the newest of the last few runs that measured it.
    pub fn recall_durations(out: &Path, tests: &mut [PlannedTest]) {
        // Durations only improve the order of the tests, so a run can do without any of them.
        let names = run_names(out).unwrap_or_default();
        for name in names.iter().rev().take(RUNS_TO_RECALL) {
            if tests.iter().all(|test| test.recorded.is_some()) {
                break;
            }
            if let Some(summary) = read_summary(&out.join(name)) {
                summary.lend_durations(tests);
            }
        }
    }

    /// The run's id, by the directory's name.
    pub fn id(&self) -> &str {
        self.name.rsplit('-').next().unwrap_or("")
    }

    /// When the run began, by the directory's name.
    pub fn started(&self) -> Option<DateTime<Utc>> {
        time_in(&self.name).map(|time| time.and_utc())
    }

    /// When the run ended, by its summary.
    pub fn ended(&self) -> Option<DateTime<Utc>> {
        self.summary.as_ref()?.run.end_time()
    }

    /// Whether some process is still writing it.
    pub fn is_under_way(&self) -> bool {
        is_locked(&self.path)
    }

    /// Removes the directory. Of a run that is only linked to, it removes the link.
    pub fn remove(&self) -> Result<(), ReportError> {
        if self.path.is_symlink() {
            fs::remove_file(&self.path).map_err(FileError::at(&self.path))?;
        } else {
            remove_folder(&self.path).map_err(FileError::at(&self.path))?;
        }
        Ok(())
    }

    /// Points `latest` at the newest run, or removes it, if what it pointed at is gone.
    pub fn mend_latest(out: &Path) -> Result<(), ReportError> {
        let newest = Self::list(out, 1)?.pop();
        let latest = out.join(LATEST);
        if latest.exists() || has_unstarted_note(out) {
            return Ok(());
        }
        if let Some(newest) = newest {
            set_link(out, LATEST, &newest.name)?;
        } else if latest.is_symlink() {
            fs::remove_file(&latest).map_err(FileError::at(&latest))?;
        }
        Ok(())
    }
}

/// Whether `out` has the note of an attempt that has no run directory.
pub(crate) fn has_unstarted_note(out: &Path) -> bool {
    out.join(UNSTARTED).symlink_metadata().is_ok()
}

/// A run's summary, if it has one that can be read.
fn read_summary(run_dir: &Path) -> Option<Summary> {
    match Summary::read(run_dir) {
        Ok(summary) => Some(summary),
        Err(error) => {
            tracing::debug!(%error, "a stored run has no usable summary");
            None
        }
    }
}

/// The name of the entry of `out` that `latest` is a link to.
pub(crate) fn name_behind_latest(out: &Path) -> Option<String> {
    let target = fs::read_link(out.join(LATEST)).ok()?;
    let name = target.file_name()?.to_str()?;
    out.join(name).exists().then(|| name.to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Stores a run that began in the same second as every other.
    fn store(out: &Path, id: &str, ended: Option<&str>) {
        let dir = RunDir::create(&out.join(format!("run-2026-01-01-00-00-00-{id}"))).unwrap();
        if let Some(ended) = ended {
            let mut summary = Summary::default();
            summary.run.timestamp = ended.to_owned();
            summary.write(&dir.path).unwrap();
        }
    }

    #[test]
    fn runs_of_one_second_are_ordered_by_their_ends() {
        let out = tempfile::tempdir().unwrap();
        store(out.path(), "z", Some("2026-01-01T00:00:01Z"));
        store(out.path(), "a", Some("2026-01-01T00:00:02Z"));

        let newest = StoredRun::list(out.path(), 1).unwrap();
        assert_eq!(Vec::from_iter(newest.iter().map(StoredRun::id)), ["a"]);
        assert!(StoredRun::list(out.path(), 0).unwrap().is_empty());
    }

    #[test]
    fn an_older_run_never_stands_in_for_one_that_was_killed() {
        let out = tempfile::tempdir().unwrap();
        store(out.path(), "whole", Some("2026-01-01T00:00:01Z"));
        store(out.path(), "killed", None);

        assert_eq!(StoredRun::latest(out.path()).unwrap().id(), "killed");
    }
}
