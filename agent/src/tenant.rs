//! What one run has in one slot, and how a test gets from there to its verdict: admission, each try with its log, and
//! the sweep after it.

use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;
use std::{fs, io};

use futures_util::future::join;
use relux_engine::{Admission, Attempt, DebugServer, Retry, Runner, TestLog};
use relux_files::{at_path, remove_folder};
use relux_model::agent::FromAgent;
use relux_model::attach::DebugOptions;
use relux_model::log::{self, Info, clip};
use relux_model::trace::{TraceContext, attempt_span_id};
use relux_model::verdict::{Outcome, Verdict, Warning};
use relux_terminal::{Sandbox, Supervisor};
use tokio::sync::mpsc;

use crate::attach_registry::AttachGuard;
use crate::helpers::Helpers;
use crate::slot::SlotJob;
use crate::{Outgoing, PreparedRun};

pub(crate) struct SlotExecutor {
    pub stage: Arc<PreparedRun>,
    runner: Box<dyn Runner>,
    /// Under full isolation. It lasts for one try, or for as long as effects are warm in it.
    sandbox: Option<Rc<Sandbox>>,
    debug_server: Rc<DebugServer>,
    outbox: mpsc::Sender<Outgoing>,
    /// When it took up its latest test.
    taken_up: Instant,
}

struct Try {
    retries: u32,
    timeout_multiplier: f64,
    debug_options: DebugOptions,
}

impl SlotExecutor {
    pub fn new(stage: Arc<PreparedRun>, outbox: mpsc::Sender<Outgoing>) -> Self {
        Self {
            runner: stage.suite.clone().runner(),
            stage,
            sandbox: None,
            debug_server: Rc::default(),
            outbox,
            taken_up: Instant::now(),
        }
    }

    /// Ends what is warm, and returns the warnings about it.
    pub async fn leave(mut self) -> Vec<String> {
        self.runner.teardown().await;
        self.close_sandbox().await;
        let mut warnings = self.runner.take_warnings();
        self.stage.host.mask.apply(warnings.iter_mut().collect());
        warnings
    }

    async fn close_sandbox(&mut self) {
        if let Some(sandbox) = self.sandbox.take().and_then(Rc::into_inner) {
            sandbox.close().await;
        }
    }

    /// Returns the outcome, and the log folder if there is one. An error is the host's fault.
    pub async fn run(
        &mut self,
        job: &SlotJob,
        helpers: &mut Helpers,
        attach_guard: &mut AttachGuard,
    ) -> io::Result<(Outcome, Option<PathBuf>)> {
        self.taken_up = Instant::now();
        let stage = self.stage.clone();
        let folder = stage
            .host
            .run_dir
            .join(&stage.suite.tests()[job.order.test].log_dir);
        tracing::debug!(
            run_id = stage.host.run_id,
            test = info(job, 0).id,
            slot = job.order.slot,
            "test started"
        );
        let _turn = stage.turns[job.order.test].lock().await;
        remove_folder(&folder).map_err(at_path(&folder))?;
        if let Some(inputs) = &stage.inputs {
            tokio::select! {
                fetched = inputs.fetch(&stage, job.order.test) => fetched?,
                cause = job.stop.fired() => return Ok((Verdict::NotStarted(cause).into(), None)),
            }
        }
        self.prepare_fixtures(job).await;
        let not_admitted = |verdict: Verdict| Outcome {
            facts: stage.suite.facts(job.order.test),
            ..verdict.into()
        };
        let mut outcome = match stage.suite.admission(job.order.test) {
            Admission::Invalid(error) => {
                return Ok((
                    not_admitted(Verdict::Invalid(Box::new(error.clone()))),
                    None,
                ));
            }
            Admission::Skip(why) => {
                let verdict = Verdict::Skipped(Box::new(why.clone()));
                TestLog::create(folder.clone(), &stage.host)?.finish(info(job, 0), &verdict)?;
                not_admitted(verdict)
            }
            Admission::Run(retry) => {
                self.run_with_retries(job, helpers, attach_guard, *retry, &folder)
                    .await?
            }
        };
        outcome.warnings.extend(
            self.runner
                .take_warnings()
                .into_iter()
                .map(|message| Warning {
                    message,
                    location: None,
                }),
        );
        stage.host.mask.apply(outcome.texts());
        if let Some(workspace) = &stage.workspace {
            let here = workspace.root().to_string_lossy();
            outcome
                .texts()
                .into_iter()
                .for_each(|text| *text = text.replace(&*here, workspace.caller_root()));
        }
        Ok((outcome, Some(folder)))
    }

