//! Turns a run's events into its run directory.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use chrono::Utc;
use relux_protocol::diagnostic::Location;
use relux_protocol::event::{Event, EventKind, Place, TestResult};
use relux_protocol::files::at_path;
use relux_protocol::plan::{Plan, PlannedEffect, PlannedTest, TestIndex};
use relux_protocol::verdict::Verdict;
use serde::{Deserialize, Serialize};

use crate::costs::Costs;
use crate::progress::Progress;
use crate::shard::Roster;
use crate::summary::{self, Origin, Outcome, RejectedFile, RunInfo, Stint, TestEntry};
use crate::{Formats, RunDir, Summary, pages, write_reports};

/// A flapping fleet repeats itself.
const MAX_NOTICES: usize = 100;

/// The end of a stint that has not ended.
const RUNNING: u64 = u64::MAX;

/// A coordinator stores this as JSON, so a new field needs a default.
#[derive(Default, Serialize, Deserialize)]
pub struct RunOptions {
    /// The run directory's name.
    pub folder: String,
    pub suite: String,
    /// The suite's root, which reports put before the files of failures.
    #[serde(skip)]
    pub root: PathBuf,
    pub name: Option<String>,
    pub revision: Option<String>,
    /// In place of what the environment says.
    pub hostname: Option<String>,
    pub tap: bool,
    pub junit: bool,
    pub rejected: Vec<RejectedFile>,
    pub effects: Vec<PlannedEffect>,
    #[serde(default)]
    pub origin: Origin,
    /// For a shard.
    pub roster: Option<Roster>,
    /// When the command was given, if it is this process that submits the run.
    #[serde(skip)]
    pub started: Option<Instant>,
}

impl RunOptions {
    /// For a run that ends now, as far as the options tell.
    pub fn run_info(&self, run_id: &str) -> RunInfo {
        let from_env = || ["HOSTNAME", "HOST"].into_iter().find_map(|variable| std::env::var(variable).ok());
        RunInfo {
            run_id: run_id.to_owned(),
            timestamp: Utc::now().to_rfc3339(),
            hostname: self.hostname.clone().or_else(from_env).unwrap_or_else(|| "unknown".to_owned()),
            format_version: summary::FORMAT_VERSION,
            suite: Some(self.suite.clone()),
            is_whole: Some(false),
            name: self.name.clone(),
            revision: self.revision.clone(),
            origin: self.origin.clone(),
            ..RunInfo::default()
        }
    }

    fn summary(&self, run_id: &str, tests: Vec<TestEntry>) -> Summary {
        let duration_ms = tests.iter().map(|test| test.duration_ms).fold(0, u64::saturating_add);
        let run = RunInfo { duration_ms, ..self.run_info(run_id) };
        Summary { run, tests, rejected: self.rejected.clone(), ..Summary::default() }
    }
}

pub struct Recorder<'a> {
    dir: &'a RunDir,
    plan: &'a Plan,
    options: RunOptions,
    began: Instant,
    /// Each begins as incomplete, so a test that nobody reports on can never count as passed.
    tests: Vec<TestEntry>,
    has_verdict: Vec<bool>,
    costs: Costs,
    /// The test that started last in each slot.
    in_slot: BTreeMap<Place, TestIndex>,
    notices: Vec<String>,
    stopped: Option<String>,
    is_whole: bool,
    progress: Progress,
    /// From the command to the scheduler's time 0. No event can arrive before it happens, so the least is the closest.
    submitted: Option<Duration>,
    /// The first page that could not be written.
    fault: Option<io::Error>,
}

impl<'a> Recorder<'a> {
    pub fn new(dir: &'a RunDir, plan: &'a Plan, options: RunOptions) -> io::Result<Self> {
        pages::write_assets(&dir.path)?;
        if let Some(roster) = &options.roster {
            let path = dir.path.join(Roster::FILE_NAME);
            std::fs::write(&path, serde_json::to_vec(roster)?).map_err(at_path(&path))?;
        }
        let entry = |test: &PlannedTest| TestEntry {
            name: test.name.clone(),
            path: test.path.clone(),
            position: Some(test.position),
            ..TestEntry::default()
        };
        let blank = options.summary(&dir.id, plan.tests.iter().map(entry).collect());
        let progress = Progress::begin(&dir.path, &blank)?;
        let (tests, has_verdict) = (blank.tests, vec![false; plan.tests.len()]);
        let costs = Costs::new(&options.effects);
        Ok(Self {
            dir,
            plan,
            options,
            began: Instant::now(),
            tests,
            has_verdict,
            costs,
            in_slot: BTreeMap::new(),
            notices: Vec::new(),
            stopped: None,
            is_whole: false,
            progress,
            submitted: None,
            fault: None,
        })
    }

