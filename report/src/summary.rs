//! `run_summary.toml`. It has every key that the original Relux writes, and reads that tool's files too.

use std::collections::HashMap;
use std::path::Path;
use std::time::Duration;
use std::{fs, io};

use chrono::{DateTime, TimeDelta, Utc};
use relux_files::at_path;
use relux_model::plan::{PlannedTest, slug};
use relux_model::status::{Status, TestStatus};
use relux_model::trace::TraceContext;
use relux_model::verdict::Facts;
use serde::{Deserialize, Serialize};

use crate::shard::Shard;

pub const FILE_NAME: &str = "run_summary.toml";

/// The `skip_reason` of a test that failed under a waiver.
pub const WAIVED: &str = "waived";

/// Raised only when a key changes its meaning. Readers ignore keys that they do not know.
pub const FORMAT_VERSION: u32 = 1;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Summary {
    pub run: RunInfo,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub tests: Vec<TestEntry>,
    /// Selected files whose tests could not even be listed.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub rejected: Vec<RejectedFile>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub effects: Vec<EffectEntry>,
    /// The runs that it was merged from, oldest first and without their tests. None of them is a merge itself.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub parts: Vec<Summary>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct RunInfo {
    pub run_id: String,
    /// When the run ended.
    pub timestamp: String,
    /// The sum over its tests.
    pub duration_ms: u64,
    #[serde(default)]
    pub hostname: String,
    /// 0 in a file of the original tool, which has none of the keys from here on.
    #[serde(default)]
    pub format_version: u32,
    pub suite: Option<String>,
    pub wall_ms: Option<u64>,
    /// The `cancellation_reason` of whatever ended the run early.
    pub stopped: Option<String>,
    /// Whether the client saw the run to its end, so that fetching it again would add nothing.
    pub is_whole: Option<bool>,
    pub name: Option<String>,
    pub revision: Option<String>,
    /// What the fleet had to say, such as that an agent was lost.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub notices: Vec<String>,
    /// After `started`: when the scheduler got the run. That is the 0 of the timelines.
    pub submitted_ms: Option<u64>,
    /// After that: its last event.
    pub finished_ms: Option<u64>,
    #[serde(flatten)]
    pub origin: Origin,
}

/// What the submitter knows of a run before it begins.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Origin {
    /// When the command was given, and how long it then took to plan.
    pub started: Option<String>,
    pub plan_ms: Option<u64>,
    pub client_host: Option<String>,
    /// For `relux lux`: the folder that its tests' paths are from.
    pub folder: Option<String>,
    pub coordinator: Option<String>,
    /// Stands for the whole suite's tests, whichever of them were selected.
    pub plan_digest: Option<String>,
    pub shard: Option<Shard>,
    pub trace: Option<TraceContext>,
}

impl RunInfo {
    /// For the original tool, which records only the end, it is an estimate.
    pub fn start_time(&self) -> DateTime<Utc> {
        let read = |text: &str| {
            DateTime::parse_from_rfc3339(text)
                .ok()
                .map(|time| time.to_utc())
        };
        let took = TimeDelta::try_milliseconds(self.duration_ms.try_into().unwrap_or(0))
            .unwrap_or_default();
        let estimate = || read(&self.timestamp)?.checked_sub_signed(took);
        self.origin
            .started
            .as_deref()
            .and_then(read)
            .or_else(estimate)
            .unwrap_or_default()
    }

    /// What to call it among the other parts of a merge.
    pub fn title(&self) -> String {
        self.origin.shard.map_or_else(
            || format!("run {}", self.run_id),
            |shard| format!("shard {shard}"),
        )
    }
}

/// In the order in which they deserve a reader's attention.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Outcome {
    Fail,
    #[default]
    Incomplete,
    Cancelled,
    Invalid,
    Skipped,
    Pass,
}

