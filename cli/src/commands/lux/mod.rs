//! `relux lux`, and the binary when it is called as `lux`.
//!
//! | Module | Job |
//! |---|---|
//! | `scripts` | finds and loads the scripts, and lists them |
//! | `execute` | hands them to the run driver |
//! | `reports` | `--merge`, `--history` and `--annotate`, which work on earlier logs |

mod execute;
mod reports;
mod scripts;

use std::ffi::OsString;

use anyhow::{Context, Result};
use clap::CommandFactory;
use relux_client::driver::CommandStart;
use relux_lux::LuxSuite;
use relux_model::status::Status;

use crate::args::lux::{Extensions, Invocation, Task};
use crate::console;
use crate::selection::caller_env;
use scripts::ScriptSelection;

/// Carries out a command line of Lux's. `words` are those after `lux`.
pub async fn lux(words: Vec<OsString>) -> Result<Status> {
    let start = CommandStart::now();
    let Invocation {
        task,
        flags,
        extensions,
        files,
    } = Invocation::parse(words)?;
    let cwd = std::env::current_dir().context("cannot tell the current folder")?;
    let settings = LuxSuite::settings(flags, &cwd, &caller_env())?;

    match task {
        Task::Scripts => {
            let selection = ScriptSelection::find(cwd, settings, extensions, &files)?;
            return selection.list_or_run(start).await;
        }
        Task::Help => console::print(&Extensions::command().render_help().to_string()),
        Task::Version => console::print(&format!("3.0 (relux {})\n", env!("CARGO_PKG_VERSION"))),
        Task::Annotate(log) => reports::annotate(&log, &cwd)?,
        Task::Merge(target) => reports::merge(&target, &files, &settings, &cwd)?,
        Task::History(target) => reports::history(&target, &files, &settings, &cwd)?,
    }
    Ok(Status::Ok)
}
