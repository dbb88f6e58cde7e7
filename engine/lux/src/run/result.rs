//! A script's warnings, and what the script comes to: as a verdict, and in Lux's own words.

use std::time::Duration;

use relux_engine::AttemptResult;
use relux_model::log::clip;
use relux_model::verdict::{Facts, Failure, StopCause, Verdict};

use super::Interpreter;
use super::failure::{MAX_TEXT, ScriptFailure};
use crate::facts::{self, RESULT, WARNING};
use crate::script::{ParseWarning, Refusal};

/// A loop could earn a new warning in each round.
const MAX_WARNINGS: usize = 100;

/// Something that makes a script's result WARNING, where it would be SUCCESS.
#[derive(PartialEq, Eq)]
pub(super) struct Warning {
    /// The chain of lines that leads to it, such as `8:3`.
    lines: String,
    text: String,
}

impl From<&ParseWarning> for Warning {
    fn from(warning: &ParseWarning) -> Self {
        Self {
            lines: warning.chain.lines(),
            text: warning.text.clone(),
        }
    }
}

/// The result of a script whose `require` is not met.
pub(super) fn unmet_requirement(Refusal { chain, text, .. }: &Refusal) -> AttemptResult {
    let reason = text.trim_start_matches("FAIL as ").to_owned();
    let innermost = chain.labels("").into_iter().next();
    let failure = Failure {
        summary: reason.clone(),
        headline: reason.clone(),
        location: innermost.map(|label| label.location),
        ..Failure::default()
    };
    attempt_result(
        Verdict::Fail(Box::new(failure)),
        facts::of_result(text.clone(), chain.lines(), reason),
    )
}

fn attempt_result(verdict: Verdict, facts: Facts) -> AttemptResult {
    AttemptResult {
        verdict,
        effects: Vec::new(),
        facts,
    }
}

/// The result of a script that has failed or was stopped, and has no excuse.
fn failed(failure: ScriptFailure) -> AttemptResult {
    let facts = failure.facts("FAIL");
    let verdict = match failure.stop_cause {
        Some(cause) => Verdict::Cancelled {
            cause,
            at: failure.report.location,
        },
        None => Verdict::Fail(Box::new(failure.report)),
    };
    attempt_result(verdict, facts)
}

impl Interpreter<'_> {
    /// Adds a warning for the present statement.
    pub(super) fn warn(&mut self, text: String) {
        self.warn_at(self.here.lines(), text);
    }

    /// Adds a warning for a chain of lines, unless the script has that warning already.
    pub(super) fn warn_at(&mut self, lines: String, text: String) {
        let warning = Warning { lines, text };
        if self.warnings.len() >= MAX_WARNINGS || self.warnings.contains(&warning) {
            return;
        }
        let has_line = self.here.at.line > 0;
        let at = has_line.then_some((&self.here.file.source, self.here.at.span));
        self.attempt
            .log
            .warn(self.log_span, at, warning.text.clone());
        self.warnings.push(warning);
    }

    /// Warns if `what` took nearly all the time that it was allowed.
    pub(super) fn warn_if_risky(&mut self, what: &str, took: Duration, limit: Duration) {
        let setting = self.script.settings.text("risky_threshold");
        let threshold: f64 = setting.parse().unwrap_or(1.0);
        if !limit.is_zero() && took.as_secs_f64() > limit.as_secs_f64() * threshold {
            self.warn(format!("Risky {what} > {:.0}% of max", threshold * 100.0));
        }
    }

    /// Gives the script its result, from its failure if it has one, and from its warnings.
    pub(super) fn conclude(mut self, failure: Option<ScriptFailure>) -> AttemptResult {
        let mut result = match failure {
            Some(failure) => self.result_of_failure(failure),
            None => self.result_without_failure(),
        };
        for Warning { lines, text } in self.warnings.iter().take(MAX_WARNINGS + 1) {
            let fact = format!("{lines}: {}", clip(text, MAX_TEXT));
            result.facts.push((WARNING.to_owned(), fact));
        }
        result
    }

    fn fails_when_warned(&self) -> bool {
        self.script.settings.is_on("fail_when_warning")
    }

    /// An unstable script's own failure is only a warning. A stop from outside is never excused.
    fn result_of_failure(&mut self, failure: ScriptFailure) -> AttemptResult {
        let is_own = matches!(failure.stop_cause, None | Some(StopCause::TestTimeout(_)));
        if is_own && let Some(why) = &self.script.unstable {
            self.warn_at(failure.lines.clone(), format!("FAIL but UNSTABLE as {why}"));
            if !self.fails_when_warned() {
                return attempt_result(Verdict::Pass, failure.facts("WARNING"));
            }
        }
        failed(failure)
    }

    fn result_without_failure(&self) -> AttemptResult {
        let word = match self.warnings.first() {
            None => "SUCCESS",
            Some(warning) if self.fails_when_warned() => {
                let mut failure = self.describe_failure(&self.here, self.active, &warning.text);
                failure.lines = warning.lines.clone();
                return failed(failure);
            }
            Some(_) => "WARNING",
        };
        attempt_result(Verdict::Pass, vec![(RESULT.to_owned(), word.to_owned())])
    }
}
