//! An agent that works for a coordinator over the network. Its slots outlast any one link.
//!
//! `connection` keeps a link and passes messages on. `prepare` fetches a run's suite, and `setup`
//! runs its set-up command. `upload` sends results with their files, and `spool` keeps them on disk
//! until they are acknowledged.

mod connection;
mod error;
mod prepare;
mod setup;
mod spool;
mod upload;

use std::fs::{self, File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use relux_engine::Formats;
use relux_files::{BlobStore, FileError, claim_state_folder, remove_folder, write_private};
use relux_model::agent::AgentInfo;
use relux_model::ids::Instance;
use relux_wire::capabilities;
use relux_wire::net::{Link, Token};
use tokio::sync::{mpsc, watch};
use tracing::Instrument;

use crate::workspace::Workspaces;
use crate::{AttachRegistry, LeaseTable, Outgoing, RunAsUser};
use connection::Connection;
pub use error::AgentError;
use spool::Spool;

/// The version of the state folder's layout.
const FORMAT_VERSION: u32 = 1;

/// How many messages may be in transit each way. The scheduler has at most a few outstanding for
/// each slot.
const QUEUE: usize = 256;

/// How long an agent that ends with an error waits for its tests' cleanups. The fault may be that
/// one of them hangs.
const CLEANUP_TIMEOUT: Duration = Duration::from_secs(30);

/// The settings of a remote agent.
pub struct Config {
    /// The coordinator's address.
    pub coordinator: String,
    /// Whether standard input and output lead to the coordinator. They serve for one link.
    pub dials_by_stdio: bool,
    /// The token that the agent shows.
    pub token: Token,
    /// What the agent says of itself. Its instance and its build are filled in.
    pub info: AgentInfo,
    /// The test formats that it can run.
    pub formats: Formats,
    /// The user that runs the tests.
    pub user: RunAsUser,
    /// What to multiply tolerances by, to make up for this host's speed.
    pub timeout_multiplier: f64,
    /// How many bytes of suites' files it may keep.
    pub max_cache: u64,
    /// How long to keep trying after the link is lost. A first attempt that fails is not repeated.
    pub reconnect_for: Duration,
}

/// How an agent has been asked to end.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum ShutdownMode {
    /// It has not been asked.
    #[default]
    None,
    /// Take no more tests, finish those under way, and hand in their results.
    Drain,
    /// Stop the tests under way, and leave them to other agents.
    Abandon,
}

/// What the tasks of a remote agent share.
struct RemoteAgent {
    config: Config,
    cache: BlobStore,
    workspaces: Arc<Workspaces>,
    spool: Spool,
    attach_registry: AttachRegistry,
    lease_table: Mutex<LeaseTable>,
    /// The link on which the coordinator has taken the agent on.
    link: watch::Sender<Option<Link>>,
    outbox: mpsc::Sender<Outgoing>,
    /// The lock on the state folder.
    _lock: File,
}

/// Takes the `state` folder, and works until it is shut down. `on_link` is called with true each
/// time that the coordinator has taken the agent on, and with false when the link is lost.
pub async fn run(
    state: &Path,
    config: Config,
    shutdown: watch::Receiver<ShutdownMode>,
    on_link: impl Fn(bool),
) -> Result<(), AgentError> {
    let span = tracing::debug_span!("agent", agent = config.info.name);
    let (to_slots, inbox) = mpsc::channel(QUEUE);
    let (outbox, from_slots) = mpsc::channel(QUEUE);
    let agent = Arc::new(RemoteAgent::open(state, config, outbox.clone())?);
    for spooled in agent.spool.recover()? {
        agent.lease_table().inherit(spooled.assignment);
        tokio::spawn(
            agent
                .clone()
                .deliver_spooled(spooled)
                .instrument(span.clone()),
        );
    }

    let preparer = agent.clone();
    let prepare = move |run| {
        let preparation = preparer.clone().prepare(run);
        async move { Ok(preparation.await?) }
    };
    let user = agent.config.user.clone();
    let serve = crate::serve(prepare, user, agent.attach_registry.clone(), inbox, outbox);
    let slots = tokio::spawn(serve.instrument(span.clone()));

    let connection = Connection::new(agent, to_slots, shutdown);
    let ending = connection.run(from_slots, on_link).instrument(span).await;

    let cleanup_timeout = if ending.is_ok() {
        Duration::MAX
    } else {
        CLEANUP_TIMEOUT
    };
    if tokio::time::timeout(cleanup_timeout, slots).await.is_err() {
        tracing::warn!("gave up waiting for the tests' cleanups");
    }
    ending
}

impl RemoteAgent {
    /// Takes the state folder, and clears what an earlier agent left of its runs. That agent's
    /// supervisors have ended its tests.
    fn open(
        state: &Path,
        mut config: Config,
        outbox: mpsc::Sender<Outgoing>,
    ) -> Result<Self, AgentError> {
        config.info.build = Some(capabilities::build().to_owned());
        config
            .info
            .capabilities
            .extend(capabilities::of_this_build());
        config.info.validate()?;

        let lock = claim_state_folder(state, "agent", FORMAT_VERSION)?;
        let state = state.canonicalize().map_err(FileError::at(state))?;
        let blobs = state.join("blobs");
        let spool = state.join("spool");
        let runs = state.join("runs");
        remove_folder(&runs).map_err(FileError::at(&runs))?;
        make_folder(&blobs, 0o700)?;
        make_folder(&spool, 0o700)?;
        if config.user.is_own() {
            make_folder(&runs, 0o700)?;
        } else {
            // Another user may pass through to its workspaces and remove those, and no more.
            make_folder(&runs, 0o1733)?;
            make_folder(&state, 0o711)?;
        }
        let is_in_reach = config.user.run(|| runs.is_dir());
        if !is_in_reach.map_err(AgentError::RunAs)? {
            return Err(AgentError::StateOutOfReach(state));
        }

        config.info.instance = instance(&state)?;
        Ok(Self {
            workspaces: Workspaces::new(runs, config.user.clone(), config.max_cache),
            config,
            cache: BlobStore::open(&blobs)?,
            spool: Spool::new(spool),
            attach_registry: AttachRegistry::default(),
            lease_table: Mutex::default(),
            link: watch::Sender::new(None),
            outbox,
            _lock: lock,
        })
    }

    fn lease_table(&self) -> MutexGuard<'_, LeaseTable> {
        self.lease_table
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
    }
}

fn make_folder(folder: &Path, mode: u32) -> Result<(), FileError> {
    fs::create_dir_all(folder).map_err(FileError::at(folder))?;
    fs::set_permissions(folder, Permissions::from_mode(mode)).map_err(FileError::at(folder))
}

/// The identity of the agent that has this state folder. The boot and the path tell apart copies of
/// one folder, as in machines that are made from one image.
fn instance(state: &Path) -> Result<Instance, FileError> {
    let file = state.join("id");
    if !file.exists() {
        write_private(&file, format!("{:032x}\n", fastrand::u128(..)).as_bytes())?;
    }
    let id = fs::read(&file).map_err(FileError::at(&file))?;
    // Only Linux has this file.
    let boot = fs::read("/proc/sys/kernel/random/boot_id").unwrap_or_default();
    Ok(Instance::of(&[
        &id,
        &boot,
        state.as_os_str().as_encoded_bytes(),
    ]))
}
