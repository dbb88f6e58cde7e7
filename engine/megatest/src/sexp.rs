//! Reads the S-expressions of `#{scheme}` and of logpro rules. It evaluates nothing.

use std::fmt;

const MAX_DEPTH: usize = 64;

#[derive(Debug, Clone, PartialEq)]
pub enum Sexp {
    Text(String),
    /// A name, a number, `#t` and so on.
    Word(String),
    Regex {
        source: String,
        ignores_case: bool,
    },
    List(Vec<Sexp>),
}

impl Sexp {
    /// A list that begins with a word.
    pub fn as_call(&self) -> Option<(&str, &[Self])> {
        let Self::List(items) = self else { return None };
        if let [Self::Word(name), args @ ..] = &items[..] {
            Some((name, args))
        } else {
            None
        }
    }
}

impl fmt::Display for Sexp {
    /// Only enough to recognise it by.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Text(text) => write!(f, "{text:?}"),
            Self::Word(word) => f.write_str(word),
            Self::Regex { source, .. } => write!(f, "#/{source}/"),
            Self::List(_) => write!(f, "({} …)", self.as_call().map_or("", |(name, _)| name)),
        }
    }
}

/// Each top-level form, or the error in place of the last, with the number of lines before it.
pub fn read_all(mut text: &str) -> Vec<(usize, Result<Sexp, String>)> {
    let (mut forms, mut line) = (Vec::new(), 0);
    loop {
        let mut rest = skip_blanks(text);
        line += text[..text.len() - rest.len()].matches('\n').count();
        text = rest;
        if rest.is_empty() || matches!(forms.last(), Some((_, Err(_)))) {
            return forms;
        }
        forms.push((line, read(&mut rest, 0)));
        line += text[..text.len() - rest.len()].matches('\n').count();
        text = rest;
    }
}

fn skip_blanks(mut text: &str) -> &str {
    while let Some(comment) = text.trim_start().strip_prefix(';') {
        text = comment.split_once('\n').map_or("", |(_, rest)| rest);
    }
    text.trim_start()
}

fn read(text: &mut &str, depth: usize) -> Result<Sexp, String> {
    if let Some(rest) = text.strip_prefix('(') {
        let mut items = Vec::new();
        *text = skip_blanks(rest);
        while !text.starts_with(')') {
            match (text.is_empty(), depth < MAX_DEPTH) {
                (true, _) => return Err("a `(` is never closed".to_owned()),
                (_, false) => return Err(format!("lists are nested more than {MAX_DEPTH} deep")),
                _ => items.push(read(text, depth + 1)?),
            }
            *text = skip_blanks(text);
        }
        *text = &text[1..];
        Ok(Sexp::List(items))
    } else if let Some(rest) = text.strip_prefix('"') {
        *text = rest;
        let unescape = |c| match c {
            'n' => "\n".to_owned(),
            't' => "\t".to_owned(),
            other => other.to_string(),
        };
        delimited(text, '"', unescape).map(Sexp::Text)
    } else if let Some(rest) = text.strip_prefix("#/") {
        *text = rest;
        let source = delimited(text, '/', |c| format!("\\{c}"))?;
        match word(text) {
            flags @ ("" | "i") => Ok(Sexp::Regex {
                source,
                ignores_case: flags == "i",
            }),
            flags => Err(format!("the regex flag `{flags}` is not supported")),
        }
    } else {
        Some(word(text))
            .filter(|it| !it.is_empty())
            .map(|it| Sexp::Word(it.to_owned()))
            .ok_or("a `)` closes nothing".to_owned())
    }
}

fn word<'a>(text: &mut &'a str) -> &'a str {
    let word;
    (word, *text) = text.split_at(
        text.find(|c: char| c.is_whitespace() || "()\";".contains(c))
            .unwrap_or(text.len()),
    );
    word
}

fn delimited(
    text: &mut &str,
    end: char,
    unescape: impl Fn(char) -> String,
) -> Result<String, String> {
    let (mut chars, mut inside) = (text.chars(), String::new());
    while let Some(c) = chars.next() {
        match c {
            '\\' => inside.extend(chars.next().map(&unescape)),
            _ if c == end => {
                *text = chars.as_str();
                return Ok(inside);
            }
            _ => inside.push(c),
        }
    }
    Err(format!("a `{end}` is never closed"))
}
