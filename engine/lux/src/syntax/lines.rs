//! From a file's lines to whole statements: continuations joined, and triple quotes resolved.

use std::str::Split;

use relux_engine::Span;

use super::At;

pub const QUOTES: &str = r#"""""#;
pub const BLANKS: [char; 2] = [' ', '\t'];
const TAB_WIDTH: usize = 8;

pub struct Line {
    pub at: At,
    pub text: String,
}

impl Line {
    pub fn content(&self) -> &str {
        self.text.trim_start_matches(BLANKS)
    }

    fn column(&self) -> usize {
        self.text[..self.text.len() - self.content().len()]
            .chars()
            .map(width)
            .sum()
    }

    /// Less as much of its indentation as lies before `column`.
    fn outdented(&self, column: usize) -> &str {
        let (mut rest, mut passed) = (self.text.as_str(), 0);
        while let Some(blank) = rest
            .chars()
            .next()
            .filter(|it| BLANKS.contains(it) && passed < column)
        {
            (rest, passed) = (&rest[1..], passed + width(blank));
        }
        rest
    }
}

fn width(blank: char) -> usize {
    if blank == '\t' { TAB_WIDTH } else { 1 }
}

pub type Problem = (At, String);

pub fn syntax_error(at: At, what: impl std::fmt::Display) -> Problem {
    (at, format!("Syntax error at line {}: {what}", at.line))
}

#[derive(Clone)]
pub struct Lines<'a> {
    rest: Split<'a, char>,
    number: usize,
    offset: usize,
    /// In a macro or a loop, a continued line keeps its indentation. Suites depend on that.
    pub is_nested: bool,
}

impl<'a> Lines<'a> {
    pub fn new(text: &'a str) -> Self {
        Self {
            rest: text.split('\n'),
            number: 0,
            offset: 0,
            is_nested: false,
        }
    }

    fn physical(&mut self) -> Option<(At, &'a str)> {
        let line = self.rest.next()?;
        let (start, end) = (self.offset, self.offset + line.len());
        (self.number, self.offset) = (self.number + 1, end + 1);
        let indentation = line.len() - line.trim_start_matches(BLANKS).len();
        Some((
            At {
                line: self.number,
                span: Span::new(start + indentation, end),
            },
            line,
        ))
    }

    pub fn next(&mut self) -> Option<Line> {
        let (at, mut piece) = self.physical()?;
        let mut text = String::new();
        loop {
            let kept = piece.strip_suffix('\\');
            text += kept.unwrap_or(piece);
            match kept
                .filter(|kept| !kept.ends_with('\\'))
                .and_then(|_| self.physical())
            {
                Some((_, next)) => {
                    piece = if self.is_nested {
                        next
                    } else {
                        next.trim_start_matches(BLANKS)
                    }
                }
                None => return Some(Line { at, text }),
            }
        }
    }

    /// Reads on from the line that opens a quote. Returns the text up to the closing line, that line's place, and what
    /// follows its quotes.
    pub fn quoted(&mut self, opening: &Line) -> Result<(String, At, String), Problem> {
        let (column, mut lines) = (opening.column(), Vec::new());
        loop {
            let line = self
                .next()
                .ok_or_else(|| syntax_error(opening.at, format!("'{QUOTES}' is never closed")))?;
            match line.content().strip_prefix(QUOTES) {
                Some(rest) if line.column() == column => {
                    return Ok((lines.join("\n"), line.at, rest.to_owned()));
                }
                Some(_) if line.column() < column => {
                    let advice = format!(
                        "the closing '{QUOTES}' must be in the column of the one at line {}",
                        opening.at.line
                    );
                    return Err(syntax_error(line.at, advice));
                }
                _ => lines.push(line.outdented(column).to_owned()),
            }
        }
    }
}
