//! Why a config is refused, and where.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use relux_engine::text::TextError;

use super::MAX_ITEMS;
use super::expand::{MAX_EXPANDED, MAX_EXPANSIONS_PER_LINE};
use super::reader::{MAX_INCLUDE_DEPTH, MAX_INCLUDES};
use crate::shell::ShellError;

/// A line of a config or of a file of rules. It is shown as `FILE:LINE`.
#[derive(Debug, Clone, Default)]
pub struct FileLine {
    /// The file's name, from the area's root if it lies there.
    pub file: Arc<str>,
    /// The line's number, from 1.
    pub line: usize,
}

impl fmt::Display for FileLine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.file, self.line)
    }
}

/// A use of something outside the subset of Megatest that we support.
#[derive(Debug, Clone)]
pub struct Unsupported {
    /// Where it is written.
    pub location: FileLine,
    /// What it is, in words that "is not supported" can follow.
    pub construct: String,
}

/// Why a config cannot be read, or one of its values cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum ConfigError {
    /// An error on one line. For an included file these nest, with the outermost file first.
    #[error("{location}: {cause}")]
    At {
        /// The line.
        location: FileLine,
        /// What is wrong there.
        cause: Box<ConfigError>,
    },
    /// A file is there, but cannot be read.
    #[error("cannot read {file}: {cause}")]
    Unreadable {
        /// The file, from the area's root if it lies there.
        file: String,
        /// Why it cannot be read.
        cause: TextError,
    },
    /// This testconfig is a link to nothing, or is no file, or lies where we may not look.
    #[error("{} is not a file that can be read", .0.display())]
    NoTestconfig(PathBuf),
    /// This file holds a NUL, which we keep for marking unsupported Scheme.
    #[error("{0} holds a NUL character; save it as UTF-8 text")]
    HasNul(String),
    /// This file includes itself, directly or not.
    #[error("{0} includes itself; break the loop")]
    IncludeLoop(String),
    /// Includes are nested too deep.
    #[error("includes are nested more than {MAX_INCLUDE_DEPTH} deep")]
    IncludesTooDeep,
    /// There are too many includes in all.
    #[error("there are more than {MAX_INCLUDES} includes")]
    TooManyIncludes,
    /// One line has too many `#{…}`.
    #[error("the line has more than {MAX_EXPANSIONS_PER_LINE} expansions")]
    TooManyExpansions,
    /// The values of all `#{…}` together are too long.
    #[error("its expansions come to more than {} MiB", MAX_EXPANDED >> 20)]
    ExpansionsTooLong,
    /// The command of a `[scriptinc]`, or one that lists items, has failed.
    #[error("`{command}` exited with {code}, so what it printed may not be whole")]
    ScriptFailed {
        /// The command.
        command: String,
        /// Its exit code.
        code: i32,
    },
    /// A command could not be run to its end.
    #[error(transparent)]
    Shell(#[from] ShellError),
    /// A section's name, an include or a mode uses this construct, which is outside the subset.
    #[error("{0} is not supported")]
    UnsupportedConstruct(String),
    /// The config has these constructs that are outside the subset. Each is shown on its own line.
    #[error("{}", one_to_a_line(.0))]
    OutsideSubset(Vec<Unsupported>),
    /// A value must be a whole number, and is not.
    #[error("`{key}` must be a whole number in its range, not `{value}`")]
    NotANumber {
        /// The key.
        key: String,
        /// Its value.
        value: String,
    },
    /// An item map has a regex that does not compile.
    #[error("in the item map `{line}`: {cause}")]
    ItemMap {
        /// The map's line.
        line: String,
        /// What is wrong with the regex.
        cause: pcre2::Error,
    },
    /// A section of runconfigs is named by a regex that cannot be used.
    #[error("in the section `[{section}]`: {cause}")]
    TargetRegex {
        /// The section's name.
        section: String,
        /// What is wrong with the regex.
        cause: pcre2::Error,
    },
    /// This item's value would lead out of the test's folder.
    #[error("the item `{0}` cannot be a folder's name")]
    ItemName(String),
    /// A test has too many items.
    #[error("these are more items than the limit of {MAX_ITEMS}; split the test, or list fewer")]
    TooManyItems,
    /// This name of a step or a waiver has a `/`.
    #[error("`{0}` cannot name a log file")]
    StepName(String),
}

impl ConfigError {
    /// Says on which line the error is.
    pub(crate) fn at(self, location: &FileLine) -> Self {
        Self::At {
            location: location.clone(),
            cause: Box::new(self),
        }
    }

    /// Whether a command has exited with a code other than 0.
    pub(crate) fn is_failed_command(&self) -> bool {
        match self {
            Self::At { cause, .. } => cause.is_failed_command(),
            other => matches!(other, Self::ScriptFailed { .. }),
        }
    }
}

fn one_to_a_line(uses: &[Unsupported]) -> String {
    let line =
        |used: &Unsupported| format!("{}: {} is not supported", used.location, used.construct);
    Vec::from_iter(uses.iter().map(line)).join("\n")
}
