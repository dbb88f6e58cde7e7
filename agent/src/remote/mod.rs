//! An agent that works for a coordinator over the network. Its slots outlast any one link.

mod courier;
mod fetch;
mod inputs;
mod relay;
mod spool;

use std::fs::{self, File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use relux_engine::Formats;
use relux_files::{BlobStore, at_path, claim_state_folder, remove_folder, write_private};
use relux_model::agent::AgentInfo;
use relux_model::ids::Instance;
use relux_wire::net::{Link, Token};
use tokio::sync::{mpsc, watch};

use crate::workspace::Workspaces;
use crate::{AttachRegistry, LeaseTable, Outgoing, RunAsUser};
pub(crate) use inputs::Inputs;
use relay::Relay;
use spool::Spool;

const FORMAT_VERSION: u32 = 1;

/// Orders and messages in transit. The scheduler has at most a few outstanding for each slot.
const QUEUE: usize = 256;

/// How long an agent that ends with an error waits for its tests' cleanups. The fault may be that one of them hangs.
const LAST_CLEANUPS: Duration = Duration::from_secs(30);

pub struct Config {
    pub coordinator: String,
    /// Whether standard input and output lead to the coordinator. They serve for one link.
    pub dials_by_stdio: bool,
    pub token: Token,
    pub info: AgentInfo,
    pub formats: Formats,
    pub account: RunAsUser,
    /// What to multiply tolerances by, to make up for this host's speed.
    pub timeout_multiplier: f64,
    pub max_cache: u64,
    /// How long to keep trying after the link is lost. A first attempt that fails is not repeated.
    pub reconnect_for: Duration,
}

/// How an agent has been asked to end.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum ShutdownMode {
    #[default]
    None,
    /// Take no more tests, finish those under way, and hand in their results.
    Drain,
    /// Stop the tests under way, and leave them to other agents.
    Abandon,
}

struct Agent {
    config: Config,
    cache: BlobStore,
    workspaces: Arc<Workspaces>,
    spool: Spool,
    attach_registry: AttachRegistry,
    lease_table: Mutex<LeaseTable>,
    /// The link on which the coordinator has taken the agent on.
    link: watch::Sender<Option<Link>>,
    outbox: mpsc::Sender<Outgoing>,
    _lock: File,
}

/// Takes the state folder, and works until it is shut down. `on_link` is called with true each time that the
/// coordinator has taken the agent on, and with false when it is lost.
pub async fn work(
    state: &Path,
    config: Config,
    shutdown: watch::Receiver<ShutdownMode>,
    on_link: impl Fn(bool),
) -> Result<()> {
    let ((order_sender, orders), (outbox, outgoing)) = (mpsc::channel(QUEUE), mpsc::channel(QUEUE));
    let agent = Arc::new(Agent::open(state, config, outbox.clone())?);
    for spooled in agent.spool.recover()? {
        agent.lease_table().inherit(spooled.order);
        tokio::spawn(agent.clone().deliver_spooled(spooled));
    }
    let preparer = agent.clone();
    let serve = crate::serve(
        move |run| preparer.clone().prepare(run),
        agent.config.account.clone(),
        agent.attach_registry.clone(),
        orders,
        outbox,
    );
    let serve = tokio::spawn(serve);
    let ending = Relay::new(agent.clone(), order_sender, shutdown)
        .run(outgoing, on_link)
        .await;
    let _ = tokio::time::timeout(
        if ending.is_ok() {
            Duration::MAX
        } else {
            LAST_CLEANUPS
        },
        serve,
    )
    .await;
    ending
}

impl Agent {
    /// Also clears what an earlier agent left of its runs. Its supervisors have ended its tests.
    fn open(state: &Path, mut config: Config, outbox: mpsc::Sender<Outgoing>) -> Result<Self> {
        config.info.validate().map_err(|problem| anyhow!(problem))?;
        let lock = claim_state_folder(state, "agent", FORMAT_VERSION)?;
        let state = state.canonicalize()?;
        let [blobs, spool, runs] = ["blobs", "spool", "runs"].map(|name| state.join(name));
        remove_folder(&runs).map_err(at_path(&runs))?;
        // Another user may pass through to its workspaces and remove those, and no more.
        let for_tests = if config.account.is_own() {
            vec![(&runs, 0o700)]
        } else {
            vec![(&runs, 0o1733), (&state, 0o711)]
        };
        for (folder, mode) in [(&blobs, 0o700), (&spool, 0o700)]
            .into_iter()
            .chain(for_tests)
        {
            fs::create_dir_all(folder)
                .and_then(|()| fs::set_permissions(folder, Permissions::from_mode(mode)))
                .map_err(at_path(folder))?;
        }
        let advice = "give --state a folder whose parents that user may enter";
        ensure!(
            config.account.run(|| runs.is_dir())?,
            "the --run-as user cannot reach {}; {advice}",
            state.display()
        );
        config.info.instance = instance(&state)?;
        Ok(Self {
            workspaces: Workspaces::new(runs, config.account.clone(), config.max_cache),
            config,
            cache: BlobStore::open(&blobs)?,
            spool: Spool(spool),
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

/// The boot and the path tell apart copies of one folder, as in machines made from one image.
fn instance(state: &Path) -> Result<Instance> {
    let file = state.join("id");
    if !file.exists() {
        write_private(&file, format!("{:032x}\n", fastrand::u128(..)).as_bytes())?;
    }
    let boot = fs::read("/proc/sys/kernel/random/boot_id").unwrap_or_default();
    Ok(Instance::of(&[
        &fs::read(&file).map_err(at_path(&file))?,
        &boot,
        state.as_os_str().as_encoded_bytes(),
    ]))
}
