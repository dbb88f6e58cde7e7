//! The table of built-in functions, and those of them that need nothing but their arguments.

use std::fmt::Write;

use chrono::{DateTime, Utc};
use relux_engine::manifest::HumanDuration;
use relux_terminal::{Key, Pattern, PatternError};

/// The largest value, in bytes. One that doubles a few dozen times would take the host's memory,
/// and other tests with it.
pub(crate) const MAX_VALUE: usize = 64 << 20;

/// Why `match_not_ok(0)` is refused.
pub(crate) const ZERO_IS_OK: &str = "match_not_ok(0) can never hold: status 0 is ok";

/// The characters of `rand`, in an order that makes each mode a range of them.
const ALPHANUMERIC: &[u8] = b"0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ";

/// What a built-in function does.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Builtin {
    /// It computes a value from its arguments, or `None` if that would be over [`MAX_VALUE`].
    Text(fn(&[String]) -> Option<String>),
    /// It claims a free TCP port.
    AvailablePort,
    /// It looks for a program on the caller's `PATH`.
    Which,
    /// It needs a shell.
    Shell(ShellBuiltin),
}

/// The built-ins that need a shell, and so cannot be called from pure code.
#[derive(Debug, Clone, Copy)]
pub(crate) enum ShellBuiltin {
    /// It waits for the prompt.
    MatchPrompt,
    /// It checks that the last command had the given status.
    MatchExitCode,
    /// It waits for the prompt, and checks that the last command succeeded.
    MatchOk,
    /// It waits for the prompt, and checks that the last command failed.
    MatchNotOk,
    /// It waits for the rendered screen to match a regex.
    MatchScreen,
    /// It sends a command, checks that it succeeded, and returns its output.
    RunOk,
    /// It types the key of the given name.
    Press,
    /// It types this control character.
    Key(&'static str),
    /// It waits for a duration.
    Sleep,
    /// It writes to the test's log.
    Log,
    /// It writes to the test's log, and shows the text as progress.
    Annotate,
}

/// One row of the table of built-ins. A name may have a row for each of several arities.
pub(crate) struct Signature {
    /// The name that it is called by.
    pub name: &'static str,
    /// The number of its arguments.
    pub arity: usize,
    builtin: Builtin,
}

const fn row(name: &'static str, arity: usize, builtin: Builtin) -> Signature {
    Signature {
        name,
        arity,
        builtin,
    }
}

const fn text(
    name: &'static str,
    arity: usize,
    compute: fn(&[String]) -> Option<String>,
) -> Signature {
    row(name, arity, Builtin::Text(compute))
}

const fn shell(name: &'static str, arity: usize, builtin: ShellBuiltin) -> Signature {
    row(name, arity, Builtin::Shell(builtin))
}

/// Every built-in function.
pub(crate) const BUILTINS: &[Signature] = &[
    text("trim", 1, |args| Some(args[0].trim().to_owned())),
    text("upper", 1, |args| Some(args[0].to_uppercase())),
    text("lower", 1, |args| Some(args[0].to_lowercase())),
    text("replace", 3, |args| replace(&args[0], &args[1], &args[2])),
    text("len", 1, |args| Some(args[0].len().to_string())),
    text("split", 3, |args| Some(split(&args[0], &args[1], &args[2]))),
    text("default", 2, |args| Some(default(&args[0], &args[1]))),
    text("uuid", 0, |_| Some(uuid::Uuid::new_v4().to_string())),
    text("rand", 1, |args| random(&args[0], "")),
    text("rand", 2, |args| random(&args[0], &args[1])),
    text("sha1", 1, |args| Some(sha1(&args[0]))),
    text("mnemonic", 1, |args| Some(relux_engine::mnemonic(&args[0]))),
    text("timestamp", 1, |args| timestamp(&args[0], Utc::now())),
    row("available_port", 0, Builtin::AvailablePort),
    row("which", 1, Builtin::Which),
    shell("match_prompt", 0, ShellBuiltin::MatchPrompt),
    shell("match_exit_code", 1, ShellBuiltin::MatchExitCode),
    shell("match_ok", 0, ShellBuiltin::MatchOk),
    shell("match_not_ok", 0, ShellBuiltin::MatchNotOk),
    shell("match_not_ok", 1, ShellBuiltin::MatchNotOk),
    shell("match_screen", 1, ShellBuiltin::MatchScreen),
    shell("run_ok", 1, ShellBuiltin::RunOk),
    shell("press", 1, ShellBuiltin::Press),
    shell("ctrl_c", 0, ShellBuiltin::Key("\x03")),
    shell("ctrl_d", 0, ShellBuiltin::Key("\x04")),
    shell("ctrl_z", 0, ShellBuiltin::Key("\x1a")),
    shell("ctrl_l", 0, ShellBuiltin::Key("\x0c")),
    shell("ctrl_backslash", 0, ShellBuiltin::Key("\x1c")),
    shell("sleep", 1, ShellBuiltin::Sleep),
    shell("log", 1, ShellBuiltin::Log),
    shell("annotate", 1, ShellBuiltin::Annotate),
];

impl Builtin {
    /// The built-in with this name and number of arguments.
    pub fn find(name: &str, arity: usize) -> Option<Self> {
        BUILTINS
            .iter()
            .find(|row| row.name == name && row.arity == arity)
            .map(|row| row.builtin)
    }
}

/// An argument of a built-in that cannot be just any text.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum ArgumentKind {
    /// The duration of `sleep`.
    Duration,
    /// The status of `match_not_ok`.
    FailureStatus,
    /// The length of `rand`.
    Length,
    /// The mode of `rand`.
    Mode,
    /// The index of `split`.
    Index,
    /// The key of `press`.
    Key,
    /// The regex of `match_screen`.
    Regex,
}

