//! The handshake's guards, against a listener on loopback.

use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;

use super::tls::Pin;
use super::*;
use crate::messages;

async fn listener(gate: ListenerLimits) -> (Listener, String, Token) {
    let identity = Identity::generate().unwrap();
    let listener = Listener::bind("127.0.0.1:0".parse().unwrap(), &identity, gate)
        .await
        .unwrap();
    let address = listener.address().unwrap().to_string();
    (
        listener,
        address,
        Token {
            fingerprint: identity.fingerprint(),
            secret: Secret::generate().unwrap(),
        },
    )
}

async fn admit_one(listener: &Listener) -> io::Result<((), Role, Link, Stream)> {
    listener
        .accept()
        .await
        .unwrap()
        .authenticate(|_, _| Ok(()))
        .await
}

#[tokio::test]
async fn a_secret_is_never_shown_to_a_server_with_another_key() {
    let ((impostor, address, _), (_, _, token)) = (
        listener(ListenerLimits::default()).await,
        listener(ListenerLimits::default()).await,
    );
    let (served, dialled) = tokio::join!(
        admit_one(&impostor),
        connect(&address, &token, Role::Client)
    );
    assert!(served.is_err() && matches!(dialled, Err(ConnectError::WrongKey { .. })));

    let pin = Pin::new(token.fingerprint);
    let (served, dialled) = tokio::join!(
        admit_one(&impostor),
        dial::over_tcp(address.parse().unwrap(), &pin)
    );
    assert!(served.is_err() && dialled.is_err() && pin.saw_other_key());
}

#[tokio::test]
async fn peers_of_different_versions_learn_which_to_upgrade() {
    let (listener, address, token) = listener(ListenerLimits::default()).await;
    for (ours, advice) in [
        (messages::VERSION + 1, "Upgrade the coordinator"),
        (messages::VERSION - 1, "Upgrade this relux"),
    ] {
        let dial = dial::connect_as_version(&address, &token, Role::Client, ours);
        let (served, dialled) = tokio::join!(admit_one(&listener), dial);
        assert!(served.is_err() && dialled.err().unwrap().to_string().ends_with(advice));
    }
}

#[tokio::test]
async fn a_stranger_cannot_make_us_buffer_a_large_frame() {
    let (listener, address, token) = listener(ListenerLimits::default()).await;
    let stranger = async {
        let link = dial::dial(&address, &Pin::new(token.fingerprint))
            .await
            .unwrap();
        let mut stream = link.open().await.unwrap();
        stream
            .sender
            .send_bytes(&(MAX_HELLO as u32 + 1).to_le_bytes())
            .await
            .unwrap();
        link.closed().await;
    };
    let (served, ()) = tokio::join!(admit_one(&listener), stranger);
    assert!(served.err().unwrap().to_string().contains("over the limit"));
}

#[tokio::test]
async fn a_stranger_that_shows_no_token_is_dropped() {
    let (listener, address, _) = listener(ListenerLimits {
        handshake: Duration::from_millis(50),
        ..ListenerLimits::default()
    })
    .await;
    let mut stranger = TcpStream::connect(&address).await.unwrap();
    assert!(
        admit_one(&listener)
            .await
            .err()
            .unwrap()
            .to_string()
            .contains("no token in time")
    );
    assert_eq!(stranger.read(&mut [0]).await.unwrap(), 0);
}

#[tokio::test]
async fn strangers_beyond_the_limit_are_refused_at_once() {
    let (listener, address, token) = listener(ListenerLimits {
        strangers: 1,
        ..ListenerLimits::default()
    })
    .await;
    let (pin, _first) = (
        Pin::new(token.fingerprint),
        TcpStream::connect(&address).await.unwrap(),
    );
    let _by_tcp = listener.accept().await.unwrap();
    let _by_udp = tokio::select! {
        caller = listener.accept() => caller.unwrap(),
        _ = dial::dial(&address, &pin) => panic!("it was answered before it was accepted"),
    };
    tokio::select! {
        _ = listener.accept() => panic!("a third was let in"),
        dialled = dial::dial(&address, &pin) => assert!(dialled.is_err()),
    }
}

#[tokio::test]
async fn a_tunnel_carries_much_data_and_its_end_is_noticed() {
    let (listener, address, token) = listener(ListenerLimits::default()).await;
    let cargo: Vec<u8> = (0..3_000_000u32).map(|n| (n % 251) as u8).collect();
    let send = async {
        let link = dial::over_tcp(address.parse().unwrap(), &Pin::new(token.fingerprint))
            .await
            .unwrap();
        let mut control = link.open().await.unwrap();
        control
            .sender
            .send(&Version(messages::VERSION))
            .await
            .unwrap();
        control
            .sender
            .send(&Hello {
                role: Role::Client,
                secret: token.secret.clone(),
            })
            .await
            .unwrap();
        control.sender.send(&cargo).await.unwrap();
        link.closed().await;
    };
    let receive = async {
        let (_, _, link, mut control) = admit_one(&listener).await.unwrap();
        assert!(
            link.is_tunnelled() && control.receiver.expect::<Vec<u8>>().await.unwrap() == cargo
        );
        link.close("done").await;
    };
    tokio::join!(send, receive);
}
