//! The coordinator's side of the handshake.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use super::link::lost;
use super::{Admission, Hello, Identity, Link, MAX_HELLO, Role, Secret, Stream, Version};
use crate::wire;

/// How many peers may be connected without having shown a token, and for how long. A whole fleet may dial at once.
const MAX_STRANGERS: usize = 1024;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

/// What a peer may make us buffer before it has shown a token.
const STRANGER_WINDOW: u32 = 16 << 10;

pub struct Listener {
    endpoint: quinn::Endpoint,
    strangers: Arc<Semaphore>,
}

impl Listener {
    pub fn bind(address: SocketAddr, identity: &Identity) -> io::Result<Self> {
        let config = identity.server_config(super::transport(STRANGER_WINDOW))?;
        Ok(Self { endpoint: super::endpoint(address, Some(config))?, strangers: Semaphore::new(MAX_STRANGERS).into() })
    }

    pub fn address(&self) -> io::Result<SocketAddr> {
        self.endpoint.local_addr()
    }

    /// `None` once the listener is closed.
    pub async fn accept(&self) -> Option<Caller> {
        loop {
            let incoming = self.endpoint.accept().await?;
            match self.strangers.clone().try_acquire_owned() {
                Ok(place) => return Some(Caller { incoming, _place: place }),
                Err(_) => incoming.refuse(),
            }
        }
    }

    /// Ends every link, and tells the peers why.
    pub async fn close(&self, reason: &str) {
        self.endpoint.close(0u8.into(), reason.as_bytes());
        let _ = timeout(super::link::LINGER, self.endpoint.wait_idle()).await;
    }
}

/// A peer that has not yet shown a token.
pub struct Caller {
    incoming: quinn::Incoming,
    _place: OwnedSemaphorePermit,
}

impl Caller {
    pub fn address(&self) -> SocketAddr {
        self.incoming.remote_address()
    }

    /// Returns the role that the peer acts in, the link and its control stream. `role_of` looks a secret up.
    pub async fn authenticate(self, role_of: impl FnOnce(&Secret) -> Option<Role>) -> io::Result<(Role, Link, Stream)> {
        let handshake = async {
            let link = Link { connection: self.incoming.await.map_err(lost)?, endpoint: None };
            let mut control = link.accept().await?;
            let Version(theirs) = control.receiver.receive_within(MAX_HELLO).await?;
            control.sender.send(&Version(wire::VERSION)).await?;
            let refusal = if theirs == wire::VERSION {
                let hello: Hello = control.receiver.receive_within(MAX_HELLO).await?;
                let admission = admit(role_of(&hello.secret), hello.role);
                control.sender.send(&admission).await?;
                let Err(reason) = admission else {
                    link.connection.set_receive_window(super::LINK_WINDOW.into());
                    return Ok((hello.role, link, control));
                };
                reason
            } else {
                format!("it speaks protocol version {theirs}, not {}", wire::VERSION)
            };
            // Closing first could discard the answer before the peer has read it.
            link.closed().await;
            Err(io::Error::new(io::ErrorKind::PermissionDenied, refusal))
        };
        timeout(HANDSHAKE_TIMEOUT, handshake).await?
    }
}

fn admit(held: Option<Role>, wanted: Role) -> Admission {
    let (wanted_name, file) = (wanted.name(), format!("`{}.token` from the coordinator's state folder", wanted.name()));
    match held {
        Some(held) if held.may_act_as(wanted) => Ok(()),
        Some(held) => Err(format!("its role is `{}`, and this needs `{wanted_name}`. Use {file}", held.name())),
        None => Err(format!("it is not one of that coordinator's. Use {file}")),
    }
}
