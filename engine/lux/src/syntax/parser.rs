//! Parses blocks, quotes and the statements that begin with an operator. Those in brackets are in
//! `meta`. Like Lux, the parser stops at a file's first error.

use relux_engine::Source;
use relux_model::log::clip;

use super::lines::{BLANKS, Line, Lines, QUOTES};
use super::{Directive, ExpectKind, Op, ParsedFile, SourceLine, Statement, SyntaxError, WatchKind};

/// How deep loops and macros may stand in each other. Each level takes stack.
const MAX_NESTING: usize = 64;

/// The most of a line that a message repeats.
const MAX_EXCERPT: usize = 200;

/// The operators that wait for output, each before those that it begins with.
const EXPECT_OPERATORS: [(&str, ExpectKind); 5] = [
    ("?++", ExpectKind::Adjacent),
    ("?+", ExpectKind::Unordered),
    ("???", ExpectKind::Verbatim),
    ("??", ExpectKind::Template),
    ("?", ExpectKind::Regex),
];

/// How the statements begin whose value may be quoted.
const ASSIGNMENTS: [&str; 4] = ["[global ", "[local ", "[my ", "[config "];

pub(super) type Result<T> = std::result::Result<T, SyntaxError>;

/// Parses a file. An error becomes its last directive, since those before it still take effect.
pub fn parse(source: Source) -> ParsedFile {
    let mut parser = Parser {
        lines: Lines::new(&source.text),
        directives: Vec::new(),
        depth: 0,
    };
    let body = match parser.block(None) {
        Ok(block) => block.body,
        Err(error) => {
            parser.add_directive(error.at, Directive::Error(error));
            Vec::new()
        }
    };
    let directives = parser.directives;
    ParsedFile {
        source,
        body,
        directives,
    }
}

/// A parse that is under way.
pub(super) struct Parser<'a> {
    pub lines: Lines<'a>,
    directives: Vec<(SourceLine, Directive)>,
    /// How many loops and macros are open.
    depth: usize,
}

/// The statements of a file, a loop or a macro.
pub(super) struct Block {
    pub body: Vec<Statement>,
    /// The line that closes it. A file has none, and so has the default.
    pub end: SourceLine,
}

/// Quotes a piece of a script for a message.
pub(super) fn excerpt(text: &str) -> String {
    format!("'{}'", clip(text, MAX_EXCERPT))
}

