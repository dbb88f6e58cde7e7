//! A slot runs one test at a time, on a thread of its own with its own supervisor.
//!
//! All of a test's terminals are read on that thread. So an exchange with a shell wakes no other
//! thread, and a test that floods its log or its matcher slows no other.

use std::collections::VecDeque;
use std::panic::AssertUnwindSafe;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use futures_util::FutureExt;
use relux_engine::{EngineError, Stop};
use relux_files::Packing;
use relux_model::Fault;
use relux_model::agent::{Assignment, AttemptEnd, FromAgent, HEARTBEAT};
use relux_model::ids::Lease;
use relux_model::plan::PlannedTest;
use relux_model::verdict::{Failure, Verdict};
use relux_terminal::Mask;
use tokio::sync::{Notify, mpsc};
use tracing::Instrument;

use crate::executor::SlotExecutor;
use crate::helpers::Helpers;
use crate::{AttachRegistry, Outgoing, PreparedRun};

/// An idle slot keeps a sandbox ready for this long. It is not told when a run is over.
const FORK_SERVER_IDLE_TIMEOUT: Duration = Duration::from_secs(1);

/// A test for a slot to run.
pub(crate) struct SlotJob {
    pub assignment: Assignment,
    /// Whether the scheduler has yet to hear that it has started.
    pub is_prefetch: bool,
    pub run: Arc<PreparedRun>,
    pub stop: Stop,
}

impl SlotJob {
    pub fn test(&self) -> &PlannedTest {
        &self.run.suite.tests()[self.assignment.test]
    }
}

pub(crate) enum Task {
    Run(SlotJob),
    Teardown,
    Exit,
}

/// A slot's queue of tasks. It is no channel, because a prefetched test can be taken out again.
#[derive(Default)]
pub(crate) struct Inbox {
    tasks: Mutex<VecDeque<Task>>,
    added: Notify,
}

impl Inbox {
    fn tasks(&self) -> MutexGuard<'_, VecDeque<Task>> {
        self.tasks.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn len(&self) -> usize {
        self.tasks().len()
    }

    pub fn push(&self, task: Task) {
        self.tasks().push_back(task);
        self.added.notify_one();
    }

    /// Removes the last task if it is the test with this lease, and returns whether it was.
    pub fn take_back(&self, lease: Lease) -> bool {
        let has_lease =
            |task: &mut Task| matches!(task, Task::Run(job) if job.assignment.lease == lease);
        self.tasks().pop_back_if(has_lease).is_some()
    }

