//! A run directory as a tree of spans. `docs/traces.md` shows the tree.
//!
//! Only the submitter's wall clock is used. The scheduler's times are offsets from it, and an
//! agent's are offsets from those, so it does not matter what any other host takes the time to be.

mod attributes;
mod perfetto;
mod run;
mod span;
mod steps;

use std::collections::HashMap;
use std::path::Path;

use relux_model::trace::TraceContext;

pub use perfetto::write_perfetto;
pub use span::{Role, Service, Span, Value};

use crate::Summary;
use crate::summary::TestEntry;
use run::RunTracer;

/// The trace that the run was part of, or else one of its own.
pub fn context(summary: &Summary) -> TraceContext {
    match &summary.run.origin.trace {
        Some(trace) => trace.clone(),
        None => TraceContext::of_run(&summary.run.run_id),
    }
}

/// Gives `emit` every span of the run. It holds one test's spans at a time, and stops at the first
/// error.
pub fn spans<E>(
    run_dir: &Path,
    summary: &Summary,
    emit: &mut impl FnMut(Span) -> Result<(), E>,
) -> Result<(), E> {
    if summary.parts.is_empty() {
        RunTracer::new(run_dir, &summary.run, None).emit(summary.clone(), emit)?;
        return Ok(());
    }

    let mut by_run: HashMap<Option<&str>, Vec<&TestEntry>> = HashMap::new();
    for test in summary.results() {
        by_run.entry(test.run.as_deref()).or_default().push(test);
    }
    // Parts that ran in one trace have their parent already, and are sent again just as they were.
    let needs_root = summary.run.origin.trace.is_none();
    let mut root = run::root_span(&summary.run);
    let parent = needs_root.then_some(root.id);

    for part in &summary.parts {
        let results = by_run
            .get(&Some(part.run.run_id.as_str()))
            .into_iter()
            .flatten();
        let whole = Summary {
            tests: results.map(|test| test.in_its_own_run()).collect(),
            ..part.clone()
        };
        let end_us = RunTracer::new(run_dir, &part.run, parent).emit(whole, emit)?;
        root.end_us = root.end_us.max(end_us);
    }
    if needs_root {
        emit(attributes::of_run(root, summary))?;
    }
    Ok(())
}
