//! What went wrong, and what a script comes to: as a verdict, and in Lux's own words.

use std::time::Duration;

use crate::facts::{ACTUAL, DIFF, EXPECTED_REGEX, EXPECTED_TEXT, LINE, REASON, RESULT, WARNING};
use relux_engine::AttemptResult;
use relux_model::log::{Step, Text, clip};
use relux_model::verdict::{Facts, Failure, FailureKind, StopCause, Verdict};

use super::{Case, Flow, Halt, Position};
use crate::pattern::Pattern;
use crate::script::Refusal;

/// Of the unread output, a result has the end. The shell's log has it all.
const MAX_ACTUAL: u64 = 32 << 10;
const MAX_TEXT: usize = 4096;
const MAX_WARNINGS: usize = 100;

/// Of a longer chain of callers, this many at each end.
const CHAIN_ENDS: usize = 10;

/// Lines of output times lines of the pattern.
const MAX_DIFF_WORK: usize = 100_000;

pub(super) struct Mishap {
    /// Such as `8:-2:10`.
    pub lines: String,
    reason: String,
    /// With whether it is a regex.
    expected: Option<(String, bool)>,
    pub failure: Failure,
    /// `Some` if it was stopped, and did not fail by itself.
    cause: Option<StopCause>,
}

impl Mishap {
    pub fn headline(&self, word: &str) -> String {
        format!(
            "{word} at line {} in shell {}",
            self.lines,
            self.failure.shell.as_deref().unwrap_or("lux")
        )
    }

    fn facts(&self, word: &str) -> Facts {
        let mut facts = vec![
            (RESULT, self.headline(word)),
            (LINE, self.lines.clone()),
            (REASON, self.reason.clone()),
        ];
        let actual = &self.failure.last_output;
        facts.extend((!actual.is_empty()).then(|| (ACTUAL, actual.clone())));
        if let Some((text, is_regex)) = &self.expected {
            facts.extend([
                (
                    if *is_regex {
                        EXPECTED_REGEX
                    } else {
                        EXPECTED_TEXT
                    },
                    text.clone(),
                ),
                (DIFF, diff(text, *is_regex, actual)),
            ]);
        }
        owned(facts)
    }
}

impl Halt {
    /// Adds the fail pattern, and the text that it matched.
    pub(super) fn with_hit(mut self, pattern: String, text: String) -> Self {
        if let Self::Failed(mishap) = &mut self {
            (
                mishap.failure.pattern,
                mishap.failure.matched,
                mishap.failure.near_miss,
            ) = (Some(pattern), Some(text), None);
        }
        self
    }
}

fn owned(facts: Vec<(&str, String)>) -> Facts {
    facts
        .into_iter()
        .map(|(key, value)| (key.to_owned(), value))
        .collect()
}

/// Line by line: `-` for one of the pattern's that no line of output fits, and `+` for output that none asked for.
fn diff(expected: &str, is_regex: bool, actual: &str) -> String {
    let (actual, mut lines, mut next) = (Vec::from_iter(actual.lines()), Vec::new(), 0);
    for wanted in expected.lines().take(MAX_DIFF_WORK / actual.len().max(1)) {
        let pattern = if is_regex {
            Pattern::regex(wanted)
        } else {
            Pattern::literal(wanted)
        };
        let fits = |line: &&str| {
            if wanted.is_empty() {
                line.is_empty()
            } else {
                pattern.as_ref().is_ok_and(|it| it.is_in(line))
            }
        };
        match actual[next..].iter().position(fits) {
            Some(skipped) => {
                lines.extend(
                    actual[next..next + skipped]
                        .iter()
                        .map(|line| format!("+ {line}")),
                );
                lines.push(format!("  {}", actual[next + skipped]));
                next += skipped + 1;
            }
            None => lines.push(format!("- {wanted}")),
        }
    }
    lines.extend(actual[next..].iter().map(|line| format!("+ {line}")));
    lines.join("\n")
}

