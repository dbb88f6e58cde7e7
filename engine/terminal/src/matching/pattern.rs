//! Compiling patterns, and the cache of those that have been compiled.

use std::cell::{OnceCell, RefCell};
use std::collections::HashMap;
use std::ops::Range;
use std::rc::Rc;

use memchr::memmem::Finder;
use regex_automata::meta;
use regex_automata::nfa::thompson::{self, NFA, State};
use regex_automata::util::primitives::StateID;
use regex_syntax::hir::Hir;
use relux_model::{Blame, Fault};

/// The `regex` crate's own limit on a compiled pattern.
const SIZE_LIMIT: usize = 10 << 20;

/// Bytes either side of a position that an assertion may look at: one character.
pub(super) const CONTEXT: u64 = 4;

/// How many compiled regexes a thread keeps.
const MAX_CACHED: usize = 128;
/// The most memory that a kept regex may take.
const MAX_CACHED_SIZE: usize = 128 << 10;

thread_local! {
    /// A suite's helpers use the same patterns in every test, and one `\w` takes longer to compile
    /// than a match takes.
    static COMPILED: RefCell<HashMap<(String, Syntax), Pattern>> = RefCell::default();

    /// Kept for its tables, which take longer to make than a short pattern does.
    static COMPILER: RefCell<Option<thompson::Compiler>> = const { RefCell::new(None) };
}

/// Why a regex does not compile.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{message}")]
pub struct PatternError {
    /// What is wrong with it.
    pub message: String,
    /// The bytes of the pattern that are at fault.
    pub span: Option<Range<usize>>,
}

impl Blame for PatternError {
    fn fault(&self) -> Fault {
        Fault::Test
    }
}

impl PatternError {
    fn from_syntax(error: &regex_syntax::Error) -> Self {
        let located = |message: String, span: &regex_syntax::ast::Span| Self {
            message,
            span: Some(span.start.offset..span.end.offset),
        };
        match error {
            regex_syntax::Error::Parse(error) => located(error.kind().to_string(), error.span()),
            regex_syntax::Error::Translate(error) => {
                located(error.kind().to_string(), error.span())
            }
            other => Self {
                message: other.to_string(),
                span: None,
            },
        }
    }
}

/// The flags that a regex is compiled with, by what it is to search.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
enum Syntax {
    /// Decoded output: `^` and `$` match at each line.
    Lines,
    /// Undecoded output: as `Lines`, but without Unicode.
    Bytes,
    /// A value: the `regex` crate's defaults.
    Value,
}

/// A compiled pattern. Clones share it.
#[derive(Debug, Clone)]
pub struct Pattern(Rc<Compiled>);

#[derive(Debug)]
struct Compiled {
    source: String,
    kind: Kind,
}

/// The machinery that finds a pattern.
#[derive(Debug)]
pub(super) enum Kind {
    Literal(Box<Finder<'static>>),
    Regex(Box<Regex>),
}

/// A regex in the forms that searches and near misses need.
#[derive(Debug)]
pub(super) struct Regex {
    pub nfa: NFA,
    /// The bytes at which a match may begin.
    pub first_bytes: [bool; 256],
    pub hir: Hir,
    line_skipper: OnceCell<Option<meta::Regex>>,
}

impl Pattern {
    fn new(source: &str, kind: Kind) -> Self {
        Self(Rc::new(Compiled {
            source: source.to_owned(),
            kind,
        }))
    }

    /// Makes the pattern that matches just `text`.
    pub fn literal(text: &str) -> Self {
        let finder = Finder::new(text).into_owned();
        Self::new(text, Kind::Literal(Box::new(finder)))
    }

    /// Compiles Rust `regex` syntax, for terminal output: `^` and `$` match at each line, whether
    /// it ends in CR, LF or both.
    pub fn regex(source: &str) -> Result<Self, PatternError> {
        Self::cached(source, Syntax::Lines)
    }

    /// As [`Self::regex`], for [undecoded](Buffer::undecoded) output: it knows only bytes and
    /// ASCII.
    pub fn byte_regex(source: &str) -> Result<Self, PatternError> {
        Self::cached(source, Syntax::Bytes)
    }

