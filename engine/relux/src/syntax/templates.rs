//! Payloads and strings: text with escapes and `${references}`.

use relux_engine::Span;

use super::SyntaxError;
use super::ast::{Part, Pattern, Reference, Template};
use super::parser::{Parse, Parser, is_camel, is_name, is_word_character, unclosed_string};

impl Parser<'_> {
    /// The rest of the line. The operator and the blanks after it have been read.
    pub(super) fn payload(&mut self, regex: bool) -> Template {
        let start = self.at;
        self.skip_line();
        self.template(Span::new(start, self.at), regex)
    }

    pub(super) fn pattern(&mut self, regex: bool) -> Pattern {
        Pattern {
            regex,
            text: self.payload(regex),
        }
    }

    /// `=` or `?` and a payload, if one of them is next.
    pub(super) fn operator_and_pattern(&mut self) -> Option<Pattern> {
        let regex = self.peek() == Some('?');
        (self.eat("?") || self.eat("=")).then(|| self.pattern(regex))
    }

    /// The length of what stands between the quote that is next and its partner.
    pub(super) fn quoted_length(&self) -> Option<usize> {
        let mut escaped = false;
        self.rest()[1..].find(|c| {
            let closes = c == '"' && !escaped;
            escaped = c == '\\' && !escaped;
            closes
        })
    }

    pub(super) fn string(&mut self) -> Parse<Template> {
        let quote = self.at;
        let length = self.quoted_length().ok_or_else(|| unclosed_string(quote))?;
        if self.advance(length + 2).contains('\n') {
            self.runaway_quote.get_or_insert(quote);
        }
        Ok(self.template(Span::new(quote + 1, quote + 1 + length), false))
    }

    fn template(&mut self, span: Span, regex: bool) -> Template {
        let (mut parts, mut text) = (Vec::new(), String::new());
        let mut rest = &self.text[span.start..span.end];
        while let Some(plain) = rest.find(['$', '\\', '\n']) {
            text += &rest[..plain];
            rest = &rest[plain..];
            let at = span.end - rest.len();
            let (length, meaning) = match (rest.as_bytes()[0], rest[1..].chars().next()) {
                (b'\n', _) => (1, "\\n"),
                (b'$', Some('$')) => (2, "$"),
                (b'$', _) => match reference(rest) {
                    None => (1, "$"),
                    Some((reference, length)) => {
                        parts.extend(
                            (!text.is_empty()).then(|| Part::Text(std::mem::take(&mut text))),
                        );
                        parts.push(Part::Reference(reference, Span::new(at, at + length)));
                        (length, "")
                    }
                },
                (_, None | Some('\n')) => (1, "\\"),
                (_, Some(c)) if regex => (1 + c.len_utf8(), &rest[..1 + c.len_utf8()]),
                (_, Some(c)) => (1 + c.len_utf8(), self.escape(c, at)),
            };
            text += meaning;
            rest = &rest[length..];
        }
        text += rest;
        parts.extend((!text.is_empty()).then_some(Part::Text(text)));
        Template { span, parts }
    }

    fn escape(&mut self, c: char, at: usize) -> &'static str {
        match c {
            'n' => "\n",
            't' => "\t",
            'r' => "\r",
            '\\' => "\\",
            '"' => "\"",
            '0' => "\0",
            'a' => "\x07",
            'b' => "\x08",
            'f' => "\x0c",
            'v' => "\x0b",
            'e' => "\x1b",
            _ => {
                let help = match c {
                    '$' => "write `$$` for a dollar sign, or `\\\\$` for a backslash and one"
                        .to_owned(),
                    _ => format!(
                        "write `\\\\{c}` for a backslash and `{c}`; only a regex takes `\\{c}` as it is"
                    ),
                };
                let message = format!(
                    r#"unknown escape `\{c}`; expected one of \n \t \r \\ \" \0 \a \b \f \v \e"#
                );
                self.report(
                    SyntaxError::new(Span::new(at, at + 1 + c.len_utf8()), message).help(help),
                );
                ""
            }
        }
    }
}

/// A group too large to count cannot exist, so it is as unset as any other missing one.
pub(super) fn capture(digits: &str) -> Reference {
    Reference::Capture(digits.parse().unwrap_or(usize::MAX))
}

/// The well-formed `${…}` that `text` starts with, and its length.
fn reference(text: &str) -> Option<(Reference, usize)> {
    let rest = text.strip_prefix("${")?;
    let (inside, after) = rest.split_at(rest.find(|c| !is_word_character(c) && c != '.')?);
    let reference = match inside.split_once('.') {
        _ if !after.starts_with('}') || inside.is_empty() => return None,
        Some((alias, name)) if is_camel(alias) && is_name(name) => {
            Reference::Export(alias.to_owned(), name.to_owned())
        }
        None if inside.bytes().all(|byte| byte.is_ascii_digit()) => capture(inside),
        None if is_name(inside) => Reference::Name(inside.to_owned()),
        _ => return None,
    };
    Some((reference, inside.len() + "${}".len()))
}
