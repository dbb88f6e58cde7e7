//! The manifest's plain tables.
//!
//! Users see a table's name in the error for a value of the wrong form. `expecting` keeps that
//! name where it is not the type's.

use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::time::Duration;

use bytesize::ByteSize;
use relux_model::plan::Isolation;
use serde::{Deserialize, Serialize, Serializer};

use super::HumanDuration;
use crate::normalise;

/// The `[isolation]` table.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct IsolationTable {
    /// How tests are kept apart.
    pub mode: Isolation,
}

/// The `[lux]` table.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default, expecting = "struct Lux")]
pub struct LuxTable {
    /// Lux's own flags, for the Lux scripts of `relux run`. Paths are from the root.
    pub flags: Vec<String>,
}

/// The `[hooks]` table: commands that the client gives to `sh`.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default)]
pub struct Hooks {
    /// The command to run when a test has failed.
    pub test_failed: Option<String>,
    /// The command to run when the run has ended.
    pub run_ended: Option<String>,
    /// How long a command may take.
    pub timeout: Option<HumanDuration>,
}

/// The `[limits]` table: how much is kept of one test.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
#[serde(default)]
pub struct Limits {
    /// The most output that a test's logs may hold.
    #[serde(serialize_with = "serialize_bytes")]
    pub output: ByteSize,
    /// The most that a test's artifacts may hold. It applies only where they have to travel.
    #[serde(serialize_with = "serialize_bytes")]
    pub artifacts: ByteSize,
}

/// Writes a size as a number of bytes, because a size's own text is rounded.
fn serialize_bytes<S: Serializer>(size: &ByteSize, serializer: S) -> Result<S::Ok, S::Error> {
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
    /// The language up to Relux 0.4.
    #[serde(rename = "0.4")]
    V04,
    /// The language up to Relux 0.7.
    #[serde(rename = "0.7")]
    V07,
    /// The language of Relux 0.8.
    #[serde(rename = "0.8")]
    V08,
}

/// The `[shell]` table.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(default, expecting = "struct Shell")]
pub struct ShellTable {
    /// The program that each shell runs.
    pub command: String,
    /// The prompt that each shell is given.
    pub prompt: String,
    /// The longest that a send waits for its terminal to come to rest. Zero turns that off.
    pub settle: HumanDuration,
    /// The value of `TERM`. Unset, shells keep the one that they inherit.
    pub term: Option<String>,
    /// The height of each terminal.
    pub rows: u16,
    /// The width of each terminal.
    pub columns: u16,
    /// Whether matches see the output without its escape sequences.
    pub strip_escapes: bool,
}

impl Default for ShellTable {
    fn default() -> Self {
        Self {
            command: "/bin/sh".to_owned(),
            prompt: "relux> ".to_owned(),
            settle: HumanDuration(Duration::from_millis(200)),
            term: None,
            rows: 24,
            // So wide that no program wraps a line, which would put line ends into the middle of
            // what a test matches.
            columns: u16::MAX,
            strip_escapes: false,
        }
    }
}

/// The `[timeout]` table.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(default)]
pub struct Timeouts {
    /// How long one match may wait.
    #[serde(rename = "match")]
    pub per_match: HumanDuration,
    /// How long one test may take.
    pub test: HumanDuration,
    /// How long the whole run may take.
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

/// The `[run]` table.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default, expecting = "struct Run")]
pub struct RunTable {
    /// How many tests run at once. 0 means 1.
    pub jobs: usize,
    /// When a shell's fail pattern can fail the test.
    pub fail_patterns: FailPatterns,
}

/// When a shell's fail pattern can fail the test.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum FailPatterns {
    /// Only while that shell runs statements.
    #[default]
    Active,
    /// Also while other shells run statements.
    Always,
}

/// The `[flaky]` table.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(default)]
pub struct Flaky {
    /// How many more tries a failing flaky test gets.
    pub max_retries: u32,
    /// The factor by which tolerances grow at each retry.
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

/// The `[available_ports]` table.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Ports {
    /// The first port that tests may claim.
    pub range_start: Option<u16>,
    /// The last port that tests may claim.
    pub range_end: Option<u16>,
}

impl Ports {
    /// The ports that tests may claim. The default end depends on the host, so ask on the host that
    /// runs the test.
    pub fn range(&self) -> RangeInclusive<u16> {
        let default = relux_terminal::default_port_range();
        let start = self.range_start.unwrap_or(*default.start());
        let default_end = if start <= *default.end() {
            *default.end()
        } else {
            u16::MAX
        };
        start..=self.range_end.unwrap_or(default_end)
    }
}

/// The `[fleet]` table. The keys that are not serialised reach agents in the run's job.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(default)]
pub struct Fleet {
    /// The coordinator's address.
    pub remote: Option<String>,
    /// Globs for files to ship even though git ignores them.
    pub include: Vec<String>,
    /// Globs for files not to ship.
    pub exclude: Vec<String>,
    /// More of the client's variables to send to the agents.
    pub env: Vec<String>,
    /// Variables that are sent like those of `env`, and hidden in logs and reports.
    pub secrets: Vec<String>,
    /// How long a test waits for an agent that can run it.
    pub agent_wait: HumanDuration,
    /// The folder to send, from the suite's root: that root, or a folder above it.
    #[serde(skip_serializing)]
    pub root: Option<PathBuf>,
    /// Whether programs see an agent's copy at the caller's path.
    #[serde(skip_serializing)]
    pub same_path: bool,
    /// A command that each agent runs in its copy, before its first test.
    #[serde(skip_serializing)]
    pub setup: Option<String>,
    /// How long that command may take.
    #[serde(skip_serializing)]
    pub setup_timeout: HumanDuration,
}

impl Fleet {
    /// The folder that is sent for the suite at `suite_root`: that root, or `[fleet] root`.
    pub fn top(&self, suite_root: &Path) -> PathBuf {
        match &self.root {
            Some(way) => normalise(&suite_root.join(way)),
            None => suite_root.to_owned(),
        }
    }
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
            root: None,
            same_path: false,
            setup: None,
            // Long enough to install a project's packages.
            setup_timeout: HumanDuration(Duration::from_secs(10 * 60)),
        }
    }
}
