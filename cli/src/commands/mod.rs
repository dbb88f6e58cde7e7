//! One module for each subcommand.

mod agent;
mod attach;
mod check;
mod completions;
mod coordinator;
mod doctor;
mod dump;
mod fleet;

mod history;
mod login;
mod lux;
mod megatest;
mod merge;
mod plan;
mod run;
mod runs;
mod scaffold;

mod trace;

use anyhow::{Context, Result};
use relux_model::status::Status;

use crate::args::Command;

/// Carries a command out. One that judges nothing has the status `Ok` unless it fails.
pub fn dispatch(command: Command) -> Result<Status> {
    let done = match command {
        Command::Run(args) => return block_on(run::run(*args))?,
        Command::Lux { words } => return block_on(lux::lux(words))?,
        Command::Megatest { words } => return megatest::megatest(words),
        Command::Fleet(args) => return block_on(fleet::fleet(args))?,
        Command::Check(args) => return check::check(&args),
        Command::Plan(args) => return plan::plan(&args),
        Command::Dump(what) => return dump::dump(what),
        Command::Merge(args) => return merge::merge(args),
        Command::Doctor(args) => return block_on(doctor::doctor(args))?,

        Command::Health(args) => block_on(crate::health::ask(&args.state, args.live))?,
        Command::Manual { folder } => completions::write_manual(&folder),
        Command::Attach(args) => block_on(attach::attach(args))?,
        Command::Trace(args) => block_on(trace::trace(args))?,
        Command::Init => scaffold::init(),
        Command::New(args) => scaffold::new(args),
        Command::History(args) => history::history(&args),
        Command::Runs(args) => runs::runs(args),
        Command::Completions(args) => completions::completions(args),
        Command::Coordinator(args) => block_on(coordinator::coordinator(args))?,
        Command::Agent(args) => block_on(agent::agent(args))?,
        Command::Login(args) => block_on(login::login(args))?,
    };
    done.map(|()| Status::Ok)
}

/// `work` runs on this thread, where it may block on the console or the disk. The workers keep the links alive.
fn block_on<T>(work: impl Future<Output = T>) -> Result<T> {
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(2)
        .enable_all()
        .build();
    let runtime = runtime.context("cannot start the runtime")?;
    let result = runtime.block_on(work);
    // After a second interrupt, threads may be stuck in transfers that nobody is waiting for.
    runtime.shutdown_background();
    Ok(result)
}
