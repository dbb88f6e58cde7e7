//! `$name` and `${name}`, and the variables that are there in every script.

use std::os::unix::ffi::OsStrExt;

use relux_engine::Env;

use crate::bytes;

/// A variable that doubles in a loop must not take the host's memory.
const MAX_VALUE: usize = 64 << 20;

const MAX_NESTING: usize = 64;

fn name_length(text: &str) -> usize {
    text.bytes()
        .take_while(|byte| byte.is_ascii_alphanumeric() || *byte == b'_')
        .count()
}

/// The error is worded as Lux's is.
pub fn expand(text: &str, value_of: &dyn Fn(&str) -> Option<String>) -> Result<String, String> {
    // The text so far, and after it each name whose `${` is still open.
    let (mut done, mut names, mut rest) = (String::new(), Vec::<String>::new(), text);
    let look_up =
        |name: &str| value_of(name).ok_or_else(|| format!("Variable ${{{name}}} is not set"));
    while let Some(at) = if names.is_empty() {
        rest.find('$')
    } else {
        rest.find(['$', '}'])
    } {
        *names.last_mut().unwrap_or(&mut done) += &rest[..at];
        let (after, is_closing) = (&rest[at + 1..], rest[at..].starts_with('}'));
        let (piece, used) = match (after.bytes().next(), name_length(after)) {
            _ if is_closing => match names.pop().unwrap_or_default() {
                name if name.is_empty() => ("${}".to_owned(), 0),
                name => (look_up(&name)?, 0),
            },
            (Some(b'$'), _) => ("$".to_owned(), 1),
            (Some(b'{'), _) if names.len() < MAX_NESTING => {
                names.push(String::new());
                (String::new(), 1)
            }
            (_, 0) => ("$".to_owned(), 0),
            (_, length) => (look_up(&after[..length])?, length),
        };
        let target = names.last_mut().unwrap_or(&mut done);
        if target.len() + piece.len() > MAX_VALUE {
            return Err(format!(
                "The text is longer than the limit of {} MiB once expanded",
                MAX_VALUE >> 20
            ));
        }
        *target += &piece;
        rest = &after[used..];
    }
    Ok(names
        .iter()
        .fold(done, |text, unclosed| text + "${" + unclosed)
        + rest)
}

/// The plain names in a text: those that Lux expands, and those that it leaves to the shell.
pub fn names_in(text: &str) -> (Vec<&str>, Vec<&str>) {
    let (mut own, mut shells, mut rest) = (Vec::new(), Vec::new(), text);
    while let Some((_, after)) = rest.split_once('$') {
        let (list, after) = after
            .strip_prefix('$')
            .map_or((&mut own, after), |after| (&mut shells, after));
        rest = after.strip_prefix('{').unwrap_or(after);
        list.extend(Some(&rest[..name_length(rest)]).filter(|name| !name.is_empty()));
    }
    (own, shells)
}

/// `_CTRL_C_` and the like, and then the environment.
pub fn outermost(name: &str, env: &Env) -> Option<String> {
    let inner = name
        .strip_prefix('_')
        .and_then(|it| it.strip_suffix('_'))
        .unwrap_or_default();
    let named = [
        ("BS", 8),
        ("TAB", 9),
        ("LF", 10),
        ("CR", 13),
        ("ESC", 27),
        ("DEL", 127),
    ];
    let code = match (
        inner.strip_prefix("CTRL_").map(str::as_bytes),
        inner.strip_prefix("ASCII_"),
    ) {
        (Some([letter @ b'A'..=b'Z']), _) => Some(letter - b'A' + 1),
        (_, Some(number)) => number.parse().ok().filter(u8::is_ascii),
        _ => named
            .into_iter()
            .find(|(known, _)| *known == inner)
            .map(|(_, code)| code),
    };
    code.map(|code| char::from(code).into())
        .or_else(|| env.get(name).map(|value| bytes::to_text(value.as_bytes())))
}

/// The values that a word among a loop's items stands for. A falling range is the rising one reversed.
pub fn items(word: &str) -> Box<dyn Iterator<Item = String> + '_> {
    let numbers: Result<Vec<i128>, _> = word
        .split("..")
        .take(4)
        .map(|it| it.parse::<i64>().map(i128::from))
        .collect();
    let (from, to, step) = match numbers.as_deref() {
        Ok(&[from, to]) => (from, to, 1),
        Ok(&[from, to, step]) if step > 0 => (from, to, step),
        _ => return Box::new([word.to_owned()].into_iter()),
    };
    let (low, last) = (from.min(to), (from - to).abs() / step);
    Box::new(
        (0..=last).map(move |n| (low + step * if from <= to { n } else { last - n }).to_string()),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_name_is_expanded_and_only_once() {
        let value_of = |name: &str| {
            [("a", "$b"), ("k", "x"), ("m[x]", "!")]
                .into_iter()
                .find(|it| it.0 == name)
                .map(|it| it.1.into())
        };
        for (text, wanted) in [
            ("$a ${a}c $$a", "$b $bc $a"),
            ("${m[$k]}${m[${k}]}}", "!!}"),
            ("$? ${} é$ ${a $k", "$? ${} é$ ${a x"),
        ] {
            assert_eq!(expand(text, &value_of).as_deref(), Ok(wanted));
        }
        assert_eq!(
            expand("$ab", &value_of),
            Err("Variable ${ab} is not set".into())
        );
    }

    #[test]
    fn a_range_is_not_made_ahead() {
        assert_eq!(
            items("9223372036854775807..-9223372036854775808")
                .nth(1)
                .unwrap(),
            "9223372036854775806"
        );
        assert_eq!(
            Vec::from_iter(items("1..3..0").chain(items("9..4..2"))),
            ["1..3..0", "8", "6", "4"]
        );
    }
}
