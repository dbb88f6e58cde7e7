//! The parser's state, and its smallest moves.

use relux_engine::Span;

use super::names::{is_reserved, is_word_character};
use super::{Equals, Evidence, Parsed, SyntaxError};

/// The characters that may part the words of one line.
pub(super) const BLANKS: [char; 2] = [' ', '\t'];

/// How far back the start of a line is looked for. A longer line is not laid out for people, and
/// searching it each time would be quadratic.
const MAX_INDENTED_LINE: usize = 200;

/// A piece of syntax, or the error that stopped the parser from reading it.
pub(super) type Parse<T> = Result<T, SyntaxError>;

/// A position in one file, and all that has been read before it.
pub(super) struct Parser<'a> {
    /// The whole file.
    pub text: &'a str,
    /// The offset of the next character.
    pub at: usize,
    /// The meaning of `NAME = expr`.
    pub equals: Equals,
    /// The result so far.
    pub out: Parsed,
    /// The opening quote of a string, in the current line's statement, that ran past a line end.
    pub runaway_quote: Option<usize>,
    /// The first block of this definition whose `}` looks as if it belongs to another, or was
    /// swallowed by a payload.
    pub suspect_brace: Option<SuspectBrace>,
    /// Where each piece that was read ends, if anyone asks.
    token_ends: Option<Vec<usize>>,
}

/// A brace to point at if a block turns out never to be closed.
#[derive(Clone, Copy)]
pub(super) struct SuspectBrace {
    /// The place of the brace.
    pub span: Span,
    /// What is odd about it.
    pub reason: &'static str,
}

/// The state that a look ahead must put back.
pub(super) struct Checkpoint {
    at: usize,
    errors: usize,
    evidence: Evidence,
}

impl<'a> Parser<'a> {
    /// A parser at the start of `text`.
    pub fn new(text: &'a str, equals: Equals) -> Self {
        Self {
            text,
            at: 0,
            equals,
            out: Parsed::default(),
            runaway_quote: None,
            suspect_brace: None,
            token_ends: None,
        }
    }

    /// Parses the whole file, and returns the places of its pieces other than blanks.
    pub fn tokens(mut self) -> Vec<Span> {
        self.token_ends = Some(vec![0]);
        self.definitions();

        let ends = self.token_ends.as_deref().unwrap_or(&[]);
        let is_blank = |span: &Span| self.slice(*span).trim_matches(BLANKS).is_empty();
        ends.windows(2)
            .map(|pair| Span::new(pair[0], pair[1]))
            .filter(|span| !is_blank(span))
            .collect()
    }

    /// Parses the whole file.
    pub fn module(mut self) -> Parsed {
        self.definitions();
        self.out.errors.sort_by_key(|error| error.span.start);
        self.out
    }

