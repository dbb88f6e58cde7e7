//! `relux coordinator`.

use std::net::{Ipv4Addr, SocketAddr, ToSocketAddrs};

use anyhow::{Context, Result};
use relux_client::Signals;
use relux_coordinator::{Certificate, Config, Dashboard, Durability, Server, State};
use relux_wire::net::{Role, with_default_port};
use tokio::sync::watch;
use tracing::Level;

use crate::args::Coordinator;
use crate::logging::log_to_stderr;
use crate::{console, health};

pub async fn coordinator(args: Coordinator) -> Result<()> {
    log_to_stderr(Level::INFO)?;
    let mut signals = Signals::catch()?;
    let address = resolve(&with_default_port(&args.listen))?;
    let http = args.http.as_deref().map(resolve_http).transpose()?;

    let state = State::open(&args.state, Durability::Lasting)?;
    let agent_token = state.token_file(Role::Agent);
    let client_token = state.token_file(Role::Client);
    let config = Config {
        agent_timeout: args.agent_timeout.0,
        stall_timeout: args.stall_timeout.0,
        client_timeout: args.client_timeout.0,
        retention: args.retention.0,
        max_store: args.max_store.0,
    };
    let server = Server::bind(address, state, config).await?;
    let mut ready = format!("listening on {}\n", server.address()?);
    if let Some(address) = http {
        let dashboard = bind_dashboard(address, &args, &server).await?;
        ready += &format!("dashboard on {}\n", dashboard.url()?);
        tokio::spawn(dashboard.serve());
    }
    console::print(&ready);
    tracing::info!(
        "agents need the token in {}, and clients the one in {}",
        agent_token.display(),
        client_token.display()
    );

    let (_never_changed, is_ready) = watch::channel(true);
    let ending = tokio::select! {
        ending = server.serve() => ending,
        never = health::answer(&args.state, is_ready) => never,
        _ = signals.next() => Ok(()),
    };
    server.close().await;
    Ok(ending?)
}

async fn bind_dashboard(
    address: SocketAddr,
    args: &Coordinator,
    server: &Server,
) -> Result<Dashboard> {
    let files = args.http_cert.clone().zip(args.http_key.clone());
    let certificate = files.map(|(chain, key)| Certificate { chain, key });
    if certificate.is_none() && !address.ip().is_loopback() {
        tracing::warn!(
            "tokens will reach the dashboard unencrypted; give --http-cert, or put a proxy \
             before it"
        );
    }
    Ok(Dashboard::bind(address, certificate, server).await?)
}

fn resolve(address: &str) -> Result<SocketAddr> {
    let found = address
        .to_socket_addrs()
        .ok()
        .and_then(|mut found| found.next());
    found.with_context(|| format!("cannot listen on `{address}`: expected HOST:PORT"))
}

/// A port alone is on loopback.
fn resolve_http(given: &str) -> Result<SocketAddr> {
    match given.trim_start_matches(':').parse::<u16>() {
        Ok(port) => Ok((Ipv4Addr::LOCALHOST, port).into()),
        Err(_) => resolve(given),
    }
}
