//! Lux's configuration parameters. Flags, `[config]` statements and `.luxcfg` files all set these.

mod layer;
mod parameters;

use std::collections::BTreeMap;
use std::time::Duration;

use relux_model::output::visible;

pub use layer::{Layer, SettingError};

use crate::facts::tagged;

/// Splits `name=value` at its first `=`. With no `=`, it is all a name.
pub fn split_value(text: &str) -> (&str, Option<&str>) {
    match text.split_once('=') {
        Some((name, value)) => (name, Some(value)),
        None => (text, None),
    }
}

/// The settings that hold for one script. Each layer beats those after it.
#[derive(Debug, Clone, Default)]
pub struct Settings {
    /// The flags.
    pub flags: Layer,
    /// The script's own `[config]` statements.
    pub script: Layer,
    /// The `.luxcfg` file of this host or architecture.
    pub host: Layer,
    /// The `luxcfg` file, which is for all hosts.
    pub common: Layer,
}

impl Settings {
    /// The layers, strongest first.
    fn layers(&self) -> [&Layer; 4] {
        [&self.flags, &self.script, &self.host, &self.common]
    }

    /// A parameter's value, if some layer sets it.
    pub fn given(&self, name: &str) -> Option<&str> {
        self.layers().into_iter().find_map(|layer| layer.last(name))
    }

    /// A parameter's value, or else its default.
    pub fn text(&self, name: &str) -> &str {
        match self.given(name) {
            Some(value) => value,
            None => parameters::find(name).map_or("", |parameter| parameter.default),
        }
    }

    /// Whether a switch is on.
    pub fn is_on(&self, name: &str) -> bool {
        self.text(name) == "true"
    }

    /// A parameter's value as a number, or `None` for `infinity`.
    pub fn number(&self, name: &str) -> Option<u64> {
        self.text(name).parse().ok()
    }

    /// Scales milliseconds by Lux's multiplier and by ours. `None` is as good as for ever.
    pub fn scaled(&self, ms: Option<u64>, timeout_multiplier: f64) -> Duration {
        let Some(ms) = ms else {
            return Duration::MAX;
        };
        let thousandths = self.number("multiplier").unwrap_or(1000);
        let factor = thousandths as f64 / 1000.0 * timeout_multiplier;
        relux_engine::scale(Duration::from_millis(ms), factor)
    }

    /// Every value of a parameter whose values add up, strongest layer first.
    pub fn all<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a str> {
        self.layers()
            .into_iter()
            .flat_map(move |layer| layer.all(name))
    }

    /// Every value of such a parameter, but for those that the script itself gives.
    pub(crate) fn all_outside_script<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a str> {
        [&self.flags, &self.host, &self.common]
            .into_iter()
            .flat_map(move |layer| layer.all(name))
    }

    /// The shell's arguments. They add up within the strongest layer that has any.
    pub(crate) fn shell_args(&self) -> Vec<&str> {
        const NAME: &str = "shell_args";
        let has_any = |layer: &&Layer| layer.last(NAME).is_some();
        match self.layers().into_iter().find(has_any) {
            Some(layer) => layer.all(NAME).filter(|arg| !arg.is_empty()).collect(),
            None => vec![self.text(NAME)],
        }
    }

    /// The value that a `var` has while a script is being read.
    pub(crate) fn latest_variable(&self, name: &str) -> Option<&str> {
        self.layers()
            .into_iter()
            .find_map(|layer| layer.variables().rfind(|(known, _)| *known == name))
            .map(|(_, value)| value)
    }

    /// Each layer's variables, weakest layer first. Of a script's own values for one variable,
    /// statements see the first.
    fn variables_by_layer(&self) -> [BTreeMap<&str, &str>; 4] {
        [
            self.common.variables().collect(),
            self.host.variables().collect(),
            self.script.variables().rev().collect(),
            self.flags.variables().collect(),
        ]
    }

    /// The variables that a script starts with.
    pub(crate) fn variables(&self) -> BTreeMap<&str, &str> {
        self.variables_by_layer().into_iter().flatten().collect()
    }

    /// The variables to which Lux 3.0, whose order for them is upside down, would give another
    /// value.
    pub(crate) fn disputed_variables(&self) -> Vec<&str> {
        let upside_down = self.variables_by_layer().into_iter().rev();
        let in_lux: BTreeMap<_, _> = upside_down.flatten().collect();
        self.variables()
            .into_iter()
            .filter(|(name, value)| in_lux[name] != *value)
            .map(|(name, _)| name)
            .collect()
    }

    /// Lists what the layers set, as lines for a log. Variables may be secrets, so they come
    /// without their values.
    pub fn describe(&self) -> String {
        let mut text = String::new();
        for layer in self.layers().into_iter().rev() {
            for (name, value) in layer.entries() {
                let shown = if name == "var" {
                    split_value(value).0
                } else {
                    value
                };
                text += &tagged(name, visible(shown));
            }
        }
        text
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn layer(flags: &[&str]) -> Layer {
        let words: Vec<String> = flags.iter().map(|flag| format!("--{flag}")).collect();
        Layer::from_flags(&words).unwrap()
    }

    fn settings() -> Settings {
        Settings {
            flags: layer(&["var=a=flag", "multiplier=2000"]),
            script: layer(&["var=b=first", "var=b=second", "timeout=5"]),
            host: layer(&["shell_args=-x", "shell_args=-y"]),
            common: layer(&["var=a=common", "timeout=7", "shell_args=-z"]),
        }
    }

    #[test]
    fn the_strongest_layer_wins() {
        let settings = settings();
        assert_eq!(settings.number("timeout"), Some(5));
        assert_eq!(settings.number("suite_timeout"), None);
        assert_eq!(settings.shell_args(), ["-x", "-y"]);
        assert_eq!(settings.scaled(Some(500), 3.0), Duration::from_secs(3));
    }

    #[test]
    fn statements_see_a_scripts_first_value_and_directives_its_latest() {
        let settings = settings();
        assert_eq!(settings.variables(), [("a", "flag"), ("b", "first")].into());
        assert_eq!(settings.latest_variable("b"), Some("second"));
        assert_eq!(settings.disputed_variables(), ["a"]);
    }

    #[test]
    fn a_description_has_no_value_of_a_variable() {
        let settings = Settings {
            flags: layer(&["var=key=secret"]),
            ..Settings::default()
        };
        assert_eq!(settings.describe(), "var               : key\n");
    }
}
