//! Gets a plan run, here or on a fleet. Either way, what comes back is one stream of events.

pub mod attach_target;
pub mod credentials;
mod environment;
pub mod gateway;
mod local;
mod remote;
mod snapshot;

use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use relux_engine::CompositeSuite;
use relux_engine::manifest::Manifest;
use relux_protocol::event::{Event, EventKind};
use relux_protocol::net::with_default_port;
use relux_protocol::plan::{Isolation, Plan};
use relux_protocol::request::{Request, RunSpec};
use relux_protocol::trace::TraceContext;
use relux_protocol::verdict::StopCause;
use relux_protocol::visit::DebugOptions;
use relux_terminal::Sandbox;
use tokio::sync::{mpsc, watch};

pub use attach_target::AttachTarget;
pub use environment::{given_variables, is_of_the_host};
pub use remote::Connection;

use crate::args::Fleet;
use crate::launch::embedded::Embedded;
use crate::launch::{LaunchSpec, Launched, Launchers};
use crate::selection::ProjectContext;
use local::Local;
use remote::{Remote, SuiteUpload};

pub struct Submission {
    pub spec: RunSpec,
    pub run_id: String,
    pub run_dir: PathBuf,
    pub is_detached: bool,
    pub trace: Option<TraceContext>,
    pub debug_options: DebugOptions,
}

pub enum Update {
    /// By the time it is seen, any files that came with it are in the run directory.
    Event(Event),
    Shipping(Shipping),
    /// The coordinator has stored the run.
    Submitted,
    /// About this client, and no part of the run.
    Note(String),
}

/// How the upload of the suite's folder is going.
#[derive(Debug, Clone, Default)]
pub struct Shipping {
    pub files_in_suite: usize,
    pub files_wanted: usize,
    pub bytes_wanted: u64,
    pub bytes_sent: u64,
    /// The first few of the files that were wanted.
    pub examples: Vec<String>,
    pub is_done: bool,
}

/// Holds the reason to stop the run, once there is one.
type Stopped = watch::Receiver<Option<StopCause>>;

pub enum Backend {
    Local(Local),
    Remote(Box<Remote>, Option<Box<Embedded>>, Option<Launched>),
    /// Only follows a run that was submitted earlier.
    Watcher(Box<Remote>),
}

impl Backend {
    pub fn watcher(connection: Connection, patience: Duration) -> Self {
        Self::Watcher(Box::new(Remote::new(connection, None, patience)))
    }

    pub fn is_watcher(&self) -> bool {
        matches!(self, Self::Watcher(_))
    }

    /// Whether its coordinator outlasts this process.
    pub fn is_standing(&self) -> bool {
        matches!(self, Self::Remote(_, None, _) | Self::Watcher(_))
    }

    pub fn attach_target(&self) -> AttachTarget {
        match self {
            Self::Local(local) => AttachTarget::Local(local.attach_registry.clone()),
            Self::Remote(remote, ..) | Self::Watcher(remote) => remote.attach_target(),
        }
    }

    /// `None` for a local run.
    pub fn coordinator_host(&self) -> Option<String> {
        match self {
            Self::Local(_) => None,
            Self::Remote(_, Some(_), _) => Some(relux_agent::host_name()),
            Self::Remote(remote, None, _) | Self::Watcher(remote) => Some(remote.host().to_owned()),
        }
    }

    /// Does all that can go wrong before a run begins, so that a wrong address or token leaves no run directory.
    pub async fn open(
        args: &Fleet,
        context: &ProjectContext,
        manifest: &Manifest,
        suite: &Arc<CompositeSuite>,
        plan: &mut Plan,
        run_id: &str,
        given: Vec<(OsString, OsString)>,
    ) -> Result<Self> {
        let launchers = Launchers::new(&args.launch);
        plan.pool = launchers.pool(&manifest.launch)?;
        if plan.isolation == Isolation::Full && args.remote.is_none() && launchers.are_all_local() {
            Sandbox::probe(context.project.root.clone()).await?;
        }
        if !args.is_used() {
            let (root, cwd) = (context.project.root.clone(), context.cwd.clone());
            return Ok(Self::Local(Local {
                suite: suite.clone(),
                root,
                cwd,
                labels: args.labels.clone(),
                attach_registry: Default::default(),
            }));
        }
        let suite_upload = SuiteUpload::new(context, manifest, suite, given)?;
        let (nearby, advertised, token, embedded) = match &args.remote {
            Some(address) => {
                let (address, token) =
                    credentials::find(address.as_deref(), args.token_file.as_deref(), manifest)?;
                (
                    address.clone(),
                    args.advertise.as_deref().map_or(address, with_default_port),
                    token,
                    None,
                )
            }
            None => {
                let own =
                    Embedded::start(args.advertise.as_deref(), launchers.dial_from_afar()).await?;
                (
                    own.nearby.clone(),
                    own.advertised.clone(),
                    own.token.clone(),
                    Some(Box::new(own)),
                )
            }
        };
        let connection = Connection::open(nearby.clone(), token).await?;
        let mut launched = None;
        if plan.pool.is_some() {
            let spec = LaunchSpec {
                run_id: run_id.to_owned(),
                nearby,
                advertised,
                token: connection
                    .ask(&Request::PoolToken {
                        run: run_id.to_owned(),
                    })
                    .await?,
                slots: plan.jobs.min(plan.tests.len()).max(1),
                labels: args.labels.clone(),
                suite_timeout: plan.suite_timeout,
                settings: manifest.launch.clone(),
            };
            launched = Some(launchers.start(spec).await?);
        }
        Ok(Self::Remote(
            Box::new(Remote::new(
                connection,
                Some(suite_upload),
                args.reconnect_for.0,
            )),
            embedded,
            launched,
        ))
    }

    /// Sends updates until the run is over. An error, or a stop before the run was submitted, leaves tests unreported.
    pub async fn execute(
        self,
        submission: Submission,
        updates: mpsc::Sender<Update>,
        stopped: Stopped,
    ) -> Result<()> {
        match self {
            Self::Local(local) => local.execute(submission, &updates, stopped).await,
            Self::Watcher(remote) | Self::Remote(remote, _, None) => {
                remote.execute(submission, &updates, stopped).await
            }
            Self::Remote(mut remote, embedded, Some(launched)) => {
                remote.ended_launchers = launched.ended.clone();
                let tell = async |trouble| {
                    let notice = Event {
                        at: Duration::ZERO,
                        kind: EventKind::Notice(trouble),
                    };
                    let _ = updates.send(Update::Event(notice)).await;
                };
                let ending = launched
                    .supervise(remote.execute(submission, &updates, stopped), tell)
                    .await;
                if let Some(embedded) = embedded {
                    embedded.stop().await;
                }
                ending
            }
        }
    }
}

/// Resolves with the reason to stop, and never if there is none.
async fn stop_requested(stopped: &mut Stopped) -> StopCause {
    match stopped
        .wait_for(Option::is_some)
        .await
        .ok()
        .and_then(|cause| cause.clone())
    {
        Some(cause) => cause,
        None => std::future::pending().await,
    }
}
