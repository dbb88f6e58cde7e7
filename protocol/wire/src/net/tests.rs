//! The handshake and its guards, against a listener on loopback.

use std::io::Read;
use std::net::SocketAddr;
use std::time::Duration;

use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;

use super::handshake::{self, MAX_HELLO};
use super::tls::PinnedKey;
use super::*;
use crate::{Version, capabilities};

/// A listener, and what a peer needs to dial it.
struct TestListener {
    listener: Listener,
    socket: SocketAddr,
    address: String,
    token: Token,
}

impl TestListener {
    async fn new() -> Self {
        Self::with_limits(ListenerLimits::default()).await
    }

    async fn with_limits(limits: ListenerLimits) -> Self {
        let identity = Identity::generate().unwrap();
        let any_port = "127.0.0.1:0".parse().unwrap();
        let listener = Listener::bind(any_port, &identity, limits).await.unwrap();
        let socket = listener.address().unwrap();
        let token = Token {
            fingerprint: identity.fingerprint(),
            secret: Secret::generate().unwrap(),
        };
        Self {
            listener,
            socket,
            address: socket.to_string(),
            token,
        }
    }

    async fn admit_one(&self) -> Result<Admitted<()>, HandshakeError> {
        let incoming = self.listener.accept().await.unwrap();
        incoming.admit(|_, _| Ok(())).await
    }

    async fn dial_as(&self, version: u32) -> Result<(Link, Stream), ConnectError> {
        dial::connect_as_version(&self.address, &self.token, Role::Client, version).await
    }
}

#[tokio::test]
async fn a_secret_is_never_shown_to_a_server_with_another_key() {
    let impostor = TestListener::new().await;
    let token = TestListener::new().await.token;
    let dialling = connect(&impostor.address, &token, Role::Client);
    let (served, dialled) = tokio::join!(impostor.admit_one(), dialling);
    assert!(served.is_err());
    assert!(matches!(dialled, Err(ConnectError::WrongKey { .. })));

    let key = PinnedKey::new(token.fingerprint);
    let dialling = dial::over_tcp(impostor.socket, key.clone());
    let (served, dialled) = tokio::join!(impostor.admit_one(), dialling);
    assert!(served.is_err());
    assert!(dialled.is_err());
    assert!(key.saw_other_key());
}

#[tokio::test]
async fn peers_with_no_version_in_common_learn_which_to_upgrade() {
    let server = TestListener::new().await;
    for (version, advice) in [
        (Version::NEWEST.number() + 1, "Upgrade the coordinator"),
        (Version::V1.number() - 1, "Upgrade this relux"),
    ] {
        let (served, dialled) = tokio::join!(server.admit_one(), server.dial_as(version));
        assert!(served.err().unwrap().is_refusal());
        assert!(dialled.err().unwrap().to_string().ends_with(advice));
    }
}

#[tokio::test]
async fn a_listener_speaks_the_version_that_its_peer_asks_for() {
    let server = TestListener::new().await;
    for (version, build) in [
        (Version::V1, None),
        (Version::V2, Some(capabilities::build())),
    ] {
        let (served, dialled) = tokio::join!(server.admit_one(), server.dial_as(version.number()));
        for link in [served.unwrap().link, dialled.unwrap().0] {
            assert_eq!(link.version(), version);
            assert_eq!(link.announcement().build.as_deref(), build);
        }
    }
}

#[tokio::test]
async fn a_peer_without_a_token_cannot_make_us_buffer_a_large_frame() {
    let server = TestListener::new().await;
    let peer = async {
        let key = PinnedKey::new(server.token.fingerprint);
        let link = dial::dial(&server.address, &key).await.unwrap();
        let mut stream = link.open().await.unwrap();
        let header = (MAX_HELLO as u32 + 1).to_le_bytes();
        stream.sender.send_bytes(&header).await.unwrap();
        link.closed().await;
    };
    let (served, ()) = tokio::join!(server.admit_one(), peer);
    assert!(served.err().unwrap().to_string().contains("over the limit"));
}

#[tokio::test]
async fn a_peer_that_shows_no_token_is_dropped() {
    let limits = ListenerLimits {
        handshake_timeout: Duration::from_millis(50),
        ..ListenerLimits::default()
    };
    let server = TestListener::with_limits(limits).await;
    let mut peer = TcpStream::connect(server.socket).await.unwrap();
    let error = server.admit_one().await.err().unwrap();
    assert!(error.to_string().contains("no token in time"));
    assert_eq!(peer.read(&mut [0]).await.unwrap(), 0);
}

#[tokio::test]
async fn peers_without_tokens_beyond_the_limit_are_refused_at_once() {
    let limits = ListenerLimits {
        max_unauthenticated: 1,
        ..ListenerLimits::default()
    };
    let server = TestListener::with_limits(limits).await;
    let key = PinnedKey::new(server.token.fingerprint);
    let _first = TcpStream::connect(server.socket).await.unwrap();
    let _by_tcp = server.listener.accept().await.unwrap();
    let _by_udp = tokio::select! {
        incoming = server.listener.accept() => incoming.unwrap(),
        _ = dial::dial(&server.address, &key) => panic!("it was answered before it was accepted"),
    };
    tokio::select! {
        _ = server.listener.accept() => panic!("a third was let in"),
        dialled = dial::dial(&server.address, &key) => assert!(dialled.is_err()),
    }
}

#[tokio::test]
async fn a_tunnel_carries_much_data_and_its_end_is_noticed() {
    let server = TestListener::new().await;
    let cargo: String = (0..3_000_000u32)
        .map(|number| char::from((number % 127) as u8))
        .collect();
    let send = async {
        let key = PinnedKey::new(server.token.fingerprint);
        let mut link = dial::over_tcp(server.socket, key).await.unwrap();
        let version = Version::NEWEST.number();
        let reply = handshake::introduce(&mut link, version, Role::Client, &server.token.secret);
        let handshake::Reply::Admitted(mut control) = reply.await.unwrap() else {
            panic!("it was not let in");
        };
        control.sender.send(&cargo).await.unwrap();
        link.closed().await;
    };
    let receive = async {
        let mut peer = server.admit_one().await.unwrap();
        assert!(peer.link.is_tunnelled());
        assert!(peer.control.receiver.expect::<String>().await.unwrap() == cargo);
        peer.link.close("done").await;
    };
    tokio::join!(send, receive);
}

#[derive(Debug, PartialEq, thiserror::Error)]
enum WorkError {
    #[error(transparent)]
    Link(#[from] LinkError),
    #[error("the work failed")]
    Own,
}

#[tokio::test]
async fn blocking_work_that_fails_with_its_link_gives_the_links_error() {
    let server = TestListener::new().await;
    let dialling = server.dial_as(Version::NEWEST.number());
    let (served, dialled) = tokio::join!(server.admit_one(), dialling);
    let peer = served.unwrap();
    let (link, control) = dialled.unwrap();

    let unused = link.open().await.unwrap();
    assert_eq!(
        unused.blocking(|_, _| Err::<(), _>(WorkError::Own)).await,
        Err(WorkError::Own)
    );

    peer.link.close("going away").await;
    let read = control.blocking(|from, _| from.read_exact(&mut [0]).map_err(|_| WorkError::Own));
    assert_eq!(
        read.await,
        Err(LinkError::Lost("going away".to_owned()).into())
    );
}
