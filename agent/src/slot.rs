//! A slot runs one test at a time, on a thread of its own with its own supervisor.
//!
//! All of a test's terminals are read on that thread. So an exchange with a shell wakes no other thread, and a test
//! that floods its log or its matcher slows no other.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, VecDeque};
use std::panic::AssertUnwindSafe;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;
use std::{io, thread};

use futures_util::FutureExt;
use relux_engine::Stop;
use relux_files::Packing;
use relux_model::agent::{Assignment, AttemptEnd, FromAgent, HEARTBEAT};
use relux_model::ids::Lease;
use tokio::sync::{Notify, mpsc};

use crate::helpers::Helpers;
use crate::tenant::SlotExecutor;
use crate::{AttachRegistry, Outgoing, PreparedRun, RunAsUser};

/// Interpreters recurse. Only the part that is used takes memory.
pub(crate) const STACK_SIZE: usize = 64 << 20;

/// A test that has not been taken up yet, the offer behind it, and an order to cool.
const MAX_QUEUED: usize = 3;

/// An idle slot keeps a sandbox ready for this long. It is not told when a run is over.
const NURSERY_PATIENCE: Duration = Duration::from_secs(1);

pub(crate) struct SlotJob {
    pub order: Assignment,
    pub is_offer: bool,
    pub stage: Arc<PreparedRun>,
    pub stop: Stop,
}

enum Task {
    Run(SlotJob),
    Teardown,
    Exit,
}

/// Not a channel, because an offer can be taken out again.
#[derive(Default)]
struct Inbox {
    tasks: Mutex<VecDeque<Task>>,
    added: Notify,
}

impl Inbox {
    fn tasks(&self) -> MutexGuard<'_, VecDeque<Task>> {
        self.tasks.lock().unwrap_or_else(PoisonError::into_inner)
    }

    async fn next(&self) -> Task {
        loop {
            if let Some(task) = self.tasks().pop_front() {
                return task;
            }
            self.added.notified().await;
        }
    }
}

/// A slot's thread starts with its first task.
pub(crate) struct Slots {
    started: HashMap<usize, (Arc<Inbox>, thread::JoinHandle<()>)>,
    account: RunAsUser,
    attach_registry: AttachRegistry,
    outbox: mpsc::Sender<Outgoing>,
}

impl Slots {
    pub fn new(
        account: RunAsUser,
        attach_registry: AttachRegistry,
        outbox: mpsc::Sender<Outgoing>,
    ) -> Self {
        Self {
            started: HashMap::new(),
            account,
            attach_registry,
            outbox,
        }
    }

    /// Unless this fails or the assignment is recalled, the slot answers for it, whatever happens.
    pub fn run(&mut self, assignment: SlotJob) -> Result<(), String> {
        self.queue(assignment.order.slot, Task::Run(assignment))
    }

    pub fn teardown(&mut self, slot: usize) -> Result<(), String> {
        self.queue(slot, Task::Teardown)
    }

    /// Returns whether the offer was still waiting.
    pub fn recall(&mut self, slot: usize, lease: Lease) -> bool {
        let is_it = |task: &mut Task| matches!(task, Task::Run(it) if it.order.lease == lease);
        self.started
            .get(&slot)
            .is_some_and(|(inbox, _)| inbox.tasks().pop_back_if(is_it).is_some())
    }

    fn queue(&mut self, slot: usize, task: Task) -> Result<(), String> {
        let (inbox, _) = match self.started.entry(slot) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => entry.insert(
                spawn(
                    slot,
                    self.account.clone(),
                    self.attach_registry.clone(),
                    self.outbox.clone(),
                )
                .map_err(|error| format!("cannot start a slot: {error}"))?,
            ),
        };
        if inbox.tasks().len() >= MAX_QUEUED {
            return Err(format!("slot {slot} is not free"));
        }
        inbox.tasks().push_back(task);
        inbox.added.notify_one();
        Ok(())
    }

    /// Waits for the tests under way, and for the cleanups of what is warm.
    pub async fn close(self) {
        let (inboxes, threads): (Vec<_>, Vec<_>) = self.started.into_values().unzip();
        for inbox in inboxes {
            *inbox.tasks() = [Task::Exit].into();
            inbox.added.notify_one();
        }
        let _ = tokio::task::spawn_blocking(|| {
            threads.into_iter().for_each(|thread| drop(thread.join()))
        })
        .await;
    }
}

