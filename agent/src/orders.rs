//! Carries out a scheduler's orders.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::future::{AbortHandle, abortable};
use futures_util::stream::FuturesUnordered;
use relux_engine::{Admission, Stop};
use relux_files::Packing;
use relux_model::agent::{Assignment, AttemptEnd, FromAgent, ToAgent};
use relux_model::ids::{Lease, RunKey};
use relux_model::log;
use relux_model::plan::TestIndex;
use relux_model::verdict::StopCause;
use tokio::sync::{mpsc, watch};

use crate::slot::{SlotJob, Slots};
use crate::{AttachRegistry, PreparedRun, RunAsUser};

/// A message for the scheduler, and the files that go with it.
pub struct Outgoing {
    pub message: FromAgent,
    pub files: Option<Packing>,
}

impl From<FromAgent> for Outgoing {
    fn from(message: FromAgent) -> Self {
        Self {
            message,
            files: None,
        }
    }
}

enum Run {
    Preparing(AbortHandle),
    Ready(Ready),
}

struct Ready {
    stage: Arc<PreparedRun>,
    stopped: Option<StopCause>,
    /// One for each attempt. Dropping it stops that too.
    brakes: HashMap<Lease, watch::Sender<Option<StopCause>>>,
}

impl Ready {
    fn assign(&mut self, order: Assignment, is_offer: bool) -> SlotJob {
        let (brake, stop) = watch::channel(self.stopped.clone());
        self.brakes.retain(|_, brake| !brake.is_closed());
        self.brakes.insert(order.lease, brake);
        SlotJob {
            order,
            is_offer,
            stage: self.stage.clone(),
            stop: Stop::for_run(stop),
        }
    }

    fn prepared(&self, run: RunKey, mut probes: Vec<TestIndex>) -> Outgoing {
        let suite = &self.stage.suite;
        probes.retain(|&test| {
            test < suite.tests().len() && !matches!(suite.admission(test), Admission::Run(_))
        });
        FromAgent::Prepared { run, skips: probes }.into()
    }
}

/// Serves until `orders` closes. It then stops its tests, and returns when their cleanups have run.
pub async fn serve<F>(
    prepare: impl Fn(RunKey) -> F,
    account: RunAsUser,
    attach_registry: AttachRegistry,
    mut orders: mpsc::Receiver<ToAgent>,
    outbox: mpsc::Sender<Outgoing>,
) where
    F: Future<Output = anyhow::Result<PreparedRun>>,
{
    let (mut runs, mut slots) = (
        HashMap::new(),
        Slots::new(account, attach_registry, outbox.clone()),
    );
    let mut preparing = FuturesUnordered::new();
    loop {
        let reply = tokio::select! {
            Some(done) = preparing.next() => {
                Result::ok(done).map(|(run, probes, stage)| prepared(&mut runs, run, probes, stage))
            }
            order = orders.recv() => match order {
                None => break,
                // After a new link, the coordinator asks again.
                Some(ToAgent::Prepare { run, probes }) if let Some(Run::Ready(ready)) = runs.get(&run) => {
                    Some(ready.prepared(run, probes))
                }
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
    probes: Vec<TestIndex>,
    stage: anyhow::Result<PreparedRun>,
) -> Outgoing {
    let stage = match stage {
        Ok(stage) => stage,
        Err(error) => {
            return FromAgent::Refused {
                run,
                reason: format!("{error:#}"),
            }
            .into();
        }
    };
    let ready = Ready {
        stage: Arc::new(stage),
        stopped: None,
        brakes: HashMap::new(),
    };
    let answer = ready.prepared(run, probes);
    runs.insert(run, Run::Ready(ready));
    answer
}

fn obey(order: ToAgent, runs: &mut HashMap<RunKey, Run>, slots: &mut Slots) -> Option<Outgoing> {
    let is_offer = matches!(order, ToAgent::Prefetch(_));
    match order {
        // `serve` takes the one, and whoever holds the link the other.
        ToAgent::Prepare { .. } | ToAgent::Shutdown { .. } => None,
        ToAgent::Start(
            order @ Assignment {
                run, lease, test, ..
            },
        )
        | ToAgent::Prefetch(
            order @ Assignment {
                run, lease, test, ..
            },
        ) => {
            let queued = match runs.get_mut(&run) {
                Some(Run::Ready(ready)) if test < ready.stage.suite.tests().len() => {
                    slots.run(ready.assign(order, is_offer))
                }
                _ => Err("it was told to run a test that it does not have".to_owned()),
            };
            queued.err().map(|fault| {
                FromAgent::Ended {
                    run,
                    lease,
                    end: AttemptEnd::HostFault(fault),
                }
                .into()
            })
        }
        ToAgent::CancelPrefetch { lease, slot } => slots
            .recall(slot, lease)
            .then(|| FromAgent::Declined { lease }.into()),
        ToAgent::Teardown { slot } => slots.teardown(slot).err().map(|fault| {
            FromAgent::TornDown {
                slot,
                warnings: vec![fault],
            }
            .into()
        }),
        ToAgent::Revoke { lease } => {
            let brake = |run: &Run| {
                if let Run::Ready(ready) = run {
                    ready.brakes.get(&lease).cloned()
                } else {
                    None
                }
            };
            runs.values()
                .find_map(brake)?
                .send_replace(Some(StopCause::Abandoned));
            None
        }
        ToAgent::Stop { run, cause } => {
            if let Some(Run::Ready(ready)) = runs.get_mut(&run) {
                ready
                    .brakes
                    .values()
                    .for_each(|brake| drop(brake.send_replace(Some(cause.clone()))));
                ready.stopped = Some(cause);
            }
            None
        }
        ToAgent::Collect { run } => {
            let run_dir = match runs.get(&run) {
                Some(Run::Ready(ready)) => Some(ready.stage.host.run_dir.clone()),
                _ => None,
            };
            let has_entries = |folder: PathBuf| {
                folder
                    .read_dir()
                    .is_ok_and(|mut entries| entries.next().is_some())
            };
            let root = run_dir.filter(|run_dir| {
                [log::ARTIFACTS, log::WARM]
                    .iter()
                    .any(|it| has_entries(run_dir.join(it)))
            });
            // The tests' own logs have gone already, each with its verdict.
            let files = root.map(|root| Packing {
                root,
                except: Some(log::LOGS),
                artifact_limit: u64::MAX,
            });
            Some(Outgoing {
                message: FromAgent::Collected { run, fault: None },
                files,
            })
        }
        ToAgent::Release { run } => {
            match runs.remove(&run)? {
                Run::Preparing(handle) => handle.abort(),
                // Removing a workspace can take a while.
                Run::Ready(ready) => drop(tokio::task::spawn_blocking(move || {
                    drop(ready);
                    relux_terminal::return_free_memory();
                })),
            }
            None
        }
    }
}
