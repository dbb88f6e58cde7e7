//! The authenticated link between a coordinator and a client or agent. There is no other kind.
//!
//! A [`Token`] holds the fingerprint of the coordinator's key and a secret. The dialling side checks the fingerprint
//! during the TLS handshake, so the secret goes only to the right coordinator. Both sides then state their protocol
//! version, and the coordinator checks the secret against the role that the peer asks for.

mod dial;
mod link;
mod listen;
mod tls;
mod token;

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub use dial::{CONNECT_TIMEOUT, ConnectError, DEFAULT_PORT, connect, with_default_port};
pub use link::{BlockingReceiver, BlockingSender, Link, Receiver, Sender, Stream};
pub use listen::{Caller, Listener};
pub use tls::Identity;
pub use token::{Role, Secret, Token, TokenError};

/// A peer that has been silent this long is lost. Keep-alives give it five chances to be heard.
const IDLE_TIMEOUT: Duration = Duration::from_secs(10);
const KEEP_ALIVE: Duration = Duration::from_secs(2);

/// What one link may have buffered: 1 Gbit/s over a round trip of 130 ms.
const LINK_WINDOW: u32 = 16 << 20;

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

fn transport(window: u32) -> Arc<quinn::TransportConfig> {
    let mut config = quinn::TransportConfig::default();
    config
        .max_idle_timeout(IDLE_TIMEOUT.try_into().ok())
        .keep_alive_interval(Some(KEEP_ALIVE))
        // quinn assumes 333 ms, which makes a lost first packet cost a second.
        .initial_rtt(Duration::from_millis(50))
        .max_concurrent_uni_streams(0u8.into())
        .datagram_receive_buffer_size(None)
        .stream_receive_window((LINK_WINDOW / 2).into())
        .receive_window(window.into());
    Arc::new(config)
}

fn endpoint(address: SocketAddr, server: Option<quinn::ServerConfig>) -> io::Result<quinn::Endpoint> {
    let socket = UdpSocket::bind(address)?;
    // The system may grant less, which only costs speed.
    let _ = socket2::SockRef::from(&socket).set_recv_buffer_size(SOCKET_BUFFER);
    quinn::Endpoint::new(quinn::EndpointConfig::default(), server, socket, Arc::new(quinn::TokioRuntime))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire;

    fn listener() -> (Listener, String, Token) {
        let identity = Identity::generate().unwrap();
        let listener = Listener::bind("127.0.0.1:0".parse().unwrap(), &identity).unwrap();
        let address = listener.address().unwrap().to_string();
        (listener, address, Token { fingerprint: identity.fingerprint(), secret: Secret::generate().unwrap() })
    }

    #[tokio::test]
    async fn a_secret_is_never_shown_to_a_server_with_another_key() {
        let ((impostor, address, _), (_, _, token)) = (listener(), listener());
        let serve = async { impostor.accept().await.unwrap().authenticate(|_| panic!("it got the secret")).await };
        let (served, dialled) = tokio::join!(serve, connect(&address, &token, Role::Client));
        assert!(served.is_err() && matches!(dialled, Err(ConnectError::WrongKey { .. })));
    }

    #[tokio::test]
    async fn peers_of_different_versions_learn_which_to_upgrade() {
        let (listener, address, token) = listener();
        for (ours, advice) in
            [(wire::VERSION + 1, "Upgrade the coordinator"), (wire::VERSION - 1, "Upgrade this relux")]
        {
            let serve = async { listener.accept().await.unwrap().authenticate(|_| Some(Role::Client)).await };
            let (served, dialled) = tokio::join!(serve, dial::connect_as_version(&address, &token, Role::Client, ours));
            assert!(served.is_err() && dialled.err().unwrap().to_string().ends_with(advice));
        }
    }

    #[tokio::test]
    async fn a_stranger_cannot_make_us_buffer_a_large_frame() {
        let (listener, address, token) = listener();
        let serve = async { listener.accept().await.unwrap().authenticate(|_| Some(Role::Client)).await };
        let stranger = async {
            let link = dial::dial(&address, &tls::Pin::new(token.fingerprint)).await.unwrap();
            let mut stream = link.open().await.unwrap();
            stream.sender.send_bytes(&(MAX_HELLO as u32 + 1).to_le_bytes()).await.unwrap();
            link.closed().await;
        };
        let (served, ()) = tokio::join!(serve, stranger);
        assert!(served.err().unwrap().to_string().contains("over the limit"));
    }
}
