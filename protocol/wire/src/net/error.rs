//! What can go wrong with a link, on either side of it.

use std::io;
use std::time::Duration;

use crate::error::CodecError;

/// A failure to send or receive on an established link.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum LinkError {
    /// The whole link is gone, for this reason.
    #[error("{0}")]
    Lost(String),
    /// The peer ended the stream while more was expected.
    #[error("the peer ended the stream")]
    Ended,
    /// The peer gave the stream up, as QUIC words it.
    #[error("{0}")]
    Reset(String),
    /// The peer is alive, but has moved no byte for this long.
    #[error("the peer has stalled for {} s", .0.as_secs())]
    Stalled(Duration),
    /// A message cannot be encoded or decoded.
    #[error(transparent)]
    Codec(#[from] CodecError),
    /// The thread that worked on the stream has panicked, or the process is ending.
    #[error("{0}")]
    WorkerFailed(String),
}

impl LinkError {
    /// Whether it is the link that failed, so that another link may do better.
    pub fn is_transient(&self) -> bool {
        match self {
            Self::Lost(_) | Self::Ended | Self::Reset(_) | Self::Stalled(_) => true,
            Self::Codec(_) | Self::WorkerFailed(_) => false,
        }
    }

    /// Whether a newer peer has sent a kind of message that this build does not know. The stream
    /// can still be used.
    pub fn is_unknown_kind(&self) -> bool {
        matches!(self, Self::Codec(CodecError::UnknownKind { .. }))
    }
}

impl From<quinn::ConnectionError> for LinkError {
    fn from(error: quinn::ConnectionError) -> Self {
        use quinn::ConnectionError::{ApplicationClosed, LocallyClosed, Reset, TimedOut};
        Self::Lost(match error {
            TimedOut => "it has gone silent".to_owned(),
            Reset => "it has been restarted".to_owned(),
            LocallyClosed => "the link is closed".to_owned(),
            ApplicationClosed(close) if close.reason.is_empty() => "closed by the peer".to_owned(),
            ApplicationClosed(close) => String::from_utf8_lossy(&close.reason).into_owned(),
            other => other.to_string(),
        })
    }
}

impl From<quinn::ReadError> for LinkError {
    fn from(error: quinn::ReadError) -> Self {
        match error {
            quinn::ReadError::ConnectionLost(error) => error.into(),
            other => Self::Reset(other.to_string()),
        }
    }
}

impl From<quinn::WriteError> for LinkError {
    fn from(error: quinn::WriteError) -> Self {
        match error {
            quinn::WriteError::ConnectionLost(error) => error.into(),
            other => Self::Reset(other.to_string()),
        }
    }
}

/// For `Read` and `Write`, which can fail with nothing else.
impl From<LinkError> for io::Error {
    fn from(error: LinkError) -> Self {
        let kind = match error {
            LinkError::Lost(_) => io::ErrorKind::ConnectionAborted,
            LinkError::Ended => io::ErrorKind::UnexpectedEof,
            LinkError::Reset(_) => io::ErrorKind::ConnectionReset,
            LinkError::Stalled(_) => io::ErrorKind::TimedOut,
            LinkError::Codec(_) => io::ErrorKind::InvalidData,
            LinkError::WorkerFailed(_) => io::ErrorKind::Other,
        };
        Self::new(kind, error)
    }
}

/// A failure to set a link up, before the coordinator has judged the peer.
#[derive(Debug, thiserror::Error)]
pub enum TransportError {
    /// The system refused to look a name up, or to open or use a socket.
    #[error(transparent)]
    Io(#[from] io::Error),
    /// The coordinator's name stands for no address.
    #[error("the name has no address")]
    NoAddress,
    /// Nothing came back in this time.
    #[error("no answer in {} s", .0.as_secs())]
    NoAnswer(Duration),
    /// The peer closed its TCP connection before any QUIC came through.
    #[error("it hung up")]
    HungUp,
    /// TLS cannot be set up.
    #[error(transparent)]
    Tls(#[from] rustls::Error),
    /// TLS lacks the cipher that QUIC begins with.
    #[error(transparent)]
    Cipher(#[from] quinn::crypto::rustls::NoInitialCipherSuite),
    /// QUIC cannot dial that address.
    #[error(transparent)]
    Quic(#[from] quinn::ConnectError),
    /// The link failed during the handshake.
    #[error(transparent)]
    Link(#[from] LinkError),
}

/// Why a client or an agent did not get a link to its coordinator.
#[derive(Debug, thiserror::Error)]
pub enum ConnectError {
    /// The coordinator did not answer. Trying again later may help.
    #[error(
        "cannot reach the coordinator at {address}: {cause}. Check the address, that `relux \
         coordinator` runs there, and that UDP or TCP to that port is let through"
    )]
    Unreachable {
        /// The address that was dialled.
        address: String,
        /// What became of the last attempt.
        cause: TransportError,
    },
    /// Whatever answered is not the coordinator that made the token.
    #[error(
        "the coordinator at {address} does not have the key that this token names. Use a token \
         from that coordinator's state folder"
    )]
    WrongKey {
        /// The address that was dialled.
        address: String,
    },
    /// The coordinator does not accept the token.
    #[error("the coordinator at {address} refused the token: {reason}")]
    Refused {
        /// The address that was dialled.
        address: String,
        /// The coordinator's words.
        reason: String,
    },
    /// The two sides found no version that both speak.
    #[error(
        "the coordinator at {address} speaks protocol version {theirs}, and this relux speaks \
         {ours}. Upgrade {}",
        if theirs > ours { "this relux" } else { "the coordinator" }
    )]
    Version {
        /// The address that was dialled.
        address: String,
        /// The number of the version that the coordinator offered.
        theirs: u32,
        /// The number of the version that was asked for.
        ours: u32,
    },
}

/// Why a coordinator did not let a peer in.
#[derive(Debug, thiserror::Error)]
pub enum HandshakeError {
    /// The link failed before the peer was judged.
    #[error(transparent)]
    Transport(#[from] TransportError),
    /// The peer took too long.
    #[error("it showed no token in time")]
    NoToken,
    /// The peer asked for a version that this build does not speak.
    #[error("it speaks protocol version {theirs}, not {ours}")]
    Version {
        /// The number of the version that the peer asked for.
        theirs: u32,
        /// The number of the nearest version that this build speaks.
        ours: u32,
    },
    /// The peer's token was refused, in these words.
    #[error("{0}")]
    Refused(String),
}

impl HandshakeError {
    /// Whether the peer was judged and turned away, as opposed to never getting that far.
    pub fn is_refusal(&self) -> bool {
        matches!(self, Self::Version { .. } | Self::Refused(_))
    }
}

impl From<LinkError> for HandshakeError {
    fn from(error: LinkError) -> Self {
        Self::Transport(error.into())
    }
}
