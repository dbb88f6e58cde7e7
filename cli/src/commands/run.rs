//! `relux run`: plans, hands the plan to a backend, and feeds the events that come back to their consumers.

use std::sync::Arc;

use anyhow::{Context, Result};
use relux_engine::manifest::Manifest;
use relux_engine::scale;
use relux_protocol::plan::Plan;
use relux_report::summary::{Outcome, RejectedFile, Status};
use relux_report::{Recorder, RunDir, RunOptions, StoredRun, Summary};
use tokio::sync::{mpsc, watch};

use super::follow::Consumers;
use super::start::{Start, Started, submission};
use crate::args::{Order, Progress, Run, Strategy};
use crate::client::{self, Backend, Submission, Update};
use crate::console::{self, Console, Diagnostics};
use crate::debugger::{Debugger, Dialect};
use crate::selection::{ProjectContext, Selection, caller_env};
use crate::sharding::Sharding;

pub async fn run(args: Run) -> Result<Status> {
    let start = Start::now();
    let context = ProjectContext::open(args.project.manifest.as_deref())?;
    let (project, sharding) = (&context.project, Sharding::new(&args.sharding)?);
    let (selection, plan_digest) = match args.rerun.then(|| run_to_repeat(&context)) {
        None => (
            context.select(&args.files, &args.tests)?,
            context.plan_digest(),
        ),
        // It is a part of that run's plan, even if a test has been mended since.
        Some(Some(earlier)) => (
            context.select_unpassed(&earlier),
            earlier.run.origin.plan_digest,
        ),
        Some(None) => return Ok(Status::Ok),
    };
    let manifest = with_options(&project.manifest, &args);
    let env = caller_env().with("--env", client::given_variables(&args.env)?);
    let load = |selection: &Selection| {
        context.load(
            selection,
            manifest.clone(),
            args.timeout_multiplier,
            env.clone(),
        )
    };
    let (suite, shard_plan) = sharding
        .load(&context, &selection, load)
        .map(|(suite, shard_plan)| (Arc::new(suite), shard_plan))?;

    let on_fleet = args.fleet.is_used();
    let mut diagnostics = Diagnostics::new(&suite);
    // On a fleet it is the agents who decide the markers, and each skip is shown when it comes back.
    if !on_fleet {
        diagnostics.show_skips();
    }
    diagnostics.show_findings();

    let mut plan = Plan {
        keep_order: args.order == Order::Source,
        fail_fast: args.strategy == Strategy::FailFast,
        suite_timeout: scale(manifest.timeout.suite.0, args.timeout_multiplier),
        ..context.plan(&suite, &manifest)
    };
    sharding.apply_durations(&mut plan);
    let debugger = args
        .debug
        .then(|| Debugger::new(&suite, &mut plan, Dialect::Relux, None))
        .transpose()?;
    if plan.tests.len() > 1 && !plan.keep_order && (on_fleet || plan.jobs > 1) {
        StoredRun::recall_durations(&project.out(), &mut plan.tests);
    }
    let Started {
        backend,
        mut signals,
        collector,
        hooks,
        mut options,
        run_id,
    } = start
        .open(
            &context,
            &manifest,
            &suite,
            &mut plan,
            &args.fleet,
            &args.env,
            &args.reports.otlp,
        )
        .await?;
    let rejected = suite.rejected().into_iter().map(|it| RejectedFile {
        path: it.path,
        message: it.message,
    });
    (options.origin.plan_digest, options.origin.shard) = (plan_digest, sharding.shard);
    let options = RunOptions {
        name: args.reports.run_name,
        revision: args.reports.revision,
        tap: args.reports.tap,
        junit: args.reports.junit,
        rejected: rejected.chain(selection.missing).collect(),
        shard_plan,
        ..options
    };
    let out = project.out();
    let submission = Submission {
        is_detached: args.fleet.detach,
        ..submission(
            &options,
            &plan,
            run_id,
            out.join(&options.folder),
            args.hold.debug_options(args.debug),
        )?
    };
    if submission.is_detached {
        return tokio::select! {
            submitted = detach(backend, submission) => submitted,
            _ = signals.next() => anyhow::bail!("interrupted; `relux fleet runs` shows whether the run was submitted"),
        };
    }
    let unwritable = || {
        format!(
            "cannot write the run directory in {}; check its permissions and free space",
            out.display()
        )
    };
    let dir = RunDir::create(&submission.run_dir).with_context(unwritable)?;
    let recorder = Recorder::new(&dir, &plan, options).with_context(unwritable)?;
    let progress = if args.debug {
        Progress::Plain
    } else {
        args.reports.progress
    };
    let console = Console::new(diagnostics, &plan, &dir.path, on_fleet, Some(progress));
    Consumers::new(recorder, console, collector, hooks)
        .follow(backend, submission, debugger, &mut signals)
        .await
}

/// The id alone goes to standard output, for a script to keep.
async fn detach(backend: Backend, submission: Submission) -> Result<Status> {
    let ((sender, mut updates), id) = (mpsc::channel(1), submission.run_id.clone());
    let show_notes = async {
        while let Some(update) = updates.recv().await {
            if let Update::Note(text) = update {
                console::warning(&text);
            }
        }
    };
    tokio::join!(
        backend.execute(submission, sender, watch::channel(None).1),
        show_notes
    )
    .0?;
    console::print(&format!("{id}\n"));
    console::line(&format!(
        "submitted, with no verdict yet; `relux fleet watch {id}` follows it"
    ));
    Ok(Status::Ok)
}

fn run_to_repeat(context: &ProjectContext) -> Option<Summary> {
    let Some(earlier) =
        StoredRun::latest_finished(&context.project.out()).and_then(|run| run.summary)
    else {
        console::line("no previous runs found");
        return None;
    };
    if earlier.rejected.is_empty() && earlier.count(Outcome::Pass) == earlier.tests.len() {
        console::line(&format!(
            "nothing to rerun: every test passed in run {}",
            earlier.run.run_id
        ));
        return None;
    }
    Some(earlier)
}

fn with_options(manifest: &Manifest, args: &Run) -> Manifest {
    let mut manifest = manifest.clone();
    manifest.run.jobs = args.jobs.unwrap_or(manifest.run.jobs);
    manifest.isolation.mode = args.isolation.map_or(manifest.isolation.mode, Into::into);
    manifest.lux.flags.extend(
        args.test_timeout
            .map(|limit| format!("--case_timeout={}", limit.0.as_millis())),
    );
    manifest.timeout.test = args.test_timeout.unwrap_or(manifest.timeout.test);
    manifest.timeout.suite = args.suite_timeout.unwrap_or(manifest.timeout.suite);
    manifest.flaky.max_retries = args.flaky_retries.unwrap_or(manifest.flaky.max_retries);
    manifest.flaky.timeout_multiplier = args
        .flaky_multiplier
        .unwrap_or(manifest.flaky.timeout_multiplier);
    manifest
}
