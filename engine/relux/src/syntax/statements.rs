//! Blocks, and the statements in them.

use relux_engine::Span;

use super::ast::{Expr, ExprKind, Name, Reference, Stmt, StmtKind, Timeout};
use super::parser::{Parse, Parser, is_name};
use super::{Equals, SyntaxError};

/// Words that begin a definition, and those that begin an item of a test or effect.
const DEFINITION_WORDS: [&str; 5] = ["test", "effect", "fn", "pure", "import"];
const ITEM_WORDS: [&str; 5] = ["shell", "cleanup", "start", "expect", "expose"];

impl Parser<'_> {
    pub(super) fn at_definition(&self) -> bool {
        let marker = self
            .rest()
            .strip_prefix('#')
            .map(|rest| rest.trim_start_matches([' ', '\t']));
        DEFINITION_WORDS.contains(&self.peek_word())
            || marker.is_some_and(|rest| {
                ["skip", "run", "flaky"]
                    .iter()
                    .any(|word| rest.starts_with(word))
            })
    }

    /// Takes a `{`, on this line or a later one, and returns its place.
    pub(super) fn open_brace(&mut self) -> Parse<Span> {
        let start = self.at;
        self.skip_space();
        if self.peek() != Some('{') {
            self.move_to(start);
        }
        let brace = Span::new(self.at, self.at + 1);
        self.expect("{").map(|()| brace)
    }

    /// Takes the `}` for `open` if it is next. Also returns true, after an error, where it should have been.
    pub(super) fn close_brace(&mut self, open: Span, at_outer_word: bool) -> bool {
        let indented = self.indentation(self.at).cmp(&self.indentation(open.start));
        if self.eat("}") {
            if indented.is_lt() {
                self.suspect_brace
                    .get_or_insert((open, "going by the indentation, this block lacks its `}`"));
            }
            return true;
        }
        if self.has_given_up() || self.peek().is_none() || at_outer_word && indented.is_le() {
            let (span, text) = self
                .suspect_brace
                .unwrap_or((open, "this block is still open"));
            self.report(self.expected("`}`").related(span, text));
            self.out.has_gaps = true;
            return true;
        }
        false
    }

    pub(super) fn block(&mut self) -> Parse<Vec<Stmt>> {
        let open = self.open_brace()?;
        if self.rest().starts_with(['>', '<', '=', '!'])
            && self.rest_of_line().trim_end().ends_with('}')
        {
            let brace = self.at + self.rest_of_line().trim_end().len() - 1;
            let text = "this `}` is part of the payload, which runs to the end of the line";
            self.suspect_brace
                .get_or_insert((Span::new(brace, brace + 1), text));
        }
        let mut body = Vec::new();
        loop {
            self.skip_space();
            if self.close_brace(
                open,
                self.at_definition() || ITEM_WORDS.contains(&self.peek_word()),
            ) {
                return Ok(body);
            }
            let start = self.at;
            self.runaway_quote = None;
            let kind = self.statement().unwrap_or_else(|error| {
                self.skip_bad_line(start, error);
                StmtKind::Comment
            });
            body.push(Stmt {
                span: self.span_from(start),
                kind,
            });
        }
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
            depth -= usize::from(line.starts_with('}'));
            depth += usize::from(line.ends_with('{') && !line.starts_with(['>', '=', '?', '/']));
        }
    }

    fn statement(&mut self) -> Parse<StmtKind> {
        let word = self.peek_word();
        if self.rest().starts_with("//") {
            self.skip_line();
            Ok(StmtKind::Comment)
        } else if self.eat(">") {
            Ok(StmtKind::Send {
                text: self.payload(false),
                newline: true,
            })
        } else if self.eat("=>") {
            Ok(StmtKind::Send {
                text: self.payload(false),
                newline: false,
            })
        } else if self.rest().starts_with("!=") || self.rest().starts_with("!?") {
            self.advance(1);
            Ok(StmtKind::FailPattern(
                self.operator_and_pattern()
                    .filter(|pattern| !pattern.text.parts.is_empty()),
            ))
        } else if self.peek() == Some('<') {
            self.match_statement()
        } else if let Some(timeout) = self.timeout()? {
            self.end_of_line().map(|()| StmtKind::Timeout(timeout))
        } else if word == "let" {
            self.let_statement()
        } else if self.peek() == Some('#') {
            Err(self
                .expected("a statement")
                .help("comments start with `//`; `#` marks a test, effect or function"))
        } else if ITEM_WORDS.contains(&word) {
            let help = format!(
                "`{word}` belongs directly in a test or effect; a function runs in its caller's shell"
            );
            Err(self.expected("a statement").help(help))
        } else if self.at_expr() {
            self.expr_statement()
        } else {
            let help = "send with `>` or `=>`, match with `<=` or `<?`, and set a fail pattern with `!=` or `!?`";
            Err(self.expected("a statement").help(help))
        }
    }

    pub(super) fn at_expr(&self) -> bool {
        is_name(self.peek_word()) || matches!(self.peek(), Some('"' | '$' | '0'..='9'))
    }

    /// A `~` or `@` and its duration, if one is next.
    pub(super) fn timeout(&mut self) -> Parse<Option<Timeout>> {
        let (start, Some(sign @ ('~' | '@'))) = (self.at, self.peek()) else {
            return Ok(None);
        };
        self.advance(1);
        let written = self.take_while(|c| c.is_alphanumeric() || c == '.');
        let whole_numbers = !written.contains('.') && written.ends_with(char::is_alphabetic);
        let help = match humantime::parse_duration(written) {
            Ok(duration) if whole_numbers => {
                return Ok(Some(Timeout {
                    tolerance: sign == '~',
                    duration,
                }));
            }
            Ok(duration) if written.contains('.') => {
                format!(
                    "write it as `{sign}{}`",
                    humantime::format_duration(duration)
                        .to_string()
                        .replace(' ', "")
                )
            }
            _ if written.parse::<u64>().is_ok() => {
                format!("add a unit, as in `{sign}{written}s` or `{sign}{written}ms`")
            }
            _ => "units are `ms`, `s`, `m` and `h`, with no blanks between the parts".to_owned(),
        };
        Err(SyntaxError::new(
            self.span_from(start),
            "expected a duration such as `500ms`, `5s` or `1m30s`",
        )
        .help(help))
    }

    fn match_statement(&mut self) -> Parse<StmtKind> {
        let start = self.at;
        self.advance(1);
        let timeout = self.timeout()?;
        if self.eat("{") {
            return self.multimatch(self.span_from(start), timeout);
        }
        let Some(pattern) = self.operator_and_pattern() else {
            let help = "write `<= text` for plain text, `<? regex` for a regex, or `<{` for several patterns";
            return Err(self.expected("`=`, `?` or `{` right after `<`").help(help));
        };
        let blank = self.text[pattern.text.span.start..pattern.text.span.end]
            .trim()
            .is_empty();
        Ok(if blank && timeout.is_none() {
            StmtKind::Discard
        } else {
            StmtKind::Match { timeout, pattern }
        })
    }

    fn multimatch(&mut self, open: Span, timeout: Option<Timeout>) -> Parse<StmtKind> {
        self.out.evidence.after_04.get_or_insert(open);
        let (mut patterns, errors) = (Vec::new(), self.out.errors.len());
        loop {
            self.skip_trivia();
            if self.close_brace(
                open,
                self.at_definition() || ITEM_WORDS.contains(&self.peek_word()),
            ) {
                break;
            }
            match self.operator_and_pattern() {
                Some(pattern) => patterns.push(pattern),
                None => drop(self.recover(self.expected("`= text`, `? regex` or `}`"))),
            }
        }
        if patterns.is_empty() && self.out.errors.len() == errors {
            let help = "put `= text` or `? regex` on each line of the block";
            self.report(
                SyntaxError::new(open, "expected at least one pattern in this multimatch")
                    .help(help),
            );
        }
        Ok(StmtKind::MultiMatch { timeout, patterns })
    }

    pub(super) fn let_statement(&mut self) -> Parse<StmtKind> {
        self.eat("let");
        let name = self.name("a variable name")?;
        let value = if self.eat_binding() {
            Some(self.expr()?)
        } else {
            None
        };
        self.end_of_line().map(|()| StmtKind::Let { name, value })
    }

    /// A statement that begins with an expression: that alone, a reassignment, or an assertion.
    fn expr_statement(&mut self) -> Parse<StmtKind> {
        let subject = self.expr()?;
        if let ExprKind::Reference(Reference::Name(text)) = &subject.kind {
            let name = Name {
                text: text.clone(),
                span: subject.span,
            };
            if self.rest().starts_with(":=") && self.eat_binding() {
                let value = self.expr()?;
                return self
                    .end_of_line()
                    .map(|()| StmtKind::Assign { name, value });
            }
            if let Some(value) = self.reassigned_value() {
                self.out.ambiguous.push(self.span_from(name.span.start));
                return Ok(StmtKind::Assign { name, value });
            }
            if !self.at_line_end() && !self.rest().starts_with(['=', '?', '}', '/']) {
                let help = match self.peek() {
                    Some('(') => "remove the blank before the `(`".to_owned(),
                    _ => format!(
                        "to type this into the shell, write `> {text} {}`",
                        self.rest_of_line()
                    ),
                };
                return Err(self.expected("the end of the line").help(help));
            }
        }
        if self.rest().starts_with(['=', '?']) {
            return self.assertion(subject);
        }
        self.end_of_line().map(|()| StmtKind::Expr(subject))
    }

    /// Takes `= expr`, if that is all there is on the line and the dialect may take it for a reassignment.
    fn reassigned_value(&mut self) -> Option<Expr> {
        let (before, errors, only_04) = (
            self.checkpoint(),
            self.out.errors.len(),
            self.out.evidence.only_04,
        );
        let value = (self.equals == Equals::Reassigns && self.eat("="))
            .then(|| self.expr().ok())
            .flatten();
        if value.is_none() || !self.at_line_end() || self.out.errors.len() > errors {
            self.rewind(before);
            return None;
        }
        // The right side may yet turn out to be a payload, in which `var` is just a word.
        self.out.evidence.only_04 = only_04;
        value
    }

    pub(super) fn assertion(&mut self, subject: Expr) -> Parse<StmtKind> {
        self.refuse_double_equals()?;
        let pattern = self
            .operator_and_pattern()
            .ok_or_else(|| self.expected("`=` or `?`"))?;
        let span = self.span_from(subject.span.start);
        self.out.evidence.only_08.get_or_insert(span);
        Ok(StmtKind::Assert { subject, pattern })
    }

    pub(super) fn refuse_double_equals(&self) -> Parse<()> {
        if !self.rest().starts_with("==") {
            return Ok(());
        }
        let error = SyntaxError::new(
            Span::new(self.at, self.at + 2),
            "expected `=`: there is no `==` operator",
        );
        Err(error.help("compare with a single `=`"))
    }
}
