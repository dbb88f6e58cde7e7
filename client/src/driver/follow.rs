//! Feeds a round's events to their consumers: the run directory, the format's records, the view,
//! the hooks and, at the end, a trace collector.

use std::collections::BTreeSet;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::LocalBoxFuture;
use relux_engine::manifest::HumanDuration;
use relux_engine::{CompositeSuite, EngineError, Rounds};
use relux_model::attach::Pause;
use relux_model::event::{Event, EventKind};
use relux_model::plan::Plan;
use relux_model::running::RunningTests;
use relux_model::status::Status;
use relux_model::verdict::{StopCause, Verdict};
use relux_report::summary::OutcomeKind;
use relux_report::{LogLayout, RecordedRun, RunRecorder, Summary, trace};
use tokio::sync::{mpsc, watch};
use tokio::time::Instant;

use super::{DriverError, fleet_skips};
use crate::attach::{AttachTarget, serve_locally};
use crate::backend::Backend;
use crate::error_chain::with_causes;
use crate::hooks::Hooks;
use crate::otlp::Collector;
use crate::shipping::Hints;
use crate::submission::{Submission, Update};
use crate::{RunEnd, Signals, View, Warn};

/// Updates that wait for the view. A full queue slows the coordinator's sending, and no test.
const UPDATE_QUEUE: usize = 256;

const STOPPING: &str = "stopping: cleanups will still run. Interrupt again to stop at once";

/// Takes a person's debugger commands for as long as the run lasts.
pub type Debugger<'a> = Box<dyn FnOnce(DebugLink) -> LocalBoxFuture<'a, ()> + 'a>;

/// What a debugger gets of the run.
pub struct DebugLink {
    /// The run's id.
    pub run_id: String,
    /// Its tests.
    pub plan: Arc<Plan>,
    /// The way into them.
    pub target: AttachTarget,
    /// The tests that are running now.
    pub under_way: watch::Receiver<RunningTests>,
    /// Stops the run.
    pub stop: watch::Sender<Option<StopCause>>,
}

/// The consumers of one round's events.
pub(super) struct Follower<'a> {
    pub plan: Arc<Plan>,
    pub recorder: RunRecorder<'a>,
    pub layout: &'a dyn LogLayout,
    pub rounds: Option<&'a mut dyn Rounds>,
    /// How many tests wait for a later round.
    pub pending_tests: usize,
    /// The suite as this machine has loaded it, if the tests run elsewhere.
    pub local_suite: Option<Arc<CompositeSuite>>,
    /// The advice that the user has had, in this round and earlier ones.
    pub advice_shown: &'a mut BTreeSet<String>,
    pub hooks: Hooks,
    pub collector: Option<&'a Collector>,
    pub warn: Warn,
    pub view: &'a mut dyn View,
}

/// What follows a round.
pub(super) enum RoundEnd {
    /// Nothing: the run is over.
    Last(Status),
    /// Another round, to which these results carry over.
    MoreToCome(Box<Summary>),
}

/// What has been learnt while following.
#[derive(Default)]
struct FollowState {
    /// The time of the latest event.
    last_event: Duration,
    /// The source of hints about failed tests, if this client has sent the suite.
    hints: Option<Hints>,
    /// The first of the format's log files that could not be written.
    file_error: Option<io::Error>,
    /// The first of the format's records that could not be stored.
    record_error: Option<EngineError>,
}

/// Why the events have stopped coming.
enum Ending {
    /// The backend is done, or a second signal has come. There may have been a request to stop.
    Over(Option<StopCause>),
    /// The run is out of reach, for this reason.
    Lost(String),
}

