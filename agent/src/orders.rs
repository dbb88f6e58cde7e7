//! Carries out a scheduler's orders.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::future::{AbortHandle, abortable};
use futures_util::stream::FuturesUnordered;
use relux_engine::{Admission, Stop};
use relux_protocol::log;
use relux_protocol::plan::TestIndex;
use relux_protocol::verdict::StopCause;
use relux_protocol::wire::{AttemptEnd, FromAgent, Order, RunKey, ToAgent};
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
    let (mut runs, mut slots) = (HashMap::new(), Slots::new(outbox.clone()));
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
                Some(order) => obey(order, &mut runs, &mut slots),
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

fn obey(order: ToAgent, runs: &mut HashMap<RunKey, Run>, slots: &mut Slots) -> Option<Outgoing> {
    let is_offer = matches!(order, ToAgent::Offer(_));
    match order {
        // `serve` takes the one, and whoever holds the link the other.
        ToAgent::Prepare { .. } | ToAgent::Dismiss => None,
        ToAgent::Start(order @ Order { run, lease, test, .. })
        | ToAgent::Offer(order @ Order { run, lease, test, .. }) => {
            let queued = match runs.get(&run) {
                Some(Run::Ready(stage, stop)) if test < stage.suite.tests().len() => slots.run(Assignment {
                    order,
                    is_offer,
                    stage: stage.clone(),
                    stop: Stop::for_run(stop.subscribe()),
                }),
                _ => Err("it was told to run a test that it does not have".to_owned()),
            };
            queued.err().map(|fault| FromAgent::Ended { run, lease, end: AttemptEnd::HostFault(fault) }.into())
        }
        ToAgent::Recall { lease, slot } => slots.recall(slot, lease).then(|| FromAgent::Declined { lease }.into()),
        ToAgent::Cool { slot } => {
            slots.cool(slot).err().map(|fault| FromAgent::Cooled { slot, warnings: vec![fault] }.into())
        }
        ToAgent::Stop { run, cause } => {
            if let Some(Run::Ready(_, stop)) = runs.get(&run) {
                stop.send_replace(Some(cause));
            }
            None
        }
        ToAgent::Collect { run } => {
            let run_dir = match runs.get(&run) {
                Some(Run::Ready(stage, _)) => Some(stage.site.run_dir.clone()),
                _ => None,
            };
            let has_entries = |folder: PathBuf| folder.read_dir().is_ok_and(|mut entries| entries.next().is_some());
            let folder =
                run_dir.filter(|run_dir| [log::ARTIFACTS, log::WARM].iter().any(|it| has_entries(run_dir.join(it))));
            Some(Outgoing { message: FromAgent::Collected { run, fault: None }, folder })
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
