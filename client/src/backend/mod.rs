//! Gets a plan run, here or on a fleet. Either way, what comes back is one stream of events.

mod embedded;
mod error;
mod local;

use std::ffi::OsString;
use std::path::Path;
use std::time::Duration;

use relux_engine::Round;
use relux_engine::manifest::Project;
use relux_model::event::{Event, EventKind};
use relux_model::plan::Isolation;
use relux_terminal::Sandbox;
use relux_wire::net::{Token, with_default_port};
use relux_wire::request::Request;
use tokio::sync::mpsc;

use crate::attach::AttachTarget;

use crate::launch::{LaunchSpec, Launched, Launchers};
use crate::remote::{Connection, Remote};
use crate::shipping::{Hints, SuiteUpload};
use crate::submission::{StopRequest, Submission, Update};
use crate::{FleetOptions, Warn, credentials};
use embedded::Embedded;
pub use error::BackendError;
use local::Local;

type Result<T> = std::result::Result<T, BackendError>;

/// Whatever runs a plan's tests.
pub(crate) enum Backend {
    /// This process.
    Local(Local),
    /// A coordinator, to which the run is still to be sent.
    Fleet(Box<Fleet>),
    /// A coordinator that has the run already. This client only follows it.
    Watcher(Box<Remote>),
}

/// A coordinator, and what this client has started for the run.
pub(crate) struct Fleet {
    remote: Remote,
    /// The coordinator, if it is in this process.
    embedded: Option<Embedded>,
    launched: Option<Launched>,
    /// It is there until the driver takes it.
    hints: Option<Hints>,
}

/// What a backend is opened with, beside the round.
pub(crate) struct BackendConfig<'a> {
    pub run_id: &'a str,
    pub project: &'a Project,
    pub cwd: &'a Path,
    pub fleet: &'a FleetOptions,
    /// The variables that the user has named on the command line.
    pub env: &'a [(OsString, OsString)],
    pub warn: Warn,
}

/// How to reach the run's coordinator.
struct Route {
    /// Its address for this host.
    nearby: String,
    /// Its address for other hosts.
    advertised: String,
    token: Token,
}

impl Backend {
    /// Does all that can go wrong before a run begins, so that a wrong address or token leaves no
    /// run directory. It adds the launched agents to the round's plan.
    pub async fn open(config: &BackendConfig<'_>, round: &mut Round) -> Result<Self> {
        let fleet = config.fleet;
        let launchers = Launchers::new(&fleet.launch);
        round.plan.pool = launchers.pool(&round.manifest.launch)?;

        let runs_on_this_host = !fleet.is_remote && launchers.are_all_local();
        if round.plan.isolation == Isolation::Full && runs_on_this_host {
            Sandbox::probe(config.project.top()).await?;
        }
        if fleet.is_used() {
            let fleet = Fleet::open(config, round, launchers).await?;
            return Ok(Self::Fleet(Box::new(fleet)));
        }
        Ok(Self::Local(Local {
            suite: round.suite.clone(),
            top: config.project.top(),
            cwd: config.cwd.to_owned(),
            labels: fleet.labels.clone(),
            attach_registry: Default::default(),
        }))
    }

    /// A backend for a run that the coordinator behind `connection` has already.
    pub fn watcher(connection: Connection, reconnect_for: Duration) -> Self {
        Self::Watcher(Box::new(Remote::new(connection, None, reconnect_for)))
    }

    /// The source of hints about files that its agents were not sent, if it sends any.
    pub fn take_hints(&mut self) -> Option<Hints> {
        match self {
            Self::Fleet(fleet) => fleet.hints.take(),
            Self::Local(_) | Self::Watcher(_) => None,
        }
    }

    /// Whether the run is somebody else's to stop.
    pub fn is_watcher(&self) -> bool {
        matches!(self, Self::Watcher(_))
    }

    /// Whether the tests run on agents, and not in this process.
    pub fn is_on_fleet(&self) -> bool {
        !matches!(self, Self::Local(_))
    }

    /// Whether its coordinator outlasts this process.
    pub fn is_standing(&self) -> bool {
        match self {
            Self::Local(_) => false,
            Self::Fleet(fleet) => fleet.embedded.is_none(),
            Self::Watcher(_) => true,
        }
    }

