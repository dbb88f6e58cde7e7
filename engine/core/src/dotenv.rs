//! `.env` files. `docs/configuration.md` gives the syntax.

use std::ffi::OsString;

use relux_model::{Blame, Fault};

use crate::Env;

/// Linux refuses to start a program with a longer variable, and values that double themselves would
/// fill the memory.
const MAX_VALUE: usize = 128 << 10;

/// A malformed assignment in a `.env` file. The line's text is left out on purpose: it may hold a
/// secret.
#[derive(Debug, PartialEq, thiserror::Error)]
#[error("malformed .env line {line}: {problem}")]
pub struct DotenvError {
    /// The line on which the assignment begins, counted from 1.
    pub line: usize,
    /// What is wrong with it.
    pub problem: Problem,
}

impl Blame for DotenvError {
    fn fault(&self) -> Fault {
        Fault::Test
    }
}

/// What can be wrong with an assignment.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Problem {
    /// The line does not begin with a key.
    #[error("expected `KEY=value`, with a key that starts with a letter or `_`")]
    BadKey,
    /// Something other than `=` follows the key.
    #[error("expected `=` after the key, which may hold only letters, digits, `_` and `.`")]
    NoEquals,
    /// More text follows the value.
    #[error("a blank ends the value; put quotes round a value that holds one")]
    BlankInValue,
    /// The file ends inside single quotes.
    #[error("a `'` is never closed")]
    OpenSingleQuote,
    /// The file ends inside double quotes.
    #[error("a `\"` is never closed")]
    OpenDoubleQuote,
    /// The line ends inside a reference.
    #[error("a `${{` is never closed")]
    OpenBrace,
    /// A backslash stands before a character that needs none.
    #[error("unknown escape; write `\\\\` for a backslash, or use single quotes")]
    UnknownEscape,
    /// No program could be started with the value.
    #[error("the value is longer than the system's limit of 128 KiB")]
    TooLong,
}

/// The content of a `.env` file.
#[derive(Debug, Default, PartialEq)]
pub struct Dotenv {
    /// The names and values that it sets, in the file's order.
    pub variables: Vec<(String, OsString)>,
    /// The names that it reads from the layers below it.
    pub references: Vec<String>,
    /// The line of each assignment with a `$` that no name follows, as in `$(date)` or `${A:-b}`.
    /// Such a reference gives nothing.
    pub lines_with_stray_dollars: Vec<usize>,
    /// The references that an underscore seems to end too soon.
    pub cut_references: Vec<CutReference>,
}

/// A reference such as `$DB_HOST`, which reads `DB` and is followed by the text `_HOST`.
#[derive(Debug, PartialEq)]
pub struct CutReference {
    /// The line on which its assignment begins.
    pub line: usize,
    /// The whole name, if a variable has it. Otherwise the text may be part of a secret.
    pub meant: Option<String>,
}

/// Parses a `.env` file. References read its earlier lines first, and then `below`.
pub fn parse(text: &str, below: &Env) -> Result<Dotenv, DotenvError> {
    let mut parser = Parser {
        rest: text,
        below,
        parsed: Dotenv::default(),
        line: 1,
    };
    // The text from the start of the previous item on.
    let mut uncounted = text;
    loop {
        parser.rest = parser.rest.trim_start();
        let passed = &uncounted[..uncounted.len() - parser.rest.len()];
        parser.line += passed.matches('\n').count();
        uncounted = parser.rest;

        let line = parser.line;
        match parser.rest.chars().next() {
            None => return Ok(parser.parsed),
            Some('#') => {
                parser.take_while(|c| c != '\n');
            }
            Some(_) => parser
                .assignment()
                .map_err(|problem| DotenvError { line, problem })?,
        }
    }
}

/// The state of parsing one file.
struct Parser<'a> {
    rest: &'a str,
    below: &'a Env,
    parsed: Dotenv,
    /// The line on which the present assignment begins.
    line: usize,
}

