//! `megatest -run`: each round goes the way of any other run, and all of them into one run directory.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use relux_engine::CompositeSuite;
use relux_engine::manifest::{FILE_NAME, Project};
use relux_megatest::records::{INCOMPLETE, NOT_STARTED, Record};
use relux_megatest::{MegatestRun, Rerun, Round};
use relux_protocol::event::{Event, EventKind};
use relux_protocol::plan::Plan;
use relux_report::summary::{Outcome, Status, TestEntry};
use relux_report::{Recorder, RunDir, RunOptions, Summary};

use crate::args::megatest::Flags;
use crate::client::Shipping;
use crate::commands::follow::Consumers;
use crate::commands::start::{Start, Started, submission};
use crate::console::{self, Console, Diagnostics, View};
use crate::exit::wrong_usage;
use crate::languages::MEGATEST;
use crate::selection::ProjectContext;

/// Megatest has no limit on a run.
const NO_LIMIT: Duration = Duration::from_secs(365 * 24 * 3600);

fn begin(flags: &Flags) -> Result<(MegatestRun, ProjectContext)> {
    flags.target().context("-target is missing")?;
    flags.need("-runname")?;
    let (area, statuses) = (
        super::open_area(flags)?,
        flags.get("-rerun").into_iter().flat_map(|it| it.split(',')),
    );
    let (root, manifest) = (area.root.clone(), area.root.join(FILE_NAME));
    let project = match manifest.is_file() {
        true => Project::open(Some(&manifest), &root)?,
        false => Project {
            root: root.clone(),
            manifest: Default::default(),
            warnings: Vec::new(),
        },
    };
    let rerun = match (flags.has(&["-rerun-all"]), flags.has(&["-rerun-clean"])) {
        (true, _) => Rerun::All,
        (_, true) => Rerun::Unclean,
        _ => Rerun::Statuses(statuses.map(str::to_owned).collect()),
    };
    let (pattern, precleans) = (
        flags.get("-runtests").or(flags.get("-testpatt")),
        flags.has(&["-preclean", "-rerun-all", "-rerun-clean"]),
    );
    let campaign = MegatestRun::new(area, pattern, flags.get("-tagexpr"), rerun, precleans)?;
    project
        .warnings
        .iter()
        .chain(&campaign.warnings)
        .for_each(|warning| console::warning(warning));
    Ok((campaign, ProjectContext { project, cwd: root }))
}

pub(super) async fn run(flags: &Flags) -> Result<Status> {
    let (start, (mut campaign, context)) = (Start::now(), begin(flags).map_err(wrong_usage)?);
    let (ours, on_fleet) = (&flags.extensions, flags.extensions.fleet.is_used());
    let (mut so_far, mut run_dir, mut first) = (Summary::default(), None, None);
    loop {
        let round = campaign.next_round(&context.project.manifest, on_fleet);
        let round = round.map_err(|error| {
            if run_dir.is_none() {
                wrong_usage(error)
            } else {
                error
            }
        })?;
        let suite = Arc::new(CompositeSuite::new(vec![(MEGATEST, round.suite.clone())]));
        let name = campaign
            .area
            .variable("MT_TESTSUITENAME")
            .unwrap_or_default()
            .to_owned();
        let mut plan = Plan {
            suite: name,
            suite_timeout: NO_LIMIT,
            ..round.plan.clone()
        };
        let Started {
            backend,
            mut signals,
            collector,
            hooks,
            options,
            run_id,
        } = start
            .open(
                &context,
                &round.manifest,
                &suite,
                &mut plan,
                &ours.fleet,
                &ours.env,
                &ours.reports.otlp,
            )
            .await?;
        if run_dir.is_none() {
            let out = context.project.out();
            run_dir = Some(
                RunDir::create(&out.join(&options.folder))
                    .with_context(|| format!("cannot write in {}", out.display()))?,
            );
        }
        let dir = run_dir.as_ref().context("there is no run directory")?;
        if round.kept > 0 {
            console::line(&format!(
                "{} jobs are good from before; -rerun-all starts them again",
                round.kept
            ));
        }
        for record in &round.settled {
            console::line(&format!(
                "test {}: {}/{}, and not started",
                record.key.name(),
                record.state,
                record.status
            ));
        }
        so_far
            .tests
            .extend(round.settled.iter().map(|record| entry(&campaign, record)));
        // Until their round comes, so that a run which is cut short cannot look whole.
        let to_come = Vec::from_iter(
            campaign
                .unplanned()
                .iter()
                .map(|record| entry(&campaign, record)),
        );
        let options = RunOptions {
            name: ours.reports.run_name.clone().or(flags
                .target()
                .zip(flags.get("-runname"))
                .map(|(target, run)| format!("{target}/{run}"))),
            revision: ours.reports.revision.clone(),
            tap: ours.reports.tap,
            junit: ours.reports.junit,
            origin: first.get_or_insert(options.origin.clone()).clone(),
            earlier: Summary {
                tests: [so_far.tests.clone(), to_come.clone()].concat(),
                ..so_far
            },
            ..options
        };
        let submission = submission(
            &options,
            &plan,
            run_id,
            dir.path.clone(),
            Default::default(),
        )?;
        let console = Console::new(
            Diagnostics::default(),
            &plan,
            &dir.path,
            on_fleet,
            Some(ours.reports.progress),
        );
        let mut next = None;
        let view = Bookkeeper {
            console,
            campaign: &mut campaign,
            round: &round,
            run_dir: &dir.path,
            on_fleet,
            fault: Ok(()),
            next: &mut next,
        };
        let status = Consumers::new(Recorder::new(dir, &plan, options)?, view, collector, hooks)
            .follow(backend, submission, None, &mut signals)
            .await?;
        let Some(summary) = next else {
            return Ok(status);
        };
        so_far = summary;
        so_far.tests.retain(|test| !to_come.contains(test));
    }
}

