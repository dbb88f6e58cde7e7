//! A search that can stop at the end of the output and resume.
//!
//! The regex crates search only whole texts, and their steppable DFA knows neither where a match
//! began nor Unicode word boundaries. So this steps their NFA itself, keeping every partial match
//! alive side by side. That is linear for all patterns but slow per byte, so long runs of whole
//! lines are first handed to the fast engine to rule out.

use std::ops::Range;

use memchr::memmem::Finder;
use regex_automata::Input;
use regex_automata::nfa::thompson::{NFA, State};
use regex_automata::util::primitives::StateID;

use super::pattern::{CONTEXT, Kind, Pattern, Regex, next_state};
use crate::{Buffer, BufferError};

/// Stepping this many bytes costs about as much as building the fast engine.
const SKIP_LINES_AFTER: u64 = 8 << 10;

/// What a scan is to find out.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Goal {
    /// The match that `regex` would report. Of two threads in one state, the earlier survives.
    Leftmost,
    /// Whether there is a match. The later thread survives, so those from before a new origin can
    /// just be dropped.
    Any,
    /// As `Any`, but only the threads that are there already: none is started.
    Continue,
}

/// A partial match.
#[derive(Debug, Clone, Copy)]
struct Thread {
    state: StateID,
    start: u64,
}

/// The state of a search between two pieces of output.
#[derive(Debug)]
pub(super) struct Scan {
    goal: Goal,
    /// The offset at which the scan began.
    began: u64,
    /// Everything before this has been searched.
    at: u64,
    /// Nothing from here on is looked at.
    end: u64,
    /// The threads that have read up to `at`, preferred ones first. Their assertions at `at` are
    /// still to be tried, because those depend on a character that may not have arrived.
    threads: Vec<Thread>,
    /// The best complete match so far. Any threads left would be preferred to it.
    found: Option<Range<u64>>,
    scratch: Scratch,
}

/// The working memory of one step, which is kept so that a step allocates nothing.
#[derive(Debug, Default)]
struct Scratch {
    /// The threads that have read the byte of this step.
    next: Vec<Thread>,
    stack: Vec<StateID>,
    /// For each state, the last round in which a thread reached it.
    reached: Vec<u64>,
    round: u64,
}

/// A piece of the unconsumed output. It begins at the cursor or a character before `at`, and ends
/// at the buffer's end or a character after the last byte to search, so that assertions see what
/// they would see in the whole.
struct Window<'a> {
    bytes: &'a [u8],
    /// The offset of the window's first byte.
    base: u64,
}

impl Scan {
    pub fn new(goal: Goal, at: u64) -> Self {
        Self {
            goal,
            began: at,
            at,
            end: u64::MAX,
            threads: Vec::new(),
            found: None,
            scratch: Scratch::default(),
        }
    }

    pub fn ending_at(self, end: u64) -> Self {
        Self { end, ..self }
    }

    /// Searches what has arrived since the last call, and returns the match as things stand.
    pub fn find(
        &mut self,
        pattern: &Pattern,
        buffer: &Buffer,
    ) -> Result<Option<Range<u64>>, BufferError> {
        let regex = match pattern.kind() {
            Kind::Literal(finder) => return self.find_literal(finder, buffer),
            Kind::Regex(regex) => regex,
        };
        self.advance(regex, buffer, buffer.end().min(self.end))?;
        if self.is_settled() {
            return Ok(self.found.clone());
        }

        // Try the end of the output as the end of the text, without committing to that.
        let base = self.at.saturating_sub(CONTEXT).max(buffer.cursor());
        let window = Window {
            bytes: &buffer.read(base..self.at)?,
            base,
        };
        Ok(self.step(regex, &window).or_else(|| self.found.clone()))
    }

    /// Brings a scan that has found nothing into line with a cursor that has moved.
    pub fn move_origin(&mut self, pattern: &Pattern, buffer: &Buffer) -> Result<(), BufferError> {
        let cursor = buffer.cursor();
        self.threads.retain(|thread| thread.start >= cursor);
        if cursor >= self.at {
            self.at = cursor;
        } else if let Kind::Regex(regex) = pattern.kind()
            && !regex.nfa.look_set_prefix_any().is_empty()
        {
            // The text now begins at the cursor, which changes what `^` and `\b` say there, and
            // only there.
            self.threads.retain(|thread| thread.start > cursor);
            let mut probe = Self::new(Goal::Continue, cursor);
            probe.threads.push(Thread {
                state: regex.nfa.start_anchored(),
                start: cursor,
            });
            probe.advance(regex, buffer, self.at)?;
            self.threads.append(&mut probe.threads);
            self.found = probe.found;
        }
        Ok(())
    }

    fn find_literal(
        &mut self,
        finder: &Finder<'_>,
        buffer: &Buffer,
    ) -> Result<Option<Range<u64>>, BufferError> {
        let length = finder.needle().len() as u64;
        while self.at + length <= buffer.end().min(self.end) {
            let end = self.end.min(buffer.window_end(self.at) + length);
            let window = buffer.read(self.at..end)?;
            if let Some(index) = finder.find(&window) {
                self.at += index as u64;
                return Ok(Some(self.at..self.at + length));
            }
            self.at += window.len() as u64 + 1 - length;
        }
        Ok(None)
    }

