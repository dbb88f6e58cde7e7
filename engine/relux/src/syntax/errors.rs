//! Syntax errors, and how the parser goes on after one.

use relux_engine::Span;

use super::names::is_reserved;
use super::parser::Parser;

/// After this many errors, the file is probably not Relux at all.
const MAX_ERRORS: usize = 50;

/// Something in a file that the parser could not read.
#[derive(Debug, Clone, PartialEq)]
pub struct SyntaxError {
    /// The place of the offending text.
    pub span: Span,
    /// What was expected there, and what was found.
    pub message: String,
    /// Advice on how to mend it.
    pub help: Option<String>,
    /// Another place that explains it.
    pub related: Option<RelatedPlace>,
}

/// A second place that a [`SyntaxError`] points at.
#[derive(Debug, Clone, PartialEq)]
pub struct RelatedPlace {
    /// The place.
    pub span: Span,
    /// What it has to do with the error.
    pub text: String,
}

impl SyntaxError {
    pub(super) fn new(span: Span, message: impl Into<String>) -> Self {
        Self {
            span,
            message: message.into(),
            help: None,
            related: None,
        }
    }

    /// The error for a string that opens at the offset `quote` and never closes.
    pub(super) fn unclosed_string(quote: usize) -> Self {
        let span = Span::new(quote, quote + 1);
        Self::new(span, "expected a `\"` to close this string")
            .help("write `\\\"` for a quote inside a string")
    }

    pub(super) fn help(mut self, help: impl Into<String>) -> Self {
        self.help = Some(help.into());
        self
    }

    pub(super) fn related(mut self, span: Span, text: impl Into<String>) -> Self {
        self.related = Some(RelatedPlace {
            span,
            text: text.into(),
        });
        self
    }
}

impl<'a> Parser<'a> {
    /// An error at whatever comes next.
    pub(super) fn expected(&self, what: &str) -> SyntaxError {
        let word = self.peek_word();
        let found = match self.peek() {
            None => "the end of the file".to_owned(),
            Some('\n') => "the end of the line".to_owned(),
            Some(' ' | '\t') => "a blank".to_owned(),
            Some(_) if is_reserved(word) => format!("the reserved word `{word}`"),
            Some(_) if !word.is_empty() => format!("`{word}`"),
            Some(c) if c.is_ascii_graphic() => format!("`{c}`"),
            Some(c) => format!("the character U+{:04X}", u32::from(c)),
        };
        let length = match self.peek() {
            None | Some('\n') => 0,
            Some(c) if word.is_empty() => c.len_utf8(),
            Some(_) => word.len(),
        };

        let span = Span::new(self.at, self.at + length);
        SyntaxError::new(span, format!("expected {what}, found {found}"))
    }

    /// Keeps an error, unless its place already has one. An error that has no effect on what
    /// follows is reported with this and not returned.
    pub(super) fn report(&mut self, error: SyntaxError) {
        if self.has_given_up() {
            return;
        }
        let errors = &mut self.out.errors;
        let is_repeat = errors
            .iter()
            .any(|earlier| earlier.span.start == error.span.start);
        if !is_repeat {
            errors.push(error);
        }
    }

    /// Whether there are so many errors that the rest of the file is not read.
    pub(super) fn has_given_up(&self) -> bool {
        self.out.errors.len() >= MAX_ERRORS
    }

    /// Reports an error and skips what is left of its line, which is returned.
    pub(super) fn recover(&mut self, mut error: SyntaxError) -> &'a str {
        // A string may span lines, so one that lacks its closing quote shows up as nonsense further
        // down.
        if let Some(quote) = self.runaway_quote.take() {
            error = SyntaxError::unclosed_string(quote);
            self.move_to(quote);
        }
        self.report(error);
        self.skip_line()
    }

    /// Reports `error`, and skips the line that began at `start`, with any block that it opens.
    pub(super) fn skip_bad_line(&mut self, start: usize, error: SyntaxError) {
        let skipped = self.recover(error);
        let line = self.text[start..self.at].trim_end();
        if skipped.trim_end() == "}" && !line.contains('{') {
            // The `}` closes the block that this line is in.
            self.move_to(self.at - skipped.len());
        }

        let mut depth = usize::from(line.ends_with('{'));
        while depth > 0 && self.peek().is_some() {
            self.skip_space();
            let line = self.skip_line().trim_end();
            if line.starts_with('}') {
                depth -= 1;
            }
            let is_payload_or_comment = line.starts_with(['>', '=', '?', '/']);
            if line.ends_with('{') && !is_payload_or_comment {
                depth += 1;
            }
        }
    }
}
