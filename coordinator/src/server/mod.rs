//! Joins QUIC links to the hub: a task for each agent and each client.

mod agent;
mod client;

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result};
use relux_protocol::files::BlobStore;
use relux_protocol::net::{Caller, Listener, Role};
use relux_protocol::wire::{Job, RunKey};
use tokio::sync::watch;

use crate::{Hub, State};

pub struct Server {
    listener: Listener,
    shared: Arc<Shared>,
}

struct Shared {
    state: State,
    hub: Hub,
    runs: Mutex<HashMap<RunKey, OpenRun>>,
    agents_connected: watch::Sender<usize>,
}

/// A run whose client is still there.
#[derive(Clone)]
struct OpenRun {
    job: Arc<Job>,
    /// Bundles on their way from the agents to the client.
    results: BlobStore,
}

impl Shared {
    fn runs(&self) -> MutexGuard<'_, HashMap<RunKey, OpenRun>> {
        self.runs.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Server {
    pub fn bind(address: SocketAddr, state: State) -> Result<Self> {
        let listener = Listener::bind(address, &state.identity)
            .with_context(|| format!("cannot listen on {address} (UDP); --listen names another address"))?;
        let shared =
            Shared { state, hub: Hub::start(), runs: Mutex::default(), agents_connected: watch::Sender::new(0) };
        Ok(Self { listener, shared: Arc::new(shared) })
    }

    pub fn address(&self) -> Result<SocketAddr> {
        Ok(self.listener.address()?)
    }

    pub fn agents_connected(&self) -> watch::Receiver<usize> {
        self.shared.agents_connected.subscribe()
    }

    /// Returns after [`Self::close`].
    pub async fn serve(&self) {
        while let Some(caller) = self.listener.accept().await {
            tokio::spawn(welcome(caller, self.shared.clone()));
        }
    }

    pub async fn close(&self) {
        self.listener.close("the coordinator is shutting down").await;
    }
}

async fn welcome(caller: Caller, shared: Arc<Shared>) {
    let peer = caller.address();
    let (role, link, control) = match caller.authenticate(|secret| shared.state.role_of(secret)).await {
        Ok(admitted) => admitted,
        Err(error) => return tracing::warn!(%peer, %error, "turned a peer away"),
    };
    let ending = match role {
        Role::Agent => agent::serve(&shared, &link, control).await,
        Role::Client | Role::Admin => client::serve(&shared, &link, control).await,
    };
    link.close(&ending.err().map(|error| error.to_string()).unwrap_or_default()).await;
}
