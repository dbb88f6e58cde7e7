//! The names of what a run asks of an agent, and of what this build can do.
//!
//! An agent that did not know a setting would drop it in silence, and might pass a test that should
//! fail. So each setting that travels is a capability. The names come from the manifest's own
//! fields, and a new field needs no further work here unless its default is left out of the JSON.

use relux_model::plan::Capabilities;
use serde_json::{Value, json};

use crate::manifest::{Lint, LintLevel, Manifest};
use crate::rules::{EffectRule, Rule};

/// The settings that change how only some suites are read. The format that obeys one asks for it
/// where it matters, so that other runs can still go to older agents.
const LEFT_TO_FORMATS: [&str; 1] = ["default_language"];

/// The capability to load and run tests of the format `name`.
pub(crate) fn of_format(name: &str) -> String {
    format!("format:{name}")
}

/// The capability to give tests the variable `name`.
pub(crate) fn of_variable(name: &str) -> String {
    format!("variable:{name}")
}

/// The settings that travel to agents and that `manifest` changes from their defaults.
pub(crate) fn settings_in_use(manifest: &Manifest) -> Capabilities {
    let mut used = Capabilities::new();
    let defaults = defaults();
    for (table, value) in fields(&json!(manifest)) {
        if LEFT_TO_FORMATS.contains(&table.as_str()) {
            continue;
        }
        let default = &defaults[table];
        for entry in entries(table, value) {
            if !entry.is_object() && entry != default {
                used.insert(format!("setting:{table}"));
            }
            for (key, value) in fields(entry) {
                if *value != default[key] {
                    used.insert(format!("setting:{table}.{key}"));
                }
            }
        }
    }
    used
}

/// Every setting that this build obeys as an agent.
pub(crate) fn known_settings() -> Capabilities {
    let mut known = Capabilities::new();
    for (table, value) in fields(&defaults()) {
        if !value.is_object() {
            known.insert(format!("setting:{table}"));
        }
        for (key, _) in fields(value) {
            known.insert(format!("setting:{table}.{key}"));
        }
    }
    known
}

/// The default manifest, with one default entry in place of each table that repeats.
fn defaults() -> Value {
    let mut defaults = json!(Manifest::default());
    defaults["rule"] = json!(Rule::default());
    defaults["effects"] = json!(EffectRule::default());
    for lint in Lint::ALL {
        defaults["lints"][lint.name()] = json!(LintLevel::default());
    }

    // A rule's JSON lacks these keys while they are not set.
    for key in ["waive", "expires"] {
        defaults["rule"][key] = Value::Null;
    }
    defaults
}

/// The occurrences of a top-level key: several for `[[rule]]` and `[effects.*]`, and else one.
fn entries<'a>(table: &str, value: &'a Value) -> Vec<&'a Value> {
    match value {
        Value::Array(rules) if table == "rule" => rules.iter().collect(),
        Value::Object(effects) if table == "effects" => effects.values().collect(),
        single => vec![single],
    }
}

fn fields(value: &Value) -> impl Iterator<Item = (&String, &Value)> {
    value.as_object().into_iter().flatten()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn in_use(toml: &str) -> Vec<String> {
        let manifest: Manifest = toml::from_str(toml).unwrap();
        settings_in_use(&manifest).into_iter().collect()
    }

    #[test]
    fn a_default_asks_nothing_of_an_agent() {
        assert_eq!(in_use("[shell]\ncommand = '/bin/sh'"), [""; 0]);
    }

    #[test]
    fn a_setting_that_stays_with_the_client_asks_nothing() {
        assert_eq!(in_use("[hooks]\nrun_ended = 'true'"), [""; 0]);
    }

    #[test]
    fn a_setting_that_is_left_to_its_format_asks_nothing_by_itself() {
        assert_eq!(in_use("default_language = '0.8'"), [""; 0]);
    }

    #[test]
    fn only_a_known_lint_at_another_level_asks_something() {
        let used = in_use("[lints]\necho-match = 'deny'\npager = 'warn'\nother = 'deny'");
        assert_eq!(used, ["setting:lints.echo_match"]);
        assert!(known_settings().contains(&used[0]));
    }

    #[test]
    fn each_changed_setting_is_named_and_known() {
        let used = in_use(
            "language = '0.8'\n[shell]\nprompt = '$'\n[effects.Db]\nreuse = true\n\
             [[rule]]\ntests = '**'\nwaive = 'known'\nexpires = 2030-01-01",
        );
        let wanted = [
            "setting:effects.reuse",
            "setting:language",
            "setting:rule.expires",
            "setting:rule.tests",
            "setting:rule.waive",
            "setting:shell.prompt",
        ];
        assert_eq!(used, wanted);
        assert!(used.iter().all(|name| known_settings().contains(name)));
    }
}
