//! The ways a test can end.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::diagnostic::{Diagnostic, Location};
use crate::{Digest, RelPath};

/// How a test ended.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Verdict {
    /// It ran and passed.
    Pass,
    /// It ran and went wrong.
    Fail(Box<Failure>),
    /// It was stopped part-way.
    Cancelled {
        /// Why it was stopped.
        cause: StopCause,
        /// The statement that was running, if any.
        at: Option<Location>,
    },
    /// A condition skipped it.
    Skipped(Box<Diagnostic>),
    /// The run was stopped before its turn.
    NotStarted(StopCause),
    /// A test that it waits for did not pass.
    Blocked {
        /// The id of that test.
        prerequisite: String,
    },
    /// A static error keeps it from running.
    Invalid(Box<Diagnostic>),
    /// The fleet could not give it a verdict. This says nothing about the test.
    Incomplete {
        /// What went wrong with the fleet, in words for the user.
        reason: String,
    },
}

impl Verdict {
    /// Whether the test ran, and went wrong by itself.
    pub fn is_failure(&self) -> bool {
        matches!(
            self,
            Self::Fail(_)
                | Self::Cancelled {
                    cause: StopCause::TestTimeout(_),
                    ..
                }
        )
    }

    /// The word that `run_summary.toml` stores for it as `outcome`.
    pub fn outcome(&self) -> &'static str {
        match self {
            Self::Pass => "pass",
            Self::Fail(_) => "fail",
            Self::Cancelled { .. } => "cancelled",
            Self::Skipped(_) | Self::NotStarted(_) | Self::Blocked { .. } => "skipped",
            Self::Invalid(_) => "invalid",
            Self::Incomplete { .. } => "incomplete",
        }
    }
}

/// Why a test or a run was stopped.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum StopCause {
    /// The test went over this time limit.
    TestTimeout(Duration),
    /// The run went over this time limit.
    SuiteTimeout(Duration),
    /// A test failed, and the run was to stop at that.
    FailFast {
        /// The test that failed.
        trigger: String,
    },
    /// The client got a signal.
    Signal(Signal),
    /// Nobody is left to take the result.
    Abandoned,
    /// Somebody ran `relux fleet cancel`.
    Cancel {
        /// The name of their token.
        by: String,
    },
}

/// A signal that stops a run.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Signal {
    /// SIGINT, as from Ctrl-C.
    Interrupt,
    /// SIGTERM.
    Terminate,
    /// SIGHUP, as when the terminal is closed.
    Hangup,
}

impl StopCause {
    /// The `cancellation_reason` of a test that this stopped.
    pub fn reason(&self) -> &'static str {
        match self {
            Self::TestTimeout(_) => "test-timeout",
            Self::SuiteTimeout(_) => "suite-timeout",
            Self::FailFast { .. } => "fail-fast",
            Self::Signal(Signal::Interrupt) => "sigint",
            Self::Signal(Signal::Terminate) => "sigterm",
            Self::Signal(Signal::Hangup) => "sighup",
            Self::Abandoned => "abandoned",
            Self::Cancel { .. } => "cancel",
        }
    }

    /// The `cancellation_detail` that goes with [`Self::reason`].
    pub fn detail(&self) -> Option<String> {
        match self {
            Self::TestTimeout(limit) | Self::SuiteTimeout(limit) => {
                Some(format!("duration_ms={}", limit.as_millis()))
            }
            Self::FailFast { trigger } => Some(format!("trigger_test={trigger}")),
            Self::Cancel { by } => Some(format!("by={by}")),
            Self::Signal(_) | Self::Abandoned => None,
        }
    }

    /// The `skip_reason` of a test that this kept from starting.
    pub fn skip_reason(&self) -> String {
        self.reason().replace('-', " ")
    }
}

/// The kind of a [`Failure`].
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum FailureKind {
    /// The output that was waited for did not come in time.
    MatchTimeout,
    /// The output matched a pattern that it must not.
    FailPatternMatched,
    /// A shell ended while the test still needed it.
    ShellExited,
    /// Something else went wrong while the test ran.
    #[default]
    Runtime,
    /// Of several patterns that were waited for together, not all came.
    MultiMatch,
    /// A value did not match its pattern. No shell's output was involved.
    PureMatch,
}

