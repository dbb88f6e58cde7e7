//! What went wrong with a script: for our reports, and in Lux's own words.
//!
//! Each method that returns a [`Halt`] has recorded the failure in the test's log.

use std::borrow::Cow;

use relux_model::log::{Step, Text, clip};
use relux_model::verdict::{Facts, Failure, FailureKind, StopCause};

use super::diff::Expected;
use super::shell::ShellIndex;
use super::{Flow, Halt, Interpreter, Position};
use crate::facts::{self, ACTUAL, DIFF, EXPECTED_REGEX, EXPECTED_TEXT};
use crate::pattern::Pattern;

/// How many bytes of the end of the unread output a result has. The shell's log has it all.
const MAX_ACTUAL: u64 = 32 << 10;

/// The longest reason, warning or pattern in a result.
pub(super) const MAX_TEXT: usize = 4096;

/// The longest pattern in Lux's own logs, which compare it with the output.
const MAX_EXPECTED: usize = 8 * MAX_TEXT;

/// The longest pattern in a failure's one-line summary.
const MAX_PATTERN_IN_SUMMARY: usize = 200;

/// A long chain of callers is cut down to this many at each end.
const CHAIN_ENDS: usize = 10;

/// What stands for the shell's name when no shell is active.
const NO_SHELL: &str = "lux";

/// Why a script has failed or was stopped.
pub(super) struct ScriptFailure {
    /// The chain of lines, such as `8:-2:10`.
    pub lines: String,
    /// The reason in Lux's words, such as `match_timeout`.
    reason: String,
    expected: Option<Expected>,
    /// The failure as our own reports have it.
    pub report: Failure,
    /// What stopped the script, unless it failed by itself.
    pub stop_cause: Option<StopCause>,
}

impl ScriptFailure {
    /// The script's result in Lux's words, beginning with `word`, such as `FAIL`.
    pub fn headline(&self, word: &str) -> String {
        let shell = self.report.shell.as_deref().unwrap_or(NO_SHELL);
        format!("{word} at line {} in shell {shell}", self.lines)
    }

    /// All that Lux's logs say of the failure. `word` begins the result.
    pub fn facts(&self, word: &str) -> Facts {
        let mut all =
            facts::of_result(self.headline(word), self.lines.clone(), self.reason.clone());
        let actual = &self.report.last_output;
        if !actual.is_empty() {
            all.push((ACTUAL.to_owned(), actual.clone()));
        }
        if let Some(expected) = &self.expected {
            let key = if expected.is_regex {
                EXPECTED_REGEX
            } else {
                EXPECTED_TEXT
            };
            all.push((key.to_owned(), expected.text.clone()));
            all.push((DIFF.to_owned(), expected.diff(actual)));
        }
        all
    }

    /// Adds what the script was waiting for, if anything, and what came instead.
    fn add_comparison(&mut self, expected: Option<&Pattern>, actual: String) {
        if let Some(pattern) = expected {
            self.report.near_miss = pattern.near_miss(&actual);
            self.report.pattern = Some(clip(&pattern.text, MAX_TEXT).into_owned());
            self.expected = Some(Expected {
                text: clip(&pattern.text, MAX_EXPECTED).into_owned(),
                is_regex: pattern.is_regex,
            });
        }
        self.report.last_output = actual;
    }

    /// Words the report as that of something which has happened in its shell.
    fn classify(&mut self, kind: FailureKind) {
        let report = &mut self.report;
        let shell = report.shell.as_deref().unwrap_or(NO_SHELL);
        let what = self.reason.replace("match_timeout", "match timeout");
        report.headline = format!("{what} in shell `{shell}`");
        report.summary = match kind {
            FailureKind::MatchTimeout => {
                let pattern = clip(
                    report.pattern.as_deref().unwrap_or(""),
                    MAX_PATTERN_IN_SUMMARY,
                );
                format!("match timeout in shell '{shell}': timed out waiting for {pattern}")
            }
            _ => format!("{} in shell '{shell}'", self.reason),
        };
        report.kind = kind;
    }
}

impl Position<'_> {
    /// The chain of lines that leads here, such as `8:-2:10`.
    pub(super) fn lines(&self) -> String {
        let mut all: Vec<String> = self.callers.iter().map(i64::to_string).collect();
        all.push(self.at.line.to_string());
        if all.len() > 3 * CHAIN_ENDS {
            all.splice(CHAIN_ENDS..all.len() - CHAIN_ENDS, ["...".to_owned()]);
        }
        all.join(":")
    }
}

