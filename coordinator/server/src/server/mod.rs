//! Joins links to the scheduler and to the state, with a task for each agent and each client.

mod admission;
mod agent;
mod authz;
mod client;
mod http;
mod journal;
mod live;
mod metrics;
mod registry;
mod service;
mod upkeep;
mod watch;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use relux_scheduler::{Input, Scheduler, Settings};
use relux_wire::net::{Listener, ListenerLimits};
use tokio::sync::Mutex;
use tokio::task::{JoinError, JoinHandle};
use tracing::Instrument;

use crate::scheduler_task::SchedulerHandle;
use crate::state::{RunRecord, State, StateError};
use crate::util::wall_clock;
pub use http::{Certificate, Dashboard, DashboardError};
use journal::DurableJournal;
use live::LiveRuns;
use metrics::Metrics;
use registry::AgentRegistry;
use upkeep::StoreUsage;

/// How many agent timeouts a lost agent is given before its tests run elsewhere. It takes up to one
/// to miss its link, tries for one more to get another, and has one for its cleanups.
const TIMEOUTS_OF_GRACE: u32 = 3;

/// The time that an agent may need to get through to a coordinator that is back, however short the
/// agent timeout: one attempt that goes unanswered, and a pause.
const REDIAL_TIME: Duration = Duration::from_secs(10);

/// The limits that a coordinator works by.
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

/// Why a coordinator could not start, or had to stop.
#[derive(Debug, thiserror::Error)]
pub enum ServerError {
    /// The address could not be bound.
    #[error("cannot listen on {address} (UDP and TCP); --listen names another address: {cause}")]
    Listen {
        /// The address that was asked for.
        address: SocketAddr,
        /// What the system said.
        cause: io::Error,
    },
    /// The system would not say which address was bound.
    #[error(transparent)]
    Address(io::Error),
    /// The state could not be read.
    #[error(transparent)]
    State(#[from] StateError),
    /// An unfinished run could not be taken up again.
    #[error("cannot read run {id} from the state folder: {cause}")]
    Resume {
        /// The run's id.
        id: String,
        /// What is wrong with its plan, events or answers.
        cause: StateError,
    },
    /// Events could not be recorded, so the scheduler has stopped.
    #[error(
        "cannot store results; mend that, and start the coordinator again to go on with its runs: \
         {0}"
    )]
    Record(StateError),
    /// The scheduler's task panicked.
    #[error(transparent)]
    Scheduler(JoinError),
}

/// A coordinator that is listening for agents and clients.
pub struct Server {
    listener: Listener,
    shared: Arc<Shared>,
    scheduler_task: Mutex<JoinHandle<Result<(), StateError>>>,
}

/// What the tasks of all links and requests share.
struct Shared {
    config: Config,
    state: Arc<State>,
    scheduler: SchedulerHandle,
    live: Arc<LiveRuns>,
    agents: Arc<AgentRegistry>,
    metrics: Arc<Metrics>,
    /// Makes every link check its token again.
    token_revoked: tokio::sync::watch::Sender<()>,
    store_usage: StoreUsage,
    /// Whether the coordinator is closing its links, which says nothing about their agents.
    is_closing: AtomicBool,
}