    fn cached(source: &str, syntax: Syntax) -> Result<Self, PatternError> {
        let key = (source.to_owned(), syntax);
        if let Some(known) = COMPILED.with_borrow(|compiled| compiled.get(&key).cloned()) {
            return Ok(known);
        }

        let pattern = Self::compile(source, syntax)?;
        if let Kind::Regex(regex) = pattern.kind()
            && is_small(&regex.nfa)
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

    /// Compiles Rust `regex` syntax with its default flags, for [`Self::captures_in`].
    pub fn value_regex(source: &str) -> Result<Self, PatternError> {
        Self::compile(source, Syntax::Value)
    }

    /// Checks that `source` would compile. That is much cheaper than compiling it.
    pub fn validate(source: &str) -> Result<(), PatternError> {
        // Short of a counted repetition, a pattern that a person wrote cannot reach the size limit.
        if source.contains('{') {
            Self::compile(source, Syntax::Lines)?;
        } else {
            parse(source, Syntax::Lines)?;
        }
        Ok(())
    }

    fn compile(source: &str, syntax: Syntax) -> Result<Self, PatternError> {
        let hir = parse(source, syntax)?;
        let is_text = syntax != Syntax::Bytes;

        let mut compiler = COMPILER.take().unwrap_or_else(thompson::Compiler::new);
        let nfa = compiler
            .configure(NFA::config().utf8(is_text).nfa_size_limit(Some(SIZE_LIMIT)))
            .build_from_hir(&hir)
            .map_err(|_| PatternError {
                message: "the pattern is too large once expanded".to_owned(),
                span: None,
            })?;
        if is_small(&nfa) {
            COMPILER.set(Some(compiler));
        }

        let regex = Regex {
            first_bytes: first_bytes(&nfa, is_text),
            nfa,
            hir,
            line_skipper: OnceCell::new(),
        };
        Ok(Self::new(source, Kind::Regex(Box::new(regex))))
    }

    /// The text that the pattern was made from.
    pub fn source(&self) -> &str {
        &self.0.source
    }

    /// Whether it is a regex, and not a literal.
    pub fn is_regex(&self) -> bool {
        matches!(self.kind(), Kind::Regex(_))
    }

    /// Whether it can match the empty text.
    pub fn can_match_nothing(&self) -> bool {
        match self.kind() {
            Kind::Literal(finder) => finder.needle().is_empty(),
            Kind::Regex(regex) => regex.nfa.has_empty(),
        }
    }

    pub(super) fn kind(&self) -> &Kind {
        &self.0.kind
    }
}

impl Regex {
    /// A fast matcher for passing over whole lines, if no match can hold a line feed. It is costly
    /// to build.
    pub fn line_skipper(&self) -> Option<&meta::Regex> {
        let build = || {
            let crosses_lines = self
                .nfa
                .states()
                .iter()
                .any(|state| next_state(state, b'\n').is_some());
            if crosses_lines {
                return None;
            }
            // Without it a search is slower, and just as right.
            meta::Regex::builder().build_from_hir(&self.hir).ok()
        };
        self.line_skipper.get_or_init(build).as_ref()
    }
}

/// Whether a regex takes little enough memory to be kept for later.
fn is_small(nfa: &NFA) -> bool {
    nfa.memory_usage() <= MAX_CACHED_SIZE
}

fn parse(source: &str, syntax: Syntax) -> Result<Hir, PatternError> {
    let by_line = syntax != Syntax::Value;
    let is_text = syntax != Syntax::Bytes;
    regex_syntax::ParserBuilder::new()
        .multi_line(by_line)
        .crlf(by_line)
        .unicode(is_text)
        .utf8(is_text)
        .build()
        .parse(source)
        .map_err(|error| PatternError::from_syntax(&error))
}

/// Where `byte` leads from a state that reads one.
pub(super) fn next_state(state: &State, byte: u8) -> Option<StateID> {
    match state {
        State::ByteRange { trans } => trans.matches_byte(byte).then_some(trans.next),
        State::Sparse(sparse) => sparse.matches_byte(byte),
        State::Dense(dense) => dense.matches_byte(byte),
        _ => None,
    }
}

/// The bytes at which a match may begin. It takes every assertion to hold, so it may say yes too
/// often but never too seldom.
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
            reader => {
                for byte in 0..=255 {
                    first[usize::from(byte)] |= next_state(reader, byte).is_some();
                }
            }
        }
    }

    // No match begins inside a character, not even an empty one.
    if is_text {
        first[0x80..0xc0].fill(false);
    }
    first
}
