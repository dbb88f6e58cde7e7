//! The built-in functions, and those of them that need nothing but their arguments.

use std::fmt::Write;

use chrono::{DateTime, Utc};

#[derive(Debug, Clone, Copy)]
pub(crate) enum Builtin {
    /// Returns `None` for a value that would be over [`MAX_VALUE`].
    Text(fn(&[String]) -> Option<String>),
    AvailablePort,
    Which,
    Shell(ShellBuiltin),
}

/// The impure ones.
#[derive(Debug, Clone, Copy)]
pub(crate) enum ShellBuiltin {
    MatchPrompt,
    MatchExitCode,
    MatchOk,
    MatchNotOk,
    Key(&'static str),
    Sleep,
    Log,
    Annotate,
}

/// A value that doubles a few dozen times would take the host's memory, and other tests with it.
pub(crate) const MAX_VALUE: usize = 64 << 20;

use Builtin::{AvailablePort, Shell, Text, Which};

/// Name, arity and meaning.
pub(crate) const BUILTINS: &[(&str, usize, Builtin)] = &[
    ("trim", 1, Text(|args| Some(args[0].trim().to_owned()))),
    ("upper", 1, Text(|args| Some(args[0].to_uppercase()))),
    ("lower", 1, Text(|args| Some(args[0].to_lowercase()))),
    (
        "replace",
        3,
        Text(|args| replace(&args[0], &args[1], &args[2])),
    ),
    ("len", 1, Text(|args| Some(args[0].len().to_string()))),
    (
        "split",
        3,
        Text(|args| {
            Some(
                args[0]
                    .split(&args[1])
                    .nth(args[2].parse().unwrap_or(0))
                    .unwrap_or("")
                    .to_owned(),
            )
        }),
    ),
    (
        "default",
        2,
        Text(|args| Some(args[usize::from(args[0].is_empty())].clone())),
    ),
    ("uuid", 0, Text(|_| Some(uuid::Uuid::new_v4().to_string()))),
    ("rand", 1, Text(|args| random(&args[0], ""))),
    ("rand", 2, Text(|args| random(&args[0], &args[1]))),
    (
        "sha1",
        1,
        Text(|args| Some(sha1_smol::Sha1::from(&args[0]).digest().to_string())),
    ),
    (
        "mnemonic",
        1,
        Text(|args| Some(relux_engine::mnemonic(&args[0]))),
    ),
    ("timestamp", 1, Text(|args| timestamp(&args[0], Utc::now()))),
    ("available_port", 0, AvailablePort),
    ("which", 1, Which),
    ("match_prompt", 0, Shell(ShellBuiltin::MatchPrompt)),
    ("match_exit_code", 1, Shell(ShellBuiltin::MatchExitCode)),
    ("match_ok", 0, Shell(ShellBuiltin::MatchOk)),
    ("match_not_ok", 0, Shell(ShellBuiltin::MatchNotOk)),
    ("match_not_ok", 1, Shell(ShellBuiltin::MatchNotOk)),
    ("ctrl_c", 0, Shell(ShellBuiltin::Key("\x03"))),
    ("ctrl_d", 0, Shell(ShellBuiltin::Key("\x04"))),
    ("ctrl_z", 0, Shell(ShellBuiltin::Key("\x1a"))),
    ("ctrl_l", 0, Shell(ShellBuiltin::Key("\x0c"))),
    ("ctrl_backslash", 0, Shell(ShellBuiltin::Key("\x1c"))),
    ("sleep", 1, Shell(ShellBuiltin::Sleep)),
    ("log", 1, Shell(ShellBuiltin::Log)),
    ("annotate", 1, Shell(ShellBuiltin::Annotate)),
];

impl Builtin {
    pub fn find(name: &str, arity: usize) -> Option<Self> {
        BUILTINS
            .iter()
            .find(|entry| (entry.0, entry.1) == (name, arity))
            .map(|entry| entry.2)
    }
}

fn replace(text: &str, from: &str, to: &str) -> Option<String> {
    let growth = text
        .matches(from)
        .count()
        .checked_mul(to.len().saturating_sub(from.len()))?;
    (text.len().checked_add(growth)? <= MAX_VALUE).then(|| text.replace(from, to))
}

fn random(length: &str, mode: &str) -> Option<String> {
    const ALL: &[u8] = b"0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ";
    let alphabet = match mode {
        "alpha" => &ALL[10..],
        "num" => &ALL[..10],
        "hex" => &ALL[..16],
        "oct" => &ALL[..8],
        "bin" => &ALL[..2],
        _ => ALL,
    };
    // Seeded by the system: two agents that start together must not draw the same names.
    let mut draw = fastrand::Rng::with_seed(uuid::Uuid::new_v4().as_u64_pair().1);
    let length: usize = length.parse().unwrap_or(0);
    (length <= MAX_VALUE).then(|| {
        (0..length)
            .map(|_| char::from(alphabet[draw.usize(..alphabet.len())]))
            .collect()
    })
}

/// chrono fails a whole format for one unknown specifier, and knows only 3, 6 and 9 digits of a second. So each
/// specifier is given to it alone.
fn timestamp(mut format: &str, now: DateTime<Utc>) -> Option<String> {
    let mut text = String::new();
    while let Some((plain, rest)) = format.split_once('%') {
        text += plain;
        let (modifiers, after) = rest.split_at(
            rest.find(|c| !"-_#:.0123456789".contains(c))
                .unwrap_or(rest.len()),
        );
        let (letter, after) = after.split_at(after.ceil_char_boundary(1));
        let (dot, digits) = modifiers.split_at(usize::from(modifiers.starts_with('.')));
        let (specifier, mut formatted) = (format!("%{modifiers}{letter}"), String::new());
        match digits.parse::<u16>() {
            Ok(count) if letter == "f" => {
                let nanoseconds = format!("{:09}", now.timestamp_subsec_nanos());
                text.extend(
                    dot.chars().chain(
                        nanoseconds
                            .chars()
                            .chain(std::iter::repeat('0'))
                            .take(count.into()),
                    ),
                );
            }
            _ if write!(formatted, "{}", now.format(&specifier)).is_ok() => text += &formatted,
            _ => text += &specifier,
        }
        format = after;
        if text.len() > MAX_VALUE {
            return None;
        }
    }
    Some(text + format)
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
}