/// What is wrong with an argument, in a message's words.
pub(crate) enum Objection {
    /// The built-in fails the test.
    Refused(String),
    /// The built-in takes another value in its place.
    Ignored(String),
}

impl ArgumentKind {
    /// The kind of the argument at `position` of the built-in `name`.
    pub fn of(name: &str, position: usize) -> Option<Self> {
        match (name, position) {
            ("sleep", 0) => Some(Self::Duration),
            ("match_not_ok", 0) => Some(Self::FailureStatus),
            ("rand", 0) => Some(Self::Length),
            ("rand", 1) => Some(Self::Mode),
            ("split", 2) => Some(Self::Index),
            ("press", 0) => Some(Self::Key),
            ("match_screen", 0) => Some(Self::Regex),
            _ => None,
        }
    }

    /// What is wrong with `value` as such an argument.
    pub fn object_to(self, value: &str) -> Option<Objection> {
        let number = value.parse::<usize>();
        match self {
            Self::Duration => {
                let error = HumanDuration::parse(value).err()?;
                Some(Objection::Refused(error.to_string()))
            }
            Self::Key => {
                let error = Key::named(value).err()?;
                Some(Objection::Refused(error.to_string()))
            }
            Self::Regex => {
                let error = Pattern::validate(value).err()?;
                Some(Objection::Refused(bad_regex(&error)))
            }
            Self::FailureStatus if value == "0" => Some(Objection::Refused(ZERO_IS_OK.to_owned())),
            Self::Length | Self::Index if number.is_err() => Some(Objection::Ignored(format!(
                "`{value}` is not a whole number from 0 up, so it counts as 0"
            ))),
            Self::Length if number.is_ok_and(|length| length > MAX_VALUE) => {
                Some(Objection::Refused(too_large()))
            }
            Self::Mode if alphabet(value).is_none() => Some(Objection::Ignored(format!(
                "`rand` has no mode `{value}`, so it gives letters and digits; its modes are \
                 `alpha`, `num`, `alphanum`, `hex`, `oct` and `bin`"
            ))),
            _ => None,
        }
    }
}

/// Why the argument of `match_screen` is refused.
pub(crate) fn bad_regex(error: &PatternError) -> String {
    format!("invalid regex for `match_screen`: {error}")
}

/// Why a value that would be over [`MAX_VALUE`] is refused.
pub(crate) fn too_large() -> String {
    let mebibytes = MAX_VALUE >> 20;
    format!("the value is larger than the limit of {mebibytes} MiB")
}

fn replace(text: &str, from: &str, to: &str) -> Option<String> {
    let growth_of_each = to.len().saturating_sub(from.len());
    let growth = text.matches(from).count().checked_mul(growth_of_each)?;
    if text.len().checked_add(growth)? > MAX_VALUE {
        return None;
    }
    Some(text.replace(from, to))
}

