//! A client's link to a coordinator, and getting another when that is lost.

use std::io::{self, ErrorKind};
use std::time::Duration;

use anyhow::{Result, anyhow};
use relux_wire::net::{self, ConnectError, Link, Role, Stream, Token};
use relux_wire::request::{Answer, Request};
use serde::de::DeserializeOwned;
use tokio::time::{Instant, sleep};

const RECONNECT_PAUSE: Duration = Duration::from_millis(500);

pub struct Connection {
    pub address: String,
    pub(crate) token: Token,
    link: Link,
}

impl Connection {
    pub async fn open(address: String, token: Token) -> Result<Self> {
        let (link, _) = net::connect(&address, &token, Role::Client).await?;
        Ok(Self {
            address,
            token,
            link,
        })
    }

    /// What to warn of, if the link has fallen back on TCP.
    pub fn fallback_warning(&self) -> Option<String> {
        let address = &self.address;
        self.link
            .is_tunnelled()
            .then(|| format!("UDP does not get through to {address}, so this uses TCP"))
    }

    pub async fn ask<T: DeserializeOwned>(&self, request: &Request) -> Result<T> {
        Ok(self.begin(request).await?.0)
    }

    /// Returns the first answer, and the stream for whatever follows.
    pub async fn begin<T: DeserializeOwned>(&self, request: &Request) -> Result<(T, Stream)> {
        let mut stream = self.link.open().await?;
        stream.sender.send(request).await?;
        let answer: Answer<T> = stream.receiver.expect().await?;
        Ok((answer.map_err(|refusal| anyhow!(refusal))?, stream))
    }

    /// Gets a new link if it can before `deadline`.
    pub async fn renew(&mut self, deadline: Instant) -> Result<()> {
        self.close().await;
        loop {
            sleep(RECONNECT_PAUSE).await;
            match net::connect(&self.address, &self.token, Role::Client).await {
                Err(ConnectError::Unreachable { .. }) if Instant::now() < deadline => {}
                connected => return Ok(connected.map(|(link, _)| self.link = link)?),
            }
        }
    }

    pub async fn close(&self) {
        self.link.close("").await;
    }
}

/// Whether it is the link that failed, so that another may do better.
pub(super) fn is_passing(error: &anyhow::Error) -> bool {
    use ErrorKind::{ConnectionAborted, ConnectionReset, TimedOut, UnexpectedEof};
    let kind = error.downcast_ref().map(io::Error::kind);
    matches!(
        kind,
        Some(ConnectionAborted | ConnectionReset | TimedOut | UnexpectedEof)
    )
}
