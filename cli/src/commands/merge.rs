//! `relux merge`.

use anyhow::{Context, Result};
use relux_model::status::Status;
use relux_report::merge::{MergeOptions, Merged};
use relux_report::{RunDir, StoredRun};

use crate::args::Merge;
use crate::console;
use crate::selection::project_if_any;

pub fn merge(args: Merge) -> Result<Status> {
    let project = project_if_any(args.project.manifest.as_deref())?;
    let (out, root) = project.map(|project| (project.out(), project.root)).unzip();
    let options = MergeOptions {
        link: args.link,
        force: args.force,
        trusts_clocks: args.trust_clocks,
        root: root.unwrap_or_default(),
        foreign: crate::formats::FOREIGN_LOGS,
    };
    // In a folder of runs, such as `relux/out` itself, the result gets a name like theirs.
    let is_out = out
        .as_ref()
        .is_some_and(|out| std::path::absolute(&args.target).is_ok_and(|target| target == *out));
    let among_runs = is_out || StoredRun::list(&args.target, 1).is_ok_and(|runs| !runs.is_empty());
    let target = if among_runs {
        args.target.join(RunDir::name_for("merged"))
    } else {
        args.target
    };
    let Merged {
        summary,
        mut warnings,
    } = relux_report::merge::merge(&target, &args.sources, &options).context("cannot merge")?;
    if let Some(out) = out
        && let Err(error) = RunDir::adopt(&out, &target, &summary.run.run_id)
    {
        warnings.push(format!(
            "--rerun and `relux history` will not find the result: {error}"
        ));
    }
    for warning in &warnings {
        console::warning(warning);
    }
    console::show_merge(&summary, &std::path::absolute(target)?, args.allow_partial);
    Ok(if args.allow_partial {
        summary.status_of_the_rest()
    } else {
        summary.status()
    })
}