impl<'a> Parser<'a> {
    fn take_while(&mut self, wanted: impl Fn(char) -> bool) -> &'a str {
        let length = self.rest.find(|c| !wanted(c)).unwrap_or(self.rest.len());
        let (taken, rest) = self.rest.split_at(length);
        self.rest = rest;
        taken
    }

    /// Moves past `wanted` if it comes next, and says whether it did.
    fn eat(&mut self, wanted: char) -> bool {
        let Some(rest) = self.rest.strip_prefix(wanted) else {
            return false;
        };
        self.rest = rest;
        true
    }

    fn skip_blanks(&mut self) {
        self.take_while(|c| c == ' ' || c == '\t');
    }

    fn key(&mut self) -> Result<&'a str, Problem> {
        let key = self.take_while(|c| c.is_ascii_alphanumeric() || c == '_' || c == '.');
        self.skip_blanks();
        if !key.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_') {
            return Err(Problem::BadKey);
        }
        Ok(key)
    }

    fn assignment(&mut self) -> Result<(), Problem> {
        let mut key = self.key()?;
        if key == "export" && !self.rest.starts_with('=') {
            key = self.key()?;
        }
        if !self.eat('=') {
            return Err(Problem::NoEquals);
        }

        self.skip_blanks();
        let value = if self.rest.starts_with('#') {
            OsString::new()
        } else {
            self.value()?
        };
        self.skip_blanks();
        if !matches!(self.rest.chars().next(), None | Some('\n' | '#')) {
            return Err(Problem::BlankInValue);
        }
        self.parsed.variables.push((key.to_owned(), value));
        Ok(())
    }

    fn value(&mut self) -> Result<OsString, Problem> {
        let mut value = OsString::new();
        let mut in_quotes = false;
        while let Some(c) = self.rest.chars().next() {
            if !in_quotes && matches!(c, ' ' | '\t' | '\n') {
                break;
            }
            self.eat(c);
            match c {
                '"' => in_quotes = !in_quotes,
                '\'' if !in_quotes => value.push(self.single_quoted()?),
                '\\' => value.push(self.escape()?.encode_utf8(&mut [0; 4])),
                '$' => value.push(self.reference()?),
                _ => value.push(c.encode_utf8(&mut [0; 4])),
            }
            if value.len() > MAX_VALUE {
                return Err(Problem::TooLong);
            }
        }

        if in_quotes {
            return Err(Problem::OpenDoubleQuote);
        }
        Ok(value)
    }

    /// The text between a `'`, just read, and the next one.
    fn single_quoted(&mut self) -> Result<&'a str, Problem> {
        let text = self.take_while(|c| c != '\'');
        if !self.eat('\'') {
            return Err(Problem::OpenSingleQuote);
        }
        Ok(text)
    }

    /// What a backslash, just read, stands for together with the next character.
    fn escape(&mut self) -> Result<char, Problem> {
        match self.rest.chars().next() {
            Some(c @ ('\\' | '\'' | '"' | '$' | ' ' | 'n')) => {
                self.eat(c);
                Ok(if c == 'n' { '\n' } else { c })
            }
            _ => Err(Problem::UnknownEscape),
        }
    }

    fn is_set(&self, name: &str) -> bool {
        let is_set_here = self.parsed.variables.iter().any(|(key, _)| key == name);
        is_set_here || self.below.get(name).is_some()
    }

    /// Notes that an underscore has ended the name just `read`, unless that looks intended.
    fn note_cut(&mut self, read: &str) {
        let mut pieces = self.rest.split(|c: char| !c.is_alphanumeric() && c != '_');
        let whole = format!("{read}{}", pieces.next().unwrap_or(""));
        let meant = self.is_set(&whole).then_some(whole);
        if meant.is_some() || !self.is_set(read) {
            let line = self.line;
            self.parsed
                .cut_references
                .push(CutReference { line, meant });
        }
    }

    /// What a `$`, just read, stands for.
    fn reference(&mut self) -> Result<OsString, Problem> {
        let braced = self.eat('{');
        let name = if braced {
            self.take_while(|c| c != '}' && c != '\n')
        } else {
            self.take_while(char::is_alphanumeric)
        };
        if braced && !self.eat('}') {
            return Err(Problem::OpenBrace);
        }
        if !braced && !name.is_empty() && self.rest.starts_with('_') {
            self.note_cut(name);
        }

        if let Some((_, value)) = self.parsed.variables.iter().rfind(|(key, _)| key == name) {
            return Ok(value.clone());
        }
        let is_name = !name.is_empty()
            && name
                .chars()
                .all(|c| c.is_alphanumeric() || "_.".contains(c));
        let lines = &mut self.parsed.lines_with_stray_dollars;
        if !is_name && self.below.get(name).is_none() && lines.last() != Some(&self.line) {
            lines.push(self.line);
        }
        self.parsed.references.push(name.to_owned());
        // As in a shell, a variable that is not set is empty.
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
        let text = "# note\nexport A = 1 # why\nB=\"$A $LOW\"'$A'\\ x\n\
                    LOW=${LOW}er\nC=$LOW_1#c\nD=\nexport=\"p\nq\\n\"";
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
    fn a_dollar_that_no_name_follows_is_noted_with_its_line() {
        let text = "A=\"x\ny\"\nB=${A:-z}\n# $\nC=$(date)$\nD=$A${UNSET_1}\\$'$'\n";
        let parsed = parse(text, &Env::new("test", [])).unwrap();
        assert_eq!(parsed.lines_with_stray_dollars, [3, 5]);
    }

    #[test]
    fn a_name_that_is_cut_is_noted_unless_only_its_first_part_is_set() {
        let text = "A=1\nA_B=2\nC=$A_B\nD=$A_x${A_B}\nE=$NO_NE\n";
        let cuts = parse(text, &Env::new("test", [])).unwrap().cut_references;
        let found: Vec<_> = cuts
            .iter()
            .map(|cut| (cut.line, cut.meant.as_deref()))
            .collect();
        assert_eq!(found, [(3, Some("A_B")), (5, None)]);
    }

    #[test]
    fn a_value_that_doubles_itself_is_stopped() {
        let text = format!("A=x\n{}", "A=$A$A\n".repeat(64));
        let error = values(&text).unwrap_err();
        assert_eq!(error.problem, Problem::TooLong);
        assert!(error.to_string().contains("limit"));
    }
}
