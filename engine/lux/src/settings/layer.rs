//! The parameters that one source sets, and how flags are read into them.

use serde::{Deserialize, Serialize};

use super::parameters::{self, PARAMETERS, ValueKind};
use crate::pattern::{Pattern, PatternError};

/// A flag or a `[config]` statement that cannot be obeyed.
#[derive(Debug, thiserror::Error)]
pub enum SettingError {
    /// There is no such parameter, or the word is not a flag at all.
    #[error("Bad argument: {0}")]
    Unknown(String),
    /// There is no such parameter, but there is one with a similar name.
    #[error("Bad argument: {name}; did you mean {meant}?")]
    Misspelt {
        /// The name that was given.
        name: String,
        /// The similar name.
        meant: &'static str,
    },
    /// The flag needs a value, and is the last word.
    #[error("Bad argument: {0} needs a value")]
    MissingValue(String),
    /// The parameter does not take this value.
    #[error("Bad argument: {name}; '{value}' is not {wanted}")]
    BadValue {
        /// The parameter.
        name: String,
        /// The value that was given.
        value: String,
        /// The values that it takes, in words.
        wanted: String,
    },
    /// The parameter takes a regex, and the value is not a valid one.
    #[error("Bad argument: {name}; {cause}")]
    BadRegex {
        /// The parameter.
        name: String,
        /// What is wrong with the regex.
        cause: PatternError,
    },
    /// A mode that runs nothing is set where its scripts would count as having passed.
    #[error("Bad argument: mode; '{0}' runs nothing, so it can only be a flag of `lux`")]
    MisplacedMode(String),
}

impl SettingError {
    fn unknown_parameter(name: &str) -> Self {
        let known = PARAMETERS.iter().map(|parameter| parameter.name);
        match relux_engine::nearest(name, known) {
            Some(meant) => Self::Misspelt {
                name: name.to_owned(),
                meant,
            },
            None => Self::Unknown(name.to_owned()),
        }
    }
}

/// The names and values that one source sets, in order: the flags, a script or a `.luxcfg` file.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Layer(Vec<(String, String)>);

impl Layer {
    /// Reads a list of words that are all flags or their values.
    pub fn from_flags(words: &[String]) -> Result<Self, SettingError> {
        let mut layer = Self::default();
        let mut words = words.iter().cloned();
        while let Some(flag) = words.next() {
            layer.take_flag(&flag, &mut words)?;
        }
        Ok(layer)
    }

    /// Checks a parameter's value, and adds it after those that are there.
    pub fn set(&mut self, name: &str, value: Option<&str>) -> Result<(), SettingError> {
        let Some(parameter) = parameters::find(name) else {
            return Err(SettingError::unknown_parameter(name));
        };
        let value = match value {
            Some(value) => value,
            None if parameter.kind == ValueKind::Switch => "true",
            None => "",
        };
        if !parameter.kind.accepts(value) {
            return Err(SettingError::BadValue {
                name: name.to_owned(),
                value: value.to_owned(),
                wanted: parameter.kind.describe(),
            });
        }
        if parameter.kind == ValueKind::Regex
            && let Err(cause) = Pattern::regex(value)
        {
            let name = name.to_owned();
            return Err(SettingError::BadRegex { name, cause });
        }
        self.0.push((name.to_owned(), value.to_owned()));
        Ok(())
    }

    /// Takes `--name`, `--name=value` or `--name value`, or one of Lux's short flags. `following`
    /// has the words after the flag.
    pub fn take_flag(
        &mut self,
        flag: &str,
        following: &mut dyn Iterator<Item = String>,
    ) -> Result<(), SettingError> {
        match flag {
            "-r" => self.set("rerun", Some("fail")),
            "-c" => self.set("progress", Some("compact")),
            "-v" => self.set("progress", Some("verbose")),
            "-t" => {
                self.set("tap", Some("stdout"))?;
                self.set("progress", Some("silent"))
            }
            _ => match flag.strip_prefix("--") {
                Some(long) => self.take_long_flag(long, following),
                None => Err(SettingError::Unknown(flag.to_owned())),
            },
        }
    }

