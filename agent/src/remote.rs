//! An agent that works for a coordinator over the network.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use relux_engine::{Env, Suite};
use relux_protocol::files::{self, BlobStore, Bundle, claim_state_folder, remove_folder};
use relux_protocol::net::{self, ConnectError, Link, Role, Stream, Token};
use relux_protocol::verdict::Warning;
use relux_protocol::wire::{AgentInfo, AttemptEnd, Errand, FromAgent, Job, Receipt, RunKey, ToAgent};
use relux_protocol::{frame, log};
use tokio::sync::{mpsc, watch};
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep};

use crate::workspace::Workspace;
use crate::{Outgoing, Setting, Stage};

const FORMAT_VERSION: u32 = 1;

/// Orders and messages in transit. The scheduler has at most a few outstanding for each slot.
const QUEUE: usize = 256;

const RECONNECT_PAUSE: Duration = Duration::from_secs(1);

/// Turns a job's request into a suite, given the suite's root, the folder that shells start in, and the environment.
pub type Loader = fn(&Path, &Path, &[u8], Env) -> Result<Arc<dyn Suite>>;

pub struct Config {
    pub coordinator: String,
    pub token: Token,
    pub info: AgentInfo,
    pub loader: Loader,
    /// What to multiply tolerances by, to make up for this host's speed.
    pub stretch: f64,
    /// How long to keep trying after the link is lost. A first attempt that fails is not repeated.
    pub reconnect_for: Duration,
}

/// How an agent has been asked to end.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Shutdown {
    #[default]
    None,
    /// Take no more tests, finish those under way, and hand in their results.
    Drain,
    /// Stop the tests under way, and leave them to other agents.
    Abandon,
}

async fn at_least(level: Shutdown, mut shutdown: watch::Receiver<Shutdown>) {
    let _ = shutdown.wait_for(|asked| *asked >= level).await;
}

pub struct Agent {
    config: Config,
    cache: BlobStore,
    runs: PathBuf,
    _lock: File,
}

impl Agent {
    /// Takes the state folder, and clears what an earlier agent left of its runs.
    pub fn open(state: &Path, config: Config) -> Result<Arc<Self>> {
        config.info.validate().map_err(|problem| anyhow!(problem))?;
        let lock = claim_state_folder(state, "agent", FORMAT_VERSION)?;
        let runs = state.canonicalize()?.join("runs");
        remove_folder(&runs).and_then(|()| fs::create_dir(&runs)).map_err(files::at_path(&runs))?;
        Ok(Arc::new(Self { config, cache: BlobStore::open(&state.join("blobs"))?, runs, _lock: lock }))
    }

    /// Works until it is shut down. `on_ready` is called each time that the coordinator has taken the agent on.
    pub async fn work(self: &Arc<Self>, shutdown: watch::Receiver<Shutdown>, on_ready: impl Fn()) -> Result<()> {
        let mut lost_at = None;
        loop {
            let (link, control) = tokio::select! {
                biased;
                () = at_least(Shutdown::Drain, shutdown.clone()) => return Ok(()),
                joined = self.join(lost_at) => joined?,
            };
            on_ready();
            let Err(error) = self.session(&link, control, &shutdown).await else { return Ok(()) };
            tracing::warn!(%error, "lost the coordinator, and stopped its tests");
            lost_at = Some(Instant::now());
        }
    }

    async fn join(&self, lost_at: Option<Instant>) -> Result<(Link, Stream)> {
        loop {
            if lost_at.is_some() {
                sleep(RECONNECT_PAUSE).await;
            }
            let may_retry = || lost_at.is_some_and(|at| at.elapsed() < self.config.reconnect_for);
            match net::connect(&self.config.coordinator, &self.config.token, Role::Agent).await {
                Err(ConnectError::Unreachable { .. }) if may_retry() => {
                    tracing::info!("still trying to reach the coordinator")
                }
                Err(error) => return Err(error.into()),
                Ok((link, mut control)) => {
                    control.sender.send(&self.config.info).await?;
                    control.receiver.expect::<Receipt>().await?.map_err(|refusal| anyhow!(refusal))?;
                    return Ok((link, control));
                }
            }
        }
    }

    /// Returns once the link is lost or the agent has shut down, and the tests under way have been stopped.
    async fn session(
        self: &Arc<Self>,
        link: &Link,
        control: Stream,
        shutdown: &watch::Receiver<Shutdown>,
    ) -> io::Result<()> {
        let Stream { mut sender, mut receiver } = control;
        let (order_sender, orders) = mpsc::channel(QUEUE);
        let (outbox, mut outgoing) = mpsc::channel::<Outgoing>(QUEUE);
        let serve = crate::serve(|run| self.clone().prepare(link.clone(), run), orders, outbox.clone());
        let relay = async move {
            let listen = async {
                loop {
                    let order = receiver.receive().await?;
                    if order == ToAgent::Dismiss || order_sender.send(order).await.is_err() {
                        return Ok(());
                    }
                }
            };
            let speak = async {
                while let Some(Outgoing { message, folder }) = outgoing.recv().await {
                    match folder {
                        None => sender.send(&message).await?,
                        Some(folder) => {
                            drop(tokio::spawn(self.clone().deliver(link.clone(), message, folder, outbox.clone())))
                        }
                    }
                }
                Ok(())
            };
            let wind_down = async {
                at_least(Shutdown::Drain, shutdown.clone()).await;
                let _ = outbox.send(FromAgent::Draining.into()).await;
                at_least(Shutdown::Abandon, shutdown.clone()).await;
            };
            let ending = tokio::select! {
                ending = listen => ending,
                ending = speak => ending,
                () = wind_down => Ok(()),
            };
            // Before the tests are stopped: their verdicts must not count, and others can take them over at once.
            link.close("it was shut down").await;
            ending
        };
        tokio::join!(relay, serve).0
    }

