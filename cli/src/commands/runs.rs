//! `relux runs`: housekeeping for `relux/out`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use chrono::{Local, Utc};
use relux_model::output::visible;
use relux_model::status::Status;
use relux_report::{StoredRun, archive};

use crate::args::{Runs, RunsAction};
use crate::console;
use crate::selection::ProjectContext;

pub fn runs(args: Runs) -> Result<()> {
    let out = ProjectContext::open(args.manifest.as_deref())?
        .project
        .out();
    match args.action {
        RunsAction::List => {
            console::print(&newest_first(&out)?.iter().map(describe).collect::<String>())
        }
        RunsAction::Prune {
            keep,
            older_than,
            dry_run,
        } => {
            prune(
                &out,
                &newest_first(&out)?,
                keep.unwrap_or(0),
                older_than.map(|age| age.0),
                dry_run,
            )?;
        }
        RunsAction::Archive { run, output } => {
            let run = find(&out, run.as_deref())?;
            let file = output.unwrap_or_else(|| PathBuf::from(format!("{}.tar.gz", run.name)));
            archive::pack(&run, &file).context("cannot write the archive")?;
            console::line(&format!("Archived {} to {}", run.name, file.display()));
        }
        RunsAction::Restore { archives } => {
            for file in archives {
                let restored = archive::unpack(&file, &out).context("cannot restore the run")?;
                console::line(&format!("Restored {}", restored.display()));
            }
        }
    }
    Ok(())
}

fn newest_first(out: &Path) -> Result<Vec<StoredRun>> {
    Ok(if out.exists() {
        StoredRun::list(out, usize::MAX)?
            .into_iter()
            .rev()
            .collect()
    } else {
        Vec::new()
    })
}

/// One line of `relux runs list`.
fn describe(run: &StoredRun) -> String {
    let started = match run.started() {
        Some(time) => time.with_timezone(&Local).format("%F %T").to_string(),
        None => String::new(),
    };
    let status = match run.summary.as_ref().map(|summary| summary.status()) {
        Some(Status::Ok) => "ok",
        Some(Status::Failed) => "FAILED",
        Some(Status::Incomplete) => "INCOMPLETE",
        None if run.is_under_way() => "running",
        None => "unfinished",
    };
    let mut line = format!("{:<10}  {started}  {status:<10}  ", visible(run.id()));
    if let Some(summary) = &run.summary {
        line += &console::tally(summary);
        for label in summary.run.name.iter().chain(&summary.run.revision) {
            line += &format!("  [{}]", visible(label));
        }
    }
    format!("{}\n", line.trim_end())
}

fn prune(
    out: &Path,
    newest_first: &[StoredRun],
    keep: usize,
    older_than: Option<Duration>,
    dry_run: bool,
) -> Result<()> {
    let is_old = |run: &StoredRun| {
        run.started().is_some_and(|time| {
            older_than.is_none_or(|limit| (Utc::now() - time).to_std().is_ok_and(|age| age > limit))
        })
    };
    let doomed: Vec<&StoredRun> = newest_first
        .iter()
        .skip(keep)
        .filter(|run| is_old(run) && !run.is_under_way())
        .collect();
    for run in &doomed {
        if !dry_run {
            run.remove()?;
        }
        console::line(&format!(
            "{} {}",
            if dry_run { "Would remove" } else { "Removed" },
            visible(&run.name)
        ));
    }
    if !dry_run && !doomed.is_empty() {
        StoredRun::mend_latest(out)?;
    }
    console::line(&format!(
        "{} kept",
        console::counted(newest_first.len() - doomed.len(), "run")
    ));
    Ok(())
}

pub(super) fn find(out: &Path, wanted: Option<&str>) -> Result<StoredRun> {
    let name = wanted.map(|wanted| {
        wanted
            .trim_end_matches('/')
            .rsplit('/')
            .next()
            .unwrap_or(wanted)
    });
    let found = match name {
        None | Some("latest") => StoredRun::latest(out),
        Some(name) => newest_first(out)?
            .into_iter()
            .find(|run| run.name == name || run.id() == name),
    };
    match found {
        Some(run) if run.summary.is_some() => Ok(run),
        Some(run) => bail!(
            "{} has no summary: it is still running, or was killed",
            run.name
        ),
        None => bail!(
            "no run `{}` in {}; `relux runs list` shows them",
            name.unwrap_or("latest"),
            out.display()
        ),
    }
}
