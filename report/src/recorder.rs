//! Turns a run's events into its run directory.

use std::io;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use chrono::Utc;
use relux_files::at_path;
use relux_model::event::{Event, EventKind};
use relux_model::plan::{Plan, PlannedEffect};
use serde::{Deserialize, Serialize};

use crate::progress::Progress;
use crate::shard::ShardPlan;
use crate::summary::{self, Origin, RejectedFile, RunInfo};
use crate::{Formats, RunDir, Summary, Tally, pages, write_reports};

/// A coordinator stores this as JSON, so a new field needs a default.
#[derive(Clone, Default, Serialize, Deserialize)]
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
    #[serde(rename = "roster")]
    pub shard_plan: Option<ShardPlan>,
    /// Results that the same command has had already, and that belong in the same reports.
    #[serde(skip)]
    pub earlier: Summary,
    /// When the command was given, if it is this process that submits the run.
    #[serde(skip)]
    pub started: Option<Instant>,
}

impl RunOptions {
    /// For a run that ends now, as far as the options tell.
    pub fn run_info(&self, run_id: &str) -> RunInfo {
        let from_env = || {
            ["HOSTNAME", "HOST"]
                .into_iter()
                .find_map(|variable| std::env::var(variable).ok())
        };
        RunInfo {
            run_id: run_id.to_owned(),
            timestamp: Utc::now().to_rfc3339(),
            hostname: self
                .hostname
                .clone()
                .or_else(from_env)
                .unwrap_or_else(|| "unknown".to_owned()),
            format_version: summary::FORMAT_VERSION,
            suite: Some(self.suite.clone()),
            is_whole: Some(false),
            name: self.name.clone(),
            revision: self.revision.clone(),
            origin: self.origin.clone(),
            ..RunInfo::default()
        }
    }
}

pub struct Recorder<'a> {
    pub plan: &'a Plan,
    pub tally: Tally,
    pub dir: &'a RunDir,
    options: RunOptions,
    began: Instant,
    progress: Progress,
    /// From the command to the scheduler's time 0. No event can arrive before it happens, so the least is the closest.
    submitted: Option<Duration>,
    /// The first page that could not be written.
    fault: Option<io::Error>,
}

impl<'a> Recorder<'a> {
    pub fn new(dir: &'a RunDir, plan: &'a Plan, options: RunOptions) -> io::Result<Self> {
        pages::write_assets(&dir.path)?;
        if let Some(shard_plan) = &options.shard_plan {
            let path = dir.path.join(ShardPlan::FILE_NAME);
            std::fs::write(&path, serde_json::to_vec(shard_plan)?).map_err(at_path(&path))?;
        }
        let tally = Tally::new(plan, &options);
        let blank = Summary {
            effects: Vec::new(),
            ..tally.summary(plan, &options, &dir.id, Duration::ZERO)
        };
        let progress = Progress::begin(&dir.path, &blank)?;
        Ok(Self {
            plan,
            tally,
            dir,
            options,
            began: Instant::now(),
            progress,
            submitted: None,
            fault: None,
        })
    }

    /// As [`Tally::record`].
    pub fn record(&mut self, event: &Event) -> bool {
        if !self.tally.record(self.plan, event) {
            return false;
        }
        let bound = self
            .options
            .started
            .map(|started| started.elapsed().saturating_sub(event.at));
        self.submitted = bound.into_iter().chain(self.submitted).min();
        if let EventKind::TestFinished { test, .. } = event.kind {
            let (entry, log_dir) = (self.tally.entry(test), &self.plan.tests[test].log_dir);
            let pages = entry.log_dir.as_ref().map_or(Ok(()), |_| {
                pages::write_event_pages(&self.dir.path, log_dir, entry)
            });
            self.fault = self
                .fault
                .take()
                .or(pages.and(self.progress.note(test, entry)).err());
        }
        true
    }

    /// What the run as a whole has shown that the user should know.
    pub fn advice(&self) -> Vec<String> {
        self.tally.costs.advice()
    }

    /// Writes the summary and the reports. The summary is returned even if some file could not be written.
    pub fn finish(self, last_event: Duration) -> (Summary, Duration, io::Result<()>) {
        pages::write_warm_pages(&self.dir.path);
        let (wall, folder, options) = (
            self.began.elapsed().max(last_event),
            &self.dir.path,
            &self.options,
        );
        let mut summary = self
            .tally
            .summary(self.plan, options, &self.dir.id, last_event);
        summary.run = RunInfo {
            is_whole: summary
                .run
                .is_whole
                .map(|is_whole| is_whole && self.fault.is_none()),
            submitted_ms: self.submitted.map(|it| it.as_millis() as u64),
            finished_ms: Some(last_event.as_millis() as u64),
            ..summary.run
        };
        let (earlier, offset) = (
            &options.earlier,
            options.earlier.run.finished_ms.unwrap_or(0),
        );
        for stint in summary.tests.iter_mut().flat_map(|test| &mut test.timeline) {
            (stint.start_ms, stint.end_ms) = (stint.start_ms + offset, stint.end_ms + offset);
        }
        summary.tests.splice(0..0, earlier.tests.iter().cloned());
        summary
            .run
            .notices
            .splice(0..0, earlier.run.notices.iter().cloned());
        summary.run.duration_ms += earlier.run.duration_ms;
        summary.run.finished_ms = summary.run.finished_ms.map(|it| it + offset);
        let wall = wall + Duration::from_millis(earlier.run.wall_ms.unwrap_or(0));
        summary.run.wall_ms = Some(wall.as_millis() as u64);
        let written = write_reports(
            folder,
            &summary,
            &options.root,
            Formats {
                tap: options.tap,
                junit: options.junit,
            },
        )
        .and_then(|()| self.progress.remove(folder))
        .and(self.fault.map_or(Ok(()), Err));
        (summary, wall, written)
    }
}
