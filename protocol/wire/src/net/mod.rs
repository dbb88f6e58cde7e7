//! The authenticated link between a coordinator and a client or agent. There is no other kind.
//!
//! A [`Token`] holds the fingerprint of the coordinator's key and a secret. The dialling side checks the fingerprint
//! during the TLS handshake, so the secret goes only to the right coordinator. Both sides then state their protocol
//! version, and the coordinator checks the secret against the role that the peer asks for.
//!
//! Where UDP does not get through, the same packets go through a `tunnel` of TLS over TCP.

mod dial;
mod link;
mod listen;
mod tls;
mod token;
mod tunnel;

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub use dial::{
    CONNECT_TIMEOUT, ConnectError, DEFAULT_PORT, connect, connect_over, probe, with_default_port,
};
pub use link::{BlockingReceiver, BlockingSender, Link, Receiver, Sender, Stream};
pub use listen::{Incoming, Listener, ListenerLimits};
pub use tls::{Identity, provider as crypto_provider};
pub use token::{Role, Secret, Token, TokenError};

/// How often the dialling side speaks when it has nothing to say, and so how soon it learns of a restart.
const KEEP_ALIVE: Duration = Duration::from_secs(1);

/// What one link may have buffered: 1 Gbit/s over a round trip of 130 ms.
const LINK_WINDOW: u32 = 16 << 20;

/// What may be sent before the first answer. A plan of a few hundred tests fits, where the usual 12 kB would take three trips.
const FIRST_FLIGHT: u64 = 48 << 10;

/// One socket serves every peer, and the system's default buffer drops packets in a burst.
const SOCKET_BUFFER: usize = 4 << 20;

/// All that is read from a peer before it has shown a token.
const MAX_HELLO: usize = 1024;

/// The first frame each way. Its form can never change: it is how two versions find out that they differ.
#[derive(Serialize, Deserialize)]
struct Version(u32);

#[derive(Serialize, Deserialize)]
struct Hello {
    role: Role,
    secret: Secret,
}

/// The answer to [`Hello`]: welcome, or why not.
type Admission = Result<(), String>;

/// The coordinator gives `silence`, the time within which a peer that has gone quiet is noticed. It holds both ways.
fn transport(window: u32, silence: Option<Duration>) -> Arc<quinn::TransportConfig> {
    let (mut config, mut congestion) = (
        quinn::TransportConfig::default(),
        quinn::congestion::CubicConfig::default(),
    );
    congestion.initial_window(FIRST_FLIGHT);
    config
        .congestion_controller_factory(Arc::new(congestion))
        // The first keep-alive that goes unanswered starts the count again, so the two must fit in together.
        .max_idle_timeout(silence.and_then(|it| (it / 10 * 8).try_into().ok()))
        .keep_alive_interval(Some(silence.map_or(KEEP_ALIVE, |it| it / 10)))
        // quinn assumes 333 ms, which makes a lost first packet cost a second.
        .initial_rtt(Duration::from_millis(50))
        .max_concurrent_uni_streams(0u8.into())
        .datagram_receive_buffer_size(None)
        .stream_receive_window((LINK_WINDOW / 2).into())
        .receive_window(window.into());
    Arc::new(config)
}

fn endpoint(
    address: SocketAddr,
    config: quinn::EndpointConfig,
    server: Option<quinn::ServerConfig>,
) -> io::Result<quinn::Endpoint> {
    let socket = UdpSocket::bind(address)?;
    // The system may grant less, which only costs speed.
    let _ = socket2::SockRef::from(&socket).set_recv_buffer_size(SOCKET_BUFFER);
    quinn::Endpoint::new(config, server, socket, Arc::new(quinn::TokioRuntime))
}

#[cfg(test)]
mod tests;
