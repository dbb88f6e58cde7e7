//! Turns a run's events into its run directory.

use std::io;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use chrono::Utc;
use relux_protocol::diagnostic::Location;
use relux_protocol::event::{Event, EventKind, TestResult};
use relux_protocol::files::at_path;
use relux_protocol::plan::{PlannedTest, TestIndex};
use relux_protocol::verdict::Verdict;

use crate::summary::{self, Outcome, RejectedFile, RunInfo, Stint, TestEntry};
use crate::{RunDir, Summary, junit, pages, tap};

/// A flapping fleet repeats itself.
const MAX_NOTICES: usize = 100;

pub struct RunOptions {
    pub suite: String,
    /// The suite's root, which reports put before the files of failures.
    pub root: PathBuf,
    pub name: Option<String>,
    pub revision: Option<String>,
    pub tap: bool,
    pub junit: bool,
    pub rejected: Vec<RejectedFile>,
}

pub struct Recorder<'a> {
    dir: &'a RunDir,
    plan: &'a [PlannedTest],
    options: RunOptions,
    began: Instant,
    /// Each begins as incomplete, so a test that nobody reports on can never count as passed.
    tests: Vec<TestEntry>,
    has_verdict: Vec<bool>,
    notices: Vec<String>,
    stopped: Option<String>,
    /// The first page that could not be written.
    fault: Option<io::Error>,
}

impl<'a> Recorder<'a> {
    pub fn new(dir: &'a RunDir, plan: &'a [PlannedTest], options: RunOptions) -> io::Result<Self> {
        pages::write_assets(&dir.path)?;
        let entry =
            |test: &PlannedTest| TestEntry { name: test.name.clone(), path: test.path.clone(), ..TestEntry::default() };
        let (tests, has_verdict) = (plan.iter().map(entry).collect(), vec![false; plan.len()]);
        Ok(Self {
            dir,
            plan,
            options,
            began: Instant::now(),
            tests,
            has_verdict,
            notices: Vec::new(),
            stopped: None,
            fault: None,
        })
    }

    /// Returns false, and does nothing, for an event about a test that is unknown or already has its verdict.
    pub fn record(&mut self, Event { at, kind }: &Event) -> bool {
        if kind.test().is_some_and(|test| self.has_verdict.get(test) != Some(&false)) {
            return false;
        }
        let now = at.as_millis() as u64;
        match kind {
            EventKind::Notice(text) if self.notices.len() < MAX_NOTICES => self.notices.push(text.clone()),
            EventKind::TestStarted { test, place } => {
                let stint =
                    Stint { agent: place.agent.clone(), slot: place.slot, start_ms: now, end_ms: now, lost: None };
                self.tests[*test].timeline.push(stint);
            }
            EventKind::AttemptLost { test, reason } => self.end_stint(*test, now, Some(reason)),
            EventKind::TestFinished { test, result } => {
                self.end_stint(*test, now, None);
                self.conclude(*test, result);
            }
            EventKind::RunFinished { stopped } => {
                self.stopped = stopped.as_ref().map(|cause| cause.reason().to_owned())
            }
            _ => {}
        }
        true
    }

    /// The tests that have no verdict yet, each with whether it is running.
    pub fn unsettled(&self) -> Vec<(TestIndex, bool)> {
        let is_running = |test: TestIndex| self.tests[test].timeline.last().is_some_and(|stint| stint.lost.is_none());
        (0..self.tests.len()).filter(|&test| !self.has_verdict[test]).map(|test| (test, is_running(test))).collect()
    }

    fn end_stint(&mut self, test: TestIndex, now: u64, lost: Option<&String>) {
        if let Some(stint) = self.tests[test].timeline.last_mut().filter(|stint| stint.lost.is_none()) {
            (stint.end_ms, stint.lost) = (now.max(stint.start_ms), lost.cloned());
        }
    }

