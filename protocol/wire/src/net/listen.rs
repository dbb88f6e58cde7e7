//! How a coordinator takes connections, and limits what a peer without a token can cost it.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use quinn::crypto::rustls::QuicServerConfig;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{sleep, timeout};

use super::error::{HandshakeError, LinkError, TransportError};
use super::handshake::{self, Admitted};
use super::link::{Carrier, LINGER, Link};
use super::tls::Identity;
use super::{quic, tunnel};
use crate::request::Answer;
use crate::token::{Role, Secret};

/// What a peer may make us buffer before it has shown a token.
const UNAUTHENTICATED_WINDOW: u32 = 16 << 10;

/// With port 0, how many free UDP ports are tried to find one that is free for TCP too.
const PORT_ATTEMPTS: usize = 20;

/// The pause after a failure to accept, which is nearly always for want of descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// The limits that a listener sets its peers.
#[derive(Debug, Clone, Copy)]
pub struct ListenerLimits {
    /// The time within which a peer that has gone quiet is noticed.
    pub silence: Duration,
    /// How many peers may be connected without having shown a token, by UDP and again by TCP.
    pub max_unauthenticated: usize,
    /// How long a peer may take to show a token.
    pub handshake_timeout: Duration,
}

impl Default for ListenerLimits {
    fn default() -> Self {
        Self {
            silence: Duration::from_secs(10),
            max_unauthenticated: 512,
            handshake_timeout: Duration::from_secs(10),
        }
    }
}

/// A coordinator's port, for UDP and for TCP.
pub struct Listener {
    endpoint: quinn::Endpoint,
    tcp: TcpListener,
    configs: ServerConfigs,
    limits: ListenerLimits,
    /// One permit for each peer that may still come by UDP before others have shown their tokens.
    udp_permits: Arc<Semaphore>,
    tcp_permits: Arc<Semaphore>,
}

/// The settings for a tunnel's TLS, and for QUIC.
#[derive(Clone)]
struct ServerConfigs {
    tls: Arc<rustls::ServerConfig>,
    quic: quinn::ServerConfig,
}

impl ServerConfigs {
    fn new(identity: &Identity, limits: ListenerLimits) -> Result<Self, TransportError> {
        let tls = identity.server_config()?;
        let crypto = QuicServerConfig::try_from(tls.clone())?;
        let mut quic = quinn::ServerConfig::with_crypto(Arc::new(crypto));
        quic.transport_config(quic::transport(
            UNAUTHENTICATED_WINDOW,
            Some(limits.silence),
        ));
        // quinn ignores the peers beyond this number, so it leaves room to refuse some.
        quic.max_incoming(limits.max_unauthenticated * 2);
        quic.incoming_buffer_size(UNAUTHENTICATED_WINDOW.into());
        Ok(Self { tls, quic })
    }
}

impl Listener {
    /// Listens on `address`, as the coordinator that has this `identity`.
    pub async fn bind(
        address: SocketAddr,
        identity: &Identity,
        limits: ListenerLimits,
    ) -> io::Result<Self> {
        let configs = ServerConfigs::new(identity, limits)
            .map_err(|error| io::Error::new(io::ErrorKind::InvalidInput, error))?;

        let mut attempts_left = if address.port() == 0 {
            PORT_ATTEMPTS
        } else {
            1
        };
        let (endpoint, tcp) = loop {
            let server = Some(configs.quic.clone());
            let endpoint = quic::endpoint(address, identity.endpoint_config(), server)?;
            attempts_left -= 1;
            match TcpListener::bind(endpoint.local_addr()?).await {
                Ok(tcp) => break (endpoint, tcp),
                Err(_) if attempts_left > 0 => {}
                Err(error) => return Err(error),
            }
        };
        Ok(Self {
            endpoint,
            tcp,
            configs,
            limits,
            udp_permits: Arc::new(Semaphore::new(limits.max_unauthenticated)),
            tcp_permits: Arc::new(Semaphore::new(limits.max_unauthenticated)),
        })
    }

