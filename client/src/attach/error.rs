//! Why an attach session could not begin or go on.

use relux_files::FrameError;
use relux_wire::net::ConnectError;

use crate::remote::RemoteError;

/// A fault of an attach session. The test itself is not affected.
#[derive(Debug, thiserror::Error)]
pub enum AttachError {
    /// The test has ended, or the link to it has.
    #[error("the test is no longer there")]
    Gone,
    /// The test or its agent has refused, for this reason.
    #[error("{0}")]
    Refused(String),
    /// The test has not answered in time.
    #[error("the test does not answer")]
    NoAnswer,
    /// The answer is not one that the request can have.
    #[error("the agent's answer makes no sense")]
    UnexpectedAnswer,
    /// A shell was asked for by name, and the test has none.
    #[error("the test has no shell open")]
    NoShell,
    /// The name fits no shell, or several.
    #[error("`{name}` does not name one shell; there are: {}", shells.join(", "))]
    NoSuchShell {
        /// The name that was given.
        name: String,
        /// The names of the test's shells.
        shells: Vec<String>,
    },
    /// The coordinator cannot be reached.
    #[error(transparent)]
    Connect(#[from] ConnectError),
    /// The coordinator has been lost, or refuses.
    #[error(transparent)]
    Remote(#[from] RemoteError),
    /// The socket to a run on this machine has failed.
    #[error(transparent)]
    LocalSocket(#[from] FrameError),
}
