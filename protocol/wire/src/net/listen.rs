//! The coordinator's side of the handshake.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use quinn::crypto::rustls::QuicServerConfig;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{sleep, timeout};

use super::link::lost;
use super::{Admission, Hello, Identity, Link, MAX_HELLO, Role, Secret, Stream, Version, tunnel};
use crate::messages;

/// What a peer may make us buffer before it has shown a token.
const STRANGER_WINDOW: u32 = 16 << 10;

/// With port 0, how many free UDP ports are tried to find one that is free for TCP too.
const PORT_ATTEMPTS: usize = 20;

/// After a failure to accept, which is nearly always for want of descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// How much patience a listener has.
#[derive(Debug, Clone, Copy)]
pub struct ListenerLimits {
    /// The time within which a peer that has gone quiet is noticed.
    pub silence: Duration,
    /// How many peers may be connected without having shown a token, by UDP and again by TCP, and for how long.
    pub strangers: usize,
    pub handshake: Duration,
}

impl Default for ListenerLimits {
    fn default() -> Self {
        Self {
            silence: Duration::from_secs(10),
            strangers: 512,
            handshake: Duration::from_secs(10),
        }
    }
}

/// Listens on one port, for UDP and TCP.
pub struct Listener {
    endpoint: quinn::Endpoint,
    tcp: TcpListener,
    tls: Arc<rustls::ServerConfig>,
    quic: quinn::ServerConfig,
    gate: ListenerLimits,
    udp_strangers: Arc<Semaphore>,
    tcp_strangers: Arc<Semaphore>,
}

impl Listener {
    pub async fn bind(
        address: SocketAddr,
        identity: &Identity,
        gate: ListenerLimits,
    ) -> io::Result<Self> {
        let tls = identity.server_config()?;
        let crypto = QuicServerConfig::try_from(tls.clone()).map_err(io::Error::other)?;
        let mut quic = quinn::ServerConfig::with_crypto(Arc::new(crypto));
        quic.transport_config(super::transport(STRANGER_WINDOW, Some(gate.silence)));
        // quinn ignores those beyond this number, so it leaves room to refuse some.
        quic.max_incoming(gate.strangers * 2)
            .incoming_buffer_size(STRANGER_WINDOW.into());
        let mut attempts = if address.port() == 0 {
            PORT_ATTEMPTS
        } else {
            1
        };
        let (endpoint, tcp) = loop {
            let endpoint =
                super::endpoint(address, identity.endpoint_config(), Some(quic.clone()))?;
            attempts -= 1;
            match TcpListener::bind(endpoint.local_addr()?).await {
                Err(_) if attempts > 0 => {}
                tcp => break (endpoint, tcp?),
            }
        };
        let places = || Arc::new(Semaphore::new(gate.strangers));
        Ok(Self {
            endpoint,
            tcp,
            tls,
            quic,
            gate,
            udp_strangers: places(),
            tcp_strangers: places(),
        })
    }

    pub fn address(&self) -> io::Result<SocketAddr> {
        self.endpoint.local_addr()
    }

    /// `None` once the listener is closed.
    pub async fn accept(&self) -> Option<Incoming> {
        loop {
            let caller = tokio::select! {
                incoming = self.endpoint.accept() => self.by_udp(incoming?),
                accepted = self.tcp.accept() => match accepted {
                    Ok((stream, address)) => self.by_tcp(stream, address),
                    Err(_) => { sleep(ACCEPT_PAUSE).await; None }
                },
            };
            if caller.is_some() {
                return caller;
            }
        }
    }

    fn by_udp(&self, incoming: quinn::Incoming) -> Option<Incoming> {
        // Packets with forged senders can take only half of the places.
        if self.udp_strangers.available_permits() < self.gate.strangers / 2
            && !incoming.remote_address_validated()
        {
            let _ = incoming.retry();
            return None;
        }
        // Dropping it refuses the peer.
        let place = self.udp_strangers.clone().try_acquire_owned().ok()?;
        let address = incoming.remote_address();
        Some(Incoming {
            address,
            way: Transport::Udp(incoming),
            patience: self.gate.handshake,
            _place: place,
        })
    }

    fn by_tcp(&self, stream: TcpStream, address: SocketAddr) -> Option<Incoming> {
        let place = self.tcp_strangers.clone().try_acquire_owned().ok()?;
        let way = Transport::Tcp(stream, self.tls.clone(), self.quic.clone());
        Some(Incoming {
            address,
            way,
            patience: self.gate.handshake,
            _place: place,
        })
    }

    /// Ends every link over UDP, and tells the peers why. Those over TCP end with the process.
    pub async fn close(&self, reason: &str) {
        self.endpoint.close(0u8.into(), reason.as_bytes());
        let _ = timeout(super::link::LINGER, self.endpoint.wait_idle()).await;
    }
}

/// A peer that has not yet shown a token.
pub struct Incoming {
    pub address: SocketAddr,
    way: Transport,
    patience: Duration,
    _place: OwnedSemaphorePermit,
}

#[allow(
    clippy::large_enum_variant,
    reason = "there are few, and they are short-lived"
)]
enum Transport {
    Udp(quinn::Incoming),
    Tcp(TcpStream, Arc<rustls::ServerConfig>, quinn::ServerConfig),
}

impl Transport {
    async fn connect(self) -> io::Result<Link> {
        let (incoming, is_tunnelled) = match self {
            Self::Udp(incoming) => (incoming, false),
            Self::Tcp(stream, tls, quic) => {
                let endpoint = tunnel::accept(stream, tls, quic).await?;
                let incoming = endpoint
                    .accept()
                    .await
                    .ok_or_else(|| io::Error::other("it hung up"))?;
                endpoint.set_server_config(None);
                (incoming, true)
            }
        };
        Ok(Link {
            connection: incoming.await.map_err(lost)?,
            endpoint: None,
            is_tunnelled,
        })
    }
}

impl Incoming {
    /// `admit` judges a secret for the role that the peer asks for. Returns what it gave, that role, the link and its
    /// control stream.
    pub async fn authenticate<T>(
        self,
        admit: impl FnOnce(&Secret, Role) -> Result<T, String>,
    ) -> io::Result<(T, Role, Link, Stream)> {
        let handshake = async {
            let link = self.way.connect().await?;
            let mut control = link.accept().await?;
            let Version(theirs) = control.receiver.receive_within(MAX_HELLO).await?;
            control.sender.send(&Version(messages::VERSION)).await?;
            let refusal = if theirs == messages::VERSION {
                let hello: Hello = control.receiver.receive_within(MAX_HELLO).await?;
                let admitted = admit(&hello.secret, hello.role);
                control
                    .sender
                    .send::<Admission>(&admitted.as_ref().map(drop).map_err(Clone::clone))
                    .await?;
                match admitted {
                    Ok(admitted) => {
                        link.connection
                            .set_receive_window(super::LINK_WINDOW.into());
                        return Ok((admitted, hello.role, link, control));
                    }
                    Err(reason) => reason,
                }
            } else {
                format!(
                    "it speaks protocol version {theirs}, not {}",
                    messages::VERSION
                )
            };
            // Closing first could discard the answer before the peer has read it.
            link.closed().await;
            Err(io::Error::new(io::ErrorKind::PermissionDenied, refusal))
        };
        timeout(self.patience, handshake)
            .await
            .map_err(|_| io::Error::other("it showed no token in time"))?
    }
}
