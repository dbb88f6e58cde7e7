//! An established connection, on which either side can open streams.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::error::LinkError;
use super::stream::Stream;
use crate::messages::Announcement;
use crate::version::Version;

/// How long closing waits for its last packet to leave. If that is lost, the peer's idle timeout
/// does the job.
pub(super) const LINGER: Duration = Duration::from_millis(50);

/// How often closing looks whether its last packet has left.
const LINGER_CHECK: Duration = Duration::from_millis(1);

/// A connection between a coordinator and one peer. Clones share it.
#[derive(Clone)]
pub struct Link {
    pub(super) connection: quinn::Connection,
    /// The endpoint that was made for this link alone, on the side that dialled.
    endpoint: Option<quinn::Endpoint>,
    carrier: Carrier,
    pub(super) version: Version,
    pub(super) announcement: Arc<Announcement>,
}

/// What carries a link's packets.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Carrier {
    Udp,
    Tunnel,
}

impl Link {
    /// A link that is ready for the handshake, whose frames are those of version 1.
    pub(super) fn new(
        connection: quinn::Connection,
        endpoint: Option<quinn::Endpoint>,
        carrier: Carrier,
    ) -> Self {
        Self {
            connection,
            endpoint,
            carrier,
            version: Version::V1,
            announcement: Arc::default(),
        }
    }

    /// Opens a stream. The peer learns of it with its first frame.
    pub async fn open(&self) -> Result<Stream, LinkError> {
        let (send, receive) = self.connection.open_bi().await?;
        Ok(Stream::new(send, receive, self.version))
    }

    /// Waits for the peer to open a stream.
    pub async fn accept(&self) -> Result<Stream, LinkError> {
        let (send, receive) = self.connection.accept_bi().await?;
        Ok(Stream::new(send, receive, self.version))
    }

    /// The version that the two sides have agreed on.
    pub fn version(&self) -> Version {
        self.version
    }

    /// What the other side has said of itself.
    pub fn announcement(&self) -> &Announcement {
        &self.announcement
    }

    /// The other side's address.
    pub fn peer(&self) -> SocketAddr {
        self.connection.remote_address()
    }

    /// The time that a packet and its answer take at present.
    pub fn round_trip(&self) -> Duration {
        self.connection.rtt()
    }

    /// Whether the link goes over TCP.
    pub fn is_tunnelled(&self) -> bool {
        self.carrier == Carrier::Tunnel
    }

    /// Whether the link has ended, by either side's doing.
    pub fn is_closed(&self) -> bool {
        self.connection.close_reason().is_some()
    }

    /// Ends the link at once, and tells the peer why. Data that the peer has not read is lost.
    pub async fn close(&self, reason: &str) {
        let packets_sent = || self.connection.stats().udp_tx.datagrams;
        let sent_before = packets_sent();
        self.connection.close(0u8.into(), reason.as_bytes());
        let Some(endpoint) = &self.endpoint else {
            // The listener's endpoint lives on, and sends the packet.
            return;
        };

        // quinn is idle only several round trips later, which would be much of a short run. A
        // tunnel has a queue of its own, so there the count proves nothing.
        let has_left = async {
            sleep(LINGER_CHECK).await;
            while self.is_tunnelled() || packets_sent() == sent_before {
                sleep(LINGER_CHECK).await;
            }
        };
        tokio::select! {
            () = endpoint.wait_idle() => {}
            _ = timeout(LINGER, has_left) => {}
        }
    }

    /// Waits until the link has ended.
    pub async fn closed(&self) {
        self.connection.closed().await;
    }
}
