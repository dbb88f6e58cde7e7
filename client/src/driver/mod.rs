//! The one run driver. `run`, `lux`, `megatest` and `fleet watch` all come through here.
//!
//! [`run`] submits each of a format's rounds to a backend, and [`watch`] takes up a run that a
//! coordinator has already. Both then follow the events into the run directory and the view, and
//! take the status from the summary.

mod error;
mod fleet_skips;
mod follow;
mod request;
mod unplanned;
mod watch;

use std::collections::BTreeSet;
use std::sync::Arc;

use relux_engine::{Round, Rounds};
use relux_model::event::WARNING_PREFIX;
use relux_model::status::Status;
use relux_report::{RunDir, RunRecorder, Summary};
use tokio::sync::mpsc;

pub use error::DriverError;
pub use follow::{DebugLink, Debugger};
pub use request::{CommandStart, RunRequest};
pub use watch::{FollowRequest, WatchOutcome, watch};

use crate::hooks::Hooks;
use crate::otlp::Collector;
use crate::submission::Update;
use crate::{RoundStart, Signals, View};
use follow::{Follower, RoundEnd};

/// Runs `first` and any further rounds into one run directory, and returns the run's status.
///
/// `rounds` is for a format that keeps records of its own, or may have further rounds.
pub async fn run(
    request: RunRequest<'_>,
    first: Round,
    mut rounds: Option<&mut dyn Rounds>,
    mut debugger: Option<Debugger<'_>>,
    view: &mut dyn View,
) -> Result<Status, DriverError> {
    let mut signals = Signals::catch().map_err(DriverError::Signals)?;
    let collector = Collector::configured(request.otlp_endpoint.as_deref());
    let mut round = first;
    let mut opened = request
        .open(RunDir::new_id(), &mut round, &mut signals)
        .await?;
    let identity = request.identify(&opened, collector.is_some());
    let dir = request.create_run_dir(&identity, &opened, &round)?;
    let mut so_far = Summary::default();
    let mut advice_shown = BTreeSet::new();
    loop {
        let outside_plan = unplanned::outside_plan(&round, &so_far);
        so_far.tests.extend(outside_plan.of_this_round().cloned());
        let pending = outside_plan.pending.clone();
        let next_id = outside_plan.next_round.clone();

        let mut options = request.report_options(&identity, &opened, &round);
        options.earlier = so_far;
        options.outside_plan = outside_plan;
        let submission = request.submission(&opened, &round, &options, dir.path.clone())?;
        let plan = Arc::new(round.plan);
        let recorder = RunRecorder::begin(&dir, &plan, options)
            .map_err(|cause| DriverError::run_dir(&dir.path, cause))?;
        view.begin_round(&RoundStart {
            plan: &plan,
            run_dir: &dir.path,
            on_fleet: opened.backend.is_on_fleet(),
            remarks: &round.remarks,
        })
        .map_err(DriverError::View)?;

        let root = request.project.root.clone();
        let follower = Follower {
            plan: plan.clone(),
            recorder,
            layout: request.layout,
            rounds: rounds
                .as_deref_mut()
                .map(|rounds| rounds as &mut dyn Rounds),
            pending_tests: pending.len(),
            local_suite: Some(round.suite).filter(|_| opened.backend.is_on_fleet()),
            advice_shown: &mut advice_shown,
            hooks: Hooks::start(round.manifest.hooks, root, request.warn),
            collector: collector.as_ref(),
            warn: request.warn,
            view,
        };
        let ending = follower.follow(opened.backend, submission, debugger.take(), &mut signals);
        so_far = match ending.await? {
            RoundEnd::Last(status) => return Ok(status),
            RoundEnd::MoreToCome(summary) => *summary,
        };

        // Pending tests have no verdict, so without rounds to give them one the run is incomplete.
        let (Some(rounds), Some(next_id)) = (rounds.as_deref_mut(), next_id) else {
            return Ok(so_far.status());
        };
        so_far.tests.retain(|test| !pending.contains(test));
        round = rounds.next_round().map_err(DriverError::NextRound)?;
        opened = request.open(next_id, &mut round, &mut signals).await?;
    }
}

/// Hands a run to a standing coordinator and leaves it there. Returns the run's id.
pub async fn submit(request: RunRequest<'_>, mut round: Round) -> Result<String, DriverError> {
    let mut signals = Signals::catch().map_err(DriverError::Signals)?;
    let is_traced = Collector::configured(request.otlp_endpoint.as_deref()).is_some();
    let opened = request
        .open(RunDir::new_id(), &mut round, &mut signals)
        .await?;
    let identity = request.identify(&opened, is_traced);
    let options = request.report_options(&identity, &opened, &round);
    let mut submission = request.submission(&opened, &round, &options, identity.run_dir)?;
    submission.is_detached = true;

    let (sender, mut updates) = mpsc::channel(1);
    let (_never_sent, stop) = tokio::sync::watch::channel(None);
    let show_notes = async {
        while let Some(update) = updates.recv().await {
            if let Update::Note(text) | Update::Advice(text) = update {
                (request.warn)(text.strip_prefix(WARNING_PREFIX).unwrap_or(&text));
            }
        }
    };
    let sending = async {
        let (sent, ()) = tokio::join!(opened.backend.execute(submission, sender, stop), show_notes);
        sent
    };
    tokio::select! {
        sent = sending => sent?,
        _ = signals.next() => return Err(DriverError::InterruptedWhileSubmitting),
    }
    Ok(opened.run_id)
}
