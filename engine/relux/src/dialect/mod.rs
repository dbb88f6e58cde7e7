//! Which dialect a file is written in. `docs/language.md` gives the rules.
//!
//! | Module | Its job |
//! |---|---|
//! | `evidence` | what a file's syntax says |
//! | `choice` | the dialect that a file is read in |
//! | `doubt` | the other dialects that it may be meant in, and what to say where that matters |

mod choice;
mod doubt;
mod evidence;

use relux_engine::manifest::{Language, Manifest};

use crate::syntax::ast::Reference;
pub(crate) use choice::{DialectChoice, choose};
pub(crate) use doubt::{Doubt, Meanings, Poll};
pub(crate) use evidence::DialectEvidence;

/// What the manifest says of the dialect.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Setting {
    /// Nothing.
    Unset,
    /// `default_language`: the dialect of each file whose syntax does not say otherwise.
    Default(Dialect),
    /// `language`: the dialect of every file.
    Declared(Dialect),
}

impl Setting {
    /// The setting of `manifest`.
    pub fn of(manifest: &Manifest) -> Self {
        match (manifest.language, manifest.default_language) {
            (Some(language), _) => Self::Declared(language.into()),
            (None, Some(language)) => Self::Default(language.into()),
            (None, None) => Self::Unset,
        }
    }
}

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

impl From<Language> for Dialect {
    fn from(language: Language) -> Self {
        match language {
            Language::V04 => Self::V04,
            Language::V07 => Self::V07,
            Language::V08 => Self::V08,
        }
    }
}
