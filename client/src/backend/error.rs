//! Why a plan could not be run.

use std::error::Error;

use relux_files::FileError;
use relux_wire::net::ConnectError;

use crate::credentials::CredentialsError;
use crate::launch::LaunchError;
use crate::remote::RemoteError;
use crate::shipping::ShippingError;

type Cause = Box<dyn Error + Send + Sync>;

/// A fault of this machine or of the fleet. It gives no test a verdict.
#[derive(Debug, thiserror::Error)]
pub enum BackendError {
    /// The coordinator's address or token cannot be found.
    #[error(transparent)]
    Credentials(#[from] CredentialsError),
    /// The suite cannot be sent.
    #[error(transparent)]
    Shipping(#[from] ShippingError),
    /// Agents cannot be started.
    #[error(transparent)]
    Launch(#[from] LaunchError),
    /// This machine cannot isolate tests fully.
    #[error(transparent)]
    NoIsolation(#[from] relux_terminal::SandboxError),
    /// The coordinator cannot be reached, or does not let this client in.
    #[error(transparent)]
    Connect(#[from] ConnectError),
    /// The coordinator has been lost, or refuses the run.
    #[error(transparent)]
    Remote(#[from] RemoteError),
    /// This value of `--advertise` is no address.
    #[error("--advertise takes HOST or HOST:PORT, not `{0}`")]
    BadAdvertise(String),
    /// The coordinator in this process has nowhere to keep its state.
    #[error("cannot make a folder for the coordinator; set TMPDIR")]
    NoStateFolder(#[source] FileError),
    /// That coordinator cannot listen where it is told to.
    #[error("--advertise")]
    Listen(#[source] Cause),
    /// That coordinator cannot start for another reason.
    #[error(transparent)]
    Coordinator(Cause),
    /// The agent in this process has stopped before the run did.
    #[error("the local agent stopped")]
    LocalAgent,
}

impl BackendError {
    pub(super) fn coordinator(error: impl Into<Cause>) -> Self {
        Self::Coordinator(error.into())
    }

    /// Whether the coordinator did not answer, so that trying again later may help.
    pub fn is_unreachable(&self) -> bool {
        matches!(self, Self::Connect(ConnectError::Unreachable { .. }))
    }
}
