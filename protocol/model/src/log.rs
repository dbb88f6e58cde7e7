//! The record of one test: the contents of `events.json`. `docs/run-directory.md` documents each
//! key.
//!
//! These types are JSON only. They use serde features that postcard lacks, and never go on the
//! wire.

use std::borrow::Cow;
use std::collections::BTreeMap;

use serde::{Deserialize, Serialize, Serializer};

use crate::diagnostic::Location;
use crate::verdict::{Failure, Verdict, Warning};

/// The log's name in a test's log folder.
pub const FILE_NAME: &str = "events.json";
/// The name by which the file says what it is.
pub const SCHEMA: &str = "relux-fleet/events";
/// The version of the file's format.
pub const SCHEMA_VERSION: u32 = 1;

/// The folder, inside a test's log folder, that the test may write to.
pub const ARTIFACTS: &str = "artifacts";

/// The folder, inside the run directory, below which each test has its log folder.
pub const LOGS: &str = "logs";

/// The folder, inside the run directory, that has a log folder for each set of warm effects.
pub const WARM: &str = "warm";
/// The folder, in the log folder that an agent sends, with what the test changed among the run's
/// shared artifacts. It is for other agents, and is no part of a run directory.
pub const HANDOVER: &str = ".handover";

/// The folder, inside a test's log folder, that keeps the `number`th try of a test that was
/// retried.
pub fn attempt_folder(number: u32) -> String {
    format!("attempt-{number}")
}

/// A shell's position in [`Trailer::shells`].
pub type ShellId = usize;

/// The number of a span, which is a part of a test that holds steps. The test itself is 0.
pub type SpanId = usize;

/// One step of a test, with when and where it happened.
#[derive(Debug, Serialize)]
pub struct Record<'a> {
    /// The microseconds since the test began.
    pub t_us: u64,
    /// The span that holds the step.
    pub span: SpanId,
    /// The statement: a position in [`Trailer::sources`], and a line.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub at: Option<(usize, usize)>,
    /// How many bytes of output each shell had given, for the shells where that changed since the
    /// last record.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub seen: Vec<(ShellId, u64)>,
    /// What happened.
    #[serde(flatten)]
    pub step: Step<'a>,
}

/// The kind of a span.
#[derive(Debug, Clone, Copy, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum SpanKind {
    /// The set-up of an effect.
    Effect,
    /// A block of statements for one shell.
    Shell,
    /// A call of a function.
    Call,
    /// The cleanup block of a test or an effect.
    Cleanup,
}

