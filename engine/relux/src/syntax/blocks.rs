//! Braces, and how the parser tells where a missing one belongs.

use relux_engine::Span;

use super::ast::{Stmt, StmtKind};
use super::parser::{BLANKS, Parse, Parser, SuspectBrace};

/// The words that begin a definition.
pub(super) const DEFINITION_WORDS: [&str; 5] = ["test", "effect", "fn", "pure", "import"];

/// The words that begin an item of a test or effect.
pub(super) const ITEM_WORDS: [&str; 5] = ["shell", "cleanup", "start", "expect", "expose"];

const MARKER_WORDS: [&str; 3] = ["skip", "run", "flaky"];

impl Parser<'_> {
    /// Whether a definition, or a marker for one, is next.
    pub(super) fn at_definition(&self) -> bool {
        DEFINITION_WORDS.contains(&self.peek_word()) || self.at_marker()
    }

    fn at_marker(&self) -> bool {
        let Some(rest) = self.rest().strip_prefix('#') else {
            return false;
        };
        let rest = rest.trim_start_matches(BLANKS);
        MARKER_WORDS.iter().any(|word| rest.starts_with(word))
    }

    /// Takes a `{`, on this line or a later one, and returns its place.
    pub(super) fn open_brace(&mut self) -> Parse<Span> {
        let start = self.at;
        self.skip_space();
        if self.peek() != Some('{') {
            self.move_to(start);
        }

        let brace = Span::new(self.at, self.at + 1);
        self.expect("{")?;
        Ok(brace)
    }

    /// Takes the `}` of a test or effect, as [`Self::close_brace`] does.
    pub(super) fn close_definition(&mut self, open: Span) -> bool {
        self.close_brace(open, self.at_definition())
    }

    /// Takes the `}` of a block of statements or patterns, as [`Self::close_brace`] does.
    pub(super) fn close_block(&mut self, open: Span) -> bool {
        let at_outer_word = self.at_definition() || ITEM_WORDS.contains(&self.peek_word());
        self.close_brace(open, at_outer_word)
    }

    /// Takes the `}` for `open` if it is next. It also returns true, after reporting an error,
    /// where the `}` should have been.
    fn close_brace(&mut self, open: Span, at_outer_word: bool) -> bool {
        let indentation = self.indentation(self.at);
        let block_indentation = self.indentation(open.start);
        if self.eat("}") {
            if indentation < block_indentation {
                self.suspect_brace.get_or_insert(SuspectBrace {
                    span: open,
                    reason: "going by the indentation, this block lacks its `}`",
                });
            }
            return true;
        }

        let has_left_block = at_outer_word && indentation <= block_indentation;
        if has_left_block || self.has_given_up() || self.peek().is_none() {
            let suspect = self.suspect_brace.unwrap_or(SuspectBrace {
                span: open,
                reason: "this block is still open",
            });
            self.report(self.expected("`}`").related(suspect.span, suspect.reason));
            self.out.has_gaps = true;
            return true;
        }
        false
    }

    /// Takes statements in braces.
    pub(super) fn block(&mut self) -> Parse<Vec<Stmt>> {
        let open = self.open_brace()?;
        self.note_swallowed_brace();

        let mut body = Vec::new();
        loop {
            self.skip_space();
            if self.close_block(open) {
                return Ok(body);
            }

            let start = self.at;
            self.runaway_quote = None;
            let kind = match self.statement() {
                Ok(kind) => kind,
                Err(error) => {
                    self.skip_bad_line(start, error);
                    StmtKind::Comment
                }
            };
            body.push(Stmt {
                span: self.span_from(start),
                kind,
            });
        }
    }

    /// Notes a block on one line, such as `{ > ls }`, whose `}` belongs to the payload.
    fn note_swallowed_brace(&mut self) {
        if !self.rest().starts_with(['>', '<', '=', '!']) {
            return;
        }
        let line = self.rest_of_line().trim_end();
        if line.ends_with('}') {
            let end = self.at + line.len();
            self.suspect_brace.get_or_insert(SuspectBrace {
                span: Span::new(end - 1, end),
                reason: "this `}` is part of the payload, which runs to the end of the line",
            });
        }
    }
}
