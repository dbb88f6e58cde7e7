//! `megatest -run`: the area's rounds go to the run driver, and all of them into one run directory.

use anyhow::{Context, Result};
use relux_client::driver::{self, CommandStart, RunRequest};
use relux_client::environment::given_variables;
use relux_engine::manifest::{FILE_NAME, Project};
use relux_megatest::{MegatestRounds, MegatestRun, Rerun};
use relux_model::status::Status;
use relux_report::OutFolder;

use crate::args::megatest::Flags;
use crate::console::{self, Console, Diagnostics};
use crate::exit::wrong_usage;

pub(super) async fn run(flags: &Flags) -> Result<Status> {
    let started = CommandStart::now();
    let (mut rounds, project) = begin(flags).map_err(wrong_usage)?;
    let ours = &flags.extensions;
    let mut reports = ours.reports.options();
    if reports.name.is_none()
        && let (Some(target), Some(run)) = (flags.target(), flags.get("-runname"))
    {
        reports.name = Some(format!("{target}/{run}"));
    }
    let request = RunRequest {
        started,
        project: &project,
        cwd: &project.root,
        fleet: ours.fleet.options()?,
        env: given_variables(&ours.env)?,
        debug_options: Default::default(),
        otlp_endpoint: ours.reports.otlp.endpoint.clone(),
        reports,
        layout: &OutFolder(project.out()),
        warn: console::warning,
    };
    let first = rounds.current();
    let mut console = Console::new(Diagnostics::default(), Some(ours.reports.progress));
    Ok(driver::run(request, first, Some(&mut rounds), None, &mut console).await?)
}

/// Selects the tests and plans the first round. An error is a refusal: nothing has been run.
fn begin(flags: &Flags) -> Result<(MegatestRounds, Project)> {
    flags.target().context("-target is missing")?;
    flags.need("-runname")?;
    let area = super::open_area(flags)?;
    let manifest = area.root.join(FILE_NAME);
    let project = if manifest.is_file() {
        Project::open(Some(&manifest), &area.root)?
    } else {
        Project {
            root: area.root.clone(),
            manifest: Default::default(),
            warnings: Vec::new(),
        }
    };

    let pattern = flags.get("-runtests").or(flags.get("-testpatt"));
    let precleans = flags.has(&["-preclean", "-rerun-all", "-rerun-clean"]);
    let run = MegatestRun::new(
        area,
        pattern,
        flags.get("-tagexpr"),
        rerun(flags),
        precleans,
    )?;
    for warning in project.warnings.iter().chain(&run.warnings) {
        console::warning(warning);
    }
    let on_fleet = flags.extensions.fleet.is_used();
    let rounds = MegatestRounds::begin(run, project.manifest.clone(), on_fleet)?;
    Ok((rounds, project))
}

/// Which of the jobs that have ended are to start again.
fn rerun(flags: &Flags) -> Rerun {
    if flags.has(&["-rerun-all"]) {
        return Rerun::All;
    }
    if flags.has(&["-rerun-clean"]) {
        return Rerun::Unclean;
    }
    let statuses = flags
        .get("-rerun")
        .into_iter()
        .flat_map(|list| list.split(','));
    Rerun::Statuses(statuses.map(str::to_owned).collect())
}