    async fn prepare_fixtures(&mut self, job: &SlotJob) {
        if !self
            .runner
            .prepare_fixtures(job.order.test, &job.stop)
            .await
        {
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
    ) -> io::Result<Outcome> {
        let (mut retries, mut timeout_multiplier) = (0, self.stage.host.timeout_multiplier);
        loop {
            let (was_warm, supervisor) = (self.sandbox.is_some(), self.supervisor(helpers).await?);
            // Only a failure that is final is worth holding.
            let debug_options = self.stage.host.debug_options;
            let debug_options = DebugOptions {
                hold: debug_options.hold.filter(|_| retries >= retry.times),
                ..debug_options
            };
            let outcome = self
                .try_once(
                    job,
                    supervisor.clone(),
                    attach_guard,
                    folder,
                    Try {
                        retries,
                        timeout_multiplier,
                        debug_options,
                    },
                )
                .await?;
            // The sweep has left nothing in it to wait for.
            if !supervisor.is_broken()
                && self.stage.suite.tests()[job.order.test]
                    .requirements
                    .warm
                    .is_empty()
                && !was_warm
            {
                self.sandbox = None;
            }
            if !outcome.verdict.is_failure() || retries >= retry.times || job.stop.cause().is_some()
            {
                return Ok(outcome);
            }
            retries += 1;
            timeout_multiplier *= retry.multiplier;
            shelve(folder, retries).map_err(at_path(folder))?;
            self.prepare_fixtures(job).await;
        }
    }

    async fn supervisor(&mut self, helpers: &mut Helpers) -> io::Result<Supervisor> {
        match (&self.stage.host.sandbox, &self.sandbox) {
            (_, Some(sandbox)) => sandbox.supervisor(),
            (Some(layout), None) => {
                let (sandbox, supervisor) = helpers.sandbox(&self.stage.host, layout).await?;
                self.sandbox = Some(Rc::new(sandbox));
                Ok(supervisor)
            }
            (None, None) => helpers.supervisor(),
        }
    }

    async fn try_once(
        &self,
        job: &SlotJob,
        supervisor: Supervisor,
        attach_guard: &mut AttachGuard,
        folder: &Path,
        Try {
            retries,
            timeout_multiplier,
            debug_options,
        }: Try,
    ) -> io::Result<Outcome> {
        let (lease, outbox, mask) = (
            job.order.lease,
            self.outbox.clone(),
            self.stage.host.mask.clone(),
        );
        let (host, test) = (&self.stage.host, &self.stage.suite.tests()[job.order.test]);
        let below_this_try = |trace: &TraceContext| {
            trace.variables(attempt_span_id(
                &host.run_id,
                [&test.path, &test.name],
                lease,
                retries + 1,
            ))
        };
        let lead_us = self.taken_up.elapsed().as_micros() as u64;
        let (stop, mut pauses) = self.debug_server.begin(debug_options, &mask, &job.stop);
        let attempt = Attempt {
            host: self.stage.host.clone(),
            log: TestLog::create(folder.to_owned(), &self.stage.host)?,
            supervisor,
            sandbox: self.sandbox.clone(),
            stop,
            debug_server: self.debug_server.clone(),
            timeout_multiplier,
            trace_variables: host.trace.as_ref().map(below_this_try).unwrap_or_default(),
            // Progress is not worth waiting for: with a full queue it is dropped.
            report_waiting: Rc::new(move |mut step| {
                mask.apply(vec![&mut step]);
                let _ = outbox.try_send(
                    FromAgent::Waiting {
                        lease,
                        step: clip(&step, 300).into_owned(),
                    }
                    .into(),
                );
            }),
            ports: Default::default(),
        };
        let report_pauses = async {
            while let Some(pause) = pauses.recv().await {
                let _ = self
                    .outbox
                    .send(FromAgent::Paused { lease, pause }.into())
                    .await;
            }
        };
        let ran = tokio::select! {
            biased;
            ran = self.runner.run(job.order.test, &attempt) => ran,
            (never, ()) = join(self.debug_server.attend(&attempt, &mut attach_guard.visitors), report_pauses) => never,
        };
        self.debug_server.end(&attempt);
        attempt.sweep().await;
        let (ran, duration) = (ran.map_err(io::Error::other)?, attempt.log.elapsed());
        let mut outcome = Outcome {
            duration,
            flaky_retries: retries,
            effects: ran.effects,
            facts: ran.facts,
            ..ran.verdict.into()
        };
        // Only here are the pieces of a near miss in their order.
        self.stage.host.mask.apply(outcome.texts());
        outcome.warnings = attempt.conclude(
            Info {
                lead_us,
                ..info(job, retries)
            },
            &outcome.verdict,
        )?;
        Ok(outcome)
    }
}

fn info(job: &SlotJob, retries: u32) -> Info<'_> {
    let test = &job.stage.suite.tests()[job.order.test];
    job.stage
        .host
        .info(&test.id, &test.name, &test.path, retries + 1)
}

/// Moves the try that has just ended into a folder of its own, so that the next starts from nothing.
fn shelve(folder: &Path, number: u32) -> io::Result<()> {
    let (shelf, earlier) = (
        folder.join(log::attempt_folder(number)),
        (1..=number).map(log::attempt_folder),
    );
    let shelves: Vec<PathBuf> = earlier.map(|name| folder.join(name)).collect();
    remove_folder(&shelf)?;
    fs::create_dir(&shelf)?;
    for entry in fs::read_dir(folder)?.collect::<io::Result<Vec<_>>>()? {
        if !shelves.contains(&entry.path()) {
            fs::rename(entry.path(), shelf.join(entry.file_name()))?;
        }
    }
    Ok(())
}
