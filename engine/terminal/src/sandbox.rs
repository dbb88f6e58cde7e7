//! Full isolation, without root: namespaces for the network, processes, IPC and mounts, inside a user namespace.
//!
//! A sandbox is a helper process whose child is process 1 of the namespaces. That child forks a supervisor for each
//! socket that it is sent. When the sandbox's own socket closes it exits, and the system kills everything inside.

use std::ffi::OsString;
use std::io;
use std::os::fd::AsFd;
use std::path::PathBuf;

use relux_protocol::frame;
use serde::{Deserialize, Serialize};
use tokio::io::AsyncWriteExt;
use tokio::net::UnixStream;
use tokio::time::timeout;

use crate::Supervisor;
use crate::supervisor::{REPLY_TIMEOUT, socket_pair, start_helper};

pub(crate) const PROCESS_NAME: &str = "pty-sandbox";

/// What a sandbox sees of the host's files. All paths are absolute, and mean the same inside.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Layout {
    /// Writes to this folder are thrown away.
    pub overlaid: OsString,
    /// These stay the host's own, even inside `overlaid` or `/tmp`.
    pub shared: Vec<OsString>,
    /// These folders are made, empty, if they lay in the host's `/tmp`.
    pub expected: Vec<OsString>,
}

pub struct Sandbox {
    socket: UnixStream,
    process: tokio::process::Child,
}

impl Sandbox {
    /// The error says what this host lacks, and what to do about it.
    pub async fn start(layout: &Layout) -> io::Result<Self> {
        let (mut socket, process) = start_helper(PROCESS_NAME)?;
        socket.write_all(&frame::encode(&(layout, std::env::temp_dir().into_os_string()))?).await?;
        let sandbox =
            timeout(REPLY_TIMEOUT, frame::receive::<Result<(), String>>(&mut socket, frame::MAX_FRAME)).await?;
        sandbox?.map_err(|fault| io::Error::other(format!("full isolation is not available: {fault}")))?;
        Ok(Self { socket, process })
    }

    /// Tries the whole set-up: some systems allow the namespaces, and then deny everything in them.
    pub async fn probe(overlaid: PathBuf) -> io::Result<()> {
        Self::start(&Layout { overlaid: overlaid.into(), shared: Vec::new(), expected: Vec::new() })
            .await?
            .close()
            .await;
        Ok(())
    }

    /// Starts a supervisor inside.
    pub fn supervisor(&self) -> io::Result<Supervisor> {
        let (ours, theirs) = socket_pair()?;
        crate::linux::send_descriptor(self.socket.as_fd(), theirs.as_fd())?;
        Ok(Supervisor::attach(ours, None))
    }

    /// Ends everything inside, and waits for its files to be removed. Dropping it does the same without waiting.
    pub async fn close(mut self) {
        drop(self.socket);
        let _ = timeout(REPLY_TIMEOUT, self.process.wait()).await;
    }
}
