//! `Relux.toml`. `docs/configuration.md` lists the keys.

use std::collections::BTreeMap;
use std::io;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::time::Duration;

use bytesize::ByteSize;
use relux_model::plan::Isolation;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::launch::Launch;
use crate::rules::{EffectRule, Rule};
use crate::{nearest, text};

pub const FILE_NAME: &str = "Relux.toml";

/// Each table's keys, to tell a misspelt key from one that belongs to another tool. `""` is the top level.
const KEYS: &[(&str, &[&str])] = &[
    (
        "",
        &[
            "name",
            "language",
            "shell",
            "timeout",
            "run",
            "flaky",
            "available_ports",
            "fleet",
            "hooks",
            "isolation",
            "launch",
            "limits",
            "lux",
            "effects",
            "rule",
        ],
    ),
    ("shell", &["command", "prompt"]),
    ("timeout", &["match", "test", "suite"]),
    ("run", &["jobs", "fail_patterns"]),
    ("flaky", &["max_retries", "timeout_multiplier"]),
    ("available_ports", &["range_start", "range_end"]),
    (
        "fleet",
        &[
            "remote",
            "include",
            "exclude",
            "env",
            "secrets",
            "agent_wait",
        ],
    ),
    ("limits", &["output", "artifacts"]),
    ("hooks", &["test_failed", "run_ended", "timeout"]),
    ("isolation", &["mode"]),
    ("launch", &["wait", "ssh", "slurm", "kubernetes", "command"]),
    ("launch.ssh", &["args", "relux"]),
    ("launch.slurm", &["args", "relux"]),
    (
        "launch.kubernetes",
        &["args", "relux", "image", "pod", "container"],
    ),
    ("launch.command", &["start", "stop", "relux"]),
    ("lux", &["flags"]),
    ("effects", &["labels", "limit", "reuse", "reset"]),
    (
        "rule",
        &[
            "tests", "labels", "after", "group", "limit", "priority", "retries", "matrix", "waive",
            "expires",
        ],
    ),
];

#[derive(Debug, thiserror::Error)]
pub enum ManifestError {
    #[error("no {FILE_NAME} found in {} or any folder above it; `relux init` makes one", .0.display())]
    NotFound(PathBuf),
    #[error("cannot resolve {}: {cause}", path.display())]
    Unresolvable { path: PathBuf, cause: io::Error },
    #[error("invalid {}: {problem}", path.display())]
    Invalid { path: PathBuf, problem: String },
}

/// A suite's folder and its manifest.
#[derive(Debug)]
pub struct Project {
    /// Absolute, with links resolved.
    pub root: PathBuf,
    pub manifest: Manifest,
    pub warnings: Vec<String>,
}

impl Project {
    /// Opens `explicit`, or else the nearest manifest at or above `cwd`.
    pub fn open(explicit: Option<&Path>, cwd: &Path) -> Result<Self, ManifestError> {
        let path = match explicit {
            Some(path) => {
                let resolved = cwd.join(path).canonicalize();
                resolved.map_err(|cause| ManifestError::Unresolvable {
                    path: path.to_owned(),
                    cause,
                })?
            }
            None => {
                let mut candidates = cwd.ancestors().map(|folder| folder.join(FILE_NAME));
                candidates
                    .find(|path| path.is_file())
                    .ok_or_else(|| ManifestError::NotFound(cwd.to_owned()))?
            }
        };
        let parsed = text::read(&path)
            .map_err(|error| error.to_string())
            .and_then(|text| Manifest::parse(&text));
        let (manifest, warnings) = parsed.map_err(|problem| ManifestError::Invalid {
            path: path.clone(),
            problem,
        })?;
        let warnings = warnings
            .into_iter()
            .map(|warning| format!("{}: {warning}", path.display()))
            .collect();
        Ok(Self {
            root: path.parent().unwrap_or(&path).to_owned(),
            manifest,
            warnings,
        })
    }

    pub fn name(&self) -> String {
        let folder = || {
            self.root
                .file_name()
                .unwrap_or_default()
                .to_string_lossy()
                .into_owned()
        };
        self.manifest.name.clone().unwrap_or_else(folder)
    }

