//! Carries out a scheduler's orders.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::future::{AbortHandle, abortable};
use futures_util::stream::FuturesUnordered;
use relux_engine::{Admission, Stop};
use relux_protocol::plan::TestIndex;
use relux_protocol::verdict::StopCause;
use relux_protocol::wire::{AttemptEnd, FromAgent, RunKey, ToAgent};
use tokio::sync::{mpsc, watch};

use crate::Stage;
use crate::slot::{Assignment, Slots};

/// A message for the scheduler, and the folder that goes with it.
pub struct Outgoing {
    pub message: FromAgent,
    pub folder: Option<PathBuf>,
}

impl From<FromAgent> for Outgoing {
    fn from(message: FromAgent) -> Self {
        Self { message, folder: None }
    }
}

enum Run {
    Preparing(AbortHandle),
    /// Dropping the sender stops the run's tests too.
    Ready(Arc<Stage>, watch::Sender<Option<StopCause>>),
}

/// Serves until `orders` closes. It then stops its tests, and returns when their cleanups have run.
pub async fn serve<F>(
    prepare: impl Fn(RunKey) -> F,
    mut orders: mpsc::Receiver<ToAgent>,
    outbox: mpsc::Sender<Outgoing>,
) where
    F: Future<Output = anyhow::Result<Stage>>,
{
    let (mut runs, mut slots) = (HashMap::new(), Slots::default());
    let mut preparing = FuturesUnordered::new();
    loop {
        let reply = tokio::select! {
            Some(done) = preparing.next() => {
                Result::ok(done).map(|(run, probes, stage)| prepared(&mut runs, run, probes, stage))
            }
            order = orders.recv() => match order {
                None => break,
                Some(ToAgent::Prepare { run, probes }) => {
                    let stage = prepare(run);
                    let (work, handle) = abortable(async move { (run, probes, stage.await) });
                    runs.insert(run, Run::Preparing(handle));
                    preparing.push(work);
                    None
                }
                Some(order) => obey(order, &mut runs, &mut slots, &outbox),
            },
        };
        if let Some(reply) = reply {
            let _ = outbox.send(reply).await;
        }
    }
    drop((preparing, runs));
    slots.close().await;
}

fn prepared(
    runs: &mut HashMap<RunKey, Run>,
    run: RunKey,
    mut probes: Vec<TestIndex>,
    stage: anyhow::Result<Stage>,
) -> Outgoing {
    let stage = match stage {
        Ok(stage) => stage,
        Err(error) => return FromAgent::Refused { run, reason: format!("{error:#}") }.into(),
    };
    let suite = &stage.suite;
    probes.retain(|&test| test < suite.tests().len() && !matches!(suite.admission(test), Admission::Run(_)));
    runs.insert(run, Run::Ready(Arc::new(stage), watch::Sender::new(None)));
    FromAgent::Prepared { run, skips: probes }.into()
}

fn obey(
    order: ToAgent,
    runs: &mut HashMap<RunKey, Run>,
    slots: &mut Slots,
    outbox: &mpsc::Sender<Outgoing>,
) -> Option<Outgoing> {
    match order {
        ToAgent::Prepare { .. } => None,
        ToAgent::Start { run, lease, test, slot } => {
            let started = match runs.get(&run) {
                Some(Run::Ready(stage, stop)) if test < stage.suite.tests().len() => {
                    let (stage, stop, outbox) = (stage.clone(), Stop::for_run(stop.subscribe()), outbox.clone());
                    slots.start(slot, Assignment { run, lease, test, stage, stop, outbox })
                }
                _ => Err("it was told to run a test that it does not have".to_owned()),
            };
            started.err().map(|fault| FromAgent::Ended { run, lease, end: AttemptEnd::HostFault(fault) }.into())
        }
        ToAgent::Stop { run, cause } => {
            if let Some(Run::Ready(_, stop)) = runs.get(&run) {
                stop.send_replace(Some(cause));
            }
            None
        }
        ToAgent::Collect { run } => {
            let folder = match runs.get(&run) {
                Some(Run::Ready(stage, _)) => Some(stage.site.artifacts()),
                _ => None,
            };
            let has_entries = |folder: &PathBuf| folder.read_dir().is_ok_and(|mut entries| entries.next().is_some());
            Some(Outgoing { message: FromAgent::Collected { run, fault: None }, folder: folder.filter(has_entries) })
        }
        ToAgent::Release { run } => {
            match runs.remove(&run)? {
                Run::Preparing(handle) => handle.abort(),
                // Removing a workspace can take a while.
                Run::Ready(stage, _) => drop(tokio::task::spawn_blocking(move || drop(stage))),
            }
            None
        }
    }
}
