//! The table of Lux's configuration parameters, with the values that each takes.

use ValueKind::{Choice, Fraction, Number, Regex, Switch, Text, Time};

/// A configuration parameter.
pub struct Parameter {
    /// Its name, as a flag and in `[config]`.
    pub name: &'static str,
    /// The values that it takes.
    pub kind: ValueKind,
    /// Its value when nothing sets it.
    pub default: &'static str,
}

/// The values that a parameter takes.
#[derive(Clone, Copy, PartialEq)]
pub enum ValueKind {
    /// `true` or `false`. With no value, it is `true`.
    Switch,
    /// A whole number that is not negative.
    Number,
    /// Milliseconds, or `infinity`.
    Time,
    /// A finite number such as 0.85.
    Fraction,
    /// Any text.
    Text,
    /// A regex. It is any text here, and is compiled when it is set.
    Regex,
    /// One of these words.
    Choice(&'static [&'static str]),
}

impl ValueKind {
    /// Whether `value` is of this kind.
    pub fn accepts(self, value: &str) -> bool {
        match self {
            Switch => matches!(value, "true" | "false"),
            Number => value.parse::<u64>().is_ok(),
            Time => value.parse::<u64>().is_ok() || value == "infinity",
            Fraction => value.parse::<f64>().is_ok_and(f64::is_finite),
            Text | Regex => true,
            Choice(choices) => choices.contains(&value),
        }
    }

    /// Says which values are of this kind, for a message.
    pub fn describe(self) -> String {
        match self {
            Switch => "true or false".to_owned(),
            Number => "a whole number".to_owned(),
            Time => "a whole number or infinity".to_owned(),
            Fraction => "a number such as 0.85".to_owned(),
            Text => "text".to_owned(),
            Regex => "a regex".to_owned(),
            Choice(choices) => format!("one of {}", choices.join(", ")),
        }
    }
}

/// The values of the parameters that name a result.
const RESULTS: &[&str] = &[
    "validate", "enable", "success", "skip", "warning", "fail", "error", "disable",
];

const fn parameter(name: &'static str, kind: ValueKind, default: &'static str) -> Parameter {
    Parameter {
        name,
        kind,
        default,
    }
}

/// Every parameter, by name.
pub const PARAMETERS: &[Parameter] = &[
    parameter("case_prefix", Text, ""),
    parameter("case_subset", Regex, ""),
    parameter("case_timeout", Time, "300000"),
    parameter("cleanup_timeout", Time, "100000"),
    parameter("config_dir", Text, ""),
    parameter("config_name", Text, ""),
    parameter("doc", Time, "infinity"),
    parameter("extend_run", Switch, "false"),
    parameter("fail_when_warning", Switch, "false"),
    parameter("file_pattern", Regex, r"^[^.].*\.lux$"),
    parameter("flush_timeout", Number, "10"),
    parameter("history_cases", Choice(&["any", "latest"]), "any"),
    parameter("hostname", Text, ""),
    parameter("html", Choice(RESULTS), "enable"),
    parameter("junit", Switch, "false"),
    parameter("line_term", Text, "\n"),
    parameter("log_dir", Text, ""),
    parameter(
        "mode",
        Choice(&[
            "execute", "validate", "dump", "expand", "list", "list_dir", "doc",
        ]),
        "execute",
    ),
    parameter("multiplier", Number, "1000"),
    parameter("newshell", Switch, "false"),
    parameter("pattern_mode", Choice(&["all", "skip"]), "all"),
    parameter("poll_timeout", Number, "0"),
    parameter("post_case", Text, ""),
    parameter(
        "progress",
        Choice(&["silent", "summary", "brief", "doc", "compact", "verbose"]),
        "brief",
    ),
    parameter("require", Text, ""),
    parameter("rerun", Choice(RESULTS), "disable"),
    parameter("revision", Text, ""),
    parameter("risky_threshold", Fraction, "0.85"),
    parameter("run", Text, ""),
    parameter("shell_args", Text, "-i"),
    parameter("shell_cmd", Text, "/bin/sh"),
    parameter("shell_prompt_cmd", Text, "export PS1=SH-PROMPT:"),
    parameter("shell_prompt_regexp", Text, "^SH-PROMPT:"),
    parameter("shell_wrapper", Text, ""),
    parameter(
        "shell_wrapper_mode",
        Choice(&["silent", "debug", "trace"]),
        "silent",
    ),
    parameter("skip", Text, ""),
    parameter("skip_skip", Switch, "false"),
    parameter("skip_unless", Text, ""),
    parameter("skip_unstable", Switch, "false"),
    parameter("sloppy_threshold", Fraction, "0"),
    parameter("suite", Text, ""),
    parameter("suite_timeout", Time, "infinity"),
    parameter("tap", Text, ""),
    parameter("timeout", Time, "10000"),
    parameter("unstable", Text, ""),
    parameter("unstable_unless", Text, ""),
    parameter("var", Text, ""),
];

/// The parameters that only the `lux` command acts on, and `relux run` does not.
pub const OF_THE_COMMAND: &[&str] = &[
    "case_prefix",
    "extend_run",
    "file_pattern",
    "junit",
    "log_dir",
    "progress",
    "rerun",
    "revision",
    "run",
    "suite",
    "suite_timeout",
    "tap",
];

/// The other parameters that are settled before any script is read.
pub const BEFORE_SCRIPTS: &[&str] = &["config_dir", "config_name", "hostname", "post_case"];

/// Looks a parameter up by its name.
pub fn find(name: &str) -> Option<&'static Parameter> {
    PARAMETERS.iter().find(|parameter| parameter.name == name)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_default_is_a_valid_value() {
        for Parameter {
            name,
            kind,
            default,
        } in PARAMETERS
        {
            assert!(kind.accepts(default), "{name}");
        }
    }
}