fn spawn(
    number: usize,
    account: RunAsUser,
    attach_registry: AttachRegistry,
    outbox: mpsc::Sender<Outgoing>,
) -> io::Result<(Arc<Inbox>, thread::JoinHandle<()>)> {
    let (inbox, (ready, is_ready)) = (Arc::<Inbox>::default(), std::sync::mpsc::sync_channel(1));
    let tasks = inbox.clone();
    let thread = thread::Builder::new()
        .name(format!("slot-{number}"))
        .stack_size(STACK_SIZE)
        .spawn(move || {
            match account.enter().and_then(|()| {
                tokio::runtime::Builder::new_current_thread()
                    .enable_all()
                    .build()
            }) {
                Err(error) => drop(ready.send(Err(error))),
                Ok(runtime) => {
                    let _ = ready.send(Ok(()));
                    let slot = Slot {
                        number,
                        attach_registry,
                        outbox,
                        helpers: Helpers::default(),
                        tenant: None,
                    };
                    tokio::task::LocalSet::new().block_on(&runtime, slot.serve(&tasks));
                }
            }
        })?;
    is_ready.recv().map_err(io::Error::other)??;
    Ok((inbox, thread))
}

struct Slot {
    number: usize,
    attach_registry: AttachRegistry,
    outbox: mpsc::Sender<Outgoing>,
    helpers: Helpers,
    /// Between tests, only while effects may be warm.
    tenant: Option<SlotExecutor>,
}

/// A bug in an engine must cost one attempt, not leave the run waiting for ever.
async fn contained<T>(work: impl Future<Output = T>) -> io::Result<T> {
    AssertUnwindSafe(work)
        .catch_unwind()
        .await
        .map_err(|_| io::Error::other("relux met a bug of its own"))
}

/// Sends `pulse` now and then for as long as `work` lasts and its thread runs.
pub(crate) async fn with_pulse<T>(
    outbox: &mpsc::Sender<Outgoing>,
    pulse: FromAgent,
    work: impl Future<Output = T>,
) -> T {
    let beat = async {
        loop {
            tokio::time::sleep(HEARTBEAT).await;
            let _ = outbox.try_send(pulse.clone().into());
        }
    };
    tokio::select! {
        biased;
        done = work => done,
        never = beat => never,
    }
}

impl Slot {
    async fn serve(mut self, inbox: &Inbox) {
        let (slot, outbox) = (self.number, self.outbox.clone());
        let pulse = |lease| FromAgent::Alive {
            slot: Some(slot),
            lease,
        };
        loop {
            let may_rest = self.helpers.has_nursery() && self.tenant.is_none();
            let task = tokio::select! {
                biased;
                task = inbox.next() => task,
                () = tokio::time::sleep(NURSERY_PATIENCE), if may_rest => {
                    self.helpers.close_nursery().await;
                    continue;
                }
            };
            let reply = match task {
                Task::Run(job) => {
                    with_pulse(&outbox, pulse(Some(job.order.lease)), self.run(job)).await
                }
                Task::Teardown => FromAgent::TornDown {
                    slot,
                    warnings: with_pulse(&outbox, pulse(None), self.evict()).await,
                }
                .into(),
                Task::Exit => {
                    self.evict().await;
                    return self.helpers.close().await;
                }
            };
            let _ = self.outbox.send(reply).await;
        }
    }

    async fn evict(&mut self) -> Vec<String> {
        let Some(tenant) = self.tenant.take() else {
            return Vec::new();
        };
        contained(tenant.leave())
            .await
            .unwrap_or_else(|error| vec![error.to_string()])
    }

    async fn run(&mut self, job: SlotJob) -> Outgoing {
        let Assignment {
            run, lease, test, ..
        } = job.order;
        if job.is_offer {
            if job.stop.cause().is_some() {
                return FromAgent::Declined { lease }.into();
            }
            let _ = self.outbox.send(FromAgent::Started { lease }.into()).await;
        }
        if self
            .tenant
            .as_ref()
            .is_some_and(|tenant| !Arc::ptr_eq(&tenant.stage, &job.stage))
        {
            self.evict().await;
        }
        let tenant = self
            .tenant
            .get_or_insert_with(|| SlotExecutor::new(job.stage.clone(), self.outbox.clone()));
        let ran = contained(tenant.run(
            &job,
            &mut self.helpers,
            &mut self.attach_registry.open(lease),
        ))
        .await
        .flatten();
        if ran.is_err() || job.stage.suite.tests()[test].requirements.warm.is_empty() {
            self.evict().await;
        }
        let (end, folder) = match ran {
            Ok((outcome, folder)) => (AttemptEnd::Finished(Box::new(outcome)), folder),
            Err(fault) => {
                self.helpers.close().await;
                (AttemptEnd::HostFault(fault.to_string()), None)
            }
        };
        let files = folder.map(|root| Packing {
            root,
            except: None,
            artifact_limit: job.stage.suite.limits().artifacts.0,
        });
        Outgoing {
            message: FromAgent::Ended { run, lease, end },
            files,
        }
    }
}
