//! The authenticated link between a coordinator and a client or agent. There is no other kind.
//!
//! A [`Token`] holds the fingerprint of the coordinator's key and a secret. The dialling side
//! checks the fingerprint during the TLS handshake, so the secret goes only to the right
//! coordinator. The two sides then agree on a protocol version, and the coordinator checks the
//! secret against the role that the peer asks for.
//!
//! Where UDP does not get through, the same packets go through a `tunnel` of TLS over TCP.

mod dial;
mod error;
mod handshake;
mod link;
mod listen;
mod quic;
mod stream;
#[cfg(test)]
mod tests;
mod tls;
mod tunnel;

pub use dial::{
    CONNECT_TIMEOUT, DEFAULT_PORT, Reachability, connect, connect_over, probe_transports,
    with_default_port,
};
pub use error::{ConnectError, HandshakeError, LinkError, TransportError};
pub use handshake::Admitted;
pub use link::Link;
pub use listen::{Incoming, Listener, ListenerLimits};
pub use stream::{BlockingReceiver, BlockingSender, Receiver, Sender, Stream};
pub use tls::{Identity, provider as crypto_provider};

pub use crate::token::{Role, Secret, Token, TokenError};
