//! Runs one test to its verdict: admission, each try with its log, and the sweep after it.

use std::path::{Path, PathBuf};
use std::time::Instant;
use std::{fs, io};

use relux_engine::{Admission, Attempt, Retry, TestLog};
use relux_protocol::files::{at_path, remove_folder};
use relux_protocol::log::{self, Info, clip};
use relux_protocol::verdict::{Outcome, StopCause, Verdict};
use relux_protocol::wire::FromAgent;
use relux_terminal::Supervisor;

use crate::slot::Assignment;

/// Returns the outcome, and the log folder if there is one. An error is the host's fault.
pub(crate) async fn run(
    job: &Assignment,
    supervisor: &mut Option<Supervisor>,
) -> io::Result<(Outcome, Option<PathBuf>)> {
    let stage = &job.stage;
    let folder = stage.site.run_dir.join(&stage.suite.tests()[job.test].log_dir);
    let mut outcome = match stage.suite.admission(job.test) {
        Admission::Invalid(error) => return Ok((Verdict::Invalid(Box::new(error.clone())).into(), None)),
        Admission::Skip(why) => {
            let outcome = Outcome::from(Verdict::Skipped(Box::new(why.clone())));
            TestLog::create(folder.clone())?.finish(info(job, &outcome), &outcome.verdict)?;
            outcome
        }
        Admission::Run(retry) => run_with_retries(job, supervisor, *retry, &folder).await?,
    };
    if let Some(workspace) = &stage.workspace {
        outcome.replace_text(&workspace.root().to_string_lossy(), workspace.caller_root());
    }
    Ok((outcome, Some(folder)))
}

async fn run_with_retries(
    job: &Assignment,
    supervisor: &mut Option<Supervisor>,
    retry: Retry,
    folder: &Path,
) -> io::Result<Outcome> {
    let (mut retries, mut stretch) = (0, 1.0);
    loop {
        let healthy = supervisor.take().filter(|supervisor| !supervisor.is_broken());
        let supervisor = supervisor.insert(healthy.map_or_else(Supervisor::start, Ok)?);
        let outcome = try_once(job, supervisor, folder, retries, stretch).await?;
        let may_be_flaky =
            matches!(outcome.verdict, Verdict::Fail(_) | Verdict::Cancelled { cause: StopCause::TestTimeout(_), .. });
        if !may_be_flaky || retries >= retry.times || job.stop.cause().is_some() {
            return Ok(outcome);
        }
        retries += 1;
        stretch *= retry.multiplier;
        shelve(folder, retries).map_err(at_path(folder))?;
    }
}

async fn try_once(
    job: &Assignment,
    supervisor: &Supervisor,
    folder: &Path,
    retries: u32,
    stretch: f64,
) -> io::Result<Outcome> {
    let (began, lease, outbox) = (Instant::now(), job.lease, job.outbox.clone());
    let attempt = Attempt {
        site: job.stage.site.clone(),
        log: TestLog::create(folder.to_owned())?,
        supervisor: supervisor.clone(),
        stop: job.stop.clone(),
        stretch,
        // Progress is not worth waiting for: with a full queue it is dropped.
        report_waiting: Box::new(move |step| {
            let _ = outbox.try_send(FromAgent::Waiting { lease, step: clip(&step, 300).into_owned() }.into());
        }),
        ports: Default::default(),
    };
    let verdict = job.stage.suite.run(job.test, &attempt).await;
    match supervisor.sweep().await {
        Ok(survivors) if survivors.is_empty() => {}
        Ok(survivors) => attempt.log.warn(0, None, format!("could not end {}", survivors.join(", "))),
        Err(error) => attempt.log.warn(0, None, error.to_string()),
    }
    let mut outcome =
        Outcome { verdict: verdict?, duration: began.elapsed(), flaky_retries: retries, warnings: Vec::new() };
    outcome.warnings = attempt.log.finish(info(job, &outcome), &outcome.verdict)?;
    Ok(outcome)
}

fn info<'a>(job: &'a Assignment, outcome: &Outcome) -> Info<'a> {
    let (test, site) = (&job.stage.suite.tests()[job.test], &job.stage.site);
    Info {
        name: &test.name,
        path: &test.path,
        duration_ms: outcome.duration.as_millis() as u64,
        id: &test.id,
        agent: &site.agent,
        host: &site.host,
        attempt: outcome.flaky_retries + 1,
    }
}

/// Moves the try that has just ended into a folder of its own, so that the next starts from nothing.
fn shelve(folder: &Path, number: u32) -> io::Result<()> {
    let (shelf, earlier) = (folder.join(log::attempt_folder(number)), (1..=number).map(log::attempt_folder));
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
