//! The settings that decide whether a script runs, and whether its failure counts.

use std::path::Path;

use relux_engine::normalise;

use super::{Linker, Refusal, RefusalKind};
use crate::pattern::{Pattern, PatternError};
use crate::settings::split_value;

/// A setting that tests a variable. Its value is `NAME`, which holds if the variable is set, or
/// `NAME=VALUE`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Condition {
    /// Skips the script if the test holds.
    Skip,
    /// Skips the script unless the test holds.
    SkipUnless,
    /// Fails the script unless the test holds.
    Require,
    /// Makes a failure a warning if the test holds.
    Unstable,
    /// Makes a failure a warning unless the test holds.
    UnstableUnless,
}

impl Condition {
    /// Every condition, in the order in which those from outside a script are tested.
    pub const ALL: [Self; 5] = [
        Self::Skip,
        Self::SkipUnless,
        Self::Require,
        Self::Unstable,
        Self::UnstableUnless,
    ];

    /// The name of its setting.
    pub fn name(self) -> &'static str {
        match self {
            Self::Skip => "skip",
            Self::SkipUnless => "skip_unless",
            Self::Require => "require",
            Self::Unstable => "unstable",
            Self::UnstableUnless => "unstable_unless",
        }
    }

    /// The condition that a setting is, if it is one.
    pub fn named(setting: &str) -> Option<Self> {
        Self::ALL
            .into_iter()
            .find(|condition| condition.name() == setting)
    }

    /// Whether it takes effect when its test holds, and not when its test fails.
    fn applies_if_held(self) -> bool {
        matches!(self, Self::Skip | Self::Unstable)
    }

    fn marks_unstable(self) -> bool {
        matches!(self, Self::Unstable | Self::UnstableUnless)
    }
}

impl Linker<'_> {
    /// Tests a condition with the variables so far, and refuses the script if that follows. If the
    /// condition takes effect, it returns why, such as `variable X is set`.
    pub(super) fn test_condition(&mut self, condition: Condition, test: &str) -> Option<String> {
        let (name, wanted) = split_value(test);
        self.note_condition(condition, test, name);

        let value = self.value_of(name);
        let holds = value.is_some_and(|value| wanted.is_none_or(|wanted| wanted == value));
        if holds != condition.applies_if_held() {
            return None;
        }
        let state = if holds { "set" } else { "not set" };
        let why = match wanted {
            Some(wanted) => format!("variable {name} is {state} to \"{wanted}\""),
            None => format!("variable {name} is {state}"),
        };

        let settings = &self.script.settings;
        let may_skip = !settings.is_on("skip_skip");
        let skips_unstable = may_skip && settings.is_on("skip_unstable");
        match condition {
            Condition::Skip | Condition::SkipUnless if may_skip => {
                self.refuse(RefusalKind::Skip, format!("SKIP as {why}"));
            }
            Condition::Require if settings.text("mode") == "execute" => {
                self.refuse(RefusalKind::Fail, format!("FAIL as required {why}"));
            }
            Condition::Unstable | Condition::UnstableUnless if skips_unstable => {
                self.refuse(RefusalKind::Skip, format!("SKIP UNSTABLE as {why}"));
            }
            _ => {}
        }
        Some(why)
    }

    /// Notes that hosts may disagree on a test, with the script's own values for its variable.
    fn note_condition(&mut self, condition: Condition, test: &str, variable: &str) {
        let mut text = format!("{} {test}", condition.name());
        for var in self.script.settings.script.all("var") {
            if split_value(var).0 == variable {
                text += &format!(" with {var}");
            }
        }
        self.script.conditions.insert(text);
    }

    /// Gives the script a reason not to run, unless it has one.
    fn refuse(&mut self, kind: RefusalKind, text: String) {
        if self.script.refusal.is_none() {
            let chain = self.chain.clone();
            self.script.refusal = Some(Refusal { kind, chain, text });
        }
    }

    /// Tests what can be decided only with all the script's variables known: the conditions from
    /// outside the script, and whether it is unstable.
    pub(super) fn test_remaining_conditions(&mut self) {
        let settings = self.script.settings.clone();
        for condition in Condition::ALL {
            if !condition.marks_unstable() {
                for test in settings.all_outside_script(condition.name()) {
                    self.test_condition(condition, test);
                }
                continue;
            }
            for test in settings.all(condition.name()) {
                if let Some(why) = self.test_condition(condition, test) {
                    self.script.unstable.get_or_insert(why);
                }
            }
        }
    }

    /// Skips the script if there are `case_subset` settings, and its path matches none of them.
    pub(super) fn test_case_subset(&mut self, path: &Path) {
        let (kind, text) = match self.is_in_case_subset(path) {
            Ok(true) => return,
            Ok(false) => {
                self.script.is_outside_subset = true;
                let text = "SKIP as the script matches no case_subset";
                (RefusalKind::Skip, text.to_owned())
            }
            Err(error) => {
                let text = format!("Bad argument: case_subset; {error}");
                (RefusalKind::Error, text)
            }
        };
        let condition = "outside the case_subset".to_owned();
        self.script.conditions.insert(condition);
        self.refuse(kind, text);
    }

    fn is_in_case_subset(&self, path: &Path) -> Result<bool, PatternError> {
        let settings = &self.script.settings;
        if settings.given("case_subset").is_none() {
            return Ok(true);
        }

        let relative = self.files.name_of(path);
        let absolute = normalise(path).display().to_string();
        for regex in settings.all("case_subset") {
            let pattern = Pattern::regex(regex)?;
            if pattern.is_in(&relative)? || pattern.is_in(&absolute)? {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
