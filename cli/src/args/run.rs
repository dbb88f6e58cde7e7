//! The flags of `relux run`, and the groups of them that `lux` and `megatest` share.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{Args, ValueEnum};
use clap_complete::ArgValueCompleter;
use relux_client::FleetOptions;
use relux_client::launch::Launcher;
use relux_engine::manifest::HumanDuration;
use relux_model::attach::DebugOptions;
use relux_report::RunOptions;
use relux_report::shard::Shard;

use super::{DEFAULT_RECONNECT_FOR, ManifestPath, NoTests, Progress, above, complete, label};
use crate::exit::wrong_usage;

#[derive(Args)]
pub struct Run {
    /// A file or folder of tests; may be repeated [default: all of relux/tests]
    #[arg(short, long = "file", value_name = "PATH", add = ArgValueCompleter::new(complete::sources))]
    pub files: Vec<PathBuf>,
    /// A test's exact name; may be repeated, and needs exactly one --file
    #[arg(short, long = "test", value_name = "NAME", add = ArgValueCompleter::new(complete::test_names))]
    pub tests: Vec<String>,
    /// Run only the tests that did not pass in the latest run
    #[arg(long, conflicts_with = "shard")]
    pub rerun: bool,
    /// What it means if -f, -t or --rerun asks for tests that are not there
    #[arg(long, value_enum, default_value_t, value_name = "ACTION")]
    pub no_tests: NoTests,
    #[command(flatten)]
    pub sharding: Sharding,
    /// How many tests to run at once; on a fleet, on each agent
    #[arg(short, long, value_name = "N")]
    pub jobs: Option<usize>,
    /// `full` gives each test its own network, processes, /tmp and view of the suite [default: process]
    #[arg(long, value_enum)]
    pub isolation: Option<Isolation>,
    /// In which order tests start
    #[arg(long, value_enum, default_value_t)]
    pub order: Order,
    /// Whether to go on after a failure
    #[arg(long, value_enum, default_value_t)]
    pub strategy: Strategy,
    /// Multiply every `~` timeout, and the configured ones
    #[arg(short = 'm', long, value_name = "X", default_value = "1", value_parser = above::<0>)]
    pub timeout_multiplier: f64,
    /// The limit for a test that sets none
    #[arg(long, value_name = "DURATION", add = ArgValueCompleter::new(complete::test_timeouts))]
    pub test_timeout: Option<HumanDuration>,
    /// The limit for the whole run, from the start of its first test
    #[arg(long, value_name = "DURATION", add = ArgValueCompleter::new(complete::suite_timeouts))]
    pub suite_timeout: Option<HumanDuration>,
    /// How often to retry a failing `# flaky` test
    #[arg(long, value_name = "N")]
    pub flaky_retries: Option<u32>,
    /// By what factor each retry stretches `~` timeouts
    #[arg(long, value_name = "X", value_parser = above::<1>)]
    pub flaky_multiplier: Option<f64>,
    /// Set a variable for the tests, or send one of yours to the agents; may be repeated
    #[arg(long, value_name = "NAME[=VALUE]")]
    pub env: Vec<OsString>,
    #[command(flatten)]
    pub hold: Hold,
    /// Pause before the first statement, and take debugger commands; `help` lists them
    #[arg(long, conflicts_with_all = ["detach", "hold"])]
    pub debug: bool,
    #[command(flatten)]
    pub project: ManifestPath,
    #[command(flatten, next_help_heading = "Reports")]
    pub reports: Reports,
    #[command(flatten, next_help_heading = "Fleet")]
    pub fleet: Fleet,
}

#[derive(Args)]
pub struct Sharding {
    /// Take only the Kth of N parts of the selection; `relux merge` joins their results
    #[arg(long, value_name = "K/N")]
    pub shard: Option<Shard>,
    /// Balance the shards by what `relux history --durations --format toml` has written; all need
    /// the same file
    #[arg(long, value_name = "FILE")]
    pub durations: Option<PathBuf>,
}

#[derive(Args)]
pub struct Hold {
    /// Keep a failed test's shells and effects alive for `relux attach`, for this long [default:
    /// 30m]
    #[arg(long, value_name = "DURATION", num_args = 0..=1, default_missing_value = "30m")]
    hold: Option<HumanDuration>,
}

impl Hold {
    pub fn debug_options(&self, debug: bool) -> DebugOptions {
        DebugOptions {
            hold: self.hold.map(|time| time.0),
            debug,
        }
    }
}

