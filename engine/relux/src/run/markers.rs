//! Evaluates a marker's condition, before anything runs.

use std::cell::RefCell;

use futures_util::FutureExt;
use relux_engine::{Env, error};
use relux_model::diagnostic::Diagnostic;
use relux_model::log::clip;
use relux_model::verdict::FailureKind;

use super::frame::{Frame, FrameKind, ROOT_SPAN};
use super::halt::{Flow, Halt};
use super::interpreter::Interpreter;
use super::{SuiteContext, WarmCache};
use crate::program::DefId;
use crate::syntax::ast::{Comparison, Condition, Marker};

/// The most of a value that the reason for a skip shows.
const MAX_SHOWN_VALUE: usize = 200;

/// What a marker's condition came to.
pub(crate) struct MarkerAnswer {
    /// Whether the condition holds.
    pub holds: bool,
    /// The reason, in a few words.
    pub reason: String,
}

impl MarkerAnswer {
    fn new(holds: bool, reason: impl Into<String>) -> Self {
        Self {
            holds,
            reason: reason.into(),
        }
    }
}

/// Evaluates one marker of the definition `id`, in `env`.
pub(crate) fn decide_marker(
    context: &SuiteContext,
    id: DefId,
    marker: &Marker,
    env: &Env,
) -> Result<MarkerAnswer, Box<Diagnostic>> {
    let Some(condition) = &marker.condition else {
        return Ok(MarkerAnswer::new(true, "this marker has no condition"));
    };

    let module = context.program.module(id);
    let nothing_warm = WarmCache::default();
    let interpreter = Interpreter::new(context, &nothing_warm, None, env.clone());
    let scope = RefCell::default();
    let frame = Frame {
        interpreter: &interpreter,
        parent: None,
        kind: FrameKind::Marker,
        entered_from: &module.source,
        entered_at: marker.span,
        depth: 0,
        log_span: ROOT_SPAN,
        module,
        scope: &scope,
        owner: None,
        env,
        active: None,
        stop: None,
    };

    // Pure code never waits, so one poll finishes it.
    let problem = match compare(&frame, condition).now_or_never() {
        Some(Ok(answer)) => {
            let holds = answer.holds != condition.negated;
            return Ok(MarkerAnswer::new(holds, answer.reason));
        }
        Some(Err(Halt::Failed(failure))) if failure.kind == FailureKind::PureMatch => {
            let reason = "an assertion inside the condition failed";
            return Ok(MarkerAnswer::new(condition.negated, reason));
        }
        Some(Err(Halt::Failed(failure))) => failure.headline,
        Some(Err(Halt::Host(fault))) => fault.to_string(),
        Some(Err(Halt::Stopped(..))) | None => "the condition did not finish".to_owned(),
    };
    let source = &module.source;
    let label = source.label(marker.span, "while deciding this marker");
    Err(Box::new(error(problem, vec![label], None)))
}

/// Makes the condition's comparison, without regard to any `unless`.
async fn compare(frame: &Frame<'_>, condition: &Condition) -> Flow<MarkerAnswer> {
    let value = frame.expr(&condition.subject).await?;
    let shown = |value: &str| format!("{:?}", clip(value, MAX_SHOWN_VALUE));
    Ok(match &condition.comparison {
        // Such a marker often guards a secret, so the value is not shown.
        Comparison::NotEmpty if value.is_empty() => MarkerAnswer::new(false, "evaluated to empty"),
        Comparison::NotEmpty => MarkerAnswer::new(true, "evaluated to non-empty"),
        Comparison::Equals(other) => {
            let other = frame.expr(other).await?;
            let holds = value == other;
            let verb = if holds { "is" } else { "is not" };
            MarkerAnswer::new(holds, format!("{} {verb} {}", shown(&value), shown(&other)))
        }
        Comparison::Matches(pattern) => {
            let pattern = frame.value_pattern(pattern.text.span, pattern)?;
            let holds = pattern.captures_in(&value).is_some();
            let verb = if holds { "matches" } else { "does not match" };
            MarkerAnswer::new(holds, format!("{} {verb}", shown(&value)))
        }
    })
}
