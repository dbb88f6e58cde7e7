//! How a client or an agent reaches its coordinator.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use quinn::crypto::rustls::QuicClientConfig;
use relux_model::Digest;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, lookup_host};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use super::error::{ConnectError, LinkError, TransportError};
use super::handshake::{self, Reply};
use super::link::{Carrier, Link};
use super::stream::Stream;
use super::tls::{PinnedKey, SERVER_NAME};
use super::{quic, tunnel};
use crate::token::{Role, Token};
use crate::version::Version;

/// The port that a coordinator listens on, unless it is told another.
pub const DEFAULT_PORT: u16 = 7440;

/// The time that an attempt to connect may take. It is long enough for several lost packets, and
/// short enough that a wrong address is noticed at once.
pub const CONNECT_TIMEOUT: Duration = Duration::from_secs(7);

/// How long UDP has before TCP is tried too, and again once TCP has shown that the coordinator is
/// there.
const UDP_HEAD_START: Duration = Duration::from_secs(1);

/// Completes `HOST` to `HOST:PORT`.
pub fn with_default_port(address: &str) -> String {
    match address.trim_matches(['[', ']']).parse::<IpAddr>() {
        Ok(ip) => SocketAddr::new(ip, DEFAULT_PORT).to_string(),
        Err(_) if address.contains(':') => address.to_owned(),
        Err(_) => format!("{address}:{DEFAULT_PORT}"),
    }
}

/// Connects to the coordinator that `token` names, and returns the link with its control stream.
/// If the coordinator is of an older release, this dials again and speaks that release's version.
pub async fn connect(
    address: &str,
    token: &Token,
    role: Role,
) -> Result<(Link, Stream), ConnectError> {
    match connect_as_version(address, token, role, Version::NEWEST.number()).await {
        Err(ConnectError::Version { theirs, .. }) if Version::from_number(theirs).is_some() => {
            connect_as_version(address, token, role, theirs).await
        }
        connected => connected,
    }
}

/// As [`connect`], by way of a stream that somebody carries to the coordinator's TCP port. The
/// stream serves for one attempt, so the coordinator must speak the newest version.
pub async fn connect_over(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    address: &str,
    token: &Token,
    role: Role,
) -> Result<(Link, Stream), ConnectError> {
    let key = PinnedKey::new(token.fingerprint);
    // QUIC wants an address, though no packet is sent to it.
    let nowhere = SocketAddr::from((Ipv4Addr::LOCALHOST, DEFAULT_PORT));
    let dialling = through_tunnel(stream, nowhere, &key);
    introduce(
        dialling,
        &key,
        address,
        token,
        role,
        Version::NEWEST.number(),
    )
    .await
}

pub(super) async fn connect_as_version(
    address: &str,
    token: &Token,
    role: Role,
    version: u32,
) -> Result<(Link, Stream), ConnectError> {
    let key = PinnedKey::new(token.fingerprint);
    introduce(dial(address, &key), &key, address, token, role, version).await
}

/// Waits for the link that `dialling` makes, and goes through the handshake on it.
async fn introduce(
    dialling: impl Future<Output = Result<Link, TransportError>>,
    key: &PinnedKey,
    address: &str,
    token: &Token,
    role: Role,
    ours: u32,
) -> Result<(Link, Stream), ConnectError> {
    let handshake = async {
        let mut link = dialling.await?;
        let reply = handshake::introduce(&mut link, ours, role, &token.secret).await?;
        Ok((link, reply))
    };
    let address = address.to_owned();
    let (link, reply) = match in_time(handshake).await {
        Ok(answered) => answered,
        Err(_) if key.saw_other_key() => return Err(ConnectError::WrongKey { address }),
        Err(cause) => return Err(ConnectError::Unreachable { address, cause }),
    };

    let refusal = match reply {
        Reply::Admitted(control) => return Ok((link, control)),
        Reply::Refused(reason) => ConnectError::Refused { address, reason },
        Reply::OtherVersion(theirs) => ConnectError::Version {
            address,
            theirs,
            ours,
        },
    };
    link.close("refused").await;
    Err(refusal)
}

async fn in_time<T>(
    work: impl Future<Output = Result<T, TransportError>>,
) -> Result<T, TransportError> {
    timeout(CONNECT_TIMEOUT, work)
        .await
        .map_err(|_| TransportError::NoAnswer(CONNECT_TIMEOUT))?
}

/// How long a coordinator takes to show its key, by each way of reaching it.
#[derive(Debug)]
pub struct Reachability {
    /// The time over UDP, or why there was no answer.
    pub udp: Result<Duration, TransportError>,
    /// The time over TCP, or why there was no answer.
    pub tcp: Result<Duration, TransportError>,
}

