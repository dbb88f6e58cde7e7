//! Which scripts `--rerun` runs again.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use relux_files::FileError;

use crate::logs::{self, CaseResult, LogError, LogFolder, PendingRun, ResultLevel, SUMMARY_LOG};

/// Why `--rerun` cannot run every script that it should.
#[derive(Debug, thiserror::Error)]
pub enum RerunError {
    /// No source holds a run. This is the first of them.
    #[error("there is no run to take the scripts from in {}", .0.display())]
    NoEarlierRun(PathBuf),
    /// This source holds no run, though others do.
    #[error("there is no {SUMMARY_LOG} in {}", .0.display())]
    NoSummary(PathBuf),
    /// The latest command ended before it knew its scripts.
    #[error(
        "the latest run never began, and left no list of its scripts; name the scripts, or a log \
         folder such as lux_logs/latest_run"
    )]
    NeverBegan,
    /// The run in this folder was cut short, and does not say which scripts were still to come.
    #[error(
        "the run in {} did not end, and left no list of its scripts; name the scripts",
        .0.display()
    )]
    CutShort(PathBuf),
    /// This script is to run again, and is not there.
    #[error(
        "{0} is to run again, but has been moved or removed; name the scripts, without --rerun"
    )]
    Gone(String),
    /// A folder cannot be searched.
    #[error(transparent)]
    File(#[from] FileError),
    /// A run cannot be read.
    #[error(transparent)]
    Log(#[from] LogError),
}

/// The scripts that the log folders, or else the latest attempt, have left at `least` or worse.
/// They come sorted, and each once.
pub(crate) fn scripts_to_repeat(
    least: ResultLevel,
    cwd: &Path,
    folders: &[PathBuf],
) -> Result<Vec<PathBuf>, RerunError> {
    let scripts = if folders.is_empty() {
        of_latest_attempt(least, cwd)?
    } else {
        recorded_in(folders, least, cwd)?
    };
    let sorted: BTreeSet<_> = scripts.into_iter().map(PathBuf::into_os_string).collect();
    Ok(sorted.into_iter().map(PathBuf::from).collect())
}

/// An attempt that never began counts, and all its scripts are without a result.
fn of_latest_attempt(least: ResultLevel, cwd: &Path) -> Result<Vec<PathBuf>, RerunError> {
    let latest = [LogFolder::latest(cwd)];
    let Some(pending) = PendingRun::read(cwd)? else {
        return recorded_in(&latest, least, cwd);
    };

    let mut scripts = Vec::new();
    for path in pending.scripts.ok_or(RerunError::NeverBegan)? {
        let script = cwd.join(&path);
        if !script.exists() {
            return Err(RerunError::Gone(path));
        }
        scripts.push(script);
    }
    if pending.extends_latest && latest[0].exists() {
        scripts.extend(recorded_in(&latest, least, cwd)?);
    }
    Ok(scripts)
}

fn recorded_in(
    sources: &[PathBuf],
    least: ResultLevel,
    cwd: &Path,
) -> Result<Vec<PathBuf>, RerunError> {
    let mut scripts = Vec::new();
    for folder in find_all_runs(sources)? {
        let summary = logs::read(&folder)?;
        for case in CaseResult::all_in(&summary).filter(|case| case.level() >= least) {
            if case.is_unknown_rest() {
                return Err(RerunError::CutShort(folder));
            }
            // The checkout may be in another place than it was.
            let places = [cwd.join(case.path()), case.script().to_owned()];
            let Some(script) = places.into_iter().find(|place| place.is_file()) else {
                return Err(RerunError::Gone(case.path().to_owned()));
            };
            scripts.push(script);
        }
    }
    Ok(scripts)
}

/// The log folders in `sources`. Each source must have one.
fn find_all_runs(sources: &[PathBuf]) -> Result<Vec<PathBuf>, RerunError> {
    let mut runs = Vec::new();
    let mut first_empty = None;
    for source in sources {
        let mut found = Vec::new();
        if source.try_exists().map_err(FileError::at(source))? {
            found = logs::find_runs(source)?;
        }
        if found.is_empty() {
            first_empty.get_or_insert_with(|| source.clone());
        }
        runs.extend(found);
    }

    match first_empty {
        None => Ok(runs),
        Some(source) if runs.is_empty() => Err(RerunError::NoEarlierRun(source)),
        Some(source) => Err(RerunError::NoSummary(source)),
    }
}
