//! What a series of runs shows: flaky tests, failures, regressions and durations.

mod analyses;
mod rows;
mod text;

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use serde::Serialize;

use crate::summary::{OutcomeKind, TestEntry};
use crate::{EVENT_PAGE, INDEX_PAGE, ReportError, StoredRun, Summary, file_url};

/// A question to ask of a [`History`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Analysis {
    /// Which runs there were, newest first.
    Runs,
    /// Which tests change their outcome most often.
    Flaky,
    /// Which tests fail most often, and in what ways.
    Failures,
    /// When each test last went from passing to failing.
    FirstFail,
    /// How long each test takes, and whether that is changing.
    Durations,
}

/// Why there is no history to show.
#[derive(Debug, thiserror::Error)]
pub enum HistoryError {
    /// The folder that holds the runs does not exist.
    #[error("no output directory found at {}; `relux run` makes it", .0.display())]
    NoOutFolder(PathBuf),
    /// The folder holds no finished run.
    #[error("no run history found in {}", .0.display())]
    NoRuns(PathBuf),
    /// The folder cannot be listed.
    #[error(transparent)]
    Unreadable(#[from] ReportError),
    /// An analysis has a value that TOML cannot hold.
    #[error(transparent)]
    Unencodable(#[from] toml::ser::Error),
}

/// A series of finished runs.
pub struct History {
    /// The runs, oldest first.
    pub runs: Vec<HistoryRun>,
}

/// One finished run in a [`History`].
pub struct HistoryRun {
    /// Its run directory.
    pub path: PathBuf,
    /// The way to that directory from the history page.
    pub name: String,
    /// The name of its own page in that directory.
    pub index: &'static str,
    /// Its results.
    pub summary: Summary,
}

/// One test in one run.
#[derive(Clone, Copy)]
pub(crate) struct Sample<'a> {
    /// The run's position in the history.
    pub position: usize,
    pub run: &'a HistoryRun,
    pub test: &'a TestEntry,
}

impl Sample<'_> {
    /// Whether it says something about the test, which a skip or a lost verdict does not.
    fn is_informative(&self) -> bool {
        !matches!(
            self.test.outcome,
            OutcomeKind::Skipped | OutcomeKind::Incomplete
        )
    }

    /// The address of the test's page, if it has logs.
    fn link(&self) -> Option<String> {
        let log_dir = self.run.path.join(self.test.log_dir.as_ref()?);
        Some(file_url(&log_dir.join(EVENT_PAGE)))
    }
}

/// The answer to an [`Analysis`], which can be shown as TOML or as text.
#[derive(Serialize)]
pub struct Report {
    meta: Meta,
    #[serde(flatten)]
    body: rows::Body,
    /// How many rows there were before the list was cut.
    #[serde(skip)]
    total: usize,
}

#[derive(Serialize)]
struct Meta {
    runs: usize,
}

impl Report {
    /// The text that `relux history --format toml` prints.
    pub fn to_toml(&self) -> Result<String, HistoryError> {
        Ok(toml::to_string(self)?)
    }
}

impl History {
    /// Reads the finished ones among the `last` newest runs in `out`, with only the tests whose
    /// path `keeps` accepts.
    pub fn load(
        out: &Path,
        last: usize,
        keeps: impl Fn(&str) -> bool,
    ) -> Result<Self, HistoryError> {
        if !out.is_dir() {
            return Err(HistoryError::NoOutFolder(out.to_owned()));
        }

        let mut runs = Vec::new();
        for stored in StoredRun::list(out, last)? {
            if let Some(summary) = stored.summary {
                runs.push(HistoryRun {
                    path: stored.path,
                    name: stored.name,
                    index: INDEX_PAGE,
                    summary,
                });
            }
        }
        if runs.is_empty() {
            return Err(HistoryError::NoRuns(out.to_owned()));
        }

        remove_merged(&mut runs);
        for run in &mut runs {
            run.summary.tests.retain(|test| keeps(&test.path));
        }
        Ok(Self { runs })
    }

    /// Each test's samples, oldest first. The tests are sorted by path and name.
    pub(crate) fn by_test(&self) -> Vec<Vec<Sample<'_>>> {
        let mut tests: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for (position, run) in self.runs.iter().enumerate() {
            for test in &run.summary.tests {
                let samples = tests.entry((&test.path, &test.name)).or_default();
                samples.push(Sample {
                    position,
                    run,
                    test,
                });
            }
        }
        tests.into_values().collect()
    }

    /// Answers `analysis`, in at most `top` rows.
    pub fn analyse(&self, analysis: Analysis, top: usize) -> Report {
        let analyses::Answer { body, total } = analyses::analyse(self, analysis, top);
        Report {
            meta: Meta {
                runs: self.runs.len(),
            },
            body,
            total,
        }
    }
}

/// Removes the runs that a merge stands for: its parts, and any earlier merge of some of them.
fn remove_merged(runs: &mut Vec<HistoryRun>) {
    let mut merged = BTreeSet::new();
    for position in (0..runs.len()).rev() {
        let parts = &runs[position].summary.parts;
        let ids: Vec<String> = parts.iter().map(|part| part.run.run_id.clone()).collect();
        if !ids.is_empty() && ids.iter().all(|id| merged.contains(id)) {
            runs.remove(position);
        }
        merged.extend(ids);
    }
    runs.retain(|run| !merged.contains(&run.summary.run.run_id));
}
