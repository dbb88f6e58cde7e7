//! Feeds a run's events to their consumers: the run directory, the console and, at the end, a collector.

use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use relux_engine::manifest::HumanDuration;
use relux_protocol::event::{Event, EventKind};
use relux_protocol::plan::PlannedTest;
use relux_protocol::verdict::{StopCause, Verdict};
use relux_protocol::visit::{Pause, UnderWay};
use relux_report::summary::Status;
use relux_report::{Recorder, trace};
use tokio::sync::{mpsc, watch};

use crate::client::{Backend, Submission, Update, gateway};
use crate::console::{self, View};
use crate::debugger::Debugger;
use crate::hooks::Hooks;
use crate::signals::Signals;
use crate::telemetry::Collector;

/// Updates that wait for the console. A full queue slows the coordinator's sending, and no test.
const UPDATE_QUEUE: usize = 256;

pub(super) struct Consumers<'a, V> {
    recorder: Recorder<'a>,
    console: V,
    collector: Option<Collector>,
    hooks: Hooks,
    last_event: Duration,
}

impl<'a, V: View> Consumers<'a, V> {
    pub fn new(
        recorder: Recorder<'a>,
        console: V,
        collector: Option<Collector>,
        hooks: Hooks,
    ) -> Self {
        Self {
            recorder,
            console,
            collector,
            hooks,
            last_event: Duration::ZERO,
        }
    }

    fn take(&mut self, event: &Event) {
        self.last_event = self.last_event.max(event.at);
        if self.recorder.record(event) {
            self.console.show(
                event,
                event
                    .kind
                    .test()
                    .map(|test| self.recorder.tally.entry(test)),
            );
            if let EventKind::TestFinished { test, result } = &event.kind
                && result.outcome.verdict.is_failure()
                && !result.is_ok()
            {
                let dir = self.recorder.dir;
                self.hooks
                    .test_failed(&dir.id, &dir.path, self.recorder.tally.entry(*test));
            }
        }
    }

    fn announce_hold(&mut self, run: &str, event: &Event) {
        if let EventKind::TestPaused {
            test,
            pause: Some(Pause::Held { time, failure }),
        } = &event.kind
            && let Some(PlannedTest { id, .. }) = self.recorder.plan.tests.get(*test)
        {
            let command = format!(
                "relux attach {run} {}",
                shlex::try_quote(id).unwrap_or_default()
            );
            self.console.note(&format!(
                "{id} is held for {}: {failure}",
                HumanDuration(*time)
            ));
            self.console.note(&format!(
                "`{command}` opens a shell there; with --release it lets the test go"
            ));
        }
    }

    /// Gives every test its verdict, even if the backend never did, and completes the run directory.
    pub async fn follow(
        mut self,
        backend: Backend,
        submission: Submission,
        debugger: Option<Debugger<'_>>,
        signals: &mut Signals,
    ) -> Result<Status> {
        let ((sender, mut updates), (stop, stopped)) =
            (mpsc::channel(UPDATE_QUEUE), watch::channel(None));
        let (is_watcher, is_standing, id) = (
            backend.is_watcher(),
            backend.is_standing(),
            submission.run_id.clone(),
        );
        let run_dir = submission.run_dir.clone();
        let (plan, attach_target, under_way) = (
            self.recorder.plan,
            backend.attach_target(),
            watch::Sender::new(UnderWay::default()),
        );
        let needs_gateway = submission.debug_options.hold.is_some() && !is_standing;
        let mut visits = std::pin::pin!(async {
            if let Some(debugger) = debugger {
                debugger
                    .serve(&id, plan, &attach_target, under_way.subscribe(), &stop)
                    .await;
            } else if needs_gateway {
                let ids = Vec::from_iter(plan.tests.iter().map(|test| test.id.as_str()));
                let served = gateway::serve(&id, &ids, &attach_target, under_way.subscribe()).await;
                served.unwrap_or_else(|error| {
                    console::warning(&format!("`relux attach` will not work: {error}"))
                });
            }
            std::future::pending().await
        });
        let execution = tokio::spawn(backend.execute(submission, sender, stopped));
        let ending = loop {
            tokio::select! {
                update = updates.recv() => match update {
                    Some(Update::Event(event)) => {
                        under_way.send_modify(|running| running.apply(&event));
                        self.take(&event);
                        self.announce_hold(&id, &event);
                    }
                    Some(Update::Shipping(shipping)) => self.console.show_shipping(&shipping),
                    Some(Update::Submitted) if is_standing => self.console.show_submitted(&id),
                    Some(Update::Submitted) => {}
                    Some(Update::Note(text)) => self.console.note(&text),
                    None => break execution.await.unwrap_or_else(|error| Err(error.into())),
                },
                signal = signals.next() => {
                    if is_watcher {
                        break Err(anyhow!("stopped watching; `relux fleet cancel {id}` would stop the run"));
                    } else if stop.borrow().is_some() {
                        break Ok(());
                    }
                    stop.send_replace(Some(StopCause::Signal(signal)));
                    self.console.note("stopping: cleanups will still run. Interrupt again to stop at once");
                }
                () = &mut visits => {}
                () = self.console.redraw_due() => self.console.redraw(),
            }
        };
        let reason = ending.err().map(|error| format!("{error:#}"));
        let stopped = stop.borrow().clone().filter(|_| reason.is_none());
        self.settle_the_rest(reason, stopped);
        let (summary, wall, written) = self.recorder.finish(self.last_event);
        let is_last = self.console.is_last_round(&summary);
        let status = self.console.finish(&summary, wall);
        let status = written
            .and(status)
            .context("the run directory is not complete");
        tokio::select! {
            () = self.hooks.finish(&run_dir, &summary, is_last.then(|| *status.as_ref().unwrap_or(&Status::Failed))) => {}
            _ = signals.next() => {}
        }
        let status = status?;
        if let Some(collector) = self
            .collector
            .filter(|_| is_last && trace::context(&summary).sampled)
        {
            tokio::select! {
                sent = collector.export(&run_dir, summary) => if let Err(error) = sent {
                    console::warning(&format!("{error:#}; `relux trace {id}` tries again"));
                },
                _ = signals.next() => {}
            }
        }
        Ok(status)
    }

    fn settle_the_rest(&mut self, reason: Option<String>, stopped: Option<StopCause>) {
        for notice in self.recorder.advice().into_iter().chain(reason.clone()) {
            self.take(&Event {
                at: self.last_event,
                kind: EventKind::Notice(notice),
            });
        }
        for (test, is_running) in self.recorder.tally.unsettled() {
            let verdict = match stopped.clone() {
                Some(cause) if is_running => Verdict::Cancelled { cause, at: None },
                Some(cause) => Verdict::NotStarted(cause),
                None => Verdict::Incomplete {
                    reason: reason
                        .clone()
                        .unwrap_or("the run ended without it".to_owned()),
                },
            };
            let result = Box::new(verdict.into());
            self.take(&Event {
                at: self.last_event,
                kind: EventKind::TestFinished { test, result },
            });
        }
    }
}
