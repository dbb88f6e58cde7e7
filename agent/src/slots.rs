//! An agent's slots, as the dispatcher sees them: a thread and a queue for each.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::Arc;
use std::{io, thread};

use relux_model::ids::Lease;
use tokio::sync::mpsc;

use crate::run_as::STACK_SIZE;
use crate::slot::{Inbox, Slot, SlotJob, Task};
use crate::{AttachRegistry, Outgoing, RunAsUser};

/// A test that has not been taken up yet, the prefetched one behind it, and a teardown.
const MAX_QUEUED: usize = 3;

/// All of an agent's slots. A slot's thread starts with its first task.
pub(crate) struct Slots {
    started: HashMap<usize, SlotThread>,
    user: RunAsUser,
    attach_registry: AttachRegistry,
    outbox: mpsc::Sender<Outgoing>,
}

struct SlotThread {
    inbox: Arc<Inbox>,
    handle: thread::JoinHandle<()>,
}

/// Why a slot cannot take a task. It is never the test's fault.
#[derive(Debug, thiserror::Error)]
pub(crate) enum SlotError {
    #[error("cannot start a slot: {0}")]
    Start(#[from] io::Error),
    #[error("cannot start a slot: its thread has ended")]
    Ended,
    #[error("slot {0} is not free")]
    Busy(usize),
}

impl Slots {
    pub fn new(
        user: RunAsUser,
        attach_registry: AttachRegistry,
        outbox: mpsc::Sender<Outgoing>,
    ) -> Self {
        Self {
            started: HashMap::new(),
            user,
            attach_registry,
            outbox,
        }
    }

    /// Queues a test. Unless this fails or the test is cancelled, the slot answers for it, whatever
    /// happens.
    pub fn run(&mut self, job: SlotJob) -> Result<(), SlotError> {
        self.queue(job.assignment.slot, Task::Run(job))
    }

    pub fn teardown(&mut self, slot: usize) -> Result<(), SlotError> {
        self.queue(slot, Task::Teardown)
    }

    /// Takes a prefetched test out of its slot's queue. Returns whether it was still waiting.
    pub fn cancel_prefetch(&mut self, slot: usize, lease: Lease) -> bool {
        self.started
            .get(&slot)
            .is_some_and(|thread| thread.inbox.take_back(lease))
    }

    fn queue(&mut self, slot: usize, task: Task) -> Result<(), SlotError> {
        let thread = match self.started.entry(slot) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => entry.insert(SlotThread::spawn(
                slot,
                self.user.clone(),
                self.attach_registry.clone(),
                self.outbox.clone(),
            )?),
        };
        if thread.inbox.len() >= MAX_QUEUED {
            return Err(SlotError::Busy(slot));
        }
        thread.inbox.push(task);
        Ok(())
    }

    /// Waits for the tests under way, and for the cleanups of what is warm.
    pub async fn close(self) {
        for thread in self.started.values() {
            thread.inbox.close();
        }
        let join_all = || {
            for (slot, thread) in self.started {
                if thread.handle.join().is_err() {
                    tracing::error!(slot, "a slot's thread has panicked");
                }
            }
        };
        if let Err(error) = tokio::task::spawn_blocking(join_all).await {
            tracing::error!(%error, "cannot wait for the slots");
        }
    }
}

impl SlotThread {
    /// Returns once the thread has become the tests' user, and has its event loop.
    fn spawn(
        number: usize,
        user: RunAsUser,
        attach_registry: AttachRegistry,
        outbox: mpsc::Sender<Outgoing>,
    ) -> Result<Self, SlotError> {
        let inbox = Arc::<Inbox>::default();
        let tasks = inbox.clone();
        let (report_start, started) = std::sync::mpsc::sync_channel(1);
        // The caller waits for the report, so sending it cannot fail.
        let work = move || match event_loop_as(&user) {
            Ok(runtime) => {
                let _ = report_start.send(Ok(()));
                let slot = Slot::new(number, attach_registry, outbox);
                tokio::task::LocalSet::new().block_on(&runtime, slot.serve(&tasks));
            }
            Err(error) => {
                let _ = report_start.send(Err(error));
            }
        };
        let handle = thread::Builder::new()
            .name(format!("slot-{number}"))
            .stack_size(STACK_SIZE)
            .spawn(work)?;
        started.recv().map_err(|_| SlotError::Ended)??;
        Ok(Self { inbox, handle })
    }
}

fn event_loop_as(user: &RunAsUser) -> io::Result<tokio::runtime::Runtime> {
    user.enter()?;
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
}