    fn conclude(&mut self, test: TestIndex, result: &TestResult) {
        self.has_verdict[test] = true;
        let entry = &mut self.tests[test];
        describe(entry, result);
        let log_dir = &self.plan[test].log_dir;
        if result.agent.is_some() && entry.outcome != Outcome::Invalid {
            entry.log_dir = Some(log_dir.to_string());
            if let Err(error) = pages::write_event_pages(&self.dir.path, log_dir, entry) {
                self.fault.get_or_insert(error);
            }
        }
    }

    /// Writes the summary and the reports. The summary is returned even if some file could not be written.
    pub fn finish(self) -> (Summary, Duration, io::Result<()>) {
        let RunOptions { suite, root, name, revision, tap, junit, rejected } = self.options;
        let (wall, folder) = (self.began.elapsed(), &self.dir.path);
        let hostname = ["HOSTNAME", "HOST"].into_iter().find_map(|variable| std::env::var(variable).ok());
        let run = RunInfo {
            run_id: self.dir.id.clone(),
            timestamp: Utc::now().to_rfc3339(),
            duration_ms: self.tests.iter().map(|test| test.duration_ms).fold(0, u64::saturating_add),
            hostname: hostname.unwrap_or_else(|| "unknown".to_owned()),
            format_version: summary::FORMAT_VERSION,
            suite: Some(suite),
            wall_ms: Some(wall.as_millis() as u64),
            stopped: self.stopped,
            name,
            revision,
            notices: self.notices,
        };
        let summary = Summary { run, tests: self.tests, rejected };
        let save = |wanted: bool, name: &str, render: fn(&Summary, &std::path::Path) -> String| match wanted {
            true => std::fs::write(folder.join(name), render(&summary, &root)).map_err(at_path(&folder.join(name))),
            false => Ok(()),
        };
        let written = [
            summary.write(folder),
            save(tap, tap::FILE_NAME, tap::render),
            save(junit, junit::FILE_NAME, junit::render),
            pages::write_index(folder, &summary),
            self.fault.map_or(Ok(()), Err),
        ];
        (summary, wall, written.into_iter().collect())
    }
}

fn describe(entry: &mut TestEntry, TestResult { outcome, agent, attempts, .. }: &TestResult) {
    entry.duration_ms = outcome.duration.as_millis() as u64;
    entry.flaky_retries = outcome.flaky_retries;
    entry.agent = agent.clone();
    entry.attempts = (*attempts).max(entry.timeline.len() as u32);
    entry.warnings = outcome.warnings.iter().map(|warning| warning.message.clone()).collect();
    let location: Option<&Location>;
    (entry.outcome, location) = match &outcome.verdict {
        Verdict::Pass => (Outcome::Pass, None),
        Verdict::Fail(failure) => {
            entry.failure_type = Some(format!("{:?}", failure.kind));
            entry.failure_summary = Some(failure.summary.clone());
            (entry.shell, entry.pattern, entry.matched) =
                (failure.shell.clone(), failure.pattern.clone(), failure.matched.clone());
            (Outcome::Fail, failure.location.as_ref())
        }
        Verdict::Cancelled { cause, at } => {
            (entry.cancellation_reason, entry.cancellation_detail) = (Some(cause.reason().to_owned()), cause.detail());
            (Outcome::Cancelled, at.as_ref())
        }
        Verdict::Skipped(why) => {
            entry.skip_reason = Some("skipped".to_owned());
            entry.detail = why.labels.first().map(|marker| marker.text.clone());
            (Outcome::Skipped, why.labels.first().map(|marker| &marker.location))
        }
        Verdict::NotStarted(cause) => {
            entry.skip_reason = Some(cause.skip_reason());
            (Outcome::Skipped, None)
        }
        Verdict::Invalid(error) => {
            (entry.skip_reason, entry.detail) = (Some("invalid".to_owned()), Some(error.message.clone()));
            (Outcome::Invalid, error.labels.first().map(|culprit| &culprit.location))
        }
        Verdict::Incomplete { reason } => {
            entry.detail = Some(reason.clone());
            (Outcome::Incomplete, None)
        }
    };
    (entry.file, entry.line) = location.map(|at| (at.file.clone(), at.line)).unzip();
}