impl Interpreter<'_> {
    /// The name of the active shell, for a message.
    pub(super) fn shell_name(&self) -> &str {
        self.active
            .map_or(NO_SHELL, |shell| &self.shells[shell].name)
    }

    /// Describes a failure, and does not record it.
    pub(super) fn describe_failure(
        &self,
        position: &Position<'_>,
        shell: Option<ShellIndex>,
        reason: &str,
    ) -> ScriptFailure {
        let reason = clip(reason, MAX_TEXT).into_owned();
        let innermost_frames = position.stack.iter().rev().take(2 * CHAIN_ENDS);
        let report = Failure {
            summary: reason.clone(),
            headline: reason.clone(),
            location: Some(position.file.source.location(position.at.span)),
            shell: shell.map(|shell| self.shells[shell].name.clone()),
            stack: innermost_frames.cloned().collect(),
            ..Failure::default()
        };
        ScriptFailure {
            lines: position.lines(),
            reason,
            expected: None,
            report,
            stop_cause: None,
        }
    }

    /// Describes a failure of the present statement, with the end of a shell's unread output.
    fn describe_with_output(
        &self,
        shell: ShellIndex,
        reason: &str,
        expected: Option<&Pattern>,
    ) -> ScriptFailure {
        let output = self.shells[shell].terminal.output();
        let start = output.end().saturating_sub(MAX_ACTUAL);
        // The script has failed either way, and its reason matters more than this one.
        let unread = output.read(start..u64::MAX).unwrap_or_else(|error| {
            tracing::warn!("cannot read a failed script's last output: {error}");
            Cow::default()
        });

        let mut failure = self.describe_failure(&self.here, Some(shell), reason);
        failure.add_comparison(expected, String::from_utf8_lossy(&unread).into_owned());
        failure
    }

    /// Records a failure in the test's log, and makes it the reason to halt.
    fn raise(
        &self,
        position: &Position<'_>,
        shell: Option<ShellIndex>,
        failure: ScriptFailure,
    ) -> Halt {
        let step = match &failure.stop_cause {
            Some(cause) => Step::Cancelled {
                reason: cause.reason(),
            },
            None => Step::Failure {
                shell: shell.map(|shell| self.shells[shell].id),
                text: Text(&failure.report.summary),
            },
        };
        self.record_at(position, step);
        Halt::Failed(Box::new(failure))
    }

    /// Fails the present statement, in the active shell.
    pub(super) fn fail(&self, reason: String) -> Halt {
        self.fail_at(&self.here, reason)
    }

    /// Fails the present statement if `result` is an error, which is then the reason.
    pub(super) fn or_fail<T>(&self, result: Result<T, impl std::error::Error>) -> Flow<T> {
        result.map_err(|error| self.fail(error.to_string()))
    }

    /// Fails another statement than the present one, in the active shell.
    pub(super) fn fail_at(&self, position: &Position<'_>, reason: String) -> Halt {
        let failure = self.describe_failure(position, self.active, &reason);
        self.raise(position, self.active, failure)
    }

    /// Fails the present statement, in a shell that need not be the active one.
    pub(super) fn fail_in(&self, shell: ShellIndex, reason: String) -> Halt {
        let failure = self.describe_failure(&self.here, Some(shell), &reason);
        self.raise(&self.here, Some(shell), failure)
    }

    /// Fails a wait for a pattern that has not come.
    pub(super) fn fail_wait(
        &self,
        shell: ShellIndex,
        kind: FailureKind,
        reason: &str,
        expected: &Pattern,
    ) -> Halt {
        let mut failure = self.describe_with_output(shell, reason, Some(expected));
        failure.classify(kind);
        self.raise(&self.here, Some(shell), failure)
    }

    /// Fails an `[endshell]` whose shell has exited with another status.
    pub(super) fn fail_exit_status(
        &self,
        shell: ShellIndex,
        expected: &Pattern,
        actual: String,
    ) -> Halt {
        let mut failure = self.describe_failure(&self.here, Some(shell), &actual);
        failure.add_comparison(Some(expected), actual);
        failure.classify(FailureKind::ShellExited);
        self.raise(&self.here, Some(shell), failure)
    }

    /// Fails the present statement because the fail pattern `pattern` has matched a text.
    pub(super) fn fail_on_pattern(
        &self,
        shell: ShellIndex,
        pattern: String,
        matched: String,
        expected: Option<&Pattern>,
    ) -> Halt {
        let reason = format!("fail pattern matched \"{matched}\"");
        let mut failure = self.describe_with_output(shell, &reason, expected);
        failure.classify(FailureKind::FailPatternMatched);
        failure.report.pattern = Some(pattern);
        failure.report.matched = Some(matched);
        failure.report.near_miss = None;
        self.raise(&self.here, Some(shell), failure)
    }

    /// Halts if the script has been stopped, or has run out of time.
    pub(super) fn check_stop(&self) -> Flow {
        let Some(cause) = self.stop.cause() else {
            return Ok(());
        };
        let mut failure = self.describe_failure(&self.here, self.active, &stop_reason(&cause));
        failure.stop_cause = Some(cause);
        Err(self.raise(&self.here, self.active, failure))
    }

    /// Halts a script that was stopped while it waited for a pattern.
    pub(super) fn stop_wait(
        &self,
        cause: StopCause,
        shell: ShellIndex,
        expected: &Pattern,
    ) -> Halt {
        let mut failure = self.describe_with_output(shell, &stop_reason(&cause), Some(expected));
        failure.stop_cause = Some(cause);
        self.raise(&self.here, self.active, failure)
    }
}

/// Why a script was stopped, in Lux's words.
fn stop_reason(cause: &StopCause) -> String {
    match cause {
        StopCause::TestTimeout(_) => "case_timeout".to_owned(),
        other => other.reason().replace('-', "_"),
    }
}