/// One field of `text`, or "" if there are too few. An index that is no number counts as 0.
fn split(text: &str, separator: &str, index: &str) -> String {
    let index = index.parse().unwrap_or(0);
    text.split(separator).nth(index).unwrap_or("").to_owned()
}

fn default(value: &str, fallback: &str) -> String {
    let chosen = if value.is_empty() { fallback } else { value };
    chosen.to_owned()
}

fn sha1(text: &str) -> String {
    sha1_smol::Sha1::from(text).digest().to_string()
}

/// The characters of one of the modes of `rand`.
fn alphabet(mode: &str) -> Option<&'static [u8]> {
    match mode {
        "" | "alphanum" => Some(ALPHANUMERIC),
        "alpha" => Some(&ALPHANUMERIC[10..]),
        "num" => Some(&ALPHANUMERIC[..10]),
        "hex" => Some(&ALPHANUMERIC[..16]),
        "oct" => Some(&ALPHANUMERIC[..8]),
        "bin" => Some(&ALPHANUMERIC[..2]),
        _ => None,
    }
}

/// Random characters from the alphabet that `mode` names. A length that is no number counts as 0.
fn random(length: &str, mode: &str) -> Option<String> {
    let alphabet = alphabet(mode).unwrap_or(ALPHANUMERIC);
    let length: usize = length.parse().unwrap_or(0);
    if length > MAX_VALUE {
        return None;
    }

    // Seeded by the system: two agents that start together must not draw the same names.
    let (_, seed) = uuid::Uuid::new_v4().as_u64_pair();
    let mut generator = fastrand::Rng::with_seed(seed);
    let characters = (0..length).map(|_| alphabet[generator.usize(..alphabet.len())]);
    Some(characters.map(char::from).collect())
}

/// Formats `now` as `strftime` does. chrono fails a whole format for one unknown specifier, and
/// knows only 3, 6 and 9 digits of a second. So each specifier is given to it alone.
fn timestamp(mut format: &str, now: DateTime<Utc>) -> Option<String> {
    let mut text = String::new();
    while let Some((plain, rest)) = format.split_once('%') {
        let is_modifier = |c| "-_#:.0123456789".contains(c);
        let letter_at = rest.find(|c| !is_modifier(c)).unwrap_or(rest.len());
        let (modifiers, rest) = rest.split_at(letter_at);
        let (letter, rest) = rest.split_at(rest.ceil_char_boundary(1));

        text += plain;
        text += &format_specifier(modifiers, letter, now);
        if text.len() > MAX_VALUE {
            return None;
        }
        format = rest;
    }
    Some(text + format)
}

/// The text for one `%{modifiers}{letter}`. An unknown specifier stands for itself.
fn format_specifier(modifiers: &str, letter: &str, now: DateTime<Utc>) -> String {
    let dot = if modifiers.starts_with('.') { "." } else { "" };
    if letter == "f"
        && let Ok(count) = modifiers[dot.len()..].parse::<u16>()
    {
        let nanoseconds = format!("{:09}", now.timestamp_subsec_nanos());
        let digits = nanoseconds.chars().chain(std::iter::repeat('0'));
        return dot.chars().chain(digits.take(count.into())).collect();
    }

    let specifier = format!("%{modifiers}{letter}");
    let mut formatted = String::new();
    if write!(formatted, "{}", now.format(&specifier)).is_ok() {
        formatted
    } else {
        specifier
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_timestamp_takes_any_count_of_digits_and_keeps_what_it_does_not_know() {
        let now = DateTime::from_timestamp(86_400, 123_456_789).unwrap();
        let text = timestamp("%F|%-d|%2f|%.4f|%11f|%.0f|%:z|%%|%Q|%é|%", now).unwrap();
        assert_eq!(text, "1970-01-02|2|12|.1234|12345678900|.|+00:00|%|%Q|%é|%");
    }

    #[test]
    fn values_that_would_be_huge_are_not_built() {
        assert_eq!(random("99999999999", ""), None);
        assert_eq!(replace(&"a".repeat(10_000), "a", &"b".repeat(10_000)), None);
    }

    #[test]
    fn split_is_lenient_about_its_index() {
        assert_eq!(split("a,b", ",", "1"), "b");
        assert_eq!(split("a,b", ",", "2"), "");
        assert_eq!(split("a,b", ",", "x"), "a");
    }
}