    /// Whether more output can no longer change the answer.
    fn is_settled(&self) -> bool {
        match self.goal {
            Goal::Leftmost => self.found.is_some() && self.threads.is_empty(),
            Goal::Any => self.found.is_some(),
            Goal::Continue => self.found.is_some() || self.threads.is_empty(),
        }
    }

    /// Searches up to the offset `limit`, one window at a time.
    fn advance(&mut self, regex: &Regex, buffer: &Buffer, limit: u64) -> Result<(), BufferError> {
        while self.at < limit && !self.is_settled() {
            let base = self.at.saturating_sub(CONTEXT).max(buffer.cursor());
            let end = buffer.window_end(self.at).min(limit);
            let window = Window {
                bytes: &buffer.read(base..self.end.min(end + CONTEXT))?,
                base,
            };
            self.cross(regex, &window, (end - base) as usize);
        }
        Ok(())
    }

    /// Searches the window up to its index `end`.
    fn cross(&mut self, regex: &Regex, window: &Window<'_>, end: usize) {
        let mut may_skip_lines = true;
        let mut index = (self.at - window.base) as usize;
        while index < end && !self.is_settled() {
            if self.threads.is_empty() {
                if may_skip_lines && self.at - self.began > SKIP_LINES_AFTER {
                    may_skip_lines = false;
                    index = skip_lines(regex, window.bytes, index..end);
                }
                let candidate = window.bytes[index..end]
                    .iter()
                    .position(|&byte| regex.first_bytes[usize::from(byte)]);
                index = candidate.map_or(end, |skipped| index + skipped);
                self.at = window.base + index as u64;
            }
            if index < end {
                if let Some(found) = self.step(regex, window) {
                    self.found = Some(found);
                }
                std::mem::swap(&mut self.threads, &mut self.scratch.next);
                index += 1;
                self.at += 1;
            }
        }
    }

    /// Moves each thread over the byte at `at`, into `scratch.next`. Returns a match that ends
    /// before that byte.
    fn step(&mut self, regex: &Regex, window: &Window<'_>) -> Option<Range<u64>> {
        let index = (self.at - window.base) as usize;
        let may_begin = window
            .bytes
            .get(index)
            .is_none_or(|&byte| regex.first_bytes[usize::from(byte)]);
        let fresh = (may_begin && self.found.is_none()).then_some(Thread {
            state: regex.nfa.start_anchored(),
            start: self.at,
        });
        // The goal decides where a thread that begins here stands in the order of preference.
        let first = if self.goal == Goal::Any { fresh } else { None };
        let last = if self.goal == Goal::Leftmost {
            fresh
        } else {
            None
        };

        let scratch = &mut self.scratch;
        scratch.next.clear();
        scratch.reached.resize(regex.nfa.states().len(), 0);
        scratch.round += 1;

        for thread in first.iter().chain(&self.threads).chain(&last) {
            if scratch.follow(&regex.nfa, thread, window.bytes, index) {
                // The threads after one that matches are less preferred, and end here.
                return Some(thread.start..self.at);
            }
        }
        None
    }
}

impl Scratch {
    /// Takes a thread down each branch in order of preference. Returns whether one of them matches.
    fn follow(&mut self, nfa: &NFA, thread: &Thread, bytes: &[u8], index: usize) -> bool {
        self.stack.clear();
        self.stack.push(thread.state);
        while let Some(id) = self.stack.pop() {
            if std::mem::replace(&mut self.reached[id.as_usize()], self.round) == self.round {
                continue;
            }
            match nfa.state(id) {
                State::Match { .. } => return true,
                State::Capture { next, .. } => self.stack.push(*next),
                State::Look { look, next } if nfa.look_matcher().matches(*look, bytes, index) => {
                    self.stack.push(*next)
                }
                State::Union { alternates } => self.stack.extend(alternates.iter().rev()),
                State::BinaryUnion { alt1, alt2 } => self.stack.extend([alt2, alt1]),
                other => {
                    let next = bytes.get(index).and_then(|&byte| next_state(other, byte));
                    if let Some(state) = next {
                        self.next.push(Thread {
                            state,
                            start: thread.start,
                        });
                    }
                }
            }
        }
        false
    }
}

/// The first index in `span` at which a match may begin, as far as its whole lines show.
fn skip_lines(regex: &Regex, bytes: &[u8], span: Range<usize>) -> usize {
    let Some(skipper) = regex.line_skipper() else {
        return span.start;
    };
    let Some(length) = memchr::memrchr(b'\n', &bytes[span.clone()]) else {
        return span.start;
    };

    let last_line_feed = span.start + length;
    skipper
        .find(Input::new(bytes).span(span.start..last_line_feed))
        .map_or(last_line_feed + 1, |found| found.start())
}
