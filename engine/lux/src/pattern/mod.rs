//! Lux's patterns: PCRE 8 on bytes, by line, with CR, LF or both as a line end, and never an empty
//! match.
//!
//! Nearly all go to the terminal layer's streaming engine, which is linear and searches no byte
//! twice. Those that need to look around, refer back or the like go to PCRE2, which searches all
//! the unread output each time.

mod class;
mod escape;
mod group;
mod translate;
mod watch;

use std::ops::Range;
use std::path::PathBuf;

use pcre2::bytes::{Regex, RegexBuilder};
use relux_model::verdict::NearMiss;
use relux_terminal::{Buffer, BufferError, CaptureError, Search};

pub(crate) use group::{Gaps, PatternGroup};
pub(crate) use watch::PatternWatch;

use crate::bytes;
use translate::Translation;

/// The most unread output that PCRE2 searches, since it needs the output in memory.
const MAX_SUBJECT: u64 = 64 << 20;

/// Backtracking from one position ends after a few tenths of a second, or at 256 MiB.
const PCRE2_OPTIONS: &str = "(*LIMIT_MATCH=5000000)(*LIMIT_HEAP=262144)(*BSR_UNICODE)(*NOTEMPTY)";

/// How many of the last lines of output are searched for a near miss.
const NEAR_MISS_LINES: usize = 200;

