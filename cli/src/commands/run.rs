//! `relux run`: plans, hands the plan to a backend, and feeds the events that come back to their consumers.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use relux_engine::manifest::Manifest;
use relux_engine::scale;
use relux_protocol::event::{Event, EventKind};
use relux_protocol::plan::{Isolation, Plan};
use relux_protocol::verdict::{StopCause, Verdict};
use relux_report::summary::{Outcome, RejectedFile, Status};
use relux_report::{Recorder, RunDir, RunOptions, StoredRun};
use tokio::sync::{mpsc, watch};

use crate::args::{self, Order, Run, Strategy};
use crate::client::{self, Backend, Submission, Update};
use crate::console::{self, Console, Diagnostics};
use crate::selection::{Selection, Workplace, caller_env};
use crate::signals::Signals;

/// Updates that wait for the console. A full queue slows the coordinator's sending, and no test.
const UPDATE_QUEUE: usize = 256;

pub async fn run(args: Run) -> Result<Status> {
    let workplace = Workplace::open(args.project.manifest.as_deref())?;
    let project = &workplace.project;
    let selection =
        if args.rerun { select_for_rerun(&workplace) } else { Some(workplace.select(&args.files, &args.tests)?) };
    let Some(selection) = selection else { return Ok(Status::Ok) };
    let (manifest, given) = (with_options(&project.manifest, &args), client::given_variables(&args.env)?);
    let env = caller_env().with("--env", given.clone());
    let suite = Arc::new(workplace.load(&selection, manifest.clone(), args.timeout_multiplier, env)?);

    let on_fleet = args.fleet.remote.is_some() || args.fleet.launch.is_some();
    let mut diagnostics = Diagnostics::new(&suite);
    // On a fleet it is the agents who decide the markers, and each skip is shown when it comes back.
    if !on_fleet {
        diagnostics.show_skips();
    }
    diagnostics.show_findings();

    let mut plan = Plan {
        keep_order: args.order == Order::Source,
        priority: args.fleet.priority,
        fail_fast: args.strategy == Strategy::FailFast,
        suite_timeout: scale(manifest.timeout.suite.0, args.timeout_multiplier),
        // Only a standing fleet can get more agents than it has now.
        agent_wait: if args.fleet.remote.is_some() { manifest.fleet.agent_wait.0 } else { Duration::ZERO },
        ..workplace.plan(&suite, &manifest)
    };
    if plan.tests.len() > 1 && !plan.keep_order && (on_fleet || plan.jobs > 1) {
        StoredRun::recall_durations(&project.out(), &mut plan.tests);
    }
    let mut signals = Signals::catch()?;
    let backend = tokio::select! {
        backend = Backend::open(&args.fleet, &workplace, &manifest, &suite, &plan, given) => backend?,
        _ = signals.next() => anyhow::bail!("interrupted before the run began"),
    };
    let out = project.out();
    let unwritable =
        || format!("cannot write the run directory in {}; check its permissions and free space", out.display());
    let dir = RunDir::create(&out).with_context(unwritable)?;

    let rejected = suite.rejected().into_iter().map(|it| RejectedFile { path: it.path, message: it.message });
    let options = RunOptions {
        suite: project.name(),
        root: project.root.clone(),
        name: args.reports.run_name,
        revision: args.reports.revision,
        tap: args.reports.tap,
        junit: args.reports.junit,
        rejected: rejected.chain(selection.missing).collect(),
        effects: suite.effects().to_vec(),
    };
    let mut consumers = Consumers {
        recorder: Recorder::new(&dir, &plan, options).with_context(unwritable)?,
        console: Console::new(diagnostics, &plan, &dir.path, on_fleet, args.reports.progress),
        last_event: Duration::ZERO,
    };
    let submission =
        Submission { plan: plan.clone(), suite: suite.clone(), run_id: dir.id.clone(), run_dir: dir.path.clone() };
    consumers.follow(backend, submission, &mut signals).await;

    let (summary, wall, written) = consumers.recorder.finish();
    consumers.console.finish(&summary, wall);
    written.context("the run directory is not complete")?;
    Ok(summary.status())
}

