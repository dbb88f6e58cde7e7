//! What a command asks of the driver, and the steps from there to a submission.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use chrono::{DateTime, Utc};
use relux_engine::Round;
use relux_engine::manifest::Project;
use relux_model::attach::DebugOptions;
use relux_report::summary::Origin;
use relux_report::{LogLayout, RunDir, RunOptions};
use relux_wire::request::RunSpec;

use super::DriverError;
use crate::backend::{Backend, BackendConfig};
use crate::otlp::trace_for;
use crate::submission::Submission;
use crate::{FleetOptions, Signals, Warn};

/// When the command was given, by both clocks.
#[derive(Clone, Copy)]
pub struct CommandStart {
    instant: Instant,
    time: DateTime<Utc>,
}

impl CommandStart {
    /// Call this first of all, so that loading the suite counts as part of the run.
    pub fn now() -> Self {
        Self {
            instant: Instant::now(),
            time: Utc::now(),
        }
    }
}

/// How to run some tests, whatever their format.
pub struct RunRequest<'a> {
    /// When the command was given.
    pub started: CommandStart,
    /// The suite's folder.
    pub project: &'a Project,
    /// The folder that shells start in.
    pub cwd: &'a Path,
    /// Where the tests are to run.
    pub fleet: FleetOptions,
    /// The variables that the user has named on the command line.
    pub env: Vec<(OsString, OsString)>,
    /// When the tests are to stand still.
    pub debug_options: DebugOptions,
    /// The trace collector, in place of the one that the environment names.
    pub otlp_endpoint: Option<String>,
    /// What the command knows of the reports. The driver adds the rest.
    pub reports: RunOptions,
    /// Where the run directory goes, and the format's own files in it.
    pub layout: &'a dyn LogLayout,
    /// Shows a warning.
    pub warn: Warn,
}

/// A backend that is ready for a round. To a coordinator each round is a run, with its own id.
pub(super) struct Opened {
    pub backend: Backend,
    pub run_id: String,
    /// The name that a run directory with this id has.
    folder: String,
    /// From the command to the end of planning.
    plan_time: Duration,
}

/// What all rounds of a run share. It is settled by the first.
pub(super) struct RunIdentity {
    pub run_dir: PathBuf,
    origin: Origin,
}

impl RunRequest<'_> {
    /// Completes the round's plan with what concerns the fleet, and reaches the fleet if there is
    /// one.
    pub(super) async fn open(
        &self,
        run_id: String,
        round: &mut Round,
        signals: &mut Signals,
    ) -> Result<Opened, DriverError> {
        round.plan.priority = self.fleet.priority;
        round.plan.capabilities = round.suite.capabilities(&round.manifest);
        // Only a standing fleet can get more agents than it has now.
        round.plan.agent_wait = if self.fleet.is_remote {
            let configured = round.manifest.fleet.agent_wait.0;
            self.fleet.agent_wait.unwrap_or(configured)
        } else {
            Duration::ZERO
        };

        let plan_time = self.started.instant.elapsed();

        let folder = RunDir::name_for(&run_id);
        let config = BackendConfig {
            run_id: &run_id,
            project: self.project,
            cwd: self.cwd,
            fleet: &self.fleet,
            env: &self.env,
            warn: self.warn,
        };
        let backend = tokio::select! {
            backend = Backend::open(&config, round) => backend?,
            _ = signals.next() => return Err(DriverError::Interrupted),
        };
        Ok(Opened {
            backend,
            run_id,
            folder,
            plan_time,
        })
    }

    pub(super) fn identify(&self, first: &Opened, has_collector: bool) -> RunIdentity {
        RunIdentity {
            run_dir: self.layout.path(&first.folder),
            origin: Origin {
                started: Some(self.started.time.to_rfc3339()),
                plan_ms: Some(first.plan_time.as_millis() as u64),
                client_host: Some(relux_agent::host_name()),
                coordinator: first.backend.coordinator_host(),
                trace: trace_for(&first.run_id, has_collector, self.warn),
                ..self.reports.origin.clone()
            },
        }
    }

    pub(super) fn report_options(
        &self,
        identity: &RunIdentity,
        opened: &Opened,
        round: &Round,
    ) -> RunOptions {
        RunOptions {
            folder: opened.folder.clone(),
            suite: round.plan.suite.clone(),
            root: self.project.root.clone(),
            effects: round.suite.effects(),
            origin: identity.origin.clone(),
            started: Some(self.started.instant),
            ..self.reports.clone()
        }
    }

    pub(super) fn create_run_dir(
        &self,
        identity: &RunIdentity,
        first: &Opened,
        round: &Round,
    ) -> Result<RunDir, DriverError> {
        let options = self.report_options(identity, first, round);
        self.layout
            .create(&identity.run_dir, &options.run_info(&first.run_id))
            .map_err(|cause| DriverError::run_dir(&identity.run_dir, cause))
    }

    pub(super) fn submission(
        &self,
        opened: &Opened,
        round: &Round,
        options: &RunOptions,
        run_dir: PathBuf,
    ) -> Result<Submission, DriverError> {
        let run_dir_on_agents = match run_dir.strip_prefix(&self.project.root) {
            Ok(inside) if inside.starts_with("relux/out") => inside.to_owned(),
            _ => self.layout.path_on_agents(&opened.run_id),
        };
        Ok(Submission {
            spec: RunSpec {
                plan: round.plan.clone(),
                reports: serde_json::to_string(options).map_err(DriverError::Describe)?,
            },
            run_id: opened.run_id.clone(),
            run_dir,
            run_dir_on_agents,
            is_detached: false,
            trace: options.origin.trace.clone(),
            debug_options: self.debug_options,
        })
    }
}
