//! Joins links to the hub and to the state: a task for each agent and each client.

mod agent;
mod client;
mod desk;
mod http;
mod live;
mod metrics;
mod roll;
mod watch;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use anyhow::{Context, Result};
use relux_model::Digest;
use relux_model::verdict::StopCause;
use relux_wire::net::{Incoming, Listener, ListenerLimits, Role, Secret};
use tokio::sync::{Mutex, Notify};
use tokio::task::{JoinHandle, block_in_place};
use tokio::time::{sleep, timeout};

use crate::state::{crew_of, wall_clock};
use crate::{SchedulerHandle, State};
pub use http::{Certificate, Dashboard};
use live::{LiveRuns, Recorder};
use metrics::Metrics;
use relux_scheduler::{Input, Scheduler, Settings};
use roll::Roll;

/// An agent takes up to one timeout to miss its link, tries for one more to get another, and has one for its cleanups.
const TIMEOUTS_OF_GRACE: u32 = 3;

const CLIENT_CHECK: Duration = Duration::from_secs(1);

/// The scheduler dismisses a crew. This catches the agent that was admitted just as its run ended.
const CREW_CHECK: Duration = Duration::from_secs(10);
const PRUNE_EVERY: Duration = Duration::from_secs(300);

/// Looking through a large store takes a while, so a busy fleet must not do it all the time.
const PRUNE_PAUSE: Duration = Duration::from_secs(5);

#[derive(Debug, Clone, Copy)]
pub struct Config {
    /// The time within which a silent peer is noticed.
    pub agent_timeout: Duration,
    /// How long an agent may be connected but give no sign of working on a test.
    pub stall_timeout: Duration,
    /// How long a run that is not detached goes on with no client.
    pub client_timeout: Duration,
    /// How long a finished run can be fetched.
    pub retention: Duration,
    /// The bytes that suites and results may take.
    pub max_store: u64,
}

pub struct Server {
    listener: Listener,
    shared: Arc<Shared>,
    hub_task: Mutex<JoinHandle<Result<()>>>,
}

struct Shared {
    config: Config,
    state: Arc<State>,
    hub: SchedulerHandle,
    live: Arc<LiveRuns>,
    roll: Roll,
    metrics: Arc<Metrics>,
    token_revoked: tokio::sync::watch::Sender<()>,
    /// What the store held when it was last pruned, and all that has come since.
    stored_bytes: AtomicU64,
    over_cap: Notify,
}

impl Server {
    /// Takes up the runs that the state has left unfinished.
    pub async fn bind(address: SocketAddr, state: State, config: Config) -> Result<Self> {
        let gate = ListenerLimits {
            silence: config.agent_timeout,
            ..ListenerLimits::default()
        };
        let listener = Listener::bind(address, &state.identity, gate)
            .await
            .with_context(|| {
                format!("cannot listen on {address} (UDP and TCP); --listen names another address")
            })?;
        let settings = Settings {
            grace: config.agent_timeout.saturating_mul(TIMEOUTS_OF_GRACE),
            stall: Some(config.stall_timeout),
            first_lease: wall_clock().as_micros() as u64,
            is_restart: state.has_had_runs()?,
        };
        let (state, live, metrics) = (
            Arc::new(state),
            Arc::<LiveRuns>::default(),
            Arc::<Metrics>::default(),
        );
        let (hub, hub_task) = SchedulerHandle::start(
            Scheduler::new(settings),
            Recorder {
                state: state.clone(),
                live: live.clone(),
                metrics: metrics.clone(),
            },
        );
        for stored in state.unfinished_runs()? {
            let (run, id) = (stored.key, &stored.status.id);
            let read = || anyhow::Ok((state.spec(run)?.plan, state.events(run, 0, u32::MAX)?));
            let (plan, history) =
                read().with_context(|| format!("cannot read run {id} from the state folder"))?;
            // Without its job the run can get no new agent, and so ends as incomplete.
            let job = state
                .job(run)
                .inspect_err(|error| tracing::warn!(run_id = id, "cannot read its job: {error:#}"));
            let resumed = live.add(&state, &stored, &plan, job.ok())?;
            history.iter().for_each(|event| resumed.follow(event));
            hub.input(Input::Resumed { run, plan, history }).await;
            tracing::info!(run_id = id, "run resumed");
        }
        let shared = Shared {
            config,
            state,
            hub,
            live,
            roll: Roll::default(),
            metrics,
            token_revoked: Default::default(),
            stored_bytes: AtomicU64::new(0),
            over_cap: Notify::new(),
        };
        Ok(Self {
            listener,
            shared: Arc::new(shared),
            hub_task: Mutex::new(hub_task),
        })
    }

