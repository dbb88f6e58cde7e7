//! Starting a helper process, which is this same binary under another name.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::process::Stdio;
use std::time::Duration;

use tokio::net::UnixStream;
use tokio::process::{Child, Command};

use crate::linux::{own_binary, send_descriptor};

/// How long a helper may take to answer. It is far beyond the longest sweep: a supervisor that
/// takes longer has been stopped by a test.
pub(crate) const REPLY_TIMEOUT: Duration = Duration::from_secs(30);

/// A running helper process.
pub(crate) struct Helper {
    /// The socket whose other end is the helper's standard input.
    pub socket: UnixStream,
    pub process: Child,
}

impl Helper {
    /// Starts this binary under `name`.
    pub fn start(name: &str) -> io::Result<Self> {
        let pair = SocketPair::new()?;
        let process = Command::new(own_binary()?)
            .arg0(name)
            .env_clear()
            .current_dir("/")
            .process_group(0)
            .stdin(pair.theirs)
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()?;
        Ok(Self {
            socket: pair.ours,
            process,
        })
    }
}

/// Has a helper fork, by sending it one end of a new socket. Returns the other end, which leads to
/// the new child.
pub(crate) fn request_fork(helper: &UnixStream) -> io::Result<UnixStream> {
    let pair = SocketPair::new()?;
    send_descriptor(helper.as_fd(), pair.theirs.as_fd())?;
    Ok(pair.ours)
}

/// The two ends of a new socket.
struct SocketPair {
    /// The end for this thread.
    ours: UnixStream,
    /// The end for a helper, which blocks.
    theirs: OwnedFd,
}

impl SocketPair {
    fn new() -> io::Result<Self> {
        let (ours, theirs) = std::os::unix::net::UnixStream::pair()?;
        ours.set_nonblocking(true)?;
        Ok(Self {
            ours: UnixStream::from_std(ours)?,
            theirs: theirs.into(),
        })
    }
}
