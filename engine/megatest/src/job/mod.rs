//! Runs one job, from its testconfig to its verdict.
//!
//! `prepare` makes the job's folder, `steps` runs its runscript and ezsteps, `waivers` may excuse
//! a failure, and `verdict` words the result. `commands` and `triggers` start the processes.

mod commands;
mod prepare;
mod steps;
mod triggers;
mod verdict;
mod waivers;

use std::rc::Rc;
use std::time::Duration;

use relux_engine::{Attempt, AttemptResult, Stop, scale};
use relux_files::FileError;
use relux_model::verdict::{Failure, StopCause};
use relux_model::{Blame, Fault};
use relux_terminal::{StartError, Terminal, TerminalError};
use tokio::task::{JoinError, spawn_blocking};

use prepare::ReadyJob;
pub(crate) use prepare::{Prepared, prepare};

use crate::area::Area;
use crate::config::seconds;
use crate::handover::{self, HandoverError};
use crate::records::{
    COMPLETED, INCOMPLETE, JobKey, JobRecord, KILLED, LAUNCHED, NO_STATUS, RUNNING, RecordStore,
    RecordsError, StateAndStatus, now,
};
use crate::shell::ShellError;

/// The file in a job's folder that takes all output which no step's log does.
const LAUNCH_LOG: &str = "mt_launch.log";

