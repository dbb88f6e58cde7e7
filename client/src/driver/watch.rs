//! Takes up a run that a coordinator has already, for `fleet watch` and `fleet fetch`.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use relux_model::status::Status;
use relux_report::{OutFolder, RunDir, RunOptions, RunRecorder, Summary};
use relux_wire::request::{Request, RunSpec};

use super::DriverError;
use super::follow::{Follower, RoundEnd};
use crate::backend::{Backend, BackendError};
use crate::hooks::Hooks;
use crate::otlp::Collector;
use crate::remote::Connection;
use crate::submission::Submission;
use crate::{RoundStart, Signals, View, Warn};

/// Which run to follow, and where to write it.
pub struct FollowRequest {
    /// The link to the run's coordinator.
    pub connection: Connection,
    /// The run's id.
    pub run_id: String,
    /// The suite's root on this machine, which reports put before the files of failures.
    pub root: PathBuf,
    /// The folder to put the run directory in.
    pub out: PathBuf,
    /// How long to keep trying after the coordinator is lost.
    pub reconnect_for: Duration,
    /// The trace collector, in place of the one that the environment names.
    pub otlp_endpoint: Option<String>,
    /// A note to show if the run is still under way.
    pub waiting_note: Option<&'static str>,
    /// Shows a warning.
    pub warn: Warn,
}

/// How a run's directory came to be whole.
pub enum WatchOutcome {
    /// The run was followed to its end.
    Followed(Status),
    /// It was whole already, and was left as it is.
    AlreadyHere {
        /// The run directory.
        run_dir: PathBuf,
        /// Its summary.
        summary: Box<Summary>,
    },
}

/// Follows a run from its first event, and writes its run directory.
pub async fn watch(
    request: FollowRequest,
    view: &mut dyn View,
) -> Result<WatchOutcome, DriverError> {
    let run = request.run_id.clone();
    let described = request.connection.request(&Request::Describe { run }).await;
    let (spec, is_finished): (RunSpec, bool) = described.map_err(BackendError::Remote)?;
    let mut options = checked_options(&spec, &request.run_id)?;
    options.root = request.root;

    let run_dir = request.out.join(&options.folder);
    let run_dir =
        std::path::absolute(&run_dir).map_err(|cause| DriverError::run_dir(&run_dir, cause))?;
    if let Ok(summary) = Summary::read(&run_dir)
        && summary.run.is_whole == Some(true)
    {
        request.connection.close().await;
        let summary = Box::new(summary);
        return Ok(WatchOutcome::AlreadyHere { run_dir, summary });
    }

    let mut signals = Signals::catch().map_err(DriverError::Signals)?;
    let unwritable = |cause| DriverError::run_dir(&run_dir, cause);
    let dir = RunDir::recreate(&run_dir).map_err(unwritable)?;
    let plan = Arc::new(spec.plan.clone());
    let recorder = RunRecorder::begin(&dir, &plan, options).map_err(unwritable)?;
    view.begin_round(&RoundStart {
        plan: &plan,
        run_dir: &dir.path,
        on_fleet: true,
        remarks: &[],
    })
    .map_err(DriverError::View)?;
    if !is_finished && let Some(note) = request.waiting_note {
        view.note(note);
    }

    let submission = Submission {
        spec,
        run_id: request.run_id,
        run_dir: dir.path.clone(),
        run_dir_on_agents: PathBuf::new(),
        is_detached: false,
        trace: None,
        debug_options: Default::default(),
    };
    let collector = Collector::configured(request.otlp_endpoint.as_deref());
    let follower = Follower {
        plan: plan.clone(),
        recorder,
        layout: &OutFolder(request.out),
        rounds: None,
        pending_tests: 0,
        // Hooks belong to the command that began the run.
        hooks: Hooks::start(Default::default(), PathBuf::new(), request.warn),
        collector: collector.as_ref(),
        warn: request.warn,
        view,
    };
    let backend = Backend::watcher(request.connection, request.reconnect_for);
    let status = match follower
        .follow(backend, submission, None, &mut signals)
        .await?
    {
        RoundEnd::Last(status) => status,
        RoundEnd::MoreToCome(summary) => summary.status(),
    };
    Ok(WatchOutcome::Followed(status))
}

/// The submitter's options for the reports. They and the plan name the folders that this client
/// will write to, so they are checked like any peer's word.
fn checked_options(spec: &RunSpec, run_id: &str) -> Result<RunOptions, DriverError> {
    let options: RunOptions = serde_json::from_str(&spec.reports)
        .map_err(|error| DriverError::UnusableRecord(Some(error)))?;
    let is_sound = spec.plan.check().is_ok()
        && spec.plan.keeps_logs_apart()
        && RunDir::id_in(&options.folder) == Some(run_id);
    if is_sound {
        Ok(options)
    } else {
        Err(DriverError::UnusableRecord(None))
    }
}
