//! Expressions: strings, numbers, variables, captures and calls.

use relux_engine::Span;

use super::SyntaxError;
use super::ast::{Expr, ExprKind, Part, Reference, Template};
use super::names::{is_camel, is_name};
use super::parser::{Parse, Parser};
use super::templates::capture;

/// The limit on calls inside the arguments of calls. Everything that walks the tree recurses this
/// deep.
const MAX_NESTING: usize = 64;

impl Parser<'_> {
    /// Whether what is next can begin an expression.
    pub(super) fn at_expr(&self) -> bool {
        is_name(self.peek_word()) || matches!(self.peek(), Some('"' | '$' | '0'..='9'))
    }

    /// Takes an expression, and the blanks after it.
    pub(super) fn expr(&mut self) -> Parse<Expr> {
        self.nested_expr(0)
    }

    fn nested_expr(&mut self, depth: usize) -> Parse<Expr> {
        let start = self.at;
        let kind = match self.peek() {
            Some('"') => ExprKind::Text(self.string()?),
            Some('0'..='9') => {
                let digits = self.take_while(|c| c.is_ascii_digit()).to_owned();
                ExprKind::Text(Template {
                    span: self.span_from(start),
                    parts: vec![Part::Text(digits)],
                })
            }
            Some('$') if self.rest()[1..].starts_with(|c: char| c.is_ascii_digit()) => {
                self.advance(1);
                let digits = self.take_while(|c| c.is_ascii_digit());
                ExprKind::Reference(capture(digits))
            }
            _ if is_name(self.peek_word()) => self.name_or_call(depth)?,
            _ => return Err(self.not_an_expression()),
        };

        let span = self.span_from(start);
        self.skip_blanks();
        Ok(Expr { span, kind })
    }

    fn not_an_expression(&self) -> SyntaxError {
        let error = self.expected("an expression");
        match self.peek() {
            Some('$') => error.help(
                "a variable is written `name` here, and `${name}` only inside a string or a \
                 payload",
            ),
            Some('\'' | '“' | '‘') => error.help("strings go in plain `\"` quotes"),
            _ => error,
        }
    }

    /// Takes `name`, `Alias.name` or `name(…)`.
    fn name_or_call(&mut self, depth: usize) -> Parse<ExprKind> {
        let name = self.name("a name")?;
        let no_blank_follows = self.at == name.span.end;

        if no_blank_follows && is_camel(&name.text) && self.peek() == Some('.') {
            self.advance(1);
            let export = self.name("the name of an exposed variable")?;
            let whole = Span::new(name.span.start, export.span.end);
            self.out.evidence.after_04.get_or_insert(whole);
            return Ok(ExprKind::Reference(Reference::Export {
                alias: name.text,
                name: export.text,
            }));
        }

        let is_call = no_blank_follows && self.eat("(");
        if !is_call {
            return Ok(ExprKind::Reference(Reference::Name(name.text)));
        }
        if depth >= MAX_NESTING {
            let message = format!("expected at most {MAX_NESTING} calls inside each other");
            return Err(SyntaxError::new(name.span, message).help("keep an inner value in a `let`"));
        }
        self.require_snake(&name);
        let args = self.parenthesised(|parser| parser.nested_expr(depth + 1))?;
        Ok(ExprKind::Call { name, args })
    }
}
