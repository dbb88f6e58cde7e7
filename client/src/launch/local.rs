//! `local:N`. Nothing is short-cut: the agents are real processes that dial in over QUIC.

use std::time::Duration;

use futures_util::future::join_all;
use tokio::io::AsyncReadExt;
use tokio::time::timeout;

use super::LaunchError;
use super::context::{LaunchContext, Lifetime};
use super::tools::{ToolProcess, tool};
use crate::environment::is_of_the_host;

/// For a loaded machine to start many processes.
const JOIN_TIMEOUT: Duration = Duration::from_secs(60);

/// For the same machine to end them.
const EXIT_TIMEOUT: Duration = Duration::from_secs(60);

/// Starts the agents, and returns once every one has joined.
pub(super) async fn start(
    context: &LaunchContext,
    count: usize,
) -> Result<Vec<ToolProcess>, LaunchError> {
    let mut agents = Vec::new();
    for number in 1..=count {
        agents.push(start_agent(context, number)?);
    }
    for agent in &mut agents {
        await_joining(agent).await?;
    }
    Ok(agents)
}

fn start_agent(context: &LaunchContext, number: usize) -> Result<ToolProcess, LaunchError> {
    let mut command = tool(&[std::env::current_exe().map_err(LaunchError::OwnBinary)?]);
    command
        .args(context.agent_args("local", Lifetime::Pipe))
        .arg(format!("--name=local-{number}"));
    // As on a real fleet, the rest of the caller's environment stays at home.
    command
        .env_clear()
        .envs(std::env::vars_os().filter(|(name, _)| is_of_the_host(name)))
        .env("RELUX_TOKEN", &context.spec.token)
        .env_remove("OLDPWD");
    for search_path in &context.spec.search_paths {
        command.env(search_path.name, &search_path.agents);
    }
    Ok(ToolProcess::start(&mut command)?.called(&format!("agent local-{number}")))
}

/// All that an agent prints on its standard output is that it is ready.
async fn await_joining(agent: &mut ToolProcess) -> Result<(), LaunchError> {
    let mut stdout = agent.child.stdout.take().ok_or(LaunchError::EndedEarly)?;
    match timeout(JOIN_TIMEOUT, stdout.read_u8()).await {
        Ok(Ok(_)) => Ok(()),
        Ok(Err(_)) => {
            agent.finish().await?;
            Err(LaunchError::EndedEarly)
        }
        Err(_) => Err(LaunchError::SlowToJoin),
    }
}

/// Reports the agents that fail, and ends the others when the run is over.
pub(super) async fn supervise(context: &LaunchContext, agents: Vec<ToolProcess>) {
    let supervise_one = async |mut agent: ToolProcess| {
        // Waiting for a child would close its input.
        let pipe = agent.child.stdin.take();
        tokio::select! {
            ended = agent.finish() => if let Err(error) = ended {
                context.report(error.to_string());
            },
            () = context.over() => {
                drop(pipe);
                if timeout(EXIT_TIMEOUT, agent.child.wait()).await.is_err() {
                    tracing::warn!("a local agent has not exited");
                }
            }
        }
    };
    join_all(agents.into_iter().map(supervise_one)).await;
}
