//! `relux run`: plans, hands the plan to a backend, and feeds the events that come back to their consumers.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use chrono::Utc;
use relux_agent::host_name;
use relux_engine::manifest::Manifest;
use relux_engine::scale;
use relux_protocol::plan::{Isolation, Plan};
use relux_protocol::request::Dossier;
use relux_report::summary::{Origin, Outcome, RejectedFile, Status};
use relux_report::{Recorder, RunDir, RunOptions, StoredRun, Summary};
use tokio::sync::{mpsc, watch};

use super::follow::Consumers;
use crate::args::{self, Order, Run, Strategy};
use crate::client::{self, Backend, Submission, Update};
use crate::console::{self, Console, Diagnostics};
use crate::selection::{Selection, Workplace, caller_env};
use crate::sharding::Sharding;
use crate::signals::Signals;
use crate::telemetry::{Collector, trace_for};

pub async fn run(args: Run) -> Result<Status> {
    let started = (Instant::now(), Utc::now());
    let workplace = Workplace::open(args.project.manifest.as_deref())?;
    let (project, sharding) = (&workplace.project, Sharding::new(&args.sharding)?);
    let (selection, plan_digest) = match args.rerun.then(|| run_to_repeat(&workplace)) {
        None => (workplace.select(&args.files, &args.tests)?, workplace.plan_digest()),
        // It is a part of that run's plan, even if a test has been mended since.
        Some(Some(earlier)) => (workplace.select_unpassed(&earlier), earlier.run.origin.plan_digest),
        Some(None) => return Ok(Status::Ok),
    };
    let (manifest, given) = (with_options(&project.manifest, &args), client::given_variables(&args.env)?);
    let env = caller_env().with("--env", given.clone());
    let load =
        |selection: &Selection| workplace.load(selection, manifest.clone(), args.timeout_multiplier, env.clone());
    let (suite, roster) =
        sharding.load(&workplace, &selection, load).map(|(suite, roster)| (Arc::new(suite), roster))?;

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
    sharding.apply_durations(&mut plan);
    if plan.tests.len() > 1 && !plan.keep_order && (on_fleet || plan.jobs > 1) {
        StoredRun::recall_durations(&project.out(), &mut plan.tests);
    }
    let plan_ms = started.0.elapsed().as_millis() as u64;
    let mut signals = Signals::catch()?;
    let backend = tokio::select! {
        backend = Backend::open(&args.fleet, &workplace, &manifest, &suite, &plan, given) => backend?,
        _ = signals.next() => anyhow::bail!("interrupted before the run began"),
    };
    let (folder, run_id) = RunDir::new_name();
    let rejected = suite.rejected().into_iter().map(|it| RejectedFile { path: it.path, message: it.message });
    let collector = Collector::configured(args.reports.otlp.endpoint.as_deref());
    let trace = trace_for(&run_id, collector.is_some());
    let origin = Origin {
        started: Some(started.1.to_rfc3339()),
        plan_ms: Some(plan_ms),
        client_host: Some(host_name()),
        coordinator: backend.coordinator_host(),
        plan_digest,
        shard: sharding.shard,
        trace: trace.clone(),
    };
    let options = RunOptions {
        folder,
        suite: project.name(),
        root: project.root.clone(),
        name: args.reports.run_name,
        revision: args.reports.revision,
        tap: args.reports.tap,
        junit: args.reports.junit,
        rejected: rejected.chain(selection.missing).collect(),
        effects: suite.effects().to_vec(),
        origin,
        roster,
        started: Some(started.0),
    };
    let (out, dossier) = (project.out(), Dossier { plan: plan.clone(), reports: serde_json::to_string(&options)? });
    let submission =
        Submission { dossier, run_id, run_dir: out.join(&options.folder), is_detached: args.fleet.detach, trace };
    if submission.is_detached {
        return tokio::select! {
            submitted = detach(backend, submission) => submitted,
            _ = signals.next() => anyhow::bail!("interrupted; `relux fleet runs` shows whether the run was submitted"),
        };
    }
    let unwritable =
        || format!("cannot write the run directory in {}; check its permissions and free space", out.display());
    let dir = RunDir::create(&submission.run_dir).with_context(unwritable)?;
    let recorder = Recorder::new(&dir, &plan, options).with_context(unwritable)?;
    let console = Console::new(diagnostics, &plan, &dir.path, on_fleet, Some(args.reports.progress));
    Consumers::new(recorder, console, collector).follow(backend, submission, &mut signals).await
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
    tokio::join!(backend.execute(submission, sender, watch::channel(None).1), show_notes).0?;
    console::print(&format!("{id}\n"));
    console::line(&format!("submitted, with no verdict yet; `relux fleet watch {id}` follows it"));
    Ok(Status::Ok)
}

fn run_to_repeat(workplace: &Workplace) -> Option<Summary> {
    let Some(earlier) = StoredRun::latest_finished(&workplace.project.out()).and_then(|run| run.summary) else {
        console::line("no previous runs found");
        return None;
    };
    if earlier.rejected.is_empty() && earlier.count(Outcome::Pass) == earlier.tests.len() {
        console::line(&format!("nothing to rerun: every test passed in run {}", earlier.run.run_id));
        return None;
    }
    Some(earlier)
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