impl Server {
    /// Binds the address, and takes up the runs that the state has left unfinished.
    pub async fn bind(
        address: SocketAddr,
        state: State,
        config: Config,
    ) -> Result<Self, ServerError> {
        let limits = ListenerLimits {
            silence: config.agent_timeout,
            ..ListenerLimits::default()
        };
        let listener = Listener::bind(address, &state.identity, limits)
            .await
            .map_err(|cause| ServerError::Listen { address, cause })?;

        let grace = config.agent_timeout.saturating_mul(TIMEOUTS_OF_GRACE);
        let settings = Settings {
            grace,
            absence: grace.saturating_add(REDIAL_TIME),
            stall: Some(config.stall_timeout),
            first_lease: wall_clock().as_micros() as u64,
            is_restart: state.has_had_runs()?,
        };
        let state = Arc::new(state);
        let live = Arc::<LiveRuns>::default();
        let metrics = Arc::<Metrics>::default();
        let journal = DurableJournal {
            state: state.clone(),
            live: live.clone(),
            metrics: metrics.clone(),
            memos: Vec::new(),
        };
        let (scheduler, scheduler_task) = SchedulerHandle::start(Scheduler::new(settings), journal);

        let agents = Arc::<AgentRegistry>::default();
        let shared = Shared {
            config,
            state,
            scheduler,
            live,
            agents,
            metrics,
            token_revoked: Default::default(),
            store_usage: StoreUsage::default(),
            is_closing: AtomicBool::new(false),
        };
        let roster = shared.state.roster()?;
        shared.scheduler.input(Input::Restarted { roster }).await;
        for run in shared.state.unfinished_runs()? {
            let span = tracing::debug_span!("run", run_id = run.listing.id);
            shared.resume(&run).instrument(span).await?;
        }

        Ok(Self {
            listener,
            shared: Arc::new(shared),
            scheduler_task: Mutex::new(scheduler_task),
        })
    }

    /// The address that was bound, with its real port.
    pub fn address(&self) -> Result<SocketAddr, ServerError> {
        self.listener.address().map_err(ServerError::Address)
    }

    /// Serves peers. Returns after [`Self::close`], or once results can no longer be stored. A
    /// restart then loses nothing.
    pub async fn serve(&self) -> Result<(), ServerError> {
        let accept = async {
            while let Some(incoming) = self.listener.accept().await {
                tokio::spawn(admission::serve_peer(incoming, self.shared.clone()));
            }
        };
        tokio::select! {
            () = accept => Ok(()),
            ending = self.scheduler_ended() => ending,
            never = self.shared.cancel_abandoned_runs() => never,
            never = self.shared.keep_pruned() => never,
        }
    }

    async fn scheduler_ended(&self) -> Result<(), ServerError> {
        let mut task = self.scheduler_task.lock().await;
        let ending = (&mut *task).await.map_err(ServerError::Scheduler)?;
        ending.map_err(ServerError::Record)
    }

    /// Closes every link, and accepts no more.
    pub async fn close(&self) {
        self.shared.is_closing.store(true, Ordering::SeqCst);
        self.listener
            .close("the coordinator is shutting down")
            .await;
    }
}

impl Shared {
    /// Runs `work` on a thread where it may block.
    async fn use_state<T: Send + 'static>(
        &self,
        work: impl FnOnce(&State) -> Result<T, StateError> + Send + 'static,
    ) -> Result<T, StateError> {
        let state = self.state.clone();
        tokio::task::spawn_blocking(move || work(&state)).await?
    }

    /// Takes up a run that an earlier process left unfinished.
    async fn resume(&self, stored: &RunRecord) -> Result<(), ServerError> {
        let run = stored.key;
        let run_id = &stored.listing.id;
        let unreadable = |cause| ServerError::Resume {
            id: run_id.clone(),
            cause,
        };
        let plan = self.state.run_spec(run).map_err(unreadable)?.plan;
        let history = self.state.events(run, 0, u32::MAX).map_err(unreadable)?;
        let answers = self.state.answers(run).map_err(unreadable)?;

        // Without its job the run can get no new agent, and so ends as incomplete.
        let job = match self.state.job(run) {
            Ok(job) => Some(job),
            Err(error) => {
                tracing::warn!(run_id, "cannot read its job: {error}");
                None
            }
        };

        let live = self.live.add(&self.state, stored, &plan, job)?;
        for event in &history {
            live.follow(event);
        }
        self.scheduler
            .input(Input::Resumed {
                run,
                plan,
                history,
                answers,
            })
            .await;
        tracing::info!(run_id, "run resumed");
        Ok(())
    }
}