impl Parser<'_> {
    pub fn add_directive(&mut self, at: SourceLine, directive: Directive) {
        self.directives.push((at, directive));
    }

    pub fn warn(&mut self, at: SourceLine, text: impl Into<String>) {
        self.add_directive(at, Directive::Warning(text.into()));
    }

    /// Whether the parser is in a macro or a loop.
    pub fn is_nested(&self) -> bool {
        self.depth > 0
    }

    /// Parses up to the line `[closer]`, or else to the end of the file.
    fn block(&mut self, closer: Option<&str>) -> Result<Block> {
        let mut body = Vec::new();
        while let Some(line) = self.lines.next() {
            let Line { at, text } = self.whole_statement(line)?;
            let op = if text.starts_with('[') {
                let inside = self.inside_brackets(at, &text)?;
                if closer == Some(inside) {
                    return Ok(Block { body, end: at });
                }
                self.meta(at, inside)?
            } else {
                self.operator(at, &text)?
            };
            if let Some(op) = op {
                body.push(Statement { at, op });
            }
        }
        Ok(Block {
            body,
            end: SourceLine::default(),
        })
    }

    /// Parses the inside of the loop or macro that opens at `at`, up to the line `[closer]`.
    pub fn nested_block(&mut self, at: SourceLine, closer: &str) -> Result<Block> {
        if self.depth >= MAX_NESTING {
            let message = format!("loops and macros are nested more than {MAX_NESTING} deep");
            return Err(SyntaxError::new(at, message));
        }

        self.depth += 1;
        self.lines.is_nested = true;
        let block = self.block(Some(closer))?;
        self.depth -= 1;
        self.lines.is_nested = self.is_nested();

        let reached_end_of_file = block.end == SourceLine::default();
        if reached_end_of_file {
            return Err(SyntaxError::new(at, format!("[{closer}] is missing")));
        }
        Ok(block)
    }

    /// Takes the brackets off a statement that begins with `[`.
    fn inside_brackets<'t>(&mut self, at: SourceLine, text: &'t str) -> Result<&'t str> {
        let trimmed = text.trim_end_matches(BLANKS);
        let Some(inside) = trimmed[1..].strip_suffix(']') else {
            let message = format!("{}: ']' must end the line", excerpt(text));
            return Err(SyntaxError::new(at, message));
        };
        if trimmed.len() < text.len() {
            self.warn(at, "Trailing whitespaces");
        }
        Ok(inside)
    }

    /// Reads the statement that begins on this line, with any quote resolved and no indentation.
    fn whole_statement(&mut self, line: Line) -> Result<Line> {
        let content = line.content();
        if let Some(head) = content.strip_prefix(QUOTES) {
            return self.quoted_statement(&line, head);
        }

        let is_open_assignment = ASSIGNMENTS.iter().any(|start| content.starts_with(start))
            && !content.trim_end_matches(BLANKS).ends_with(']');
        if is_open_assignment && let Some(whole) = self.quoted_value(content)? {
            return Ok(whole);
        }
        Ok(Line {
            at: line.at,
            text: content.to_owned(),
        })
    }

    /// Reads a statement that is all in a quote. `head` is what follows the opening quotes.
    fn quoted_statement(&mut self, opening: &Line, head: &str) -> Result<Line> {
        let quote = self.lines.quoted(opening)?;
        let at = quote.end;
        if !quote.trailer.trim_matches(BLANKS).is_empty() {
            let message = format!("{} follows the closing '{QUOTES}'", excerpt(&quote.trailer));
            return Err(SyntaxError::new(at, message));
        }
        if !quote.trailer.is_empty() {
            self.warn(at, "Trailing whitespaces");
        }

        let joined = format!("{head}{}", quote.body);
        let mut text = joined.trim_start_matches(BLANKS).to_owned();
        if text.starts_with('~') {
            text.retain(|character| character != '\n');
        }
        if let Some(kind) = bare_operator_name(&text) {
            self.warn(at, format!("Empty multi-line {kind} command"));
        }
        if text == "~" {
            // It has had its warning, and would do nothing.
            text.clear();
        }
        Ok(Line { at, text })
    }

    /// Completes an assignment with the quote that opens on the next line, if one does.
    fn quoted_value(&mut self, head: &str) -> Result<Option<Line>> {
        let mut ahead = self.lines.clone();
        let opens_quote = |line: &Line| line.content().trim_end_matches(BLANKS) == QUOTES;
        let Some(opening) = ahead.next().filter(opens_quote) else {
            return Ok(None);
        };
        let quote = ahead.quoted(&opening)?;
        self.lines = ahead;

        if quote.trailer.trim_end_matches(BLANKS) != "]" {
            let message = format!("a quoted value ends with '{QUOTES}]'");
            return Err(SyntaxError::new(quote.end, message));
        }
        let text = format!("{head}{}{}", quote.body, quote.trailer);
        Ok(Some(Line {
            at: quote.end,
            text,
        }))
    }

    /// Parses a statement that begins with an operator. A comment or a blank line gives `None`.
    fn operator(&mut self, at: SourceLine, text: &str) -> Result<Option<Op>> {
        for (operator, kind) in EXPECT_OPERATORS {
            match text.strip_prefix(operator) {
                Some("") if !kind.collects() => return Ok(Some(Op::Flush)),
                Some(pattern) => return Ok(Some(Op::Expect(kind, pattern.to_owned()))),
                None => {}
            }
        }
        if text == "~" {
            self.warn(at, "Empty send command");
        }

        let mut characters = text.chars();
        let operator = characters.next();
        let payload = characters.as_str().to_owned();
        let op = match operator {
            None | Some('#') => return Ok(None),
            Some('!') => Op::Send {
                text: payload,
                ends_line: true,
            },
            Some('~') => Op::Send {
                text: payload,
                ends_line: false,
            },
            Some('-') => Op::Watch(WatchKind::Fail, payload),
            Some('+') => Op::Watch(WatchKind::Success, payload),
            Some('@') => Op::Watch(WatchKind::Break, payload),
            Some(_) => return Err(SyntaxError::new(at, excerpt(text))),
        };
        Ok(Some(op))
    }
}

/// What a warning calls a statement, if it is an operator and nothing else.
fn bare_operator_name(text: &str) -> Option<&'static str> {
    match text {
        "!" | "~" => Some("send"),
        "?" | "??" | "???" | "?+" | "?++" => Some("expect"),
        "-" => Some("fail"),
        "+" => Some("success"),
        "@" => Some("break"),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse_text(text: &str) -> ParsedFile {
        parse(Source::new("a.lux".to_owned(), text.to_owned()))
    }

    #[test]
    fn statements_in_macros_and_loops_have_lines_and_a_cleanup_has_none() {
        let file = parse_text("[macro m]\n!a\n[endmacro]\n[loop]\n?b\n[endloop]\n[cleanup]\n!c");
        assert_eq!(file.statement_lines(), [2, 4, 5, 8].into());
    }

    #[test]
    fn an_error_is_the_last_directive_and_leaves_no_body() {
        for (text, wanted) in [
            ("!a\noops", "2: 'oops'"),
            ("!a\n[loop]\n!b", "2: [endloop] is missing"),
            ("[", "1: '[': ']' must end the line"),
            ("[doc0 x]", "1: Unknown meta command 'doc0 x'"),
            (
                "[shell lux1]",
                "1: shell names that begin with 'lux' are reserved",
            ),
        ] {
            let file = parse_text(text);
            let Some((_, Directive::Error(error))) = file.directives.last() else {
                panic!("{text:?} parses");
            };
            assert_eq!(error.to_string(), format!("Syntax error at line {wanted}"));
            assert!(file.body.is_empty());
        }
    }
}
