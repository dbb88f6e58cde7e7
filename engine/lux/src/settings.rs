//! Lux's configuration parameters. Flags, `[config]` statements and `.luxcfg` files all set these.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Switch,
    /// Whole and not negative.
    Number,
    /// Milliseconds, or `infinity`.
    Time,
    Fraction,
    Text,
    Choice(&'static [&'static str]),
}

use Kind::{Choice, Fraction, Number, Switch, Text, Time};

const RESULTS: &[&str] = &[
    "validate", "enable", "success", "skip", "warning", "fail", "error", "disable",
];

/// Each with its default.
const PARAMETERS: &[(&str, Kind, &str)] = &[
    ("case_prefix", Text, ""),
    ("case_subset", Text, ""),
    ("case_timeout", Time, "300000"),
    ("cleanup_timeout", Time, "100000"),
    ("config_dir", Text, ""),
    ("config_name", Text, ""),
    ("doc", Time, "infinity"),
    ("extend_run", Switch, "false"),
    ("fail_when_warning", Switch, "false"),
    ("file_pattern", Text, r"^[^.].*\.lux$"),
    ("flush_timeout", Number, "10"),
    ("history_cases", Choice(&["any", "latest"]), "any"),
    ("hostname", Text, ""),
    ("html", Choice(RESULTS), "enable"),
    ("junit", Switch, "false"),
    ("line_term", Text, "\n"),
    ("log_dir", Text, ""),
    (
        "mode",
        Choice(&[
            "execute", "validate", "dump", "expand", "list", "list_dir", "doc",
        ]),
        "execute",
    ),
    ("multiplier", Number, "1000"),
    ("newshell", Switch, "false"),
    ("pattern_mode", Choice(&["all", "skip"]), "all"),
    ("poll_timeout", Number, "0"),
    ("post_case", Text, ""),
    (
        "progress",
        Choice(&["silent", "summary", "brief", "doc", "compact", "verbose"]),
        "brief",
    ),
    ("require", Text, ""),
    ("rerun", Choice(RESULTS), "disable"),
    ("revision", Text, ""),
    ("risky_threshold", Fraction, "0.85"),
    ("run", Text, ""),
    ("shell_args", Text, "-i"),
    ("shell_cmd", Text, "/bin/sh"),
    ("shell_prompt_cmd", Text, "export PS1=SH-PROMPT:"),
    ("shell_prompt_regexp", Text, "^SH-PROMPT:"),
    ("shell_wrapper", Text, ""),
    (
        "shell_wrapper_mode",
        Choice(&["silent", "debug", "trace"]),
        "silent",
    ),
    ("skip", Text, ""),
    ("skip_skip", Switch, "false"),
    ("skip_unless", Text, ""),
    ("skip_unstable", Switch, "false"),
    ("sloppy_threshold", Fraction, "0"),
    ("suite", Text, ""),
    ("suite_timeout", Time, "infinity"),
    ("tap", Text, ""),
    ("timeout", Time, "10000"),
    ("unstable", Text, ""),
    ("unstable_unless", Text, ""),
    ("var", Text, ""),
];

fn parameter(name: &str) -> Option<(Kind, &'static str)> {
    PARAMETERS
        .iter()
        .find(|(known, ..)| *known == name)
        .map(|&(_, kind, default)| (kind, default))
}

/// The parameters that one source sets, in order.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Layer(Vec<(String, String)>);

impl Layer {
    pub fn set(&mut self, name: &str, value: Option<&str>) -> Result<(), String> {
        let Some((kind, _)) = parameter(name) else {
            let meant = relux_engine::nearest(name, PARAMETERS.iter().map(|it| it.0));
            return Err(format!(
                "Bad argument: {name}{}",
                meant.map_or(String::new(), |it| format!("; did you mean {it}?"))
            ));
        };
        let value = value.unwrap_or(if kind == Switch { "true" } else { "" });
        let (fits, wanted) = match kind {
            Switch => (
                matches!(value, "true" | "false"),
                "true or false".to_owned(),
            ),
            Number => (value.parse::<u64>().is_ok(), "a whole number".to_owned()),
            Time => (
                value.parse::<u64>().is_ok() || value == "infinity",
                "a whole number or infinity".to_owned(),
            ),
            Fraction => (
                value.parse::<f64>().is_ok_and(f64::is_finite),
                "a number such as 0.85".to_owned(),
            ),
            Text => (true, String::new()),
            Choice(choices) => (
                choices.contains(&value),
                format!("one of {}", choices.join(", ")),
            ),
        };
        if !fits {
            return Err(format!("Bad argument: {name}; '{value}' is not {wanted}"));
        }
        self.0.push((name.to_owned(), value.to_owned()));
        Ok(())
    }

