//! Which dialect a file is written in. `docs/language.md` gives the rules.

use relux_engine::manifest::Language;
use relux_engine::{Source, Span};
use relux_model::diagnostic::{Diagnostic, Label};

use crate::syntax::Evidence;
use crate::syntax::ast::Reference;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Dialect {
    V04,
    /// 0.4 or 0.7, with nothing to say which: as 0.4, but for what a template refers to.
    Open,
    V07,
    V08,
}

/// What a `${…}` is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reading {
    Reference,
    Text,
    /// A reference if the alias exposes that name, else text.
    IfExposed,
}

impl Dialect {
    pub fn name(self) -> &'static str {
        match self {
            Self::V04 => "0.4",
            Self::Open => "0.4 or 0.7",
            Self::V07 => "0.7",
            Self::V08 => "0.8",
        }
    }

    /// Starts run in order, an effect exposes its first shell by default, and a skip hides errors.
    pub fn follows_04(self) -> bool {
        matches!(self, Self::V04 | Self::Open)
    }

    pub fn reading(self, reference: &Reference) -> Reading {
        match (reference, self) {
            (Reference::Name(name), _) if name == "var" && self != Self::V04 => Reading::Text,
            (Reference::Export(..), Self::V04) => Reading::Text,
            (Reference::Export(..), Self::Open) => Reading::IfExposed,
            _ => Reading::Reference,
        }
    }
}

/// The first evidence on each side of one question.
#[derive(Debug, Clone, Default)]
pub(crate) struct Sides {
    yes: Option<Label>,
    no: Option<Label>,
}

impl Sides {
    fn is_empty(&self) -> bool {
        self.yes.is_none() && self.no.is_none()
    }

    fn answer(&self) -> Option<bool> {
        (self.yes.is_some() != self.no.is_some()).then_some(self.yes.is_some())
    }

    fn absorb(&mut self, other: Self) {
        self.yes = self.yes.take().or(other.yes);
        self.no = self.no.take().or(other.no);
    }
}

/// The evidence of one file, or of many.
#[derive(Debug, Clone, Default)]
pub(crate) struct Questions {
    is_08: Sides,
    is_04: Sides,
}

impl Questions {
    pub fn of(source: &Source, evidence: &Evidence) -> Self {
        let label = |span: Option<Span>, text| span.map(|span| source.label(span, text));
        let only_08 = label(evidence.only_08, "this is 0.8 syntax");
        let only_04 = label(evidence.only_04, "this is 0.4 syntax");
        let before_08 = label(evidence.before_08, "this binds with `=`, as before 0.8");
        let after_04 = label(evidence.after_04, "this came after 0.4");
        Self {
            is_08: Sides {
                yes: only_08.clone(),
                no: before_08.or(only_04.clone()),
            },
            is_04: Sides {
                yes: only_04,
                no: after_04.or(only_08),
            },
        }
    }

    pub fn absorb(&mut self, other: Self) {
        self.is_08.absorb(other.is_08);
        self.is_04.absorb(other.is_04);
    }
}

pub(crate) struct Settled {
    pub dialect: Dialect,
    /// `Some` if nothing says whether `NAME = expr` asserts, with any evidence that clashes.
    pub undecided: Option<Vec<Label>>,
    pub warning: Option<Diagnostic>,
}

/// `suite` gives the evidence of the whole suite, and is called only if that is needed.
pub(crate) fn settle(
    language: Option<Language>,
    own: Questions,
    mut suite: impl FnMut() -> Questions,
) -> Settled {
    if let Some(language) = language {
        return declared(language, own);
    }
    let is_08 = if own.is_08.is_empty() {
        suite().is_08
    } else {
        own.is_08
    };
    if is_08.answer() == Some(true) {
        return Settled {
            dialect: Dialect::V08,
            undecided: None,
            warning: None,
        };
    }
    let is_04 = if own.is_04.is_empty() {
        suite().is_04
    } else {
        own.is_04
    };
    let dialect = is_04.answer().map_or(Dialect::Open, |is_04| {
        if is_04 { Dialect::V04 } else { Dialect::V07 }
    });
    let undecided = is_08
        .answer()
        .is_none()
        .then(|| is_08.yes.into_iter().chain(is_08.no).collect());
    Settled {
        dialect,
        undecided,
        warning: None,
    }
}

fn declared(language: Language, own: Questions) -> Settled {
    let (dialect, against) = match language {
        Language::V04 => (Dialect::V04, own.is_04.no),
        Language::V07 => (Dialect::V07, own.is_08.yes.or(own.is_04.yes)),
        Language::V08 => (Dialect::V08, own.is_08.no),
    };
    let name = dialect.name();
    let warning = against.map(|label| {
        let message = format!("this file does not look like the `language = \"{name}\"` of Relux.toml");
        let help =
            format!("it is read as {name} all the same; without the `language` key, each file goes by its own syntax");
        crate::warning(message, vec![label], Some(help))
    });
    Settled {
        dialect,
        undecided: None,
        warning,
    }
}
