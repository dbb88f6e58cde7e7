//! A coordinator in the client's process, for the length of one run.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use relux_coordinator::{Config, Durability, Server, State};
use relux_files::FileError;
use relux_wire::net::{Role, Token};

use super::BackendError;
use crate::launch::{CleanupGuard, LaunchError, make_private_folder};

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

/// A coordinator that is serving in this process.
pub(crate) struct Embedded {
    /// Its address for this host.
    pub nearby: String,
    /// Its address for other hosts.
    pub advertised: String,
    /// Its client token.
    pub token: Token,
    server: Arc<Server>,
    /// Removes its state folder.
    folder: CleanupGuard,
}

/// The address that agents are told.
#[derive(Debug, PartialEq)]
struct Advertised {
    host: String,
    /// 0 for any that is free.
    port: u16,
}

impl Embedded {
    /// It listens beyond loopback only if it `is_public`, and `advertise` does not name loopback.
    pub async fn start(advertise: Option<&str>, is_public: bool) -> Result<Self, BackendError> {
        let advertised = match advertise {
            Some(given) => Advertised::parse(given)
                .ok_or_else(|| BackendError::BadAdvertise(given.to_owned()))?,
            None => Advertised::of_this_host(is_public),
        };

        let path = make_private_folder("relux-fleet-").map_err(BackendError::NoStateFolder)?;
        let folder = CleanupGuard::removing(&path).map_err(LaunchError::from)?;
        let state = State::open(&path, Durability::ThrowAway).map_err(BackendError::coordinator)?;
        let token_file = state.token_file(Role::Client);
        let token = std::fs::read_to_string(&token_file)
            .map_err(FileError::at(&token_file))
            .map_err(BackendError::coordinator)?
            .parse()
            .map_err(BackendError::coordinator)?;

        let listen = advertised.listen_on();
        let server = Server::bind((listen, advertised.port).into(), state, CONFIG)
            .await
            .map_err(|error| BackendError::Listen(error.into()))?;
        let server = Arc::new(server);
        let port = server.address().map_err(BackendError::coordinator)?.port();
        let serving = server.clone();
        tokio::spawn(async move { serving.serve().await });
        Ok(Self {
            nearby: SocketAddr::new(loopback_for(listen), port).to_string(),
            advertised: advertised.with_port(port),
            token,
            server,
            folder,
        })
    }

    pub async fn stop(self) {
        self.server.close().await;
        if let Err(error) = self.folder.release().await {
            tracing::warn!(%error, "cannot remove the coordinator's folder");
        }
    }
}

impl Advertised {
    fn of_this_host(is_public: bool) -> Self {
        let host = if is_public {
            outward_address().unwrap_or_else(relux_agent::host_name)
        } else {
            Ipv4Addr::LOCALHOST.to_string()
        };
        Self { host, port: 0 }
    }

    /// Reads `HOST` or `HOST:PORT`.
    fn parse(address: &str) -> Option<Self> {
        let is_bare_ip = address.trim_matches(['[', ']']).parse::<IpAddr>().is_ok();
        let (host, port) = match address.rsplit_once(':') {
            Some((host, port)) if !is_bare_ip => (host, port.parse().ok()?),
            _ => (address, 0),
        };
        if host.is_empty() {
            return None;
        }
        let host = host.trim_matches(['[', ']']).to_owned();
        Some(Self { host, port })
    }

    /// The address to bind, for this name to lead to us.
    fn listen_on(&self) -> IpAddr {
        match self.host.parse::<IpAddr>() {
            Ok(address) if address.is_loopback() => address,
            Ok(IpAddr::V6(_)) => Ipv6Addr::UNSPECIFIED.into(),
            _ if self.host == "localhost" => Ipv4Addr::LOCALHOST.into(),
            _ => Ipv4Addr::UNSPECIFIED.into(),
        }
    }

    fn with_port(&self, port: u16) -> String {
        if self.host.contains(':') {
            format!("[{}]:{port}", self.host)
        } else {
            format!("{}:{port}", self.host)
        }
    }
}

/// The address at which this host reaches a socket that is bound to `listen`.
fn loopback_for(listen: IpAddr) -> IpAddr {
    match listen {
        _ if listen.is_loopback() => listen,
        IpAddr::V4(_) => Ipv4Addr::LOCALHOST.into(),
        IpAddr::V6(_) => Ipv6Addr::LOCALHOST.into(),
    }
}

/// This host's address on its default route. A host's name often means nothing to a pod, so this
/// comes first.
fn outward_address() -> Option<String> {
    let socket = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0)).ok()?;
    socket.connect(FAR_AWAY).ok()?;
    Some(socket.local_addr().ok()?.ip().to_string())
}

#[cfg(test)]
mod tests {
    use super::Advertised;

    #[test]
    fn an_advertised_address_may_have_a_port() {
        for (given, host, port) in [
            ("ci", "ci", 0),
            ("ci:80", "ci", 80),
            ("::1", "::1", 0),
            ("[::1]", "::1", 0),
            ("[::1]:80", "::1", 80),
        ] {
            let host = host.to_owned();
            assert_eq!(Advertised::parse(given), Some(Advertised { host, port }));
        }
        assert_eq!(Advertised::parse("ci:http"), None);
        assert_eq!(Advertised::parse(":80"), None);
    }
}
