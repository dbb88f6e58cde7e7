//! The commands that make up a fleet, and those that manage one.

use std::path::PathBuf;

use bytesize::ByteSize;
use clap::{Args, Subcommand, ValueEnum};
use relux_client::launch::Lifetime;
use relux_engine::manifest::HumanDuration;

use super::{DEFAULT_RECONNECT_FOR, Otlp, Progress, above, label};

#[derive(Args)]
pub struct Coordinator {
    /// The folder for its key, tokens, runs and files; made at first start
    #[arg(long, value_name = "DIR")]
    pub state: PathBuf,
    /// The address to listen on, for UDP and TCP; port 0 picks a free one
    #[arg(long, value_name = "HOST:PORT", default_value = "0.0.0.0:7440")]
    pub listen: String,
    /// Serve the dashboard, its API and metrics; with no host, on loopback [default:
    /// 127.0.0.1:7441]
    #[arg(long, value_name = "[HOST:]PORT", num_args = 0..=1, default_missing_value = "7441")]
    pub http: Option<String>,
    /// Serve them over TLS, with this chain of certificates in PEM
    #[arg(long, value_name = "FILE", requires_all = ["http", "http_key"])]
    pub http_cert: Option<PathBuf>,
    /// The key for that, in PEM
    #[arg(long, value_name = "FILE", requires = "http_cert")]
    pub http_key: Option<PathBuf>,
    /// The time within which a silent agent is noticed
    #[arg(long, value_name = "DURATION", default_value = "10s", value_parser = seconds::<1, 3600>)]
    pub agent_timeout: HumanDuration,
    /// How long an agent may be connected but give no sign of working on a test
    #[arg(long, value_name = "DURATION", default_value = "5m", value_parser = seconds::<3, 86400>)]
    pub stall_timeout: HumanDuration,
    /// How long a run goes on without its client, unless it is detached
    #[arg(long, value_name = "DURATION", default_value = "2m", value_parser = seconds::<1, 86400>)]
    pub client_timeout: HumanDuration,
    /// How long a finished run can still be fetched
    #[arg(long, value_name = "DURATION", default_value = "7d")]
    pub retention: HumanDuration,
    /// The room for suites and results; the oldest that nobody needs are removed
    #[arg(long, value_name = "SIZE", default_value = "50GiB")]
    pub max_store: ByteSize,
}

#[derive(Args)]
pub struct Agent {
    /// The coordinator to work for
    #[arg(long, value_name = "HOST:PORT")]
    pub coordinator: String,
    /// The folder for its file cache and workspaces; one for each agent
    #[arg(long, value_name = "DIR", required_unless_present = "launched")]
    pub state: Option<PathBuf>,
    /// The file that holds the agent token [default: the token in RELUX_TOKEN]
    #[arg(long, value_name = "FILE")]
    pub token_file: Option<PathBuf>,
    /// What results call this agent [default: the host's name]
    #[arg(long)]
    pub name: Option<String>,
    /// How many tests it may run at once [default: the number of cores]
    #[arg(long, value_name = "N")]
    pub slots: Option<usize>,
    /// A label that tests can ask for; may be repeated, or joined by commas. `os`, `arch` and
    /// `hostname` are set already
    #[arg(long = "label", value_name = "KEY=VALUE", value_parser = label, value_delimiter = ',')]
    pub labels: Vec<(String, String)>,
    /// Multiply every `~` timeout here, to make up for slow hardware
    #[arg(long, value_name = "X", default_value = "1", value_parser = above::<0>)]
    pub timeout_multiplier: f64,
    /// How long to keep trying after the coordinator is lost
    #[arg(long, value_name = "DURATION", default_value = "1h")]
    pub reconnect_for: HumanDuration,
    /// Run tests as this user, out of reach of the token and the cache; the agent must be root
    #[arg(long, value_name = "USER")]
    pub run_as: Option<String>,
    /// The room for cached files; the oldest are removed
    #[arg(long, value_name = "SIZE", default_value = "20GiB")]
    pub max_cache: ByteSize,
    /// Started by `relux run --launch`. It takes the token from RELUX_TOKEN, and finds a state
    /// folder of its own
    #[arg(long, hide = true, value_parser = lifetime)]
    pub launched: Option<Lifetime>,
}

#[derive(Args)]
pub struct Health {
    /// Its state folder
    #[arg(long, value_name = "DIR")]
    pub state: PathBuf,
    /// Ask only whether it answers; an agent need not have reached its coordinator
    #[arg(long)]
    pub live: bool,
}

