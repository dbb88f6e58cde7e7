//! Notes the code whose meaning depends on the dialect, with what it does in each.
//!
//! This follows the table of dialects in `docs/language.md`. The one row that is missing here, a
//! skip that hides errors, depends on the environment, and is noted when a test is admitted.

use relux_engine::Span;

use super::body::{Checker, Enclosing};
use super::owner::AliasExports;
use crate::dialect::{Dialect, Meanings, Reading};
use crate::syntax::ast::{ExportKind, Name, Owner, Reference};

const IS_TEXT: &str = "is plain text";
const IS_VALUE: &str = "gives the variable's value";
const IS_EMPTY: &str = "is empty";
const IS_ERROR: &str = "is an error";

/// How a reference is written.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Spelling {
    /// As an expression: `name`.
    Bare,
    /// In a string or payload: `${name}`.
    InText,
}

impl Checker<'_> {
    fn note_meanings(&mut self, span: Span, meaning: impl Fn(Dialect) -> &'static str) {
        let meanings = Meanings::new(span, meaning);
        if meanings.differ() {
            self.found.meanings.push(meanings);
        }
    }

    /// Notes the statement at `span` if it has the form `NAME = expr`.
    pub(super) fn note_bare_equals(&mut self, span: Span) {
        let all = &self.module.bare_equals;
        if all
            .binary_search_by_key(&span.start, |at| at.start)
            .is_err()
        {
            return;
        }
        self.note_meanings(span, |dialect| match dialect {
            Dialect::V08 => "checks the value",
            _ => "changes the variable",
        });
    }

    /// Notes each start that may or may not wait for the one before it.
    pub(super) fn note_order_of_starts(&mut self, owner: &Owner) {
        for (position, start) in owner.starts.iter().enumerate().skip(1) {
            // Such a start waits wherever the read works, and the read is noted by itself.
            let reads = owner.sibling_reads(start);
            if reads.iter().any(|read| read.sibling + 1 == position) {
                continue;
            }
            self.note_meanings(start.effect.span, |dialect| {
                if dialect.follows_04() {
                    "waits for the start before it"
                } else {
                    "runs beside the start before it"
                }
            });
        }
    }

    /// Notes an effect that has a shell and no `expose`.
    pub(super) fn note_implied_export(&mut self, name: &Name, effect: &Owner) {
        if !effect.exposes.is_empty() || effect.own_shells().next().is_none() {
            return;
        }
        self.note_meanings(name.span, |dialect| {
            if dialect.follows_04() {
                "keeps and exposes its first shell"
            } else {
                "closes all its shells after set-up"
            }
        });
    }

    /// Notes a reference that some dialects take for text, or give another value.
    pub(super) fn note_reference(
        &mut self,
        reference: &Reference,
        span: Span,
        spelling: Spelling,
        enclosing: Enclosing,
    ) {
        let reading = |dialect: Dialect| match spelling {
            Spelling::Bare => Reading::Reference,
            Spelling::InText => dialect.reading(reference),
        };
        let Reference::Export { alias, name } = reference else {
            self.note_meanings(span, |dialect| match reading(dialect) {
                Reading::Text => IS_TEXT,
                Reading::Reference | Reading::IfExposed => IS_VALUE,
            });
            return;
        };

        let is_exposed = match self.exposed_by(alias, ExportKind::Variable) {
            AliasExports::UnknownAlias => false,
            AliasExports::Names(names) => names.contains(&name.as_str()),
            AliasExports::UndefinedEffect => return,
        };
        let is_started_earlier = self.is_started_before(alias, span);
        let has_value = |dialect: Dialect| match enclosing {
            Enclosing::Block => is_exposed,
            Enclosing::Overlay | Enclosing::OverlayArgument => match dialect {
                Dialect::V04 | Dialect::Open => is_exposed && is_started_earlier,
                Dialect::V07 => false,
                Dialect::V08 => is_exposed,
            },
            _ => false,
        };
        let is_refused = |dialect: Dialect| match enclosing {
            Enclosing::Function => false,
            Enclosing::Block | Enclosing::Overlay => dialect == Dialect::V08 && !is_exposed,
            _ => true,
        };

        self.note_meanings(span, |dialect| match reading(dialect) {
            Reading::Text => IS_TEXT,
            Reading::Reference if is_refused(dialect) => IS_ERROR,
            Reading::Reference | Reading::IfExposed if has_value(dialect) => IS_VALUE,
            Reading::Reference => IS_EMPTY,
            Reading::IfExposed => IS_TEXT,
        });
    }

    /// Whether the start with this alias stands above the one whose overlay holds `place`.
    fn is_started_before(&self, alias: &str, place: Span) -> bool {
        let Some(owner) = self.owner else {
            return false;
        };
        let next = owner
            .aliased(alias)
            .and_then(|position| owner.starts.get(position + 1));
        next.is_some_and(|next| next.effect.span.start < place.start)
    }
}
