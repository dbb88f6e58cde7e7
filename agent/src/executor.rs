//! What one run has in one slot, and how a test gets from there to its verdict: admission, each try
//! with its log, and the sweep after it.

use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;
use std::{fs, io};

use futures_util::future::join;
use relux_engine::{Admission, Attempt, DebugServer, EngineError, Retry, Runner, TestLog};
use relux_files::{FileError, remove_folder};
use relux_model::agent::FromAgent;
use relux_model::attach::DebugOptions;
use relux_model::ids::Lease;
use relux_model::log::{self, Info, clip};
use relux_model::trace::attempt_span_id;
use relux_model::verdict::{Outcome, Verdict, Warning};
use relux_terminal::{Sandbox, Supervisor};
use tokio::sync::mpsc;
use tokio::task::spawn_blocking;

use crate::attach_registry::AttachGuard;
use crate::helpers::Helpers;
use crate::slot::SlotJob;
use crate::{Outgoing, PreparedRun};

/// How much of a step is shown as what a test waits for.
const MAX_STEP_TEXT: usize = 300;

/// Runs one run's tests in one slot, and keeps what is warm between them.
pub(crate) struct SlotExecutor {
    pub run: Arc<PreparedRun>,
    runner: Box<dyn Runner>,
    /// The sandbox, if the run has them. It lasts for one try, or for as long as effects are warm
    /// in it.
    sandbox: Option<Rc<Sandbox>>,
    debug_server: Rc<DebugServer>,
    outbox: mpsc::Sender<Outgoing>,
    /// When it took up its latest test.
    taken_up: Instant,
}

/// A test that has its verdict.
pub(crate) struct Executed {
    pub outcome: Outcome,
    /// `None` if it has left no log.
    pub log_folder: Option<PathBuf>,
}

/// What differs between the tries of a flaky test.
#[derive(Clone, Copy)]
struct Try {
    /// How many came before it.
    retries: u32,
    timeout_multiplier: f64,
    /// Whether a failure would be final.
    is_last: bool,
}

impl SlotExecutor {
    pub fn new(run: Arc<PreparedRun>, outbox: mpsc::Sender<Outgoing>) -> Self {
        Self {
            runner: run.suite.clone().runner(),
            run,
            sandbox: None,
            debug_server: Rc::default(),
            outbox,
            taken_up: Instant::now(),
        }
    }

    /// Ends what is warm, and returns the warnings about it.
    pub async fn teardown(mut self) -> Vec<String> {
        self.runner.teardown().await;
        self.close_sandbox().await;
        let mut warnings = self.runner.take_warnings();
        self.run.host.mask.apply(warnings.iter_mut().collect());
        warnings
    }

    async fn close_sandbox(&mut self) {
        if let Some(sandbox) = self.sandbox.take().and_then(Rc::into_inner) {
            sandbox.close().await;
        }
    }

    /// Brings a test to its verdict.
    pub async fn execute(
        &mut self,
        job: &SlotJob,
        helpers: &mut Helpers,
        attach_guard: &mut AttachGuard,
    ) -> Result<Executed, EngineError> {
        self.taken_up = Instant::now();
        let run = &job.run;
        let test = job.assignment.test;
        let folder = run.host.run_dir.join(&job.test().log_dir);
        tracing::debug!(
            run_id = run.host.run_id,
            test = job.test().id,
            slot = job.assignment.slot,
            "test started"
        );

        let _lock = run.test_locks[test].lock().await;
        remove_folder(&folder).map_err(FileError::at(&folder))?;
        let without_log = |outcome| Executed {
            outcome,
            log_folder: None,
        };
        if let Some(inputs) = &run.inputs {
            tokio::select! {
                fetched = inputs.fetch(run, test) => fetched?,
                cause = job.stop.fired() => return Ok(without_log(Verdict::NotStarted(cause).into())),
            }
        }
        self.prepare_fixtures(job).await;

        let not_admitted = |verdict: Verdict| Outcome {
            facts: run.suite.facts(test),
            ..verdict.into()
        };
        let mut outcome = match run.suite.admission(test) {
            Admission::Invalid(error) => {
                let verdict = Verdict::Invalid(Box::new(error.clone()));
                return Ok(without_log(not_admitted(verdict)));
            }
            Admission::Skip(why) => {
                let verdict = Verdict::Skipped(Box::new(why.clone()));
                TestLog::create(folder.clone(), &run.host)?.finish(log_info(job, 0), &verdict)?;
                not_admitted(verdict)
            }
            Admission::Run(retry) => {
                let tries = self.run_with_retries(job, helpers, attach_guard, *retry, &folder);
                handing_on(job, &folder, tries).await?
            }
        };
        self.prepare_for_the_caller(&mut outcome);
        Ok(Executed {
            outcome,
            log_folder: Some(folder),
        })
    }

