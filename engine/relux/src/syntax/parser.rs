//! The parser's state, and its smallest moves.

use relux_engine::Span;

use super::ast::Name;
use super::{Equals, Evidence, Parsed, SyntaxError};

const RESERVED: [&str; 12] = [
    "fn", "pure", "effect", "test", "shell", "let", "start", "expect", "expose", "import",
    "cleanup", "as",
];

/// After this many, the file is probably not Relux at all.
const MAX_ERRORS: usize = 50;

pub(super) type Parse<T> = Result<T, SyntaxError>;

pub(super) fn is_reserved(word: &str) -> bool {
    RESERVED.contains(&word)
}

pub(super) fn is_word_character(c: char) -> bool {
    c.is_ascii_alphanumeric() || c == '_'
}

pub(super) fn is_name(word: &str) -> bool {
    word.starts_with(|c: char| !c.is_ascii_digit())
        && word.chars().all(is_word_character)
        && !is_reserved(word)
}

pub(super) fn is_camel(name: &str) -> bool {
    name.starts_with(|c: char| c.is_ascii_uppercase())
}

pub(super) fn is_snake(name: &str) -> bool {
    !name.contains(|c: char| c.is_ascii_uppercase())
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

    pub(super) fn help(mut self, help: impl Into<String>) -> Self {
        self.help = Some(help.into());
        self
    }

    pub(super) fn related(mut self, span: Span, text: impl Into<String>) -> Self {
        self.related = Some((span, text.into()));
        self
    }
}

pub(super) struct Parser<'a> {
    pub text: &'a str,
    pub at: usize,
    pub equals: Equals,
    pub out: Parsed,
    /// The opening quote of a string, in the current line's statement, that ran past a line end.
    pub runaway_quote: Option<usize>,
    /// The first block of this definition whose `}` looks as if it belongs to another, or was swallowed by a payload.
    pub suspect_brace: Option<(Span, &'static str)>,
    /// Where each piece that was read ends, if anyone asks.
    token_ends: Option<Vec<usize>>,
}

/// What a look ahead must put back.
pub(super) struct Checkpoint {
    at: usize,
    errors: usize,
    evidence: Evidence,
}

impl<'a> Parser<'a> {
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

    pub fn tokens(mut self) -> Vec<Span> {
        self.token_ends = Some(vec![0]);
        self.definitions();
        let ends = self.token_ends.unwrap_or_default();
        let spans = ends.windows(2).map(|pair| Span::new(pair[0], pair[1]));
        spans
            .filter(|span| {
                !self.text[span.start..span.end]
                    .trim_matches([' ', '\t'])
                    .is_empty()
            })
            .collect()
    }

    pub fn module(mut self) -> Parsed {
        self.definitions();
        self.out.errors.sort_by_key(|error| error.span.start);
        self.out
    }

