//! The ways a test can end.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::diagnostic::{Diagnostic, Location};
use crate::{Digest, RelPath};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Verdict {
    Pass,
    Fail(Box<Failure>),
    /// Stopped part-way, at the given statement if one was running.
    Cancelled {
        cause: StopCause,
        at: Option<Location>,
    },
    /// A condition skipped it.
    Skipped(Box<Diagnostic>),
    /// The run was stopped before its turn.
    NotStarted(StopCause),
    /// This test, which it waits for, did not pass.
    Blocked {
        prerequisite: String,
    },
    /// A static error keeps it from running.
    Invalid(Box<Diagnostic>),
    /// The fleet could not give it a verdict. This says nothing about the test.
    Incomplete {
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

    /// Its `outcome` in `run_summary.toml`.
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
    TestTimeout(Duration),
    SuiteTimeout(Duration),
    FailFast {
        trigger: String,
    },
    Signal(Signal),
    /// Nobody is left to take the result.
    Abandoned,
    /// By `relux fleet cancel`, with the token of this name.
    Cancel {
        by: String,
    },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Signal {
    Interrupt,
    Terminate,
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

/// The names are the `failure_type` values of `run_summary.toml`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum FailureKind {
    MatchTimeout,
    FailPatternMatched,
    ShellExited,
    #[default]
    Runtime,
    MultiMatch,
    PureMatch,
}

/// What went wrong in a test, worded by its language's engine.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Failure {
    pub kind: FailureKind,
    /// One line that stands alone, for summaries.
    pub summary: String,
    /// The line above the source excerpt, and the text beside the marked statement.
    pub headline: String,
    pub label: String,
    pub notes: Vec<String>,
    pub near_miss: Option<NearMiss>,
    pub location: Option<Location>,
    pub shell: Option<String>,
    pub pattern: Option<String>,
    pub matched: Option<String>,
    /// Innermost first.
    pub stack: Vec<StackFrame>,
    /// The end of the output that no match had consumed.
    pub last_output: String,
    pub variables: Vec<(String, String)>,
}

/// The line of output that came closest to a pattern, cut round the part that differs.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct NearMiss {
    pub before: String,
    /// Empty where something is missing.
    pub differs: String,
    pub after: String,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct StackFrame {
    pub what: String,
    pub location: Location,
}

/// Something a test's author should know that does not change the verdict.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Warning {
    pub message: String,
    pub location: Option<Location>,
}

/// A verdict, with what was learnt on the way to it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Outcome {
    pub verdict: Verdict,
    /// Of the last try.
    pub duration: Duration,
    pub flaky_retries: u32,
    pub warnings: Vec<Warning>,
    /// The effect instances of the last try.
    pub effects: Vec<EffectUse>,
    #[serde(default)]
    pub facts: Facts,
}

/// A result in the terms of its own language, for the reports that are that language's. A key may repeat.
pub type Facts = Vec<(String, String)>;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct EffectUse {
    pub name: String,
    /// The time in its own shell blocks. `None` if it was warm already.
    pub setup: Option<Duration>,
    pub warm: Option<WarmUse>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct WarmUse {
    /// Its logs and artifacts, relative to the run directory.
    pub log_dir: RelPath,
    /// Stands for its overlay: only a test with the same one can use the instance.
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
    /// What to expect of the test next time, if it ran to an end of its own. Setting up a warm effect is left out:
    /// that falls to whichever test comes first.
    pub fn typical_duration(&self) -> Option<Duration> {
        let warm_setup = self
            .effects
            .iter()
            .filter(|it| it.warm.is_some())
            .filter_map(|it| it.setup);
        (self.verdict == Verdict::Pass || self.verdict.is_failure())
            .then(|| warm_setup.fold(self.duration, Duration::saturating_sub))
    }

    /// Every text that a test's values can reach.
    pub fn texts(&mut self) -> Vec<&mut String> {
        let mut texts: Vec<&mut String> = self
            .warnings
            .iter_mut()
            .map(|warning| &mut warning.message)
            .collect();
        texts.extend(self.facts.iter_mut().map(|(_, value)| value));
        match &mut self.verdict {
            Verdict::Skipped(why) | Verdict::Invalid(why) => {
                let Diagnostic {
                    message,
                    labels,
                    help,
                    ..
                } = &mut **why;
                texts.extend(
                    labels
                        .iter_mut()
                        .map(|label| &mut label.text)
                        .chain([message])
                        .chain(help),
                );
            }
            Verdict::Fail(failure) => {
                let Failure {
                    summary,
                    headline,
                    label,
                    notes,
                    near_miss,
                    pattern,
                    matched,
                    stack,
                    last_output,
                    variables,
                    ..
                } = &mut **failure;
                texts.extend([summary, headline, label, last_output]);
                texts.extend(notes.iter_mut().chain(pattern).chain(matched));
                texts.extend(
                    near_miss
                        .iter_mut()
                        .flat_map(|miss| [&mut miss.before, &mut miss.differs, &mut miss.after]),
                );
                texts.extend(stack.iter_mut().map(|frame| &mut frame.what));
                texts.extend(variables.iter_mut().map(|(_, value)| value));
            }
            _ => {}
        }
        texts
    }
}