/// Something that a test has done or met.
#[derive(Debug, Serialize)]
#[serde(tag = "kind", rename_all = "kebab-case")]
pub enum Step<'a> {
    /// A span was opened inside the record's span.
    Enter {
        /// The number of the new span.
        id: SpanId,
        /// Its kind.
        what: SpanKind,
        /// The name of its effect, shell or function.
        name: &'a str,
        /// The name and value of each argument, or of each variable of an overlay.
        args: Vec<(&'a str, Text<'a>)>,
    },
    /// The record's span was closed.
    Leave {
        /// The value that a function returned.
        value: Text<'a>,
    },
    /// The test was given a warm effect.
    Warm {
        /// The effect's name.
        name: &'a str,
        /// The folder that has the effect's own steps, from the run directory.
        log_dir: &'a str,
        /// Whether it had been set up already.
        reused: bool,
    },
    /// A shell was started.
    Spawn {
        /// The shell.
        shell: ShellId,
    },
    /// A shell has shown its first prompt.
    Ready {
        /// The shell.
        shell: ShellId,
        /// The offset at which the prompt ends.
        end: u64,
    },
    /// A shell was closed.
    Close {
        /// The shell.
        shell: ShellId,
    },
    /// Text was typed into a shell.
    Send {
        /// The shell.
        shell: ShellId,
        /// The text, with its line end if it had one.
        text: Text<'a>,
    },
    /// A pattern was found in a shell's output.
    Match {
        /// The shell.
        shell: ShellId,
        /// The pattern.
        pattern: Text<'a>,
        /// Whether the pattern is a regular expression, and not literal text.
        regex: bool,
        /// The offset at which the match begins.
        start: u64,
        /// The offset just past the match.
        end: u64,
        /// How long the test waited for it, in microseconds.
        waited_us: u64,
        /// How long the test would have waited.
        timeout_ms: u64,
        /// The text of each capture group.
        #[serde(skip_serializing_if = "Vec::is_empty")]
        captures: Vec<Text<'a>>,
    },
    /// Output was dropped unread.
    Discard {
        /// The shell.
        shell: ShellId,
        /// The offset up to which it was dropped.
        end: u64,
    },
    /// A shell's fail pattern was set or cleared.
    FailPattern {
        /// The shell.
        shell: ShellId,
        /// The new pattern, or `None` if it was cleared.
        pattern: Option<Text<'a>>,
        /// Whether the pattern is a regular expression, and not literal text.
        regex: bool,
    },
    /// A shell's match timeout was set.
    Timeout {
        /// The shell.
        shell: ShellId,
        /// The new timeout.
        timeout_ms: u64,
    },
    /// A variable was given a value.
    Bind {
        /// The variable's name.
        name: &'a str,
        /// Its new value.
        value: Text<'a>,
        /// Whether a block has reassigned a variable of its test or effect.
        outer: bool,
    },
    /// A value has matched a pattern.
    Assert {
        /// The value.
        value: Text<'a>,
        /// The pattern.
        pattern: Text<'a>,
        /// Whether the pattern is a regular expression, and not literal text.
        regex: bool,
        /// The text of each capture group.
        captures: Vec<Text<'a>>,
    },
    /// The test slept.
    Sleep {
        /// For how many milliseconds.
        ms: u64,
    },
    /// The test logged a message.
    Log {
        /// The message.
        text: Text<'a>,
    },
    /// Something happened that the test's author should know.
    Warning {
        /// The warning.
        text: Text<'a>,
    },
    /// A statement failed.
    Failure {
        /// The shell in which it failed, if any.
        shell: Option<ShellId>,
        /// The failure, in one line.
        text: Text<'a>,
    },
    /// The test was stopped.
    Cancelled {
        /// The word for what stopped it, such as `test-timeout`.
        reason: &'a str,
    },
}

/// The most of a [`Text`] that is written.
const MAX_TEXT_BYTES: usize = 4096;

/// A value that is cut short when written, so that a log grows with the number of steps and not
/// with their size.
#[derive(Debug, Clone, Copy)]
pub struct Text<'a>(pub &'a str);

impl Serialize for Text<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&clip(self.0, MAX_TEXT_BYTES))
    }
}

/// At most `limit` bytes of `text`, with a mark where more was left out.
pub fn clip(text: &str, limit: usize) -> Cow<'_, str> {
    if text.len() <= limit {
        return Cow::Borrowed(text);
    }
    let head = &text[..text.floor_char_boundary(limit)];
    Cow::Owned(format!("{head}… ({} bytes in all)", text.len()))
}

/// Everything in the file but the records. It follows them, because it is known only at the end.
#[derive(Debug, Serialize)]
pub struct Trailer<'a> {
    /// Which try of which test this was.
    pub info: Info<'a>,
    /// How it ended.
    pub outcome: Conclusion<'a>,
    /// What the test's author should know.
    pub warnings: &'a [Warning],
    /// The environment variables that the suite names or sets.
    pub env: Vec<Variable>,
    /// The shells that it used.
    pub shells: Vec<Shell>,
    /// The source lines that ran.
    pub sources: Vec<Source>,
    /// The files in its artifacts folder, by their paths from there.
    pub artifacts: Vec<String>,
}

