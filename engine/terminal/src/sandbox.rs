//! Full isolation, without root: namespaces for the network, processes, IPC and mounts, inside a user namespace.
//!
//! A sandbox is a helper process whose child is process 1 of the namespaces. That child forks a supervisor for each
//! socket that it is sent. When the sandbox's own socket closes it exits, and the system kills everything inside.
//!
//! Making one and clearing it away take several times as long as a small test. So a [`SandboxForkServer`] forks the helpers, each
//! before it is needed, and nobody has to wait for the end of one that is empty.

use std::ffi::OsString;
use std::io;
use std::os::fd::AsFd;
use std::path::PathBuf;

use relux_files::frame;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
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

pub struct SandboxForkServer {
    socket: UnixStream,
    process: tokio::process::Child,
    layout: Layout,
    /// Begun, and perhaps not ready yet.
    next: Option<(Sandbox, Supervisor)>,
}

/// Sends a helper one end of a new socket, and returns the other.
fn branch_off(helper: &UnixStream) -> io::Result<UnixStream> {
    let (ours, theirs) = socket_pair()?;
    crate::linux::send_descriptor(helper.as_fd(), theirs.as_fd()).map(|()| ours)
}

impl SandboxForkServer {
    pub fn start(layout: Layout) -> io::Result<Self> {
        let (socket, process) = start_helper(PROCESS_NAME)?;
        Ok(Self {
            socket,
            process,
            layout,
            next: None,
        })
    }

    async fn begin(&self) -> io::Result<Sandbox> {
        let mut socket = branch_off(&self.socket)?;
        socket
            .write_all(&frame::encode(&(
                &self.layout,
                std::env::temp_dir().into_os_string(),
            ))?)
            .await?;
        Ok(Sandbox(socket))
    }

    async fn begin_with_supervisor(&self) -> io::Result<(Sandbox, io::Result<Supervisor>)> {
        let sandbox = self.begin().await?;
        let supervisor = sandbox.supervisor();
        Ok((sandbox, supervisor))
    }

    /// A sandbox that nothing has run in, and a supervisor inside it. The error says what this host lacks, and what to
    /// do about it.
    pub async fn take(&mut self) -> io::Result<(Sandbox, Supervisor)> {
        let (mut sandbox, supervisor) = match self.next.take() {
            Some((sandbox, supervisor)) => (sandbox, Ok(supervisor)),
            None => self.begin_with_supervisor().await?,
        };
        self.next = self
            .begin_with_supervisor()
            .await
            .ok()
            .and_then(|(next, inside)| Some((next, inside.ok()?)));
        sandbox.await_ready().await?;
        Ok((sandbox, supervisor?))
    }

    /// Waits until every sandbox that has been dropped is gone, with its files.
    pub async fn close(mut self) {
        drop((self.next, self.socket));
        let _ = timeout(REPLY_TIMEOUT, self.process.wait()).await;
    }
}

/// Dropping it ends everything inside, without waiting.
pub struct Sandbox(UnixStream);

impl Sandbox {
    async fn await_ready(&mut self) -> io::Result<()> {
        let made = timeout(
            REPLY_TIMEOUT,
            frame::receive::<Result<(), String>>(&mut self.0, frame::MAX_FRAME),
        )
        .await?;
        made?.map_err(|fault| io::Error::other(format!("full isolation is not available: {fault}")))
    }

    /// Tries the whole set-up: some systems allow the namespaces, and then deny everything in them.
    pub async fn probe(overlaid: PathBuf) -> io::Result<()> {
        let nursery = SandboxForkServer::start(Layout {
            overlaid: overlaid.into(),
            shared: Vec::new(),
            expected: Vec::new(),
        })?;
        let tried = async { nursery.begin().await?.await_ready().await }.await;
        nursery.close().await;
        tried
    }

    /// Starts a supervisor inside.
    pub fn supervisor(&self) -> io::Result<Supervisor> {
        Ok(Supervisor::attach(branch_off(&self.0)?, None))
    }

    /// Ends everything inside, and waits for that: the helper holds its end of the socket to the last.
    pub async fn close(mut self) {
        let _ = self.0.shutdown().await;
        let _ = timeout(REPLY_TIMEOUT, self.0.read(&mut [0])).await;
    }
}
