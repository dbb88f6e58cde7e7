//! The settings of QUIC that both sides of a link share.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

/// What one link may have buffered: 1 Gbit/s over a round trip of 130 ms.
pub(super) const LINK_WINDOW: u32 = 16 << 20;

/// How often the dialling side speaks when it has nothing to say, and so how soon it learns of a
/// restart.
const KEEP_ALIVE: Duration = Duration::from_secs(1);

/// What may be sent before the first answer. A plan of a few hundred tests fits, where the usual
/// 12 kB would take three round trips.
const FIRST_FLIGHT: u64 = 48 << 10;

/// quinn assumes 333 ms, which makes a lost first packet cost a second.
const ASSUMED_ROUND_TRIP: Duration = Duration::from_millis(50);

/// One socket serves every peer, and the system's default buffer drops packets in a burst.
const SOCKET_BUFFER: usize = 4 << 20;

/// The settings for a link that may buffer `window` bytes. Only the coordinator gives `silence`,
/// the time within which a peer that has gone quiet is noticed. It then holds both ways.
pub(super) fn transport(window: u32, silence: Option<Duration>) -> Arc<quinn::TransportConfig> {
    let mut congestion = quinn::congestion::CubicConfig::default();
    congestion.initial_window(FIRST_FLIGHT);

    // The first keep-alive that goes unanswered starts the count again, so the two must fit into
    // `silence` together. A timeout that is too long for QUIC to express is none.
    let keep_alive = silence.map_or(KEEP_ALIVE, |silence| silence / 10);
    let idle_timeout = silence.and_then(|silence| (silence / 10 * 8).try_into().ok());

    let mut config = quinn::TransportConfig::default();
    config
        .congestion_controller_factory(Arc::new(congestion))
        .max_idle_timeout(idle_timeout)
        .keep_alive_interval(Some(keep_alive))
        .initial_rtt(ASSUMED_ROUND_TRIP)
        .max_concurrent_uni_streams(0u8.into())
        .datagram_receive_buffer_size(None)
        .stream_receive_window((LINK_WINDOW / 2).into())
        .receive_window(window.into());
    Arc::new(config)
}

/// An endpoint on a new UDP socket. It takes connections if it is given a `server`.
pub(super) fn endpoint(
    address: SocketAddr,
    config: quinn::EndpointConfig,
    server: Option<quinn::ServerConfig>,
) -> io::Result<quinn::Endpoint> {
    let socket = UdpSocket::bind(address)?;
    // The system may grant less, which only costs speed.
    let _ = socket2::SockRef::from(&socket).set_recv_buffer_size(SOCKET_BUFFER);
    quinn::Endpoint::new(config, server, socket, Arc::new(quinn::TokioRuntime))
}
