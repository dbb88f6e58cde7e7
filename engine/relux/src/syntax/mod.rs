//! Source text to a syntax tree, for the union of all dialects.
//!
//! What a character means depends on where it stands (a payload is the rest of its line), so there
//! is no separate lexer. After an error the parser goes on at the next line, so that one run shows
//! every error in a file.

pub mod ast;
mod blocks;
mod definitions;
mod errors;
mod expressions;
mod items;
mod names;
mod parser;
mod statements;
mod templates;
#[cfg(test)]
mod tests;

use relux_engine::Span;

use ast::{Definition, Import};
pub use errors::{RelatedPlace, SyntaxError};
use parser::Parser;

/// The meaning to give the statement `NAME = expr`, which changed in 0.8.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Equals {
    /// It changes the variable, as before 0.8.
    Reassigns,
    /// It checks the variable's value, as in 0.8.
    Asserts,
}

/// All that the parser found in one file.
#[derive(Debug, Default)]
pub struct Parsed {
    /// The file's imports, in order.
    pub imports: Vec<Import>,
    /// The file's functions, effects and tests, in order.
    pub definitions: Vec<Definition>,
    /// The syntax errors, in the order of their places.
    pub errors: Vec<SyntaxError>,
    /// Whether errors made the parser drop more than single statements. The tree is then not worth
    /// checking.
    pub has_gaps: bool,
    /// The syntax that tells which dialect the file is in.
    pub evidence: Evidence,
    /// The place of each `NAME = expr` that was read as a reassignment.
    pub ambiguous: Vec<Span>,
}

/// The first piece of syntax, of each kind, that only some dialects have.
#[derive(Debug, Clone, Copy, Default)]
pub struct Evidence {
    /// Syntax that only 0.8 has: `:=`, or an assertion.
    pub only_08: Option<Span>,
    /// Syntax that only 0.4 has, such as `expose` without a kind.
    pub only_04: Option<Span>,
    /// Syntax that 0.8 dropped: a binding with `=`.
    pub before_08: Option<Span>,
    /// Syntax that came after 0.4, such as `expose shell` or a multimatch.
    pub after_04: Option<Span>,
}

/// Parses one file. It never fails: what could not be read is in [`Parsed::errors`].
pub fn parse(text: &str, equals: Equals) -> Parsed {
    Parser::new(text, equals).module()
}

/// The pieces that the parser takes `text` apart into, in order.
pub fn tokens(text: &str) -> Vec<Span> {
    Parser::new(text, Equals::Reassigns).tokens()
}