/// For a job that the scheduler is not given.
fn entry(campaign: &MegatestRun, record: &Record) -> TestEntry {
    let why = Some(format!("{}/{}", record.state, record.status));
    let entry = TestEntry {
        name: record.key.name(),
        path: campaign.path_of(&record.key.test),
        ..TestEntry::default()
    };
    match (record.state.as_str(), record.status.as_str()) {
        (NOT_STARTED, "ZERO_ITEMS") => TestEntry {
            outcome: Outcome::Invalid,
            detail: why,
            ..entry
        },
        (NOT_STARTED, _) => TestEntry {
            outcome: Outcome::Skipped,
            skip_reason: why,
            ..entry
        },
        (INCOMPLETE, _) => TestEntry {
            detail: Some("its items were never listed".to_owned()),
            ..entry
        },
        _ => TestEntry {
            outcome: Outcome::Fail,
            failure_summary: why.map(|it| it + ", from before; -rerun starts it again"),
            ..entry
        },
    }
}

/// The usual console, which also keeps the area's records.
struct Bookkeeper<'a> {
    console: Console<'a>,
    campaign: &'a mut MegatestRun,
    round: &'a Round,
    run_dir: &'a Path,
    on_fleet: bool,
    /// The first record or folder that could not be stored.
    fault: Result<()>,
    /// Gets the results so far, if another round is to come.
    next: &'a mut Option<Summary>,
}

impl View for Bookkeeper<'_> {
    fn show(&mut self, event: &Event, entry: Option<&TestEntry>) {
        let noted = match &event.kind {
            EventKind::TestStarted { test, place, .. } if self.on_fleet => {
                self.campaign.note_start(self.round, *test, &place.agent)
            }
            EventKind::TestFinished { test, result } => {
                let logs = entry.and_then(|entry| Some(self.run_dir.join(entry.log_dir.as_ref()?)));
                self.campaign
                    .note_end(self.round, *test, &result.outcome.verdict, logs.as_deref())
            }
            _ => Ok(()),
        };
        self.fault = std::mem::replace(&mut self.fault, Ok(())).and(noted);
        self.console.show(event, entry);
    }

    fn note(&mut self, text: &str) {
        self.console.note(text);
    }

    fn show_shipping(&mut self, shipping: &Shipping) {
        self.console.show_shipping(shipping);
    }

    fn show_submitted(&mut self, run_id: &str) {
        self.console.show_submitted(run_id);
    }

    async fn redraw_due(&self) {
        self.console.redraw_due().await;
    }

    fn redraw(&mut self) {
        self.console.redraw();
    }

    fn is_last_round(&self, summary: &Summary) -> bool {
        let was_cut_short = summary.run.stopped.is_some() || summary.run.is_whole != Some(true);
        self.campaign.is_all_planned()
            || was_cut_short
            || summary.count(Outcome::Incomplete) > self.campaign.unplanned().len()
    }

    fn finish(self, summary: &Summary, wall: Duration) -> io::Result<Status> {
        let is_last = self.is_last_round(summary);
        self.fault
            .and(self.campaign.conclude(self.round))
            .map_err(|error| io::Error::other(format!("{error:#}")))?;
        if !is_last {
            *self.next = Some(summary.clone());
            return Ok(Status::Incomplete);
        }
        Ok(match self.console.finish(summary, wall)? {
            Status::Ok if !self.campaign.is_all_good() => Status::Failed,
            status => status,
        })
    }
}
