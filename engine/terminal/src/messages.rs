//! What this process and its helper processes say to each other.
//!
//! A helper is a supervisor or a sandbox. It is this same binary under another name, so both ends
//! of its socket are always of one build.

use std::ffi::{CString, OsString};
use std::fmt;

use serde::{Deserialize, Serialize};

use crate::Alias;

/// The name under which this binary serves as a supervisor. It does not hold "relux", so that
/// `pkill relux` leaves the supervisors to clean up.
pub(crate) const SUPERVISOR_NAME: &str = "pty-supervisor";

/// The name under which this binary makes sandboxes.
pub(crate) const SANDBOX_NAME: &str = "pty-sandbox";

/// A message to a supervisor.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum ToSupervisor {
    /// Start a program. It is answered by `Spawned`.
    Spawn(SpawnRequest),
    /// Kill the program with this process id. It is not answered, but `Exited` follows.
    Kill(i32),
    /// End every process below the supervisor, and remove the temporary folders. It is answered by
    /// `Swept`.
    Sweep,
}

/// A program to start, in the form that the system takes.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct SpawnRequest {
    pub program: CString,
    /// The arguments, beginning with the program's name.
    pub args: Vec<CString>,
    /// The variables, each as `NAME=value`.
    pub env: Vec<CString>,
    pub cwd: CString,
    /// The path of the terminal's slave side.
    pub terminal: CString,
    /// The program's umask. `None` leaves it as this process has it.
    pub umask: Option<u32>,
    /// The private folders to make first. They last until the next sweep.
    pub temp_folders: Vec<OsString>,
}

/// A message from a supervisor.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum FromSupervisor {
    /// The program has started.
    Spawned { pid: i32 },
    /// The system refused to start the program, with this error number. It stands for `Spawned`.
    SpawnFailed { errno: i32 },
    /// A temporary folder could not be made, for this reason. It stands for `Spawned`.
    NoTempFolder(String),
    /// The sweep is over.
    Swept(Leftovers),
    /// A program that the supervisor started has ended.
    Exited {
        pid: i32,
        exit: Exit,
        /// Whether that leaves no process at all, which saves a sweep.
        was_last: bool,
    },
}

/// What a sweep could not get rid of.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Leftovers {
    /// The name and id of each process that is still there.
    pub processes: Vec<String>,
    /// The path of each temporary folder that is still there, with the reason.
    pub folders: Vec<String>,
}

/// How a program ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Exit {
    /// It exited with this status.
    Code(i32),
    /// The signal with this number killed it.
    Signal(i32),
}

impl fmt::Display for Exit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Code(code) => write!(f, "exit code {code}"),
            // The number that a shell would give for it.
            Self::Signal(signal) => write!(f, "exit code {} (signal {signal})", 128 + signal),
        }
    }
}

/// What a sandbox sees of the host's files. All paths are absolute, and mean the same inside.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Layout {
    /// The folder in which writes are thrown away. With `None` the sandbox isolates nothing, and
    /// serves only for its `alias`.
    pub overlaid: Option<OsString>,
    /// A folder to show at a second path.
    pub alias: Option<Alias>,
    /// The paths that stay the host's own, even inside `overlaid` or `/tmp`.
    pub shared: Vec<OsString>,
    /// The folders to make, empty, if they lay in the host's `/tmp`.
    pub expected: Vec<OsString>,
}

/// The first message to a new sandbox. It is answered by a [`SandboxReply`].
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct SandboxRequest {
    pub layout: Layout,
    /// The folder in which the sandbox makes its scratch folder.
    pub temp_dir: OsString,
}

/// A sandbox's one message.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum SandboxReply {
    /// It is set up, and starts a supervisor for each socket that it is sent.
    Ready,
    /// It could not be set up. The text says why, and what to do about it.
    Failed(String),
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_signal_is_shown_with_the_code_that_a_shell_gives() {
        assert_eq!(Exit::Code(3).to_string(), "exit code 3");
        assert_eq!(Exit::Signal(9).to_string(), "exit code 137 (signal 9)");
    }
}
