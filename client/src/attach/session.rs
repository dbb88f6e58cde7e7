//! The ways into a running test, and the visitor's end of the stream.

use std::collections::VecDeque;
use std::io;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use relux_agent::AttachRegistry;
use relux_files::frame;
use relux_files::pipe::Pipe;
use relux_model::attach::{AttachRequest, DebugRequest, DebugResponse, MAX_MESSAGE, ShellInfo};
use relux_model::ids::Lease;
use relux_model::plan::TestIndex;
use relux_wire::net::Token;
use relux_wire::request::Request;
use tokio::io::WriteHalf;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::timeout;

use crate::remote::Connection;

/// For an answer that needs no more than a round trip.
const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Clone)]
pub enum AttachTarget {
    Local(AttachRegistry),
    /// Each visit has a link of its own, so that it does not depend on the run's.
    Remote {
        address: String,
        token: Token,
    },
}

impl AttachTarget {
    pub async fn enter(&self, run: &str, test: TestIndex, lease: Lease) -> Result<Pipe> {
        match self {
            Self::Local(attach_registry) => attach_registry
                .enter(AttachRequest {
                    lease,
                    may_act: true,
                })
                .map_err(|why| anyhow!(why)),
            Self::Remote { address, token } => {
                Connection::open(address.clone(), token.clone())
                    .await?
                    .visit(run, test)
                    .await
            }
        }
    }
}

impl Connection {
    pub async fn visit(&self, run: &str, test: TestIndex) -> Result<Pipe> {
        Ok(self
            .begin::<()>(&Request::Attach {
                run: run.to_owned(),
                test,
            })
            .await?
            .1
            .into_pipe())
    }
}

/// The test has ended, or the link to it has.
#[derive(Debug, thiserror::Error)]
#[error("the test is no longer there")]
pub struct Gone;

pub struct AttachSession {
    to: WriteHalf<Pipe>,
    from: mpsc::Receiver<DebugResponse>,
    /// What came while an answer was being waited for.
    unasked: VecDeque<DebugResponse>,
    _reader: JoinSet<io::Result<()>>,
}

impl AttachSession {
    pub fn new(pipe: Pipe) -> Self {
        let ((mut reader, to), (heard, from), mut task) =
            (tokio::io::split(pipe), mpsc::channel(1), JoinSet::new());
        task.spawn(async move {
            while heard
                .send(frame::receive(&mut reader, MAX_MESSAGE).await?)
                .await
                .is_ok()
            {}
            Ok(())
        });
        Self {
            to,
            from,
            unasked: VecDeque::new(),
            _reader: task,
        }
    }

    pub async fn tell(&mut self, ask: &DebugRequest) -> Result<()> {
        Ok(frame::send(&mut self.to, ask).await.map_err(|_| Gone)?)
    }

    /// Cancel-safe.
    pub async fn next(&mut self) -> Result<DebugResponse> {
        match self.unasked.pop_front() {
            Some(tell) => Ok(tell),
            None => Ok(self.from.recv().await.ok_or(Gone)?),
        }
    }

    /// Not for a `Read`, whose answer comes from [`Self::next`].
    pub async fn ask(&mut self, ask: &DebugRequest) -> Result<DebugResponse> {
        self.tell(ask).await?;
        loop {
            match timeout(PATIENCE, self.from.recv())
                .await
                .context("the test does not answer")?
                .ok_or(Gone)?
            {
                DebugResponse::Refused(why) => bail!(why),
                // One of each can be outstanding.
                tell @ (DebugResponse::Paused(_) | DebugResponse::Output(_))
                    if self.unasked.len() < 8 =>
                {
                    self.unasked.push_back(tell)
                }
                tell => return Ok(tell),
            }
        }
    }

    pub async fn shells(&mut self, ask: &DebugRequest) -> Result<Vec<ShellInfo>> {
        if let DebugResponse::Shells(shells) = self.ask(ask).await? {
            Ok(shells)
        } else {
            bail!("the agent's answer makes no sense")
        }
    }
}

/// By its whole name, or by what follows the dot in that of an effect's shell.
pub fn find_shell(shells: Vec<ShellInfo>, name: &str) -> Result<ShellInfo> {
    let names = Vec::from_iter(shells.iter().map(|shell| shell.name.as_str())).join(", ");
    let last = |name: &str| name.rsplit('.').next().map(str::to_owned);
    let (exact, rest): (Vec<_>, Vec<_>) = shells
        .into_iter()
        .partition(|shell| shell.name.eq_ignore_ascii_case(name));
    let found = if exact.is_empty() {
        rest.into_iter()
            .filter(|it| last(&it.name) == last(name))
            .collect()
    } else {
        exact
    };
    match <[ShellInfo; 1]>::try_from(found) {
        Ok([shell]) => Ok(shell),
        Err(_) if names.is_empty() => bail!("the test has no shell open"),
        Err(_) => bail!("`{name}` does not name one shell; there are: {names}"),
    }
}
