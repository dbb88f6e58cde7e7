//! The client's and agent's side of the handshake.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use quinn::crypto::rustls::QuicClientConfig;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use super::link::lost;
use super::tls::{Pin, SERVER_NAME};
use super::{Admission, Hello, Link, MAX_HELLO, Role, Stream, Token, Version, tunnel};
use crate::messages;
use relux_model::Digest;

pub const DEFAULT_PORT: u16 = 7440;

/// Long enough for several lost packets, short enough that a wrong address is noticed at once.
pub const CONNECT_TIMEOUT: Duration = Duration::from_secs(7);

/// How long UDP has before TCP is tried too, and again once TCP has shown that the coordinator is there.
const UDP_HEAD_START: Duration = Duration::from_secs(1);

#[derive(Debug, thiserror::Error)]
pub enum ConnectError {
    #[error(
        "cannot reach the coordinator at {address}: {cause}. Check the address, that `relux coordinator` runs there, \
         and that UDP or TCP to that port is let through"
    )]
    Unreachable { address: String, cause: io::Error },
    #[error(
        "the coordinator at {address} does not have the key that this token names. Use a token from that \
         coordinator's state folder"
    )]
    WrongKey { address: String },
    #[error("the coordinator at {address} refused the token: {reason}")]
    Refused { address: String, reason: String },
    #[error(
        "the coordinator at {address} speaks protocol version {theirs}, and this relux speaks {ours}. Upgrade {}",
        if theirs > ours { "this relux" } else { "the coordinator" }
    )]
    Version {
        address: String,
        theirs: u32,
        ours: u32,
    },
}

/// Completes `HOST` to `HOST:PORT`.
pub fn with_default_port(address: &str) -> String {
    match address.trim_matches(['[', ']']).parse::<IpAddr>() {
        Ok(ip) => SocketAddr::new(ip, DEFAULT_PORT).to_string(),
        Err(_) if address.contains(':') => address.to_owned(),
        Err(_) => format!("{address}:{DEFAULT_PORT}"),
    }
}

/// Connects to the coordinator that `token` names, and returns the link with its control stream.
pub async fn connect(
    address: &str,
    token: &Token,
    role: Role,
) -> Result<(Link, Stream), ConnectError> {
    connect_as_version(address, token, role, messages::VERSION).await
}

/// As [`connect`], by way of a stream that somebody carries to the coordinator's TCP port.
pub async fn connect_over(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    address: &str,
    token: &Token,
    role: Role,
) -> Result<(Link, Stream), ConnectError> {
    let (pin, nowhere) = (
        Pin::new(token.fingerprint),
        (Ipv4Addr::LOCALHOST, DEFAULT_PORT).into(),
    );
    introduce(
        through(stream, nowhere, &pin),
        &pin,
        address,
        token,
        role,
        messages::VERSION,
    )
    .await
}

pub(super) async fn connect_as_version(
    address: &str,
    token: &Token,
    role: Role,
    ours: u32,
) -> Result<(Link, Stream), ConnectError> {
    let pin = Pin::new(token.fingerprint);
    introduce(dial(address, &pin), &pin, address, token, role, ours).await
}

async fn introduce(
    dialling: impl Future<Output = io::Result<Link>>,
    pin: &Pin,
    address: &str,
    token: &Token,
    role: Role,
    ours: u32,
) -> Result<(Link, Stream), ConnectError> {
    let handshake = async {
        let link = dialling.await?;
        let mut control = link.open().await?;
        control.sender.send(&Version(ours)).await?;
        control
            .sender
            .send(&Hello {
                role,
                secret: token.secret.clone(),
            })
            .await?;
        let Version(theirs) = control.receiver.receive_within(MAX_HELLO).await?;
        let refusal = if theirs != ours {
            ConnectError::Version {
                address: address.to_owned(),
                theirs,
                ours,
            }
        } else if let Err(reason) = control
            .receiver
            .receive_within::<Admission>(MAX_HELLO)
            .await?
        {
            ConnectError::Refused {
                address: address.to_owned(),
                reason,
            }
        } else {
            return Ok(Ok((link, control)));
        };
        link.close("refused").await;
        Ok(Err(refusal))
    };
    match in_time(handshake).await {
        Ok(answer) => answer,
        Err(_) if pin.saw_other_key() => Err(ConnectError::WrongKey {
            address: address.to_owned(),
        }),
        Err(cause) => Err(ConnectError::Unreachable {
            address: address.to_owned(),
            cause,
        }),
    }
}

