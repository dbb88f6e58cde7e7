//! `relux run`: selects and loads tests, and hands their plan to the run driver.

use std::collections::BTreeSet;
use std::ops::ControlFlow;
use std::sync::Arc;

use anyhow::Result;
use relux_client::driver::{self, CommandStart, RunRequest};
use relux_client::environment::given_variables;
use relux_engine::manifest::Manifest;
use relux_engine::{CompositeSuite, Round, scale};
use relux_model::plan::Plan;
use relux_model::status::Status;
use relux_report::summary::{Origin, RejectedFile};
use relux_report::{OutFolder, StoredRun, Summary};

use crate::args::{self, NoTests, Order, Progress, Run, Strategy};
use crate::console::{self, Console, Diagnostics};
use crate::debugger::{Debugger, Dialect};
use crate::selection::{Arguments, ProjectContext, Repeat, Selection, caller_env};
use crate::sharding::Sharding;

pub async fn run(args: Run) -> Result<Status> {
    let started = CommandStart::now();
    let context = ProjectContext::open(args.project.manifest.as_deref())?;
    // Wrong usage is no attempt, and leaves the latest run as it is.
    let fleet = args.fleet.options()?;
    let mut reports = args.reports.options();
    let Choice {
        selection,
        sharding,
    } = match choose(&context, &args, &mut reports.origin)? {
        ControlFlow::Continue(choice) => choice,
        ControlFlow::Break(status) => return Ok(status),
    };

    let manifest = with_options(&context.project.manifest, &args);
    let given = given_variables(&args.env)?;
    let env = caller_env().with("--env", given.clone());
    let load = |selection: &Selection| {
        context.load(
            selection,
            manifest.clone(),
            args.timeout_multiplier,
            env.clone(),
        )
    };
    let whole = load(&selection)?;
    let unmatched = context.report_unmatched(&selection, &whole, args.no_tests, load);
    let (suite, shard_plan) = sharding.narrow(&context, &selection, whole, load)?;
    let suite = Arc::new(suite);
    reports.origin.shard = sharding.shard;
    reports.shard_plan = shard_plan;
    reports.rejected = rejected_files(&suite, selection);
    reports.rejected.extend(unmatched);

    let mut diagnostics = Diagnostics::new(&suite);
    // On a fleet it is the agents who decide the markers, and each skip is shown when it comes
    // back.
    if !args.fleet.is_used() {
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
    let mut debugger = None;
    if args.debug {
        debugger = Some(Debugger::new(&suite, &mut plan, Dialect::Relux, None)?.for_driver());
    }
    let runs_side_by_side = plan.tests.len() > 1 && (args.fleet.is_used() || plan.jobs > 1);
    if runs_side_by_side && !plan.keep_order {
        StoredRun::recall_durations(&context.project.out(), &mut plan.tests);
    }

    let request = RunRequest {
        started,
        project: &context.project,
        cwd: &context.cwd,
        fleet,
        env: given,
        debug_options: args.hold.debug_options(args.debug),
        otlp_endpoint: args.reports.otlp.endpoint.clone(),
        reports,
        layout: &OutFolder(context.project.out()),
        warn: console::warning,
    };
    let round = Round::new(suite.clone(), plan, manifest);
    if args.fleet.detach {
        return detach(request, round).await;
    }
    let progress = if args.debug {
        Progress::Plain
    } else {
        args.reports.progress
    };
    let mut console = Console::new(diagnostics, Some(progress));
    Ok(driver::run(request, round, None, debugger, &mut console).await?)
}

/// The id alone goes to standard output, for a script to keep.
async fn detach(request: RunRequest<'_>, round: Round) -> Result<Status> {
    let id = driver::submit(request, round).await?;
    console::print(&format!("{id}\n"));
    console::line(&format!(
        "submitted, with no verdict yet; `relux fleet watch {id}` follows it"
    ));
    Ok(Status::Ok)
}

/// The files that do not parse, and the arguments that name nothing.
fn rejected_files(suite: &CompositeSuite, selection: Selection) -> Vec<RejectedFile> {
    let unparsed = suite.rejected().into_iter().map(|file| RejectedFile {
        path: file.path,
        message: file.message,
        ..RejectedFile::default()
    });
    unparsed.chain(selection.missing).collect()
}

/// The tests that the command is to run.
struct Choice {
    selection: Selection,
    sharding: Sharding,
}

/// Selects by the command line or by the latest run, and notes in `origin` what this run belongs
/// to. It breaks with the command's status if `--rerun` has nothing to do.
fn choose(
    context: &ProjectContext,
    args: &Run,
    origin: &mut Origin,
) -> Result<ControlFlow<Status, Choice>> {
    let arguments = if args.rerun {
        match context.what_to_repeat()? {
            Repeat::Everything(arguments) => arguments,
            Repeat::Unpassed(earlier) => {
                // It is a part of that run's plan, even if a test has been mended since.
                origin.plan_digest = earlier.run.origin.plan_digest.clone();
                origin.follows = lineage(&earlier);
                return Ok(ControlFlow::Continue(Choice {
                    selection: context.select_unpassed(&earlier)?,
                    sharding: Sharding::new(&args.sharding)?,
                }));
            }
            Repeat::AllPassed(id) => {
                console::line(&format!("nothing to rerun: every test passed in run {id}"));
                return Ok(ControlFlow::Break(Status::Ok));
            }
            Repeat::NoEarlierRun if args.no_tests == NoTests::Pass => {
                console::line("no previous runs found");
                return Ok(ControlFlow::Break(Status::Ok));
            }
            Repeat::NoEarlierRun => {
                console::line("no previous runs found; `--no-tests pass` lets that be green");
                return Ok(ControlFlow::Break(Status::Failed));
            }
        }
    } else {
        let arguments = Arguments {
            files: args.files.clone(),
            tests: args.tests.clone(),
            shard: args.sharding.shard,
            durations: args.sharding.durations.clone(),
        };
        origin.follows.extend(context.begin_attempt(&arguments));
        arguments
    };

    origin.plan_digest = context.plan_digest();
    let sharding = Sharding::new(&args::Sharding {
        shard: arguments.shard,
        durations: arguments.durations,
    })?;
    Ok(ControlFlow::Continue(Choice {
        selection: context.select(&arguments.files, &arguments.tests)?,
        sharding,
    }))
}

/// The ids of a run or of a merge's parts, and of the runs that those follow. A merge can then order
/// a rerun even if a run between is not among its sources.
fn lineage(earlier: &Summary) -> Vec<String> {
    let mut ids = BTreeSet::new();
    for summary in earlier.parts.iter().chain([earlier]) {
        ids.insert(&summary.run.run_id);
        ids.extend(&summary.run.origin.follows);
    }
    ids.into_iter().cloned().collect()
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
