//! `relux coordinator` and `relux agent`.

use std::io::{BufRead, Read};
use std::net::ToSocketAddrs;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use relux_agent::remote::{self, Config, Shutdown};
use relux_agent::{Account, host_labels};
use relux_coordinator::{Durability, Server, State};
use relux_protocol::net::{Role, Token, with_default_port};
use relux_protocol::wire::AgentInfo;
use relux_terminal::Sandbox;
use tokio::sync::{oneshot, watch};
use tracing::Level;

use crate::args::{Agent, Coordinator};
use crate::client::{credentials, launch};
use crate::console;
use crate::signals::Signals;
use crate::telemetry::log_to_stderr;

pub async fn coordinator(args: Coordinator) -> Result<()> {
    log_to_stderr(Level::INFO)?;
    let mut signals = Signals::catch()?;
    let address = with_default_port(&args.listen).to_socket_addrs().ok().and_then(|mut found| found.next());
    let address = address.with_context(|| format!("cannot listen on `{}`: expected HOST:PORT", args.listen))?;
    let state = State::open(&args.state, Durability::Lasting)?;
    let [agents, clients] = [Role::Agent, Role::Client].map(|role| state.token_file(role));
    let config = relux_coordinator::Config {
        agent_timeout: args.agent_timeout.0,
        stall_timeout: args.stall_timeout.0,
        client_timeout: args.client_timeout.0,
        retention: args.retention.0,
        max_store: args.max_store.0,
    };
    let server = Server::bind(address, state, config).await?;
    console::print(&format!("listening on {}\n", server.address()?));
    tracing::info!("agents need the token in {}, and clients the one in {}", agents.display(), clients.display());
    let ending = tokio::select! {
        ending = server.serve() => ending,
        _ = signals.next() => Ok(()),
    };
    server.close().await;
    ending
}

pub async fn agent(args: Agent) -> Result<()> {
    log_to_stderr(if args.launched { Level::ERROR } else { Level::INFO })?;
    let mut signals = Signals::catch()?;
    let (launcher_gone, mut is_launcher_gone) = oneshot::channel();
    let token = match args.launched {
        true => follow_launcher(launcher_gone)?,
        false => credentials::given_token(args.token_file.as_deref())?
            .context("no token: give --token-file with the coordinator's agent.token, or set RELUX_TOKEN")?,
    };
    let name = args.name.unwrap_or_else(relux_agent::host_name);
    let slots = args.slots.unwrap_or_else(|| std::thread::available_parallelism().map_or(1, usize::from));
    let account = args.run_as.as_deref().map_or_else(|| Ok(Account::default()), Account::find)?;
    if let Some(file) = args.token_file.as_ref().filter(|_| !account.is_own()) {
        let is_open = account.run(|| std::fs::File::open(file).is_ok())?;
        ensure!(!is_open, "the --run-as user can read {}; make it root's, with mode 600", file.display());
    }
    let isolation_fault = probe_isolation(account.clone()).await.err().map(|fault| fault.to_string());
    isolation_fault.iter().for_each(|fault| tracing::info!("{fault}"));
    let config = Config {
        coordinator: with_default_port(&args.coordinator),
        token,
        info: AgentInfo {
            name: name.clone(),
            slots,
            labels: host_labels(&args.labels),
            isolation_fault,
            is_remote: true,
            ..AgentInfo::default()
        },
        stretch: args.timeout_multiplier,
        loader: crate::languages::load_shipped,
        account,
        max_cache: args.max_cache.0,
        reconnect_for: if args.launched { Duration::from_secs(10) } else { args.reconnect_for.0 },
    };
    let (shutdown, asked) = watch::channel(Shutdown::None);
    let work = remote::work(&args.state, config, asked, || console::print(&format!("agent {name} ready\n")));
    let mut was_let_go = false;
    let escalate = async {
        let steps = [
            (Shutdown::Drain, "draining: the running tests will finish; signal again to hand them to other agents"),
            (Shutdown::Abandon, "stopping the running tests; signal again to skip their cleanups"),
        ];
        for (step, news) in steps {
            tokio::select! {
                _ = signals.next() => tracing::info!("{news}"),
                // At the end of a run, nothing is running. Otherwise the launcher was killed, and its tests must not
                // outlive it by more than a moment.
                _ = &mut is_launcher_gone, if args.launched => {
                    was_let_go = true;
                    shutdown.send_replace(Shutdown::Abandon);
                    return tokio::time::sleep(launch::AGENT_GRACE).await;
                }
            }
            shutdown.send_replace(step);
        }
        signals.next().await;
    };
    let ending = tokio::select! {
        ending = work => ending,
        () = escalate => Ok(()),
    };
    if was_let_go {
        launch::remove_state(&args.state);
    }
    ending
}

/// Reads the token, and then reports the end of standard input, which comes however the launcher ends.
fn follow_launcher(gone: oneshot::Sender<()>) -> Result<Token> {
    let mut line = String::new();
    std::io::stdin().lock().take(credentials::MAX_TOKEN).read_line(&mut line)?;
    std::thread::Builder::new().spawn(|| {
        let _ = std::io::copy(&mut std::io::stdin(), &mut std::io::sink());
        let _ = gone.send(());
    })?;
    Ok(line.parse()?)
}

async fn probe_isolation(account: Account) -> std::io::Result<()> {
    let probe = || {
        let (runtime, stand_in) =
            (tokio::runtime::Builder::new_current_thread().enable_all().build()?, tempfile::tempdir()?);
        runtime.block_on(Sandbox::probe(stand_in.path().to_owned()))
    };
    tokio::task::spawn_blocking(move || account.run(probe)).await??
}
