//! `Relux.toml`. `docs/configuration.md` lists the keys.
//!
//! A [`Manifest`] travels to agents as JSON, and is stored with a run. So no key may ever change.

mod duration;
mod keys;
pub mod launch;
mod lints;
mod project;
mod tables;

use std::collections::BTreeMap;

use relux_model::{Blame, Fault};
use serde::{Deserialize, Serialize};

pub use duration::{DurationError, HumanDuration};
pub use lints::{Lint, LintLevel, Lints};
pub use project::{ManifestError, Project};
pub use tables::{
    FailPatterns, Flaky, Fleet, Hooks, IsolationTable, Language, Limits, LuxTable, Ports, RunTable,
    ShellTable, Timeouts,
};

use crate::rules::{EffectRule, Rule};
use launch::Launch;

/// The name of the manifest's file, which marks a suite's root.
pub const FILE_NAME: &str = "Relux.toml";

/// The first port that needs no privilege.
const LOWEST_PORT: u16 = 1024;

/// A suite's settings.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Manifest {
    /// The suite's name. The default is that of its folder.
    pub name: Option<String>,
    /// The dialect of the suite's files, if it names one.
    pub language: Option<Language>,
    /// The dialect of each file whose own syntax does not say otherwise. `language` overrides it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub default_language: Option<Language>,
    /// The shell that tests run in.
    pub shell: ShellTable,
    /// The time limits.
    pub timeout: Timeouts,
    /// How tests are run.
    pub run: RunTable,
    /// How tests that are marked as flaky are retried.
    pub flaky: Flaky,
    /// The ports that tests may claim.
    pub available_ports: Ports,
    /// How the suite runs on a fleet.
    pub fleet: Fleet,
    /// How tests are kept apart.
    pub isolation: IsolationTable,
    /// The commands to run as a run goes on. They concern only the client.
    #[serde(skip_serializing)]
    pub hooks: Hooks,
    /// How agents are launched for one run. It concerns only the client.
    #[serde(skip_serializing)]
    pub launch: Launch,
    /// How much is kept of each test.
    pub limits: Limits,
    /// Which named warnings are allowed, and which are denied.
    #[serde(skip_serializing_if = "Lints::is_empty")]
    pub lints: Lints,
    /// The settings for Lux scripts.
    pub lux: LuxTable,
    /// The `[effects.*]` tables, by the name of the effect.
    pub effects: BTreeMap<String, EffectRule>,
    /// The `[[rule]]` tables, in their order.
    pub rule: Vec<Rule>,
}

/// A manifest as it was read from its text.
#[derive(Debug)]
pub struct ParsedManifest {
    /// The settings.
    pub manifest: Manifest,
    /// Warnings about keys that are ignored.
    pub warnings: Vec<String>,
}

/// Why a text is not a manifest.
#[derive(Debug, thiserror::Error)]
pub enum ParseError {
    /// It is not TOML, or a value has the wrong form. The message shows the line.
    #[error("{}", .0.to_string().trim_end())]
    Toml(Box<toml::de::Error>),
    /// The port range begins among the privileged ports.
    #[error("[available_ports] range_start must be at least {LOWEST_PORT}")]
    PrivilegedPorts,
    /// The port range ends before it begins.
    #[error("[available_ports] range_start must not exceed range_end")]
    NoPorts,
    /// A retry's tolerances could not be scaled.
    #[error("[flaky] timeout_multiplier must be a number above 0")]
    BadMultiplier,
    /// The terminal has no rows or no columns.
    #[error("[shell] rows and columns must be at least 1")]
    EmptyScreen,
    /// The prompt is empty.
    #[error("[shell] prompt must not be empty: every wait for it would succeed at once")]
    EmptyPrompt,
}

impl From<toml::de::Error> for ParseError {
    fn from(error: toml::de::Error) -> Self {
        Self::Toml(Box::new(error))
    }
}

impl Blame for ParseError {
    fn fault(&self) -> Fault {
        Fault::Test
    }
}

impl Manifest {
    /// Reads and checks the text of a manifest.
    pub fn parse(text: &str) -> Result<ParsedManifest, ParseError> {
        let manifest: Self = toml::from_str(text)?;
        manifest.validate()?;
        let top: toml::Table = text.parse()?;
        let mut warnings = keys::unknown_keys(&top);
        warnings.extend(lints::unknown_names(&top));
        if let Some(language) = manifest.language
            && manifest
                .default_language
                .is_some_and(|default| default != language)
        {
            warnings.push("`default_language` is ignored, because `language` is set".to_owned());
        }
        Ok(ParsedManifest { manifest, warnings })
    }

    fn validate(&self) -> Result<(), ParseError> {
        let ports = &self.available_ports;
        let start = ports.range_start.unwrap_or(LOWEST_PORT);
        if start < LOWEST_PORT {
            return Err(ParseError::PrivilegedPorts);
        }
        if ports.range_end.is_some_and(|end| start > end) {
            return Err(ParseError::NoPorts);
        }

        let multiplier = self.flaky.timeout_multiplier;
        if !multiplier.is_finite() || multiplier <= 0.0 {
            return Err(ParseError::BadMultiplier);
        }

        if self.shell.rows == 0 || self.shell.columns == 0 {
            return Err(ParseError::EmptyScreen);
        }
        if self.shell.prompt.is_empty() {
            return Err(ParseError::EmptyPrompt);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn problem(text: &str) -> String {
        Manifest::parse(text).unwrap_err().to_string()
    }

    #[test]
    fn a_bad_value_is_shown_with_its_line() {
        let problem = problem("\n[timeout]\ntest = \"5\"\n");
        assert!(problem.contains("line 3"), "{problem}");
        assert!(problem.contains("not a duration"), "{problem}");
    }

    #[test]
    fn a_value_in_place_of_a_table_names_the_table() {
        assert!(problem("shell = 'bash'").ends_with("expected struct Shell"));
    }

    #[test]
    fn a_default_language_that_is_overridden_gets_a_warning() {
        let warnings = |default| {
            let text = format!("language = '0.8'\ndefault_language = '{default}'");
            Manifest::parse(&text).unwrap().warnings
        };
        assert_eq!(warnings("0.8"), [""; 0]);
        assert_eq!(
            warnings("0.7"),
            ["`default_language` is ignored, because `language` is set"]
        );
    }

    #[test]
    fn values_that_no_run_could_use_are_refused() {
        assert!(problem("available_ports.range_start = 80").ends_with("at least 1024"));
        assert!(problem("available_ports.range_end = 1023").ends_with("not exceed range_end"));
        assert!(problem("flaky.timeout_multiplier = nan").ends_with("a number above 0"));
        assert!(problem("shell.prompt = ''").contains("must not be empty"));
    }
}
