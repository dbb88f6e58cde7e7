//! Full isolation, without root: namespaces for the network, processes, IPC and mounts, inside a
//! user namespace.
//!
//! A sandbox is a helper process whose child is process 1 of the namespaces. That child forks a
//! supervisor for each socket that it is sent. When the sandbox's own socket closes it exits, and
//! the system kills everything inside.
//!
//! A sandbox can also show a folder under an [`Alias`](crate::Alias). One that is only for that has
//! a mount namespace and no other, and its supervisors end what they have started.
//!
//! Making a sandbox and clearing it away take several times as long as a small test. So a
//! [`SandboxForkServer`] forks the helpers, each before it is needed, and nobody has to wait for
//! the end of one that is empty.
//!
//! This file is the slot's handle on them. The processes themselves are in `linux/sandbox.rs`.

use std::io;
use std::path::PathBuf;

use relux_files::frame::{self, FrameError};
use relux_model::{Blame, Fault};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixStream;
use tokio::time::timeout;

use crate::Supervisor;
use crate::helper::{Helper, REPLY_TIMEOUT, request_fork};
use crate::messages::{Layout, SANDBOX_NAME, SandboxReply, SandboxRequest};

/// Why there is no sandbox, or no supervisor in it. It is always the host's fault.
#[derive(Debug, thiserror::Error)]
pub enum SandboxError {
    /// The host refused a step of the set-up. The text says which, and what to do about it.
    #[error("full isolation is not available: {0}. Or use --isolation process")]
    Unavailable(String),
    /// The same, for a sandbox that serves only for its alias.
    #[error("`[fleet] same_path` is not available: {0}")]
    NoAlias(String),
    /// The helper process could not be started or reached.
    #[error(transparent)]
    Helper(#[from] io::Error),
    /// A message to or from the helper process was lost.
    #[error(transparent)]
    Message(#[from] FrameError),
    /// The helper process did not finish the set-up in time.
    #[error("timed out")]
    TimedOut,
}

impl Blame for SandboxError {
    fn fault(&self) -> Fault {
        Fault::Host
    }
}

/// A process that forks sandboxes of one layout, each before it is needed.
pub struct SandboxForkServer {
    helper: Helper,
    request: SandboxRequest,
    /// The sandbox to hand out next. It has been begun, and is perhaps not ready yet.
    next: Option<PendingSandbox>,
}

/// A sandbox whose set-up is under way.
struct PendingSandbox {
    sandbox: Sandbox,
    /// Its first supervisor. If asking for that failed, the sandbox's reply may say why.
    supervisor: Result<Supervisor, SandboxError>,
}

impl SandboxForkServer {
    /// Starts the process. The binary must call [`crate::serve_if_called`].
    pub fn start(layout: Layout) -> Result<Self, SandboxError> {
        Ok(Self {
            helper: Helper::start(SANDBOX_NAME)?,
            request: SandboxRequest {
                layout,
                temp_dir: std::env::temp_dir().into_os_string(),
            },
            next: None,
        })
    }

    /// Returns a sandbox that nothing has run in, and a supervisor inside it.
    pub async fn take(&mut self) -> Result<(Sandbox, Supervisor), SandboxError> {
        let mut pending = match self.next.take() {
            Some(pending) => pending,
            None => self.begin_with_supervisor().await?,
        };

        // If this fails, the next call tries again and reports the error.
        let next = self.begin_with_supervisor().await;
        self.next = next.ok().filter(|next| next.supervisor.is_ok());

        pending.sandbox.await_ready(&self.request.layout).await?;
        Ok((pending.sandbox, pending.supervisor?))
    }

    /// Waits until every sandbox that has been dropped is gone, with its files.
    pub async fn close(mut self) {
        drop(self.next);
        drop(self.helper.socket);
        let ended = timeout(REPLY_TIMEOUT, self.helper.process.wait()).await;
        if ended.is_err() {
            tracing::debug!("gave up waiting for the sandboxes to be cleared away");
        }
    }

    async fn begin(&self) -> Result<Sandbox, SandboxError> {
        let mut socket = request_fork(&self.helper.socket)?;
        frame::send_message(&mut socket, &self.request).await?;
        Ok(Sandbox(socket))
    }

    async fn begin_with_supervisor(&self) -> Result<PendingSandbox, SandboxError> {
        let sandbox = self.begin().await?;
        let supervisor = sandbox.supervisor();
        Ok(PendingSandbox {
            sandbox,
            supervisor,
        })
    }

    /// Sets up one sandbox, and drops it.
    async fn try_one(&self) -> Result<(), SandboxError> {
        self.begin().await?.await_ready(&self.request.layout).await
    }
}

/// A set of namespaces for tests to run in. Dropping it ends everything inside, without waiting.
pub struct Sandbox(UnixStream);

impl Sandbox {
    /// Checks that this host can make a sandbox over the folder `overlaid`. It tries the whole
    /// set-up: some systems allow the namespaces, and then deny everything in them.
    pub async fn probe(overlaid: PathBuf) -> Result<(), SandboxError> {
        let server = SandboxForkServer::start(Layout {
            overlaid: Some(overlaid.into()),
            alias: None,
            shared: Vec::new(),
            expected: Vec::new(),
        })?;
        let tried = server.try_one().await;
        server.close().await;
        tried
    }

    /// Starts a supervisor inside.
    pub fn supervisor(&self) -> Result<Supervisor, SandboxError> {
        Ok(Supervisor::connect(request_fork(&self.0)?, None))
    }

    /// Ends everything inside, and waits for that.
    pub async fn close(mut self) {
        // The helper holds its end of the socket to the last. An error means that it has gone.
        let _ = self.0.shutdown().await;
        let ended = timeout(REPLY_TIMEOUT, self.0.read(&mut [0])).await;
        if ended.is_err() {
            tracing::debug!("gave up waiting for a sandbox to end");
        }
    }

    async fn await_ready(&mut self, layout: &Layout) -> Result<(), SandboxError> {
        let reply = timeout(
            REPLY_TIMEOUT,
            frame::receive_message(&mut self.0, frame::MAX_FRAME),
        )
        .await
        .map_err(|_| SandboxError::TimedOut)?;
        match reply? {
            SandboxReply::Ready => Ok(()),
            SandboxReply::Failed(why) if layout.overlaid.is_none() => {
                Err(SandboxError::NoAlias(why))
            }
            SandboxReply::Failed(why) => Err(SandboxError::Unavailable(why)),
        }
    }
}
