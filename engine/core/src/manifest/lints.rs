//! The `[lints]` table, and the named warnings that it sets. `docs/warnings.md` describes each.
//!
//! A warning travels as text, so its name and its count are part of that text:
//! `[echo_match] … (3 times)`.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::nearest;

/// A trap of the terminal or of the language, which has a named warning.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Lint {
    /// A pattern is empty because a name is unset.
    EmptyPattern,
    /// A command's only check was satisfied by its own echo.
    EchoMatch,
    /// A `${name}` that was meant for the shell is emptied.
    ShellVariable,
    /// A `$NAME` in a `.env` file is cut at an underscore.
    DotenvUnderscore,
    /// A fail pattern hit while no statement ran in its shell.
    IdleFailPattern,
    /// Two tests of a file have one name.
    DuplicateTest,
    /// A match failed because escape sequences were in the way.
    ColourCodes,
    /// A match failed because its pattern ends in a blank.
    TrailingBlank,
    /// A match failed because the program wants CR for Enter.
    EnterKey,
    /// A match failed because a pager has opened.
    Pager,
}

impl Lint {
    /// Every lint.
    pub const ALL: [Self; 10] = [
        Self::EmptyPattern,
        Self::EchoMatch,
        Self::ShellVariable,
        Self::DotenvUnderscore,
        Self::IdleFailPattern,
        Self::DuplicateTest,
        Self::ColourCodes,
        Self::TrailingBlank,
        Self::EnterKey,
        Self::Pager,
    ];

    /// Its key in `[lints]`.
    pub fn name(self) -> &'static str {
        match self {
            Self::EmptyPattern => "empty_pattern",
            Self::EchoMatch => "echo_match",
            Self::ShellVariable => "shell_variable",
            Self::DotenvUnderscore => "dotenv_underscore",
            Self::IdleFailPattern => "idle_fail_pattern",
            Self::DuplicateTest => "duplicate_test",
            Self::ColourCodes => "colour_codes",
            Self::TrailingBlank => "trailing_blank",
            Self::EnterKey => "enter_key",
            Self::Pager => "pager",
        }
    }

    fn from_key(key: &str) -> Option<Self> {
        let name = key.replace('-', "_");
        Self::ALL.into_iter().find(|lint| lint.name() == name)
    }

    /// `problem` with this lint's name before it.
    pub fn headline(self, problem: &str) -> String {
        format!("[{}] {problem}", self.name())
    }

    /// `cure`, and then how to turn this lint off.
    pub fn advice(self, cure: &str) -> String {
        let name = self.name();
        format!("{cure} (or set `{name} = \"allow\"` under `[lints]`)")
    }

    /// The whole warning as one line.
    pub fn message(self, problem: &str, cure: &str) -> String {
        format!("{}; {}", self.headline(problem), self.advice(cure))
    }

    /// The lint whose name a warning's text begins with.
    pub fn named_in(text: &str) -> Option<Self> {
        let (name, _) = text.strip_prefix('[')?.split_once(']')?;
        Self::from_key(name)
    }

    /// A warning's text, with the number of `times` that it was given if that is more than one.
    pub fn with_count(text: &str, times: usize) -> String {
        if times > 1 {
            format!("{text} ({times} times)")
        } else {
            text.to_owned()
        }
    }

    /// The text and the number that [`Self::with_count`] has joined.
    pub fn split_count(counted: &str) -> (&str, usize) {
        let split = || {
            let (text, times) = counted.strip_suffix(" times)")?.rsplit_once(" (")?;
            Some((text, times.parse().ok()?))
        };
        split().unwrap_or((counted, 1))
    }
}

/// What becomes of a trap that is found.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LintLevel {
    /// Nothing is said.
    Allow,
    /// It gets a warning.
    #[default]
    Warn,
    /// It fails `check`, and the test does not pass.
    Deny,
}

/// The `[lints]` table. Unknown names are dropped, so that they ask nothing of an agent.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(from = "BTreeMap<String, LintLevel>")]
pub struct Lints(BTreeMap<String, LintLevel>);

impl From<BTreeMap<String, LintLevel>> for Lints {
    fn from(written: BTreeMap<String, LintLevel>) -> Self {
        let mut levels = BTreeMap::new();
        for (key, level) in written {
            if let Some(lint) = Lint::from_key(&key) {
                levels.insert(lint.name().to_owned(), level);
            }
        }
        Self(levels)
    }
}

impl Lints {
    /// The level of `lint`.
    pub fn level(&self, lint: Lint) -> LintLevel {
        self.0.get(lint.name()).copied().unwrap_or(LintLevel::Warn)
    }

    /// Whether the table sets nothing.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

/// A warning for each key of a manifest's `[lints]` that names no lint.
pub(super) fn unknown_names(top: &toml::Table) -> Vec<String> {
    let Some(table) = top.get("lints").and_then(toml::Value::as_table) else {
        return Vec::new();
    };
    let names = Lint::ALL.map(Lint::name);
    let mut warnings = Vec::new();
    for key in table.keys().filter(|key| Lint::from_key(key).is_none()) {
        let advice = match nearest(key, names) {
            Some(meant) => format!("did you mean `lints.{meant}`?"),
            None => format!("that table takes `{}`", names.join("`, `")),
        };
        warnings.push(format!("unknown key `lints.{key}` is ignored; {advice}"));
    }
    warnings
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::manifest::Manifest;

    #[test]
    fn levels_survive_the_journey_to_an_agent() {
        let parsed = Manifest::parse("[lints]\necho-match = 'deny'\npagr = 'allow'").unwrap();
        assert_eq!(
            parsed.warnings,
            ["unknown key `lints.pagr` is ignored; did you mean `lints.pager`?"]
        );

        let json = serde_json::to_value(&parsed.manifest).unwrap();
        let lints = serde_json::from_value::<Manifest>(json).unwrap().lints;
        assert_eq!(lints.level(Lint::EchoMatch), LintLevel::Deny);
        assert_eq!(lints.level(Lint::Pager), LintLevel::Warn);
    }

    #[test]
    fn a_name_and_a_count_are_read_back_from_the_text() {
        let text = Lint::Pager.message("problem", "cure");
        assert_eq!(Lint::named_in(&text), Some(Lint::Pager));
        for times in [1, 12] {
            let counted = Lint::with_count(&text, times);
            assert_eq!(Lint::split_count(&counted), (text.as_str(), times));
        }
    }
}
