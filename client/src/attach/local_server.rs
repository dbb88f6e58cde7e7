//! How `relux attach` reaches a run that has no standing coordinator: through the process that runs
//! it.
//!
//! That process listens on an abstract socket named after the run. It sends the list of held tests,
//! is told one of them, answers whether it can be entered, and then passes bytes both ways. Each
//! side talks only to its own user.

use std::io;

use relux_files::pipe::{Pipe, splice};
use relux_files::{FrameError, frame};
use relux_model::attach::MAX_MESSAGE;
use relux_model::plan::TestIndex;
use relux_model::running::{Held, RunningTests};
use relux_wire::net::CONNECT_TIMEOUT;
use relux_wire::request::Answer;
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::watch;
use tokio::time::timeout;

use super::{AttachError, AttachTarget};

fn address(run: &str) -> String {
    format!("\0relux-fleet/run/{run}")
}

fn is_own_user(peer: &UnixStream) -> bool {
    let own = rustix::process::geteuid().as_raw();
    peer.peer_cred().is_ok_and(|peer| peer.uid() == own)
}

/// Lets `relux attach` into the run, whose tests have these `ids`. Returns only if it cannot
/// listen.
pub(crate) async fn serve_locally(
    run: &str,
    ids: &[&str],
    target: &AttachTarget,
    under_way: watch::Receiver<RunningTests>,
) -> io::Result<()> {
    let listener = UnixListener::bind(address(run))?;
    loop {
        let (peer, _) = listener.accept().await?;
        if !is_own_user(&peer) {
            continue;
        }
        let running = under_way.borrow().clone();
        let held = running.held(run, |test| ids.get(test).copied()).collect();
        let server = LocalAttachServer {
            run: run.to_owned(),
            target: target.clone(),
            running,
            held,
        };
        tokio::spawn(async move {
            // A peer that wants only the list hangs up, which ends here too.
            if let Err(error) = server.serve(peer).await {
                tracing::debug!(%error, "a local attach session has ended");
            }
        });
    }
}

/// The run, as it stood when one peer connected.
struct LocalAttachServer {
    run: String,
    target: AttachTarget,
    running: RunningTests,
    held: Vec<Held>,
}

impl LocalAttachServer {
    async fn serve(self, mut peer: UnixStream) -> Result<(), FrameError> {
        frame::send_message(&mut peer, &self.held).await?;
        let test: TestIndex = frame::receive_message(&mut peer, MAX_MESSAGE).await?;
        let entered = match self.running.0.get(&test) {
            Some(running) => self.target.enter(&self.run, test, running.lease).await,
            None => Err(AttachError::Gone),
        };
        match entered {
            Ok(pipe) => {
                frame::send_message::<Answer<()>>(&mut peer, &Ok(())).await?;
                splice(peer, pipe).await.map_err(FrameError::Stream)
            }
            Err(error) => {
                frame::send_message::<Answer<()>>(&mut peer, &Err(error.to_string())).await
            }
        }
    }
}

/// A connection to a run in another process of this user.
pub struct LocalAttachClient {
    stream: UnixStream,
    /// The run's held tests.
    pub held: Vec<Held>,
}

impl LocalAttachClient {
    /// `None` if no process of this user answers for that run.
    pub async fn open(run: &str) -> Option<Self> {
        let mut stream = UnixStream::connect(address(run))
            .await
            .ok()
            .filter(is_own_user)?;
        let listed = timeout(
            CONNECT_TIMEOUT,
            frame::receive_message(&mut stream, MAX_MESSAGE),
        )
        .await;
        let held = listed.ok()?.ok()?;
        Some(Self { stream, held })
    }

    /// Turns the connection into a stream to one of the run's tests.
    pub async fn attach(mut self, test: TestIndex) -> Result<Pipe, AttachError> {
        frame::send_message(&mut self.stream, &test).await?;
        let answer: Answer<()> = frame::receive_message(&mut self.stream, MAX_MESSAGE).await?;
        answer.map_err(AttachError::Refused)?;
        Ok(Box::new(self.stream))
    }
}