impl Follower<'_> {
    /// Gives every test its verdict, even if the backend never did, and completes the run
    /// directory.
    pub async fn follow(
        mut self,
        mut backend: Backend,
        submission: Submission,
        debugger: Option<Debugger<'_>>,
        signals: &mut Signals,
    ) -> Result<RoundEnd, DriverError> {
        let mut state = FollowState {
            hints: backend.take_hints(),
            ..FollowState::default()
        };
        let ending = self
            .consume(backend, submission, debugger, signals, &mut state)
            .await;
        self.settle_the_rest(&ending, &mut state);
        self.view.end_round();
        self.conclude(state, signals).await
    }

    /// Runs the backend, and takes its updates until it is done.
    async fn consume(
        &mut self,
        backend: Backend,
        submission: Submission,
        debugger: Option<Debugger<'_>>,
        signals: &mut Signals,
        state: &mut FollowState,
    ) -> Ending {
        let (sender, mut updates) = mpsc::channel(UPDATE_QUEUE);
        let (stop, stop_request) = watch::channel(None);
        let under_way = watch::Sender::new(RunningTests::default());
        let run_id = submission.run_id.clone();
        let is_watcher = backend.is_watcher();
        let is_standing = backend.is_standing();

        let link = DebugLink {
            run_id: run_id.clone(),
            plan: self.plan.clone(),
            target: backend.attach_target(),
            under_way: under_way.subscribe(),
            stop: stop.clone(),
        };
        // A standing coordinator lets `relux attach` in by itself.
        let holds_here = submission.debug_options.hold.is_some() && !is_standing;
        let mut attaching = std::pin::pin!(serve_attach(link, debugger, holds_here, self.warn));
        let execution = tokio::spawn(backend.execute(submission, sender, stop_request));

        loop {
            tokio::select! {
                update = updates.recv() => match update {
                    Some(Update::Event(event)) => {
                        under_way.send_modify(|running| running.apply(&event));
                        self.take(&event, state);
                        self.announce_hold(&run_id, &event);
                        self.give_hints(&event, state);
                    }
                    Some(Update::Shipping(shipping)) => self.view.show_shipping(&shipping),
                    Some(Update::Submitted) if is_standing => self.view.show_submitted(&run_id),
                    Some(Update::Submitted) => {}
                    Some(Update::Note(text)) => self.view.note(&text),
                    Some(Update::Advice(text)) => self.advise(text),
                    None => break,
                },
                signal = signals.next() => {
                    if is_watcher {
                        return Ending::Lost(format!(
                            "stopped watching; `relux fleet cancel {run_id}` would stop the run"
                        ));
                    }
                    if let Some(cause) = stop.borrow().clone() {
                        return Ending::Over(Some(cause));
                    }
                    stop.send_replace(Some(StopCause::Signal(signal)));
                    self.view.note(STOPPING);
                }
                () = &mut attaching => {}
                () = sleep_until(self.view.next_redraw()) => self.view.redraw(),
            }
        }
        match execution.await {
            Ok(Ok(())) => Ending::Over(stop.borrow().clone()),
            Ok(Err(error)) => Ending::Lost(with_causes(&error)),
            Err(panic) => Ending::Lost(panic.to_string()),
        }
    }

    /// Hands one event to each consumer, unless the recorder refuses it.
    fn take(&mut self, event: &Event, state: &mut FollowState) {
        state.last_event = state.last_event.max(event.at);
        if !self.recorder.record(event) {
            return;
        }
        if let Err(error) = self.keep_records(event) {
            state.record_error.get_or_insert(error);
        }
        let entry = event
            .kind
            .test()
            .map(|test| self.recorder.tally.entry(test));
        let (EventKind::TestFinished { result, .. }, Some(finished)) = (&event.kind, entry) else {
            self.view.show(event, entry);
            return;
        };
        if let Err(error) = self.layout.test_finished(finished) {
            state.file_error.get_or_insert(error);
        }
        self.view.show(event, entry);
        if result.outcome.verdict.is_failure() && !result.is_ok() {
            let dir = self.recorder.dir;
            self.hooks.test_failed(&dir.id, &dir.path, finished);
        }
    }

    fn keep_records(&mut self, event: &Event) -> Result<(), EngineError> {
        let Some(rounds) = &mut self.rounds else {
            return Ok(());
        };
        match &event.kind {
            EventKind::TestStarted { test, place, .. } => rounds.test_started(*test, &place.agent),
            EventKind::TestFinished { test, result } => {
                let log_dir = self.recorder.tally.entry(*test).log_dir.as_ref();
                let logs = log_dir.map(|log_dir| self.recorder.dir.path.join(log_dir));
                rounds.test_finished(*test, &result.outcome.verdict, logs.as_deref())
            }
            _ => Ok(()),
        }
    }

    fn advise(&mut self, text: String) {
        if !self.advice_shown.contains(&text) {
            self.view.note(&text);
            self.advice_shown.insert(text);
        }
    }

    /// Says so, if a test has failed with output that names a file which its agent was not sent.
    fn give_hints(&mut self, event: &Event, state: &mut FollowState) {
        let EventKind::TestFinished { test, result } = &event.kind else {
            return;
        };
        let (Some(hints), Some(planned)) = (&mut state.hints, self.plan.tests.get(*test)) else {
            return;
        };
        let location = match &result.outcome.verdict {
            Verdict::Fail(failure) => &failure.location,
            Verdict::Cancelled {
                cause: StopCause::TestTimeout(_),
                at,
            } => at,
            _ => return,
        };

        // A Lux script's shells start in its own folder.
        let file = location.as_ref().map_or("", |location| &location.file);
        let folder = Path::new(file).parent().unwrap_or(Path::new(""));
        let logs = self.recorder.dir.path.join(&planned.log_dir);
        for hint in hints.after_failure(&planned.id, folder, &logs) {
            let kind = EventKind::Notice(hint);
            self.take(&Event { at: event.at, kind }, state);
        }
    }

    fn announce_hold(&mut self, run_id: &str, event: &Event) {
        if let EventKind::TestPaused { test, pause } = &event.kind
            && let Some(Pause::Held { time, failure }) = pause
            && let Some(planned) = self.plan.tests.get(*test)
        {
            let id = &planned.id;
            let time = HumanDuration(*time);
            self.view
                .note(&format!("{id} is held for {time}: {failure}"));
            let quoted = crate::launch::quote(id);
            self.view.note(&format!(
                "`relux attach {run_id} {quoted}` opens a shell there; with --release it lets the \
                 test go"
            ));
        }
    }

    /// Gives a verdict to each test that the backend has left without one. None of these is a pass.
    fn settle_the_rest(&mut self, ending: &Ending, state: &mut FollowState) {
        let at = state.last_event;
        let mut notices = self.recorder.advice();
        if let Some(suite) = &self.local_suite {
            notices.extend(fleet_skips::notice(&**suite, &self.recorder.tally));
        }
        if let Ending::Lost(reason) = ending {
            notices.push(reason.clone());
        }
        for notice in notices {
            let kind = EventKind::Notice(notice);
            self.take(&Event { at, kind }, state);
        }
        for unfinished in self.recorder.tally.unfinished() {
            let test = unfinished.test;
            let result = Box::new(ending.verdict(unfinished.is_running).into());
            let kind = EventKind::TestFinished { test, result };
            self.take(&Event { at, kind }, state);
        }
    }

    /// Writes the reports. After the last round it also shows the result and tells others of it.
    async fn conclude(
        self,
        state: FollowState,
        signals: &mut Signals,
    ) -> Result<RoundEnd, DriverError> {
        let run_dir = self.recorder.dir.path.clone();
        let RecordedRun {
            summary,
            wall,
            written,
        } = self.recorder.end(state.last_event);
        let is_last = is_last_round(&summary, self.pending_tests);

        let concluded = self.rounds.map_or(Ok(()), Rounds::end_round);
        let record_error = state.record_error.or(concluded.err());
        let finished = self.layout.finish();
        // Without all the results, a view could show a failed run as a good one.
        let has_all_results = finished.is_ok() && record_error.is_none();
        let mut file_error = written.err().map(io::Error::from).or(state.file_error);
        let extended = finished.unwrap_or_else(|error| {
            file_error.get_or_insert(error);
            None
        });

        let whole = extended.as_ref().unwrap_or(&summary);
        let error = file_error
            .map(DriverError::Files)
            .or(record_error.map(DriverError::Records));
        let status = if error.is_some() {
            Status::Incomplete
        } else {
            whole.status()
        };
        if is_last && has_all_results {
            self.view.finish(&RunEnd {
                summary: &summary,
                whole,
                status,
                wall,
            });
        }

        tokio::select! {
            () = self.hooks.finish(&run_dir, &summary, is_last.then_some(status)) => {}
            _ = signals.next() => {}
        }
        if let Some(error) = error {
            return Err(error);
        }
        if !is_last {
            return Ok(RoundEnd::MoreToCome(Box::new(summary)));
        }

        if let Some(collector) = self.collector
            && trace::context(&summary).sampled
        {
            let run_id = summary.run.run_id.clone();
            tokio::select! {
                            sent = collector.export(&run_dir, summary) => if let Err(error) = sent {
                                let why = with_causes(&error);
            (self.warn)(&format!("{why}; `relux trace {run_id}` tries again"));
                            },
                            _ = signals.next() => {}
                        }
        }
        Ok(RoundEnd::Last(status))
    }
}

