//! Logpro's rules, which give a step its verdict from the lines of its log.
//!
//! `parse` reads the rules, and `judge` applies them.

mod error;
mod judge;
mod parse;

use std::collections::HashMap;
use std::fmt;

use pcre2::bytes::Regex;

pub use error::{JudgeError, RulesError};
pub use judge::{BrokenRule, Judgement};

use crate::config::FileLine;

/// The name of the section that is the whole log.
const WHOLE_LOG: &str = "LogFileBody";

/// A verdict other than PASS.
struct LogVerdict {
    status: &'static str,
    exit_code: i32,
    /// The kinds of rule that give this verdict when they are broken.
    kinds: &'static [&'static str],
}

/// Of the verdicts that have a broken rule, the first counts.
const VERDICTS: [LogVerdict; 6] = [
    LogVerdict::new("SKIP", 6, &["skip"]),
    LogVerdict::new("ABORT", 5, &["abort"]),
    LogVerdict::new("CHECK", 3, &["check"]),
    LogVerdict::new("FAIL", 1, &["error", "required", "value"]),
    LogVerdict::new("WARN", 2, &["warning", "warn", "required-warn"]),
    LogVerdict::new("WAIVED", 4, &["waive"]),
];

/// The kinds of rule that are never broken. They only keep a line from the rules after them.
const HARMLESS_KINDS: [&str; 2] = ["ignore", "note"];

impl LogVerdict {
    const fn new(status: &'static str, exit_code: i32, kinds: &'static [&'static str]) -> Self {
        Self {
            status,
            exit_code,
            kinds,
        }
    }
}

/// The status that an exit code stands for.
pub(crate) fn status_of(code: i32) -> &'static str {
    if code == 0 {
        return "PASS";
    }
    let verdict = VERDICTS.iter().find(|verdict| verdict.exit_code == code);
    verdict.map_or("FAIL", |verdict| verdict.status)
}

/// The rules for one step's log.
#[derive(Default)]
pub struct Rules {
    /// A line counts only for the first of these that matches it.
    rules: Vec<Rule>,
    triggers: Vec<Trigger>,
    sections: HashMap<String, LogSection>,
    /// The files that they were read from.
    pub(crate) files_read: Vec<std::path::PathBuf>,
}

/// One `(expect:KIND …)`.
struct Rule {
    kind: String,
    name: String,
    location: FileLine,
    section: String,
    /// Whether it looks inside its section, or else at all that is outside.
    is_inside: bool,
    /// The bound on the count of lines, or for `value` on each line's number.
    bound: Bound,
    patterns: Vec<Regex>,
}

/// A name for the first line that matches any of some patterns.
struct Trigger {
    name: String,
    patterns: Vec<Regex>,
}

/// The lines from one trigger's up to, but not including, another's.
struct LogSection {
    start_trigger: String,
    end_trigger: String,
}

/// What a rule wants of a number.
#[derive(Clone, Copy)]
enum Bound {
    Compare { operator: Operator, right: f64 },
    Near { value: f64, tolerance: f64 },
}

impl Bound {
    fn holds(self, number: f64) -> bool {
        match self {
            Self::Compare { operator, right } => operator.holds(number, right),
            Self::Near { value, tolerance } => {
                value - tolerance <= number && number <= value + tolerance
            }
        }
    }
}

impl fmt::Display for Bound {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Compare { operator, right } => write!(f, "{} {right}", operator.symbol()),
            Self::Near { value, tolerance } => write!(f, "of {value} ± {tolerance}"),
        }
    }
}

/// A comparison of two numbers.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Operator {
    Equal,
    Less,
    Greater,
    AtMost,
    AtLeast,
}

impl Operator {
    const ALL: [Self; 5] = [
        Self::Equal,
        Self::Less,
        Self::Greater,
        Self::AtMost,
        Self::AtLeast,
    ];

    pub fn from_symbol(symbol: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|known| known.symbol() == symbol)
    }

    fn symbol(self) -> &'static str {
        match self {
            Self::Equal => "=",
            Self::Less => "<",
            Self::Greater => ">",
            Self::AtMost => "<=",
            Self::AtLeast => ">=",
        }
    }

    pub fn holds(self, left: f64, right: f64) -> bool {
        match self {
            Self::Equal => left == right,
            Self::Less => left < right,
            Self::Greater => left > right,
            Self::AtMost => left <= right,
            Self::AtLeast => left >= right,
        }
    }
}