/// A problem with a pattern or a search. It fails the script.
#[derive(Debug, thiserror::Error)]
pub enum PatternError {
    /// The regex is not valid.
    #[error("Bad regexp: {reason} in \"{text}\"")]
    BadRegex {
        /// What PCRE2 says of it.
        reason: String,
        /// The regex.
        text: String,
    },
    /// The streaming engine refuses a literal text, for this reason.
    #[error("{0}")]
    BadLiteral(String),
    /// This regex needs PCRE2, and more output is unread than PCRE2 is given.
    #[error(
        "\"{0}\" needs backtracking, and more than {limit} MiB is unread; match some of it first",
        limit = MAX_SUBJECT >> 20
    )]
    TooMuchUnread(String),
    /// PCRE2 has given up on this regex.
    #[error("\"{0}\" backtracks too much; make its repetitions less ambiguous")]
    TooMuchBacktracking(String),
    /// PCRE2 has given up on a group of this many patterns.
    #[error("the search for {0} unordered patterns gave up; make them differ more, or use fewer")]
    TooManyOrders(usize),
    /// The shell's output cannot be read back.
    #[error(transparent)]
    Output(#[from] BufferError),
    /// The groups of a match cannot be located.
    #[error(transparent)]
    Capture(#[from] CaptureError),
}

type Result<T> = std::result::Result<T, PatternError>;

/// Where a match is in the output, and then where each of its groups is, if it took part.
pub type Captures = Vec<Option<Range<u64>>>;

/// A compiled regex or literal text.
#[derive(Clone)]
pub struct Pattern {
    /// The pattern as the script has it, with its variables expanded.
    pub text: String,
    /// Whether it is a regex, and not a literal text.
    pub is_regex: bool,
    engine: Engine,
}

/// The engine that searches for a pattern, with the pattern as compiled for it.
#[derive(Clone)]
enum Engine {
    Streaming(relux_terminal::Pattern),
    Backtracking(Regex),
}

impl Pattern {
    /// Compiles a regex: for the streaming engine if it means the same there, and else for PCRE2.
    pub fn regex(text: &str) -> Result<Self> {
        let Translation { pcre2, streaming } = translate::translate(&bytes::from_text(text));
        // If the streaming engine refuses it, PCRE2 takes it or says what is wrong. And only PCRE2
        // can pass over an empty match for the next best.
        if let Some(regex) = streaming
            && let Ok(pattern) = relux_terminal::Pattern::byte_regex(&regex)
            && !pattern.can_match_nothing()
        {
            return Ok(Self {
                text: text.to_owned(),
                is_regex: true,
                engine: Engine::Streaming(pattern),
            });
        }
        Self::backtracking(text, &pcre2)
    }

    /// Compiles a regex for PCRE2, whose answers tests compare with the streaming engine's.
    pub fn by_pcre2(text: &str) -> Result<Self> {
        Self::backtracking(text, &translate::translate(&bytes::from_text(text)).pcre2)
    }

    /// Compiles `pcre2`, which is the translation of `text`.
    fn backtracking(text: &str, pcre2: &str) -> Result<Self> {
        let regex = RegexBuilder::new()
            .multi_line(true)
            .crlf(true)
            .build(&format!("{PCRE2_OPTIONS}{pcre2}"))
            .map_err(|error| PatternError::BadRegex {
                reason: without_offset(&error),
                text: text.to_owned(),
            })?;
        Ok(Self {
            text: text.to_owned(),
            is_regex: true,
            engine: Engine::Backtracking(regex),
        })
    }

    /// Compiles a literal text, in which any line end matches any other.
    pub(crate) fn literal(text: &str) -> Result<Self> {
        let raw = bytes::from_text(text);
        let pattern = match std::str::from_utf8(&raw) {
            Ok("") => return Self::regex(""),
            Ok(line) if !line.contains(['\r', '\n']) => relux_terminal::Pattern::literal(line),
            _ => relux_terminal::Pattern::byte_regex(&translate::literal(&raw))
                .map_err(|error| PatternError::BadLiteral(error.message))?,
        };
        Ok(Self {
            text: text.to_owned(),
            is_regex: false,
            engine: Engine::Streaming(pattern),
        })
    }

    /// Whether the streaming engine searches for it, and not PCRE2.
    pub fn is_streaming(&self) -> bool {
        matches!(self.engine, Engine::Streaming(_))
    }

    /// Finds the leftmost match that begins in `range`, as if the output ended where `range` does.
    pub fn find(&self, output: &Buffer, range: Range<u64>) -> Result<Option<Range<u64>>> {
        match &self.engine {
            Engine::Streaming(pattern) => Ok(Search::within(pattern.clone(), range).find(output)?),
            Engine::Backtracking(regex) => {
                let captures = self.backtrack(regex, output, range)?;
                Ok(captures.into_iter().next().flatten())
            }
        }
    }

    /// Locates the groups of a match that has just been found in all the unread output.
    pub fn captures(&self, output: &Buffer, found: Range<u64>) -> Result<Captures> {
        match &self.engine {
            Engine::Streaming(pattern) => Ok(pattern.groups(output, found)?),
            Engine::Backtracking(regex) => self.backtrack(regex, output, output.cursor()..u64::MAX),
        }
    }

    /// Searches with PCRE2. The list is empty if there is no match.
    fn backtrack(&self, regex: &Regex, output: &Buffer, range: Range<u64>) -> Result<Captures> {
        let base = output.cursor();
        let end = range.end.min(output.end());
        if end - base > MAX_SUBJECT {
            return Err(PatternError::TooMuchUnread(self.text.clone()));
        }

        let subject = output.read(base..end)?;
        let start = (range.start.clamp(base, end) - base) as usize;
        let mut locations = regex.capture_locations();
        let found = regex
            .captures_read_at(&mut locations, &subject, start)
            .map_err(|_| PatternError::TooMuchBacktracking(self.text.clone()))?;
        if found.is_none() {
            return Ok(Captures::new());
        }

        let in_output = |group| {
            let (start, end) = locations.get(group)?;
            Some(base + start.min(end) as u64..base + end as u64)
        };
        Ok((0..locations.len()).map(in_output).collect())
    }

    /// Whether the pattern matches somewhere in `text`.
    pub fn is_in(&self, text: &str) -> Result<bool> {
        let mut output = Buffer::with_memory_limit(PathBuf::new(), usize::MAX).undecoded();
        output.push(&bytes::from_text(text))?;
        Ok(self.find(&output, 0..u64::MAX)?.is_some())
    }

    /// The line near the end of `output` that comes closest to matching, for a failure's report.
    pub(crate) fn near_miss(&self, output: &str) -> Option<NearMiss> {
        let Engine::Streaming(pattern) = &self.engine else {
            return None;
        };
        let latest_first: Vec<&str> = output.lines().rev().take(NEAR_MISS_LINES).collect();
        pattern.near_miss(latest_first.into_iter().rev())
    }
}

/// PCRE2's reason for refusing a regex. Its offset is one in the translation, so it is left out.
fn without_offset(error: &pcre2::Error) -> String {
    let message = error.to_string();
    let reason = message.splitn(3, ": ").last().unwrap_or(&message);
    reason.to_owned()
}
