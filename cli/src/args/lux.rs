//! The command line of `relux lux`: Lux's flags, by Lux's rules, and among them ours, which clap
//! reads.

use std::ffi::OsString;
use std::iter::Peekable;
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow, bail};
use clap::{CommandFactory, Parser};
use relux_lux::settings::{Layer, split_value};

use super::{Fleet, Hold, Isolation, NoTests, Otlp, Sharding};

/// Lux's flags that make no sense without its Erlang system.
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

/// The part of the help that lists the flags which clap does not know.
const LUX_FLAGS: &str = "\
Lux's flags, as --name=value or --name value, also from LUX_FLAGS and LUX_SYSTEM_FLAGS:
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
#[command(name = "lux", override_usage = USAGE, after_help = LUX_FLAGS, max_term_width = 110)]
#[command(no_binary_name = true, args_override_self = true)]
#[command(mut_arg("detach", |arg| arg.hide(true)))]
pub struct Extensions {
    /// How many scripts to run at once; on a fleet, on each agent
    #[arg(short, long, value_name = "N")]
    pub jobs: Option<usize>,
    /// `full` gives each script its own network, processes, /tmp and view of the files
    /// [default: process]
    #[arg(long, value_enum)]
    pub isolation: Option<Isolation>,
    /// Set a variable in the scripts' environment, or send one of yours to the agents; may be
    /// repeated
    #[arg(long, value_name = "NAME[=VALUE]")]
    pub env: Vec<OsString>,
    /// What to do if --file_pattern or --case_subset selects no script, or --rerun finds no run
    #[arg(long, value_enum, value_name = "RESULT", default_value_t)]
    pub no_tests: NoTests,
    /// Run nothing, but show what a fleet would be sent and why
    #[arg(long)]
    pub shipping: bool,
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

/// What a command line asks for.
pub enum Task {
    /// Running or listing scripts.
    Scripts,
    /// `--help`.
    Help,
    /// `--version`.
    Version,
    /// `--merge`, with its target.
    Merge(PathBuf),
    /// `--history`, with its target.
    History(PathBuf),
    /// `--annotate`, with its log.
    Annotate(PathBuf),
}

/// A command line that has been read.
pub struct Invocation {
    /// What it asks for.
    pub task: Task,
    /// Lux's flags.
    pub flags: Layer,
    /// Our own flags.
    pub extensions: Extensions,
    /// The words after the flags.
    pub files: Vec<PathBuf>,
}

impl Invocation {
    /// Reads `LUX_FLAGS`, `LUX_SYSTEM_FLAGS` and then `arguments`. Of two flags the last wins.
    pub fn parse(arguments: Vec<OsString>) -> Result<Self> {
        let mut words = Vec::new();
        for variable in ["LUX_FLAGS", "LUX_SYSTEM_FLAGS"] {
            if let Ok(flags) = std::env::var(variable) {
                words.extend(flags.split_whitespace().map(str::to_owned));
            }
        }
        for argument in arguments {
            match argument.into_string() {
                Ok(word) => words.push(word),
                Err(argument) => bail!("{} is not UTF-8", argument.display()),
            }
        }
        Self::from_words(words)
    }

