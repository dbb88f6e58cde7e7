//! Source text to a syntax tree, for the union of all dialects.
//!
//! What a character means depends on where it stands (a payload is the rest of its line), so there is no separate
//! lexer. After an error the parser goes on at the next line, so that one run shows every error in a file.

pub mod ast;
mod expressions;
mod items;
mod parser;
mod statements;
mod templates;

use relux_engine::Span;

use ast::{Definition, Import};
use parser::Parser;

/// How to read the statement `NAME = expr`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Equals {
    Reassigns,
    Asserts,
}

#[derive(Debug, Default)]
pub struct Parsed {
    pub imports: Vec<Import>,
    pub definitions: Vec<Definition>,
    pub errors: Vec<SyntaxError>,
    /// Whether errors made the parser drop more than single statements. The tree is then not worth checking.
    pub has_gaps: bool,
    pub evidence: Evidence,
    /// Each `NAME = expr` that was read as a reassignment.
    pub ambiguous: Vec<Span>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct SyntaxError {
    pub span: Span,
    pub message: String,
    pub help: Option<String>,
    /// Another place that explains it.
    pub related: Option<(Span, String)>,
}

/// The first piece of syntax, of each kind, that only some dialects have.
#[derive(Debug, Clone, Copy, Default)]
pub struct Evidence {
    /// Only 0.8 has it: `:=`, or an assertion.
    pub only_08: Option<Span>,
    /// Only 0.4 has it, such as `expose` without a kind.
    pub only_04: Option<Span>,
    /// A binding with `=`.
    pub before_08: Option<Span>,
    /// Such as `expose shell`, or a multimatch.
    pub after_04: Option<Span>,
}

/// Never fails: what could not be read is in [`Parsed::errors`].
pub fn parse(text: &str, equals: Equals) -> Parsed {
    Parser::new(text, equals).module()
}

/// The pieces that the parser took `text` apart into, in order.
pub fn tokens(text: &str) -> Vec<Span> {
    Parser::new(text, Equals::Reassigns).tokens()
}
