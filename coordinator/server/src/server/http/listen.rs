//! Accepts connections, with or without TLS, and bounds what each may hold.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use axum::Router;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use relux_files::pipe::Pipe;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};

use crate::Server;

/// They share the process's descriptors with the agents. More wait in the system's queue.
const MAX_CONNECTIONS: usize = 256;

/// For a handshake, and for the head of each request.
const PATIENCE: Duration = Duration::from_secs(10);

/// After this a connection takes no more requests, and has as long again to finish its last.
const LIFETIME: Duration = Duration::from_secs(300);

/// After a failure to accept, which is nearly always for want of descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// PEM files.
pub struct Certificate {
    pub chain: PathBuf,
    pub key: PathBuf,
}

impl Certificate {
    fn acceptor(&self) -> Result<TlsAcceptor> {
        let chain = CertificateDer::pem_file_iter(&self.chain).and_then(Iterator::collect);
        let chain = chain
            .with_context(|| format!("cannot read the certificates in {}", self.chain.display()))?;
        let key = PrivateKeyDer::from_pem_file(&self.key)
            .with_context(|| format!("cannot read the key in {}", self.key.display()))?;
        let config = ServerConfig::builder_with_provider(relux_wire::net::crypto_provider())
            .with_safe_default_protocol_versions()?;
        let config = config
            .with_no_client_auth()
            .with_single_cert(chain, key)
            .context("cannot use that certificate with that key")?;
        Ok(Arc::new(config).into())
    }
}

pub struct Dashboard {
    listener: TcpListener,
    tls: Option<TlsAcceptor>,
    router: Router,
}

impl Dashboard {
    pub async fn bind(
        address: SocketAddr,
        certificate: Option<Certificate>,
        server: &Server,
    ) -> Result<Self> {
        let tls = certificate.map(|it| it.acceptor()).transpose()?;
        let listener = TcpListener::bind(address)
            .await
            .with_context(|| format!("cannot listen on {address}; --http names another"))?;
        Ok(Self {
            listener,
            router: super::router(server.shared.clone(), tls.is_some())?,
            tls,
        })
    }

    pub fn url(&self) -> Result<String> {
        Ok(format!(
            "http{}://{}",
            if self.tls.is_some() { "s" } else { "" },
            self.listener.local_addr()?
        ))
    }

    pub async fn serve(self) {
        let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        while let Ok(place) = places.clone().acquire_owned().await {
            let Ok((stream, _)) = self.listener.accept().await else {
                sleep(ACCEPT_PAUSE).await;
                continue;
            };
            let (tls, router) = (self.tls.clone(), self.router.clone());
            tokio::spawn(async move { (converse(stream, tls, router).await, place).0 });
        }
    }
}

async fn converse(stream: TcpStream, tls: Option<TlsAcceptor>, router: Router) -> Result<()> {
    stream.set_nodelay(true)?;
    let stream: Pipe = match tls {
        Some(tls) => Box::new(timeout(PATIENCE, tls.accept(stream)).await??),
        None => Box::new(stream),
    };
    let mut builder = http1::Builder::new();
    builder
        .timer(TokioTimer::new())
        .header_read_timeout(PATIENCE);
    let mut connection = std::pin::pin!(
        builder.serve_connection(TokioIo::new(stream), TowerToHyperService::new(router))
    );
    if timeout(LIFETIME, connection.as_mut()).await.is_err() {
        connection.as_mut().graceful_shutdown();
        timeout(LIFETIME, connection).await??;
    }
    Ok(())
}
