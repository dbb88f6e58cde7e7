//! The latest attempt at a run, which `--rerun` repeats.
//!
//! `latest` leads to it once it has a run directory. But an attempt can end before that: its suite
//! does not load, or its coordinator does not answer. So an attempt begins by taking `latest` away,
//! and leaves a note in its place. No reader can then take an older run's results for its own.

use std::fs;
use std::path::Path;

use relux_files::FileError;

use crate::run_dir::{LATEST, UNSTARTED};
use crate::stored_run::{has_unstarted_note, name_behind_latest};
use crate::{ReportError, RunDir, StoredRun, Summary};

/// What a folder of runs knows of the attempt that began last.
#[derive(Debug)]
pub enum LatestAttempt {
    /// There has been none.
    Never,
    /// It has these results. If it was killed, or is under way, some tests have no verdict.
    Recorded(Box<Summary>),
    /// It ended before it had a run directory. This is the note that it left, which a full disk may
    /// have cut short.
    Unstarted(String),
    /// It has a run directory, whose results cannot be read for this reason.
    Unreadable(ReportError),
}

impl LatestAttempt {
    /// Begins an attempt in `out`. `note` says what it is to run. Returns the id of the run that was
    /// the latest until now.
    ///
    /// It does what it can on a disk that is full. Where it can do nothing, [`Self::find`] fails.
    pub fn begin(out: &Path, note: &str) -> Option<String> {
        let previous = name_behind_latest(out);
        if let Err(error) = replace_latest(out, note) {
            tracing::debug!(%error, "cannot note that a run begins");
        }
        RunDir::id_in(&previous?).map(str::to_owned)
    }

    /// Reads the latest attempt in `out`.
    pub fn find(out: &Path) -> Result<Self, ReportError> {
        if !out.is_dir() {
            return Ok(Self::Never);
        }
        // An attempt that could not write here has left no trace.
        tempfile::tempfile_in(out).map_err(FileError::at(out))?;

        let Some(run) = StoredRun::latest(out) else {
            if !has_unstarted_note(out) {
                return Ok(Self::Never);
            }
            let note = relux_files::read_regular_text(out.join(UNSTARTED));
            return Ok(Self::Unstarted(note.unwrap_or_default()));
        };
        let recover = || Summary::recover(&run.path, &[]);
        Ok(match run.summary.map_or_else(recover, Ok) {
            Ok(summary) => Self::Recorded(Box::new(summary)),
            Err(error) => Self::Unreadable(error),
        })
    }
}

fn replace_latest(out: &Path, text: &str) -> Result<(), FileError> {
    let latest = out.join(LATEST);
    let note = out.join(UNSTARTED);
    fs::create_dir_all(out).map_err(FileError::at(out))?;

    // Renaming needs no room on the disk. The link then stands for a note that cannot be read.
    if latest.is_symlink() {
        fs::rename(&latest, &note).map_err(FileError::at(&latest))?;
    }
    let draft = tempfile::NamedTempFile::new_in(out).map_err(FileError::at(out))?;
    let written = fs::write(&draft, text).map_err(FileError::at(&note));
    draft
        .persist(&note)
        .map_err(|failed| FileError::at(&note)(failed.error))?;
    written
}

#[cfg(test)]
mod tests {
    use super::*;

    fn finished_run(out: &Path, id: &str) {
        let dir = RunDir::create(&out.join(RunDir::name_for(id))).unwrap();
        let mut summary = Summary::default();
        summary.run.run_id = id.to_owned();
        summary.write(&dir.path).unwrap();
    }

    fn recorded_id(out: &Path) -> String {
        match LatestAttempt::find(out).unwrap() {
            LatestAttempt::Recorded(summary) => summary.run.run_id,
            other => panic!("{other:?}"),
        }
    }

    #[test]
    fn an_attempt_hides_the_older_runs_until_the_next_has_a_directory() {
        let out = tempfile::tempdir().unwrap();
        let out = out.path();
        finished_run(out, "old");
        assert_eq!(LatestAttempt::begin(out, "asked").as_deref(), Some("old"));
        StoredRun::mend_latest(out).unwrap();
        let found = LatestAttempt::find(out).unwrap();
        assert!(matches!(found, LatestAttempt::Unstarted(note) if note == "asked"));

        finished_run(out, "new");
        assert_eq!(recorded_id(out), "new");
        assert!(!out.join(UNSTARTED).exists());
    }

    #[test]
    fn a_run_without_results_is_not_passed_over() {
        let out = tempfile::tempdir().unwrap();
        finished_run(out.path(), "old");
        RunDir::create(&out.path().join(RunDir::name_for("killed"))).unwrap();
        let found = LatestAttempt::find(out.path()).unwrap();
        assert!(matches!(found, LatestAttempt::Unreadable(_)));
    }

    #[test]
    fn the_newest_run_counts_where_the_link_was_not_kept() {
        let out = tempfile::tempdir().unwrap();
        finished_run(out.path(), "only");
        fs::remove_file(out.path().join(LATEST)).unwrap();
        assert_eq!(recorded_id(out.path()), "only");
    }
}
