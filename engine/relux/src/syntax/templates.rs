//! Payloads and strings: text with escapes and `${references}`.

use relux_engine::Span;

use super::SyntaxError;
use super::ast::{Part, Pattern, Reference, Template};
use super::names::{is_camel, is_name, is_word_character};
use super::parser::{Parse, Parser};

/// What becomes of a backslash and the character after it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Escapes {
    /// They stand for one character, as `\n` does.
    Resolved,
    /// They stay as they are, for the regex engine to read.
    Kept,
}

impl Parser<'_> {
    /// Takes the rest of the line. The operator and the blanks after it have been read.
    pub(super) fn payload(&mut self, escapes: Escapes) -> Template {
        let start = self.at;
        self.skip_line();
        self.template(Span::new(start, self.at), escapes)
    }

    /// Takes the rest of the line as a regex.
    pub(super) fn regex_pattern(&mut self) -> Pattern {
        Pattern {
            regex: true,
            text: self.payload(Escapes::Kept),
        }
    }

    /// Takes `=` or `?` and a payload, if one of them is next.
    pub(super) fn operator_and_pattern(&mut self) -> Option<Pattern> {
        if self.eat("?") {
            Some(self.regex_pattern())
        } else if self.eat("=") {
            Some(Pattern {
                regex: false,
                text: self.payload(Escapes::Resolved),
            })
        } else {
            None
        }
    }

    /// The length of what stands between the quote that is next and its partner.
    pub(super) fn quoted_length(&self) -> Option<usize> {
        let mut is_escaped = false;
        for (offset, c) in self.rest()[1..].char_indices() {
            if c == '"' && !is_escaped {
                return Some(offset);
            }
            is_escaped = c == '\\' && !is_escaped;
        }
        None
    }

    /// Takes a string in quotes, which may span lines.
    pub(super) fn string(&mut self) -> Parse<Template> {
        let quote = self.at;
        let Some(length) = self.quoted_length() else {
            return Err(SyntaxError::unclosed_string(quote));
        };
        let with_quotes = self.advance(length + 2);
        if with_quotes.contains('\n') {
            self.runaway_quote.get_or_insert(quote);
        }

        let inside = Span::new(quote + 1, quote + 1 + length);
        Ok(self.template(inside, Escapes::Resolved))
    }

    /// Splits the text at `span`, which has already been taken, into its parts.
    fn template(&mut self, span: Span, escapes: Escapes) -> Template {
        let mut parts = Vec::new();
        let mut text = String::new();
        let mut rest = self.slice(span);

        while let Some(plain) = rest.find(['$', '\\', '\n']) {
            text += &rest[..plain];
            rest = &rest[plain..];
            let at = span.end - rest.len();

            let length = match reference(rest) {
                Some((reference, length)) => {
                    if !text.is_empty() {
                        parts.push(Part::Text(std::mem::take(&mut text)));
                    }
                    parts.push(Part::Reference(reference, Span::new(at, at + length)));
                    length
                }
                None => self.push_special(rest, at, escapes, &mut text),
            };
            rest = &rest[length..];
        }

        text += rest;
        if !text.is_empty() {
            parts.push(Part::Text(text));
        }
        Template { span, parts }
    }

    /// Adds to `text` the meaning of the `$`, backslash or line feed that `rest` starts with, at
    /// the offset `at`. Returns how many bytes of `rest` that used.
    fn push_special(
        &mut self,
        rest: &str,
        at: usize,
        escapes: Escapes,
        text: &mut String,
    ) -> usize {
        if rest.starts_with('\n') {
            *text += "\\n";
            return 1;
        }
        if rest.starts_with('$') {
            text.push('$');
            return if rest.starts_with("$$") { 2 } else { 1 };
        }

        let Some(escaped) = rest[1..].chars().next().filter(|&c| c != '\n') else {
            text.push('\\');
            return 1;
        };
        let length = 1 + escaped.len_utf8();
        if escapes == Escapes::Kept {
            *text += &rest[..length];
        } else if let Some(meaning) = resolve_escape(escaped) {
            text.push(meaning);
        } else {
            self.report(unknown_escape(escaped, Span::new(at, at + length)));
        }
        length
    }
}

/// The character that a backslash and `c` stand for.
fn resolve_escape(c: char) -> Option<char> {
    Some(match c {
        'n' => '\n',
        't' => '\t',
        'r' => '\r',
        '\\' => '\\',
        '"' => '"',
        '0' => '\0',
        'a' => '\x07',
        'b' => '\x08',
        'f' => '\x0c',
        'v' => '\x0b',
        'e' => '\x1b',
        _ => return None,
    })
}

fn unknown_escape(c: char, span: Span) -> SyntaxError {
    let message =
        format!(r#"unknown escape `\{c}`; expected one of \n \t \r \\ \" \0 \a \b \f \v \e"#);
    let help = if c == '$' {
        r"write `$$` for a dollar sign, or `\\$` for a backslash and one".to_owned()
    } else {
        format!(r"write `\\{c}` for a backslash and `{c}`; only a regex takes `\{c}` as it is")
    };
    SyntaxError::new(span, message).help(help)
}

/// The capture with this number. A group too large to count cannot exist, so it is as unset as any
/// other missing one.
pub(super) fn capture(digits: &str) -> Reference {
    Reference::Capture(digits.parse().unwrap_or(usize::MAX))
}

/// The well-formed `${…}` that `text` starts with, and its length.
fn reference(text: &str) -> Option<(Reference, usize)> {
    let rest = text.strip_prefix("${")?;
    let end = rest.find(|c| !is_word_character(c) && c != '.')?;
    let (inside, after) = rest.split_at(end);
    if inside.is_empty() || !after.starts_with('}') {
        return None;
    }

    let reference = match inside.split_once('.') {
        Some((alias, name)) if is_camel(alias) && is_name(name) => Reference::Export {
            alias: alias.to_owned(),
            name: name.to_owned(),
        },
        None if inside.bytes().all(|byte| byte.is_ascii_digit()) => capture(inside),
        None if is_name(inside) => Reference::Name(inside.to_owned()),
        _ => return None,
    };
    Some((reference, inside.len() + "${}".len()))
}
