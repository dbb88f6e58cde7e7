use std::cell::{OnceCell, RefCell};
use std::collections::HashMap;
use std::io;
use std::ops::Range;
use std::rc::Rc;

use memchr::memmem::Finder;
use regex_automata::nfa::thompson::{self, NFA, State, pikevm::PikeVM};
use regex_automata::{Anchored, Input, meta};
use regex_syntax::hir::Hir;

use crate::Buffer;

/// The `regex` crate's own limit on a compiled pattern.
const SIZE_LIMIT: usize = 10 << 20;

/// A match's text has to fit in memory, more than once.
const MAX_MATCH: u64 = 16 << 20;

/// Bytes either side of a position that an assertion may look at: one character.
pub(super) const CONTEXT: u64 = 4;

const MAX_CACHED: usize = 128;
const MAX_CACHED_SIZE: usize = 128 << 10;

thread_local! {
    /// A suite's helpers use the same patterns in every test, and one `\w` takes longer to compile than a match takes.
    static COMPILED: RefCell<HashMap<(String, Syntax), Pattern>> = RefCell::default();

    /// Kept for its tables, which take longer to make than a short pattern does.
    static COMPILER: RefCell<Option<thompson::Compiler>> = const { RefCell::new(None) };
}

#[derive(Debug, Clone, thiserror::Error)]
#[error("{message}")]
pub struct PatternError {
    pub message: String,
    /// The bytes of the pattern that are at fault.
    pub span: Option<Range<usize>>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
enum Syntax {
    Lines,
    Bytes,
    Value,
}

/// A compiled pattern. Clones share it.
#[derive(Debug, Clone)]
pub struct Pattern(Rc<(String, Kind)>);

#[derive(Debug)]
pub(super) enum Kind {
    Literal(Box<Finder<'static>>),
    Regex(Box<Regex>),
}

#[derive(Debug)]
pub(super) struct Regex {
    pub nfa: NFA,
    /// The bytes at which a match may begin.
    pub first_bytes: [bool; 256],
    pub hir: Hir,
    line_skipper: OnceCell<Option<meta::Regex>>,
}

impl Pattern {
    pub fn literal(text: &str) -> Self {
        Self(Rc::new((
            text.to_owned(),
            Kind::Literal(Box::new(Finder::new(text).into_owned())),
        )))
    }

    /// Rust `regex` syntax, for terminal output: `^` and `$` match at each line, whether it ends in CR, LF or both.
    pub fn regex(source: &str) -> Result<Self, PatternError> {
        Self::cached(source, Syntax::Lines)
    }

    /// As [`Self::regex`], for [undecoded](Buffer::undecoded) output: it knows only bytes and ASCII.
    pub fn byte_regex(source: &str) -> Result<Self, PatternError> {
        Self::cached(source, Syntax::Bytes)
    }

    fn cached(source: &str, syntax: Syntax) -> Result<Self, PatternError> {
        let key = (source.to_owned(), syntax);
        if let Some(known) = COMPILED.with_borrow(|compiled| compiled.get(&key).cloned()) {
            return Ok(known);
        }
        let pattern = Self::compile(source, syntax)?;
        if matches!(pattern.kind(), Kind::Regex(regex) if regex.nfa.memory_usage() <= MAX_CACHED_SIZE)
        {
            COMPILED.with_borrow_mut(|compiled| {
                if compiled.len() >= MAX_CACHED {
                    compiled.clear();
                }
                compiled.insert(key, pattern.clone());
            });
        }
        Ok(pattern)
    }

    /// The regex that matches just `text`.
    pub fn escape(text: &str) -> String {
        regex_syntax::escape(text)
    }

    /// Rust `regex` syntax with its default flags, for [`Self::captures_in`].
    pub fn value_regex(source: &str) -> Result<Self, PatternError> {
        Self::compile(source, Syntax::Value)
    }

    /// Whether `source` would compile. Much cheaper than compiling it.
    pub fn validate(source: &str) -> Result<(), PatternError> {
        // Short of a counted repetition, a pattern that a person wrote cannot reach the size limit.
        if source.contains('{') {
            Self::compile(source, Syntax::Lines).map(drop)
        } else {
            parse(source, Syntax::Lines).map(drop)
        }
    }

    fn compile(source: &str, syntax: Syntax) -> Result<Self, PatternError> {
        let (hir, is_text) = (parse(source, syntax)?, syntax != Syntax::Bytes);
        let mut compiler = COMPILER.take().unwrap_or_else(thompson::Compiler::new);
        let nfa = compiler
            .configure(NFA::config().utf8(is_text).nfa_size_limit(Some(SIZE_LIMIT)))
            .build_from_hir(&hir)
            .map_err(|_| PatternError {
                message: "the pattern is too large once expanded".to_owned(),
                span: None,
            })?;
        COMPILER.set(Some(compiler).filter(|_| nfa.memory_usage() <= MAX_CACHED_SIZE));
        let regex = Regex {
            first_bytes: first_bytes(&nfa, is_text),
            nfa,
            hir,
            line_skipper: OnceCell::new(),
        };
        Ok(Self(Rc::new((
            source.to_owned(),
            Kind::Regex(Box::new(regex)),
        ))))
    }

    pub fn source(&self) -> &str {
        &self.0.0
    }

    pub fn is_regex(&self) -> bool {
        matches!(self.kind(), Kind::Regex(_))
    }

    pub fn can_match_nothing(&self) -> bool {
        match self.kind() {
            Kind::Literal(finder) => finder.needle().is_empty(),
            Kind::Regex(regex) => regex.nfa.has_empty(),
        }
    }

