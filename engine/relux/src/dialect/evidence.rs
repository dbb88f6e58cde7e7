//! What the syntax of a file says about its dialect.

use relux_engine::{Source, Span};
use relux_model::diagnostic::Label;

use super::Dialect;
use crate::syntax::Evidence;

/// The first evidence on each side of a question such as "is this 0.8?".
#[derive(Debug, Clone, Default)]
pub(super) struct Question {
    pub yes: Option<Label>,
    pub no: Option<Label>,
}

impl Question {
    /// Whether there is evidence on either side.
    pub fn has_evidence(&self) -> bool {
        self.yes.is_some() || self.no.is_some()
    }

    /// The answer, if there is evidence on exactly one side.
    pub fn answer(&self) -> Option<bool> {
        match (&self.yes, &self.no) {
            (Some(_), None) => Some(true),
            (None, Some(_)) => Some(false),
            _ => None,
        }
    }

    fn clashes(&self) -> bool {
        self.yes.is_some() && self.no.is_some()
    }

    fn merge(&mut self, other: &Self) {
        if self.yes.is_none() {
            self.yes.clone_from(&other.yes);
        }
        if self.no.is_none() {
            self.no.clone_from(&other.no);
        }
    }
}

/// What the syntax of one file, or of many, says about its dialect.
#[derive(Debug, Clone, Default)]
pub(crate) struct DialectEvidence {
    pub(super) is_08: Question,
    pub(super) is_04: Question,
}

impl DialectEvidence {
    /// The evidence that the parser found in one file.
    pub fn of(source: &Source, evidence: &Evidence) -> Self {
        let label = |span: Option<Span>, text| span.map(|span| source.label(span, text));
        let only_08 = label(evidence.only_08, "this is 0.8 syntax");
        let only_04 = label(evidence.only_04, "this is 0.4 syntax");
        let before_08 = label(evidence.before_08, "this binds with `=`, as before 0.8");
        let after_04 = label(evidence.after_04, "this came after 0.4");
        Self {
            is_08: Question {
                yes: only_08.clone(),
                no: before_08.or(only_04.clone()),
            },
            is_04: Question {
                yes: only_04,
                no: after_04.or(only_08),
            },
        }
    }

    /// Adds the evidence of a later file.
    pub fn merge(&mut self, other: &Self) {
        self.is_08.merge(&other.is_08);
        self.is_04.merge(&other.is_04);
    }

    /// A piece of syntax that `dialect` does not have.
    pub fn against(&self, dialect: Dialect) -> Option<&Label> {
        let only_08 = self.is_08.yes.as_ref();
        match dialect {
            Dialect::V04 => self.is_04.no.as_ref(),
            Dialect::Open => only_08,
            Dialect::V07 => only_08.or(self.is_04.yes.as_ref()),
            Dialect::V08 => self.is_08.no.as_ref(),
        }
    }

    /// Whether there is no evidence at all.
    pub(super) fn is_empty(&self) -> bool {
        !self.is_08.has_evidence() && !self.is_04.has_evidence()
    }

    /// Whether no one dialect has all of the syntax.
    pub(super) fn is_mixed(&self) -> bool {
        self.is_08.clashes() || self.is_04.clashes()
    }

    /// The dialects that some of the syntax points to, newest first. What 0.7 shares with one of
    /// the others points to 0.7.
    pub(super) fn points_to(&self) -> Vec<Dialect> {
        let has_08 = self.is_08.yes.is_some();
        let has_04 = self.is_04.yes.is_some();
        let binds_as_07 = self.is_08.no.is_some() && !has_04;
        let exposes_as_07 = self.is_04.no.is_some() && !has_08;

        let mut dialects = Vec::new();
        if has_08 {
            dialects.push(Dialect::V08);
        }
        if binds_as_07 || exposes_as_07 {
            dialects.push(Dialect::V07);
        }
        if has_04 {
            dialects.push(Dialect::V04);
        }
        dialects
    }
}
