use relux_engine::Span;

use super::SyntaxError;
use super::ast::{Expr, ExprKind, Part, Reference, Template};
use super::parser::{Parse, Parser, is_camel, is_name};
use super::templates::capture;

/// Calls inside the arguments of calls. Everything that walks the tree recurses this deep.
const MAX_NESTING: usize = 64;

impl Parser<'_> {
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
                ExprKind::Reference(capture(self.take_while(|c| c.is_ascii_digit())))
            }
            Some('$') => {
                let help = "a variable is written `name` here, and `${name}` only inside a string or a payload";
                return Err(self.expected("an expression").help(help));
            }
            Some('\'' | '“' | '‘') => {
                return Err(self
                    .expected("an expression")
                    .help("strings go in plain `\"` quotes"));
            }
            _ if is_name(self.peek_word()) => self.name_or_call(depth)?,
            _ => return Err(self.expected("an expression")),
        };
        let span = self.span_from(start);
        self.skip_blanks();
        Ok(Expr { span, kind })
    }

    fn name_or_call(&mut self, depth: usize) -> Parse<ExprKind> {
        let name = self.name("a name")?;
        if self.at == name.span.end && is_camel(&name.text) && self.peek() == Some('.') {
            self.advance(1);
            let export = self.name("the name of an exposed variable")?;
            self.out
                .evidence
                .after_04
                .get_or_insert(Span::new(name.span.start, export.span.end));
            return Ok(ExprKind::Reference(Reference::Export(
                name.text,
                export.text,
            )));
        }
        if self.at != name.span.end || !self.eat("(") {
            return Ok(ExprKind::Reference(Reference::Name(name.text)));
        }
        if depth >= MAX_NESTING {
            let message = format!("expected at most {MAX_NESTING} calls inside each other");
            return Err(SyntaxError::new(name.span, message).help("keep an inner value in a `let`"));
        }
        self.require_snake(&name);
        Ok(ExprKind::Call {
            name,
            args: self.parenthesised(|parser| parser.nested_expr(depth + 1))?,
        })
    }

    /// Items parted by commas, up to a `)`. The `(` has been read.
    pub(super) fn parenthesised<T>(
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
}