    /// The address that it listens on.
    pub fn address(&self) -> io::Result<SocketAddr> {
        self.endpoint.local_addr()
    }

    /// The next peer, or `None` once the listener is closed.
    pub async fn accept(&self) -> Option<Incoming> {
        loop {
            let incoming = tokio::select! {
                incoming = self.endpoint.accept() => self.by_udp(incoming?),
                accepted = self.tcp.accept() => match accepted {
                    Ok((stream, address)) => self.by_tcp(stream, address),
                    Err(error) => {
                        tracing::debug!(%error, "cannot accept a TCP connection");
                        sleep(ACCEPT_PAUSE).await;
                        None
                    }
                },
            };
            if incoming.is_some() {
                return incoming;
            }
        }
    }

    fn by_udp(&self, incoming: quinn::Incoming) -> Option<Incoming> {
        // Packets with forged senders can take only half of the permits.
        let is_crowded = self.udp_permits.available_permits() < self.limits.max_unauthenticated / 2;
        if is_crowded && !incoming.remote_address_validated() {
            // This fails only for a peer that has been asked to retry before, which is then
            // refused.
            let _ = incoming.retry();
            return None;
        }

        // With no permit, `incoming` is dropped, which refuses the peer.
        let permit = self.udp_permits.clone().try_acquire_owned().ok()?;
        Some(Incoming {
            address: incoming.remote_address(),
            transport: Transport::Udp(incoming),
            handshake_timeout: self.limits.handshake_timeout,
            _permit: permit,
        })
    }

    fn by_tcp(&self, stream: TcpStream, address: SocketAddr) -> Option<Incoming> {
        let permit = self.tcp_permits.clone().try_acquire_owned().ok()?;
        Some(Incoming {
            address,
            transport: Transport::Tcp(stream, self.configs.clone()),
            handshake_timeout: self.limits.handshake_timeout,
            _permit: permit,
        })
    }

    /// Ends every link over UDP, and tells the peers why. Those over TCP end with the process.
    pub async fn close(&self, reason: &str) {
        self.endpoint.close(0u8.into(), reason.as_bytes());
        // A peer that is not told in this time finds out by its own timeout.
        let _ = timeout(LINGER, self.endpoint.wait_idle()).await;
    }
}

/// A peer that has not yet shown a token.
pub struct Incoming {
    /// Where the peer seems to be.
    pub address: SocketAddr,
    transport: Transport,
    handshake_timeout: Duration,
    _permit: OwnedSemaphorePermit,
}

#[allow(
    clippy::large_enum_variant,
    reason = "there are few, and they are short-lived"
)]
enum Transport {
    Udp(quinn::Incoming),
    Tcp(TcpStream, ServerConfigs),
}

impl Transport {
    async fn connect(self) -> Result<Link, TransportError> {
        let (incoming, carrier) = match self {
            Self::Udp(incoming) => (incoming, Carrier::Udp),
            Self::Tcp(stream, configs) => {
                let endpoint = tunnel::accept(stream, configs.tls, configs.quic).await?;
                let incoming = endpoint.accept().await.ok_or(TransportError::HungUp)?;
                // A tunnel carries one link.
                endpoint.set_server_config(None);
                (incoming, Carrier::Tunnel)
            }
        };
        let connection = incoming.await.map_err(LinkError::from)?;
        Ok(Link::new(connection, None, carrier))
    }
}

impl Incoming {
    /// Goes through the handshake. `judge` decides whether a secret is good for the role that the
    /// peer asks for, and its refusal is sent to the peer.
    pub async fn admit<T>(
        self,
        judge: impl FnOnce(&Secret, Role) -> Answer<T>,
    ) -> Result<Admitted<T>, HandshakeError> {
        let handshake = async { handshake::admit(self.transport.connect().await?, judge).await };
        timeout(self.handshake_timeout, handshake)
            .await
            .map_err(|_| HandshakeError::NoToken)?
    }
}
