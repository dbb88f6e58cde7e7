//! `megatest -run`: the area's rounds go to the run driver, and all of them into one run directory.

use anyhow::Result;
use relux_client::driver::{self, CommandStart, RunRequest};
use relux_client::environment::given_variables;
use relux_client::overview::Overview;
use relux_engine::manifest::{FILE_NAME, Project};
use relux_megatest::{MegatestRounds, MegatestRun, Rerun, RunSelection};
use relux_model::status::Status;
use relux_report::OutFolder;

use crate::args::NoTests;
use crate::args::megatest::Flags;
use crate::console::{self, Console, Diagnostics};
use crate::exit::wrong_usage;

/// Runs the selected tests to their end, and returns the run's status.
pub(super) async fn run(flags: &Flags) -> Result<Status> {
    let started = CommandStart::now();
    let options = &flags.extensions;
    let (run, project) = select(flags).map_err(wrong_usage)?;
    if options.shipping {
        return show_shipping(flags, &run, &project);
    }
    let rounds = MegatestRounds::begin(run, project.manifest.clone(), options.fleet.is_used());
    let mut rounds = rounds.map_err(|refusal| wrong_usage(refusal.into()))?;
    let mut reports = options.reports.options();
    if reports.name.is_none()
        && let (Some(target), Some(run)) = (flags.target(), flags.get("-runname"))
    {
        reports.name = Some(format!("{target}/{run}"));
    }
    let request = RunRequest {
        started,
        project: &project,
        cwd: &project.root,
        fleet: options.fleet.options()?,
        env: given_variables(&options.env)?,
        debug_options: Default::default(),
        otlp_endpoint: options.reports.otlp.endpoint.clone(),
        reports,
        layout: &OutFolder(project.out()),
        warn: console::warning,
    };
    let first = rounds.current();
    let mut console = Console::new(Diagnostics::default(), Some(options.reports.progress));
    Ok(driver::run(request, first, Some(&mut rounds), None, &mut console).await?)
}

/// Shows what a fleet would be sent.
fn show_shipping(flags: &Flags, run: &MegatestRun, project: &Project) -> Result<Status> {
    let mut manifest = project.manifest.clone();
    manifest.fleet.exclude.extend(run.output_globs());
    let given = given_variables(&flags.extensions.env)?;
    let needs = run.needs();
    console::show_shipping(&Overview::of(
        project,
        &manifest,
        &project.root,
        &needs.borrowed(),
        &given,
        console::warning,
    )?);
    Ok(Status::Ok)
}

/// Selects the tests. An error is a refusal: nothing has been run.
fn select(flags: &Flags) -> Result<(MegatestRun, Project)> {
    flags.need_target()?;
    flags.need("-runname")?;
    let area = super::open_area(flags)?;
    let manifest = area.root.join(FILE_NAME);
    let project = if manifest.exists() {
        Project::open(Some(&manifest), &area.root)?
    } else {
        Project {
            root: area.root.clone(),
            manifest: Default::default(),
            warnings: Vec::new(),
        }
    };

    if flags.has("-runtests") && flags.has("-testpatt") {
        console::warning("-testpatt is ignored, since -runtests gives the pattern");
    }
    let selection = RunSelection {
        pattern: flags.get("-runtests").or(flags.get("-testpatt")),
        tags: flags.get("-tagexpr"),
        rerun: rerun(flags),
        precleans: flags.has_any(&["-preclean", "-rerun-all", "-rerun-clean"]),
        may_be_empty: flags.extensions.no_tests == NoTests::Pass,
    };
    let run = MegatestRun::new(area, selection)?;
    for warning in project.warnings.iter().chain(run.warnings()) {
        console::warning(warning);
    }
    Ok((run, project))
}

/// Which of the jobs that have ended are to start again.
fn rerun(flags: &Flags) -> Rerun {
    if flags.has("-rerun-all") {
        return Rerun::All;
    }
    if flags.has("-rerun-clean") {
        return Rerun::Unclean;
    }
    let statuses = flags
        .get("-rerun")
        .into_iter()
        .flat_map(|list| list.split(','));
    Rerun::Statuses(statuses.map(str::to_owned).collect())
}