async fn in_time<T>(work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    let no_answer = |_| io::Error::other(format!("no answer in {} s", CONNECT_TIMEOUT.as_secs()));
    timeout(CONNECT_TIMEOUT, work).await.map_err(no_answer)?
}

/// How long some coordinator at `address` takes to show its key, over UDP and over TCP. It needs no token.
pub async fn probe(address: &str) -> io::Result<[io::Result<Duration>; 2]> {
    let remotes = Vec::from_iter(tokio::net::lookup_host(address).await?);
    let time = async |is_udp: bool| {
        let (pin, began, mut attempts) =
            (Pin::new(Digest([0; 32])), Instant::now(), JoinSet::new());
        for (&remote, pin) in remotes.iter().zip(std::iter::repeat(pin.clone())) {
            attempts.spawn(async move {
                if is_udp {
                    over_udp(remote, pin).await
                } else {
                    over_tcp(remote, &pin).await
                }
            });
        }
        match in_time(first_of(attempts, &pin)).await {
            Err(error) if !pin.saw_other_key() => Err(error),
            _ => Ok(began.elapsed()),
        }
    };
    Ok(tokio::join!(time(true), time(false)).into())
}

/// Tries all of a name's addresses at once: `localhost` often lists an IPv6 one that nobody listens on.
pub(super) async fn dial(address: &str, pin: &Arc<Pin>) -> io::Result<Link> {
    let mut attempts = JoinSet::new();
    for remote in tokio::net::lookup_host(address).await? {
        attempts.spawn(over_udp(remote, pin.clone()));
        attempts.spawn(fall_back(remote, pin.clone()));
    }
    first_of(attempts, pin).await
}

async fn first_of(mut attempts: JoinSet<io::Result<Link>>, pin: &Pin) -> io::Result<Link> {
    let mut failure = io::Error::other("the name has no address");
    while let Some(attempt) = attempts.join_next().await {
        match attempt? {
            Ok(link) => return Ok(link),
            Err(error) if pin.saw_other_key() => return Err(error),
            Err(error) => failure = error,
        }
    }
    Err(failure)
}

async fn over_udp(remote: SocketAddr, pin: Arc<Pin>) -> io::Result<Link> {
    let any: IpAddr = if remote.is_ipv4() {
        Ipv4Addr::UNSPECIFIED.into()
    } else {
        Ipv6Addr::UNSPECIFIED.into()
    };
    shake_hands(
        super::endpoint(SocketAddr::new(any, 0), Default::default(), None)?,
        remote,
        &pin,
        false,
    )
    .await
}

pub(super) async fn over_tcp(remote: SocketAddr, pin: &Arc<Pin>) -> io::Result<Link> {
    let stream = TcpStream::connect(remote).await?;
    stream.set_nodelay(true)?;
    through(stream, remote, pin).await
}

async fn through(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    remote: SocketAddr,
    pin: &Arc<Pin>,
) -> io::Result<Link> {
    shake_hands(
        tunnel::open(stream, remote, pin.client_config()?).await?,
        remote,
        pin,
        true,
    )
    .await
}

async fn fall_back(remote: SocketAddr, pin: Arc<Pin>) -> io::Result<Link> {
    sleep(UDP_HEAD_START).await;
    let tunnelled = over_tcp(remote, &pin).await?;
    // The coordinator may have come up only just now, between two of the first attempt's packets.
    let direct = timeout(UDP_HEAD_START, over_udp(remote, pin)).await;
    Ok(direct.ok().and_then(Result::ok).unwrap_or(tunnelled))
}

async fn shake_hands(
    endpoint: quinn::Endpoint,
    remote: SocketAddr,
    pin: &Arc<Pin>,
    is_tunnelled: bool,
) -> io::Result<Link> {
    let crypto = QuicClientConfig::try_from(pin.client_config()?).map_err(io::Error::other)?;
    let mut config = quinn::ClientConfig::new(Arc::new(crypto));
    config.transport_config(super::transport(super::LINK_WINDOW, None));
    let connecting = endpoint
        .connect_with(config, remote, SERVER_NAME)
        .map_err(io::Error::other)?;
    Ok(Link {
        connection: connecting.await.map_err(lost)?,
        endpoint: Some(endpoint),
        is_tunnelled,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_without_a_port_gets_the_default() {
        for (given, wanted) in [
            ("ci.example.org", "ci.example.org:7440"),
            ("ci.example.org:1", "ci.example.org:1"),
            ("127.0.0.1", "127.0.0.1:7440"),
            ("::1", "[::1]:7440"),
            ("[::1]", "[::1]:7440"),
            ("[::1]:9", "[::1]:9"),
        ] {
            assert_eq!(with_default_port(given), wanted);
        }
    }
}