    /// Drops what has not begun, and has the slot exit.
    pub fn close(&self) {
        *self.tasks() = [Task::Exit].into();
        self.added.notify_one();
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

/// What a slot's thread keeps from one task to the next.
pub(crate) struct Slot {
    number: usize,
    attach_registry: AttachRegistry,
    outbox: mpsc::Sender<Outgoing>,
    helpers: Helpers,
    /// Between tests there is one only while effects may be warm.
    executor: Option<SlotExecutor>,
}

impl Slot {
    pub fn new(
        number: usize,
        attach_registry: AttachRegistry,
        outbox: mpsc::Sender<Outgoing>,
    ) -> Self {
        Self {
            number,
            attach_registry,
            outbox,
            helpers: Helpers::default(),
            executor: None,
        }
    }

    /// Carries out tasks until it is told to exit.
    pub async fn serve(mut self, inbox: &Inbox) {
        let slot = self.number;
        let outbox = self.outbox.clone();
        let alive = |lease| FromAgent::Alive {
            slot: Some(slot),
            lease,
        };
        loop {
            let is_idle = self.helpers.has_fork_server() && self.executor.is_none();
            let task = tokio::select! {
                biased;
                task = inbox.next() => task,
                () = tokio::time::sleep(FORK_SERVER_IDLE_TIMEOUT), if is_idle => {
                    self.helpers.close_fork_server().await;
                    continue;
                }
            };
            let reply = match task {
                Task::Run(job) => {
                    let run_id = &job.run.host.run_id;
                    let span = tracing::debug_span!("test", run_id, test = job.test().id, slot);
                    let heartbeat = alive(Some(job.assignment.lease));
                    with_heartbeat(&outbox, heartbeat, self.run(job).instrument(span)).await
                }
                Task::Teardown => {
                    let warnings = with_heartbeat(&outbox, alive(None), self.teardown()).await;
                    FromAgent::TornDown { slot, warnings }.into()
                }
                Task::Exit => {
                    self.teardown_unasked().await;
                    self.helpers.close().await;
                    return;
                }
            };
            self.send(reply).await;
        }
    }

    async fn send(&self, message: Outgoing) {
        if self.outbox.send(message).await.is_err() {
            tracing::debug!(slot = self.number, "nobody is left to hear from this slot");
        }
    }

    /// Ends what is warm, and returns the warnings about it.
    async fn teardown(&mut self) -> Vec<String> {
        let Some(executor) = self.executor.take() else {
            return Vec::new();
        };
        contain_panic(executor.teardown())
            .await
            .unwrap_or_else(|error| vec![error.to_string()])
    }

    /// As [`Self::teardown`], where no message of the scheduler's waits for the warnings.
    async fn teardown_unasked(&mut self) {
        for warning in self.teardown().await {
            tracing::warn!(slot = self.number, "{warning}");
        }
    }

    async fn run(&mut self, job: SlotJob) -> Outgoing {
        let Assignment { run, lease, .. } = job.assignment;
        if job.is_prefetch {
            if job.stop.cause().is_some() {
                return FromAgent::Declined { lease }.into();
            }
            self.send(FromAgent::Started { lease }.into()).await;
        }

        let serves_another_run = |executor: &SlotExecutor| !Arc::ptr_eq(&executor.run, &job.run);
        if self.executor.as_ref().is_some_and(serves_another_run) {
            self.teardown_unasked().await;
        }
        let executor = self
            .executor
            .get_or_insert_with(|| SlotExecutor::new(job.run.clone(), self.outbox.clone()));
        let mut attach_guard = self.attach_registry.open(lease);
        let executed = contain_panic(executor.execute(&job, &mut self.helpers, &mut attach_guard))
            .await
            .flatten();
        drop(attach_guard);
        if executed.is_err() || job.test().requirements.warm.is_empty() {
            self.teardown_unasked().await;
        }

        let (end, log_folder) = match executed {
            Ok(executed) => (
                AttemptEnd::Finished(Box::new(executed.outcome)),
                executed.log_folder,
            ),
            Err(error) => {
                self.helpers.close().await;
                (end_after(&error, &job.run.host.mask), None)
            }
        };
        let files = log_folder.map(|root| Packing {
            root,
            except: Default::default(),
            artifact_limit: job.run.suite.limits().artifacts.0,
        });
        Outgoing {
            message: FromAgent::Ended { run, lease, end },
            files,
        }
    }
}

/// The test's own fault gives it a verdict. Only the host's may move it elsewhere.
fn end_after(error: &EngineError, secrets: &Mask) -> AttemptEnd {
    let mut summary = error.to_string();
    secrets.apply(vec![&mut summary]);
    match error.fault() {
        Fault::Host => AttemptEnd::HostFault(summary),
        Fault::Test => {
            let failure = Failure {
                headline: summary.clone(),
                summary,
                ..Failure::default()
            };
            AttemptEnd::Finished(Box::new(Verdict::Fail(Box::new(failure)).into()))
        }
    }
}

/// A bug in an engine must cost one attempt, not leave the run waiting for ever.
async fn contain_panic<T>(work: impl Future<Output = T>) -> Result<T, EngineError> {
    let caught = AssertUnwindSafe(work).catch_unwind().await;
    caught.map_err(|_| EngineError::host("relux met a bug of its own"))
}

/// Sends `heartbeat` now and then, for as long as `work` lasts and its thread runs.
pub(crate) async fn with_heartbeat<T>(
    outbox: &mpsc::Sender<Outgoing>,
    heartbeat: FromAgent,
    work: impl Future<Output = T>,
) -> T {
    let beat = async {
        loop {
            tokio::time::sleep(HEARTBEAT).await;
            // With a full queue it is dropped, and another follows.
            let _ = outbox.try_send(heartbeat.clone().into());
        }
    };
    tokio::select! {
        biased;
        done = work => done,
        never = beat => never,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_tests_own_fault_gives_it_a_verdict() {
        let secrets = Mask::new(["hunter2"]).unwrap();
        let of_host = end_after(&EngineError::host("the disk is full"), &secrets);
        assert_eq!(
            of_host,
            AttemptEnd::HostFault("the disk is full".to_owned())
        );

        let of_test = end_after(&EngineError::test("hunter2 is no pattern"), &secrets);
        let AttemptEnd::Finished(outcome) = of_test else {
            panic!("the test has no verdict");
        };
        assert!(outcome.verdict.is_failure());
        assert!(!format!("{outcome:?}").contains("hunter2"));
    }

    #[tokio::test]
    async fn a_panic_is_never_the_tests_fault() {
        let caught = contain_panic::<()>(async { panic!("a bug") }).await;
        assert_eq!(caught.unwrap_err().fault(), Fault::Host);
    }
}