    /// The folder that holds the run directories.
    pub fn out(&self) -> PathBuf {
        self.root.join("relux/out")
    }
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Manifest {
    pub name: Option<String>,
    pub language: Option<Language>,
    pub shell: Shell,
    pub timeout: Timeouts,
    pub run: Run,
    pub flaky: Flaky,
    pub available_ports: Ports,
    pub fleet: Fleet,
    pub isolation: IsolationTable,
    /// These two concern only the client.
    #[serde(skip_serializing)]
    pub hooks: Hooks,
    #[serde(skip_serializing)]
    pub launch: Launch,
    pub limits: Limits,
    pub lux: Lux,
    pub effects: BTreeMap<String, EffectRule>,
    pub rule: Vec<Rule>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct IsolationTable {
    pub mode: Isolation,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Lux {
    /// For the Lux scripts of `relux run`. Paths are from the root.
    pub flags: Vec<String>,
}

/// Commands for `sh`.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default)]
pub struct Hooks {
    pub test_failed: Option<String>,
    pub run_ended: Option<String>,
    pub timeout: Option<HumanDuration>,
}

/// What is kept of one test.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
#[serde(default)]
pub struct Limits {
    #[serde(serialize_with = "exactly")]
    pub output: ByteSize,
    /// Holds only where they have to travel.
    #[serde(serialize_with = "exactly")]
    pub artifacts: ByteSize,
}

/// A size's own text is rounded.
fn exactly<S: Serializer>(size: &ByteSize, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_u64(size.0)
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            output: ByteSize::gib(1),
            artifacts: ByteSize::gib(4),
        }
    }
}

/// A dialect of the Relux language, by the last version that spoke it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Language {
    #[serde(rename = "0.4")]
    V04,
    #[serde(rename = "0.7")]
    V07,
    #[serde(rename = "0.8")]
    V08,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(default)]
pub struct Shell {
    pub command: String,
    pub prompt: String,
}

impl Default for Shell {
    fn default() -> Self {
        Self {
            command: "/bin/sh".to_owned(),
            prompt: "relux> ".to_owned(),
        }
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(default)]
pub struct Timeouts {
    #[serde(rename = "match")]
    pub per_match: HumanDuration,
    pub test: HumanDuration,
    pub suite: HumanDuration,
}

impl Default for Timeouts {
    fn default() -> Self {
        let seconds = |seconds| HumanDuration(Duration::from_secs(seconds));
        Self {
            per_match: seconds(5),
            test: seconds(5 * 60),
            suite: seconds(10 * 60),
        }
    }
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Run {
    /// 0 means 1.
    pub jobs: usize,
    pub fail_patterns: FailPatterns,
}

/// When a shell's fail pattern can fail the test.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum FailPatterns {
    /// Only while that shell runs statements.
    #[default]
    Active,
    Always,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(default)]
pub struct Flaky {
    pub max_retries: u32,
    pub timeout_multiplier: f64,
}

impl Default for Flaky {
    fn default() -> Self {
        Self {
            max_retries: 0,
            timeout_multiplier: 1.5,
        }
    }
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Ports {
    pub range_start: Option<u16>,
    pub range_end: Option<u16>,
}

impl Ports {
    /// The default end depends on the host, so ask on the one that runs the test.
    pub fn range(&self) -> RangeInclusive<u16> {
        let default = relux_terminal::default_port_range();
        let start = self.range_start.unwrap_or(*default.start());
        start..=self.range_end.unwrap_or(if start <= *default.end() {
            *default.end()
        } else {
            u16::MAX
        })
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(default)]
pub struct Fleet {
    pub remote: Option<String>,
    pub include: Vec<String>,
    pub exclude: Vec<String>,
    pub env: Vec<String>,
    pub secrets: Vec<String>,
    pub agent_wait: HumanDuration,
}

impl Default for Fleet {
    fn default() -> Self {
        // Long enough for a fleet that scales up on demand to bring a first agent.
        let agent_wait = HumanDuration(Duration::from_secs(60));
        Self {
            remote: None,
            include: Vec::new(),
            exclude: Vec::new(),
            env: Vec::new(),
            secrets: Vec::new(),
            agent_wait,
        }
    }
}

/// A duration that is written as text, such as `"1m 30s"`.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct HumanDuration(pub Duration);

impl std::str::FromStr for HumanDuration {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        humantime::parse_duration(text.trim())
            .map(Self)
            .map_err(|error| {
                format!("`{text}` is not a duration such as `500ms`, `5s` or `1m30s`: {error}")
            })
    }
}

impl std::fmt::Display for HumanDuration {
    /// To the millisecond: a scaled limit has digits that nobody wrote.
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let rounded = Duration::from_millis(((self.0.as_micros() + 500) / 1000) as u64);
        humantime::format_duration(if rounded.is_zero() { self.0 } else { rounded }).fmt(f)
    }
}

impl Serialize for HumanDuration {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&humantime::format_duration(self.0))
    }
}

