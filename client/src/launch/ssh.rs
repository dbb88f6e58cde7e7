//! `ssh:HOST`. One session asks what the host has, copies this binary if need be, and then carries
//! the agent's link.

use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::context::{LaunchContext, Lifetime, quote_all};
use super::ssh_session::SshSession;
use super::tools::{ToolProcess, tool, words};
use super::{LaunchError, SshError};
use crate::error_chain::with_causes;

/// The user's own arguments come first, and so win. A prompt would be lost in the live display.
const OPTIONS: [&str; 5] = [
    "-T",
    "-x",
    "-oBatchMode=yes",
    "-oClearAllForwardings=yes",
    "-oRemoteCommand=none",
];

/// An agent that had joined is started again this often: its session cannot outlast a restart of
/// the coordinator.
const RESTARTS: usize = 3;
const RESTART_PAUSE: Duration = Duration::from_secs(5);

/// For an agent whose session has ended to run its cleanups.
const CLEANUP_TIMEOUT: Duration = Duration::from_secs(40);

/// What the agent on `host` is called: the host's name, in the characters that an agent's may have.
pub(super) fn agent_name(host: &str) -> String {
    let address = host.trim_start_matches("ssh://");
    let host = address
        .rsplit_once('@')
        .map_or(address, |(_user, host)| host);
    let plain = |c: char| {
        if c.is_alphanumeric() || "._:".contains(c) {
            c
        } else {
            '-'
        }
    };
    host.chars().take(80).map(plain).collect()
}

/// Keeps the agent `name` running on `host` until the run is over. Its troubles are reported here.
pub(super) async fn launch(
    context: &LaunchContext,
    host: &str,
    name: &str,
    label: &str,
) -> Result<(), LaunchError> {
    let given = context.spec.settings.ssh.args.clone();
    let command = [
        words(["ssh"]),
        given,
        words(OPTIONS),
        words(["--", host, "sh"]),
    ]
    .concat();
    let mut agent_args = context.agent_args(label, Lifetime::Session);
    agent_args.push(format!("--name={name}"));
    let agent_args = quote_all(&agent_args);
    let ready = format!("agent {name} ready");

    for restarts in 0.. {
        let mut ssh = ToolProcess::start(tool(&command).kill_on_drop(true))?;
        let Err(error) = run_session(context, &mut ssh, &agent_args).await else {
            break;
        };
        let why = with_causes(&error).replace(&format!("{ready}\n"), "");
        let trouble = format!("--launch {label}: {why}");
        let has_ever_joined = restarts > 0 || ssh.said().contains(&ready);
        if !has_ever_joined || restarts == RESTARTS {
            context.report(trouble);
            break;
        }
        tokio::select! {
            () = sleep(RESTART_PAUSE) => context.report(format!("{trouble}\nstarting it again")),
            () = context.over() => break,
        }
    }
    Ok(())
}

/// Returns `Ok` if the run is over, or the agent was dismissed.
async fn run_session(
    context: &LaunchContext,
    ssh: &mut ToolProcess,
    agent_args: &str,
) -> Result<(), LaunchError> {
    let mut session = SshSession::new(&mut ssh.child)?;
    let starting = timeout(
        context.spec.settings.wait.0,
        session.start_agent(&context.spec, agent_args),
    );
    let started = tokio::select! {
        started = starting => started.map_err(|_| SshError::NoAnswer)?,
        () = context.over() => return Ok(()),
    };
    let carried = match started {
        Ok(coordinator) => tokio::select! {
            () = session.carry(coordinator) => Ok(()),
            () = context.over() => Ok(()),
        },
        Err(error) => Err(error),
    };

    // The end of its input ends the agent, if nothing else has.
    session.close();
    let ended = timeout(CLEANUP_TIMEOUT, ssh.finish())
        .await
        .map_err(|_| SshError::Unending)?;
    if *context.is_over.borrow() {
        return Ok(());
    }
    // What `ssh` has said explains more than the broken pipe that followed.
    ended?;
    Ok(carried?)
}

#[cfg(test)]
mod tests {
    use super::agent_name;

    #[test]
    fn an_agent_is_named_after_its_host_alone() {
        assert_eq!(agent_name("ssh://ci@build.example:22"), "build.example:22");
        assert_eq!(agent_name("a b"), "a-b");
    }
}
