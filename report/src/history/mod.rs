//! What a series of runs shows: flaky tests, failures, regressions and durations.

mod analyses;
mod text;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::{Path, PathBuf};

use serde::Serialize;

use crate::summary::{Outcome, TestEntry};
use crate::{EVENT_PAGE, INDEX_PAGE, StoredRun, Summary, file_url};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Analysis {
    Runs,
    Flaky,
    Failures,
    FirstFail,
    Durations,
}

/// Finished runs, oldest first.
pub struct History {
    pub runs: Vec<Run>,
}

pub struct Run {
    pub path: PathBuf,
    pub name: String,
    /// Its own page.
    pub index: &'static str,
    pub summary: Summary,
}

/// One test in one run.
#[derive(Clone, Copy)]
pub(crate) struct Sample<'a> {
    /// The run's position in the history.
    pub position: usize,
    pub run: &'a Run,
    pub test: &'a TestEntry,
}

impl Sample<'_> {
    /// A skip, or a verdict that the fleet lost, says nothing about the test.
    fn counts(&self) -> bool {
        !matches!(self.test.outcome, Outcome::Skipped | Outcome::Incomplete)
    }

    fn link(&self) -> Option<String> {
        Some(file_url(
            &self
                .run
                .path
                .join(self.test.log_dir.as_ref()?)
                .join(EVENT_PAGE),
        ))
    }
}

/// An analysis, which can be shown as TOML or as text.
#[derive(Serialize)]
pub struct Report {
    meta: Meta,
    #[serde(flatten)]
    body: analyses::Body,
    /// How many rows there were before the list was cut.
    #[serde(skip)]
    total: usize,
}

#[derive(Serialize)]
struct Meta {
    runs: usize,
}

impl Report {
    pub fn to_toml(&self) -> io::Result<String> {
        toml::to_string(self).map_err(io::Error::other)
    }
}

impl History {
    /// The readable ones among the `last` newest runs, with only the tests whose path `keeps` accepts.
    pub fn load(out: &Path, last: usize, keeps: impl Fn(&str) -> bool) -> io::Result<Self> {
        if !out.is_dir() {
            return Err(io::Error::other(format!(
                "no output directory found at {}; `relux run` makes it",
                out.display()
            )));
        }
        let finished = |StoredRun {
                            path,
                            name,
                            summary,
                        }| {
            Some(Run {
                path,
                name,
                index: INDEX_PAGE,
                summary: summary?,
            })
        };
        let mut runs: Vec<Run> = StoredRun::list(out, last)?
            .into_iter()
            .filter_map(finished)
            .collect();
        if runs.is_empty() {
            return Err(io::Error::other(format!(
                "no run history found in {}",
                out.display()
            )));
        }
        // A merge stands for its parts, and for any earlier merge of some of them.
        let mut merged = BTreeSet::new();
        for at in (0..runs.len()).rev() {
            let parts = Vec::from_iter(
                runs[at]
                    .summary
                    .parts
                    .iter()
                    .map(|part| part.run.run_id.clone()),
            );
            if !parts.is_empty() && parts.iter().all(|id| merged.contains(id)) {
                runs.remove(at);
            }
            merged.extend(parts);
        }
        runs.retain(|run| !merged.contains(&run.summary.run.run_id));
        runs.iter_mut()
            .for_each(|run| run.summary.tests.retain(|test| keeps(&test.path)));
        Ok(Self { runs })
    }

    /// Each test's samples, oldest first, by its path and name.
    pub(crate) fn by_test(&self) -> Vec<Vec<Sample<'_>>> {
        let mut tests: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for (position, run) in self.runs.iter().enumerate() {
            for test in &run.summary.tests {
                tests
                    .entry((&test.path, &test.name))
                    .or_default()
                    .push(Sample {
                        position,
                        run,
                        test,
                    });
            }
        }
        tests.into_values().collect()
    }

    /// Keeps the first `top` rows.
    pub fn analyse(&self, analysis: Analysis, top: usize) -> Report {
        let (body, total) = analyses::analyse(self, analysis, top);
        Report {
            meta: Meta {
                runs: self.runs.len(),
            },
            body,
            total,
        }
    }
}