#[derive(Args)]
pub struct Otlp {
    /// Send the run's trace to this OpenTelemetry collector [default: OTEL_EXPORTER_OTLP_ENDPOINT]
    #[arg(long = "otlp", value_name = "ENDPOINT")]
    pub endpoint: Option<String>,
}

#[derive(Args)]
pub struct Reports {
    /// Whether to show the running tests live
    #[arg(long, value_enum, default_value_t)]
    pub progress: Progress,
    /// Write results.tap into the run directory
    #[arg(long)]
    pub tap: bool,
    /// Write junit.xml into the run directory
    #[arg(long)]
    pub junit: bool,
    /// Record a name for this run, for `history`
    #[arg(long, value_name = "NAME")]
    pub run_name: Option<String>,
    /// Record the revision under test, for `history`
    #[arg(long, value_name = "REV")]
    pub revision: Option<String>,
    #[command(flatten)]
    pub otlp: Otlp,
}

#[derive(Args)]
pub struct Fleet {
    /// Run on a coordinator's agents [default: RELUX_REMOTE, else `[fleet] remote`, else the only
    /// login]
    #[arg(long, value_name = "HOST:PORT")]
    pub remote: Option<Option<String>>,
    /// Start agents for this run: local:N, ssh:HOST,..., slurm:N, kubernetes:N or command:N; may be
    /// repeated
    #[arg(long, value_name = "HOW")]
    pub launch: Vec<Launcher>,
    /// The address at which launched agents reach the coordinator [default: that of --remote, else
    /// this host's]
    #[arg(long, value_name = "HOST[:PORT]", requires = "launch")]
    pub advertise: Option<String>,
    /// The file that holds the client token [default: RELUX_TOKEN, else the one from `relux login`]
    #[arg(long, value_name = "FILE", requires = "remote")]
    pub token_file: Option<PathBuf>,
    /// A run with a higher one gets every slot that it can use
    #[arg(
        long,
        value_name = "N",
        default_value_t = 0,
        allow_negative_numbers = true
    )]
    pub priority: i32,
    /// Give this machine, or the launched agents, a label; may be repeated
    #[arg(long = "label", value_name = "KEY=VALUE", value_parser = label, value_delimiter = ',')]
    pub labels: Vec<(String, String)>,
    /// How long tests may wait with no agent to run them [default: `[fleet] agent_wait`, else 60s]
    #[arg(long, value_name = "DURATION")]
    pub agent_wait: Option<HumanDuration>,
    /// Submit the run, print its id, and leave; `relux fleet watch` or `fetch` gets its result
    #[arg(long, requires = "remote", conflicts_with = "launch")]
    pub detach: bool,
    /// How long to keep trying after the coordinator is lost
    #[arg(long, value_name = "DURATION", default_value = DEFAULT_RECONNECT_FOR)]
    pub reconnect_for: HumanDuration,
}

impl Fleet {
    /// What these flags ask of the client. An error is wrong usage.
    pub fn options(&self) -> anyhow::Result<FleetOptions> {
        if self.remote.is_some() && self.launch.is_empty() && !self.labels.is_empty() {
            return Err(wrong_usage(anyhow::anyhow!(
                "--label is for this machine or for launched agents; `relux agent --label` labels \
                 the others"
            )));
        }
        Ok(FleetOptions {
            is_remote: self.remote.is_some(),
            address: self.remote.clone().flatten(),
            token_file: self.token_file.clone(),
            launch: self.launch.clone(),
            advertise: self.advertise.clone(),
            labels: self.labels.clone(),
            priority: self.priority,
            agent_wait: self.agent_wait.map(|wait| wait.0),
            reconnect_for: self.reconnect_for.0,
        })
    }

    /// Whether the tests run on agents, and not in this process.
    pub fn is_used(&self) -> bool {
        self.remote.is_some() || !self.launch.is_empty()
    }
}

impl Reports {
    /// What these flags say of the run directory.
    pub fn options(&self) -> RunOptions {
        RunOptions {
            name: self.run_name.clone(),
            revision: self.revision.clone(),
            tap: self.tap,
            junit: self.junit,
            ..RunOptions::default()
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Isolation {
    Process,
    Full,
}

impl From<Isolation> for relux_model::plan::Isolation {
    fn from(isolation: Isolation) -> Self {
        match isolation {
            Isolation::Process => Self::Process,
            Isolation::Full => Self::Full,
        }
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq, ValueEnum)]
pub enum Order {
    /// By priority, and the longest first where durations are known and tests run side by side
    #[default]
    Auto,
    /// As they stand in the files
    Source,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, ValueEnum)]
pub enum Strategy {
    #[default]
    All,
    FailFast,
}
