//! `run_summary.toml`. It has every key that the original Relux writes, and that tool's files can
//! be read too.

mod run_info;
mod test_entry;

use std::collections::HashMap;
use std::fs;
use std::path::Path;

use relux_files::FileError;
use relux_model::plan::PlannedTest;
use relux_model::status::{Status, TestStatus};
use serde::{Deserialize, Serialize};

pub(crate) use run_info::UNKNOWN_HOST;
pub use run_info::{Origin, RunInfo};
pub use test_entry::{AttemptSpan, OutcomeKind, TestEntry, WAIVED};
pub(crate) use test_entry::{LOCAL_AGENT, SKIPPED_BY_CONDITION, total_duration_ms};

use crate::ReportError;

/// The summary's name in the run directory.
pub const FILE_NAME: &str = "run_summary.toml";

/// The version of the file's format. It is raised only when a key changes its meaning, since
/// readers ignore keys that they do not know.
pub const FORMAT_VERSION: u32 = 1;

/// The results of a whole run.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Summary {
    /// The facts about the run itself.
    pub run: RunInfo,
    /// The result of each selected test.
    #[serde(default)]
    pub tests: Vec<TestEntry>,
    /// The selected files whose tests could not even be listed.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub rejected: Vec<RejectedFile>,
    /// The effect graph, with what each effect cost.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub effects: Vec<EffectEntry>,
    /// The runs that it was merged from, oldest first and without their tests. None of them is a
    /// merge itself.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub parts: Vec<Summary>,
}

/// A part of the selection that gave no tests: a file that is missing or does not parse, or a
/// filter that matches nothing.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct RejectedFile {
    /// The file or folder, in the form of [`TestEntry::path`].
    pub path: String,
    /// What is wrong with it.
    pub message: String,
    /// Whether a filter asked for tests there, and there are none.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub selects_nothing: bool,
    /// The name that the filter asked for, if it was a name.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub test: Option<String>,
}

/// A node of the effect graph, with what it cost.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct EffectEntry {
    /// The effect's name.
    pub name: String,
    /// The names of the effects that it starts.
    pub starts: Vec<String>,
    /// Whether it is kept warm from one test to the next.
    pub reuse: bool,
    /// How often a test was given an instance.
    pub uses: u64,
    /// How often an instance had to be set up for that.
    pub setups: u64,
    /// The time in all those set-ups.
    pub setup_ms: u64,
}

impl Summary {
    /// Reads the summary in `run_dir`.
    pub fn read(run_dir: &Path) -> Result<Self, ReportError> {
        let path = run_dir.join(FILE_NAME);
        let text = relux_files::read_regular_text(&path).map_err(FileError::at(&path))?;
        let mut summary: Self = toml::from_str(&text).map_err(ReportError::malformed(&path))?;

        if summary.run.is_of_original_tool() {
            for test in &mut summary.tests {
                test.modernise();
            }
        } else if summary.run.format_version != FORMAT_VERSION {
            return Err(ReportError::LaterVersion { path });
        }
        Ok(summary)
    }

    /// Writes the summary into `run_dir`. A reader finds the whole file or none.
    pub fn write(&self, run_dir: &Path) -> Result<(), ReportError> {
        let path = run_dir.join(FILE_NAME);
        let partial = run_dir.join(format!("{FILE_NAME}.partial"));
        let text = toml::to_string(self).map_err(ReportError::malformed(&path))?;
        fs::write(&partial, text).map_err(FileError::at(&path))?;
        fs::rename(&partial, &path).map_err(FileError::at(&path))?;
        Ok(())
    }

    /// Gives each of `tests` that has no duration yet the one that it had in this run.
    pub fn lend_durations(&self, tests: &mut [PlannedTest]) {
        let mut known = HashMap::new();
        for entry in &self.tests {
            if let Some(duration) = entry.typical_duration() {
                known.insert((&entry.path, &entry.name), duration);
            }
        }
        for test in tests.iter_mut().filter(|test| test.recorded.is_none()) {
            test.recorded = known.get(&(&test.path, &test.name)).copied();
        }
    }

    /// How many tests had this outcome.
    pub fn count(&self, outcome: OutcomeKind) -> usize {
        self.tests
            .iter()
            .filter(|test| test.outcome == outcome)
            .count()
    }

    /// What the run comes to.
    pub fn status(&self) -> Status {
        Status::of(
            self.tests.iter().map(TestEntry::status),
            self.rejected.len(),
        )
    }

    /// What the run would come to if the tests without a verdict had not been selected.
    pub fn status_of_the_rest(&self) -> Status {
        let all = self.tests.iter().map(TestEntry::status);
        let judged = all.filter(|status| *status != TestStatus::NoVerdict);
        Status::of(judged, self.rejected.len())
    }

    /// Tells which tests JUnit and TAP report as having gone wrong.
    ///
    /// A test that never started is reported as skipped, since whatever stopped it is the news.
    /// But where nothing else has gone wrong, such tests are all that keeps the report from being
    /// green.
    pub(crate) fn trouble_filter(&self) -> fn(&TestEntry) -> bool {
        if self.rejected.is_empty() && !self.tests.iter().any(TestEntry::is_shown_as_trouble) {
            TestEntry::was_not_started
        } else {
            TestEntry::is_shown_as_trouble
        }
    }

    /// Every test's results, those that were superseded included.
    pub fn results(&self) -> impl Iterator<Item = &TestEntry> {
        self.tests
            .iter()
            .flat_map(|test| test.earlier.iter().chain([test]))
    }

    /// The suite's name, as reports show it.
    pub(crate) fn suite_name(&self) -> &str {
        self.run.suite.as_deref().unwrap_or("relux")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn status(tests: &[(OutcomeKind, &str)], rejected: usize) -> Status {
        let entry = |&(outcome, why): &(OutcomeKind, &str)| TestEntry {
            outcome,
            skip_reason: Some(why.into()),
            ..Default::default()
        };
        let rejected = vec![
            RejectedFile {
                path: "a.relux".into(),
                message: "bad".into(),
                ..RejectedFile::default()
            };
            rejected
        ];
        Summary {
            tests: tests.iter().map(entry).collect(),
            rejected,
            ..Summary::default()
        }
        .status()
    }

    #[test]
    fn a_run_is_green_only_if_nothing_was_left_out() {
        assert_eq!(
            status(
                &[(OutcomeKind::Pass, ""), (OutcomeKind::Skipped, "skipped")],
                0
            ),
            Status::Ok
        );
        assert_eq!(
            status(
                &[
                    (OutcomeKind::Pass, ""),
                    (OutcomeKind::Skipped, "suite timeout")
                ],
                0
            ),
            Status::Failed
        );
        assert_eq!(status(&[(OutcomeKind::Pass, "")], 1), Status::Failed);
        assert_eq!(
            status(&[(OutcomeKind::Fail, ""), (OutcomeKind::Incomplete, "")], 0),
            Status::Incomplete
        );
    }

    #[test]
    fn a_summary_of_a_later_version_is_refused_by_its_path() {
        let folder = tempfile::tempdir().unwrap();
        let mut summary = Summary::default();
        summary.run.format_version = FORMAT_VERSION + 1;
        summary.write(folder.path()).unwrap();

        let path = folder.path().join(FILE_NAME);
        assert_eq!(
            Summary::read(folder.path()).unwrap_err().to_string(),
            format!("{}: a later version of relux wrote it", path.display())
        );
    }
}