    /// Takes a flag from which the `--` has been removed.
    fn take_long_flag(
        &mut self,
        flag: &str,
        following: &mut dyn Iterator<Item = String>,
    ) -> Result<(), SettingError> {
        let (name, value) = super::split_value(flag);
        let needs_value = name != "shell_wrapper"
            && parameters::find(name).is_some_and(|known| known.kind != ValueKind::Switch);
        if value.is_none() && needs_value {
            let Some(next) = following.next() else {
                return Err(SettingError::MissingValue(name.to_owned()));
            };
            self.set(name, Some(&next))?;
        } else {
            self.set(name, value)?;
        }

        if name == "doc" {
            self.set("mode", Some("doc"))?;
        }
        Ok(())
    }

    /// Every value that the layer gives a parameter, in order.
    pub fn all<'a>(&'a self, name: &str) -> impl DoubleEndedIterator<Item = &'a str> {
        self.0
            .iter()
            .filter(move |(known, _)| known == name)
            .map(|(_, value)| value.as_str())
    }

    /// The last value that the layer gives a parameter, which is the one that counts.
    pub fn last(&self, name: &str) -> Option<&str> {
        self.all(name).next_back()
    }

    /// Refuses any mode but `execute`, for a layer that is not the command line of `lux`.
    pub(crate) fn check_executes(&self) -> Result<(), SettingError> {
        match self.last("mode") {
            None | Some("execute") => Ok(()),
            Some(mode) => Err(SettingError::MisplacedMode(mode.to_owned())),
        }
    }

    /// The parameters that it sets, and that only the `lux` command acts on.
    pub(crate) fn for_the_command(&self) -> impl Iterator<Item = &'static str> {
        self.those_set(parameters::OF_THE_COMMAND)
    }

    /// The parameters that it sets, and that hold for a whole run.
    pub(crate) fn for_the_whole_run(&self) -> impl Iterator<Item = &'static str> {
        let before_scripts = self.those_set(parameters::BEFORE_SCRIPTS);
        self.for_the_command().chain(before_scripts)
    }

    fn those_set(&self, names: &'static [&'static str]) -> impl Iterator<Item = &'static str> {
        let names = names.iter().copied();
        names.filter(|name| self.last(name).is_some())
    }

    /// Every name and value, in order.
    pub(super) fn entries(&self) -> &[(String, String)] {
        &self.0
    }

    /// The name and value of each `var`, in order. A `var` with no value does nothing.
    pub(super) fn variables(&self) -> impl DoubleEndedIterator<Item = (&str, &str)> {
        self.all("var").filter_map(|var| var.split_once('='))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(flags: &str) -> Result<Layer, SettingError> {
        let words: Vec<String> = flags.split(' ').map(str::to_owned).collect();
        Layer::from_flags(&words)
    }

    #[test]
    fn a_value_follows_an_equals_sign_or_a_space() {
        let layer = read("--timeout=1 --junit --timeout 2 -t --doc 1").unwrap();
        assert_eq!(layer.all("timeout").collect::<Vec<_>>(), ["1", "2"]);
        assert_eq!(layer.last("junit"), Some("true"));
        assert_eq!(layer.last("tap"), Some("stdout"));
        assert_eq!(layer.last("progress"), Some("silent"));
        assert_eq!(layer.last("mode"), Some("doc"));
    }

    #[test]
    fn a_bad_flag_is_named() {
        for (flags, wanted) in [
            ("-x", "-x"),
            ("--zzzzzz", "zzzzzz"),
            ("--timeuot=1", "timeuot; did you mean timeout?"),
            ("--timeout", "timeout needs a value"),
            ("--junit=1", "junit; '1' is not true or false"),
        ] {
            let message = read(flags).unwrap_err().to_string();
            assert_eq!(message, format!("Bad argument: {wanted}"));
        }
    }
}
