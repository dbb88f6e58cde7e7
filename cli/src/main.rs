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
mod shell_relay;
mod tty;

use std::path::Path;
use std::process::ExitCode;

use clap::{CommandFactory, Parser};

fn main() -> ExitCode {
    relux_terminal::serve_if_called();
    let command = foreign_command().unwrap_or_else(|| {
        clap_complete::CompleteEnv::with_factory(args::Cli::command).complete();
        args::Cli::parse().command
    });
    exit::code(commands::dispatch(command))
}

/// `lux` or `megatest`, as the program's own name or as its first argument. Their flags follow
/// their own rules, so clap never sees them.
fn foreign_command() -> Option<args::Command> {
    for (position, word) in std::env::args_os().take(2).enumerate() {
        let words = || std::env::args_os().skip(position + 1).collect();
        match Path::new(&word).file_name().and_then(|name| name.to_str()) {
            Some("lux") => return Some(args::Command::Lux { words: words() }),
            Some("megatest") => return Some(args::Command::Megatest { words: words() }),
            _ => {}
        }
    }
    None
}