    /// Adds the warnings about warm effects, and masks secrets.
    fn prepare_for_the_caller(&self, outcome: &mut Outcome) {
        for message in self.runner.take_warnings() {
            outcome.warnings.push(Warning {
                message,
                location: None,
            });
        }
        self.run.host.mask.apply(outcome.texts());
    }

    async fn prepare_fixtures(&mut self, job: &SlotJob) {
        let is_anything_warm = self
            .runner
            .prepare_fixtures(job.assignment.test, &job.stop)
            .await;
        if !is_anything_warm {
            self.close_sandbox().await;
        }
    }

    async fn run_with_retries(
        &mut self,
        job: &SlotJob,
        helpers: &mut Helpers,
        attach_guard: &mut AttachGuard,
        retry: Retry,
        folder: &Path,
    ) -> Result<Outcome, EngineError> {
        let mut this_try = Try {
            retries: 0,
            timeout_multiplier: self.run.host.timeout_multiplier,
            is_last: retry.times == 0,
        };
        loop {
            let may_hold_warm_effects =
                self.sandbox.is_some() || !job.test().requirements.warm.is_empty();
            let supervisor = self.supervisor(helpers).await?;
            let outcome = self
                .try_once(job, supervisor.clone(), attach_guard, folder, this_try)
                .await?;
            // The sweep has left nothing in it to wait for.
            if !may_hold_warm_effects && !supervisor.is_broken() {
                self.sandbox = None;
            }
            if !outcome.verdict.is_failure() || this_try.is_last || job.stop.cause().is_some() {
                return Ok(outcome);
            }

            this_try.retries += 1;
            this_try.timeout_multiplier *= retry.multiplier;
            this_try.is_last = this_try.retries >= retry.times;
            archive_attempt(folder, this_try.retries).map_err(FileError::at(folder))?;
            self.prepare_fixtures(job).await;
        }
    }

    async fn supervisor(&mut self, helpers: &mut Helpers) -> Result<Supervisor, EngineError> {
        if let Some(sandbox) = &self.sandbox {
            return Ok(sandbox.supervisor()?);
        }
        let Some(layout) = &self.run.host.sandbox else {
            return helpers.supervisor();
        };
        let (sandbox, supervisor) = helpers.sandbox(&self.run.host, layout).await?;
        self.sandbox = Some(Rc::new(sandbox));
        Ok(supervisor)
    }

    async fn try_once(
        &self,
        job: &SlotJob,
        supervisor: Supervisor,
        attach_guard: &mut AttachGuard,
        folder: &Path,
        this_try: Try,
    ) -> Result<Outcome, EngineError> {
        let host = &self.run.host;
        let lease = job.assignment.lease;
        let lead_us = self.taken_up.elapsed().as_micros() as u64;
        // Only a failure that is final is worth holding.
        let debug_options = DebugOptions {
            hold: host.debug_options.hold.filter(|_| this_try.is_last),
            ..host.debug_options
        };
        let (stop, mut pauses) = self
            .debug_server
            .begin(debug_options, &host.mask, &job.stop);
        supervisor.configure(host.spawn_settings.clone());
        let attempt = Attempt {
            host: host.clone(),
            temp_folder: host.new_temp_folder(&supervisor),
            log: TestLog::create(folder.to_owned(), host)?,
            supervisor,
            sandbox: self.sandbox.clone(),
            stop,
            debug_server: self.debug_server.clone(),
            timeout_multiplier: this_try.timeout_multiplier,
            trace_variables: trace_variables(job, this_try.retries),
            report_waiting: self.waiting_reporter(lease),
            ports: Default::default(),
        };

        let report_pauses = async {
            while let Some(pause) = pauses.recv().await {
                // If nobody is left to hear of it, the test is being stopped anyway.
                let _ = self
                    .outbox
                    .send(FromAgent::Paused { lease, pause }.into())
                    .await;
            }
        };
        let serve_clients = attempt.serve_attach_clients(&mut attach_guard.clients);
        let result = tokio::select! {
            biased;
            result = self.runner.run(job.assignment.test, &attempt) => result,
            (never, ()) = join(serve_clients, report_pauses) => never,
        };
        attempt.end_debugging();
        attempt.sweep().await;

        let result = result?;
        let mut outcome = Outcome {
            duration: attempt.log.elapsed(),
            flaky_retries: this_try.retries,
            effects: result.effects,
            facts: result.facts,
            ..result.verdict.into()
        };
        // Only here are the pieces of a near miss in their order.
        host.mask.apply(outcome.texts());
        let info = Info {
            lead_us,
            ..log_info(job, this_try.retries)
        };
        outcome.warnings = attempt.conclude(info, &outcome.verdict)?;
        Ok(outcome)
    }