    fn from_words(words: Vec<String>) -> Result<Self> {
        let mut reader = FlagReader {
            words: words.into_iter().peekable(),
            command: Extensions::command(),
            task: Task::Scripts,
            flags: Layer::default(),
            ours: Vec::new(),
        };
        reader.read_flags()?;
        let extensions = Extensions::try_parse_from(reader.ours).map_err(without_usage)?;

        let files: Vec<PathBuf> = reader.words.map(PathBuf::from).collect();
        for file in &files {
            if file.to_string_lossy().starts_with('-') && !file.exists() {
                bail!("{} is no file; flags come before the files", file.display());
            }
        }
        Ok(Self {
            task: reader.task,
            flags: reader.flags,
            extensions,
            files,
        })
    }
}

/// Sorts the flags at the start of a command line into Lux's and ours.
struct FlagReader {
    /// The words that have not been read.
    words: Peekable<std::vec::IntoIter<String>>,
    /// The definition of our own flags.
    command: clap::Command,
    task: Task,
    flags: Layer,
    /// Our own flags and their values, for clap.
    ours: Vec<String>,
}

impl FlagReader {
    /// Reads up to the first file, or up to and with a `--`.
    fn read_flags(&mut self) -> Result<()> {
        while let Some(flag) = self.words.next_if(|word| word.starts_with('-')) {
            let (name, value) = split_value(&flag);
            let name = name.trim_start_matches('-');
            match name {
                "" => break,
                "h" | "help" => self.task = Task::Help,
                "version" => self.task = Task::Version,
                "merge" => self.task = Task::Merge(self.path_for(name, value)?),
                "history" => self.task = Task::History(self.path_for(name, value)?),
                "annotate" => self.task = Task::Annotate(self.path_for(name, value)?),
                "d" | "debug" if value == Some("false") => {}
                "d" | "debug" => self.ours.push("--debug".to_owned()),
                "hold" | "shipping" => self.ours.push(flag),
                "detach" => bail!("--detach works only with `relux run`"),
                _ if ERLANG_ONLY.contains(&name) => {
                    bail!("--{name} concerns only Lux's Erlang system, and this is not one")
                }
                _ if flag.starts_with("-j") || self.is_ours(name) => {
                    let has_value = value.is_some() || (flag.starts_with("-j") && name != "j");
                    self.ours.push(flag.clone());
                    if !has_value {
                        self.take_our_value(name);
                    }
                }
                _ => self
                    .flags
                    .take_flag(&flag, &mut self.words)
                    .map_err(|why| anyhow!("{why}\n`lux --help` lists the flags"))?,
            }
        }
        Ok(())
    }

    /// The path that a flag has after its `=`, or else as the next word.
    fn path_for(&mut self, name: &str, value: Option<&str>) -> Result<PathBuf> {
        match value.map(str::to_owned).or_else(|| self.words.next()) {
            Some(word) => Ok(word.into()),
            None => bail!("Bad argument: {name} needs a value"),
        }
    }

    fn is_ours(&self, name: &str) -> bool {
        self.command
            .get_arguments()
            .any(|arg| arg.get_long() == Some(name))
    }

    /// Takes the next word as the value of our flag `name`.
    fn take_our_value(&mut self, name: &str) {
        // A bare `--remote` may stand right before the files.
        let is_value = |word: &String| {
            name != "remote" || !(word.starts_with('-') || Path::new(word).exists())
        };
        if let Some(value) = self.words.next_if(is_value) {
            self.ours.push(value);
        }
    }
}

/// Cuts clap's message down to its first paragraph, since its usage line is not Lux's.
fn without_usage(error: clap::Error) -> anyhow::Error {
    let text = error.to_string();
    let message = text.trim_start_matches("error: ");
    anyhow!("{}", message.split("\n\n").next().unwrap_or(message))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(line: &str) -> Result<Invocation> {
        Invocation::from_words(line.split(' ').map(str::to_owned).collect())
    }

    #[test]
    fn our_flags_stand_among_those_of_lux() {
        let invocation = parse("-j 3 --timeout 5 -d --env A=1 --junit a.lux t").unwrap();
        assert_eq!(invocation.extensions.jobs, Some(3));
        assert!(invocation.extensions.debug);
        assert_eq!(invocation.extensions.env, ["A=1"]);
        assert_eq!(invocation.flags.last("timeout"), Some("5"));
        assert_eq!(invocation.files, [Path::new("a.lux"), Path::new("t")]);
    }

    #[test]
    fn a_flag_after_a_file_is_refused() {
        let error = parse("a.lux --junit").err().unwrap();
        assert_eq!(
            error.to_string(),
            "--junit is no file; flags come before the files"
        );
    }
}
