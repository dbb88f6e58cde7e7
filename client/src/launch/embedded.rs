//! A coordinator in the client's process, for the length of one run.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use relux_coordinator::{Config, Durability, Server, State};
use relux_wire::net::{Role, Token};

use super::tools::{CleanupGuard, words};

/// The client and the store last exactly as long as the coordinator does.
const CONFIG: Config = Config {
    agent_timeout: Duration::from_secs(10),
    stall_timeout: Duration::from_secs(300),
    client_timeout: Duration::MAX,
    retention: Duration::MAX,
    max_store: u64::MAX,
};

/// An address that is kept for examples. It is asked only which route leads there; nothing is sent.
const FAR_AWAY: (Ipv4Addr, u16) = (Ipv4Addr::new(192, 0, 2, 1), 9);

pub struct Embedded {
    /// Its address for this host, and for others.
    pub nearby: String,
    pub advertised: String,
    pub token: Token,
    server: Arc<Server>,
    folder: CleanupGuard,
}

impl Embedded {
    /// It listens beyond loopback only if it `is_public`, and `advertise` does not name loopback.
    pub async fn start(advertise: Option<&str>, is_public: bool) -> Result<Self> {
        let (host, port) = match advertise {
            Some(given) => split(given)
                .with_context(|| format!("--advertise takes HOST or HOST:PORT, not `{given}`"))?,
            None if is_public => (outward_address().unwrap_or_else(relux_agent::host_name), 0),
            None => (Ipv4Addr::LOCALHOST.to_string(), 0),
        };
        let (listen, nearby): (IpAddr, IpAddr) = match host.parse::<IpAddr>() {
            Ok(address) if address.is_loopback() => (address, address),
            Ok(IpAddr::V6(_)) => (Ipv6Addr::UNSPECIFIED.into(), Ipv6Addr::LOCALHOST.into()),
            _ if host == "localhost" => (Ipv4Addr::LOCALHOST.into(), Ipv4Addr::LOCALHOST.into()),
            _ => (Ipv4Addr::UNSPECIFIED.into(), Ipv4Addr::LOCALHOST.into()),
        };
        let made = tempfile::Builder::new()
            .prefix("relux-fleet-")
            .permissions(super::tools::private())
            .tempdir();
        let path = made
            .context("cannot make a folder for the coordinator; set TMPDIR")?
            .keep();
        let folder = CleanupGuard::new(&words(["/bin/rm", "-rf", "--", &path.to_string_lossy()]))?;
        let state = State::open(&path, Durability::ThrowAway)?;
        let token = std::fs::read_to_string(state.token_file(Role::Client))?.parse()?;
        let server = Arc::new(
            Server::bind((listen, port).into(), state, CONFIG)
                .await
                .context("--advertise")?,
        );
        let (port, serving) = (server.address()?.port(), server.clone());
        tokio::spawn(async move { serving.serve().await });
        let advertised = if host.contains(':') {
            format!("[{host}]:{port}")
        } else {
            format!("{host}:{port}")
        };
        Ok(Self {
            nearby: SocketAddr::new(nearby, port).to_string(),
            advertised,
            token,
            server,
            folder,
        })
    }

    pub async fn stop(self) {
        self.server.close().await;
        let _ = self.folder.release().await;
    }
}

/// With port 0 if none is given.
fn split(address: &str) -> Option<(String, u16)> {
    let (host, port) = match address.rsplit_once(':') {
        Some((host, port)) if address.trim_matches(['[', ']']).parse::<IpAddr>().is_err() => {
            (host, port.parse().ok()?)
        }
        _ => (address, 0),
    };
    (!host.is_empty()).then(|| (host.trim_matches(['[', ']']).to_owned(), port))
}

/// A host's name often means nothing to a pod, so this comes first.
fn outward_address() -> Option<String> {
    let socket = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0)).ok()?;
    socket
        .connect(FAR_AWAY)
        .and_then(|()| socket.local_addr())
        .ok()
        .map(|address| address.ip().to_string())
}

#[test]
fn an_advertised_address_may_have_a_port() {
    let forms = ["ci", "ci:80", "::1", "[::1]", "[::1]:80", "ci:http", ":80"];
    let found = forms.map(|form| {
        split(form)
            .map(|(host, port)| format!("{host} {port}"))
            .unwrap_or_default()
    });
    assert_eq!(found, ["ci 0", "ci 80", "::1 0", "::1 0", "::1 80", "", ""]);
}