    pub fn address(&self) -> Result<SocketAddr> {
        Ok(self.listener.address()?)
    }

    /// Returns after [`Self::close`], or once results can no longer be stored. A restart then loses nothing.
    pub async fn serve(&self) -> Result<()> {
        let accept = async {
            while let Some(caller) = self.listener.accept().await {
                tokio::spawn(welcome(caller, self.shared.clone()));
            }
        };
        tokio::select! {
            () = accept => Ok(()),
            ending = async { (&mut *self.hub_task.lock().await).await } => {
                ending?.context("cannot store results; mend that, and start the coordinator again to go on with its runs")
            }
            never = self.shared.cancel_abandoned_runs() => never,
            never = self.shared.keep_pruned() => never,
        }
    }

    pub async fn close(&self) {
        self.listener
            .close("the coordinator is shutting down")
            .await;
    }
}

impl Shared {
    /// Runs `work` where it may block.
    async fn with_state<T: Send + 'static>(
        &self,
        work: impl FnOnce(&State) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let state = self.state.clone();
        tokio::task::spawn_blocking(move || work(&state)).await?
    }

    async fn cancel_abandoned_runs(&self) -> ! {
        loop {
            sleep(CLIENT_CHECK).await;
            for run in self.live.without_client_for(self.config.client_timeout) {
                self.hub
                    .input(Input::Stop {
                        run,
                        cause: StopCause::Abandoned,
                    })
                    .await;
            }
        }
    }

    fn note_stored(&self, bytes: u64) {
        if self
            .stored_bytes
            .fetch_add(bytes, Ordering::Relaxed)
            .saturating_add(bytes)
            > self.config.max_store
        {
            self.over_cap.notify_one();
        }
    }

    async fn keep_pruned(&self) -> ! {
        let Config {
            retention,
            max_store,
            ..
        } = self.config;
        loop {
            let left = self
                .with_state(move |state| state.prune(retention, max_store))
                .await;
            let left = left
                .inspect_err(|error| tracing::warn!("cannot prune the store: {error:#}"))
                .unwrap_or(0);
            self.stored_bytes.store(left, Ordering::Relaxed);
            sleep(PRUNE_PAUSE).await;
            if left <= max_store {
                let _ = timeout(PRUNE_EVERY.min(retention), self.over_cap.notified()).await;
            }
        }
    }

    /// Resolves, with the reason, once the token no longer holds.
    async fn lapse(&self, hash: Digest, role: Role) -> io::Error {
        let mut revocations = self.token_revoked.subscribe();
        loop {
            let grant = match self.with_state(move |state| state.admit(&hash, role)).await {
                Ok(grant) => grant,
                Err(why) => return io::Error::other(format!("the token no longer holds: {why}")),
            };
            let left = grant.expires.map_or(Duration::MAX, |at| {
                Duration::from_secs(at).saturating_sub(wall_clock())
            });
            let _ = timeout(
                crew_of(&grant).map_or(left, |_| CREW_CHECK),
                revocations.changed(),
            )
            .await;
        }
    }
}

async fn welcome(caller: Incoming, shared: Arc<Shared>) {
    let peer = caller.address;
    let admit = |secret: &Secret, role| {
        let grant = block_in_place(|| shared.state.admit(&secret.hash(), role));
        grant
            .map(|grant| (secret.hash(), grant))
            .map_err(|why| why.to_string())
    };
    let ((hash, grant), role, link, control) = match caller.authenticate(admit).await {
        Ok(admitted) => admitted,
        // Mostly attempts that lost the race to another of the same peer's, and probes of the TCP port.
        Err(error) if error.kind() != io::ErrorKind::PermissionDenied => {
            return tracing::debug!(%peer, %error, "no handshake");
        }
        Err(error) => return tracing::warn!(%peer, %error, "turned a peer away"),
    };
    let serve = async {
        match role {
            Role::Agent => agent::serve(&shared, &link, control, &grant).await,
            Role::Client | Role::Admin | Role::Viewer => {
                client::serve(&shared, &link, &grant).await
            }
        }
    };
    let enforce = async {
        link.close(&shared.lapse(hash, role).await.to_string())
            .await;
        std::future::pending().await
    };
    let ending = tokio::select! {
        ending = serve => ending,
        never = enforce => never,
    };
    link.close(
        &ending
            .err()
            .map(|error| error.to_string())
            .unwrap_or_default(),
    )
    .await;
}