/// Why this host could not give a job a verdict. A fault of the test's own is a verdict instead.
#[derive(Debug, thiserror::Error)]
pub(crate) enum JobError {
    #[error(transparent)]
    Records(#[from] RecordsError),
    #[error(transparent)]
    File(#[from] FileError),
    #[error(transparent)]
    Handover(#[from] HandoverError),
    /// The command of a `[skip] script` could not be run to its end.
    #[error(transparent)]
    SkipScript(#[from] ShellError),
    /// Only `/bin/sh` is ever started, so even a program that is refused is the host's fault.
    #[error(transparent)]
    Start(#[from] StartError),
    /// A command's output could not be stored in the run directory.
    #[error(transparent)]
    Output(#[from] TerminalError),
    /// Work on another thread has panicked.
    #[error(transparent)]
    Thread(#[from] JoinError),
}

impl Blame for JobError {
    fn fault(&self) -> Fault {
        Fault::Host
    }
}

/// Why a job's commands did not run to their end.
enum Interruption {
    /// The job has passed its `runtimelim`, or the run is being stopped.
    Stopped(StopCause),
    Error(JobError),
}

impl<E: Into<JobError>> From<E> for Interruption {
    fn from(error: E) -> Self {
        Self::Error(error.into())
    }
}

/// Which job is run, and where.
#[derive(Clone, Copy)]
pub(crate) struct JobContext<'a> {
    pub area: &'a Area,
    pub key: &'a JobKey,
    /// The name of this process's lock, for [`JobRecord::owner`].
    pub owner: &'a str,
    pub records: &'a RecordStore,
    pub attempt: &'a Attempt,
}

/// What a job has come to.
struct JobEnd {
    record: JobRecord,
    /// Why it did not simply pass.
    failure: Failure,
    /// Why it was stopped, if it was.
    stopped: Option<StopCause>,
}

/// Runs a job that has been prepared, and leaves its results in its log folder.
pub(crate) async fn run(
    context: JobContext<'_>,
    prepared: Prepared,
) -> Result<AttemptResult, JobError> {
    let end = match prepared {
        Prepared::Ready(job) => RunningJob::start(context, *job)?.run().await?,
        Prepared::Skipped(reason) => context.end_at_once("SKIP", reason)?,
        Prepared::Invalid(reason) => context.end_at_once("FAIL", reason)?,
    };
    handover::write_record(context.attempt.log.folder(), &end.record)?;

    let facts = vec![
        ("state".to_owned(), end.record.state.clone()),
        ("status".to_owned(), end.record.status.clone()),
    ];
    Ok(AttemptResult {
        verdict: end.into_verdict(context.attempt),
        effects: Vec::new(),
        facts,
    })
}

impl JobContext<'_> {
    /// The record of an attempt that starts now.
    fn new_record(&self) -> JobRecord {
        JobRecord {
            key: self.key.clone(),
            started: now(),
            host: self.attempt.host.name.clone(),
            owner: self.owner.to_owned(),
            attempt: fastrand::u64(1..),
            ..JobRecord::default()
        }
    }

    /// Completes the job without running any of its commands.
    fn end_at_once(&self, status: &str, reason: String) -> Result<JobEnd, RecordsError> {
        let mut record = self.new_record();
        record.set(COMPLETED, status);
        self.records.put(&record)?;
        let failure = Failure {
            summary: reason,
            ..Failure::default()
        };
        Ok(JobEnd {
            record,
            failure,
            stopped: None,
        })
    }

    /// Changes the job's record, which the test's own calls may be changing too.
    fn update(&self, change: impl FnOnce(&mut JobRecord)) -> Result<JobRecord, RecordsError> {
        self.records.update(self.key, change)
    }
}

/// A job whose commands are being run.
struct RunningJob<'a> {
    context: JobContext<'a>,
    job: ReadyJob,
    /// The attempt's own stop, and the job's `runtimelim`.
    stop: Stop,
    /// The terminals of its commands so far. They stay open until the job ends.
    commands: Vec<Rc<Terminal>>,
    /// The terminals of the triggers that have been started.
    triggers: Vec<Rc<Terminal>>,
    /// How many of the record's changes the triggers have seen.
    changes_seen: usize,
    /// Why it has not simply passed so far.
    failure: Failure,
}

impl<'a> RunningJob<'a> {
    /// Records the job as running, and starts its clock.
    fn start(context: JobContext<'a>, job: ReadyJob) -> Result<Self, RecordsError> {
        let mut record = context.new_record();
        record.set(LAUNCHED, NO_STATUS);
        record.set(RUNNING, NO_STATUS);
        record.is_under_way = true;
        context.records.put(&record)?;

        let attempt = context.attempt;
        let own_limit = job.test.config.get("requirements", "runtimelim");
        let limit = own_limit.or(context.area.config.get("setup", "runtimelim"));
        let stop = match limit.and_then(seconds).map(Duration::from_secs) {
            Some(limit) => attempt
                .stop
                .with_limit(scale(limit, attempt.timeout_multiplier)),
            None => attempt.stop.clone(),
        };
        Ok(Self {
            context,
            job,
            stop,
            commands: Vec::new(),
            triggers: Vec::new(),
            changes_seen: 0,
            failure: Failure::default(),
        })
    }

    async fn run(mut self) -> Result<JobEnd, JobError> {
        self.fire_triggers().await?;
        let mut stopped = None;
        let ending = match self.run_script_and_steps().await {
            Ok(ending) => self.apply_waivers(ending).await?,
            Err(Interruption::Stopped(cause)) => ending_after(stopped.insert(cause)),
            Err(Interruption::Error(error)) => return Err(error),
        };
        let record = self.context.update(|record| {
            record.runtime = now().saturating_sub(record.started);
            record.set(&ending.state, &ending.status);
            record.is_under_way = false;
        })?;

        self.fire_triggers().await?;
        self.wait_for_triggers().await;
        self.close_terminals().await?;
        if self.context.area.is_on_an_agent() {
            self.send_folder().await?;
        }
        Ok(JobEnd {
            record,
            failure: self.failure,
            stopped,
        })
    }

    async fn send_folder(&self) -> Result<(), JobError> {
        // What is left running could go on writing.
        self.context.attempt.sweep().await;
        let folder = self.job.folder.clone();
        let logs = self.context.attempt.log.folder().to_owned();
        Ok(spawn_blocking(move || handover::send_folder(&folder, &logs)).await??)
    }
}

/// What a job that was stopped is recorded as.
fn ending_after(cause: &StopCause) -> StateAndStatus {
    match cause {
        StopCause::TestTimeout(_) => StateAndStatus::new(KILLED, KILLED),
        _ => StateAndStatus::new(INCOMPLETE, NO_STATUS),
    }
}
