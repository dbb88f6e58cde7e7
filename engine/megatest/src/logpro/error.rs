//! Why rules cannot be read, or a log cannot be judged by them.

use std::io;

use relux_engine::text::TextError;
use relux_files::FileError;

use super::parse::{MAX_LOADS, MAX_TEXT};
use crate::config::FileLine;
use crate::sexp::SyntaxError;

/// Why a step's rules cannot be read. A form is held as the short text that messages show.
#[derive(Debug, thiserror::Error)]
pub enum RulesError {
    /// An error in one form. For a loaded file these nest, with the outermost file first.
    #[error("{location}: {cause}")]
    At {
        /// The form's first line.
        location: FileLine,
        /// What is wrong there.
        cause: Box<RulesError>,
    },
    /// A file of rules cannot be read.
    #[error("cannot read {file}: {cause}")]
    Unreadable {
        /// The file, from the area's root if it lies there.
        file: String,
        /// Why it cannot be read.
        cause: TextError,
    },
    /// The text is not made of S-expressions.
    #[error(transparent)]
    Syntax(#[from] SyntaxError),
    /// There are too many `(load …)`.
    #[error("files load each other more than {MAX_LOADS} times")]
    TooManyLoads,
    /// A `(conc …)` gives too long a text.
    #[error("a text is longer than {MAX_TEXT} bytes")]
    TextTooLong,
    /// This form is outside the subset.
    #[error("the logpro form `{0}` is not supported")]
    UnsupportedForm(String),
    /// A rule of this kind has too few arguments, or does not begin with a word.
    #[error("expected (expect:{0} in SECTION OPERATOR COUNT \"name\" PATTERN)")]
    MalformedRule(String),
    /// A rule has this word before its section.
    #[error("expected `in` or `not-in`, not `{0}`")]
    NeitherInNorNotIn(String),
    /// A rule has this in place of its operator.
    #[error("the comparison `{0}` is not supported")]
    UnsupportedComparison(String),
    /// A rule has this after its pattern.
    #[error("`{0}` in a rule is not supported")]
    UnsupportedOption(String),
    /// A rule or a trigger has this in place of its pattern.
    #[error(
        "the pattern `{0}` is not supported; expected #/regex/, (regexp …) or a (list …) of them"
    )]
    UnsupportedPattern(String),
    /// A regex does not compile.
    #[error("in the regex `{regex}`: {cause}")]
    Regex {
        /// Its source.
        regex: String,
        /// What is wrong with it.
        cause: pcre2::Error,
    },
    /// What follows `expires:` is not a day.
    #[error("{day} is not MM/DD/YYYY: {cause}")]
    ExpiryDay {
        /// The form that should give the day.
        day: String,
        /// What is wrong with it.
        cause: chrono::ParseError,
    },
    /// No `(define …)` has given this name a value.
    #[error("`{0}` is not defined")]
    Undefined(String),
    /// This text stands where a number must.
    #[error("`{0}` is not a number")]
    NotANumber(String),
    /// `#f` stands where a number must, which is what an unset variable expands to.
    #[error("a number comes from a variable that is not set")]
    UnsetNumber,
    /// A rule names this section, which no `(section …)` defines.
    #[error("there is no section \"{0}\"")]
    NoSuchSection(String),
    /// A rule's section begins at this name, which no `(trigger …)` defines.
    #[error("its section begins at \"{0}\", which is no trigger")]
    NoSuchTrigger(String),
}

impl RulesError {
    /// Says in which form the error is.
    pub(super) fn at(self, location: &FileLine) -> Self {
        Self::At {
            location: location.clone(),
            cause: Box::new(self),
        }
    }

    /// Whether the fault may be gone when the job runs, with its item's variables and the files
    /// that its steps have made.
    pub(crate) fn may_be_gone_at_run_time(&self) -> bool {
        match self {
            Self::At { cause, .. } => cause.may_be_gone_at_run_time(),
            Self::Unreadable { .. } | Self::UnsetNumber => true,
            _ => false,
        }
    }
}

/// Why a log has no verdict.
#[derive(Debug, thiserror::Error)]
pub enum JudgeError {
    /// The log cannot be read.
    #[error("cannot read {log}: {cause}")]
    Unreadable {
        /// The log's name in the job's folder.
        log: String,
        /// What the system said.
        cause: io::Error,
    },
    /// A regex has reached one of its limits on a line.
    #[error("a regex gives up on {log}:{line}: {cause}")]
    RegexGaveUp {
        /// The log's name in the job's folder.
        log: String,
        /// The line's number, from 1.
        line: usize,
        /// Which limit it was.
        cause: pcre2::Error,
    },
    /// The page that shows the verdict cannot be written.
    #[error(transparent)]
    Page(FileError),
}
