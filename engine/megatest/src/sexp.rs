//! Reads the S-expressions of `#{scheme}` and of logpro rules. It evaluates nothing.

use std::fmt;

/// Reading and evaluating both recurse, so nesting must not exhaust the stack.
const MAX_DEPTH: usize = 64;

/// Why a text is not an S-expression.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum SyntaxError {
    /// The text ends inside a list, a string or a regex, which this character delimits.
    #[error("a `{0}` is never closed")]
    Unclosed(char),
    /// A `)` stands outside any list.
    #[error("a `)` closes nothing")]
    StrayClose,
    /// Lists are nested too deep.
    #[error("lists are nested more than {MAX_DEPTH} deep")]
    TooDeep,
    /// A regex has these flags, where only `i` is known.
    #[error("the regex flag `{0}` is not supported")]
    RegexFlag(String),
}

/// An S-expression.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Sexp {
    /// A string, with its escapes resolved.
    Text(String),
    /// A name, a number, `#t` and so on.
    Word(String),
    /// `#/source/`, or `#/source/i`.
    Regex { source: String, ignores_case: bool },
    /// A list in parentheses.
    List(Vec<Sexp>),
}

impl Sexp {
    /// The name and the arguments, if this is a list that begins with a word.
    pub fn as_call(&self) -> Option<(&str, &[Self])> {
        let Self::List(items) = self else { return None };
        match &items[..] {
            [Self::Word(name), args @ ..] => Some((name, args)),
            _ => None,
        }
    }
}

impl fmt::Display for Sexp {
    /// Shows only enough to recognise the expression by.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Text(text) => write!(f, "{text:?}"),
            Self::Word(word) => f.write_str(word),
            Self::Regex { source, .. } => write!(f, "#/{source}/"),
            Self::List(_) => write!(f, "({} …)", self.as_call().map_or("", |(name, _)| name)),
        }
    }
}

/// An expression at the top level of a text.
pub(crate) struct TopLevelForm {
    /// How many lines of the text come before its first.
    pub lines_before: usize,
    /// The expression, or why it cannot be read.
    pub parsed: Result<Sexp, SyntaxError>,
}

/// Reads each top-level form, up to and including the first that has an error.
pub(crate) fn read_all(text: &str) -> Vec<TopLevelForm> {
    let mut parser = Parser { rest: text };
    let mut forms = Vec::new();
    let mut lines_before = 0;
    let mut counted_to = 0;
    loop {
        parser.skip_blanks();
        if parser.rest.is_empty() {
            return forms;
        }
        let start = text.len() - parser.rest.len();
        lines_before += text[counted_to..start].matches('\n').count();
        counted_to = start;

        let parsed = parser.expression(0);
        let has_failed = parsed.is_err();
        forms.push(TopLevelForm {
            lines_before,
            parsed,
        });
        if has_failed {
            return forms;
        }
    }
}

/// A position in the text that is being read.
struct Parser<'a> {
    rest: &'a str,
}

impl<'a> Parser<'a> {
    /// Skips white space and comments.
    fn skip_blanks(&mut self) {
        self.rest = self.rest.trim_start();
        while self.accept(";") {
            let next_line = self.rest.split_once('\n').map_or("", |(_, rest)| rest);
            self.rest = next_line.trim_start();
        }
    }

    /// Moves past `token` if that comes next, and says whether it did.
    fn accept(&mut self, token: &str) -> bool {
        let Some(rest) = self.rest.strip_prefix(token) else {
            return false;
        };
        self.rest = rest;
        true
    }

    fn expression(&mut self, depth: usize) -> Result<Sexp, SyntaxError> {
        if self.accept("(") {
            return self.list(depth);
        }
        if self.accept("\"") {
            return self.delimited('"', push_unescaped).map(Sexp::Text);
        }
        if self.accept("#/") {
            return self.regex();
        }
        match self.word() {
            "" => Err(SyntaxError::StrayClose),
            word => Ok(Sexp::Word(word.to_owned())),
        }
    }

    fn list(&mut self, depth: usize) -> Result<Sexp, SyntaxError> {
        let mut items = Vec::new();
        loop {
            self.skip_blanks();
            if self.accept(")") {
                return Ok(Sexp::List(items));
            }
            if self.rest.is_empty() {
                return Err(SyntaxError::Unclosed('('));
            }
            if depth >= MAX_DEPTH {
                return Err(SyntaxError::TooDeep);
            }
            items.push(self.expression(depth + 1)?);
        }
    }

    fn regex(&mut self) -> Result<Sexp, SyntaxError> {
        let keep_escape = |source: &mut String, c| source.extend(['\\', c]);
        let source = self.delimited('/', keep_escape)?;
        let ignores_case = match self.word() {
            "" => false,
            "i" => true,
            flags => return Err(SyntaxError::RegexFlag(flags.to_owned())),
        };
        Ok(Sexp::Regex {
            source,
            ignores_case,
        })
    }

    fn word(&mut self) -> &'a str {
        let ends_word = |c: char| c.is_whitespace() || "()\";".contains(c);
        let length = self.rest.find(ends_word).unwrap_or(self.rest.len());
        let (word, rest) = self.rest.split_at(length);
        self.rest = rest;
        word
    }

    /// Reads up to `end`. A character that follows a backslash is added by `push_escaped`.
    fn delimited(
        &mut self,
        end: char,
        push_escaped: impl Fn(&mut String, char),
    ) -> Result<String, SyntaxError> {
        let mut chars = self.rest.chars();
        let mut inside = String::new();
        while let Some(c) = chars.next() {
            if c == end {
                self.rest = chars.as_str();
                return Ok(inside);
            }
            if c != '\\' {
                inside.push(c);
            } else if let Some(escaped) = chars.next() {
                push_escaped(&mut inside, escaped);
            }
        }
        Err(SyntaxError::Unclosed(end))
    }
}

fn push_unescaped(text: &mut String, escaped: char) {
    text.push(match escaped {
        'n' => '\n',
        't' => '\t',
        other => other,
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn forms_come_with_their_lines() {
        let forms = read_all("; note\n(a \"x\\ty\"\n #/\\/b/i)\n\nlast");
        let lines = Vec::from_iter(forms.iter().map(|form| form.lines_before));
        assert_eq!(lines, [1, 4]);

        let regex = Sexp::Regex {
            source: r"\/b".to_owned(),
            ignores_case: true,
        };
        let items = vec![Sexp::Word("a".into()), Sexp::Text("x\ty".into()), regex];
        assert_eq!(forms[0].parsed, Ok(Sexp::List(items)));
    }

    #[test]
    fn reading_stops_at_the_first_error() {
        for (text, wanted) in [
            ("(a", SyntaxError::Unclosed('(')),
            ("\"a", SyntaxError::Unclosed('"')),
            (") b", SyntaxError::StrayClose),
            ("#/a/x b", SyntaxError::RegexFlag("x".to_owned())),
            (&"(".repeat(100), SyntaxError::TooDeep),
        ] {
            let last = read_all(text).pop().unwrap();
            assert_eq!(last.parsed, Err(wanted), "{text}");
        }
    }
}