    pub fn rest(&self) -> &'a str {
        &self.text[self.at..]
    }

    pub fn rest_of_line(&self) -> &'a str {
        self.rest().split('\n').next().unwrap_or("")
    }

    pub fn peek(&self) -> Option<char> {
        self.rest().chars().next()
    }

    pub fn span_from(&self, start: usize) -> Span {
        Span::new(
            start,
            start
                + self.text[start..self.at]
                    .trim_end_matches([' ', '\t', '\n'])
                    .len(),
        )
    }

    pub fn advance(&mut self, length: usize) -> &'a str {
        self.move_to(self.at + length);
        &self.text[self.at - length..self.at]
    }

    pub fn move_to(&mut self, at: usize) {
        self.at = at;
        if let Some(ends) = &mut self.token_ends {
            ends.truncate(ends.partition_point(|&end| end < at));
            ends.push(at);
        }
    }

    pub fn take_while(&mut self, wanted: impl Fn(char) -> bool) -> &'a str {
        self.advance(
            self.rest()
                .find(|c| !wanted(c))
                .unwrap_or(self.rest().len()),
        )
    }

    pub fn skip_blanks(&mut self) {
        self.take_while(|c| c == ' ' || c == '\t');
    }

    /// Skips blanks and line ends.
    pub fn skip_space(&mut self) {
        self.take_while(|c| matches!(c, ' ' | '\t' | '\n'));
    }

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

    pub fn peek_word(&self) -> &'a str {
        self.rest()
            .split(|c| !is_word_character(c))
            .next()
            .unwrap_or("")
    }

    pub fn eat_word(&mut self, word: &str) -> bool {
        self.peek_word() == word && self.eat(word)
    }

    pub fn at_line_end(&self) -> bool {
        matches!(self.peek(), None | Some('\n'))
    }

    /// How far the line that holds `offset` is indented.
    pub fn indentation(&self, offset: usize) -> usize {
        // A longer line is not laid out for people, and searching it each time would be quadratic.
        let from = self.text.floor_char_boundary(offset.saturating_sub(200));
        let line = self.text[from..offset].rsplit('\n').next().unwrap_or("");
        line.len() - line.trim_start_matches([' ', '\t']).len()
    }

    pub fn checkpoint(&self) -> Checkpoint {
        Checkpoint {
            at: self.at,
            errors: self.out.errors.len(),
            evidence: self.out.evidence,
        }
    }

    pub fn rewind(&mut self, checkpoint: Checkpoint) {
        self.move_to(checkpoint.at);
        self.out.errors.truncate(checkpoint.errors);
        self.out.evidence = checkpoint.evidence;
        self.runaway_quote = None;
    }

    /// Keeps an error. One that has no effect on what follows is reported with this and not returned.
    pub fn report(&mut self, error: SyntaxError) {
        let errors = &mut self.out.errors;
        if errors.len() < MAX_ERRORS
            && errors
                .iter()
                .all(|earlier| earlier.span.start != error.span.start)
        {
            errors.push(error);
        }
    }

    pub fn has_given_up(&self) -> bool {
        self.out.errors.len() >= MAX_ERRORS
    }

    /// Reports an error and skips what is left of its line, which is returned.
    pub fn recover(&mut self, mut error: SyntaxError) -> &'a str {
        // A string may span lines, so one that lacks its closing quote shows up as nonsense further down.
        if let Some(quote) = self.runaway_quote.take() {
            error = unclosed_string(quote);
            self.move_to(quote);
        }
        self.report(error);
        self.skip_line()
    }

    /// An error at whatever comes next.
    pub fn expected(&self, what: &str) -> SyntaxError {
        let (length, found) = match (self.peek(), self.peek_word()) {
            (None, _) => (0, "the end of the file".to_owned()),
            (Some('\n'), _) => (0, "the end of the line".to_owned()),
            (Some(' ' | '\t'), _) => (1, "a blank".to_owned()),
            (Some(c), "") if c.is_ascii_graphic() => (1, format!("`{c}`")),
            (Some(c), "") => (
                c.len_utf8(),
                format!("the character U+{:04X}", u32::from(c)),
            ),
            (_, word) if is_reserved(word) => (word.len(), format!("the reserved word `{word}`")),
            (_, word) => (word.len(), format!("`{word}`")),
        };
        SyntaxError::new(
            Span::new(self.at, self.at + length),
            format!("expected {what}, found {found}"),
        )
    }

    pub fn expect(&mut self, token: &str) -> Parse<()> {
        if self.eat(token) {
            Ok(())
        } else {
            Err(self.expected(&format!("`{token}`")))
        }
    }

    pub fn end_of_line(&mut self) -> Parse<()> {
        self.skip_blanks();
        let error = || self.expected("the end of the line");
        match self.peek() {
            None | Some('\n') => Ok(()),
            Some('/') if self.rest().starts_with("//") => {
                Err(error().help("a comment needs a line of its own here"))
            }
            Some('}') => Err(error().help("put the `}` on a line of its own")),
            Some(';') => Err(error().help("a statement ends with its line; remove the `;`")),
            Some(_) => Err(error()),
        }
    }

    /// Takes a name, and the blanks after it. `what` says what it would name.
    pub fn name(&mut self, what: &str) -> Parse<Name> {
        let word = self.peek_word();
        if is_reserved(word) {
            self.report(
                self.expected(what)
                    .help(format!("choose another name, such as `{word}_name`")),
            );
        } else if !is_name(word) {
            return Err(self.expected(what));
        }
        let span = Span::new(self.at, self.at + word.len());
        if word == "var" {
            self.out.evidence.only_04.get_or_insert(span);
        }
        self.eat(word);
        Ok(Name {
            text: word.to_owned(),
            span,
        })
    }

    pub fn function_name(&mut self) -> Parse<Name> {
        let name = self.name("a function name")?;
        self.require_snake(&name);
        Ok(name)
    }

    pub fn require_snake(&mut self, name: &Name) {
        if !is_snake(&name.text) {
            let message = format!(
                "expected a function name, which has no capitals, found `{}`",
                name.text
            );
            self.report(
                SyntaxError::new(name.span, message)
                    .help(format!("write it as `{}`", to_snake(&name.text))),
            );
        }
    }

    pub fn effect_name(&mut self) -> Parse<Name> {
        let name = self.name("an effect name")?;
        if !is_camel(&name.text) {
            let message = format!(
                "expected an effect name, which starts with a capital, found `{}`",
                name.text
            );
            self.report(
                SyntaxError::new(name.span, message)
                    .help(format!("write it as `{}`", to_camel(&name.text))),
            );
        }
        Ok(name)
    }

    /// Takes `:=` or `=`, and notes which.
    pub fn eat_binding(&mut self) -> bool {
        let start = self.at;
        let evidence = match (self.eat(":="), self.at == start && self.eat("=")) {
            (true, _) => &mut self.out.evidence.only_08,
            (_, true) => &mut self.out.evidence.before_08,
            _ => return false,
        };
        evidence.get_or_insert(Span::new(
            start,
            start + self.text[start..self.at].trim_end().len(),
        ));
        true
    }

    /// The items between braces, parted by any mix of commas and space. The `{` has been read.
    pub fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Parse<T>) -> Parse<Vec<T>> {
        let mut items = Vec::new();
        loop {
            self.skip_trivia();
            if self.eat("}") {
                return Ok(items);
            } else if self.eat(",") {
                continue;
            } else if self.peek().is_none() || is_reserved(self.peek_word()) && self.starts_line() {
                return Err(self.expected("`}` to end the list"));
            }
            match item(self) {
                Ok(item) => items.push(item),
                Err(error) => {
                    self.out.has_gaps = true;
                    if self.recover(error).trim_end().ends_with('}') {
                        return Ok(items);
                    }
                }
            }
            self.runaway_quote = None;
        }
    }

    fn starts_line(&self) -> bool {
        self.text[..self.at]
            .trim_end_matches([' ', '\t'])
            .ends_with('\n')
    }
}

pub(super) fn unclosed_string(quote: usize) -> SyntaxError {
    SyntaxError::new(
        Span::new(quote, quote + 1),
        "expected a `\"` to close this string",
    )
    .help("write `\\\"` for a quote inside a string")
}

fn to_snake(name: &str) -> String {
    let mut snake = String::new();
    for (c, before) in name.chars().zip(" ".chars().chain(name.chars())) {
        if c.is_ascii_uppercase() && before.is_ascii_lowercase() {
            snake.push('_');
        }
        snake.push(c.to_ascii_lowercase());
    }
    snake
}

fn to_camel(name: &str) -> String {
    name.split('_')
        .filter(|word| !word.is_empty())
        .map(|word| word[..1].to_uppercase() + &word[1..])
        .collect()
}