    /// Returns false, and does nothing, for an event about a test that is unknown or already has its verdict.
    pub fn record(&mut self, Event { at, kind }: &Event) -> bool {
        if kind.test().is_some_and(|test| self.has_verdict.get(test) != Some(&false)) {
            return false;
        }
        let now = at.as_millis() as u64;
        let bound = self.options.started.map(|started| started.elapsed().saturating_sub(*at));
        self.submitted = bound.into_iter().chain(self.submitted).min();
        match kind {
            EventKind::Notice(text) if self.notices.len() < MAX_NOTICES => self.notices.push(text.clone()),
            EventKind::TestStarted { test, place, lease, .. } => {
                // A slot goes on to its next test while the logs of the last are still on their way.
                if let Some(earlier) = self.in_slot.insert(place.clone(), *test).filter(|&it| !self.has_verdict[it]) {
                    let here = |stint: &&mut Stint| {
                        stint.end_ms == RUNNING && (&stint.agent, stint.slot) == (&place.agent, place.slot)
                    };
                    self.tests[earlier].timeline.iter_mut().filter(here).for_each(|stint| stint.end_ms = now);
                }
                let stint = Stint {
                    agent: place.agent.clone(),
                    slot: place.slot,
                    start_ms: now,
                    end_ms: RUNNING,
                    lost: None,
                    lease: lease.0,
                };
                self.tests[*test].timeline.push(stint);
            }
            EventKind::AttemptLost { test, reason } => self.end_stint(*test, now, Some(reason)),
            EventKind::TestFinished { test, result } => {
                self.end_stint(*test, now, None);
                self.conclude(*test, result);
            }
            EventKind::RunFinished { stopped } => {
                self.is_whole = true;
                self.stopped = stopped.as_ref().map(|cause| cause.reason().to_owned())
            }
            _ => {}
        }
        true
    }

    pub fn entry(&self, test: TestIndex) -> &TestEntry {
        &self.tests[test]
    }

    /// The tests that have no verdict yet, each with whether it is running.
    pub fn unsettled(&self) -> Vec<(TestIndex, bool)> {
        let is_running = |test: TestIndex| self.tests[test].timeline.last().is_some_and(|stint| stint.lost.is_none());
        (0..self.tests.len()).filter(|&test| !self.has_verdict[test]).map(|test| (test, is_running(test))).collect()
    }

    fn end_stint(&mut self, test: TestIndex, now: u64, lost: Option<&String>) {
        if let Some(stint) = self.tests[test].timeline.last_mut().filter(|stint| stint.lost.is_none()) {
            (stint.end_ms, stint.lost) = (now.min(stint.end_ms).max(stint.start_ms), lost.cloned());
        }
    }

    fn conclude(&mut self, test: TestIndex, result: &TestResult) {
        self.has_verdict[test] = true;
        let entry = &mut self.tests[test];
        describe(entry, result);
        self.costs.add(&result.outcome.effects);
        let log_dir = &self.plan.tests[test].log_dir;
        if result.agent.is_some() && entry.outcome != Outcome::Invalid {
            entry.log_dir = Some(log_dir.to_string());
            if let Err(error) = pages::write_event_pages(&self.dir.path, log_dir, entry) {
                self.fault.get_or_insert(error);
            }
        }
        if let Err(error) = self.progress.note(test, entry) {
            self.fault.get_or_insert(error);
        }
    }

    /// What the run as a whole has shown that the user should know.
    pub fn advice(&self) -> Vec<String> {
        self.costs.advice()
    }

    fn note_prerequisites(&mut self) {
        let end = |test: &TestIndex| self.tests[*test].timeline.last().map(|stint| stint.end_ms);
        let last_of_gate: Vec<_> = self.plan.gates.iter().map(|gate| gate.iter().copied().max_by_key(end)).collect();
        let last_of = |test: &PlannedTest| test.after.iter().filter_map(|&gate| last_of_gate[gate]).max_by_key(end);
        let ids: Vec<_> = self.plan.tests.iter().map(|test| last_of(test).map(|it| self.tests[it].id())).collect();
        self.tests.iter_mut().zip(ids).for_each(|(test, id)| test.waited_for = id);
    }

    /// Writes the summary and the reports. The summary is returned even if some file could not be written.
    pub fn finish(mut self, last_event: Duration) -> (Summary, Duration, io::Result<()>) {
        self.note_prerequisites();
        pages::write_warm_pages(&self.dir.path);
        let (wall, folder, options) = (self.began.elapsed().max(last_event), &self.dir.path, &self.options);
        let mut summary = Summary { effects: self.costs.entries(), ..options.summary(&self.dir.id, self.tests) };
        summary.run = RunInfo {
            wall_ms: Some(wall.as_millis() as u64),
            stopped: self.stopped,
            is_whole: Some(self.is_whole && self.fault.is_none()),
            notices: self.notices,
            submitted_ms: self.submitted.map(|it| it.as_millis() as u64),
            finished_ms: Some(last_event.as_millis() as u64),
            ..summary.run
        };
        let written =
            write_reports(folder, &summary, &options.root, Formats { tap: options.tap, junit: options.junit })
                .and_then(|()| self.progress.remove(folder))
                .and(self.fault.map_or(Ok(()), Err));
        (summary, wall, written)
    }
}

fn describe(entry: &mut TestEntry, TestResult { outcome, agent, attempts, .. }: &TestResult) {
    entry.duration_ms = outcome.duration.as_millis() as u64;
    entry.flaky_retries = outcome.flaky_retries;
    entry.agent = agent.clone();
    entry.facts = outcome.facts.clone();
    entry.attempts = (*attempts).max(entry.timeline.len() as u32);
    entry.warnings = outcome.warnings.iter().map(|warning| warning.message.clone()).collect();
    let warm = || outcome.effects.iter().filter_map(|effect| Some((effect.warm.as_ref()?, effect.setup)));
    entry.warm_logs = Vec::from_iter(BTreeSet::from_iter(warm().map(|(warm, _)| warm.log_dir.to_string())));
    entry.warm_setup_ms = warm().filter_map(|(_, setup)| Some(setup?.as_millis() as u64)).reduce(u64::saturating_add);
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
        Verdict::Blocked { prerequisite } => {
            entry.skip_reason = Some(format!("prerequisite {prerequisite} did not pass"));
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
