//! The `relux` binary: arguments, the client's side of a run, and the console.

mod args;
mod client;
mod commands;
mod console;
mod debugger;
mod exit;
mod health;
mod languages;
mod launch;
mod selection;
mod sharding;
mod signals;
mod telemetry;
mod tty;

use std::process::ExitCode;

use clap::{CommandFactory, Parser};

fn main() -> ExitCode {
    relux_terminal::serve_if_called();
    let mut words = std::env::args_os();
    // Lux's flags follow its own rules, so clap never sees them.
    let is_called_as_lux = words.next().is_some_and(|program| std::path::Path::new(&program).ends_with("lux"));
    if is_called_as_lux || words.next().is_some_and(|command| command == "lux") {
        return exit::code(commands::dispatch(args::Command::Lux { words: words.collect() }));
    }
    clap_complete::CompleteEnv::with_factory(args::Cli::command).complete();
    exit::code(commands::dispatch(args::Cli::parse().command))
}
