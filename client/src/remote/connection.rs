//! A client's link to a coordinator, and getting another when that is lost.

use std::time::Duration;

use relux_model::plan::Capabilities;
use relux_wire::net::{self, ConnectError, Link, Role, Stream, Token};
use relux_wire::request::{Answer, Request};
use relux_wire::{Message, capabilities};
use tokio::time::{Instant, sleep};

use super::RemoteError;

/// The pause before each attempt to get a new link.
const RECONNECT_PAUSE: Duration = Duration::from_millis(500);

/// A client's connection to a coordinator.
pub struct Connection {
    /// The coordinator's address.
    pub address: String,
    pub(crate) token: Token,
    link: Link,
}

impl Connection {
    /// Dials the coordinator at `address`.
    pub async fn open(address: String, token: Token) -> Result<Self, ConnectError> {
        let (link, _control) = net::connect(&address, &token, Role::Client).await?;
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

    /// Sends a request that has one answer, and returns that.
    pub async fn request<T: Message>(&self, request: &Request) -> Result<T, RemoteError> {
        let (answer, _stream) = self.begin(request).await?;
        Ok(answer)
    }

    /// Sends a request. Returns its first answer, and the stream for whatever follows.
    pub async fn begin<T: Message>(&self, request: &Request) -> Result<(T, Stream), RemoteError> {
        // An older coordinator would drop what it does not know, and could not say so.
        if let Request::Submit { spec, .. } = request {
            self.check_coordinator_has(&spec.plan.capabilities)?;
        }

        let mut stream = self.link.open().await?;
        stream.sender.send(request).await?;
        let answer: Answer<T> = stream.receiver.expect().await?;
        Ok((answer.map_err(RemoteError::Refused)?, stream))
    }

    /// Whether the coordinator has announced this capability.
    pub(crate) fn coordinator_has(&self, capability: &str) -> bool {
        self.link.announcement().capabilities.contains(capability)
    }

    fn check_coordinator_has(&self, needed: &Capabilities) -> Result<(), RemoteError> {
        let announced = &self.link.announcement().capabilities;
        let lacked = capabilities::lacked_by_coordinator(needed, self.link.version(), announced);
        if lacked.is_empty() {
            return Ok(());
        }
        Err(RemoteError::CoordinatorTooOld {
            address: self.address.clone(),
            lacked,
        })
    }

    /// Gets a new link, if it can before `deadline`.
    pub async fn renew(&mut self, deadline: Instant) -> Result<(), ConnectError> {
        self.close().await;
        loop {
            sleep(RECONNECT_PAUSE).await;
            match net::connect(&self.address, &self.token, Role::Client).await {
                Ok((link, _control)) => {
                    self.link = link;
                    return Ok(());
                }
                Err(ConnectError::Unreachable { .. }) if Instant::now() < deadline => {}
                Err(error) => return Err(error),
            }
        }
    }

    /// Ends the link, so that the coordinator need not wait to find that the client is gone.
    pub async fn close(&self) {
        self.link.close("").await;
    }
}
