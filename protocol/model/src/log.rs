//! The record of one test: the contents of `events.json`. `docs/run-directory.md` documents each key.
//!
//! These types are JSON only. They use serde features that postcard lacks, and never go on the wire.

use std::borrow::Cow;
use std::collections::BTreeMap;

use serde::{Serialize, Serializer};

use crate::diagnostic::Location;
use crate::verdict::{Failure, Verdict, Warning};

pub const FILE_NAME: &str = "events.json";
pub const SCHEMA: &str = "relux-fleet/events";
pub const SCHEMA_VERSION: u32 = 1;

/// The folder, inside a test's log folder, that the test may write to.
pub const ARTIFACTS: &str = "artifacts";

/// The folder, inside the run directory, below which each test has its log folder.
pub const LOGS: &str = "logs";

/// The folder, inside the run directory, that has a log folder for each set of warm effects.
pub const WARM: &str = "warm";

/// The folder, inside a test's log folder, that keeps the `number`th try of a test that was retried.
pub fn attempt_folder(number: u32) -> String {
    format!("attempt-{number}")
}

/// A shell's position in [`Trailer::shells`].
pub type ShellId = usize;

/// A stretch of a test that holds steps. The test itself is 0.
pub type SpanId = usize;

#[derive(Debug, Serialize)]
pub struct Record<'a> {
    /// Microseconds since the test began.
    pub t_us: u64,
    pub span: SpanId,
    /// A position in [`Trailer::sources`], and a line.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub at: Option<(usize, usize)>,
    /// How many bytes of output each shell had given, for the shells where that changed since the last record.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub seen: Vec<(ShellId, u64)>,
    #[serde(flatten)]
    pub step: Step<'a>,
}

#[derive(Debug, Clone, Copy, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum SpanKind {
    Effect,
    Shell,
    Call,
    Cleanup,
}

#[derive(Debug, Serialize)]
#[serde(tag = "kind", rename_all = "kebab-case")]
pub enum Step<'a> {
    /// Opens the span `id` inside the record's span.
    Enter {
        id: SpanId,
        what: SpanKind,
        name: &'a str,
        args: Vec<(&'a str, Text<'a>)>,
    },
    /// Closes the record's span.
    Leave {
        value: Text<'a>,
    },
    /// The test uses a warm effect, whose own steps are in `log_dir`.
    Warm {
        name: &'a str,
        log_dir: &'a str,
        reused: bool,
    },
    Spawn {
        shell: ShellId,
    },
    /// The shell's first prompt ends at `end`.
    Ready {
        shell: ShellId,
        end: u64,
    },
    Close {
        shell: ShellId,
    },
    Send {
        shell: ShellId,
        text: Text<'a>,
    },
    /// A pattern was found at `start..end` of the shell's output.
    Match {
        shell: ShellId,
        pattern: Text<'a>,
        regex: bool,
        start: u64,
        end: u64,
        waited_us: u64,
        timeout_ms: u64,
        #[serde(skip_serializing_if = "Vec::is_empty")]
        captures: Vec<Text<'a>>,
    },
    /// Output up to `end` was dropped unread.
    Discard {
        shell: ShellId,
        end: u64,
    },
    FailPattern {
        shell: ShellId,
        pattern: Option<Text<'a>>,
        regex: bool,
    },
    Timeout {
        shell: ShellId,
        timeout_ms: u64,
    },
    /// `outer` marks the reassignment, from a block, of a variable of its test or effect.
    Bind {
        name: &'a str,
        value: Text<'a>,
        outer: bool,
    },
    Assert {
        value: Text<'a>,
        pattern: Text<'a>,
        regex: bool,
        captures: Vec<Text<'a>>,
    },
    Sleep {
        ms: u64,
    },
    Log {
        text: Text<'a>,
    },
    Warning {
        text: Text<'a>,
    },
    Failure {
        shell: Option<ShellId>,
        text: Text<'a>,
    },
    Cancelled {
        reason: &'a str,
    },
}

/// A value that is cut short when written, so that a log grows with the number of steps and not with their size.
#[derive(Debug, Clone, Copy)]
pub struct Text<'a>(pub &'a str);

impl Serialize for Text<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&clip(self.0, 4096))
    }
}

/// At most `limit` bytes of `text`, with a mark where more was left out.
pub fn clip(text: &str, limit: usize) -> Cow<'_, str> {
    match text.len() <= limit {
        true => Cow::Borrowed(text),
        false => Cow::Owned(format!(
            "{}… ({} bytes in all)",
            &text[..text.floor_char_boundary(limit)],
            text.len()
        )),
    }
}

/// Everything but the records. It follows them in the file, because it is known only at the end.
#[derive(Debug, Serialize)]
pub struct Trailer<'a> {
    pub info: Info<'a>,
    pub outcome: Conclusion<'a>,
    pub warnings: &'a [Warning],
    pub env: Vec<Variable>,
    pub shells: Vec<Shell>,
    pub sources: Vec<Source>,
    pub artifacts: Vec<String>,
}

#[derive(Debug, Serialize)]
pub struct Info<'a> {
    pub name: &'a str,
    pub path: &'a str,
    pub duration_ms: u64,
    pub id: &'a str,
    pub agent: &'a str,
    pub host: &'a str,
    /// 1, or more for the retry of a flaky test.
    pub attempt: u32,
    /// From when the slot took the test up to when this try began. No host's wall clock is needed to place it.
    pub lead_us: u64,
}

#[derive(Debug, Serialize)]
#[serde(tag = "kind", rename_all = "kebab-case")]
pub enum Conclusion<'a> {
    Pass,
    Fail {
        failure: &'a Failure,
    },
    Cancelled {
        reason: &'a str,
        detail: Option<String>,
        location: Option<&'a Location>,
    },
    Skip {
        reason: String,
        location: Option<&'a Location>,
    },
}

impl<'a> Conclusion<'a> {
    /// `None` for the verdicts of tests that leave no log.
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
    pub name: String,
    pub value: String,
    pub origin: String,
}

#[derive(Debug, Serialize)]
pub struct Shell {
    pub name: String,
    /// The test or effect that opened it.
    pub owner: String,
    /// The file beside `events.json` that holds its raw output.
    pub log: String,
    /// The offset at which that file begins: above 0 for a warm effect's shell, which earlier tests have used.
    pub start: u64,
    /// The offset at which its output ends.
    pub bytes: u64,
    /// Whether offsets count the bytes as they came, and not after decoding.
    pub raw: bool,
}

/// The lines of one file that records refer to.
#[derive(Debug, Serialize)]
pub struct Source {
    pub file: String,
    pub lines: BTreeMap<usize, String>,
}
