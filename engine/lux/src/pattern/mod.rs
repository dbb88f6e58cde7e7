//! Lux's patterns: PCRE 8 on bytes, by line, with CR, LF or both as a line end, and never an empty match.
//!
//! Nearly all go to the terminal layer's engine, which is linear and searches no byte twice. Those that need to look
//! around, refer back or the like go to PCRE2, which searches all the unread output each time.

mod group;
mod translate;

use std::ops::Range;

use pcre2::bytes::{Regex, RegexBuilder};
use relux_model::verdict::NearMiss;
use relux_terminal::{Buffer, Search, Watch};

pub(crate) use group::Group;

use crate::bytes;
use translate::Translation;

/// PCRE2 needs the output in memory.
const MAX_SUBJECT: u64 = 64 << 20;

/// Backtracking from one position ends after a few tenths of a second, or at 256 MiB.
const PCRE2_OPTIONS: &str = "(*LIMIT_MATCH=5000000)(*LIMIT_HEAP=262144)(*BSR_UNICODE)(*NOTEMPTY)";

/// A problem with a pattern or a search. It fails the script.
pub type Result<T> = std::result::Result<T, String>;

/// Where a match is, and then each of its groups.
pub type Groups = Vec<Option<Range<u64>>>;

#[derive(Clone)]
pub struct Pattern {
    /// As the script has it, with its variables expanded.
    pub text: String,
    pub is_regex: bool,
    engine: Engine,
}

#[derive(Clone)]
enum Engine {
    Streaming(relux_terminal::Pattern),
    Backtracking(Regex),
}

fn failed(error: std::io::Error) -> String {
    error.to_string()
}

impl Pattern {
    pub fn regex(text: &str) -> Result<Self> {
        let Translation { pcre2, streaming } = translate::translate(&bytes::from_text(text));
        // Only PCRE2 can pass over an empty match for the next best.
        match streaming
            .and_then(|it| relux_terminal::Pattern::byte_regex(&it).ok())
            .filter(|it| !it.can_match_nothing())
        {
            Some(pattern) => Ok(Self {
                text: text.to_owned(),
                is_regex: true,
                engine: Engine::Streaming(pattern),
            }),
            None => Self::backtracking(text, &pcre2),
        }
    }

    /// As [`Self::regex`], but always with PCRE2, which is what tests hold the other engine to.
    pub fn by_pcre2(text: &str) -> Result<Self> {
        Self::backtracking(text, &translate::translate(&bytes::from_text(text)).pcre2)
    }

    fn backtracking(text: &str, pcre2: &str) -> Result<Self> {
        let regex = RegexBuilder::new()
            .multi_line(true)
            .crlf(true)
            .build(&format!("{PCRE2_OPTIONS}{pcre2}"));
        // Its offsets are those of the translation, so they are left out.
        let why = |error: pcre2::Error| {
            error
                .to_string()
                .splitn(3, ": ")
                .last()
                .unwrap_or_default()
                .to_owned()
        };
        let regex = regex.map_err(|error| format!("Bad regexp: {} in \"{text}\"", why(error)))?;
        Ok(Self {
            text: text.to_owned(),
            is_regex: true,
            engine: Engine::Backtracking(regex),
        })
    }

    pub(crate) fn literal(text: &str) -> Result<Self> {
        let raw = bytes::from_text(text);
        let pattern = match std::str::from_utf8(&raw) {
            Ok("") => return Self::regex(""),
            Ok(line) if !line.contains(['\r', '\n']) => relux_terminal::Pattern::literal(line),
            _ => relux_terminal::Pattern::byte_regex(&translate::literal(&raw))
                .map_err(|error| error.message)?,
        };
        Ok(Self {
            text: text.to_owned(),
            is_regex: false,
            engine: Engine::Streaming(pattern),
        })
    }

    pub fn is_streaming(&self) -> bool {
        matches!(self.engine, Engine::Streaming(_))
    }

    /// The leftmost match that begins in `range`, as if the output ended where that does.
    pub fn find(&self, output: &Buffer, range: Range<u64>) -> Result<Option<Range<u64>>> {
        match &self.engine {
            Engine::Streaming(pattern) => Search::within(pattern.clone(), range)
                .find(output)
                .map_err(failed),
            Engine::Backtracking(regex) => Ok(self
                .backtrack(regex, output, range)?
                .and_then(|it| it.into_iter().next()?)),
        }
    }

    /// Of a match that has just been found in all the output.
    pub fn groups(&self, output: &Buffer, found: Range<u64>) -> Result<Groups> {
        match &self.engine {
            Engine::Streaming(pattern) => pattern.groups(output, found).map_err(failed),
            Engine::Backtracking(regex) => Ok(self
                .backtrack(regex, output, output.cursor()..u64::MAX)?
                .unwrap_or_default()),
        }
    }

    fn backtrack(
        &self,
        regex: &Regex,
        output: &Buffer,
        range: Range<u64>,
    ) -> Result<Option<Groups>> {
        let (base, end, text) = (output.cursor(), range.end.min(output.end()), &self.text);
        if end - base > MAX_SUBJECT {
            let limit = MAX_SUBJECT >> 20;
            return Err(format!(
                "\"{text}\" needs backtracking, and more than {limit} MiB is unread; match some of it first"
            ));
        }
        let (subject, mut places) = (
            output.read(base..end).map_err(failed)?,
            regex.capture_locations(),
        );
        let found = regex.captures_read_at(
            &mut places,
            &subject,
            (range.start.clamp(base, end) - base) as usize,
        );
        let found = found.map_err(|_| {
            format!("\"{text}\" backtracks too much; make its repetitions less ambiguous")
        })?;
        let place = |group| {
            places
                .get(group)
                .map(|(start, end)| base + start.min(end) as u64..base + end as u64)
        };
        Ok(found.map(|_| (0..places.len()).map(place).collect()))
    }

    pub fn is_in(&self, text: &str) -> bool {
        let mut output = Buffer::with_memory_limit(Default::default(), usize::MAX).undecoded();
        output.push(&bytes::from_text(text)).is_ok()
            && self.find(&output, 0..u64::MAX).is_ok_and(|it| it.is_some())
    }

    pub(crate) fn near_miss(&self, output: &str) -> Option<NearMiss> {
        let Engine::Streaming(pattern) = &self.engine else {
            return None;
        };
        pattern.near_miss(
            output
                .lines()
                .rev()
                .take(200)
                .collect::<Vec<_>>()
                .into_iter()
                .rev(),
        )
    }
}

/// Looks for a pattern again and again, as output comes and is consumed.
pub(crate) struct Lookout {
    pub pattern: Pattern,
    watch: Option<Watch>,
}

impl Lookout {
    pub fn new(pattern: Pattern) -> Self {
        let watch = if let Engine::Streaming(it) = &pattern.engine {
            Some(Watch::new(it.clone()))
        } else {
            None
        };
        Self { pattern, watch }
    }

    /// In the unread output before `end`.
    pub fn check(&mut self, output: &Buffer, end: u64) -> Result<Option<Range<u64>>> {
        match &mut self.watch {
            Some(watch) if end >= output.end() => watch.check(output).map_err(failed),
            _ => self.pattern.find(output, output.cursor()..end),
        }
    }
}
