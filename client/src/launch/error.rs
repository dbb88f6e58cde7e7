//! Why agents could not be started, or cleared away.

use std::io;
use std::process::ExitStatus;
use std::time::Duration;

use relux_files::FileError;

/// A fault of a launcher. It is never a test's.
#[derive(Debug, thiserror::Error)]
pub enum LaunchError {
    /// `Relux.toml` lacks the image for `kubernetes:N`.
    #[error(
        "--launch kubernetes needs `[launch.kubernetes] image` in Relux.toml: one with relux and \
         your tests' tools"
    )]
    NoImage,
    /// `Relux.toml` lacks the command for `command:N`.
    #[error(
        "--launch command needs `[launch.command] start` in Relux.toml, such as \
         `start = \"bsub -J {{name}}\"`"
    )]
    NoStartCommand,
    /// A table of `[launch.kubernetes]` has no form in JSON.
    #[error(transparent)]
    PodSpec(#[from] serde_json::Error),
    /// A program such as `ssh` or `sbatch` has let us down.
    #[error(transparent)]
    Tool(#[from] ToolError),
    /// A batch system's jobs could not be cancelled.
    #[error("jobs called {name} may be left")]
    JobsLeft {
        /// The jobs' name.
        name: String,
        /// What went wrong with the cancelling.
        #[source]
        cause: ToolError,
    },
    /// The manifest's command for clearing up has failed.
    #[error("`[launch.command] stop`")]
    StopCommand(#[source] ToolError),
    /// Some local agent has not joined in time.
    #[error("the launched agents did not all join in time")]
    SlowToJoin,
    /// A local agent has exited before it joined.
    #[error("an agent ended before it had joined")]
    EndedEarly,
    /// An SSH session could not be brought to run an agent.
    #[error(transparent)]
    Ssh(#[from] SshError),
    /// A script for an agent could not be written.
    #[error(transparent)]
    File(#[from] FileError),
    /// This binary's own path is not known.
    #[error("cannot find the relux that is running")]
    OwnBinary(#[source] io::Error),
}

/// A fault in running one of the user's own programs.
#[derive(Debug, thiserror::Error)]
pub enum ToolError {
    /// The program of this name is not installed.
    #[error("`{0}` is not on the PATH")]
    NotFound(String),
    /// The system cannot start it, or wait for it.
    #[error("cannot run `{name}`: {cause}")]
    Unrunnable {
        /// The program.
        name: String,
        /// What the system said.
        cause: io::Error,
    },
    /// It has exited with a failure.
    #[error("{name} failed ({status}){}{said}", if said.is_empty() { "" } else { ": " })]
    Failed {
        /// The program.
        name: String,
        /// How it ended.
        status: ExitStatus,
        /// The end of its standard error.
        said: String,
    },
    /// It has not ended in the time allowed.
    #[error("{name} has not ended in {} s", limit.as_secs())]
    Late {
        /// The program.
        name: String,
        /// The time allowed.
        limit: Duration,
    },
}

/// A fault in the talk with the `sh` at the far end of an SSH session.
#[derive(Debug, thiserror::Error)]
pub enum SshError {
    /// The host is too slow.
    #[error("the host has not answered in the time that `[launch] wait` allows")]
    NoAnswer,
    /// The session has ended, or is not a shell.
    #[error("the session has no `sh` at its other end")]
    NoShell,
    /// The session goes on although its input has ended.
    #[error("the session does not end")]
    Unending,
    /// The agent's link cannot be carried on to the coordinator.
    #[error("cannot reach the coordinator at {address} by TCP")]
    NoTcp {
        /// The coordinator's address.
        address: String,
        /// What the system said.
        #[source]
        cause: io::Error,
    },
    /// This binary does not run on the host, for this reason, and the host has none of its own.
    #[error("{0}. Install relux there, on the PATH or where `[launch.ssh] relux` says")]
    NoBinary(String),
    /// The session's pipes, or this binary's own file, have failed.
    #[error(transparent)]
    Io(#[from] io::Error),
}
