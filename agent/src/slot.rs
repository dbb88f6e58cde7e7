//! A slot runs one test at a time, on a thread of its own with its own supervisor.
//!
//! All of a test's terminals are read on that thread. So an exchange with a shell wakes no other thread, and a test
//! that floods its log or its matcher slows no other.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::{io, thread};

use futures_util::FutureExt;
use relux_engine::Stop;
use relux_protocol::plan::TestIndex;
use relux_protocol::wire::{AttemptEnd, FromAgent, Lease, RunKey};
use relux_terminal::Supervisor;
use tokio::sync::mpsc;

use crate::{Outgoing, Stage, attempt};

/// Interpreters recurse. Only the part that is used takes memory.
const STACK_SIZE: usize = 64 << 20;

pub(crate) struct Assignment {
    pub run: RunKey,
    pub lease: Lease,
    pub test: TestIndex,
    pub stage: Arc<Stage>,
    pub stop: Stop,
    pub outbox: mpsc::Sender<Outgoing>,
}

/// A slot's thread starts with its first test.
#[derive(Default)]
pub(crate) struct Slots(HashMap<usize, (mpsc::Sender<Assignment>, thread::JoinHandle<()>)>);

impl Slots {
    /// Unless this fails, the slot sends `Ended` for the assignment, whatever happens.
    pub fn start(&mut self, slot: usize, assignment: Assignment) -> Result<(), String> {
        let (sender, _) = match self.0.entry(slot) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => entry.insert(spawn(slot).map_err(|error| format!("cannot start a slot: {error}"))?),
        };
        sender.try_send(assignment).map_err(|_| format!("slot {slot} is not free"))
    }

    /// Waits for the tests under way.
    pub async fn close(self) {
        let threads: Vec<_> = self.0.into_values().map(|(_, thread)| thread).collect();
        let _ = tokio::task::spawn_blocking(|| threads.into_iter().for_each(|thread| drop(thread.join()))).await;
    }
}

fn spawn(slot: usize) -> io::Result<(mpsc::Sender<Assignment>, thread::JoinHandle<()>)> {
    let (sender, assignments) = mpsc::channel(1);
    let (ready, is_ready) = std::sync::mpsc::sync_channel(1);
    let thread = thread::Builder::new().name(format!("slot-{slot}")).stack_size(STACK_SIZE).spawn(move || {
        match tokio::runtime::Builder::new_current_thread().enable_all().build() {
            Err(error) => drop(ready.send(Err(error))),
            Ok(runtime) => {
                let _ = ready.send(Ok(()));
                tokio::task::LocalSet::new().block_on(&runtime, serve(assignments));
            }
        }
    })?;
    is_ready.recv().map_err(io::Error::other)??;
    Ok((sender, thread))
}

async fn serve(mut assignments: mpsc::Receiver<Assignment>) {
    let mut supervisor: Option<Supervisor> = None;
    while let Some(assignment) = assignments.recv().await {
        // A bug in an engine must cost one attempt, not leave the run waiting for ever.
        let ran = AssertUnwindSafe(attempt::run(&assignment, &mut supervisor)).catch_unwind().await;
        let (end, folder) = match ran.unwrap_or_else(|_| Err(io::Error::other("relux met a bug of its own"))) {
            Ok((outcome, folder)) => (AttemptEnd::Finished(Box::new(outcome)), folder),
            Err(fault) => {
                supervisor = None;
                (AttemptEnd::HostFault(fault.to_string()), None)
            }
        };
        let message = FromAgent::Ended { run: assignment.run, lease: assignment.lease, end };
        let _ = assignment.outbox.send(Outgoing { message, folder }).await;
    }
}