    /// Tells the scheduler which step a test is waiting on.
    fn waiting_reporter(&self, lease: Lease) -> Rc<dyn Fn(String)> {
        let outbox = self.outbox.clone();
        let mask = self.run.host.mask.clone();
        Rc::new(move |mut step| {
            mask.apply(vec![&mut step]);
            let step = clip(&step, MAX_STEP_TEXT).into_owned();
            // Progress is not worth waiting for: with a full queue it is dropped.
            let _ = outbox.try_send(FromAgent::Waiting { lease, step }.into());
        })
    }
}

/// Awaits a test's `tries`. If other tests wait for it, what it has changed among the shared
/// artifacts then goes into its log `folder`.
async fn handing_on(
    job: &SlotJob,
    folder: &Path,
    tries: impl Future<Output = Result<Outcome, EngineError>>,
) -> Result<Outcome, EngineError> {
    let handover = job.run.inputs.as_ref().map(|inputs| &inputs.handover);
    let Some(handover) = handover.filter(|handover| handover.is_prerequisite(job.assignment.test))
    else {
        return tries.await;
    };

    let lister = handover.clone();
    let baseline = spawn_blocking(move || lister.baseline())
        .await
        .map_err(EngineError::host)?;
    let outcome = tries.await?;

    let sender = handover.clone();
    let folder = folder.to_owned();
    let sent = spawn_blocking(move || sender.send(&baseline, &folder)).await;
    sent.map_err(EngineError::host)??;
    Ok(outcome)
}

/// The variables that put the spans of a test's programs below this try's, if the run is traced.
fn trace_variables(job: &SlotJob, retries: u32) -> Vec<(&'static str, String)> {
    let host = &job.run.host;
    let Some(trace) = &host.trace else {
        return Vec::new();
    };
    let test = job.test();
    let span = attempt_span_id(
        &host.run_id,
        [&test.path, &test.name],
        job.assignment.lease,
        retries + 1,
    );
    trace.variables(span)
}

fn log_info(job: &SlotJob, retries: u32) -> Info<'_> {
    let test = job.test();
    job.run
        .host
        .info(&test.id, &test.name, &test.path, retries + 1)
}

/// Moves the try that has just ended into a folder of its own, so that the next starts from
/// nothing.
fn archive_attempt(folder: &Path, number: u32) -> io::Result<()> {
    let archive_of = |number| folder.join(log::attempt_folder(number));
    let archive = archive_of(number);
    let all_archives = Vec::from_iter((1..=number).map(archive_of));
    remove_folder(&archive)?;
    fs::create_dir(&archive)?;
    for entry in fs::read_dir(folder)?.collect::<io::Result<Vec<_>>>()? {
        if !all_archives.contains(&entry.path()) {
            fs::rename(entry.path(), archive.join(entry.file_name()))?;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_earlier_try_keeps_its_own_files() {
        let folder = tempfile::tempdir().unwrap();
        let log = folder.path().join("shell.log");
        for number in [1, 2] {
            fs::write(&log, number.to_string()).unwrap();
            archive_attempt(folder.path(), number).unwrap();
        }
        let read = |path| fs::read_to_string(folder.path().join(path)).unwrap();
        assert_eq!(read("attempt-1/shell.log"), "1");
        assert_eq!(read("attempt-2/shell.log"), "2");
        assert!(!log.exists());
    }
}
