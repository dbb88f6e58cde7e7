//! The heart of an agent: acts on each message from the scheduler, by setting runs up and handing
//! tests to slots.

use std::collections::{HashMap, HashSet};
use std::error::Error;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use futures_util::StreamExt;
use futures_util::future::{AbortHandle, abortable};
use futures_util::stream::FuturesUnordered;
use relux_engine::{Admission, Stop};
use relux_files::Packing;
use relux_model::agent::{Assignment, AttemptEnd, FromAgent, ToAgent};
use relux_model::ids::{Lease, RunKey};
use relux_model::plan::{PlannedTest, TestIndex};
use relux_model::verdict::StopCause;
use relux_model::{RelPath, log};
use relux_wire::messages::{Instruction, TestName};
use tokio::sync::{mpsc, watch};

use crate::slot::SlotJob;
use crate::slots::Slots;
use crate::{AttachRegistry, PreparedRun, RunAsUser};

/// A message for the scheduler, and the files that go with it.
pub struct Outgoing {
    /// The message.
    pub message: FromAgent,
    /// The files, which are still to be packed.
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

/// A run that is set up, or whatever error kept it from that. The error is only ever shown.
type Preparation = Result<PreparedRun, Box<dyn Error + Send + Sync>>;

/// Serves a scheduler until `inbox` closes. It then stops its tests, and returns when their
/// cleanups have run. `prepare` sets a run up.
pub async fn serve<F: Future<Output = Preparation>>(
    prepare: impl Fn(RunKey) -> F,
    user: RunAsUser,
    attach_registry: AttachRegistry,
    mut inbox: mpsc::Receiver<impl Into<Instruction>>,
    outbox: mpsc::Sender<Outgoing>,
) {
    let mut dispatcher = Dispatcher {
        runs: HashMap::new(),
        slots: Slots::new(user, attach_registry, outbox.clone()),
    };
    let mut preparing = FuturesUnordered::new();
    loop {
        let replies = tokio::select! {
            Some(finished) = preparing.next() => match finished {
                Ok((probes, preparation)) => dispatcher.finish_preparing(probes, preparation),
                // The run was released meanwhile.
                Err(_aborted) => Vec::new(),
            },
            received = inbox.recv() => {
                let Some(received) = received else { break };
                match dispatcher.handle_message(received.into()) {
                    Reaction::Nothing => Vec::new(),
                    Reaction::Reply(replies) => replies,
                    Reaction::Prepare(probes) => {
                        let run = probes.run;
                        let preparation = prepare(run);
                        let (work, handle) = abortable(async move { (probes, preparation.await) });
                        dispatcher.runs.insert(run, RunPhase::Preparing(handle));
                        preparing.push(work);
                        Vec::new()
                    }
                }
            }
        };
        for reply in replies {
            // If nobody listens any more, the inbox is about to close too.
            let _ = outbox.send(reply).await;
        }
    }

    // Dropping the runs stops their tests.
    drop(preparing);
    drop(dispatcher.runs);
    dispatcher.slots.close().await;
}

/// The runs that an agent knows, and the slots that run their tests.
struct Dispatcher {
    runs: HashMap<RunKey, RunPhase>,
    slots: Slots,
}

enum RunPhase {
    Preparing(AbortHandle),
    Ready(ReadyRun),
}

/// A run whose tests can start.
struct ReadyRun {
    prepared: Arc<PreparedRun>,
    finder: TestFinder,
    stopped: Option<StopCause>,
    /// One for each attempt. Dropping it stops the attempt too.
    cancellers: HashMap<Lease, watch::Sender<Option<StopCause>>>,
}

/// The tests of a run for which the scheduler asks whether this host would skip them.
struct Probes {
    run: RunKey,
    tests: Vec<TestIndex>,
    names: Option<Vec<TestName>>,
}

/// What is left to do about a message.
enum Reaction {
    Nothing,
    Reply(Vec<Outgoing>),
    Prepare(Probes),
}

/// When an assigned test is to start.
#[derive(Clone, Copy, PartialEq)]
enum StartTime {
    Now,
    AfterPresentTest,
}

impl From<FromAgent> for Reaction {
    fn from(message: FromAgent) -> Self {
        Self::Reply(vec![message.into()])
    }
}

impl Dispatcher {
    fn handle_message(&mut self, Instruction { message, names }: Instruction) -> Reaction {
        match message {
            ToAgent::Prepare { run, probes: tests } => {
                let probes = Probes { run, tests, names };
                // After a new link, the coordinator asks again.
                if self.ready(run).is_some() {
                    return Reaction::Reply(self.answer_probes(&probes));
                }
                Reaction::Prepare(probes)
            }
            ToAgent::Start(assignment) => self.assign(assignment, names, StartTime::Now),
            ToAgent::Prefetch(assignment) => {
                self.assign(assignment, names, StartTime::AfterPresentTest)
            }
            ToAgent::CancelPrefetch { lease, slot } => {
                if self.slots.cancel_prefetch(slot, lease) {
                    return FromAgent::Declined { lease }.into();
                }
                Reaction::Nothing
            }
            ToAgent::Teardown { slot } => match self.slots.teardown(slot) {
                Ok(()) => Reaction::Nothing,
                Err(fault) => {
                    let warnings = vec![fault.to_string()];
                    FromAgent::TornDown { slot, warnings }.into()
                }
            },
            ToAgent::Revoke { lease } => {
                self.revoke(lease);
                Reaction::Nothing
            }
            ToAgent::Stop { run, cause } => {
                if let Some(ready) = self.ready(run) {
                    ready.stop(cause);
                }
                Reaction::Nothing
            }
            ToAgent::Collect { run } => Reaction::Reply(vec![Outgoing {
                message: FromAgent::Collected { run, fault: None },
                files: self.ready(run).and_then(|ready| ready.shared_files()),
            }]),
            ToAgent::Release { run } => {
                self.release(run);
                Reaction::Nothing
            }
            // Whoever holds the link acts on this.
            ToAgent::Shutdown { .. } => Reaction::Nothing,
        }
    }

