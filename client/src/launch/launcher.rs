//! One value of `--launch`.

use std::str::FromStr;

/// Each such agent costs this process a few descriptors, of which it may have only 1024.
const MAX_NEARBY: usize = 256;

/// Slurm's default limit on the size of an array.
const MAX_QUEUED: usize = 1000;

/// A way to start some agents.
#[derive(Debug, Clone, PartialEq)]
pub enum Launcher {
    /// So many agents of one kind.
    Counted(LauncherKind, usize),
    /// One agent on each of these hosts.
    Ssh(Vec<String>),
}

/// What hands out the machines, for the launchers that take a count.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum LauncherKind {
    /// This machine.
    Local,
    /// A Slurm job array.
    Slurm,
    /// A Kubernetes Job.
    Kubernetes,
    /// The command in `[launch.command]`.
    Command,
}

impl LauncherKind {
    const ALL: [Self; 4] = [Self::Local, Self::Slurm, Self::Kubernetes, Self::Command];

    /// Its name in `--launch`, and the `launcher` label of its agents.
    pub fn name(self) -> &'static str {
        match self {
            Self::Local => "local",
            Self::Slurm => "slurm",
            Self::Kubernetes => "kubernetes",
            Self::Command => "command",
        }
    }

    fn max_agents(self) -> usize {
        match self {
            Self::Local | Self::Command => MAX_NEARBY,
            Self::Slurm | Self::Kubernetes => MAX_QUEUED,
        }
    }
}

/// Why a text is no value of `--launch`.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum ParseLauncherError {
    /// It names no launcher.
    #[error("expected local:N, ssh:HOST,..., slurm:N, kubernetes:N or command:N")]
    UnknownKind,
    /// Its count is missing or out of range.
    #[error("expected `{}:N`, with N from 1 to {}", .0.name(), .0.max_agents())]
    BadCount(LauncherKind),
    /// Its list of hosts is empty or too long, or has an option in it.
    #[error(
        "expected `ssh:HOST,...` with 1 to {MAX_NEARBY} hosts; options go in `[launch.ssh] args`"
    )]
    BadHosts,
}

impl FromStr for Launcher {
    type Err = ParseLauncherError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (name, rest) = text.split_once(':').unwrap_or((text, ""));
        if name == "ssh" {
            let hosts = Vec::from_iter(rest.split(',').map(|host| host.trim().to_owned()));
            let is_no_host = |host: &String| host.is_empty() || host.starts_with('-');
            if hosts.len() > MAX_NEARBY || hosts.iter().any(is_no_host) {
                return Err(ParseLauncherError::BadHosts);
            }
            return Ok(Self::Ssh(hosts));
        }
        let kind = LauncherKind::ALL
            .into_iter()
            .find(|kind| kind.name() == name)
            .ok_or(ParseLauncherError::UnknownKind)?;
        match rest.parse() {
            Ok(count) if (1..=kind.max_agents()).contains(&count) => Ok(Self::Counted(kind, count)),
            _ => Err(ParseLauncherError::BadCount(kind)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_count_must_be_in_its_launchers_range() {
        let parse = Launcher::from_str;
        assert_eq!(
            parse("slurm:1000"),
            Ok(Launcher::Counted(LauncherKind::Slurm, 1000))
        );
        for bad in ["local", "local:0", "local:257"] {
            assert_eq!(
                parse(bad),
                Err(ParseLauncherError::BadCount(LauncherKind::Local))
            );
        }
    }

    #[test]
    fn a_host_cannot_pass_for_an_option_of_ssh() {
        assert_eq!(
            Launcher::from_str("ssh:a,-oX=y"),
            Err(ParseLauncherError::BadHosts)
        );
    }
}