/// Finds out whether any coordinator answers at `address`. It needs no token, and fails only if the
/// name cannot be looked up.
pub async fn probe_transports(address: &str) -> io::Result<Reachability> {
    let remotes: Vec<SocketAddr> = lookup_host(address).await?.collect();
    let (udp, tcp) = tokio::join!(
        time_to_answer(&remotes, Carrier::Udp),
        time_to_answer(&remotes, Carrier::Tunnel)
    );
    Ok(Reachability { udp, tcp })
}

async fn time_to_answer(
    remotes: &[SocketAddr],
    carrier: Carrier,
) -> Result<Duration, TransportError> {
    // No coordinator has this key, so one that answers is seen to have another.
    let key = PinnedKey::new(Digest([0; 32]));
    let began = Instant::now();
    let mut attempts = JoinSet::new();
    for &remote in remotes {
        match carrier {
            Carrier::Udp => attempts.spawn(over_udp(remote, key.clone())),
            Carrier::Tunnel => attempts.spawn(over_tcp(remote, key.clone())),
        };
    }
    match in_time(first_of(attempts, &key)).await {
        Err(error) if !key.saw_other_key() => Err(error),
        _ => Ok(began.elapsed()),
    }
}

/// Tries all of a name's addresses at once: `localhost` often lists an IPv6 one that nobody
/// listens on.
pub(super) async fn dial(address: &str, key: &Arc<PinnedKey>) -> Result<Link, TransportError> {
    let mut attempts = JoinSet::new();
    for remote in lookup_host(address).await? {
        attempts.spawn(over_udp(remote, key.clone()));
        attempts.spawn(fall_back(remote, key.clone()));
    }
    first_of(attempts, key).await
}

/// The first link that any of the attempts makes, or else the last failure.
async fn first_of(
    mut attempts: JoinSet<Result<Link, TransportError>>,
    key: &PinnedKey,
) -> Result<Link, TransportError> {
    let mut failure = TransportError::NoAddress;
    while let Some(attempt) = attempts.join_next().await {
        match attempt.map_err(io::Error::from)? {
            Ok(link) => return Ok(link),
            Err(error) if key.saw_other_key() => return Err(error),
            Err(error) => failure = error,
        }
    }
    Err(failure)
}

async fn over_udp(remote: SocketAddr, key: Arc<PinnedKey>) -> Result<Link, TransportError> {
    let any: IpAddr = if remote.is_ipv4() {
        Ipv4Addr::UNSPECIFIED.into()
    } else {
        Ipv6Addr::UNSPECIFIED.into()
    };
    let endpoint = quic::endpoint(SocketAddr::new(any, 0), Default::default(), None)?;
    connect_quic(endpoint, remote, &key, Carrier::Udp).await
}

pub(super) async fn over_tcp(
    remote: SocketAddr,
    key: Arc<PinnedKey>,
) -> Result<Link, TransportError> {
    let stream = TcpStream::connect(remote).await?;
    stream.set_nodelay(true)?;
    through_tunnel(stream, remote, &key).await
}

async fn through_tunnel(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    remote: SocketAddr,
    key: &Arc<PinnedKey>,
) -> Result<Link, TransportError> {
    let endpoint = tunnel::open(stream, remote, key.client_config()?).await?;
    connect_quic(endpoint, remote, key, Carrier::Tunnel).await
}

/// Tries TCP once UDP has had its head start.
async fn fall_back(remote: SocketAddr, key: Arc<PinnedKey>) -> Result<Link, TransportError> {
    sleep(UDP_HEAD_START).await;
    let tunnelled = over_tcp(remote, key.clone()).await?;
    // The coordinator may have come up only just now, between two of the first attempt's packets.
    match timeout(UDP_HEAD_START, over_udp(remote, key)).await {
        Ok(Ok(direct)) => Ok(direct),
        _ => Ok(tunnelled),
    }
}

async fn connect_quic(
    endpoint: quinn::Endpoint,
    remote: SocketAddr,
    key: &Arc<PinnedKey>,
    carrier: Carrier,
) -> Result<Link, TransportError> {
    let crypto = QuicClientConfig::try_from(key.client_config()?)?;
    let mut config = quinn::ClientConfig::new(Arc::new(crypto));
    config.transport_config(quic::transport(quic::LINK_WINDOW, None));
    let connecting = endpoint.connect_with(config, remote, SERVER_NAME)?;
    let connection = connecting.await.map_err(LinkError::from)?;
    Ok(Link::new(connection, Some(endpoint), carrier))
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
