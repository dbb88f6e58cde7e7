//! `relux check`.

use anyhow::Result;
use relux_model::status::Status;

use crate::args::Check;
use crate::console::{self, Diagnostics};
use crate::selection::{ProjectContext, caller_env};

pub fn check(args: &Check) -> Result<Status> {
    let context = ProjectContext::open(args.project.manifest.as_deref())?;
    let selection = context.select(&args.paths, &[])?;
    let suite = context.load(
        &selection,
        context.project.manifest.clone(),
        1.0,
        caller_env(),
    )?;
    let suite = suite.with_latent_errors();
    let mut diagnostics = Diagnostics::new(&suite);
    diagnostics.show_skips();
    diagnostics.show_findings();
    let errors = selection.errors(&suite);
    // Freeing a large suite takes a tenth as long as checking it, and the process is about to end.
    drop(diagnostics);
    std::mem::forget(suite);
    if errors > 0 {
        console::line(&format!(
            "check failed with {}",
            console::counted(errors, "error")
        ));
        return Ok(Status::Failed);
    }
    console::line("check passed");
    Ok(Status::Ok)
}
