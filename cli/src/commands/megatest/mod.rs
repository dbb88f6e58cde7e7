//! `relux megatest`, and the binary when it is called as `megatest`.

mod queries;
mod run;

use std::ffi::OsString;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use clap::CommandFactory;
use relux_megatest::calls::{self, Job};
use relux_megatest::{Area, Invocation};
use relux_model::status::Status;

use crate::args::megatest::{Extensions, Flags};
use crate::console;
use crate::exit::{self, wrong_usage};
use crate::selection::caller_env;

const CALLS: [&str; 7] = [
    "-step",
    "-test-status",
    "-runstep",
    "-load-test-data",
    "-set-values",
    "-setlog",
    "-set-toplog",
];
const DATA_KEYS: [&str; 8] = [
    ":category",
    ":variable",
    ":value",
    ":expected",
    ":tol",
    ":units",
    "-m",
    "-status",
];
const MAX_DATA: u64 = 16 << 20;

pub fn megatest(words: Vec<OsString>) -> Result<Status> {
    let flags = Flags::parse(words).map_err(wrong_usage)?;
    if let Some(file) = flags.get("-log") {
        let log = std::fs::File::create(file)
            .with_context(|| format!("cannot write {file}"))
            .map_err(wrong_usage)?;
        rustix::stdio::dup2_stdout(&log).and_then(|()| rustix::stdio::dup2_stderr(&log))?;
    }
    if flags.has(&["-h", "-help"]) {
        console::print(&Extensions::command().render_help().to_string());
    } else if flags.has(&["-version"]) {
        console::print(&format!("1.65 (relux {})\n", env!("CARGO_PKG_VERSION")));
    } else if flags.has(&CALLS) {
        let code = call(&flags).map_err(wrong_usage)?;
        ensure!(
            code == 0,
            exit::With {
                code: code.clamp(1, 3) as u8,
                cause: None
            }
        );
    } else if flags.has(&["-run", "-runtests", "-rerun-clean", "-rerun-all"]) {
        return super::block_on(run::run(&flags))?;
    } else {
        queries::answer(&flags).map_err(wrong_usage)?;
    }
    Ok(Status::Ok)
}

fn open_area(flags: &Flags) -> Result<Area> {
    if let Some(stray) = flags.given.keys().find(|flag| flag.starts_with(':')) {
        bail!("`{stray}` is not supported here; `megatest -h` lists the flags that are");
    }
    let env = caller_env().with(
        "--env",
        relux_client::environment::given_variables(&flags.extensions.env)?,
    );
    let root = Area::find_root(
        &std::env::current_dir().context("cannot tell the current folder")?,
        &env,
    )?;
    let area = Area::open(
        &root,
        Invocation::new(flags.target(), flags.get("-runname"), flags.given.clone())?,
        env,
    )?;
    if let Some(target) = flags.get("-reqtarg") {
        let is_known = area.runconfigs.section_names().any(|name| name == target);
        ensure!(
            is_known,
            "runconfigs.config has no section [{target}], which -reqtarg demands; -list-targets shows those that it has"
        );
    }
    Ok(area)
}

/// What a running test says of itself. Returns the exit code.
fn call(flags: &Flags) -> Result<i32> {
    let job = Job::of_caller(&caller_env())?;
    if let Some(step) = flags.get("-runstep") {
        ensure!(!flags.rest.is_empty(), "-runstep needs a command");
        return job.run_step(
            step,
            flags.get("-logpro").map(Path::new),
            &flags.rest.join(" "),
        );
    } else if let Some(step) = flags.get("-step") {
        return job
            .step(step, flags.need("-state")?, flags.need("-status")?)
            .map(|()| 0);
    }
    if flags.has(&["-load-test-data"]) {
        let mut csv = Vec::new();
        std::io::stdin().take(MAX_DATA + 1).read_to_end(&mut csv)?;
        ensure!(
            csv.len() as u64 <= MAX_DATA,
            "the test data is over the limit of {} MiB",
            MAX_DATA >> 20
        );
        job.add_data(calls::read_csv(&String::from_utf8_lossy(&csv)))?;
    }
    if flags.has(&["-set-values"]) {
        job.add_data(vec![
            DATA_KEYS
                .map(|key| flags.get(key).unwrap_or_default().to_owned())
                .into(),
        ])?;
    } else if let Some(text) = flags.get("-m") {
        job.comment(text)?;
    }
    if flags.has(&["-test-status"]) {
        job.set_status(flags.get("-state"), flags.get("-status"))?;
    }
    Ok(0)
}
