//! The `relux` binary: arguments, the console, and the list of formats.

mod args;
mod commands;
mod completion;
mod connect;
mod console;
mod debugger;
mod exit;
mod formats;
mod health;
mod launched_agent;
mod logging;
mod selection;
mod sharding;
mod tty;

use std::process::ExitCode;

use clap::{CommandFactory, Parser};

fn main() -> ExitCode {
    relux_terminal::serve_if_called();
    let mut words = std::env::args_os();
    // Lux's and Megatest's flags follow their own rules, so clap never sees them.
    let mut next_name = || {
        Some(
            std::path::Path::new(&words.next()?)
                .file_name()?
                .to_str()?
                .to_owned(),
        )
    };
    match next_name()
        .filter(|program| program == "lux" || program == "megatest")
        .or_else(next_name)
        .as_deref()
    {
        Some("lux") => {
            return exit::code(commands::dispatch(args::Command::Lux {
                words: words.collect(),
            }));
        }
        Some("megatest") => {
            return exit::code(commands::dispatch(args::Command::Megatest {
                words: words.collect(),
            }));
        }
        _ => {}
    }
    clap_complete::CompleteEnv::with_factory(args::Cli::command).complete();
    exit::code(commands::dispatch(args::Cli::parse().command))
}
