//! What can go wrong between a client and its coordinator. Each error prints its own cause.

use relux_files::{BlobError, BundleError, FileError, FrameError, TransferError};
use relux_model::RelPathError;
use relux_wire::net::{ConnectError, LinkError};
use tokio::sync::mpsc::error::SendError;
use tokio::task::JoinError;

use crate::error_chain::with_causes;
use crate::shipping::SnapshotError;
use crate::submission::Update;

/// A request to a coordinator has failed, or a run on one cannot be followed to its end.
#[derive(Debug, thiserror::Error)]
pub enum RemoteError {
    /// The link has failed, or a message on it cannot be read.
    #[error(transparent)]
    Link(#[from] LinkError),
    /// The coordinator has refused the request, in these words.
    #[error("{0}")]
    Refused(String),
    /// The run needs something that the coordinator's release lacks.
    #[error(
        "the coordinator at {address} is too old for this run, which needs {}. Upgrade the \
         coordinator",
        lacked.join(", ")
    )]
    CoordinatorTooOld {
        /// The coordinator's address.
        address: String,
        /// The capabilities that it lacks.
        lacked: Vec<String>,
    },
    /// The link is lost, and the time for getting another is over.
    #[error("lost the coordinator at {address}: {cause}")]
    Lost {
        /// The coordinator's address.
        address: String,
        /// How the link failed.
        cause: LinkError,
    },
    /// The link is lost, and dialling again has failed.
    #[error("lost the coordinator at {address}: {cause}, and then: {redial}")]
    NoNewLink {
        /// The coordinator's address.
        address: String,
        /// How the link failed.
        cause: LinkError,
        /// How the last attempt to get another failed.
        redial: Box<ConnectError>,
    },
    /// The suite's files cannot be listed.
    #[error("{}", with_causes(.0))]
    Snapshot(SnapshotError),
    /// The list of the suite's files is too large for a frame.
    #[error(transparent)]
    Listing(#[from] FrameError),
    /// The run directory is not a plain path below the suite's root.
    #[error(transparent)]
    RunDir(#[from] RelPathError),
    /// The suite's files cannot be read, or the coordinator does not take them.
    #[error(transparent)]
    Transfer(#[from] TransferError),
    /// A folder for incoming results cannot be made or read.
    #[error(transparent)]
    File(#[from] FileError),
    /// A large bundle cannot be stored while it arrives.
    #[error(transparent)]
    Store(#[from] BlobError),
    /// The results have arrived, but cannot be put into the run directory.
    #[error("cannot unpack the results: {0}")]
    Unpack(#[from] UnpackError),
    /// The driver has stopped taking updates.
    #[error("channel closed")]
    NobodyListens,
    /// A thread has panicked.
    #[error(transparent)]
    Panicked(#[from] JoinError),
    /// The run may not have reached the coordinator, because of this.
    #[error("cannot send the suite: {0}")]
    Submit(Box<RemoteError>),
    /// The coordinator has the run, but this client cannot follow it.
    #[error("{cause}; `relux fleet fetch {run}` gets the rest, if the run goes on")]
    Follow {
        /// The run's id.
        run: String,
        /// What went wrong.
        cause: Box<RemoteError>,
    },
}

/// Why a bundle cannot be put into the run directory.
#[derive(Debug, thiserror::Error)]
pub enum UnpackError {
    /// The event that came with it names no test of the run.
    #[error("they are for a test that is not in the plan")]
    UnknownTest,
    /// The bundle is damaged, or one of its entries cannot be written.
    #[error(transparent)]
    Bundle(#[from] BundleError),
    /// A folder cannot be made or moved.
    #[error(transparent)]
    File(#[from] FileError),
}

impl From<SendError<Update>> for RemoteError {
    fn from(_: SendError<Update>) -> Self {
        Self::NobodyListens
    }
}