/// Which try of which test a log is of, and where it ran.
#[derive(Debug, Serialize)]
pub struct Info<'a> {
    /// The test's name.
    pub name: &'a str,
    /// The test's file.
    pub path: &'a str,
    /// How long the try took.
    pub duration_ms: u64,
    /// The test's id.
    pub id: &'a str,
    /// The name of the agent that ran it.
    pub agent: &'a str,
    /// The name of that agent's host.
    pub host: &'a str,
    /// The number of the try: 1, or more for the retry of a flaky test.
    pub attempt: u32,
    /// The microseconds from when the slot took the test up to when this try began. No host's wall
    /// clock is needed to place the try.
    pub lead_us: u64,
}

/// A [`Verdict`] as a log records it.
#[derive(Debug, Serialize)]
#[serde(tag = "kind", rename_all = "kebab-case")]
pub enum Conclusion<'a> {
    /// The test passed.
    Pass,
    /// The test failed.
    Fail {
        /// What went wrong.
        failure: &'a Failure,
    },
    /// The test was stopped part-way.
    Cancelled {
        /// The word for what stopped it, such as `test-timeout`.
        reason: &'a str,
        /// The particulars of that, such as the time limit.
        detail: Option<String>,
        /// The statement that was running, if any.
        location: Option<&'a Location>,
    },
    /// A condition skipped the test.
    Skip {
        /// The condition, in words for the user.
        reason: String,
        /// Where the condition is.
        location: Option<&'a Location>,
    },
}

impl<'a> Conclusion<'a> {
    /// The conclusion for `verdict`, or `None` for the verdicts of tests that leave no log.
    pub fn of(verdict: &'a Verdict) -> Option<Self> {
        match verdict {
            Verdict::Pass => Some(Self::Pass),
            Verdict::Fail(failure) => Some(Self::Fail { failure }),
            Verdict::Cancelled { cause, at } => Some(Self::Cancelled {
                reason: cause.reason(),
                detail: cause.detail(),
                location: at.as_ref(),
            }),
            Verdict::Skipped(why) => {
                let label = why.labels.first();
                let reason = label.map_or_else(|| why.message.clone(), |label| label.text.clone());
                Some(Self::Skip {
                    reason,
                    location: label.map(|label| &label.location),
                })
            }
            Verdict::NotStarted(_)
            | Verdict::Blocked { .. }
            | Verdict::Invalid(_)
            | Verdict::Incomplete { .. } => None,
        }
    }
}

/// An environment variable that the suite names or sets. Others are left out: they may be secrets.
#[derive(Debug, Serialize)]
pub struct Variable {
    /// The variable's name.
    pub name: String,
    /// Its value.
    pub value: String,
    /// Where the value came from.
    pub origin: String,
}

/// A shell that a test used, and where its output is.
#[derive(Debug, Serialize)]
pub struct Shell {
    /// The shell's name in the test.
    pub name: String,
    /// The test or effect that opened it.
    pub owner: String,
    /// The file beside `events.json` that holds its raw output.
    pub log: String,
    /// The offset at which that file begins: above 0 for a warm effect's shell, which earlier tests
    /// have used.
    pub start: u64,
    /// The offset at which its output ends.
    pub bytes: u64,
    /// Whether offsets count the bytes as they came, and not after decoding.
    pub raw: bool,
    /// What its terminal was like, if that is known.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub terminal: Option<TerminalSettings>,
}

/// What a reader of a shell's output needs to know of its terminal.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct TerminalSettings {
    /// The terminal's height, or 0 if it was given none.
    pub rows: u16,
    /// The terminal's width, or 0 if it was given none.
    pub columns: u16,
    /// Whether offsets count the output without its escape sequences. The shell's file has them
    /// either way.
    pub strips_escapes: bool,
}

/// The lines of one file that records refer to.
#[derive(Debug, Serialize)]
pub struct Source {
    /// The file, from the suite's root.
    pub file: String,
    /// The text of each of those lines, by its number.
    pub lines: BTreeMap<usize, String>,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_is_clipped_between_characters() {
        assert_eq!(clip("aé", 3), "aé");
        assert_eq!(clip("aé", 2), "a… (3 bytes in all)");
    }
}