    fn ready(&mut self, run: RunKey) -> Option<&mut ReadyRun> {
        match self.runs.get_mut(&run)? {
            RunPhase::Ready(ready) => Some(ready),
            RunPhase::Preparing(_) => None,
        }
    }

    fn finish_preparing(&mut self, probes: Probes, preparation: Preparation) -> Vec<Outgoing> {
        let prepared = match preparation {
            Ok(prepared) => prepared,
            Err(error) => return vec![self.refuse(probes.run, with_causes(&*error))],
        };
        let ready = ReadyRun {
            prepared: Arc::new(prepared),
            finder: TestFinder::default(),
            stopped: None,
            cancellers: HashMap::new(),
        };
        self.runs.insert(probes.run, RunPhase::Ready(ready));
        self.answer_probes(&probes)
    }

    fn answer_probes(&mut self, probes: &Probes) -> Vec<Outgoing> {
        let run = probes.run;
        let ready = self.ready(run).ok_or(UnknownTest::Unnamed);
        match ready.and_then(|ready| ready.answer(probes)) {
            Ok(messages) => messages.into_iter().map(Outgoing::from).collect(),
            Err(error) => vec![self.refuse(run, error.to_string())],
        }
    }

    fn refuse(&mut self, run: RunKey, reason: String) -> Outgoing {
        self.release(run);
        FromAgent::Refused { run, reason }.into()
    }

    /// Hands a test to its slot. If that cannot be done, the host is at fault and not the test.
    fn assign(
        &mut self,
        assignment: Assignment,
        names: Option<Vec<TestName>>,
        start: StartTime,
    ) -> Reaction {
        let Assignment { run, lease, .. } = assignment;
        let ready = self.ready(run).ok_or(UnknownTest::Unnamed);
        let fault = match ready.and_then(|ready| ready.job(assignment, names.as_deref(), start)) {
            Ok(job) => match self.slots.run(job) {
                Ok(()) => return Reaction::Nothing,
                Err(fault) => fault.to_string(),
            },
            Err(unknown) => unknown.to_string(),
        };
        let end = AttemptEnd::HostFault(fault);
        FromAgent::Ended { run, lease, end }.into()
    }

    fn revoke(&self, lease: Lease) {
        for phase in self.runs.values() {
            if let RunPhase::Ready(ready) = phase
                && let Some(canceller) = ready.cancellers.get(&lease)
            {
                canceller.send_replace(Some(StopCause::Abandoned));
            }
        }
    }

