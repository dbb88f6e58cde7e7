//! `relux agent`.

use anyhow::{Context, Result, ensure};
use relux_agent::remote::{self, Config, ShutdownMode};
use relux_agent::{RunAsUser, host_labels};
use relux_client::launch::Lifetime;
use relux_client::{Signals, credentials};
use relux_model::agent::AgentInfo;
use relux_terminal::Sandbox;
use relux_wire::net::with_default_port;
use tokio::sync::watch;
use tracing::Level;

use crate::args::Agent;
use crate::formats::FORMATS;
use crate::launched_agent::{self, StateDir};
use crate::logging::log_to_stderr;
use crate::{console, health};

/// How many slots an agent has unless it is told.
pub(super) fn default_slots() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

pub async fn agent(mut args: Agent) -> Result<()> {
    // A launched agent's standard error is shown to the user only if it fails.
    log_to_stderr(if args.launched.is_some() {
        Level::ERROR
    } else {
        Level::INFO
    })?;
    let mut signals = Signals::catch()?;
    let _state_dir = match args.launched {
        Some(lifetime) => Some(StateDir::take(lifetime, &mut args)?),
        None => None,
    };
    let state = args.state.clone().context("--state is missing")?;
    let config = configure(&args).await?;

    let ready = format!("agent {} ready\n", config.info.name);
    let is_linked = watch::Sender::new(false);
    let on_link = |is_up| {
        is_linked.send_replace(is_up);
        if !is_up {
            return;
        }
        // In a session, standard output carries the link.
        if args.launched == Some(Lifetime::Session) {
            console::write(&ready);
        } else {
            console::print(&ready);
        }
    };
    let (shutdown, shutdown_request) = watch::channel(ShutdownMode::None);
    let must_exit = async {
        match args.launched {
            Some(lifetime) => {
                launched_agent::await_shutdown(lifetime, &mut signals, &shutdown).await
            }
            None => shut_down_in_stages(&mut signals, &shutdown).await,
        }
    };
    tokio::select! {
        biased;
        ending = remote::run(&state, config, shutdown_request, on_link) => Ok(ending?),
        never = health::answer(&state, is_linked.subscribe()) => never,
        () = must_exit => Ok(()),
    }
}

async fn configure(args: &Agent) -> Result<Config> {
    let token = credentials::given_token(args.token_file.as_deref())?.context(
        "no token: give --token-file with the coordinator's agent.token, or set RELUX_TOKEN",
    )?;
    let user = run_as_user(args)?;
    let isolation_fault = probe_isolation(user.clone())
        .await
        .err()
        .map(|fault| fault.to_string());
    if let Some(fault) = &isolation_fault {
        tracing::info!("{fault}");
    }
    Ok(Config {
        coordinator: with_default_port(&args.coordinator),
        dials_by_stdio: args.launched == Some(Lifetime::Session),
        token,
        info: AgentInfo {
            name: args.name.clone().unwrap_or_else(relux_agent::host_name),
            slots: args.slots.unwrap_or_else(default_slots),
            labels: host_labels(&args.labels),
            isolation_fault,
            takes_prefetch: true,
            capabilities: FORMATS.capabilities(),
            ..AgentInfo::default()
        },
        timeout_multiplier: args.timeout_multiplier,
        formats: FORMATS,
        user,
        max_cache: args.max_cache.0,
        reconnect_for: args.reconnect_for.0,
    })
}

/// The user that tests run as. The point of `--run-as` is lost if that user can read the token.
fn run_as_user(args: &Agent) -> Result<RunAsUser> {
    let Some(name) = &args.run_as else {
        return Ok(RunAsUser::default());
    };
    let user = RunAsUser::find(name)?;
    if let Some(file) = &args.token_file {
        let is_readable = user.run(|| std::fs::File::open(file).is_ok())?;
        ensure!(
            !is_readable,
            "the --run-as user can read {}; make it root's, with mode 600",
            file.display()
        );
    }
    Ok(user)
}

/// Each signal asks for more haste. Returns at the third, when the agent must exit at once.
async fn shut_down_in_stages(signals: &mut Signals, shutdown: &watch::Sender<ShutdownMode>) {
    signals.next().await;
    tracing::info!(
        "draining: the running tests will finish; signal again to hand them to other agents"
    );
    shutdown.send_replace(ShutdownMode::Drain);

    signals.next().await;
    tracing::info!("stopping the running tests; signal again to skip their cleanups");
    shutdown.send_replace(ShutdownMode::Abandon);

    signals.next().await;
}

/// Tries to make a sandbox, as the user who will need them.
async fn probe_isolation(user: RunAsUser) -> Result<()> {
    let probe = || -> Result<()> {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()?;
        let stand_in = tempfile::tempdir()?;
        Ok(runtime.block_on(Sandbox::probe(stand_in.path().to_owned()))?)
    };
    tokio::task::spawn_blocking(move || user.run(probe)).await??
}
