//! The command line of `relux megatest`: Megatest's flags, with one dash, and ours, with two, which
//! clap reads.

use std::collections::BTreeMap;
use std::ffi::OsString;

use anyhow::{Context, Result, anyhow, bail};
use clap::{Arg, CommandFactory, Parser};

use super::{Fleet, NoTests, Reports};

/// Megatest's flags that stand alone.
const SWITCHES: &str = "-run -run-wait -clean-cache -no-cache -v -q -preclean -rerun-clean \
    -rerun-all -remove-runs -test-status -load-test-data -set-values -test-paths -list-targets \
    -show-config -show-runconfig -h -help -version";

/// Megatest's flags that take the next word. So does any `:key`.
const WITH_A_VALUE: &str = "-target -reqtarg -runname -testpatt -runtests -tagexpr -setvars \
    -rerun -list-runs -state -status -log -debug -set-state-status -step -runstep -logpro -m \
    -setlog -set-toplog -test-files -section -var";

const MEGATEST_FLAGS: &str = "Megatest's flags:
  Run       -run -target T -runname R [-testpatt P] [-tagexpr TAGS] [-setvars A=1,B=2] \
                [-preclean] [-log FILE]
            -reqtarg T  -runtests P  -rerun STATUSES  -rerun-clean  -rerun-all
  Look      -list-runs R [-target T] [-testpatt P] [-state A,B] [-status A,B]  -list-targets
            -test-paths  -test-files GLOB  -show-config  -show-runconfig [-section S -var V]
  Change    -set-state-status STATE,STATUS  -remove-runs   (with -target, -runname and -testpatt)
  In a test -step NAME :state S :status X  -test-status :state S :status X  \
                -runstep NAME [-logpro F] CMD
            -load-test-data  -set-values :category C :variable V :value X :expected E :tol T";

/// Runs a Megatest area, here or on a fleet
#[derive(Parser)]
#[command(name = "megatest", override_usage = "megatest FLAG...")]
#[command(after_help = MEGATEST_FLAGS, max_term_width = 110)]
#[command(no_binary_name = true, mut_arg("detach", |arg| arg.hide(true)))]
pub struct Extensions {
    /// Set a variable for the jobs, or send one of yours to the agents; may be repeated
    #[arg(long, value_name = "NAME[=VALUE]")]
    pub env: Vec<OsString>,
    /// What to do if -testpatt and -tagexpr select no test
    #[arg(long, value_enum, value_name = "RESULT", default_value_t)]
    pub no_tests: NoTests,
    /// Run nothing, but show what a fleet would be sent and why
    #[arg(long)]
    pub shipping: bool,
    /// The options for the run's reports.
    #[command(flatten, next_help_heading = "Reports")]
    pub reports: Reports,
    /// The options that say where the jobs run.
    #[command(flatten, next_help_heading = "Fleet")]
    pub fleet: Fleet,
}

/// A command line of `relux megatest`, once read.
pub struct Flags {
    /// Megatest's flags with their values. A switch has an empty value. `:state` is here as
    /// `-state`, and other `:key`s as they came.
    pub given: BTreeMap<String, String>,
    /// The words of the command of `-runstep`.
    pub step_command: Vec<String>,
    /// Our own options.
    pub extensions: Extensions,
}

impl Flags {
    /// Reads the words that follow the command's name.
    pub fn parse(words: Vec<OsString>) -> Result<Self> {
        let words: Vec<String> = words.into_iter().map(into_utf8).collect::<Result<_>>()?;
        let mut words = words.into_iter().peekable();
        let command = Extensions::command();

        let mut given = BTreeMap::new();
        let mut step_command = Vec::new();
        let mut extension_words = Vec::new();
        while let Some(word) = words.next() {
            let flag = usual_spelling(word);
            if is_listed(WITH_A_VALUE, &flag) || flag.starts_with(':') {
                let Some(value) = words.next() else {
                    bail!("{flag} needs a value");
                };
                given.insert(flag, value);
            } else if is_listed(SWITCHES, &flag) && step_command.is_empty() {
                given.insert(flag, String::new());
            } else if given.contains_key("-runstep") {
                step_command.push(flag);
            } else if let Some(option) = find_extension(&command, &flag) {
                let lacks_value = option.get_action().takes_values() && !flag.contains('=');
                extension_words.push(flag);
                if lacks_value
                    && let Some(value) = words.next_if(|next| !next.starts_with(['-', ':']))
                {
                    extension_words.push(value);
                }
            } else {
                bail!("`{flag}` is not supported; `megatest -h` lists the flags that are");
            }
        }

        let extensions = Extensions::try_parse_from(extension_words).map_err(without_usage)?;
        Ok(Self {
            given,
            step_command,
            extensions,
        })
    }

