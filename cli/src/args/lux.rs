//! The command line of `relux lux`: Lux's flags, by Lux's rules, and among them ours, which clap reads.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow, bail};
use clap::{CommandFactory, Parser};
use relux_lux::settings::Layer;

use super::{Fleet, Hold, Isolation, Otlp, Sharding};

const ERLANG_ONLY: [&str; 9] = [
    "reltool",
    "xref",
    "install",
    "make",
    "markdown",
    "root_dir",
    "internal_debug",
    "suite_trace",
    "event_trace",
];

const USAGE: &str = "lux [FLAG]... FILE_OR_FOLDER...
       lux --rerun=RESULT [LOG_FOLDER]...
       lux --merge TARGET LOG_FOLDER...
       lux --history TARGET [[SUITE::]LOG_FOLDER]...
       lux --annotate LOG_FILE";

const LUX_FLAGS: &str = "Lux's flags, as --name=value or --name value, also from LUX_FLAGS and LUX_SYSTEM_FLAGS:
  Selection  --mode execute|validate|expand|list|list_dir|doc  --doc LEVEL  --rerun RESULT (-r)
             --file_pattern  --case_subset  --skip  --skip_unless  --skip_skip  --require
             --unstable  --unstable_unless  --skip_unstable  --fail_when_warning
  Settings   --var NAME=VALUE  --config_dir  --config_name  --hostname  --post_case FILE
  Times      --timeout  --case_timeout  --suite_timeout  --cleanup_timeout  --flush_timeout
             --poll_timeout  --multiplier  --risky_threshold
  Shells     --newshell  --shell_cmd  --shell_args  --shell_prompt_cmd  --shell_prompt_regexp
             --pattern_mode  --line_term
  Logs       --log_dir  --extend_run  --junit  --tap FILE (-t)  --case_prefix  --suite  --run  --revision
             --progress silent|summary|brief|doc|compact|verbose (-c, -v)";

/// Runs Lux scripts, here or on a fleet
#[derive(Parser)]
#[command(name = "lux", override_usage = USAGE, after_help = LUX_FLAGS, args_override_self = true, max_term_width = 110)]
#[command(no_binary_name = true, mut_arg("detach", |it| it.hide(true)))]
pub struct Extensions {
    /// How many scripts to run at once; on a fleet, on each agent
    #[arg(short, long, value_name = "N")]
    pub jobs: Option<usize>,
    /// `full` gives each script its own network, processes, /tmp and view of the files [default: process]
    #[arg(long, value_enum)]
    pub isolation: Option<Isolation>,
    /// Set a variable in the scripts' environment, or send one of yours to the agents; may be repeated
    #[arg(long, value_name = "NAME[=VALUE]")]
    pub env: Vec<OsString>,
    /// Pause before each script, and take debugger commands; `help` lists them (-d)
    #[arg(long)]
    pub debug: bool,
    /// Debug, beginning each script with the commands in this file
    #[arg(long = "debug_file", value_name = "FILE")]
    pub debug_file: Option<PathBuf>,
    #[command(flatten)]
    pub hold: Hold,
    #[command(flatten)]
    pub sharding: Sharding,
    #[command(flatten)]
    pub otlp: Otlp,
    #[command(flatten, next_help_heading = "Fleet")]
    pub fleet: Fleet,
}

pub enum Task {
    Scripts,
    Help,
    Version,
    Merge(PathBuf),
    History(PathBuf),
    Annotate(PathBuf),
}

pub struct Invocation {
    pub task: Task,
    pub flags: Layer,
    pub extensions: Extensions,
    pub files: Vec<PathBuf>,
}

impl Invocation {
    pub fn parse(arguments: Vec<OsString>) -> Result<Self> {
        let inherited =
            ["LUX_FLAGS", "LUX_SYSTEM_FLAGS"].map(|name| std::env::var(name).unwrap_or_default());
        let given = arguments.into_iter().map(|it| {
            it.into_string()
                .map_err(|it| anyhow!("{} is not UTF-8", it.display()))
        });
        let inherited = inherited
            .iter()
            .flat_map(|it| it.split_whitespace())
            .map(|word| Ok(word.to_owned()));
        let mut words = inherited
            .chain(given)
            .collect::<Result<Vec<_>>>()?
            .into_iter()
            .peekable();
        let (mut task, mut flags, mut ours, command) = (
            Task::Scripts,
            Layer::default(),
            Vec::new(),
            Extensions::command(),
        );
        while let Some(flag) = words.next_if(|word| word.starts_with('-')) {
            let (name, value) = flag
                .split_once('=')
                .map_or((&*flag, None), |(name, value)| (name, Some(value)));
            let name = name.trim_start_matches('-');
            let mut path = || {
                let word = value.map(str::to_owned).or_else(|| words.next());
                word.map(PathBuf::from)
                    .ok_or_else(|| anyhow!("Bad argument: {name} needs a value"))
            };
            match name {
                "" => break,
                "h" | "help" => task = Task::Help,
                "version" => task = Task::Version,
                "merge" => task = Task::Merge(path()?),
                "history" => task = Task::History(path()?),
                "annotate" => task = Task::Annotate(path()?),
                "d" | "debug" => {
                    ours.extend((value != Some("false")).then(|| "--debug".to_owned()))
                }
                "hold" => ours.push(flag),
                "detach" => bail!("--detach works only with `relux run`"),
                _ if ERLANG_ONLY.contains(&name) => {
                    bail!("--{name} concerns only Lux's Erlang system, and this is not one")
                }
                _ if flag.starts_with("-j")
                    || command
                        .get_arguments()
                        .any(|it| it.get_long() == Some(name)) =>
                {
                    // A bare `--remote` may stand right before the files.
                    let is_value = |word: &String| {
                        name != "remote" || !word.starts_with('-') && !Path::new(word).exists()
                    };
                    let has_value = value.is_some() || flag.starts_with("-j") && name != "j";
                    let next = if has_value {
                        None
                    } else {
                        words.next_if(is_value)
                    };
                    ours.extend([flag].into_iter().chain(next));
                }
                _ => flags
                    .take_flag(&flag, &mut words)
                    .map_err(|why| anyhow!("{why}\n`lux --help` lists the flags"))?,
            }
        }
        let first_line = |error: clap::Error| {
            anyhow!(
                "{}",
                error
                    .to_string()
                    .trim_start_matches("error: ")
                    .split("\n\n")
                    .next()
                    .unwrap_or_default()
            )
        };
        let (extensions, files) = (
            Extensions::try_parse_from(ours).map_err(first_line)?,
            Vec::from_iter(words.map(PathBuf::from)),
        );
        if let Some(late) = files
            .iter()
            .find(|file| file.to_string_lossy().starts_with('-') && !file.exists())
        {
            bail!("{} is no file; flags come before the files", late.display());
        }
        Ok(Self {
            task,
            flags,
            extensions,
            files,
        })
    }
}
