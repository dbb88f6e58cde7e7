//! The error that ends a helper process.

use std::io;

use relux_files::frame::FrameError;
use rustix::io::Errno;

/// Why a helper process stops serving.
#[derive(Debug, thiserror::Error)]
pub(super) enum ServeError {
    /// A system call failed.
    #[error(transparent)]
    System(#[from] io::Error),
    /// The socket has ended, or has carried something that is no message.
    #[error(transparent)]
    Socket(#[from] FrameError),
}

impl From<Errno> for ServeError {
    fn from(errno: Errno) -> Self {
        Self::System(errno.into())
    }
}
