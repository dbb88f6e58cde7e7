//! `relux megatest`, and the binary when it is called as `megatest`.

mod calls;
mod queries;
mod run;

use std::ffi::OsString;
use std::fs::File;

use anyhow::{Context, Result, bail, ensure};
use clap::CommandFactory;
use relux_client::environment::given_variables;
use relux_megatest::{Area, Invocation};
use relux_model::status::Status;

use crate::args::megatest::{Extensions, Flags};
use crate::console;
use crate::exit::{self, wrong_usage};
use crate::selection::caller_env;

/// The flags that start a run.
const RUN_FLAGS: [&str; 4] = ["-run", "-runtests", "-rerun-clean", "-rerun-all"];

/// `-runstep` exits with its step's code, but with no more than this, as in Megatest.
const MAX_STEP_CODE: i32 = 3;

/// Does what a command line of Megatest asks for.
pub fn megatest(words: Vec<OsString>) -> Result<Status> {
    let flags = Flags::parse(words).map_err(wrong_usage)?;
    if let Some(file) = flags.get("-log") {
        send_output_to(file)?;
    }

    if flags.has_any(&["-h", "-help"]) {
        console::print(&Extensions::command().render_help().to_string());
    } else if flags.has("-version") {
        console::print(&format!("1.65 (relux {})\n", env!("CARGO_PKG_VERSION")));
    } else if flags.has_any(&calls::FLAGS) {
        let code = calls::call(&flags).map_err(wrong_usage)?;
        if code != 0 {
            let code = code.clamp(1, MAX_STEP_CODE) as u8;
            bail!(exit::With { code, cause: None });
        }
    } else if flags.has_any(&RUN_FLAGS) {
        return super::block_on(run::run(&flags))?;
    } else {
        queries::answer(&flags).map_err(wrong_usage)?;
    }
    Ok(Status::Ok)
}

/// Makes `file` this process's standard output and standard error.
fn send_output_to(file: &str) -> Result<()> {
    let log = File::create(file)
        .with_context(|| format!("cannot write {file}"))
        .map_err(wrong_usage)?;
    rustix::stdio::dup2_stdout(&log)?;
    rustix::stdio::dup2_stderr(&log)?;
    Ok(())
}

/// Finds the area and reads its configs.
fn open_area(flags: &Flags) -> Result<Area> {
    // Only a call from inside a test takes keys that we do not know.
    if let Some(stray) = flags.given.keys().find(|flag| flag.starts_with(':')) {
        bail!("`{stray}` is not supported here; `megatest -h` lists the flags that are");
    }

    let env = caller_env().with("--env", given_variables(&flags.extensions.env)?);
    let cwd = std::env::current_dir().context("cannot tell the current folder")?;
    let root = Area::find_root(&cwd, &env)?;
    let invocation = Invocation::new(flags.target(), flags.get("-runname"), flags.given.clone())?;
    let area = Area::open(&root, invocation, env)?;

    if let Some(target) = flags.get("-reqtarg") {
        ensure!(
            area.runconfigs.section_names().any(|name| name == target),
            "runconfigs.config has no section [{target}], which -reqtarg demands; \
             -list-targets shows those that it has"
        );
    }
    Ok(area)
}