    async fn prepare(self: Arc<Self>, link: Link, run: RunKey) -> Result<Stage> {
        let (job, workspace) = match self.download(&link, run).await {
            Err(error) if error.kind() == io::ErrorKind::InvalidData => self.download(&link, run).await,
            downloaded => downloaded,
        }
        .context("cannot fetch the suite")?;
        spawn_blocking(move || {
            let cwd = job.cwd.as_ref().map_or(Ok(workspace.root().to_owned()), |cwd| workspace.make_folder(cwd))?;
            let env = Env::new("the agent", std::env::vars_os()).with("the agent", [("PWD", &cwd)]);
            let suite = (self.config.loader)(workspace.root(), &cwd, &job.request, env.with("the caller", job.env))?;
            let setting = Setting {
                run_id: job.run_id,
                root: workspace.root().to_owned(),
                run_dir: workspace.make_folder(&job.run_dir)?,
                cwd,
                isolation: job.isolation,
                agent: self.config.info.name.clone(),
                stretch: self.config.stretch,
            };
            let stage = Stage::new(suite, setting)?;
            Ok(Stage { workspace: Some(workspace), ..stage })
        })
        .await?
    }

    async fn download(self: &Arc<Self>, link: &Link, run: RunKey) -> io::Result<(Job, Workspace)> {
        let mut stream = link.open().await?;
        stream.sender.send(&Errand::Download { run }).await?;
        let job = stream.receiver.expect::<Option<Job>>().await?.ok_or_else(|| io::Error::other("the run is over"))?;
        let agent = self.clone();
        let fetch = move |from: &mut _, to: &mut _| {
            let tree = files::fetch(&agent.cache, &job.tree, from, to)?;
            let workspace = Workspace::create(&agent.runs, &tree, &agent.cache, &job.caller_root)?;
            Ok((job, workspace))
        };
        stream.blocking(fetch).await
    }

    /// Sends a message with its folder. If the folder cannot be sent, a message that says so goes in its place.
    async fn deliver(self: Arc<Self>, link: Link, message: FromAgent, folder: PathBuf, outbox: mpsc::Sender<Outgoing>) {
        let Err(error) = self.send_folder(&link, message.clone(), folder).await else { return };
        let fault = format!("cannot send its files: {error:#}");
        let substitute = match message {
            FromAgent::Ended { run, lease, .. } => FromAgent::Ended { run, lease, end: AttemptEnd::HostFault(fault) },
            FromAgent::Collected { run, .. } => FromAgent::Collected { run, fault: Some(fault) },
            other => other,
        };
        let _ = outbox.send(substitute.into()).await;
    }

    async fn send_folder(&self, link: &Link, mut message: FromAgent, folder: PathBuf) -> Result<()> {
        let (FromAgent::Ended { run, .. } | FromAgent::Collected { run, .. }) = message else {
            bail!("that message takes no folder");
        };
        // The tests' own logs have gone already, each with its verdict.
        let (runs, except) = (self.runs.clone(), matches!(message, FromAgent::Collected { .. }).then_some(log::LOGS));
        let send = move |from: &mut _, to: &mut net::BlockingSender| {
            let mut packed = tempfile::tempfile_in(runs)?;
            let (bundle, unreadable) = Bundle::pack(&folder, except, &mut packed)?;
            if let Some(first) = unreadable.first() {
                note_left_out(
                    &mut message,
                    format!("{} could not be read and were left out: {first}", unreadable.len()),
                );
            }
            let mut to = io::BufWriter::with_capacity(64 << 10, to);
            frame::write(&mut to, &Errand::Deliver { run, message, bundle })?;
            io::copy(&mut packed, &mut to)?;
            to.flush()?;
            frame::read::<Receipt>(from)
        };
        link.open()
            .await?
            .blocking(send)
            .await?
            .map_err(|refusal| anyhow!("the coordinator cannot store them: {refusal}"))
    }
}

fn note_left_out(message: &mut FromAgent, what: String) {
    match message {
        FromAgent::Ended { end: AttemptEnd::Finished(outcome), .. } => {
            outcome.warnings.push(Warning { message: format!("of its artifacts, {what}"), location: None });
        }
        FromAgent::Collected { fault, .. } => *fault = Some(what),
        _ => {}
    }
}