/// For a script whose `require` is not met.
pub(super) fn unmet(Refusal { trail, text, .. }: &Refusal) -> AttemptResult {
    let reason = text.trim_start_matches("FAIL as ").to_owned();
    let location = trail
        .labels("")
        .into_iter()
        .next()
        .map(|label| label.location);
    let failure = Failure {
        summary: reason.clone(),
        headline: reason.clone(),
        location,
        ..Failure::default()
    };
    let facts = owned(vec![
        (RESULT, text.clone()),
        (LINE, trail.lines()),
        (REASON, reason),
    ]);
    AttemptResult {
        verdict: Verdict::Fail(Box::new(failure)),
        effects: Vec::new(),
        facts,
    }
}

impl Position<'_> {
    fn lines(&self) -> String {
        let mut all = Vec::from_iter(
            self.callers
                .iter()
                .map(i64::to_string)
                .chain([self.at.line.to_string()]),
        );
        if all.len() > 3 * CHAIN_ENDS {
            all.splice(CHAIN_ENDS..all.len() - CHAIN_ENDS, ["...".to_owned()]);
        }
        all.join(":")
    }
}

impl Case<'_> {
    pub(super) fn shell_name(&self) -> &str {
        self.active.map_or("lux", |shell| &self.shells[shell].name)
    }

    fn mishap(&self, at: &Position<'_>, shell: Option<usize>, reason: String) -> Box<Mishap> {
        let (reason, shell) = (
            clip(&reason, MAX_TEXT).into_owned(),
            shell.map(|shell| &self.shells[shell]),
        );
        let failure = Failure {
            summary: reason.clone(),
            headline: reason.clone(),
            location: Some(at.file.source.location(at.at.span)),
            shell: shell.map(|shell| shell.name.clone()),
            stack: at
                .stack
                .iter()
                .rev()
                .take(2 * CHAIN_ENDS)
                .cloned()
                .collect(),
            ..Failure::default()
        };
        Box::new(Mishap {
            lines: at.lines(),
            reason,
            expected: None,
            failure,
            cause: None,
        })
    }

    fn raise(&self, at: &Position<'_>, shell: Option<usize>, mishap: Box<Mishap>) -> Halt {
        let step = match &mishap.cause {
            Some(cause) => Step::Cancelled {
                reason: cause.reason(),
            },
            None => Step::Failure {
                shell: shell.map(|shell| self.shells[shell].id),
                text: Text(&mishap.failure.summary),
            },
        };
        self.attempt
            .log
            .record(self.log_span, Some((&at.file.source, at.at.span)), step);
        Halt::Failed(mishap)
    }

    pub(super) fn fail(&self, reason: String) -> Halt {
        self.fail_at(&self.here, reason)
    }

    pub(super) fn fail_at(&self, at: &Position<'_>, reason: String) -> Halt {
        self.raise(at, self.active, self.mishap(at, self.active, reason))
    }

    pub(super) fn fail_in(&self, shell: usize, reason: String) -> Halt {
        self.raise(
            &self.here,
            Some(shell),
            self.mishap(&self.here, Some(shell), reason),
        )
    }

    /// With the shell's unread output, unless `actual` says what came instead.
    fn with_output(
        &self,
        shell: usize,
        reason: String,
        expected: Option<&Pattern>,
        actual: Option<String>,
    ) -> Box<Mishap> {
        let (mut mishap, output) = (
            self.mishap(&self.here, Some(shell), reason),
            self.shells[shell].terminal.output(),
        );
        let unread = || {
            output
                .read(output.end().saturating_sub(MAX_ACTUAL)..u64::MAX)
                .map(|it| String::from_utf8_lossy(&it).into_owned())
        };
        mishap.failure.last_output = actual.unwrap_or_else(|| unread().unwrap_or_default());
        mishap.failure.near_miss =
            expected.and_then(|it| it.near_miss(&mishap.failure.last_output));
        mishap.expected =
            expected.map(|it| (clip(&it.text, 8 * MAX_TEXT).into_owned(), it.is_regex));
        mishap.failure.pattern = expected.map(|it| clip(&it.text, MAX_TEXT).into_owned());
        mishap
    }

    pub(super) fn missed(
        &self,
        shell: usize,
        kind: FailureKind,
        reason: String,
        expected: Option<&Pattern>,
        actual: Option<String>,
    ) -> Halt {
        let mut mishap = self.with_output(shell, reason, expected, actual);
        let (failure, name) = (&mut mishap.failure, &self.shells[shell].name);
        let pattern = clip(failure.pattern.as_deref().unwrap_or_default(), 200).into_owned();
        failure.kind = kind;
        failure.headline = format!(
            "{} in shell `{name}`",
            mishap.reason.replace("match_timeout", "match timeout")
        );
        failure.summary = match kind {
            FailureKind::MatchTimeout => {
                format!("match timeout in shell '{name}': timed out waiting for {pattern}")
            }
            _ => format!("{} in shell '{name}'", mishap.reason),
        };
        self.raise(&self.here, Some(shell), mishap)
    }

    pub(super) fn check_stop(&self) -> Flow {
        self.stop
            .cause()
            .map_or(Ok(()), |cause| Err(self.stopped(cause, None)))
    }

    pub(super) fn stopped(&self, cause: StopCause, waiting: Option<(usize, &Pattern)>) -> Halt {
        let reason = if matches!(cause, StopCause::TestTimeout(_)) {
            "case_timeout".to_owned()
        } else {
            cause.reason().replace('-', "_")
        };
        let mut mishap = match waiting {
            Some((shell, pattern)) => self.with_output(shell, reason, Some(pattern), None),
            None => self.mishap(&self.here, self.active, reason),
        };
        mishap.cause = Some(cause);
        self.raise(&self.here, self.active, mishap)
    }

    pub(super) fn warn(&mut self, text: String) {
        self.warn_at(self.here.lines(), text);
    }

    pub(super) fn warn_at(&mut self, lines: String, text: String) {
        let warning = (lines, text);
        if self.warnings.len() < MAX_WARNINGS && !self.warnings.contains(&warning) {
            let at = (self.here.at.line > 0).then_some((&self.here.file.source, self.here.at.span));
            self.attempt.log.warn(self.log_span, at, warning.1.clone());
            self.warnings.push(warning);
        }
    }

    pub(super) fn warn_if_risky(&mut self, what: &str, took: Duration, limit: Duration) {
        let threshold: f64 = self
            .script
            .settings
            .text("risky_threshold")
            .parse()
            .unwrap_or(1.0);
        if !limit.is_zero() && took.as_secs_f64() > limit.as_secs_f64() * threshold {
            self.warn(format!("Risky {what} > {:.0}% of max", threshold * 100.0));
        }
    }

    pub(super) fn conclude(mut self, mut mishap: Option<Mishap>) -> AttemptResult {
        let is_own =
            |mishap: &&Mishap| matches!(mishap.cause, None | Some(StopCause::TestTimeout(_)));
        let excused = mishap
            .as_ref()
            .filter(is_own)
            .zip(self.script.unstable.as_ref());
        let excuse = excused
            .map(|(mishap, why)| (mishap.lines.clone(), format!("FAIL but UNSTABLE as {why}")));
        if let Some((lines, text)) = excuse.clone() {
            self.warn_at(lines, text);
        }
        let is_strict = self.script.settings.is_on("fail_when_warning");
        if let (None, Some((lines, text))) = (&mishap, self.warnings.first().filter(|_| is_strict))
        {
            mishap = Some(Mishap {
                lines: lines.clone(),
                ..*self.mishap(&self.here, self.active, text.clone())
            });
        }
        let (verdict, mut facts) = match mishap {
            None => (
                Verdict::Pass,
                owned(vec![(
                    RESULT,
                    if self.warnings.is_empty() {
                        "SUCCESS"
                    } else {
                        "WARNING"
                    }
                    .into(),
                )]),
            ),
            Some(mishap) if excuse.is_some() && !is_strict => {
                (Verdict::Pass, mishap.facts("WARNING"))
            }
            Some(mishap) => {
                let facts = mishap.facts("FAIL");
                match mishap.cause {
                    Some(cause) => (
                        Verdict::Cancelled {
                            cause,
                            at: mishap.failure.location,
                        },
                        facts,
                    ),
                    None => (Verdict::Fail(Box::new(mishap.failure)), facts),
                }
            }
        };
        let warnings = self.warnings.iter().take(MAX_WARNINGS + 1);
        facts.extend(warnings.map(|(lines, text)| {
            (
                WARNING.to_owned(),
                format!("{lines}: {}", clip(text, MAX_TEXT)),
            )
        }));
        AttemptResult {
            verdict,
            effects: Vec::new(),
            facts,
        }
    }
}
