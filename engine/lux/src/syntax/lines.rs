//! From a file's lines to whole statements: continuations joined, and triple quotes resolved.

use std::str::Split;

use relux_engine::Span;

use super::{SourceLine, SyntaxError};

/// What opens and closes a quote of several lines.
pub const QUOTES: &str = r#"""""#;
/// The characters that indent a line.
pub const BLANKS: [char; 2] = [' ', '\t'];
const TAB_WIDTH: usize = 8;

/// A line, with those that continue it.
pub struct Line {
    /// Where it begins.
    pub at: SourceLine,
    /// Its text, with its indentation.
    pub text: String,
}

impl Line {
    /// The text without its indentation.
    pub fn content(&self) -> &str {
        self.text.trim_start_matches(BLANKS)
    }

    /// The width of its indentation.
    fn column(&self) -> usize {
        let indentation = &self.text[..self.text.len() - self.content().len()];
        indentation.chars().map(width).sum()
    }

    /// The text, less as much of its indentation as lies before `column`.
    fn outdented(&self, column: usize) -> &str {
        let mut passed = 0;
        for (at, character) in self.text.char_indices() {
            if passed >= column || !BLANKS.contains(&character) {
                return &self.text[at..];
            }
            passed += width(character);
        }
        ""
    }
}

fn width(blank: char) -> usize {
    if blank == '\t' { TAB_WIDTH } else { 1 }
}

/// A quote of several lines, after its opening line.
pub struct Quote {
    /// The text between its opening and its closing line.
    pub body: String,
    /// Its closing line.
    pub end: SourceLine,
    /// What follows the quotes on its closing line.
    pub trailer: String,
}

/// A reader of a file's lines.
#[derive(Clone)]
pub struct Lines<'a> {
    rest: Split<'a, char>,
    /// The number of the line that was read last.
    number: usize,
    /// Where the next line begins in the file.
    offset: usize,
    /// Whether the reader is in a macro or a loop. There, a continued line keeps its indentation.
    /// Suites depend on that.
    pub is_nested: bool,
}

impl<'a> Lines<'a> {
    /// Starts at the beginning of a file's text.
    pub fn new(text: &'a str) -> Self {
        Self {
            rest: text.split('\n'),
            number: 0,
            offset: 0,
            is_nested: false,
        }
    }

    /// Reads one line of the file, as it stands.
    fn next_physical(&mut self) -> Option<(SourceLine, &'a str)> {
        let text = self.rest.next()?;
        let end = self.offset + text.len();
        let start = end - text.trim_start_matches(BLANKS).len();
        self.number += 1;
        self.offset = end + 1;

        let at = SourceLine {
            line: self.number,
            span: Span::new(start, end),
        };
        Some((at, text))
    }

    /// Reads a line. A final `\` joins the next line to it, and a final `\\` leaves one `\`.
    pub fn next(&mut self) -> Option<Line> {
        let (at, mut piece) = self.next_physical()?;
        let mut text = String::new();
        loop {
            text += piece.strip_suffix('\\').unwrap_or(piece);
            let continues = piece.ends_with('\\') && !piece.ends_with(r"\\");
            if !continues {
                break;
            }
            let Some((_, next)) = self.next_physical() else {
                break;
            };
            piece = if self.is_nested {
                next
            } else {
                next.trim_start_matches(BLANKS)
            };
        }
        Some(Line { at, text })
    }

    /// Reads on from the line that opens a quote, up to and with the line that closes it.
    pub fn quoted(&mut self, opening: &Line) -> Result<Quote, SyntaxError> {
        let column = opening.column();
        let mut lines = Vec::new();
        while let Some(line) = self.next() {
            match line.content().strip_prefix(QUOTES) {
                Some(trailer) if line.column() == column => {
                    return Ok(Quote {
                        body: lines.join("\n"),
                        end: line.at,
                        trailer: trailer.to_owned(),
                    });
                }
                Some(_) if line.column() < column => {
                    let advice = format!(
                        "the closing '{QUOTES}' must be in the column of the one at line {}",
                        opening.at.line
                    );
                    return Err(SyntaxError::new(line.at, advice));
                }
                _ => lines.push(line.outdented(column).to_owned()),
            }
        }
        Err(SyntaxError::new(
            opening.at,
            format!("'{QUOTES}' is never closed"),
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_continued_line_keeps_its_indentation_only_when_nested() {
        let mut lines = Lines::new("a\\\n  b\nc\\\\\nd\\\n  e");
        assert_eq!(lines.next().unwrap().text, "ab");
        assert_eq!(lines.next().unwrap().text, "c\\");

        lines.is_nested = true;
        let last = lines.next().unwrap();
        assert_eq!(last.text, "d  e");
        assert_eq!(last.at.line, 4);
    }

    #[test]
    fn a_quote_loses_the_indentation_of_its_opening_line() {
        let mut lines = Lines::new("  \"\"\"?\n    a\n b\n\tc\n  \"\"\"]");
        let opening = lines.next().unwrap();
        let quote = lines.quoted(&opening).unwrap();
        assert_eq!(quote.body, "  a\nb\nc");
        assert_eq!(quote.end.line, 5);
        assert_eq!(quote.trailer, "]");
    }
}
