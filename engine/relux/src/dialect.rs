//! Which dialect a file is written in. `docs/language.md` gives the rules.

use relux_engine::manifest::Language;
use relux_engine::{Source, Span, warning};
use relux_model::diagnostic::{Diagnostic, Label};

use crate::syntax::Evidence;
use crate::syntax::ast::Reference;

/// A version of the language.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Dialect {
    /// Relux 0.4.
    V04,
    /// 0.4 or 0.7, with nothing to say which: as 0.4, but for what a template refers to.
    Open,
    /// Relux 0.7.
    V07,
    /// Relux 0.8.
    V08,
}

/// The meaning of a `${…}` in some dialect.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reading {
    /// It is replaced by a value.
    Reference,
    /// It is plain text.
    Text,
    /// It is a reference if the alias exposes that name, and otherwise text.
    IfExposed,
}

impl Dialect {
    /// The dialect's name in messages.
    pub fn name(self) -> &'static str {
        match self {
            Self::V04 => "0.4",
            Self::Open => "0.4 or 0.7",
            Self::V07 => "0.7",
            Self::V08 => "0.8",
        }
    }

    /// The dialect's name in a program's fingerprint. Released peers compute the same fingerprint,
    /// so these can never change.
    pub fn fingerprint_name(self) -> &'static str {
        match self {
            Self::V04 => "V04",
            Self::Open => "Open",
            Self::V07 => "V07",
            Self::V08 => "V08",
        }
    }

    /// Whether starts run in order, an effect exposes its first shell by default, and a skip hides
    /// errors.
    pub fn follows_04(self) -> bool {
        matches!(self, Self::V04 | Self::Open)
    }

    /// What `reference` means inside a string or payload of this dialect.
    pub fn reading(self, reference: &Reference) -> Reading {
        match (reference, self) {
            (Reference::Name(name), _) if name == "var" && self != Self::V04 => Reading::Text,
            (Reference::Export { .. }, Self::V04) => Reading::Text,
            (Reference::Export { .. }, Self::Open) => Reading::IfExposed,
            _ => Reading::Reference,
        }
    }
}

/// The first evidence on each side of a question such as "is this 0.8?".
#[derive(Debug, Clone, Default)]
struct Question {
    yes: Option<Label>,
    no: Option<Label>,
}

impl Question {
    fn has_evidence(&self) -> bool {
        self.yes.is_some() || self.no.is_some()
    }

    /// The answer, if there is evidence on exactly one side.
    fn answer(&self) -> Option<bool> {
        match (&self.yes, &self.no) {
            (Some(_), None) => Some(true),
            (None, Some(_)) => Some(false),
            _ => None,
        }
    }

    fn merge(&mut self, other: Self) {
        self.yes = self.yes.take().or(other.yes);
        self.no = self.no.take().or(other.no);
    }
}

/// What the syntax of one file, or of many, says about its dialect.
#[derive(Debug, Clone, Default)]
pub(crate) struct DialectEvidence {
    is_08: Question,
    is_04: Question,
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
    pub fn merge(&mut self, other: Self) {
        self.is_08.merge(other.is_08);
        self.is_04.merge(other.is_04);
    }
}

/// The dialect that a file is read in, with any doubts about it.
pub(crate) struct DialectChoice {
    /// The dialect.
    pub dialect: Dialect,
    /// Any evidence that clashes. It is `Some` only if nothing says whether `NAME = expr` asserts.
    pub undecided: Option<Vec<Label>>,
    /// A warning that the file does not look like the dialect which the manifest declares.
    pub warning: Option<Diagnostic>,
}

/// Chooses a file's dialect: by the manifest's `language`, else by the file's `own` evidence, else
/// by that of the whole suite. `suite` is called only if it is needed.
pub(crate) fn choose(
    language: Option<Language>,
    own: DialectEvidence,
    mut suite: impl FnMut() -> DialectEvidence,
) -> DialectChoice {
    if let Some(language) = language {
        return declared(language, own);
    }

    let is_08 = if own.is_08.has_evidence() {
        own.is_08
    } else {
        suite().is_08
    };
    let undecided = match is_08.answer() {
        Some(true) => {
            return DialectChoice {
                dialect: Dialect::V08,
                undecided: None,
                warning: None,
            };
        }
        Some(false) => None,
        None => Some(is_08.yes.into_iter().chain(is_08.no).collect()),
    };

    let is_04 = if own.is_04.has_evidence() {
        own.is_04
    } else {
        suite().is_04
    };
    let dialect = match is_04.answer() {
        Some(true) => Dialect::V04,
        Some(false) => Dialect::V07,
        None => Dialect::Open,
    };
    DialectChoice {
        dialect,
        undecided,
        warning: None,
    }
}

/// The choice where the manifest names the dialect.
fn declared(language: Language, own: DialectEvidence) -> DialectChoice {
    let dialect = match language {
        Language::V04 => Dialect::V04,
        Language::V07 => Dialect::V07,
        Language::V08 => Dialect::V08,
    };
    let contradiction = match language {
        Language::V04 => own.is_04.no,
        Language::V07 => own.is_08.yes.or(own.is_04.yes),
        Language::V08 => own.is_08.no,
    };

    let name = dialect.name();
    let warning = contradiction.map(|label| {
        let message =
            format!("this file does not look like the `language = \"{name}\"` of Relux.toml");
        let help = format!(
            "it is read as {name} all the same; without the `language` key, each file goes by its \
             own syntax"
        );
        warning(message, vec![label], Some(help))
    });
    DialectChoice {
        dialect,
        undecided: None,
        warning,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::syntax::{Equals, parse};

    const NEUTRAL: &str = "fn f() {\n}\n";
    const BINDS_AS_08: &str = "fn f() {\nlet x := 1\n}\n";
    const BINDS_AS_BEFORE: &str = "fn g() {\nlet x = 1\n}\n";
    const EXPOSES_AS_04: &str = "effect E {\nexpose s\n}\n";

    fn evidence(text: &str) -> DialectEvidence {
        let source = Source::new("a.relux".into(), text.to_owned());
        DialectEvidence::of(&source, &parse(text, Equals::Reassigns).evidence)
    }

    fn chosen(own: &str, suite: &str) -> DialectChoice {
        choose(None, evidence(own), || evidence(suite))
    }

    #[test]
    fn a_file_goes_by_its_own_syntax_and_then_by_the_suites() {
        assert_eq!(chosen(EXPOSES_AS_04, BINDS_AS_08).dialect, Dialect::V04);
        assert_eq!(chosen(NEUTRAL, BINDS_AS_08).dialect, Dialect::V08);
        assert_eq!(chosen(BINDS_AS_BEFORE, BINDS_AS_08).dialect, Dialect::V07);
        assert_eq!(chosen(NEUTRAL, NEUTRAL).dialect, Dialect::Open);
    }

    #[test]
    fn evidence_on_both_sides_leaves_equals_undecided() {
        let choice = chosen(NEUTRAL, &[BINDS_AS_08, BINDS_AS_BEFORE].concat());
        assert_eq!(choice.undecided.unwrap().len(), 2);
    }

    #[test]
    fn the_manifest_wins_with_a_warning() {
        let choice = choose(
            Some(Language::V07),
            evidence(BINDS_AS_08),
            || unreachable!(),
        );
        assert_eq!(choice.dialect, Dialect::V07);
        assert_eq!(choice.warning.unwrap().labels[0].text, "this is 0.8 syntax");
    }
}
