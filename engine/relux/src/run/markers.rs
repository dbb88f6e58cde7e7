//! Evaluates a marker's condition, before anything runs.

use std::cell::RefCell;

use futures_util::FutureExt;
use relux_engine::Env;
use relux_model::diagnostic::Diagnostic;
use relux_model::log::clip;
use relux_model::verdict::FailureKind;
use relux_terminal::Pattern as Compiled;

use super::frame::{Frame, What};
use super::{Context, Flow, Halt, Keeper, Run};
use crate::program::DefId;
use crate::syntax::ast::{Comparison, Condition, Marker};

/// Whether the marker's condition holds, and why in a few words.
pub(crate) fn decide_marker(
    context: &Context,
    id: DefId,
    marker: &Marker,
    env: &Env,
) -> Result<(bool, String), Box<Diagnostic>> {
    let Some(condition) = &marker.condition else {
        return Ok((true, "this marker has no condition".to_owned()));
    };
    let keeper = Keeper::default();
    let (run, scope, module) = (
        Run::new(context, &keeper, None, env.clone()),
        RefCell::default(),
        context.program.module(id),
    );
    let frame = Frame {
        run: &run,
        parent: None,
        what: What::Marker,
        entered_at: (&module.source, marker.span),
        depth: 0,
        log_span: 0,
        module,
        scope: &scope,
        owner: None,
        env,
        shell: None,
        stop: None,
    };
    // Pure code never waits, so one poll finishes it.
    let problem = match evaluate(&frame, condition).now_or_never() {
        Some(Ok((holds, why))) => return Ok((holds != condition.negated, why)),
        Some(Err(Halt::Failed(failure))) if failure.kind == FailureKind::PureMatch => {
            return Ok((
                condition.negated,
                "an assertion inside the condition failed".to_owned(),
            ));
        }
        Some(Err(Halt::Failed(failure))) => failure.headline,
        Some(Err(Halt::Host(fault))) => fault,
        Some(Err(Halt::Stopped(..))) | None => "the condition did not finish".to_owned(),
    };
    Err(Box::new(crate::error(
        problem,
        vec![
            module
                .source
                .label(marker.span, "while deciding this marker"),
        ],
        None,
    )))
}

async fn evaluate(frame: &Frame<'_>, condition: &Condition) -> Flow<(bool, String)> {
    let value = frame.expr(&condition.subject).await?;
    let shown = format!("{:?}", clip(&value, 200));
    Ok(match &condition.comparison {
        // Such a marker often guards a secret, so the value is not shown.
        Comparison::NotEmpty if value.is_empty() => (false, "evaluated to empty".to_owned()),
        Comparison::NotEmpty => (true, "evaluated to non-empty".to_owned()),
        Comparison::Equals(other) => {
            let other = frame.expr(other).await?;
            (
                value == other,
                format!(
                    "{shown} {} {:?}",
                    if value == other { "is" } else { "is not" },
                    clip(&other, 200)
                ),
            )
        }
        Comparison::Matches(pattern) => {
            let found = frame
                .pattern(pattern.text.span, pattern, Compiled::value_regex)?
                .captures_in(&value)
                .is_some();
            (
                found,
                format!(
                    "{shown} {}",
                    if found { "matches" } else { "does not match" }
                ),
            )
        }
    })
}
