//! Statements: the lines of a function, a shell block or a cleanup.

use relux_engine::Span;

use super::ast::{Expr, ExprKind, Name, Reference, StmtKind, Timeout};
use super::blocks::ITEM_WORDS;
use super::parser::{Parse, Parser};
use super::templates::Escapes;
use super::{Equals, SyntaxError};

impl Parser<'_> {
    /// Takes one statement.
    pub(super) fn statement(&mut self) -> Parse<StmtKind> {
        if self.rest().starts_with("//") {
            self.skip_line();
            Ok(StmtKind::Comment)
        } else if self.eat(">") {
            Ok(StmtKind::Send {
                text: self.payload(Escapes::Resolved),
                newline: true,
            })
        } else if self.eat("=>") {
            Ok(StmtKind::Send {
                text: self.payload(Escapes::Resolved),
                newline: false,
            })
        } else if self.rest().starts_with("!=") || self.rest().starts_with("!?") {
            self.advance(1);
            let pattern = self.operator_and_pattern();
            let unless_empty = pattern.filter(|pattern| !pattern.text.parts.is_empty());
            Ok(StmtKind::FailPattern(unless_empty))
        } else if self.peek() == Some('<') {
            self.match_statement()
        } else if let Some(timeout) = self.timeout()? {
            self.end_of_line()?;
            Ok(StmtKind::Timeout(timeout))
        } else if self.peek_word() == "let" {
            self.let_statement()
        } else if self.at_expr() {
            self.expr_statement()
        } else {
            Err(self.not_a_statement())
        }
    }

    fn not_a_statement(&self) -> SyntaxError {
        let error = self.expected("a statement");
        let word = self.peek_word();
        if self.peek() == Some('#') {
            error.help("comments start with `//`; `#` marks a test, effect or function")
        } else if ITEM_WORDS.contains(&word) {
            error.help(format!(
                "`{word}` belongs directly in a test or effect; a function runs in its caller's \
                 shell"
            ))
        } else {
            error.help(
                "send with `>` or `=>`, match with `<=` or `<?`, and set a fail pattern with `!=` \
                 or `!?`",
            )
        }
    }

    /// Takes a `~` or `@` and its duration, if one is next.
    pub(super) fn timeout(&mut self) -> Parse<Option<Timeout>> {
        let start = self.at;
        let Some(sign @ ('~' | '@')) = self.peek() else {
            return Ok(None);
        };
        self.advance(1);

        let written = self.take_while(|c| c.is_alphanumeric() || c == '.');
        let has_fraction = written.contains('.');
        let help = match humantime::parse_duration(written) {
            Ok(duration) if has_fraction => {
                let in_whole_units = humantime::format_duration(duration).to_string();
                format!("write it as `{sign}{}`", in_whole_units.replace(' ', ""))
            }
            Ok(duration) if written.ends_with(char::is_alphabetic) => {
                return Ok(Some(Timeout {
                    tolerance: sign == '~',
                    duration,
                }));
            }
            _ if written.parse::<u64>().is_ok() => {
                format!("add a unit, as in `{sign}{written}s` or `{sign}{written}ms`")
            }
            _ => "units are `ms`, `s`, `m` and `h`, with no blanks between the parts".to_owned(),
        };
        let message = "expected a duration such as `500ms`, `5s` or `1m30s`";
        Err(SyntaxError::new(self.span_from(start), message).help(help))
    }

    /// Takes a statement that begins with `<`.
    fn match_statement(&mut self) -> Parse<StmtKind> {
        let start = self.at;
        self.advance(1);
        let timeout = self.timeout()?;
        if self.eat("{") {
            return Ok(self.multimatch(self.span_from(start), timeout));
        }

        let Some(pattern) = self.operator_and_pattern() else {
            let help = "write `<= text` for plain text, `<? regex` for a regex, or `<{` for \
                        several patterns";
            return Err(self.expected("`=`, `?` or `{` right after `<`").help(help));
        };
        let is_blank = self.slice(pattern.text.span).trim().is_empty();
        if is_blank && timeout.is_none() {
            Ok(StmtKind::Discard)
        } else {
            Ok(StmtKind::Match { timeout, pattern })
        }
    }

    /// Takes the patterns of a multimatch, whose `<{` is at `open` and has been read.
    fn multimatch(&mut self, open: Span, timeout: Option<Timeout>) -> StmtKind {
        self.out.evidence.after_04.get_or_insert(open);
        let earlier_errors = self.out.errors.len();

        let mut patterns = Vec::new();
        loop {
            self.skip_trivia();
            if self.close_block(open) {
                break;
            }
            if let Some(pattern) = self.operator_and_pattern() {
                patterns.push(pattern);
            } else {
                self.recover(self.expected("`= text`, `? regex` or `}`"));
            }
        }

        if patterns.is_empty() && self.out.errors.len() == earlier_errors {
            let error = SyntaxError::new(open, "expected at least one pattern in this multimatch");
            self.report(error.help("put `= text` or `? regex` on each line of the block"));
        }
        StmtKind::MultiMatch { timeout, patterns }
    }

    /// Takes a statement that begins with `let`.
    pub(super) fn let_statement(&mut self) -> Parse<StmtKind> {
        self.eat("let");
        let name = self.name("a variable name")?;
        let value = if self.eat_binding() {
            Some(self.expr()?)
        } else {
            None
        };
        self.end_of_line()?;
        Ok(StmtKind::Let { name, value })
    }

    /// Takes a statement that begins with an expression: that alone, a reassignment, or an
    /// assertion.
    fn expr_statement(&mut self) -> Parse<StmtKind> {
        let subject = self.expr()?;
        if let ExprKind::Reference(Reference::Name(text)) = &subject.kind {
            if let Some(value) = self.assigned_value(subject.span)? {
                let name = Name {
                    text: text.clone(),
                    span: subject.span,
                };
                return Ok(StmtKind::Assign { name, value });
            }
            self.refuse_bare_command(text)?;
        }

        if self.rest().starts_with(['=', '?']) {
            return self.assertion(subject);
        }
        self.end_of_line()?;
        Ok(StmtKind::Expr(subject))
    }

    /// Takes the rest of a reassignment of the variable at `name`, if that is what follows.
    fn assigned_value(&mut self, name: Span) -> Parse<Option<Expr>> {
        if self.rest().starts_with(":=") {
            self.eat_binding();
            let value = self.expr()?;
            self.end_of_line()?;
            return Ok(Some(value));
        }

        let value = self.value_after_equals();
        if value.is_some() {
            self.out.ambiguous.push(self.span_from(name.start));
        }
        Ok(value)
    }

    /// Takes `= expr`, if that is all there is on the line and the dialect may take it for a
    /// reassignment.
    fn value_after_equals(&mut self) -> Option<Expr> {
        let before = self.checkpoint();
        let earlier_errors = self.out.errors.len();
        let only_04 = self.out.evidence.only_04;

        // What is no expression is read again as the pattern of an assertion.
        if self.equals == Equals::Reassigns
            && self.eat("=")
            && let Ok(value) = self.expr()
            && self.at_line_end()
            && self.out.errors.len() == earlier_errors
        {
            // The right side may yet turn out to be a payload, in which `var` is just a word.
            self.out.evidence.only_04 = only_04;
            return Some(value);
        }
        self.rewind(before);
        None
    }

    /// Refuses a line such as `echo hello`, whose first `word` has been read.
    fn refuse_bare_command(&self, word: &str) -> Parse<()> {
        if self.at_line_end() || self.rest().starts_with(['=', '?', '}', '/']) {
            return Ok(());
        }
        let help = if self.peek() == Some('(') {
            "remove the blank before the `(`".to_owned()
        } else {
            let rest = self.rest_of_line();
            format!("to type this into the shell, write `> {word} {rest}`")
        };
        Err(self.expected("the end of the line").help(help))
    }

    /// Takes the operator and the pattern of an assertion about `subject`.
    pub(super) fn assertion(&mut self, subject: Expr) -> Parse<StmtKind> {
        self.refuse_double_equals()?;
        let Some(pattern) = self.operator_and_pattern() else {
            return Err(self.expected("`=` or `?`"));
        };

        let span = self.span_from(subject.span.start);
        self.out.evidence.only_08.get_or_insert(span);
        Ok(StmtKind::Assert { subject, pattern })
    }

    /// Fails if `==` is next.
    pub(super) fn refuse_double_equals(&self) -> Parse<()> {
        if !self.rest().starts_with("==") {
            return Ok(());
        }
        let span = Span::new(self.at, self.at + 2);
        let error = SyntaxError::new(span, "expected `=`: there is no `==` operator");
        Err(error.help("compare with a single `=`"))
    }
}
