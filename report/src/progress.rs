//! What a run has found so far, so that one which is killed can still be merged. The summary replaces it at the end.
//!
//! The first line is the summary with every test incomplete. Each further one is a test's index and its result.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Write};
use std::path::Path;

use relux_files::at_path;

use crate::summary::{FORMAT_VERSION, Outcome, TestEntry};
use crate::{ForeignLogs, Summary};

pub const FILE_NAME: &str = "progress.jsonl";

pub(crate) struct Progress(File);

impl Progress {
    pub fn begin(run_dir: &Path, summary: &Summary) -> io::Result<Self> {
        let path = run_dir.join(FILE_NAME);
        let mut progress = Self(File::create(&path).map_err(at_path(&path))?);
        progress
            .append(summary)
            .map_err(at_path(&path))
            .map(|()| progress)
    }

    pub fn note(&mut self, index: usize, test: &TestEntry) -> io::Result<()> {
        self.append(&(index, test))
    }

    fn append(&mut self, record: &impl serde::Serialize) -> io::Result<()> {
        self.0
            .write_all((serde_json::to_string(record)? + "\n").as_bytes())
    }

    pub fn remove(self, run_dir: &Path) -> io::Result<()> {
        fs::remove_file(run_dir.join(FILE_NAME))
    }
}

impl Summary {
    /// As [`Self::read`], or else what a run that was killed had found, or what another tool has logged.
    pub fn recover(run_dir: &Path, foreign: &[ForeignLogs]) -> io::Result<Self> {
        let path = run_dir.join(FILE_NAME);
        match (
            run_dir.join(crate::summary::FILE_NAME).exists(),
            path.exists(),
        ) {
            (false, true) => {}
            (false, false) if let Some(reader) = ForeignLogs::find(foreign, run_dir) => {
                return (reader.read)(run_dir);
            }
            _ => return Self::read(run_dir),
        }
        let read = || {
            let mut lines = BufReader::new(File::open(&path)?).split(b'\n');
            let mut summary: Self =
                serde_json::from_slice(&lines.next().unwrap_or(Ok(Vec::new()))?)?;
            if summary.run.format_version != FORMAT_VERSION {
                return Err(io::Error::other("a later version of relux wrote it"));
            }
            for line in lines {
                // The last one may have been cut short.
                if let Ok((index, test)) = serde_json::from_slice::<(usize, TestEntry)>(&line?)
                    && let Some(entry) = summary.tests.get_mut(index)
                {
                    *entry = test;
                }
            }
            Ok(summary)
        };
        let mut summary = read().map_err(at_path(&path))?;
        let why = format!("{} was killed before this test ended", summary.run.title());
        for test in summary
            .tests
            .iter_mut()
            .filter(|test| test.outcome == Outcome::Incomplete)
        {
            test.detail.get_or_insert_with(|| why.clone());
        }
        summary.run.duration_ms = summary
            .tests
            .iter()
            .map(|test| test.duration_ms)
            .fold(0, u64::saturating_add);
        summary.run.wall_ms = summary
            .tests
            .iter()
            .flat_map(|test| &test.timeline)
            .map(|stint| stint.end_ms)
            .max();
        Ok(summary)
    }
}