impl Outcome {
    pub const ALL: [Self; 6] = [
        Self::Fail,
        Self::Incomplete,
        Self::Cancelled,
        Self::Invalid,
        Self::Skipped,
        Self::Pass,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Fail => "fail",
            Self::Incomplete => "incomplete",
            Self::Cancelled => "cancelled",
            Self::Invalid => "invalid",
            Self::Skipped => "skipped",
            Self::Pass => "pass",
        }
    }

    /// As it follows a count.
    pub fn participle(self) -> &'static str {
        match self {
            Self::Fail => "failed",
            Self::Pass => "passed",
            other => other.name(),
        }
    }
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct TestEntry {
    pub name: String,
    pub path: String,
    pub outcome: Outcome,
    pub duration_ms: u64,
    pub log_dir: Option<String>,
    pub failure_type: Option<String>,
    pub failure_summary: Option<String>,
    pub skip_reason: Option<String>,
    pub cancellation_reason: Option<String>,
    pub cancellation_detail: Option<String>,
    #[serde(default)]
    pub flaky_retries: u32,
    /// The original tool has none of the keys from here on.
    pub agent: Option<String>,
    #[serde(default)]
    pub attempts: u32,
    /// Why it was skipped, is invalid or has no verdict.
    pub detail: Option<String>,
    pub shell: Option<String>,
    pub pattern: Option<String>,
    pub matched: Option<String>,
    /// From the suite's root.
    pub file: Option<String>,
    pub line: Option<usize>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
    /// The log folders of the warm effects that it used, and how much of its duration went into setting them up.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warm_logs: Vec<String>,
    pub warm_setup_ms: Option<u64>,
    /// The id of the last of its prerequisites to end.
    pub waited_for: Option<String>,
    /// Each time that it held a slot.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub timeline: Vec<AttemptSpan>,
    /// The result in the terms of its own language.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub facts: Facts,
    /// The way to its page from this run directory, if its logs are elsewhere.
    pub page: Option<String>,
    /// Its place among the tests of its file.
    pub position: Option<usize>,
    /// In a merge: the id of the part that it is from, and the test's other results, oldest first.
    pub run: Option<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub earlier: Vec<TestEntry>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct AttemptSpan {
    pub agent: String,
    pub slot: usize,
    /// Since the run was submitted.
    pub start_ms: u64,
    pub end_ms: u64,
    /// Why it ended without a verdict.
    pub lost: Option<String>,
    #[serde(default)]
    pub lease: u64,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct RejectedFile {
    pub path: String,
    pub message: String,
}

/// A node of the effect graph, with what it cost.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct EffectEntry {
    pub name: String,
    pub starts: Vec<String>,
    pub reuse: bool,
    /// How often a test was given an instance, how often one had to be set up for that, and the time in all those.
    pub uses: u64,
    pub setups: u64,
    pub setup_ms: u64,
}

impl TestEntry {
    pub fn id(&self) -> String {
        format!("{}/{}", self.path, slug(&self.name))
    }

    /// Its page, as it stands in a link from the run directory.
    pub(crate) fn link(&self) -> Option<String> {
        self.page
            .clone()
            .or_else(|| Some(format!("{}/{}", self.log_dir.as_ref()?, crate::EVENT_PAGE)))
            .map(crate::href)
    }

    /// Its file without the extension, as JUnit's class name.
    pub fn module(&self) -> &str {
        self.path.strip_suffix(".relux").unwrap_or(&self.path)
    }

    /// Why it did not pass, in one line.
    pub fn explanation(&self) -> Option<String> {
        let cancelled = || Some(format!("cancelled: {}", self.cancellation_reason.as_ref()?));
        let why = self
            .failure_summary
            .clone()
            .or_else(cancelled)
            .or(self.detail.clone())
            .or(self.skip_reason.clone())?;
        let waiver = self.warnings.first().filter(|_| self.is_waived());
        Some(waiver.map_or_else(|| why.clone(), |waiver| format!("{waiver}; {why}")))
    }

    /// What to expect of it next time, as [`relux_model::verdict::Outcome::typical_duration`].
    pub fn typical_duration(&self) -> Option<Duration> {
        let overran = self.cancellation_reason.as_deref() == Some("test-timeout");
        (overran || matches!(self.outcome, Outcome::Pass | Outcome::Fail)).then(|| {
            Duration::from_millis(
                self.duration_ms
                    .saturating_sub(self.warm_setup_ms.unwrap_or(0)),
            )
        })
    }

    /// Whether the run was stopped before this test's turn, or a prerequisite did not pass.
    pub fn was_not_started(&self) -> bool {
        self.outcome == Outcome::Skipped
            && self
                .skip_reason
                .as_ref()
                .is_some_and(|reason| reason != "skipped" && reason != WAIVED)
    }

    /// What this result means for its run.
    pub fn status(&self) -> TestStatus {
        match self.outcome {
            Outcome::Incomplete => TestStatus::NoVerdict,
            Outcome::Skipped if self.was_not_started() => TestStatus::NotOk,
            Outcome::Pass | Outcome::Skipped => TestStatus::Ok,
            Outcome::Fail | Outcome::Cancelled | Outcome::Invalid => TestStatus::NotOk,
        }
    }

    pub fn is_waived(&self) -> bool {
        self.skip_reason.as_deref() == Some(WAIVED)
    }

    /// How many of its results in other runs were failures, if it has passed since.
    pub fn failures_overcome(&self) -> u32 {
        let has_failed = |it: &&Self| {
            it.outcome == Outcome::Fail || it.cancellation_reason.as_deref() == Some("test-timeout")
        };
        if self.outcome == Outcome::Pass {
            self.earlier.iter().filter(has_failed).count() as u32
        } else {
            0
        }
    }

    /// Undoes what a merge has added to its counts.
    pub fn in_its_own_run(&self) -> Self {
        let attempts = self
            .earlier
            .iter()
            .fold(self.attempts, |left, it| left.saturating_sub(it.attempts));
        let flaky_retries = self.flaky_retries.saturating_sub(self.failures_overcome());
        Self {
            attempts,
            flaky_retries,
            earlier: Vec::new(),
            ..self.clone()
        }
    }

    /// Brings an entry of Relux 0.4 up to date: it has no `cancelled` and no `log_dir`.
    fn modernise(&mut self) {
        let overran = self
            .failure_summary
            .as_ref()
            .is_some_and(|it| it.starts_with("runtime error: test timeout ("));
        if self.outcome == Outcome::Fail
            && (overran || self.failure_type.as_deref() == Some("Cancelled"))
        {
            self.outcome = Outcome::Cancelled;
        }
        if self.log_dir.is_none()
            && matches!(
                self.outcome,
                Outcome::Pass | Outcome::Fail | Outcome::Cancelled
            )
        {
            self.log_dir = Some(format!(
                "logs/relux/tests/{}/{}",
                self.module(),
                slug(&self.name)
            ));
        }
    }
}

impl Summary {
    pub fn read(run_dir: &Path) -> io::Result<Self> {
        let path = run_dir.join(FILE_NAME);
        let parse = |text: String| toml::from_str::<Self>(&text).map_err(io::Error::other);
        let mut summary = fs::read_to_string(&path)
            .and_then(parse)
            .map_err(at_path(&path))?;
        match summary.run.format_version {
            0 => summary.tests.iter_mut().for_each(TestEntry::modernise),
            FORMAT_VERSION => {}
            _ => {
                return Err(at_path(&path)(io::Error::other(
                    "a later version of relux wrote it",
                )));
            }
        }
        Ok(summary)
    }

    /// A reader finds the whole file or none.
    pub fn write(&self, run_dir: &Path) -> io::Result<()> {
        let (path, partial) = (
            run_dir.join(FILE_NAME),
            run_dir.join(format!("{FILE_NAME}.partial")),
        );
        let text = toml::to_string(self).map_err(io::Error::other)?;
        fs::write(&partial, text)
            .and_then(|()| fs::rename(&partial, &path))
            .map_err(at_path(&path))
    }

    /// Gives each of `tests` that has no duration yet the one that it had in this run.
    pub fn lend_durations(&self, tests: &mut [PlannedTest]) {
        let known: HashMap<_, _> = self
            .tests
            .iter()
            .filter_map(|it| Some(((&it.path, &it.name), it.typical_duration()?)))
            .collect();
        for test in tests.iter_mut().filter(|test| test.recorded.is_none()) {
            test.recorded = known.get(&(&test.path, &test.name)).copied();
        }
    }

    pub fn count(&self, outcome: Outcome) -> usize {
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

    /// Every test's results, those that were superseded included.
    pub fn results(&self) -> impl Iterator<Item = &TestEntry> {
        self.tests
            .iter()
            .flat_map(|test| test.earlier.iter().chain([test]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn status(tests: &[(Outcome, &str)], rejected: usize) -> Status {
        let entry = |&(outcome, why): &(Outcome, &str)| TestEntry {
            outcome,
            skip_reason: Some(why.into()),
            ..Default::default()
        };
        let rejected = vec![
            RejectedFile {
                path: "a.relux".into(),
                message: "bad".into()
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
            status(&[(Outcome::Pass, ""), (Outcome::Skipped, "skipped")], 0),
            Status::Ok
        );
        assert_eq!(
            status(
                &[(Outcome::Pass, ""), (Outcome::Skipped, "suite timeout")],
                0
            ),
            Status::Failed
        );
        assert_eq!(status(&[(Outcome::Pass, "")], 1), Status::Failed);
        assert_eq!(
            status(&[(Outcome::Fail, ""), (Outcome::Incomplete, "")], 0),
            Status::Incomplete
        );
    }
}