fn select_for_rerun(workplace: &Workplace) -> Option<Selection> {
    let Some(earlier) = StoredRun::latest_finished(&workplace.project.out()).and_then(|run| run.summary) else {
        console::line("no previous runs found");
        return None;
    };
    if earlier.rejected.is_empty() && earlier.count(Outcome::Pass) == earlier.tests.len() {
        console::line(&format!("nothing to rerun: every test passed in run {}", earlier.run.run_id));
        return None;
    }
    Some(workplace.select_unpassed(&earlier))
}

fn with_options(manifest: &Manifest, args: &Run) -> Manifest {
    let mut manifest = manifest.clone();
    manifest.run.jobs = args.jobs.unwrap_or(manifest.run.jobs);
    manifest.isolation.mode = match args.isolation {
        Some(args::Isolation::Process) => Isolation::Process,
        Some(args::Isolation::Full) => Isolation::Full,
        None => manifest.isolation.mode,
    };
    manifest.timeout.test = args.test_timeout.unwrap_or(manifest.timeout.test);
    manifest.timeout.suite = args.suite_timeout.unwrap_or(manifest.timeout.suite);
    manifest.flaky.max_retries = args.flaky_retries.unwrap_or(manifest.flaky.max_retries);
    manifest.flaky.timeout_multiplier = args.flaky_multiplier.unwrap_or(manifest.flaky.timeout_multiplier);
    manifest.fleet.agent_wait = args.fleet.agent_wait.unwrap_or(manifest.fleet.agent_wait);
    manifest
}

struct Consumers<'a> {
    recorder: Recorder<'a>,
    console: Console<'a>,
    last_event: Duration,
}

impl Consumers<'_> {
    fn take(&mut self, event: &Event) {
        self.last_event = event.at;
        if self.recorder.record(event) {
            self.console.show(event);
        }
    }

    /// Returns when every test has its verdict, even if the backend never gave it one.
    async fn follow(&mut self, backend: Backend, submission: Submission, signals: &mut Signals) {
        let ((sender, mut updates), (stop, stopped)) = (mpsc::channel(UPDATE_QUEUE), watch::channel(None));
        let execution = tokio::spawn(backend.execute(submission, sender, stopped));
        let ending = loop {
            tokio::select! {
                update = updates.recv() => match update {
                    Some(Update::Event(event)) => self.take(&event),
                    Some(Update::Shipping(shipping)) => self.console.show_shipping(&shipping),
                    None => break execution.await.unwrap_or_else(|error| Err(error.into())),
                },
                signal = signals.next() => {
                    if stop.borrow().is_some() {
                        break Ok(());
                    }
                    stop.send_replace(Some(StopCause::Signal(signal)));
                    self.console.note("stopping: cleanups will still run. Interrupt again to stop at once");
                }
                () = self.console.redraw_due() => self.console.redraw(),
            }
        };
        let reason = ending.err().map(|error| format!("{error:#}"));
        let stopped = stop.borrow().clone().filter(|_| reason.is_none());
        for notice in self.recorder.advice().into_iter().chain(reason.clone()) {
            self.take(&Event { at: self.last_event, kind: EventKind::Notice(notice) });
        }
        for (test, is_running) in self.recorder.unsettled() {
            let verdict = match stopped.clone() {
                Some(cause) if is_running => Verdict::Cancelled { cause, at: None },
                Some(cause) => Verdict::NotStarted(cause),
                None => Verdict::Incomplete { reason: reason.clone().unwrap_or("the run ended without it".to_owned()) },
            };
            let result = Box::new(verdict.into());
            self.take(&Event { at: self.last_event, kind: EventKind::TestFinished { test, result } });
        }
    }
}