#[derive(Args)]
pub struct Doctor {
    /// The coordinator to try [default: RELUX_COORDINATOR, else as for `relux run --remote`, else
    /// none]
    #[arg(
        long,
        visible_alias = "coordinator",
        value_name = "HOST:PORT",
        env = "RELUX_COORDINATOR",
        hide_env = true
    )]
    pub remote: Option<String>,
    /// The file that holds a token to try [default: RELUX_TOKEN, else the one from `relux login`]
    #[arg(
        long,
        value_name = "FILE",
        env = "RELUX_TOKEN_FILE",
        hide_env_values = true
    )]
    pub token_file: Option<PathBuf>,
    /// The folder whose disk to check [default: the suite's, else the current one]
    #[arg(long, value_name = "DIR", env = "RELUX_STATE", hide_env_values = true)]
    pub state: Option<PathBuf>,
    /// How many tests are to run here at once [default: the number of cores]
    #[arg(long, value_name = "N", env = "RELUX_SLOTS", hide_env_values = true)]
    pub slots: Option<u16>,
}

#[derive(Args)]
pub struct Login {
    #[arg(value_name = "HOST:PORT")]
    pub coordinator: String,
}

#[derive(Args)]
pub struct Attach {
    /// The run's id; it may be left out if only one run has a test that is held
    pub run: Option<String>,
    /// The test's id, or enough of it to tell
    pub test: Option<String>,
    /// Join this shell of the test, instead of opening a new one
    #[arg(long, value_name = "NAME")]
    pub shell: Option<String>,
    /// Let the test go on to its cleanup, instead of attaching
    #[arg(long, conflicts_with = "shell")]
    pub release: bool,
    #[command(flatten)]
    pub access: Access,
}

#[derive(Args)]
pub struct FleetCommand {
    #[command(subcommand)]
    pub action: FleetAction,
    #[command(flatten)]
    pub access: Access,
}

#[derive(Args)]
pub struct Access {
    /// The coordinator [default: RELUX_REMOTE, else `[fleet] remote`, else the only login]
    #[arg(long, value_name = "HOST:PORT", global = true)]
    pub remote: Option<String>,
    /// The file that holds the token [default: RELUX_TOKEN, else the one from `relux login`]
    #[arg(long, value_name = "FILE", global = true)]
    pub token_file: Option<PathBuf>,
}

#[derive(Subcommand)]
pub enum FleetAction {
    /// Show the agents, and the runs under way
    Status(List),
    /// List the runs under way and the newest others
    Runs(List),
    /// Follow a run from its start, write its run directory, and exit with its status
    Watch {
        #[command(flatten)]
        run: Collect,
        /// Whether to show the running tests live
        #[arg(long, value_enum, default_value_t)]
        progress: Progress,
    },
    /// Write a run's directory, waiting for its end if need be, and exit with its status
    Fetch(Collect),
    /// Stop a run; its cleanups still run
    Cancel { run: String },
    /// Have an agent finish its tests and exit; for admins
    Drain { agent: String },
    /// Create, list and revoke tokens; for admins
    #[command(subcommand)]
    Token(TokenAction),
}

#[derive(Args)]
pub struct List {
    #[arg(long, value_enum, default_value_t)]
    pub format: ListFormat,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, ValueEnum)]
pub enum ListFormat {
    #[default]
    Text,
    Json,
}

#[derive(Args)]
pub struct Collect {
    /// The run's id
    pub run: String,
    /// The folder to put the run directory in [default: the suite's relux/out]
    #[arg(long, value_name = "DIR")]
    pub out: Option<PathBuf>,
    /// How long to keep trying after the coordinator is lost
    #[arg(long, value_name = "DURATION", default_value = DEFAULT_RECONNECT_FOR)]
    pub reconnect_for: HumanDuration,
    #[command(flatten)]
    pub otlp: Otlp,
}

#[derive(Subcommand)]
pub enum TokenAction {
    /// Print a new token; it cannot be shown again
    Create {
        /// What lists call it, and who owns its runs
        #[arg(long)]
        name: String,
        #[arg(long, value_enum)]
        role: Role,
        /// How long it lasts, such as `90d` [default: until it is revoked]
        #[arg(long, value_name = "DURATION")]
        expires: Option<HumanDuration>,
    },
    /// List the tokens' names, roles and times
    List(List),
    /// Withdraw a token, and close the links that use it
    Revoke { name: String },
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Role {
    Agent,
    Client,
    Admin,
    Viewer,
}

/// A duration from `LEAST` to `MOST` seconds.
fn seconds<const LEAST: u64, const MOST: u64>(text: &str) -> anyhow::Result<HumanDuration> {
    let duration: HumanDuration = text.parse()?;
    anyhow::ensure!(
        (LEAST..=MOST).contains(&duration.0.as_secs()),
        "it must be from {LEAST}s to {MOST}s"
    );
    Ok(duration)
}

fn lifetime(text: &str) -> Result<Lifetime, &'static str> {
    let known = Lifetime::ALL
        .into_iter()
        .find(|lifetime| lifetime.name() == text);
    known.ok_or("expected pipe, session or link")
}
