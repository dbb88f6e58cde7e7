//! Turns a run's events into its run directory.

use std::fs;
use std::time::{Duration, Instant};

use relux_files::FileError;
use relux_model::event::{Event, EventKind};
use relux_model::plan::{Plan, TestIndex};

use crate::progress::ProgressFile;
use crate::reports::{OptionalReports, write_reports};
use crate::shard::ShardPlan;
use crate::{ReportError, RunDir, RunOptions, Summary, Tally, pages};

/// The writer of one run directory. It is given each event of the run, and then ended.
pub struct RunRecorder<'a> {
    /// The run's plan.
    pub plan: &'a Plan,
    /// What the events so far add up to.
    pub tally: Tally,
    /// The run directory.
    pub dir: &'a RunDir,
    options: RunOptions,
    began: Instant,
    progress: ProgressFile,
    /// The time from the command to the scheduler's time 0. No event can arrive before it happens,
    /// so the least estimate is the closest.
    submitted: Option<Duration>,
    /// The first failure to write a test's page or its progress line.
    first_error: Option<ReportError>,
}

/// What a [`RunRecorder`] ends with.
pub struct RecordedRun {
    /// The run's results. They are here even if some file could not be written.
    pub summary: Summary,
    /// How long the run took, with the earlier rounds of the same command.
    pub wall: Duration,
    /// Whether every file of the run directory was written.
    pub written: Result<(), ReportError>,
}

impl<'a> RunRecorder<'a> {
    /// Writes the files that a run directory has from its start.
    pub fn begin(
        dir: &'a RunDir,
        plan: &'a Plan,
        options: RunOptions,
    ) -> Result<Self, ReportError> {
        pages::write_assets(&dir.path)?;
        if let Some(shard_plan) = &options.shard_plan {
            let path = dir.path.join(ShardPlan::FILE_NAME);
            let json = serde_json::to_vec(shard_plan).map_err(ReportError::malformed(&path))?;
            fs::write(&path, json).map_err(FileError::at(&path))?;
        }

        let tally = Tally::new(plan, &options);
        let mut blank = Summary {
            effects: Vec::new(),
            ..tally.summary(plan, &options, &dir.id, Duration::ZERO)
        };
        // They come last here, since the file's further lines name tests by their index in the plan.
        blank.tests.extend_from_slice(&options.earlier.tests);
        let progress = ProgressFile::create(&dir.path, &blank)?;
        Ok(Self {
            plan,
            tally,
            dir,
            options,
            began: Instant::now(),
            progress,
            submitted: None,
            first_error: None,
        })
    }

    /// Takes in an event, and writes the files of a test that it ends. Returns false for an event
    /// that [`Tally::record`] ignores.
    pub fn record(&mut self, event: &Event) -> bool {
        if !self.tally.record(self.plan, event) {
            return false;
        }
        if let Some(started) = self.options.started {
            let estimate = started.elapsed().saturating_sub(event.at);
            self.submitted = Some(self.submitted.map_or(estimate, |least| least.min(estimate)));
        }
        if let EventKind::TestFinished { test, .. } = event.kind {
            self.write_test_files(test);
        }
        true
    }

    fn write_test_files(&mut self, test: TestIndex) {
        let entry = self.tally.entry(test);
        let log_dir = self.plan.tests[test].log_dir.as_path();
        if entry.log_dir.is_some()
            && let Err(error) = pages::write_event_pages(&self.dir.path, log_dir, entry)
        {
            self.first_error.get_or_insert(error.into());
        }
        if let Err(error) = self.progress.add_result(test, entry) {
            self.first_error.get_or_insert(error);
        }
    }

    /// What the run as a whole has shown that the user should know.
    pub fn advice(&self) -> Vec<String> {
        self.tally.costs.advice()
    }

    /// Writes the summary and the reports. `last_event` is the time of the run's last event.
    pub fn end(self, last_event: Duration) -> RecordedRun {
        let folder = &self.dir.path;
        let options = &self.options;
        pages::write_warm_pages(folder);

        let earlier_wall = Duration::from_millis(options.earlier.run.wall_ms.unwrap_or(0));
        let wall = earlier_wall + self.began.elapsed().max(last_event);

        let mut summary = self
            .tally
            .summary(self.plan, options, &self.dir.id, last_event);
        if self.first_error.is_some() {
            summary.run.is_whole = Some(false);
        }
        summary.run.submitted_ms = self.submitted.map(|time| time.as_millis() as u64);
        summary.run.finished_ms = Some(last_event.as_millis() as u64);
        summary.run.wall_ms = Some(wall.as_millis() as u64);
        prepend_earlier_rounds(&mut summary, &options.earlier);

        let wanted = OptionalReports {
            tap: options.tap,
            junit: options.junit,
        };
        let written = write_reports(folder, &summary, &options.root, wanted)
            .and_then(|()| self.progress.remove())
            .and(self.first_error.map_or(Ok(()), Err));
        RecordedRun {
            summary,
            wall,
            written,
        }
    }
}

/// Puts the results of `earlier` before those of `summary`, in the lists and in time.
fn prepend_earlier_rounds(summary: &mut Summary, earlier: &Summary) {
    let offset = earlier.run.finished_ms.unwrap_or(0);
    for attempt in summary.tests.iter_mut().flat_map(|test| &mut test.timeline) {
        attempt.start_ms += offset;
        attempt.end_ms += offset;
    }
    if let Some(finished_ms) = &mut summary.run.finished_ms {
        *finished_ms += offset;
    }

    summary.tests.splice(0..0, earlier.tests.iter().cloned());
    summary
        .run
        .notices
        .splice(0..0, earlier.run.notices.iter().cloned());
    summary.run.duration_ms += earlier.run.duration_ms;
}
