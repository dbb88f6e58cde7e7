//! Accepts connections, with or without TLS, and bounds what each may hold.

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use relux_files::FileError;
use relux_files::pipe::Pipe;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::error::Elapsed;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::pki_types::pem::{self, PemObject};
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::{self, ServerConfig};

use super::sessions::{Scheme, Sessions};
use crate::server::Server;

/// The most connections at once. They share the process's descriptors with the agents. More wait in
/// the system's queue.
const MAX_CONNECTIONS: usize = 256;

/// The time allowed for a handshake, and for the head of each request.
const HEAD_TIMEOUT: Duration = Duration::from_secs(10);

/// After this a connection takes no more requests, and has as long again to finish its last.
const CONNECTION_LIFETIME: Duration = Duration::from_secs(300);

/// The pause after a failure to accept, which is nearly always for want of descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// Why the dashboard could not start.
#[derive(Debug, thiserror::Error)]
pub enum DashboardError {
    /// The file of certificates is missing or malformed.
    #[error("cannot read the certificates in {}: {cause}", path.display())]
    Chain {
        /// The file.
        path: PathBuf,
        /// What is wrong with it.
        cause: pem::Error,
    },
    /// The key's file is missing or malformed.
    #[error("cannot read the key in {}: {cause}", path.display())]
    Key {
        /// The file.
        path: PathBuf,
        /// What is wrong with it.
        cause: pem::Error,
    },
    /// The certificate and the key do not belong together, or are of a kind that TLS cannot use.
    #[error("cannot use that certificate with that key: {0}")]
    Mismatch(rustls::Error),
    /// The TLS library could not be set up.
    #[error(transparent)]
    Tls(rustls::Error),
    /// The address could not be bound.
    #[error("cannot listen on {address}; --http names another: {cause}")]
    Listen {
        /// The address that was asked for.
        address: SocketAddr,
        /// What the system said.
        cause: io::Error,
    },
    /// The system would not say which address was bound.
    #[error(transparent)]
    Address(io::Error),
    /// The folder for unpacked results could not be made.
    #[error(transparent)]
    Scratch(FileError),
}

/// The files with which the dashboard serves HTTPS.
pub struct Certificate {
    /// A PEM file with the server's certificate, and then those that vouch for it.
    pub chain: PathBuf,
    /// A PEM file with the certificate's private key.
    pub key: PathBuf,
}

impl Certificate {
    fn into_acceptor(self) -> Result<TlsAcceptor, DashboardError> {
        let chain = CertificateDer::pem_file_iter(&self.chain)
            .and_then(Iterator::collect)
            .map_err(|cause| DashboardError::Chain {
                path: self.chain,
                cause,
            })?;
        let key = PrivateKeyDer::from_pem_file(&self.key).map_err(|cause| DashboardError::Key {
            path: self.key,
            cause,
        })?;

        let config = ServerConfig::builder_with_provider(relux_wire::net::crypto_provider())
            .with_safe_default_protocol_versions()
            .map_err(DashboardError::Tls)?
            .with_no_client_auth()
            .with_single_cert(chain, key)
            .map_err(DashboardError::Mismatch)?;
        Ok(Arc::new(config).into())
    }
}

/// The HTTP server that shows a coordinator's fleet and runs.
pub struct Dashboard {
    listener: TcpListener,
    scheme: Scheme,
    tls: Option<TlsAcceptor>,
    router: Router,
}

impl Dashboard {
    /// Binds the address. With a certificate, the dashboard speaks HTTPS only.
    pub async fn bind(
        address: SocketAddr,
        certificate: Option<Certificate>,
        server: &Server,
    ) -> Result<Self, DashboardError> {
        let tls = certificate.map(Certificate::into_acceptor).transpose()?;
        let scheme = match tls {
            Some(_) => Scheme::Https,
            None => Scheme::Http,
        };
        let listener = TcpListener::bind(address)
            .await
            .map_err(|cause| DashboardError::Listen { address, cause })?;
        let router = super::router(server.shared.clone(), Sessions::new(scheme))
            .map_err(DashboardError::Scratch)?;
        Ok(Self {
            listener,
            scheme,
            tls,
            router,
        })
    }

    /// The address to give a browser.
    pub fn url(&self) -> Result<String, DashboardError> {
        let address = self
            .listener
            .local_addr()
            .map_err(DashboardError::Address)?;
        Ok(format!("{}://{address}", self.scheme.name()))
    }

    /// Answers requests until the future is dropped.
    pub async fn serve(self) {
        let permits = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        while let Ok(permit) = permits.clone().acquire_owned().await {
            let (stream, peer) = match self.listener.accept().await {
                Ok(accepted) => accepted,
                Err(error) => {
                    tracing::debug!(%error, "cannot accept an HTTP connection");
                    sleep(ACCEPT_PAUSE).await;
                    continue;
                }
            };

            let connection = serve_connection(stream, self.tls.clone(), self.router.clone());
            tokio::spawn(async move {
                if let Err(error) = connection.await {
                    tracing::debug!(%peer, %error, "an HTTP connection broke");
                }
                drop(permit);
            });
        }
    }
}

/// Why one connection ended early.
#[derive(Debug, thiserror::Error)]
enum ConnectionError {
    #[error(transparent)]
    Socket(#[from] io::Error),
    #[error(transparent)]
    Http(#[from] hyper::Error),
    #[error(transparent)]
    Timeout(#[from] Elapsed),
}

async fn serve_connection(
    stream: TcpStream,
    tls: Option<TlsAcceptor>,
    router: Router,
) -> Result<(), ConnectionError> {
    stream.set_nodelay(true)?;
    let stream: Pipe = match tls {
        Some(tls) => Box::new(timeout(HEAD_TIMEOUT, tls.accept(stream)).await??),
        None => Box::new(stream),
    };

    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(HEAD_TIMEOUT)
        .serve_connection(TokioIo::new(stream), TowerToHyperService::new(router));
    let mut connection = std::pin::pin!(connection);
    if let Ok(ending) = timeout(CONNECTION_LIFETIME, connection.as_mut()).await {
        return Ok(ending?);
    }

    connection.as_mut().graceful_shutdown();
    Ok(timeout(CONNECTION_LIFETIME, connection).await??)
}