    /// The value of a flag, if it was given.
    pub fn get(&self, flag: &str) -> Option<&str> {
        self.given.get(flag).map(String::as_str)
    }

    /// The value of a flag that must be given.
    pub fn need(&self, flag: &str) -> Result<&str> {
        self.get(flag).with_context(|| format!("{flag} is missing"))
    }

    /// Whether a flag was given.
    pub fn has(&self, flag: &str) -> bool {
        self.given.contains_key(flag)
    }

    /// Whether any of these flags was given.
    pub fn has_any(&self, flags: &[&str]) -> bool {
        flags.iter().any(|flag| self.has(flag))
    }

    /// The value of `-reqtarg`, or else of `-target`.
    pub fn target(&self) -> Option<&str> {
        self.get("-reqtarg").or(self.get("-target"))
    }

    /// The target, for a command that must have one.
    pub fn need_target(&self) -> Result<&str> {
        self.target().context("-target is missing")
    }
}

fn into_utf8(word: OsString) -> Result<String> {
    word.into_string()
        .map_err(|word| anyhow!("{} is not UTF-8", word.display()))
}

/// Gives a flag that has two spellings the one that the rest of the code looks for.
fn usual_spelling(word: String) -> String {
    match word.as_str() {
        ":runname" | ":state" | ":status" => word.replace(':', "-"),
        "--help" => "-help".to_owned(),
        _ => word,
    }
}

fn is_listed(list: &str, flag: &str) -> bool {
    list.split(' ').any(|known| known == flag)
}

/// The option of ours that `--name` or `--name=value` stands for. `--detach` is not offered: the
/// command must stay to keep the area's records.
fn find_extension<'a>(command: &'a clap::Command, word: &str) -> Option<&'a Arg> {
    if word == "--detach" {
        return None;
    }
    let name = word.strip_prefix("--")?.split('=').next()?;
    command
        .get_arguments()
        .find(|option| option.get_long() == Some(name))
}

/// Keeps the first paragraph of clap's error. Its usage and hints do not know Megatest's flags.
fn without_usage(error: clap::Error) -> anyhow::Error {
    let text = error.to_string();
    let text = text.trim_start_matches("error: ");
    let first_paragraph = text.split_once("\n\n").map_or(text, |(first, _)| first);
    anyhow!("{first_paragraph}")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(line: &str) -> Result<Flags> {
        Flags::parse(line.split(' ').map(OsString::from).collect())
    }

    #[test]
    fn our_options_may_stand_among_megatests_flags() {
        let flags = parse("--env A=1 -run :runname r --env=B -target t").unwrap();
        assert_eq!(flags.extensions.env, ["A=1", "B"]);
        assert_eq!(flags.get("-runname"), Some("r"));
        assert_eq!(flags.target(), Some("t"));
    }

    #[test]
    fn a_switch_in_the_command_of_a_step_belongs_to_that_command() {
        let flags = parse("-runstep s -q grep -v x").unwrap();
        assert_eq!(flags.step_command, ["grep", "-v", "x"]);
        assert!(flags.has("-q") && !flags.has("-v"));
    }

    #[test]
    fn an_unknown_flag_is_refused_by_name() {
        for flag in ["-repl", "--detach"] {
            let error = parse(flag).err().unwrap().to_string();
            assert!(error.starts_with(&format!("`{flag}` is not supported")));
        }
    }
}
