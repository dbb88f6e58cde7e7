//! The attributes that say how a run or a try ended, by OpenTelemetry's conventions for tests and
//! CI pipelines.

use relux_model::status::Status;

use super::Span;
use crate::Summary;
use crate::summary::{OutcomeKind, RunInfo, TestEntry};

/// The error of a run's span names at most this many rejected files.
const MAX_NAMED_FILES: usize = 3;

/// How one try of a test ended.
pub(super) enum TryEnd {
    /// It gave the test its verdict.
    Verdict,
    /// It failed, and the test was tried again.
    Retried { why: Option<String> },
    /// It was lost with its agent.
    Lost { why: String },
}

/// Adds to a run's root span how the run ended.
pub(super) fn of_run(mut root: Span, summary: &Summary) -> Span {
    let run = &summary.run;
    let status = summary.status();
    let (suite_status, pipeline_result) = match (status, run.stopped.as_deref()) {
        (Status::Ok, _) => ("success", "success"),
        (_, Some("suite-timeout")) => ("timed_out", "timeout"),
        (Status::Failed, None | Some("fail-fast")) => ("failure", "failure"),
        (_, Some(_)) => ("aborted", "cancellation"),
        (Status::Incomplete, None) => ("aborted", "error"),
    };
    if status != Status::Ok {
        root.error = Some(what_went_wrong(summary));
    }
    root.with_text("test.suite.name", run.suite.as_ref())
        .with_text("test.suite.run.status", Some(suite_status))
        .with_text("cicd.pipeline.name", run.suite.as_ref())
        .with_text("cicd.pipeline.run.id", Some(&run.run_id))
        .with_text("cicd.pipeline.result", Some(pipeline_result))
        .with_text("vcs.ref.head.revision", run.revision.as_ref())
        .with_text("relux.run.name", run.name.as_ref())
        .with_text("relux.shard", run.origin.shard)
        .with_number("relux.tests", summary.tests.len())
}

/// A line such as `2 failed; a.relux was left out; fail-fast`.
fn what_went_wrong(summary: &Summary) -> String {
    let mut reasons = Vec::new();
    for outcome in OutcomeKind::ALL {
        let alike = summary.tests.iter().filter(|test| test.outcome == outcome);
        let count = alike.filter(|test| test.is_shown_as_trouble()).count();
        if count > 0 {
            reasons.push(format!("{count} {}", outcome.participle()));
        }
    }
    for file in summary.rejected.iter().take(MAX_NAMED_FILES) {
        reasons.push(format!("{} was left out", file.path));
    }
    if let Some(cause) = &summary.run.stopped {
        reasons.push(cause.clone());
    }
    reasons.join("; ")
}

/// Adds to the span of one try of `test` how that try ended.
pub(super) fn of_try(mut span: Span, run: &RunInfo, test: &TestEntry, end: TryEnd) -> Span {
    // A lost try has no outcome.
    let outcome = match end {
        TryEnd::Verdict => Some(test.outcome),
        TryEnd::Retried { .. } => Some(OutcomeKind::Fail),
        TryEnd::Lost { .. } => None,
    };
    let outcome_name = outcome.map_or("lost", OutcomeKind::name);
    let (case_status, task_result) = match outcome {
        Some(OutcomeKind::Pass) => (Some("pass"), "success"),
        Some(OutcomeKind::Skipped) => (None, "skip"),
        Some(OutcomeKind::Fail | OutcomeKind::Invalid) => (Some("fail"), "failure"),
        Some(OutcomeKind::Cancelled) if test.has_timed_out() => (Some("fail"), "timeout"),
        Some(OutcomeKind::Cancelled) => (None, "cancellation"),
        Some(OutcomeKind::Incomplete) | None => (None, "error"),
    };

    let or_outcome = |why: Option<String>| why.unwrap_or_else(|| outcome_name.to_owned());
    span.error = match end {
        TryEnd::Verdict if test.is_shown_as_trouble() => Some(or_outcome(test.explanation())),
        TryEnd::Verdict => None,
        TryEnd::Retried { why } => Some(or_outcome(why)),
        TryEnd::Lost { why } => Some(why),
    };
    let error_type = match (&span.error, &test.failure_type) {
        (None, _) => None,
        (Some(_), Some(kind)) if outcome == Some(OutcomeKind::Fail) => Some(kind.as_str()),
        (Some(_), _) => Some(outcome_name),
    };

    span.with_text("test.case.name", Some(&test.name))
        .with_text("test.case.result.status", case_status)
        .with_text("test.suite.name", run.suite.as_ref())
        .with_text("cicd.pipeline.task.name", Some(test.id()))
        .with_text("cicd.pipeline.task.run.result", Some(task_result))
        .with_text("code.file.path", Some(&test.path))
        .with_text("error.type", error_type)
        .with_text("relux.outcome", Some(outcome_name))
}
