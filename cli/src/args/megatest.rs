//! The command line of `relux megatest`: Megatest's flags, with one dash, and ours, with two, which clap reads.

use std::collections::BTreeMap;
use std::ffi::OsString;

use anyhow::{Context, Result, anyhow, bail};
use clap::{CommandFactory, Parser};

use super::{Fleet, Reports};

const SWITCHES: &str = "-run -run-wait -clean-cache -no-cache -v -q -preclean -rerun-clean -rerun-all -remove-runs -test-status \
    -load-test-data -set-values -test-paths -list-targets -show-config -show-runconfig -h -help -version";

const WITH_A_VALUE: &str = "-target -reqtarg -runname -testpatt -runtests -tagexpr -setvars -rerun -list-runs -state -status -log \
    -debug -set-state-status -step -runstep -logpro -m -setlog -set-toplog -test-files -section -var";

const MEGATEST_FLAGS: &str = "Megatest's flags:
  Run       -run -target T -runname R [-testpatt P] [-tagexpr TAGS] [-setvars A=1,B=2] [-preclean] [-log FILE]
            -reqtarg T  -runtests P  -rerun STATUSES  -rerun-clean  -rerun-all
  Look      -list-runs R [-target T] [-testpatt P] [-state A,B] [-status A,B]  -list-targets
            -test-paths  -test-files GLOB  -show-config  -show-runconfig [-section S -var V]
  Change    -set-state-status STATE,STATUS  -remove-runs   (with -target, -runname and -testpatt)
  In a test -step NAME :state S :status X  -test-status :state S :status X  -runstep NAME [-logpro F] CMD
            -load-test-data  -set-values :category C :variable V :value X :expected E :tol T";

/// Runs a Megatest area, here or on a fleet
#[derive(Parser)]
#[command(name = "megatest", override_usage = "megatest FLAG...", after_help = MEGATEST_FLAGS, max_term_width = 110)]
#[command(no_binary_name = true, mut_arg("detach", |it| it.hide(true)))]
pub struct Extensions {
    /// Set a variable for the jobs, or send one of yours to the agents; may be repeated
    #[arg(long, value_name = "NAME[=VALUE]")]
    pub env: Vec<OsString>,
    #[command(flatten, next_help_heading = "Reports")]
    pub reports: Reports,
    #[command(flatten, next_help_heading = "Fleet")]
    pub fleet: Fleet,
}

pub struct Flags {
    /// A switch has an empty value. `:state` is here as `-state`, and other `:key`s as they came.
    pub given: BTreeMap<String, String>,
    /// The command of `-runstep`.
    pub rest: Vec<String>,
    pub extensions: Extensions,
}

impl Flags {
    pub fn parse(words: Vec<OsString>) -> Result<Self> {
        let words = words.into_iter().map(|it| {
            it.into_string()
                .map_err(|it| anyhow!("{} is not UTF-8", it.display()))
        });
        let mut words = words.collect::<Result<Vec<_>>>()?.into_iter().peekable();
        let (mut given, mut rest, mut ours, command) = (
            BTreeMap::new(),
            Vec::new(),
            Vec::new(),
            Extensions::command(),
        );
        let is_in = |list: &str, flag: &str| list.split(' ').any(|known| known == flag);
        while let Some(word) = words.next() {
            let flag = if let ":runname" | ":state" | ":status" | "--help" = &*word {
                format!("-{}", word[1..].trim_start_matches('-'))
            } else {
                word
            };
            let own = command.get_arguments().find(|it| {
                it.get_long()
                    .is_some_and(|long| flag.split('=').next() == Some(&format!("--{long}")))
            });
            if is_in(WITH_A_VALUE, &flag) || flag.starts_with(':') {
                let value = words
                    .next()
                    .with_context(|| format!("{flag} needs a value"))?;
                given.insert(flag, value);
            } else if is_in(SWITCHES, &flag) && rest.is_empty() {
                given.insert(flag, String::new());
            } else if given.contains_key("-runstep") {
                rest.push(flag);
            } else if let Some(own) = own.filter(|_| flag != "--detach") {
                let value = words.next_if(|next| {
                    own.get_action().takes_values()
                        && !flag.contains('=')
                        && !next.starts_with(['-', ':'])
                });
                ours.extend([flag].into_iter().chain(value));
            } else {
                bail!("`{flag}` is not supported; `megatest -h` lists the flags that are");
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
        Ok(Self {
            given,
            rest,
            extensions: Extensions::try_parse_from(ours).map_err(first_line)?,
        })
    }

    pub fn get(&self, flag: &str) -> Option<&str> {
        self.given.get(flag).map(String::as_str)
    }

    pub fn has(&self, flags: &[&str]) -> bool {
        flags.iter().any(|flag| self.given.contains_key(*flag))
    }

    pub fn need(&self, flag: &str) -> Result<&str> {
        self.get(flag).with_context(|| format!("{flag} is missing"))
    }

    pub fn target(&self) -> Option<&str> {
        self.get("-reqtarg").or(self.get("-target"))
    }
}
