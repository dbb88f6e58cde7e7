//! The `relux` binary: arguments, the client's side of a run, and the console.

mod args;
mod client;
mod commands;
mod console;
mod exit;
mod selection;
mod sharding;
mod signals;
mod telemetry;

use std::process::ExitCode;

use clap::{CommandFactory, Parser};

fn main() -> ExitCode {
    relux_terminal::serve_if_called();
    clap_complete::CompleteEnv::with_factory(args::Cli::command).complete();
    exit::code(commands::dispatch(args::Cli::parse().command))
}
