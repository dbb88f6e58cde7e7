//! The command line. Each flag is defined once, here, for the parser, the help and the completions.

mod fleet;
pub mod lux;
pub mod megatest;
mod no_tests;
mod results;
mod run;

use std::ffi::OsString;
use std::num::NonZeroUsize;
use std::path::PathBuf;

use clap::{Args, Parser, Subcommand, ValueEnum};
use clap_complete::ArgValueCompleter;

pub use fleet::*;
pub use no_tests::NoTests;
pub use results::*;
pub use run::*;

use crate::completion as complete;
pub use crate::console::Progress;

const DEFAULT_RECONNECT_FOR: &str = "5m";

/// Runs Expect-style integration tests, on this machine or on a fleet
#[derive(Parser)]
#[command(name = "relux", version, max_term_width = 110)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run tests
    Run(Box<Run>),
    /// Run Lux scripts, with Lux's own flags; `relux lux --help` lists them
    Lux {
        #[arg(
            trailing_var_arg = true,
            allow_hyphen_values = true,
            value_name = "FLAG_OR_FILE"
        )]
        words: Vec<OsString>,
    },
    /// Run a Megatest area, with Megatest's own flags; `relux megatest -h` lists them
    Megatest {
        #[arg(
            trailing_var_arg = true,
            allow_hyphen_values = true,
            value_name = "FLAG"
        )]
        words: Vec<OsString>,
    },
    /// Open a shell in a test that --hold has kept alive
    Attach(Attach),
    /// Show how tests would be partitioned and scheduled, without running them
    Plan(Plan),
    /// Look for errors in tests without running them
    Check(Check),
    /// Start a suite in the current folder
    Init,
    /// Add a test, an effect or a library to the suite; with no option, the same as `init`
    New(New),
    /// Show what past runs say about flakiness, failures and durations
    History(History),
    /// List, prune, archive and restore the runs in relux/out
    Runs(Runs),
    /// Join shards and other partial runs into one run directory
    Merge(Merge),
    /// Send a finished run's trace to a collector, or write it for Perfetto
    Trace(Trace),
    /// Show how a file is read
    #[command(subcommand)]
    Dump(Dump),
    /// Set up tab completion
    Completions(Completions),
    /// Write the man pages and the completion scripts, for a package
    #[command(hide = true)]
    Manual { folder: PathBuf },
    /// Check that this host can run tests and reach its coordinator
    Doctor(Doctor),
    /// Ask a coordinator or agent on this host whether it is well; for health checks
    #[command(mut_args(or_from_variable))]
    Health(Health),
    /// Take runs from clients and hand their tests to agents
    #[command(mut_args(or_from_variable))]
    Coordinator(Coordinator),
    /// Run tests for a coordinator
    #[command(mut_args(or_from_variable))]
    Agent(Agent),
    /// Look at and manage a coordinator's agents, runs and tokens
    Fleet(FleetCommand),
    /// Keep a token for a coordinator; it is read from the terminal or from standard input
    Login(Login),
}

#[derive(Args)]
pub struct ManifestPath {
    /// The suite's manifest [default: the nearest Relux.toml]
    #[arg(long, value_name = "FILE", add = ArgValueCompleter::new(complete::manifests))]
    pub manifest: Option<PathBuf>,
}

#[derive(Args)]
pub struct Check {
    /// Files or folders [default: all of relux/tests]
    #[arg(value_name = "PATH", add = ArgValueCompleter::new(complete::sources))]
    pub paths: Vec<PathBuf>,
    #[command(flatten)]
    pub project: ManifestPath,
}

#[derive(Args)]
pub struct Plan {
    /// A file or folder of tests; may be repeated [default: all of relux/tests]
    #[arg(short, long = "file", value_name = "PATH", add = ArgValueCompleter::new(complete::sources))]
    pub files: Vec<PathBuf>,
    /// Estimate the wall time for this many slots [default: `[run] jobs`]
    #[arg(long, value_name = "N")]
    pub slots: Option<NonZeroUsize>,
    #[command(flatten)]
    pub sharding: Sharding,
    /// Show what a fleet would be sent and why, and what would differ there
    #[arg(long, conflicts_with = "slots")]
    pub shipping: bool,
    /// `dot` gives the effect graph, for Graphviz
    #[arg(long, value_enum, default_value_t)]
    pub format: PlanFormat,
    #[command(flatten)]
    pub project: ManifestPath,
}

#[derive(Clone, Copy, Default, ValueEnum)]
pub enum PlanFormat {
    #[default]
    Text,
    Json,
    Dot,
}

#[derive(Args)]
#[group(multiple = false)]
pub struct New {
    /// Write relux/tests/PATH.relux
    #[arg(long, value_name = "PATH", add = ArgValueCompleter::new(complete::test_folders))]
    pub test: Option<String>,
    /// Write relux/lib/PATH.relux, with an effect
    #[arg(long, value_name = "PATH", add = ArgValueCompleter::new(complete::library_folders))]
    pub effect: Option<String>,
    /// Write relux/lib/PATH.relux, with functions
    #[arg(long, value_name = "PATH", add = ArgValueCompleter::new(complete::library_folders))]
    pub lib: Option<String>,
}

#[derive(Subcommand)]
pub enum Dump {
    /// The pieces that a file is cut into
    Tokens {
        #[arg(add = ArgValueCompleter::new(complete::sources))]
        file: PathBuf,
    },
    /// A file's syntax tree
    Ast {
        #[arg(add = ArgValueCompleter::new(complete::sources))]
        file: PathBuf,
    },
    /// The tests of some files, with their dialect, effects and conditions resolved
    Ir {
        #[arg(required = true, add = ArgValueCompleter::new(complete::sources))]
        files: Vec<PathBuf>,
    },
}

#[derive(Args)]
pub struct Completions {
    /// The shell [default: $SHELL, else bash]
    #[arg(long, value_enum)]
    pub shell: Option<CompletionShell>,
    /// Write the script, instead of showing it
    #[arg(long)]
    pub install: bool,
    /// The file or folder to write it to; zsh has no default
    #[arg(long)]
    pub path: Option<PathBuf>,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum CompletionShell {
    /// Bourne Again SHell
    Bash,
    /// Z SHell
    Zsh,
    /// Friendly Interactive SHell
    Fish,
}

/// Lets `RELUX_MAX_STORE` stand in for `--max-store`.
fn or_from_variable(flag: clap::Arg) -> clap::Arg {
    match flag.get_long().filter(|_| !flag.is_hide_set()) {
        Some(name) => {
            let variable = format!("RELUX_{}", name.to_uppercase().replace('-', "_"));
            flag.env(variable).hide_env_values(true)
        }
        None => flag,
    }
}

/// A number greater than `FLOOR`.
fn above<const FLOOR: u8>(text: &str) -> anyhow::Result<f64> {
    match text.parse::<f64>() {
        Ok(number) if number.is_finite() && number > f64::from(FLOOR) => Ok(number),
        _ => anyhow::bail!("it must be a number greater than {FLOOR}.0"),
    }
}

fn label(text: &str) -> Result<(String, String), &'static str> {
    match text.split_once('=') {
        Some((key, value)) if !key.is_empty() => Ok((key.to_owned(), value.to_owned())),
        _ => Err("expected KEY=VALUE"),
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_definitions_are_consistent() {
        <super::Cli as clap::CommandFactory>::command().debug_assert();
    }
}
