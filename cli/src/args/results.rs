//! The commands that work on finished runs.

use std::path::PathBuf;

use clap::{Args, Subcommand, ValueEnum};
use clap_complete::ArgValueCompleter;
use relux_engine::manifest::HumanDuration;

use super::{ManifestPath, Otlp, complete};

#[derive(Args)]
pub struct History {
    /// Tests whose outcome keeps changing
    #[arg(long, group = "analysis")]
    pub flaky: bool,
    /// How often each test fails, and in what way
    #[arg(long, group = "analysis")]
    pub failures: bool,
    /// When each test last went from passing to failing
    #[arg(long, group = "analysis")]
    pub first_fail: bool,
    /// How long each test takes, and the trend
    #[arg(long, group = "analysis")]
    pub durations: bool,
    /// Write relux/out/history.html, a grid of tests by runs
    #[arg(long, group = "analysis", conflicts_with_all = ["format", "top"])]
    pub html: bool,
    /// Only the tests in these files or folders
    #[arg(long, value_name = "PATH", num_args = 1.., add = ArgValueCompleter::new(complete::sources))]
    pub tests: Vec<PathBuf>,
    /// How many of the newest runs to look at
    #[arg(long, value_name = "N", default_value_t = 10)]
    pub last: usize,
    /// Show only the first N rows
    #[arg(long, value_name = "N")]
    pub top: Option<usize>,
    #[arg(long, value_enum, default_value_t)]
    pub format: Format,
    #[command(flatten)]
    pub project: ManifestPath,
}

#[derive(Clone, Copy, Default, ValueEnum)]
pub enum Format {
    #[default]
    Human,
    Toml,
}

#[derive(Args)]
pub struct Runs {
    #[command(subcommand)]
    pub action: RunsAction,
    /// The suite's manifest [default: the nearest Relux.toml]
    #[arg(long, value_name = "FILE", global = true, add = ArgValueCompleter::new(complete::manifests))]
    pub manifest: Option<PathBuf>,
}

#[derive(Subcommand)]
pub enum RunsAction {
    /// List the runs, newest first
    List,
    /// Remove old runs; with both options, only those that neither would keep
    #[command(group = clap::ArgGroup::new("rule").required(true).multiple(true))]
    Prune {
        /// Keep the newest N
        #[arg(long, value_name = "N", group = "rule")]
        keep: Option<usize>,
        /// Keep those that started within this time, such as `30d`
        #[arg(long, value_name = "DURATION", group = "rule")]
        older_than: Option<HumanDuration>,
        /// Only say what would be removed
        #[arg(long)]
        dry_run: bool,
    },
    /// Pack a run into one .tar.gz file
    Archive {
        /// A run's id or folder [default: the latest]
        run: Option<String>,
        /// The file to write [default: the run's name, in the current folder]
        #[arg(short, long, value_name = "FILE")]
        output: Option<PathBuf>,
    },
    /// Put archived runs back into relux/out
    Restore {
        #[arg(required = true, value_name = "FILE")]
        archives: Vec<PathBuf>,
    },
}

#[derive(Args)]
pub struct Merge {
    /// The run directory to make
    pub target: PathBuf,
    /// Run directories, archives of them, or folders that hold some
    #[arg(required = true, value_name = "SOURCE")]
    pub sources: Vec<PathBuf>,
    /// Refer to the sources' logs, instead of copying them
    #[arg(long)]
    pub link: bool,
    /// Let the tests that have a result decide the exit status, though others are missing
    #[arg(long)]
    pub allow_partial: bool,
    /// Merge runs of different plans or revisions
    #[arg(long)]
    pub force: bool,
    /// Let a pass on one host replace a failure on another, if their clocks say that it was later
    #[arg(long)]
    pub trust_clocks: bool,
    /// A merge always writes both reports. These are taken so that the options of `run` can be
    /// passed on
    #[arg(long, hide = true)]
    tap: bool,
    #[arg(long, hide = true)]
    junit: bool,
    #[command(flatten)]
    pub project: ManifestPath,
}

#[derive(Args)]
pub struct Trace {
    /// A run directory, or the id of a run in relux/out [default: the latest]
    pub run: Option<PathBuf>,
    /// Write this file, which https://ui.perfetto.dev opens, instead of sending anything
    #[arg(
        short,
        long,
        visible_alias = "perfetto",
        value_name = "FILE",
        conflicts_with = "endpoint"
    )]
    pub output: Option<PathBuf>,
    #[command(flatten)]
    pub otlp: Otlp,
    #[command(flatten)]
    pub project: ManifestPath,
}
