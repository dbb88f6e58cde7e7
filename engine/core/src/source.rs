use relux_model::diagnostic::{Label, Location};

/// A range of bytes in a [`Source`].
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Span {
    pub start: usize,
    pub end: usize,
}

impl Span {
    pub fn new(start: usize, end: usize) -> Self {
        Self { start, end }
    }
}

/// A decoded source file.
#[derive(Debug)]
pub struct Source {
    /// The path from the suite's root.
    pub file: String,
    pub text: String,
    line_starts: Vec<usize>,
}

impl Source {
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

    /// Counted from 1.
    pub fn line_of(&self, offset: usize) -> usize {
        self.line_starts.partition_point(|&start| start <= offset)
    }

    pub fn line_text(&self, line: usize) -> &str {
        self.text[self.line_starts[line - 1]..]
            .lines()
            .next()
            .unwrap_or("")
    }

    pub fn slice(&self, span: Span) -> &str {
        &self.text[span.start..span.end]
    }

    pub fn location(&self, span: Span) -> Location {
        Location {
            file: self.file.clone(),
            line: self.line_of(span.start),
            start: span.start,
            end: span.end,
        }
    }

    pub fn label(&self, span: Span, text: impl Into<String>) -> Label {
        Label {
            location: self.location(span),
            text: text.into(),
        }
    }
}
