//! `--launch local:N`: a coordinator in this process and agents beside it, for the length of one run.
//!
//! Nothing is short-cut: the agents are real processes that dial in over QUIC, with tokens made for the occasion.

use std::fs;
use std::net::Ipv4Addr;
use std::path::Path;
use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use relux_coordinator::{Config, Durability, Server, State};
use relux_protocol::files::remove_folder;
use relux_protocol::net::{Role, Token};
use tempfile::TempDir;
use tokio::io::AsyncWriteExt;
use tokio::process::{ChildStdin, Command};
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::environment::is_of_the_host;

/// How long a launched agent lets its tests clean up after the launcher has gone.
pub const AGENT_GRACE: Duration = Duration::from_millis(500);

/// For a loaded machine to start, or to end, many processes.
const PATIENCE: Duration = Duration::from_secs(60);

/// The client and the store last exactly as long as the coordinator does.
const CONFIG: Config = Config {
    agent_timeout: Duration::from_secs(10),
    stall_timeout: Duration::from_secs(300),
    client_timeout: Duration::MAX,
    retention: Duration::MAX,
    max_store: u64::MAX,
};

const COORDINATOR_STATE: &str = "coordinator";

pub struct LocalFleet {
    pub address: String,
    pub token: Token,
    /// An agent ends when its input does, which also covers this process being killed.
    leashes: Vec<ChildStdin>,
    agents: JoinSet<String>,
    server: Arc<Server>,
    _folder: TempDir,
}

impl LocalFleet {
    /// Returns once every agent has joined.
    pub async fn start(count: usize, slots: usize, labels: &[(String, String)]) -> Result<Self> {
        let folder =
            tempfile::Builder::new().prefix("relux-fleet-").tempdir().context("cannot make a folder for the fleet")?;
        let state = State::open(&folder.path().join(COORDINATOR_STATE), Durability::ThrowAway)?;
        let agent_token = fs::read(state.token_file(Role::Agent))?;
        let token = fs::read_to_string(state.token_file(Role::Client))?.parse()?;
        let server = Arc::new(Server::bind((Ipv4Addr::LOCALHOST, 0).into(), state, CONFIG).await?);
        let (address, serving) = (server.address()?.to_string(), server.clone());
        tokio::spawn(async move { serving.serve().await });

        let (mut leashes, mut agents) = (Vec::new(), JoinSet::new());
        for name in (1..=count).map(|number| format!("local-{number}")) {
            let mut agent = Command::new(std::env::current_exe()?)
                .args([
                    "agent",
                    "--launched",
                    "--coordinator",
                    &address,
                    "--name",
                    &name,
                    "--slots",
                    &slots.to_string(),
                ])
                .args(labels.iter().map(|(key, value)| format!("--label={key}={value}")))
                .arg("--state")
                .arg(folder.path().join(&name))
                // As on a real fleet, the rest of the caller's environment stays at home.
                .env_clear()
                .envs(std::env::vars_os().filter(|(name, _)| is_of_the_host(name)))
                .stdin(Stdio::piped())
                .stdout(Stdio::null())
                // Ctrl-C is for the client, which stops the run in good order.
                .process_group(0)
                .spawn()
                .with_context(|| format!("cannot start agent {name}"))?;
            let mut leash = agent.stdin.take().context("the agent has no input")?;
            leash.write_all(&agent_token).await?;
            leashes.push(leash);
            agents.spawn(async move {
                format!(
                    "agent {name} ended ({})",
                    agent.wait().await.map_or_else(|it| it.to_string(), |it| it.to_string())
                )
            });
        }
        let mut connected = server.agents_connected();
        tokio::select! {
            joined = timeout(PATIENCE, connected.wait_for(|&connected| connected >= count)) => {
                joined.context("the launched agents did not all join in time")??;
            }
            Some(ending) = agents.join_next() => bail!("{} before it had joined", ending?),
        }
        Ok(Self { address, token, leashes, agents, server, _folder: folder })
    }

    pub async fn stop(mut self) {
        self.leashes.clear();
        let _ = timeout(PATIENCE, async { while self.agents.join_next().await.is_some() {} }).await;
        self.server.close().await;
    }
}

/// For a launched agent whose launcher has let go of it, perhaps by being killed. The last one out removes the fleet's
/// folder too.
pub fn remove_state(state: &Path) {
    let _ = remove_folder(state);
    let is_spent = |fleet: &&Path| {
        let names = fs::read_dir(fleet).map(|all| all.flatten().map(|entry| entry.file_name()).collect::<Vec<_>>());
        names.is_ok_and(|names| names == [COORDINATOR_STATE])
    };
    if let Some(fleet) = state.parent().filter(is_spent) {
        let _ = remove_folder(fleet);
    }
}
