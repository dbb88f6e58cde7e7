//! What a run has found so far, so that one which is killed can still be merged. The summary
//! replaces this file at the end.
//!
//! The first line is the summary with every test incomplete. Each further line is a test's index
//! and its result.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};

use relux_files::FileError;
use serde::Serialize;

use crate::summary::{self, FORMAT_VERSION, OutcomeKind, TestEntry, total_duration_ms};
use crate::{ForeignLogs, ReportError, Summary};

/// The file in which a run that has not ended keeps its results so far.
pub const FILE_NAME: &str = "progress.jsonl";

/// The progress file of a run that is being recorded.
pub(crate) struct ProgressFile {
    file: File,
    path: PathBuf,
}

impl ProgressFile {
    /// Makes the file. No test in `summary` has a verdict yet.
    pub fn create(run_dir: &Path, summary: &Summary) -> Result<Self, ReportError> {
        let path = run_dir.join(FILE_NAME);
        let file = File::create(&path).map_err(FileError::at(&path))?;
        let mut progress = Self { file, path };
        progress.append(summary)?;
        Ok(progress)
    }

    /// Adds the result of the test at `index` of the plan.
    pub fn add_result(&mut self, index: usize, test: &TestEntry) -> Result<(), ReportError> {
        self.append(&(index, test))
    }

    fn append(&mut self, record: &impl Serialize) -> Result<(), ReportError> {
        let mut line = serde_json::to_vec(record).map_err(ReportError::malformed(&self.path))?;
        line.push(b'\n');
        Ok(self
            .file
            .write_all(&line)
            .map_err(FileError::at(&self.path))?)
    }

    pub fn remove(self) -> Result<(), ReportError> {
        Ok(fs::remove_file(&self.path).map_err(FileError::at(&self.path))?)
    }
}

impl Summary {
    /// Reads a run's summary. Where there is none, it reads what a run that was killed had found,
    /// or what another tool has logged.
    pub fn recover(run_dir: &Path, foreign: &[ForeignLogs]) -> Result<Self, ReportError> {
        if !run_dir.join(summary::FILE_NAME).exists() {
            let progress = run_dir.join(FILE_NAME);
            if progress.exists() {
                return read_killed_run(&progress);
            }
            if let Some(reader) = ForeignLogs::find(foreign, run_dir) {
                return (reader.read)(run_dir).map_err(|cause| ReportError::ForeignLogs {
                    path: run_dir.to_owned(),
                    cause,
                });
            }
        }
        Self::read(run_dir)
    }
}

/// Makes from a progress file the summary that its run did not get to write.
fn read_killed_run(path: &Path) -> Result<Summary, ReportError> {
    let mut summary = replay(path)?;
    let why = format!("{} was killed before this test ended", summary.run.title());
    for test in &mut summary.tests {
        if test.outcome == OutcomeKind::Incomplete && test.detail.is_none() {
            test.detail = Some(why.clone());
        }
    }

    let attempts = summary.tests.iter().flat_map(|test| &test.timeline);
    summary.run.wall_ms = attempts.map(|attempt| attempt.end_ms).max();
    summary.run.duration_ms = total_duration_ms(&summary.tests);
    Ok(summary)
}

/// The file's first line, with the results of the other lines put in.
fn replay(path: &Path) -> Result<Summary, ReportError> {
    let file = relux_files::open_regular(path).map_err(FileError::at(path))?;
    let mut lines = BufReader::new(file).split(b'\n');

    // An empty file is refused by the parser.
    let first = lines
        .next()
        .unwrap_or(Ok(Vec::new()))
        .map_err(FileError::at(path))?;
    let mut summary: Summary =
        serde_json::from_slice(&first).map_err(ReportError::malformed(path))?;
    if summary.run.format_version != FORMAT_VERSION {
        return Err(ReportError::LaterVersion {
            path: path.to_owned(),
        });
    }

    for line in lines {
        let line = line.map_err(FileError::at(path))?;
        // The last line may have been cut short. Its test then stays incomplete.
        if let Ok((index, test)) = serde_json::from_slice::<(usize, TestEntry)>(&line)
            && let Some(entry) = summary.tests.get_mut(index)
        {
            *entry = test;
        }
    }
    Ok(summary)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_result_that_was_cut_short_leaves_its_test_incomplete() {
        let folder = tempfile::tempdir().unwrap();
        let mut blank = Summary::default();
        blank.run.run_id = "abc".to_owned();
        blank.run.format_version = FORMAT_VERSION;
        blank.tests = vec![TestEntry::default(); 2];
        let passed = TestEntry {
            outcome: OutcomeKind::Pass,
            duration_ms: 7,
            ..TestEntry::default()
        };
        let mut progress = ProgressFile::create(folder.path(), &blank).unwrap();
        progress.add_result(0, &passed).unwrap();
        progress.file.write_all(br#"[1,{"outcome":"pass""#).unwrap();

        let summary = Summary::recover(folder.path(), &[]).unwrap();
        assert_eq!(summary.tests[0], passed);
        assert_eq!(summary.tests[1].outcome, OutcomeKind::Incomplete);
        assert_eq!(
            summary.tests[1].detail.as_deref(),
            Some("run abc was killed before this test ended")
        );
        assert_eq!(summary.run.duration_ms, 7);
    }
}