    fn release(&mut self, run: RunKey) {
        match self.runs.remove(&run) {
            Some(RunPhase::Preparing(handle)) => handle.abort(),
            Some(RunPhase::Ready(ready)) => {
                // Removing a workspace can take a while.
                tokio::task::spawn_blocking(move || {
                    drop(ready);
                    relux_terminal::return_free_memory();
                });
            }
            None => {}
        }
    }
}

impl ReadyRun {
    /// The messages that say which probes this host would not run, by the scheduler's own indices.
    fn answer(&self, probes: &Probes) -> Result<Vec<FromAgent>, UnknownTest> {
        let suite = &self.prepared.suite;
        let mut skips = Vec::new();
        let mut invalid = Vec::new();
        for (number, &probe) in probes.tests.iter().enumerate() {
            let wanted = WantedTest::new(probe, probes.names.as_deref(), number)?;
            let test = self.finder.find(suite.tests(), wanted)?;
            match suite.admission(test) {
                Admission::Run(_) => {}
                Admission::Skip(_) => skips.push(probe),
                Admission::Invalid(_) => {
                    skips.push(probe);
                    invalid.push(probe);
                }
            }
        }

        let run = probes.run;
        let mut messages = Vec::new();
        if !invalid.is_empty() {
            messages.push(FromAgent::FindsInvalid {
                run,
                probes: invalid,
            });
        }
        messages.push(FromAgent::Prepared { run, skips });
        Ok(messages)
    }

    /// The work for a slot. Its index is a position in this agent's own list of tests.
    fn job(
        &mut self,
        assignment: Assignment,
        names: Option<&[TestName]>,
        start: StartTime,
    ) -> Result<SlotJob, UnknownTest> {
        let wanted = WantedTest::new(assignment.test, names, 0)?;
        let test = self.finder.find(self.prepared.suite.tests(), wanted)?;

        let (canceller, stop) = watch::channel(self.stopped.clone());
        self.cancellers
            .retain(|_, canceller| !canceller.is_closed());
        self.cancellers.insert(assignment.lease, canceller);
        Ok(SlotJob {
            assignment: Assignment { test, ..assignment },
            is_prefetch: start == StartTime::AfterPresentTest,
            run: self.prepared.clone(),
            stop: Stop::for_run(stop),
        })
    }

    fn stop(&mut self, cause: StopCause) {
        for canceller in self.cancellers.values() {
            canceller.send_replace(Some(cause.clone()));
        }
        self.stopped = Some(cause);
    }

