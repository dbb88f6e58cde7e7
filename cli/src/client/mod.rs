//! Gets a plan run, here or on a fleet. Either way, what comes back is one stream of events.

pub mod credentials;
mod environment;
pub mod launch;
mod local;
mod remote;
mod snapshot;

use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use relux_engine::Mixed;
use relux_engine::manifest::Manifest;
use relux_protocol::event::Event;
use relux_protocol::plan::{Isolation, Plan};
use relux_protocol::request::Dossier;
use relux_protocol::trace::TraceContext;
use relux_protocol::verdict::StopCause;
use relux_terminal::Sandbox;
use tokio::sync::{mpsc, watch};

pub use environment::given_variables;
pub use remote::Connection;

use crate::args::Fleet;
use crate::selection::Workplace;
use launch::LocalFleet;
use local::Local;
use remote::{Parcel, Remote};

pub struct Submission {
    pub dossier: Dossier,
    pub run_id: String,
    pub run_dir: PathBuf,
    pub is_detached: bool,
    pub trace: Option<TraceContext>,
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
    Remote(Box<Remote>, Option<LocalFleet>),
    /// Only follows a run that was submitted earlier.
    Onlooker(Box<Remote>),
}

impl Backend {
    pub fn onlooker(connection: Connection, patience: Duration) -> Self {
        Self::Onlooker(Box::new(Remote::new(connection, None, patience)))
    }

    pub fn is_onlooker(&self) -> bool {
        matches!(self, Self::Onlooker(_))
    }

    /// Whether its coordinator outlasts this process.
    pub fn is_standing(&self) -> bool {
        matches!(self, Self::Remote(_, None) | Self::Onlooker(_))
    }

    /// `None` for a local run.
    pub fn coordinator_host(&self) -> Option<String> {
        match self {
            Self::Local(_) => None,
            Self::Remote(_, Some(_)) => Some(relux_agent::host_name()),
            Self::Remote(remote, None) | Self::Onlooker(remote) => Some(remote.host().to_owned()),
        }
    }

    /// Does all that can go wrong before a run begins, so that a wrong address or token leaves no run directory.
    pub async fn open(
        args: &Fleet,
        workplace: &Workplace,
        manifest: &Manifest,
        suite: &Arc<Mixed>,
        plan: &Plan,
        given: Vec<(OsString, OsString)>,
    ) -> Result<Self> {
        if plan.isolation == Isolation::Full && args.remote.is_none() {
            Sandbox::probe(workplace.project.root.clone()).await?;
        }
        let (address, token, fleet) = match (&args.remote, args.launch) {
            (None, None) => {
                let Workplace { project, cwd } = workplace;
                return Ok(Self::Local(Local {
                    suite: suite.clone(),
                    root: project.root.clone(),
                    cwd: cwd.clone(),
                    labels: args.labels.clone(),
                }));
            }
            (Some(address), _) => {
                let (address, token) = credentials::find(address.as_deref(), args.token_file.as_deref(), manifest)?;
                (address, token, None)
            }
            (None, Some(agents)) => {
                let fleet = LocalFleet::start(agents, plan.jobs.min(plan.tests.len()).max(1), &args.labels).await?;
                (fleet.address.clone(), fleet.token.clone(), Some(fleet))
            }
        };
        let patience = args.reconnect_for.0;
        let parcel = Parcel::new(workplace, manifest, suite, given)?;
        Ok(Self::Remote(Box::new(Remote::new(Connection::open(address, token).await?, Some(parcel), patience)), fleet))
    }

    /// Sends updates until the run is over. An error, or a stop before the run was submitted, leaves tests unreported.
    pub async fn execute(self, submission: Submission, updates: mpsc::Sender<Update>, stopped: Stopped) -> Result<()> {
        match self {
            Self::Local(local) => local.execute(submission, &updates, stopped).await,
            Self::Onlooker(remote) => remote.execute(submission, &updates, stopped).await,
            Self::Remote(remote, fleet) => {
                let ending = remote.execute(submission, &updates, stopped).await;
                if let Some(fleet) = fleet {
                    fleet.stop().await;
                }
                ending
            }
        }
    }
}

/// Resolves with the reason to stop, and never if there is none.
async fn stop_requested(stopped: &mut Stopped) -> StopCause {
    match stopped.wait_for(Option::is_some).await.ok().and_then(|cause| cause.clone()) {
        Some(cause) => cause,
        None => std::future::pending().await,
    }
}
