//! Source files, and places in them.

use relux_model::diagnostic::{Label, Location};

/// A range of bytes in a [`Source`].
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Span {
    /// The offset of the first byte.
    pub start: usize,
    /// The offset just after the last byte.
    pub end: usize,
}

impl Span {
    /// Makes the span from `start` up to `end`.
    pub fn new(start: usize, end: usize) -> Self {
        Self { start, end }
    }
}

/// A decoded source file.
#[derive(Debug)]
pub struct Source {
    /// The path from the suite's root.
    pub file: String,
    /// The whole text, with LF as its line end.
    pub text: String,
    /// The offset at which each line begins.
    line_starts: Vec<usize>,
}

impl Source {
    /// Indexes the lines of `text`, which is the content of `file`.
    pub fn new(file: String, text: String) -> Self {
        let line_starts = [0]
            .into_iter()
            .chain(text.match_indices('\n').map(|(at, _)| at + 1))
            .collect();
        Self {
            file,
            text,
            line_starts,
        }
    }

    /// The number of the line that holds `offset`, counted from 1.
    pub fn line_of(&self, offset: usize) -> usize {
        self.line_starts.partition_point(|&start| start <= offset)
    }

    /// The text of the line with this number, without its line end.
    pub fn line_text(&self, line: usize) -> &str {
        self.text[self.line_starts[line - 1]..]
            .lines()
            .next()
            .unwrap_or("")
    }

    /// The text within `span`.
    pub fn slice(&self, span: Span) -> &str {
        &self.text[span.start..span.end]
    }

    /// The place of `span`, as logs and reports give it.
    pub fn location(&self, span: Span) -> Location {
        Location {
            file: self.file.clone(),
            line: self.line_of(span.start),
            start: span.start,
            end: span.end,
        }
    }

    /// A label that points at `span`, for a diagnostic.
    pub fn label(&self, span: Span, text: impl Into<String>) -> Label {
        Label {
            location: self.location(span),
            text: text.into(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_feed_belongs_to_the_line_that_it_ends() {
        let source = Source::new("a".to_owned(), "one\ntwo\n".to_owned());
        assert_eq!(source.line_of(3), 1);
        assert_eq!(source.line_of(4), 2);
        assert_eq!(source.line_text(2), "two");
        assert_eq!(source.line_text(source.line_of(8)), "");
    }
}
