//! `local:N`. Nothing is short-cut: the agents are real processes that dial in over QUIC.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use futures_util::future::join_all;
use tokio::io::AsyncReadExt;
use tokio::time::timeout;

use super::context::LaunchContext;
use super::tools::{Running, tool};
use crate::environment::is_of_the_host;

/// For a loaded machine to start, or to end, many processes.
const PATIENCE: Duration = Duration::from_secs(60);

/// Returns once every agent has joined.
pub(super) async fn start(context: &LaunchContext, count: usize) -> Result<Vec<Running>> {
    let start = |number| {
        let mut command = tool(&[std::env::current_exe()?]);
        command
            .args(context.agent_args("local", "pipe"))
            .arg(format!("--name=local-{number}"));
        // As on a real fleet, the rest of the caller's environment stays at home.
        command
            .env_clear()
            .envs(std::env::vars_os().filter(|(name, _)| is_of_the_host(name)));
        Ok(
            Running::start(command.env("RELUX_TOKEN", &context.spec.token))?
                .called(&format!("agent local-{number}")),
        )
    };
    let mut agents = (1..=count).map(start).collect::<Result<Vec<_>>>()?;
    for agent in &mut agents {
        let mut stdout = agent
            .child
            .stdout
            .take()
            .context("the agent has no output")?;
        // All that it prints there is that it is ready.
        if timeout(PATIENCE, stdout.read_u8())
            .await
            .context("the launched agents did not all join in time")?
            .is_err()
        {
            agent.finish().await?;
            bail!("an agent ended before it had joined");
        }
    }
    Ok(agents)
}

pub(super) async fn tend(context: &LaunchContext, agents: Vec<Running>) -> Result<()> {
    let tend = |mut agent: Running| async move {
        // Waiting for a child would close its input.
        let pipe = agent.child.stdin.take();
        tokio::select! {
            ended = agent.finish() => ended.unwrap_or_else(|error| context.report(error.to_string())),
            () = context.over() => {
                drop(pipe);
                let _ = timeout(PATIENCE, agent.child.wait()).await;
            }
        }
    };
    join_all(agents.into_iter().map(tend)).await;
    Ok(())
}
