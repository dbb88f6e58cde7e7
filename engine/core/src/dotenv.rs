//! `.env` files. `docs/configuration.md` gives the syntax.

use std::ffi::OsString;

use crate::Env;

/// Linux refuses to start a program with a longer variable, and values that double themselves would fill the memory.
const MAX_VALUE: usize = 128 << 10;

/// The line's text is left out on purpose: it may hold a secret.
#[derive(Debug, PartialEq, thiserror::Error)]
#[error("malformed .env line {line}: {problem}")]
pub struct DotenvError {
    pub line: usize,
    pub problem: &'static str,
}

#[derive(Debug, Default, PartialEq)]
pub struct Dotenv {
    /// In the file's order.
    pub variables: Vec<(String, OsString)>,
    /// The names that it reads from the layers below it.
    pub references: Vec<String>,
}

pub fn parse(text: &str, below: &Env) -> Result<Dotenv, DotenvError> {
    let mut parser = Parser {
        rest: text,
        below,
        parsed: Dotenv::default(),
    };
    loop {
        parser.rest = parser.rest.trim_start();
        let offset = text.len() - parser.rest.len();
        match parser.rest.chars().next() {
            None => return Ok(parser.parsed),
            Some('#') => drop(parser.take_while(|c| c != '\n')),
            Some(_) => parser.assignment().map_err(|problem| DotenvError {
                line: 1 + text[..offset].matches('\n').count(),
                problem,
            })?,
        }
    }
}

struct Parser<'a> {
    rest: &'a str,
    below: &'a Env,
    parsed: Dotenv,
}

impl<'a> Parser<'a> {
    fn take_while(&mut self, wanted: impl Fn(char) -> bool) -> &'a str {
        let (taken, rest) = self
            .rest
            .split_at(self.rest.find(|c| !wanted(c)).unwrap_or(self.rest.len()));
        self.rest = rest;
        taken
    }

    fn eat(&mut self, wanted: char) -> bool {
        self.rest
            .strip_prefix(wanted)
            .map(|rest| self.rest = rest)
            .is_some()
    }

    fn skip_blanks(&mut self) {
        self.take_while(|c| c == ' ' || c == '\t');
    }

    fn key(&mut self) -> Result<&'a str, &'static str> {
        let key = self.take_while(|c| c.is_ascii_alphanumeric() || c == '_' || c == '.');
        self.skip_blanks();
        match key.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_') {
            true => Ok(key),
            false => Err("expected `KEY=value`, with a key that starts with a letter or `_`"),
        }
    }

    fn assignment(&mut self) -> Result<(), &'static str> {
        let mut key = self.key()?;
        if key == "export" && !self.rest.starts_with('=') {
            key = self.key()?;
        }
        if !self.eat('=') {
            return Err(
                "expected `=` after the key, which may hold only letters, digits, `_` and `.`",
            );
        }
        self.skip_blanks();
        let value = if self.rest.starts_with('#') {
            OsString::new()
        } else {
            self.value()?
        };
        self.skip_blanks();
        if !matches!(self.rest.chars().next(), None | Some('\n' | '#')) {
            return Err("a blank ends the value; put quotes round a value that holds one");
        }
        self.parsed.variables.push((key.to_owned(), value));
        Ok(())
    }

    fn value(&mut self) -> Result<OsString, &'static str> {
        let (mut value, mut quoted) = (OsString::new(), false);
        while let Some(c) = self
            .rest
            .chars()
            .next()
            .filter(|c| quoted || !matches!(c, ' ' | '\t' | '\n'))
        {
            self.eat(c);
            match c {
                '"' => quoted = !quoted,
                '\'' if !quoted => {
                    value.push(self.take_while(|c| c != '\''));
                    if !self.eat('\'') {
                        return Err("a `'` is never closed");
                    }
                }
                '\\' => match ['\\', '\'', '"', '$', ' ', 'n']
                    .into_iter()
                    .find(|&escape| self.eat(escape))
                {
                    Some('n') => value.push("\n"),
                    Some(escaped) => value.push(escaped.to_string()),
                    None => {
                        return Err(
                            "unknown escape; write `\\\\` for a backslash, or use single quotes",
                        );
                    }
                },
                '$' => value.push(self.reference()?),
                _ => value.push(c.encode_utf8(&mut [0; 4])),
            }
            if value.len() > MAX_VALUE {
                return Err("the value is longer than the system's limit of 128 KiB");
            }
        }
        if quoted {
            Err("a `\"` is never closed")
        } else {
            Ok(value)
        }
    }

    /// What a `$`, just read, stands for.
    fn reference(&mut self) -> Result<OsString, &'static str> {
        let braced = self.eat('{');
        let name = self.take_while(|c| {
            if braced {
                c != '}' && c != '\n'
            } else {
                c.is_alphanumeric()
            }
        });
        if braced && !self.eat('}') {
            return Err("a `${` is never closed");
        }
        if let Some((_, value)) = self.parsed.variables.iter().rfind(|(key, _)| key == name) {
            return Ok(value.clone());
        }
        self.parsed.references.push(name.to_owned());
        Ok(self.below.get(name).unwrap_or_default().to_owned())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn values(text: &str) -> Result<Vec<String>, DotenvError> {
        let parsed = parse(text, &Env::new("test", [("LOW".into(), "low".into())]))?;
        Ok(parsed
            .variables
            .into_iter()
            .map(|(key, value)| format!("{key}={}", value.display()))
            .collect())
    }

    #[test]
    fn pieces_join_and_references_read_earlier_lines_first() {
        let text = "# note\nexport A = 1 # why\nB=\"$A $LOW\"'$A'\\ x\nLOW=${LOW}er\nC=$LOW_1#c\nD=\nexport=\"p\nq\\n\"";
        assert_eq!(
            values(text).unwrap(),
            [
                "A=1",
                "B=1 low$A x",
                "LOW=lower",
                "C=lower_1#c",
                "D=",
                "export=p\nq\n"
            ]
        );
    }

    #[test]
    fn a_bad_line_is_named_but_not_shown() {
        for bad in [
            "A=two secret",
            "1A=secret",
            "A-B=secret",
            "A='secret",
            "A=\"secret",
            "A=secret\\q",
            "A=${secret",
        ] {
            let error = values(&format!("OK=1\n\n{bad}\n")).unwrap_err();
            assert_eq!(error.line, 3, "{bad}");
            assert!(!error.to_string().contains("secret"));
        }
    }

    #[test]
    fn a_value_that_doubles_itself_is_stopped() {
        assert!(
            values(&format!("A=x\n{}", "A=$A$A\n".repeat(64)))
                .unwrap_err()
                .problem
                .contains("limit")
        );
    }
}