impl FailureKind {
    /// The word that `run_summary.toml` stores for it as `failure_type`.
    pub fn name(self) -> &'static str {
        match self {
            Self::MatchTimeout => "MatchTimeout",
            Self::FailPatternMatched => "FailPatternMatched",
            Self::ShellExited => "ShellExited",
            Self::Runtime => "Runtime",
            Self::MultiMatch => "MultiMatch",
            Self::PureMatch => "PureMatch",
        }
    }
}

/// What went wrong in a test, worded by its format's engine.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Failure {
    /// The kind of failure.
    pub kind: FailureKind,
    /// One line that stands alone, for summaries.
    pub summary: String,
    /// The line above the source excerpt.
    pub headline: String,
    /// The text beside the marked statement.
    pub label: String,
    /// Further lines that help to understand it.
    pub notes: Vec<String>,
    /// The line of output that came closest to the pattern.
    pub near_miss: Option<NearMiss>,
    /// The statement that failed.
    pub location: Option<Location>,
    /// The name of the shell in which it failed.
    pub shell: Option<String>,
    /// The pattern at which it failed.
    pub pattern: Option<String>,
    /// The output that a fail pattern matched.
    pub matched: Option<String>,
    /// The calls that led to the statement, innermost first.
    pub stack: Vec<StackFrame>,
    /// The end of the output that no match had consumed.
    pub last_output: String,
    /// The name and value of each variable that is worth showing.
    pub variables: Vec<(String, String)>,
}

/// The line of output that came closest to a pattern, cut round the part that differs.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct NearMiss {
    /// The text before the part that differs.
    pub before: String,
    /// The part that differs. It is empty where something is missing.
    pub differs: String,
    /// The text after that part.
    pub after: String,
}

/// One of the calls or blocks that lead to a statement.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct StackFrame {
    /// What was entered, in words for the user.
    pub what: String,
    /// Where it was entered.
    pub location: Location,
}

/// Something a test's author should know that does not change the verdict.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Warning {
    /// The warning, in words for the user.
    pub message: String,
    /// The statement that it is about.
    pub location: Option<Location>,
}

/// A verdict, with what was learnt on the way to it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Outcome {
    /// How the test ended.
    pub verdict: Verdict,
    /// How long the last try took.
    pub duration: Duration,
    /// How often the test failed and was tried again.
    pub flaky_retries: u32,
    /// What the test's author should know.
    pub warnings: Vec<Warning>,
    /// The effect instances of the last try.
    pub effects: Vec<EffectUse>,
    /// The result in the terms of the test's own format.
    #[serde(default)]
    pub facts: Facts,
}

/// A result in the terms of its own format, as keys and values, for that format's reports. A key
/// may repeat.
pub type Facts = Vec<(String, String)>;

/// An effect instance that a test was given.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct EffectUse {
    /// The effect's name.
    pub name: String,
    /// The time in the effect's own shell blocks. It is `None` if the instance was warm already.
    pub setup: Option<Duration>,
    /// The particulars of an instance that is kept warm.
    pub warm: Option<WarmUse>,
}

/// An effect instance that outlives the test which uses it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct WarmUse {
    /// The folder of its logs and artifacts, relative to the run directory.
    pub log_dir: RelPath,
    /// A digest of its overlay. Only a test with the same overlay can use the instance.
    pub overlay: Digest,
}

impl From<Verdict> for Outcome {
    fn from(verdict: Verdict) -> Self {
        Self {
            verdict,
            duration: Duration::ZERO,
            flaky_retries: 0,
            warnings: Vec::new(),
            effects: Vec::new(),
            facts: Vec::new(),
        }
    }
}