impl Ending {
    /// The verdict of a test that has had none.
    fn verdict(&self, is_running: bool) -> Verdict {
        match self {
            Self::Over(Some(cause)) if is_running => Verdict::Cancelled {
                cause: cause.clone(),
                at: None,
            },
            Self::Over(Some(cause)) => Verdict::NotStarted(cause.clone()),
            Self::Over(None) => Verdict::Incomplete {
                reason: "the run ended without it".to_owned(),
            },
            Self::Lost(reason) => Verdict::Incomplete {
                reason: reason.clone(),
            },
        }
    }
}

/// A run goes on only if tests wait for another round, and all before them have their verdicts.
fn is_last_round(summary: &Summary, pending_tests: usize) -> bool {
    let was_cut_short = summary.run.stopped.is_some() || summary.run.is_whole != Some(true);
    let has_lost_tests = summary.count(OutcomeKind::Incomplete) > pending_tests;
    pending_tests == 0 || was_cut_short || has_lost_tests
}

/// Serves the debugger, or else `relux attach` if this process holds the tests. Never returns.
async fn serve_attach(
    link: DebugLink,
    debugger: Option<Debugger<'_>>,
    holds_here: bool,
    warn: Warn,
) {
    if let Some(debugger) = debugger {
        debugger(link).await;
    } else if holds_here {
        let ids = Vec::from_iter(link.plan.tests.iter().map(|test| test.id.as_str()));
        if let Err(error) = serve_locally(&link.run_id, &ids, &link.target, link.under_way).await {
            warn(&format!("`relux attach` will not work: {error}"));
        }
    }
    std::future::pending().await
}