    /// The way into its running tests.
    pub fn attach_target(&self) -> AttachTarget {
        let connection = match self {
            Self::Local(local) => return AttachTarget::Local(local.attach_registry.clone()),
            Self::Fleet(fleet) => fleet.remote.connection(),
            Self::Watcher(remote) => remote.connection(),
        };
        AttachTarget::Remote {
            address: connection.address.clone(),
            token: connection.token.clone(),
        }
    }

    /// The name of the coordinator's host. `None` for a local run.
    pub fn coordinator_host(&self) -> Option<String> {
        match self {
            Self::Local(_) => None,
            Self::Fleet(fleet) if fleet.embedded.is_some() => Some(relux_agent::host_name()),
            Self::Fleet(fleet) => Some(fleet.remote.host().to_owned()),
            Self::Watcher(remote) => Some(remote.host().to_owned()),
        }
    }

    /// Sends updates until the run is over. An error, or a stop before the run was submitted,
    /// leaves tests unreported.
    pub async fn execute(
        self,
        submission: Submission,
        updates: mpsc::Sender<Update>,
        stop: StopRequest,
    ) -> Result<()> {
        match self {
            Self::Local(local) => local.execute(submission, &updates, stop).await,
            Self::Fleet(fleet) => fleet.execute(submission, &updates, stop).await,
            Self::Watcher(remote) => remote
                .execute(submission, &updates, stop)
                .await
                .map_err(BackendError::Remote),
        }
    }
}

impl Fleet {
    async fn open(
        config: &BackendConfig<'_>,
        round: &mut Round,
        launchers: Launchers,
    ) -> Result<Self> {
        let options = config.fleet;
        let upload = SuiteUpload::new(config.project, config.cwd, round, config.env, config.warn)?;

        let mut embedded = None;
        let route = if options.is_remote {
            Route::to_standing(options, round)?
        } else {
            let advertise = options.advertise.as_deref();
            let own = Embedded::start(advertise, launchers.dial_from_afar()).await?;
            Route::to_embedded(embedded.insert(own))
        };
        let connection = Connection::open(route.nearby.clone(), route.token).await?;
        if let Some(warning) = connection.fallback_warning() {
            (config.warn)(&warning);
        }

        let mut launched = None;
        if round.plan.pool.is_some() {
            let run = config.run_id.to_owned();
            let spec = LaunchSpec {
                run_id: run.clone(),
                nearby: route.nearby,
                advertised: route.advertised,
                token: connection.request(&Request::PoolToken { run }).await?,
                slots: round.plan.jobs.min(round.plan.tests.len()).max(1),
                labels: options.labels.clone(),
                suite_timeout: round.plan.suite_timeout,
                settings: round.manifest.launch.clone(),
                search_paths: upload.search_paths_for_agents(),
            };
            launched = Some(launchers.start(spec).await?);
        }
        Ok(Self {
            hints: Some(upload.hints()),
            remote: Remote::new(connection, Some(upload), options.reconnect_for),
            embedded,
            launched,
        })
    }

    async fn execute(
        mut self,
        submission: Submission,
        updates: &mpsc::Sender<Update>,
        stop: StopRequest,
    ) -> Result<()> {
        let Some(launched) = self.launched else {
            return self
                .remote
                .execute(submission, updates, stop)
                .await
                .map_err(BackendError::Remote);
        };
        self.remote.ended_launchers = launched.ended.clone();
        let report_trouble = async |trouble| {
            let notice = Event {
                at: Duration::ZERO,
                kind: EventKind::Notice(trouble),
            };
            // Nobody is listening after a second interrupt.
            let _ = updates.send(Update::Event(notice)).await;
        };
        let run = self.remote.execute(submission, updates, stop);
        let ending = launched.supervise(run, report_trouble).await;
        if let Some(embedded) = self.embedded {
            embedded.stop().await;
        }
        ending.map_err(BackendError::Remote)
    }
}

impl Route {
    fn to_standing(options: &FleetOptions, round: &Round) -> Result<Self> {
        let (address, token) = credentials::find(
            options.address.as_deref(),
            options.token_file.as_deref(),
            &round.manifest,
        )?;
        let advertised = match &options.advertise {
            Some(given) => with_default_port(given),
            None => address.clone(),
        };
        Ok(Self {
            nearby: address,
            advertised,
            token,
        })
    }

    fn to_embedded(own: &Embedded) -> Self {
        Self {
            nearby: own.nearby.clone(),
            advertised: own.advertised.clone(),
            token: own.token.clone(),
        }
    }
}