impl Outcome {
    /// How long to expect the test to take next time, if it ran to an end of its own. Setting up a
    /// warm effect is left out: that falls to whichever test comes first.
    pub fn typical_duration(&self) -> Option<Duration> {
        if self.verdict != Verdict::Pass && !self.verdict.is_failure() {
            return None;
        }
        let warm_effects = self.effects.iter().filter(|effect| effect.warm.is_some());
        let warm_setups = warm_effects.filter_map(|effect| effect.setup);
        Some(warm_setups.fold(self.duration, Duration::saturating_sub))
    }

    /// Every text that a test's values can reach, so that secrets can be masked in them.
    pub fn texts(&mut self) -> Vec<&mut String> {
        let mut texts = Vec::new();
        texts.extend(self.warnings.iter_mut().map(|warning| &mut warning.message));
        texts.extend(self.facts.iter_mut().map(|(_, value)| value));
        match &mut self.verdict {
            Verdict::Skipped(why) | Verdict::Invalid(why) => texts.extend(diagnostic_texts(why)),
            Verdict::Fail(failure) => texts.extend(failure_texts(failure)),
            _ => {}
        }
        texts
    }
}

fn diagnostic_texts(diagnostic: &mut Diagnostic) -> impl Iterator<Item = &mut String> {
    let labels = diagnostic.labels.iter_mut().map(|label| &mut label.text);
    labels
        .chain([&mut diagnostic.message])
        .chain(&mut diagnostic.help)
}

fn failure_texts(failure: &mut Failure) -> Vec<&mut String> {
    let mut texts = vec![
        &mut failure.summary,
        &mut failure.headline,
        &mut failure.label,
        &mut failure.last_output,
    ];
    texts.extend(&mut failure.notes);
    texts.extend(&mut failure.pattern);
    texts.extend(&mut failure.matched);
    if let Some(miss) = &mut failure.near_miss {
        texts.extend([&mut miss.before, &mut miss.differs, &mut miss.after]);
    }
    texts.extend(failure.stack.iter_mut().map(|frame| &mut frame.what));
    texts.extend(failure.variables.iter_mut().map(|(_, value)| value));
    texts
}

#[cfg(test)]
mod tests {
    use super::*;

    fn effect(setup_s: u64, is_warm: bool) -> EffectUse {
        EffectUse {
            name: "Db".to_owned(),
            setup: Some(Duration::from_secs(setup_s)),
            warm: is_warm.then(|| WarmUse {
                log_dir: RelPath::new("warm/db").unwrap(),
                overlay: Digest::of(b""),
            }),
        }
    }

    #[test]
    fn a_typical_duration_leaves_out_only_warm_setups() {
        let mut outcome = Outcome {
            duration: Duration::from_secs(10),
            effects: vec![effect(3, true), effect(2, false)],
            ..Verdict::Pass.into()
        };
        assert_eq!(outcome.typical_duration(), Some(Duration::from_secs(7)));

        outcome.verdict = Verdict::Cancelled {
            cause: StopCause::Abandoned,
            at: None,
        };
        assert_eq!(outcome.typical_duration(), None);
    }

    #[test]
    fn every_text_of_a_failure_can_be_masked() {
        let secret = || "secret".to_owned();
        let location = Location {
            file: "a.relux".to_owned(),
            line: 1,
            start: 0,
            end: 1,
        };
        let failure = Failure {
            kind: FailureKind::Runtime,
            summary: secret(),
            headline: secret(),
            label: secret(),
            notes: vec![secret()],
            near_miss: Some(NearMiss {
                before: secret(),
                differs: secret(),
                after: secret(),
            }),
            location: None,
            shell: None,
            pattern: Some(secret()),
            matched: Some(secret()),
            stack: vec![StackFrame {
                what: secret(),
                location,
            }],
            last_output: secret(),
            variables: vec![("name".to_owned(), secret())],
        };
        let mut outcome = Outcome {
            warnings: vec![Warning {
                message: secret(),
                location: None,
            }],
            facts: vec![("key".to_owned(), secret())],
            ..Verdict::Fail(Box::new(failure)).into()
        };

        for text in outcome.texts() {
            text.clear();
        }
        assert!(!format!("{outcome:?}").contains("secret"), "{outcome:?}");
    }
}