    /// Takes `--name`, `--name=value` or `--name value`, or one of Lux's short flags.
    pub fn take_flag(
        &mut self,
        flag: &str,
        following: &mut dyn Iterator<Item = String>,
    ) -> Result<(), String> {
        let (name, value) = match flag {
            "-r" => ("rerun", Some("fail")),
            "-c" => ("progress", Some("compact")),
            "-v" => ("progress", Some("verbose")),
            "-t" => self
                .set("tap", Some("stdout"))
                .map(|()| ("progress", Some("silent")))?,
            _ => {
                let long = flag
                    .strip_prefix("--")
                    .ok_or_else(|| format!("Bad argument: {flag}"))?;
                long.split_once('=')
                    .map_or((long, None), |(name, value)| (name, Some(value)))
            }
        };
        let needs_next = value.is_none()
            && name != "shell_wrapper"
            && parameter(name).is_some_and(|it| it.0 != Switch);
        let next = needs_next.then(|| {
            following
                .next()
                .ok_or_else(|| format!("Bad argument: {name} needs a value"))
        });
        self.set(name, value.or(next.transpose()?.as_deref()))?;
        if name == "doc" {
            self.set("mode", Some("doc"))
        } else {
            Ok(())
        }
    }

    pub fn from_flags(words: &[String]) -> Result<Self, String> {
        let (mut layer, mut words) = (Self::default(), words.iter().cloned());
        while let Some(flag) = words.next() {
            layer.take_flag(&flag, &mut words)?;
        }
        Ok(layer)
    }

    pub fn all<'a>(&'a self, name: &str) -> impl DoubleEndedIterator<Item = &'a str> {
        self.0
            .iter()
            .filter(move |(known, _)| known == name)
            .map(|(_, value)| value.as_str())
    }

    pub fn last(&self, name: &str) -> Option<&str> {
        self.all(name).next_back()
    }

    /// A `var` with no value does nothing.
    fn variables(&self) -> impl DoubleEndedIterator<Item = (&str, &str)> {
        self.all("var").filter_map(|var| var.split_once('='))
    }
}

/// What holds for one script. The layers come in falling order.
#[derive(Debug, Clone, Default)]
pub struct Settings {
    pub flags: Layer,
    pub script: Layer,
    /// The `.luxcfg` of this host or architecture, and the `luxcfg` of all.
    pub host: Layer,
    pub common: Layer,
}

impl Settings {
    fn layers(&self) -> [&Layer; 4] {
        [&self.flags, &self.script, &self.host, &self.common]
    }

    pub fn given(&self, name: &str) -> Option<&str> {
        self.layers().into_iter().find_map(|layer| layer.last(name))
    }

    pub fn text(&self, name: &str) -> &str {
        self.given(name)
            .or(parameter(name).map(|(_, default)| default))
            .unwrap_or_default()
    }

    pub fn is_on(&self, name: &str) -> bool {
        self.text(name) == "true"
    }

    /// `None` for infinity.
    pub fn number(&self, name: &str) -> Option<u64> {
        self.text(name).parse().ok()
    }

    /// Milliseconds times the multiplier. `None` is as good as for ever.
    pub fn scaled(&self, ms: Option<u64>, timeout_multiplier: f64) -> Duration {
        let factor = self.number("multiplier").unwrap_or(1000) as f64 / 1000.0 * timeout_multiplier;
        ms.map_or(Duration::MAX, |ms| {
            relux_engine::scale(Duration::from_millis(ms), factor)
        })
    }

    /// For a parameter whose values add up.
    pub fn all<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a str> {
        self.layers()
            .into_iter()
            .flat_map(move |layer| layer.all(name))
    }

    /// They add up within the highest layer that has any.
    pub(crate) fn shell_args(&self) -> Vec<&str> {
        let given = self
            .layers()
            .into_iter()
            .find(|layer| layer.last("shell_args").is_some());
        given.map_or(vec![self.text("shell_args")], |layer| {
            layer
                .all("shell_args")
                .filter(|it| !it.is_empty())
                .collect()
        })
    }

    /// What a `var` is while a script is being read.
    pub(crate) fn latest_variable(&self, name: &str) -> Option<&str> {
        self.layers()
            .into_iter()
            .find_map(|layer| layer.variables().rfind(|it| it.0 == name))
            .map(|it| it.1)
    }

    /// In rising order, each layer's values. Of a script's own, statements see the first.
    fn variables_by_layer(&self) -> [BTreeMap<&str, &str>; 4] {
        let [common, host, flags] =
            [&self.common, &self.host, &self.flags].map(|layer| layer.variables().collect());
        [common, host, self.script.variables().rev().collect(), flags]
    }

    pub(crate) fn variables(&self) -> BTreeMap<&str, &str> {
        self.variables_by_layer().into_iter().flatten().collect()
    }

    /// The variables to which Lux 3.0, whose order for them is upside down, would give another value.
    pub(crate) fn disputed_variables(&self) -> Vec<&str> {
        let in_lux: BTreeMap<_, _> = self
            .variables_by_layer()
            .into_iter()
            .rev()
            .flatten()
            .collect();
        self.variables()
            .into_iter()
            .filter(|(name, value)| in_lux[name] != *value)
            .map(|it| it.0)
            .collect()
    }

    /// The values that are not the default. Variables may be secrets, so they come without theirs.
    pub fn describe(&self) -> String {
        let line = |(name, value): &(String, String)| {
            let shown = if name == "var" {
                value.split('=').next().unwrap_or_default()
            } else {
                value
            };
            crate::facts::tagged(name, relux_model::output::visible(shown))
        };
        self.layers()
            .into_iter()
            .rev()
            .flat_map(|layer| &layer.0)
            .map(line)
            .collect()
    }
}