    /// The text at `span`.
    pub fn slice(&self, span: Span) -> &'a str {
        &self.text[span.start..span.end]
    }

    /// All the text that has not been read.
    pub fn rest(&self) -> &'a str {
        &self.text[self.at..]
    }

    /// The unread text of this line, without its line feed.
    pub fn rest_of_line(&self) -> &'a str {
        self.rest().split('\n').next().unwrap_or("")
    }

    /// The next character.
    pub fn peek(&self) -> Option<char> {
        self.rest().chars().next()
    }

    /// The word that is next, or "" if something else is.
    pub fn peek_word(&self) -> &'a str {
        self.rest()
            .split(|c| !is_word_character(c))
            .next()
            .unwrap_or("")
    }

    /// The place of what has been read since `start`, without the space at its end.
    pub fn span_from(&self, start: usize) -> Span {
        let read = self.text[start..self.at].trim_end_matches([' ', '\t', '\n']);
        Span::new(start, start + read.len())
    }

    /// Takes the next `length` bytes.
    pub fn advance(&mut self, length: usize) -> &'a str {
        self.move_to(self.at + length);
        &self.text[self.at - length..self.at]
    }

    /// Goes to an offset, forwards or back.
    pub fn move_to(&mut self, at: usize) {
        self.at = at;
        if let Some(ends) = &mut self.token_ends {
            ends.truncate(ends.partition_point(|&end| end < at));
            ends.push(at);
        }
    }

    /// Takes characters for as long as they are `wanted`.
    pub fn take_while(&mut self, wanted: impl Fn(char) -> bool) -> &'a str {
        let rest = self.rest();
        let length = rest.find(|c| !wanted(c)).unwrap_or(rest.len());
        self.advance(length)
    }

    /// Skips spaces and tabs.
    pub fn skip_blanks(&mut self) {
        self.take_while(|c| c == ' ' || c == '\t');
    }

    /// Skips blanks and line ends.
    pub fn skip_space(&mut self) {
        self.take_while(|c| matches!(c, ' ' | '\t' | '\n'));
    }

    /// Takes the rest of the line, but not its line feed.
    pub fn skip_line(&mut self) -> &'a str {
        self.advance(self.rest_of_line().len())
    }

    /// Skips blanks, line ends and comments.
    pub fn skip_trivia(&mut self) {
        self.skip_space();
        while self.rest().starts_with("//") {
            self.skip_line();
            self.skip_space();
        }
    }

    /// Takes `token` if it is next, and the blanks after it.
    pub fn eat(&mut self, token: &str) -> bool {
        let found = self.rest().starts_with(token);
        if found {
            self.advance(token.len());
            self.skip_blanks();
        }
        found
    }

    /// Takes `word` if it is the whole of the next word, and the blanks after it.
    pub fn eat_word(&mut self, word: &str) -> bool {
        self.peek_word() == word && self.eat(word)
    }

    /// Takes `:=` or `=` if one is next, and notes which as evidence of the dialect.
    pub fn eat_binding(&mut self) -> bool {
        let start = self.at;
        if self.eat(":=") {
            let operator = Span::new(start, start + ":=".len());
            self.out.evidence.only_08.get_or_insert(operator);
            true
        } else if self.eat("=") {
            let operator = Span::new(start, start + "=".len());
            self.out.evidence.before_08.get_or_insert(operator);
            true
        } else {
            false
        }
    }

    /// Takes `token`, which must be next.
    pub fn expect(&mut self, token: &str) -> Parse<()> {
        if self.eat(token) {
            Ok(())
        } else {
            Err(self.expected(&format!("`{token}`")))
        }
    }

    /// Whether nothing is left on this line.
    pub fn at_line_end(&self) -> bool {
        matches!(self.peek(), None | Some('\n'))
    }

    /// Skips blanks, after which the line must end.
    pub fn end_of_line(&mut self) -> Parse<()> {
        self.skip_blanks();
        if self.at_line_end() {
            return Ok(());
        }

        let error = self.expected("the end of the line");
        Err(match self.peek() {
            Some('/') if self.rest().starts_with("//") => {
                error.help("a comment needs a line of its own here")
            }
            Some('}') => error.help("put the `}` on a line of its own"),
            Some(';') => error.help("a statement ends with its line; remove the `;`"),
            _ => error,
        })
    }

    /// How far the line that holds `offset` is indented.
    pub fn indentation(&self, offset: usize) -> usize {
        let earliest = offset.saturating_sub(MAX_INDENTED_LINE);
        let from = self.text.floor_char_boundary(earliest);
        let line = self.text[from..offset].rsplit('\n').next().unwrap_or("");
        line.len() - line.trim_start_matches(BLANKS).len()
    }

    /// Notes the present state, before a look ahead.
    pub fn checkpoint(&self) -> Checkpoint {
        Checkpoint {
            at: self.at,
            errors: self.out.errors.len(),
            evidence: self.out.evidence,
        }
    }

    /// Undoes all that was read since `checkpoint`.
    pub fn rewind(&mut self, checkpoint: Checkpoint) {
        self.move_to(checkpoint.at);
        self.out.errors.truncate(checkpoint.errors);
        self.out.evidence = checkpoint.evidence;
        self.runaway_quote = None;
    }

    /// Takes the items between braces, parted by any mix of commas and space. The `{` has been
    /// read.
    pub fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Parse<T>) -> Parse<Vec<T>> {
        let mut items = Vec::new();
        loop {
            self.skip_trivia();
            if self.eat("}") {
                return Ok(items);
            }
            if self.eat(",") {
                continue;
            }
            if self.peek().is_none() || self.at_line_that_starts_with_keyword() {
                return Err(self.expected("`}` to end the list"));
            }

            match item(self) {
                Ok(item) => items.push(item),
                Err(error) => {
                    self.out.has_gaps = true;
                    let skipped = self.recover(error);
                    if skipped.trim_end().ends_with('}') {
                        return Ok(items);
                    }
                }
            }
            self.runaway_quote = None;
        }
    }

    /// Takes items parted by commas, up to a `)`. The `(` has been read.
    pub fn parenthesised<T>(
        &mut self,
        mut item: impl FnMut(&mut Self) -> Parse<T>,
    ) -> Parse<Vec<T>> {
        let mut items = Vec::new();
        while !self.eat(")") {
            items.push(item(self)?);
            if !self.eat(",") && self.peek() != Some(')') {
                return Err(self.expected("`,` or `)`"));
            }
        }
        Ok(items)
    }

    fn at_line_that_starts_with_keyword(&self) -> bool {
        let before = &self.text[..self.at];
        is_reserved(self.peek_word()) && before.trim_end_matches(BLANKS).ends_with('\n')
    }
}
