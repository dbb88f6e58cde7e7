//! `relux coordinator` and `relux agent`.

use std::net::{SocketAddr, ToSocketAddrs};

use anyhow::{Context, Result, ensure};
use relux_agent::remote::{self, Config, ShutdownMode};
use relux_agent::{RunAsUser, host_labels};
use relux_coordinator::{Certificate, Dashboard, Durability, Server, State};
use relux_model::agent::AgentInfo;
use relux_terminal::Sandbox;
use relux_wire::net::{Role, with_default_port};
use tokio::sync::watch;
use tracing::Level;

use crate::args::{Agent, Coordinator, Lifetime};
use crate::launched_agent::{self, StateDir};
use crate::logging::log_to_stderr;
use crate::{console, health};
use relux_client::Signals;
use relux_client::credentials;

pub fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

fn resolve(address: &str) -> Result<SocketAddr> {
    let found = address
        .to_socket_addrs()
        .ok()
        .and_then(|mut found| found.next());
    found.with_context(|| format!("cannot listen on `{address}`: expected HOST:PORT"))
}

pub async fn coordinator(args: Coordinator) -> Result<()> {
    log_to_stderr(Level::INFO)?;
    let mut signals = Signals::catch()?;
    let address = resolve(&with_default_port(&args.listen))?;
    let on_loopback = |given: &str| {
        given
            .trim_start_matches(':')
            .parse()
            .map(|port: u16| ([127, 0, 0, 1], port).into())
    };
    let http = args
        .http
        .map(|given| on_loopback(&given).or_else(|_| resolve(&given)))
        .transpose()?;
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
    let mut ready = format!("listening on {}\n", server.address()?);
    if let Some(address) = http {
        let certificate = args
            .http_cert
            .zip(args.http_key)
            .map(|(chain, key)| Certificate { chain, key });
        if certificate.is_none() && !address.ip().is_loopback() {
            tracing::warn!(
                "tokens will reach the dashboard unencrypted; give --http-cert, or put a proxy before it"
            );
        }
        let dashboard = Dashboard::bind(address, certificate, &server).await?;
        ready += &format!("dashboard on {}\n", dashboard.url()?);
        tokio::spawn(dashboard.serve());
    }
    console::print(&ready);
    tracing::info!(
        "agents need the token in {}, and clients the one in {}",
        agents.display(),
        clients.display()
    );
    let ending = tokio::select! {
        ending = server.serve() => ending,
        never = health::answer(&args.state, watch::channel(true).1) => never,
        _ = signals.next() => Ok(()),
    };
    server.close().await;
    ending
}

pub async fn agent(mut args: Agent) -> Result<()> {
    log_to_stderr(if args.launched.is_some() {
        Level::ERROR
    } else {
        Level::INFO
    })?;
    let mut signals = Signals::catch()?;
    let state_dir = args
        .launched
        .map(|lifetime| StateDir::take(lifetime, &mut args))
        .transpose()?;
    let state = args.state.context("--state is missing")?;
    let token = credentials::given_token(args.token_file.as_deref())?.context(
        "no token: give --token-file with the coordinator's agent.token, or set RELUX_TOKEN",
    )?;
    let name = args.name.unwrap_or_else(relux_agent::host_name);
    let slots = args.slots.unwrap_or_else(cores);
    let account = args
        .run_as
        .as_deref()
        .map_or_else(|| Ok(RunAsUser::default()), RunAsUser::find)?;
    if let Some(file) = args.token_file.as_ref().filter(|_| !account.is_own()) {
        let is_open = account.run(|| std::fs::File::open(file).is_ok())?;
        ensure!(
            !is_open,
            "the --run-as user can read {}; make it root's, with mode 600",
            file.display()
        );
    }
    let isolation_fault = probe_isolation(account.clone())
        .await
        .err()
        .map(|fault| fault.to_string());
    isolation_fault
        .iter()
        .for_each(|fault| tracing::info!("{fault}"));
    let config = Config {
        coordinator: with_default_port(&args.coordinator),
        dials_by_stdio: args.launched == Some(Lifetime::Session),
        token,
        info: AgentInfo {
            name: name.clone(),
            slots,
            labels: host_labels(&args.labels),
            isolation_fault,
            takes_prefetch: true,
            capabilities: crate::formats::FORMATS.capabilities(),
            ..AgentInfo::default()
        },
        timeout_multiplier: args.timeout_multiplier,
        formats: crate::formats::FORMATS,
        account,
        max_cache: args.max_cache.0,
        reconnect_for: args.reconnect_for.0,
    };
    let ((shutdown, asked), is_linked) = (
        watch::channel(ShutdownMode::None),
        watch::Sender::new(false),
    );
    let on_link = |is_up| {
        is_linked.send_replace(is_up);
        let say = if args.launched == Some(Lifetime::Session) {
            console::write
        } else {
            console::print
        };
        is_up.then(|| say(&format!("agent {name} ready\n")));
    };
    let escalate = async {
        if let Some(lifetime) = args.launched {
            return launched_agent::give_way(lifetime, &mut signals, &shutdown).await;
        }
        let steps = [
            (
                ShutdownMode::Drain,
                "draining: the running tests will finish; signal again to hand them to other agents",
            ),
            (
                ShutdownMode::Abandon,
                "stopping the running tests; signal again to skip their cleanups",
            ),
        ];
        for (step, news) in steps {
            signals.next().await;
            tracing::info!("{news}");
            shutdown.send_replace(step);
        }
        signals.next().await;
    };
    let ending = tokio::select! {
        biased;
        ending = remote::work(&state, config, asked, on_link) => ending,
        never = health::answer(&state, is_linked.subscribe()) => never,
        () = escalate => Ok(()),
    };
    drop(state_dir);
    ending
}

async fn probe_isolation(account: RunAsUser) -> std::io::Result<()> {
    let probe = || {
        let (runtime, stand_in) = (
            tokio::runtime::Builder::new_current_thread()
                .enable_all()
                .build()?,
            tempfile::tempdir()?,
        );
        runtime.block_on(Sandbox::probe(stand_in.path().to_owned()))
    };
    tokio::task::spawn_blocking(move || account.run(probe)).await??
}
