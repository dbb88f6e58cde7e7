//! The reasons for which an attached client's request is refused.

use std::io;

use relux_terminal::{StartError, TerminalError};

/// Why a request is refused. Its text goes to the client, and the test is not affected.
#[derive(Debug, thiserror::Error)]
pub(super) enum Refusal {
    #[error("that needs a test that is held or is being debugged")]
    NotAllowed,
    #[error("the test is not paused")]
    NotPaused,
    #[error("that shell has been closed")]
    ShellClosed,
    #[error("nothing reads that shell's input")]
    InputNotRead,
    #[error("no shell can be opened now")]
    CannotOpenShell,
    #[error("the test has no shell")]
    NoShellCommand,
    #[error("cannot start {command}: {cause}")]
    ShellDidNotStart { command: String, cause: StartError },
    /// The format's own words for a pattern that it cannot try.
    #[error("{0}")]
    BadPattern(String),
    #[error("entity not found")]
    NoSuchLog,
    #[error(transparent)]
    Terminal(#[from] TerminalError),
    #[error(transparent)]
    Log(#[from] io::Error),
}
