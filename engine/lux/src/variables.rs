//! `$name` and `${name}`, the variables that are there in every script, and a loop's ranges.

use std::os::unix::ffi::OsStrExt;

use relux_engine::Env;

use crate::bytes;

/// A variable that doubles in a loop must not take the host's memory.
const MAX_VALUE: usize = 64 << 20;

/// How many `${` may be open at once. Any further one is plain text.
const MAX_NESTING: usize = 64;

/// Why a text cannot be expanded. The wording is Lux's.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum ExpandError {
    /// The text names a variable that has no value.
    #[error("Variable ${{{0}}} is not set")]
    NotSet(String),
    /// The result would be longer than [`MAX_VALUE`].
    #[error("The text is longer than the limit of {} MiB once expanded", MAX_VALUE >> 20)]
    TooLong,
}

/// The length of the variable name that `text` begins with.
fn name_length(text: &str) -> usize {
    text.bytes()
        .take_while(|byte| byte.is_ascii_alphanumeric() || *byte == b'_')
        .count()
}

/// Replaces each variable in `text` with its value. Values are not scanned again.
pub fn expand(
    text: &str,
    value_of: &dyn Fn(&str) -> Option<String>,
) -> Result<String, ExpandError> {
    let look_up = |name: &str| value_of(name).ok_or_else(|| ExpandError::NotSet(name.to_owned()));
    let mut expanded = String::new();
    // The names whose `${` is still open, outermost first. New text goes to the innermost.
    let mut open_names: Vec<String> = Vec::new();
    let mut rest = text;

    loop {
        let next_mark = if open_names.is_empty() {
            rest.find('$')
        } else {
            rest.find(['$', '}'])
        };
        let Some(at) = next_mark else { break };
        *open_names.last_mut().unwrap_or(&mut expanded) += &rest[..at];
        let is_closing = rest[at..].starts_with('}');
        rest = &rest[at + 1..];

        let piece = if is_closing {
            match open_names.pop() {
                Some(name) if !name.is_empty() => look_up(&name)?,
                _ => "${}".to_owned(),
            }
        } else if let Some(after) = rest.strip_prefix('$') {
            rest = after;
            "$".to_owned()
        } else if rest.starts_with('{') && open_names.len() < MAX_NESTING {
            rest = &rest[1..];
            open_names.push(String::new());
            continue;
        } else {
            let (name, after) = rest.split_at(name_length(rest));
            rest = after;
            if name.is_empty() {
                "$".to_owned()
            } else {
                look_up(name)?
            }
        };

        let target = open_names.last_mut().unwrap_or(&mut expanded);
        if target.len() + piece.len() > MAX_VALUE {
            return Err(ExpandError::TooLong);
        }
        *target += &piece;
    }

    for unclosed in &open_names {
        expanded += "${";
        expanded += unclosed;
    }
    Ok(expanded + rest)
}

/// The plain variable names in a text.
#[derive(Default)]
pub struct Names<'a> {
    /// The names after `$`, which Lux expands.
    pub for_lux: Vec<&'a str>,
    /// The names after `$$`, which Lux leaves to the shell.
    pub for_shell: Vec<&'a str>,
}

/// Finds the plain variable names in a text.
pub fn names_in(text: &str) -> Names<'_> {
    let mut names = Names::default();
    let mut rest = text;
    while let Some((_, after)) = rest.split_once('$') {
        rest = after;
        let mut list = &mut names.for_lux;
        if let Some(after) = rest.strip_prefix('$') {
            rest = after;
            list = &mut names.for_shell;
        }
        rest = rest.strip_prefix('{').unwrap_or(rest);

        let name = &rest[..name_length(rest)];
        if !name.is_empty() {
            list.push(name);
        }
    }
    names
}

/// Looks a name up in the outermost scope: `_CTRL_C_` and the like, and then the environment.
pub fn outermost(name: &str, env: &Env) -> Option<String> {
    match character_code(name) {
        Some(code) => Some(char::from(code).into()),
        None => env.get(name).map(|value| bytes::to_text(value.as_bytes())),
    }
}

/// The code of the character that a name such as `_TAB_`, `_CTRL_C_` or `_ASCII_65_` stands for.
fn character_code(name: &str) -> Option<u8> {
    let inner = name.strip_prefix('_')?.strip_suffix('_')?;
    if let Some([letter @ b'A'..=b'Z']) = inner.strip_prefix("CTRL_").map(str::as_bytes) {
        return Some(letter - b'A' + 1);
    }
    if let Some(number) = inner.strip_prefix("ASCII_") {
        return number.parse().ok().filter(u8::is_ascii);
    }
    match inner {
        "BS" => Some(8),
        "TAB" => Some(9),
        "LF" => Some(10),
        "CR" => Some(13),
        "ESC" => Some(27),
        "DEL" => Some(127),
        _ => None,
    }
}

/// The values that a word among a loop's items stands for: those of a range such as `1..9..2`, or
/// else the word itself. A falling range is the rising one reversed.
pub fn loop_items(word: &str) -> Box<dyn Iterator<Item = String> + '_> {
    let numbers: Result<Vec<i128>, _> = word
        .split("..")
        .take(4)
        .map(|part| part.parse::<i64>().map(i128::from))
        .collect();
    match numbers.as_deref() {
        Ok(&[from, to]) => Box::new(range(from, to, 1)),
        Ok(&[from, to, step]) if step > 0 => Box::new(range(from, to, step)),
        _ => Box::new(std::iter::once(word.to_owned())),
    }
}

fn range(from: i128, to: i128, step: i128) -> impl Iterator<Item = String> {
    let lowest = from.min(to);
    let last = (from - to).abs() / step;
    (0..=last).map(move |round| {
        let steps = if from <= to { round } else { last - round };
        (lowest + step * steps).to_string()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_name_is_expanded_and_only_once() {
        let value_of = |name: &str| match name {
            "a" => Some("$b".to_owned()),
            "k" => Some("x".to_owned()),
            "m[x]" => Some("!".to_owned()),
            _ => None,
        };
        for (text, wanted) in [
            ("$a ${a}c $$a", "$b $bc $a"),
            ("${m[$k]}${m[${k}]}}", "!!}"),
            ("$? ${} é$ ${a $k", "$? ${} é$ ${a x"),
        ] {
            assert_eq!(expand(text, &value_of).as_deref(), Ok(wanted));
        }
        let unset = expand("$ab", &value_of).unwrap_err();
        assert_eq!(unset.to_string(), "Variable ${ab} is not set");
    }

    #[test]
    fn a_doubled_dollar_leaves_a_name_to_the_shell() {
        let names = names_in("$a $$b ${c} $${d} $? $");
        assert_eq!(names.for_lux, ["a", "c"]);
        assert_eq!(names.for_shell, ["b", "d"]);
    }

    #[test]
    fn control_characters_have_names() {
        assert_eq!(character_code("_CTRL_C_"), Some(3));
        assert_eq!(character_code("_ASCII_65_"), Some(b'A'));
        assert_eq!(character_code("_ESC_"), Some(27));
        assert_eq!(character_code("_ASCII_200_"), None);
        assert_eq!(character_code("ESC"), None);
    }

    #[test]
    fn a_range_is_not_made_ahead() {
        let mut huge = loop_items("9223372036854775807..-9223372036854775808");
        assert_eq!(huge.nth(1).unwrap(), "9223372036854775806");

        let items: Vec<_> = loop_items("1..3..0").chain(loop_items("9..4..2")).collect();
        assert_eq!(items, ["1..3..0", "8", "6", "4"]);
    }
}