    pub(super) fn kind(&self) -> &Kind {
        &self.0.1
    }

    /// The text of a match that a search found, then that of each group; `""` for a group that took no part.
    /// Fails with `FileTooLarge` for a match too long to hold.
    pub fn captures(&self, buffer: &Buffer, found: Range<u64>) -> io::Result<Vec<String>> {
        let text =
            |group: Option<Range<u64>>| group.map_or(Ok(String::new()), |range| buffer.text(range));
        self.groups(buffer, found)?.into_iter().map(text).collect()
    }

    /// As [`Self::captures`], but only where they are.
    pub fn groups(
        &self,
        buffer: &Buffer,
        found: Range<u64>,
    ) -> io::Result<Vec<Option<Range<u64>>>> {
        if found.end - found.start > MAX_MATCH {
            let message = format!(
                "the match is longer than the limit of {} MiB",
                MAX_MATCH >> 20
            );
            return Err(io::Error::new(io::ErrorKind::FileTooLarge, message));
        }
        let regex = match self.kind() {
            Kind::Regex(regex) if regex.nfa.group_info().all_group_len() > 1 => regex,
            _ => return Ok(vec![Some(found)]),
        };
        let base = found.start.saturating_sub(CONTEXT).max(buffer.cursor());
        let window = buffer.read(base..found.end + CONTEXT)?;
        let span = (found.start - base) as usize..(found.end - base) as usize;
        let groups = regex.groups(Input::new(&window).span(span).anchored(Anchored::Yes));
        let groups = groups.ok_or_else(|| io::Error::other("a match could not be found again"))?;
        Ok(groups
            .into_iter()
            .map(|group| group.map(|it| base + it.start as u64..base + it.end as u64))
            .collect())
    }

    /// Searches a value instead of a terminal's output.
    pub fn captures_in(&self, value: &str) -> Option<Vec<String>> {
        match self.kind() {
            Kind::Literal(finder) => finder
                .find(value.as_bytes())
                .map(|_| vec![self.source().to_owned()]),
            Kind::Regex(regex) => {
                let text = |group: Option<Range<usize>>| {
                    group.and_then(|it| value.get(it)).unwrap_or("").to_owned()
                };
                Some(
                    regex
                        .groups(Input::new(value))?
                        .into_iter()
                        .map(text)
                        .collect(),
                )
            }
        }
    }
}

impl Regex {
    fn groups(&self, input: Input<'_>) -> Option<Vec<Option<Range<usize>>>> {
        let engine = PikeVM::new_from_nfa(self.nfa.clone()).ok()?;
        let mut groups = engine.create_captures();
        engine.search(&mut engine.create_cache(), &input, &mut groups);
        groups.is_match().then(|| {
            groups
                .iter()
                .map(|span| span.map(|it| it.range()))
                .collect()
        })
    }

    /// A fast matcher for passing over whole lines, if no match can hold a line feed. It is costly to build.
    pub fn line_skipper(&self) -> Option<&meta::Regex> {
        let build = || {
            let crosses_lines = self
                .nfa
                .states()
                .iter()
                .any(|state| next_state(state, b'\n').is_some());
            (!crosses_lines).then(|| meta::Regex::builder().build_from_hir(&self.hir).ok())?
        };
        self.line_skipper.get_or_init(build).as_ref()
    }
}

fn parse(source: &str, syntax: Syntax) -> Result<Hir, PatternError> {
    let (by_line, is_text) = (syntax != Syntax::Value, syntax != Syntax::Bytes);
    let mut parser = regex_syntax::ParserBuilder::new();
    parser
        .multi_line(by_line)
        .crlf(by_line)
        .unicode(is_text)
        .utf8(is_text)
        .build()
        .parse(source)
        .map_err(|error| {
            let (message, span) = match &error {
                regex_syntax::Error::Parse(error) => (error.kind().to_string(), Some(error.span())),
                regex_syntax::Error::Translate(error) => {
                    (error.kind().to_string(), Some(error.span()))
                }
                other => (other.to_string(), None),
            };
            PatternError {
                message,
                span: span.map(|span| span.start.offset..span.end.offset),
            }
        })
}

/// Where `byte` leads from a state that reads one.
pub(super) fn next_state(
    state: &State,
    byte: u8,
) -> Option<regex_automata::util::primitives::StateID> {
    match state {
        State::ByteRange { trans } => trans.matches_byte(byte).then_some(trans.next),
        State::Sparse(sparse) => sparse.matches_byte(byte),
        State::Dense(dense) => dense.matches_byte(byte),
        _ => None,
    }
}

/// Takes every assertion to hold, so it may say yes too often but never too seldom.
fn first_bytes(nfa: &NFA, is_text: bool) -> [bool; 256] {
    let mut first = [false; 256];
    let mut visited = vec![false; nfa.states().len()];
    let mut stack = vec![nfa.start_anchored()];
    while let Some(id) = stack.pop() {
        if std::mem::replace(&mut visited[id.as_usize()], true) {
            continue;
        }
        match nfa.state(id) {
            State::Look { next, .. } | State::Capture { next, .. } => stack.push(*next),
            State::Union { alternates } => stack.extend(alternates.iter()),
            State::BinaryUnion { alt1, alt2 } => stack.extend([alt1, alt2]),
            State::Match { .. } => first = [true; 256],
            reader => (0..=255)
                .for_each(|byte| first[usize::from(byte)] |= next_state(reader, byte).is_some()),
        }
    }
    // No match begins inside a character, not even an empty one.
    first[0x80..0xc0]
        .iter_mut()
        .for_each(|may| *may &= !is_text);
    first
}
