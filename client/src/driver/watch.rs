//! Takes up a run that a coordinator has already, for `fleet watch` and `fleet fetch`.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use relux_model::status::Status;
use relux_report::{OutFolder, RunDir, RunOptions, RunRecorder, Summary};
use relux_wire::net::Token;
use relux_wire::request::{Request, RunSpec};
use tokio::time::{Instant, sleep};

use super::DriverError;
use super::follow::{Follower, RoundEnd};
use crate::backend::{Backend, BackendError};
use crate::hooks::Hooks;
use crate::otlp::Collector;
use crate::remote::{Connection, RemoteError};
use crate::submission::Submission;
use crate::{RoundStart, Signals, View, Warn};

/// How long a command's client may take to plan and submit its next round, and how often to ask.
const NEXT_ROUND_TIMEOUT: Duration = Duration::from_secs(15);
const NEXT_ROUND_POLL: Duration = Duration::from_millis(500);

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

/// One round of a command, which to the coordinator is a run.
struct StoredRound {
    connection: Connection,
    run_id: String,
    spec: RunSpec,
    options: RunOptions,
    is_finished: bool,
}

impl StoredRound {
    async fn describe(connection: Connection, run_id: String) -> Result<Self, DriverError> {
        let run = run_id.clone();
        let described = connection.request(&Request::Describe { run }).await;
        let (spec, is_finished): (RunSpec, bool) = described.map_err(BackendError::Remote)?;
        Ok(Self {
            options: checked_options(&spec, &run_id)?,
            connection,
            run_id,
            spec,
            is_finished,
        })
    }

    /// Finds the round that a command went on with. Its client submits that only after it has had
    /// all of the round before, and may have ended instead.
    async fn find_next(address: &str, token: &Token, run_id: &str) -> Result<Self, DriverError> {
        let deadline = Instant::now() + NEXT_ROUND_TIMEOUT;
        loop {
            let connection = Connection::open(address.to_owned(), token.clone()).await;
            let connection = connection.map_err(BackendError::from)?;
            match Self::describe(connection, run_id.to_owned()).await {
                Err(DriverError::Backend(BackendError::Remote(RemoteError::Refused(_))))
                    if Instant::now() < deadline =>
                {
                    sleep(NEXT_ROUND_POLL).await;
                }
                found => return found,
            }
        }
    }
}

/// Follows a run from its first event, with any further rounds, and writes its run directory.
pub async fn watch(
    request: FollowRequest,
    view: &mut dyn View,
) -> Result<WatchOutcome, DriverError> {
    let address = request.connection.address.clone();
    let token = request.connection.token.clone();
    let mut round = StoredRound::describe(request.connection, request.run_id).await?;
    let run_dir = request.out.join(&round.options.folder);
    let run_dir =
        std::path::absolute(&run_dir).map_err(|cause| DriverError::run_dir(&run_dir, cause))?;

    if let Some(summary) = whole_summary(&run_dir, &round.options) {
        round.connection.close().await;
        let summary = Box::new(summary);
        return Ok(WatchOutcome::AlreadyHere { run_dir, summary });
    }

    let mut signals = Signals::catch().map_err(DriverError::Signals)?;
    let unwritable = |cause| DriverError::run_dir(&run_dir, cause);
    let dir = RunDir::recreate(&run_dir).map_err(unwritable)?;
    let collector = Collector::configured(request.otlp_endpoint.as_deref());
    let layout = OutFolder(request.out);
    let mut so_far = Summary {
        tests: round.options.outside_plan.earlier_faults.clone(),
        ..Summary::default()
    };
    loop {
        let mut options = round.options;
        let outside_plan = options.outside_plan.clone();
        so_far.tests.extend(outside_plan.of_this_round().cloned());
        options.earlier = so_far;
        options.root = request.root.clone();

        let plan = Arc::new(round.spec.plan.clone());
        let recorder = RunRecorder::begin(&dir, &plan, options).map_err(unwritable)?;
        view.begin_round(&RoundStart {
            plan: &plan,
            run_dir: &dir.path,
            on_fleet: true,
            remarks: &[],
        })
        .map_err(DriverError::View)?;
        if !round.is_finished
            && let Some(note) = request.waiting_note
        {
            view.note(note);
        }

        let submission = Submission {
            spec: round.spec,
            run_id: round.run_id,
            run_dir: dir.path.clone(),
            run_dir_on_agents: PathBuf::new(),
            is_detached: false,
            trace: None,
            debug_options: Default::default(),
        };
        let follower = Follower {
            plan: plan.clone(),
            recorder,
            layout: &layout,
            rounds: None,
            pending_tests: outside_plan.pending.len(),
            local_suite: None,
            advice_shown: &mut Default::default(),
            // Hooks belong to the command that began the run.
            hooks: Hooks::start(Default::default(), PathBuf::new(), request.warn),
            collector: collector.as_ref(),
            warn: request.warn,
            view,
        };
        let backend = Backend::watcher(round.connection, request.reconnect_for);
        let ending = follower.follow(backend, submission, None, &mut signals);
        so_far = match ending.await? {
            RoundEnd::Last(status) => return Ok(WatchOutcome::Followed(status)),
            RoundEnd::MoreToCome(summary) => *summary,
        };

        let Some(next_id) = &outside_plan.next_round else {
            return Ok(WatchOutcome::Followed(so_far.status()));
        };
        let next = tokio::select! {
            next = StoredRound::find_next(&address, &token, next_id) => next,
            _ = signals.next() => Err(DriverError::Interrupted),
        };
        round = next.map_err(|cause| DriverError::NoNextRound(Box::new(cause)))?;
        so_far
            .tests
            .retain(|test| !outside_plan.pending.contains(test));
    }
}

/// The summary in `run_dir`, if fetching the run again would add nothing to it.
fn whole_summary(run_dir: &Path, options: &RunOptions) -> Option<Summary> {
    let summary = Summary::read(run_dir).ok()?;
    let may_lack_rounds =
        options.outside_plan.next_round.is_some() && summary.status() == Status::Incomplete;
    (summary.run.is_whole == Some(true) && !may_lack_rounds).then_some(summary)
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