impl<'de> Deserialize<'de> for HumanDuration {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?
            .parse()
            .map_err(serde::de::Error::custom)
    }
}

impl Manifest {
    /// Also returns warnings about keys that look misspelt.
    pub fn parse(text: &str) -> Result<(Self, Vec<String>), String> {
        let describe = |error: toml::de::Error| error.to_string().trim_end().to_owned();
        let manifest: Self = toml::from_str(text).map_err(describe)?;
        manifest.validate()?;
        Ok((manifest, misspelt_keys(&text.parse().map_err(describe)?)))
    }

    fn validate(&self) -> Result<(), &'static str> {
        let start = self.available_ports.range_start.unwrap_or(1024);
        let multiplier = self.flaky.timeout_multiplier;
        if start < 1024 {
            Err("[available_ports] range_start must be at least 1024")
        } else if self
            .available_ports
            .range_end
            .is_some_and(|end| start > end)
        {
            Err("[available_ports] range_start must not exceed range_end")
        } else if !(multiplier.is_finite() && multiplier > 0.0) {
            Err("[flaky] timeout_multiplier must be a number above 0")
        } else if self.shell.prompt.is_empty() {
            Err("[shell] prompt must not be empty: every wait for it would succeed at once")
        } else {
            Ok(())
        }
    }
}

fn misspelt_keys(top: &toml::Table) -> Vec<String> {
    let mut warnings = Vec::new();
    for &(name, known) in KEYS {
        let value = name.split_once('.').map_or_else(
            || top.get(name),
            |(outer, inner)| top.get(outer)?.get(inner),
        );
        let tables: Vec<&toml::Table> = match (name, value) {
            ("", _) => vec![top],
            ("effects", Some(toml::Value::Table(effects))) => {
                effects.values().filter_map(toml::Value::as_table).collect()
            }
            (_, Some(toml::Value::Array(rules))) => {
                rules.iter().filter_map(toml::Value::as_table).collect()
            }
            _ => value.and_then(toml::Value::as_table).into_iter().collect(),
        };
        let prefix = if name.is_empty() {
            String::new()
        } else {
            format!("{name}.")
        };
        for key in tables
            .into_iter()
            .flat_map(toml::Table::keys)
            .filter(|key| !known.contains(&key.as_str()))
        {
            let nearby = nearest(key, known.iter().copied()).map(|real| format!("{prefix}{real}"));
            let misplaced = || {
                let mut plain_tables = KEYS.iter().filter(|(table, _)| {
                    !["effects", "rule"].contains(table) && !table.contains('.')
                });
                let (home, _) = plain_tables.find(|(_, keys)| keys.contains(&key.as_str()))?;
                Some(if home.is_empty() {
                    format!("{key}` above the first `[table]")
                } else {
                    format!("{home}.{key}")
                })
            };
            if let Some(meant) = nearby.or_else(misplaced) {
                warnings.push(format!(
                    "unknown key `{prefix}{key}` is ignored; did you mean `{meant}`?"
                ));
            }
        }
    }
    warnings
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn near_misses_get_a_warning_and_other_tools_keys_do_not() {
        let (_, warnings) =
            Manifest::parse("team = 1\njobs = 2\n[timeuot]\n[run]\njbos = 1\nmood = 2\n").unwrap();
        let wanted = [
            ("jobs", "run.jobs"),
            ("timeuot", "timeout"),
            ("run.jbos", "run.jobs"),
        ]
        .map(|(key, meant)| format!("unknown key `{key}` is ignored; did you mean `{meant}`?"));
        assert_eq!(warnings, wanted);
    }

    #[test]
    fn every_field_is_a_known_key() {
        let top = toml::Table::try_from(Manifest::default()).unwrap();
        for (name, value) in &top {
            assert!(KEYS[0].1.contains(&name.as_str()), "{name}");
            let (_, known) = KEYS.iter().find(|(table, _)| table == name).unwrap();
            assert!(
                value
                    .as_table()
                    .into_iter()
                    .flat_map(toml::Table::keys)
                    .all(|key| known.contains(&key.as_str())),
                "{name}"
            );
        }
    }

    #[test]
    fn a_bad_value_is_shown_with_its_line() {
        let problem = Manifest::parse("\n[timeout]\ntest = \"5\"\n").unwrap_err();
        assert!(
            problem.contains("line 3") && problem.contains("not a duration"),
            "{problem}"
        );
    }
}