async fn sleep_until(deadline: Option<Instant>) {
    match deadline {
        Some(deadline) => tokio::time::sleep_until(deadline).await,
        None => std::future::pending().await,
    }
}

#[cfg(test)]
mod tests {
    use relux_report::summary::TestEntry;

    use super::*;

    fn whole_run(outcomes: &[OutcomeKind]) -> Summary {
        let mut summary = Summary::default();
        summary.run.is_whole = Some(true);
        for &outcome in outcomes {
            summary.tests.push(TestEntry {
                outcome,
                ..TestEntry::default()
            });
        }
        summary
    }

    #[test]
    fn another_round_follows_only_a_whole_one_that_left_tests_pending() {
        let one_pending = whole_run(&[OutcomeKind::Fail, OutcomeKind::Incomplete]);
        assert!(!is_last_round(&one_pending, 1));
        assert!(is_last_round(&whole_run(&[OutcomeKind::Pass]), 0));

        let one_lost = whole_run(&[OutcomeKind::Incomplete, OutcomeKind::Incomplete]);
        assert!(is_last_round(&one_lost, 1));

        let mut stopped = one_pending;
        stopped.run.stopped = Some("sigint".to_owned());
        assert!(is_last_round(&stopped, 1));
    }

    #[test]
    fn a_test_that_the_backend_left_out_never_passes() {
        let stopped = Ending::Over(Some(StopCause::Abandoned));
        assert!(matches!(stopped.verdict(true), Verdict::Cancelled { .. }));
        assert!(matches!(stopped.verdict(false), Verdict::NotStarted(_)));
        for ending in [Ending::Over(None), Ending::Lost("no link".to_owned())] {
            assert!(matches!(ending.verdict(true), Verdict::Incomplete { .. }));
        }
    }
}