    /// The shared artifacts and the logs of warm effects, if there are any.
    fn shared_files(&self) -> Option<Packing> {
        let run_dir = &self.prepared.host.run_dir;
        let has_any =
            has_entries(run_dir.join(log::ARTIFACTS)) || has_entries(run_dir.join(log::WARM));
        let mut except = match &self.prepared.inputs {
            Some(inputs) => inputs.handover.copies(),
            None => HashSet::new(),
        };
        // The tests' own logs have gone already, each with its verdict.
        except.insert(run_dir.join(log::LOGS));
        has_any.then(|| Packing {
            root: run_dir.clone(),
            except,
            artifact_limit: u64::MAX,
        })
    }
}

fn has_entries(folder: PathBuf) -> bool {
    folder
        .read_dir()
        .is_ok_and(|mut entries| entries.next().is_some())
}

/// The error's words, followed by those of each of its causes.
fn with_causes(error: &(dyn Error + 'static)) -> String {
    let chain = std::iter::successors(Some(error), |&error| error.source());
    let words: Vec<String> = chain.map(ToString::to_string).collect();
    words.join(": ")
}

/// A test as the scheduler refers to it.
#[derive(Clone, Copy)]
struct WantedTest<'a> {
    /// Its position in the scheduler's plan.
    index: TestIndex,
    /// Its name, if the link gives names.
    name: Option<&'a TestName>,
}

impl<'a> WantedTest<'a> {
    /// The test that comes at place `number` in its message. If the message has `names` at all, it
    /// must have one for this test.
    fn new(
        index: TestIndex,
        names: Option<&'a [TestName]>,
        number: usize,
    ) -> Result<Self, UnknownTest> {
        let name = match names {
            Some(names) => Some(names.get(number).ok_or(UnknownTest::Unnamed)?),
            None => None,
        };
        Ok(Self { index, name })
    }
}

/// The scheduler refers to a test that this agent does not have.
#[derive(Debug, PartialEq, thiserror::Error)]
enum UnknownTest {
    #[error("it was told to run a test that it does not have")]
    Unnamed,
    #[error("its build does not find the test {0} in the suite; give it the client's build")]
    Named(String),
}

/// Finds the scheduler's tests in this agent's own list, which another build may order otherwise.
#[derive(Default)]
struct TestFinder {
    /// Made only once a test is not at the same position in both lists.
    by_log_dir: OnceLock<HashMap<RelPath, TestIndex>>,
}

impl TestFinder {
    /// The position of `wanted` in `tests`, which must be the same list at each call.
    fn find(
        &self,
        tests: &[PlannedTest],
        wanted: WantedTest<'_>,
    ) -> Result<TestIndex, UnknownTest> {
        let at_same_position = tests.get(wanted.index);
        let Some(name) = wanted.name else {
            return at_same_position
                .map(|_| wanted.index)
                .ok_or(UnknownTest::Unnamed);
        };
        if at_same_position.is_some_and(|test| name.matches(test)) {
            return Ok(wanted.index);
        }

        let by_log_dir = self.by_log_dir.get_or_init(|| {
            let log_dirs = tests.iter().map(|test| test.log_dir.clone());
            log_dirs.zip(0..).collect()
        });
        match by_log_dir.get(&name.log_dir) {
            Some(&index) if name.matches(&tests[index]) => Ok(index),
            _ => Err(UnknownTest::Named(name.id.clone())),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io;

    use super::*;

    const RUN: RunKey = RunKey(7);

    fn planned(id: &str, log_dir: &str) -> PlannedTest {
        PlannedTest {
            id: id.to_owned(),
            name: String::new(),
            path: String::new(),
            position: 0,
            log_dir: RelPath::new(log_dir).unwrap(),
            requirements: Default::default(),
            after: Vec::new(),
            priority: 0,
            recorded: None,
            invalid: None,
            waiver: None,
        }
    }

    /// Looks in a list whose last two tests have one id.
    fn find(index: TestIndex, names: Option<&[TestName]>) -> Result<TestIndex, UnknownTest> {
        let tests = [
            planned("a", "logs/a"),
            planned("b", "logs/b"),
            planned("b", "logs/b-2"),
        ];
        TestFinder::default().find(&tests, WantedTest::new(index, names, 0)?)
    }

    fn name(id: &str, log_dir: &str) -> [TestName; 1] {
        [TestName::of(&planned(id, log_dir))]
    }

    #[test]
    fn a_name_counts_for_more_than_a_position() {
        assert_eq!(find(0, Some(&name("a", "logs/a"))), Ok(0));
        assert_eq!(find(9, Some(&name("a", "logs/a"))), Ok(0));
        assert_eq!(find(1, Some(&name("b", "logs/b-2"))), Ok(2));
    }

    #[test]
    fn no_other_test_is_taken_for_one_that_is_missing() {
        let missing = Err(UnknownTest::Named("c".to_owned()));
        assert_eq!(find(0, Some(&name("c", "logs/c"))), missing);
        assert_eq!(find(0, Some(&name("c", "logs/a"))), missing);
        assert_eq!(find(0, Some(&[])), Err(UnknownTest::Unnamed));
    }

    #[test]
    fn without_names_a_position_must_be_in_range() {
        assert_eq!(find(2, None), Ok(2));
        assert_eq!(find(3, None), Err(UnknownTest::Unnamed));
    }

    #[derive(Debug, thiserror::Error)]
    #[error("cannot load")]
    struct LoadFailed(#[source] io::Error);

    /// The reply of an agent that can set no run up.
    async fn reply_to(message: ToAgent) -> FromAgent {
        let (to_agent, inbox) = mpsc::channel(1);
        let (outbox, mut replies) = mpsc::channel(1);
        let prepare = |_| async { Err(LoadFailed(io::Error::other("the disk is full")).into()) };
        let serving = serve(
            prepare,
            RunAsUser::default(),
            Default::default(),
            inbox,
            outbox,
        );
        let asking = async move {
            to_agent.send(message).await.unwrap();
            replies.recv().await.unwrap().message
        };
        tokio::join!(serving, asking).1
    }

    #[tokio::test]
    async fn a_run_that_cannot_be_set_up_is_refused_with_every_cause() {
        let reply = reply_to(ToAgent::Prepare {
            run: RUN,
            probes: Vec::new(),
        })
        .await;
        let reason = "cannot load: the disk is full".to_owned();
        assert_eq!(reply, FromAgent::Refused { run: RUN, reason });
    }

    #[tokio::test]
    async fn a_test_of_an_unknown_run_gets_no_verdict() {
        let lease = Lease(1);
        let assignment = Assignment {
            run: RUN,
            lease,
            test: 0,
            slot: 0,
            is_limited: false,
        };
        let end = AttemptEnd::HostFault(UnknownTest::Unnamed.to_string());
        let reply = reply_to(ToAgent::Start(assignment)).await;
        assert_eq!(
            reply,
            FromAgent::Ended {
                run: RUN,
                lease,
                end
            }
        );
    }
}
