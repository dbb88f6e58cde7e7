//! The coordinator's end of an agent's link: its control stream, and a task for each transfer.

use std::io::{self, Read};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use relux_files::{BlobError, BlobStore, MAX_BUNDLE_BYTES, TransferError, bundle, serve_tree};
use relux_model::Bundle;
use relux_model::agent::{AgentInfo, AgentInfoError, FromAgent, Register, ToAgent};
use relux_model::ids::{Instance, RunKey};
use relux_model::plan::TestIndex;
use relux_scheduler::{AgentId, Input};
use relux_wire::messages::{Instruction, Receipt, TestName, TransferRequest, Welcome};
use relux_wire::net::{
    BlockingReceiver, BlockingSender, Link, LinkError, Receiver, Sender, Stream,
};
use relux_wire::request::{Answer, Grant};
use relux_wire::{Version, capabilities};
use tokio::sync::mpsc;
use tokio::task::{JoinError, spawn_blocking};
use tracing::Instrument;

use super::Shared;
use super::live::LiveRun;
use super::metrics::Flow;
use crate::state::pool_of;

/// Why an agent's session has ended.
#[derive(Debug, thiserror::Error)]
pub(super) enum SessionEnd {
    #[error(transparent)]
    Link(#[from] LinkError),
    #[error(transparent)]
    Invalid(#[from] AgentInfoError),
    /// The scheduler has dropped the agent's queue, which it does once that is full.
    #[error("it stopped taking messages")]
    QueueClosed,
}

/// Why a transfer to or from an agent has failed.
#[derive(Debug, thiserror::Error)]
enum TransferFailure {
    #[error(transparent)]
    Link(#[from] LinkError),
    #[error(transparent)]
    Tree(#[from] TransferError),
    #[error(transparent)]
    Blob(#[from] BlobError),
    #[error(transparent)]
    Stream(#[from] io::Error),
    #[error(transparent)]
    Panicked(#[from] JoinError),
}

/// An agent that has joined, for as long as its link lasts.
struct AgentSession {
    shared: Arc<Shared>,
    agent: AgentId,
    info: AgentInfo,
}

/// Takes an agent on, and serves it until its link ends.
pub(super) async fn serve(
    shared: &Arc<Shared>,
    link: &Link,
    mut control: Stream,
    grant: &Grant,
) -> Result<(), SessionEnd> {
    let mut register: Register = control.receiver.expect().await?;
    complete_info(&mut register.info, grant);
    register.info.validate()?;

    let info = register.info.clone();
    tracing::info!(
        agent = info.name,
        slots = info.slots,
        peer = %link.peer(),
        over = if link.is_tunnelled() { "TCP" } else { "UDP" },
        build = info.build,
        "agent joined"
    );
    let (agent, queue) = shared.scheduler.join(register).await;
    let span = tracing::debug_span!("agent", agent = info.name);
    let session = Arc::new(AgentSession {
        shared: shared.clone(),
        agent,
        info,
    });
    Err(session.run(link, control, queue).instrument(span).await)
}

/// Fills in what the coordinator decides of an agent, whatever the agent has said.
fn complete_info(info: &mut AgentInfo, grant: &Grant) {
    info.pool = pool_of(grant).map(str::to_owned);
    if let Some(pool) = &info.pool {
        // So that it cannot pass for an agent that serves other runs.
        info.instance = Instance::of(&[pool.as_bytes(), &info.instance.0.to_le_bytes()]);
    }
    info.capabilities
        .extend(capabilities::of_coordinator_alone());
}

impl AgentSession {
    async fn run(
        self: Arc<Self>,
        link: &Link,
        control: Stream,
        queue: mpsc::Receiver<ToAgent>,
    ) -> SessionEnd {
        let shared = &self.shared;
        shared.agents.add(self.agent, link, self.info.instance);
        let mut has_drained = false;
        let end = tokio::select! {
            sent = self.send_all(control.sender, queue, &mut has_drained) => match sent {
                Ok(()) => SessionEnd::QueueClosed,
                Err(error) => error.into(),
            },
            error = self.receive_all(control.receiver) => error.into(),
            error = self.accept_transfers(link) => error.into(),
        };

        let reason = end.to_string();
        tracing::info!(agent = self.info.name, reason, "agent left");
        shared.agents.remove(self.agent);
        // The agent is not lost: it stays on the roster, and keeps its tests, for the next start.
        if shared.is_closing.load(Ordering::SeqCst) {
            return end;
        }
        if !has_drained {
            shared.metrics.count_lost_agent();
            shared
                .agents
                .note_lost(self.info.name.clone(), reason.clone());
        }
        let agent = self.agent;
        shared
            .scheduler
            .input(Input::AgentLost { agent, reason })
            .await;
        end
    }

    /// Passes the scheduler's messages to the agent, until the queue closes.
    async fn send_all(
        &self,
        mut sender: Sender,
        mut queue: mpsc::Receiver<ToAgent>,
        has_drained: &mut bool,
    ) -> Result<(), LinkError> {
        let fence_after = self.shared.config.agent_timeout;
        sender.send(&Welcome { fence_after }).await?;
        while let Some(message) = queue.recv().await {
            if matches!(message, ToAgent::Shutdown { fault: None }) {
                *has_drained = true;
            }
            let names = match sender.version() {
                Version::V1 => None,
                Version::V2 => self.names_in(&message),
            };
            sender.send(&Instruction { message, names }).await?;
        }
        Ok(())
    }

    /// The names of the tests that `message` is about. If its run has ended meanwhile there are
    /// none, and the agent then runs nothing.
    fn names_in(&self, message: &ToAgent) -> Option<Vec<TestName>> {
        let (run, tests) = message.tests()?;
        let run = self.shared.live.get(run)?;
        tests.iter().map(|&test| name_of(&run, test)).collect()
    }

    /// Passes the agent's messages to the scheduler, until the link fails.
    async fn receive_all(&self, mut receiver: Receiver) -> LinkError {
        loop {
            match receiver.receive().await {
                Ok(message) => {
                    let input = Input::FromAgent {
                        agent: self.agent,
                        message,
                        bundle: None,
                    };
                    self.shared.scheduler.input(input).await;
                }
                Err(error) if error.is_unknown_kind() => {
                    tracing::warn!(%error, "ignored a message from a newer agent");
                }
                Err(error) => return error,
            }
        }
    }

    async fn accept_transfers(self: &Arc<Self>, link: &Link) -> LinkError {
        loop {
            let stream = match link.accept().await {
                Ok(stream) => stream,
                Err(error) => return error,
            };
            let session = self.clone();
            let transfer = async move {
                // The agent learns of a failure from its stream, and reports it.
                if let Err(error) = session.transfer(stream).await {
                    tracing::debug!(%error, "a transfer failed");
                }
            };
            tokio::spawn(transfer.in_current_span());
        }
    }

    async fn transfer(&self, mut stream: Stream) -> Result<(), TransferFailure> {
        let request = match stream.receiver.expect().await {
            Ok(request) => request,
            Err(error) if error.is_unknown_kind() => {
                tracing::warn!(%error, "refused a transfer from a newer agent");
                let refusal: Answer<()> = Err(format!("{error}; upgrade the coordinator"));
                return Ok(stream.sender.send(&refusal).await?);
            }
            Err(error) => return Err(error.into()),
        };
        match request {
            TransferRequest::Download { run } => {
                let span = tracing::debug_span!("run", key = run.0);
                self.send_suite(run, stream).instrument(span).await
            }
            TransferRequest::Input {
                run,
                test,
                name,
                has_copy,
            } => {
                let output = self
                    .own_run(run)
                    .and_then(|run| output_of(&run, test, name.as_ref()));
                self.send_input(output, has_copy, stream).await
            }
            TransferRequest::Deliver {
                run,
                message,
                bundle,
            } => self.take_delivery(run, message, bundle, stream).await,
        }
    }

    /// The run with this key, if it is under way and this agent may know of it.
    fn own_run(&self, run: RunKey) -> Option<Arc<LiveRun>> {
        let run = self.shared.live.get(run)?;
        self.info.serves(run.pool.as_deref()).then_some(run)
    }

    async fn send_suite(&self, run: RunKey, mut stream: Stream) -> Result<(), TransferFailure> {
        let job = self.own_run(run).and_then(|run| run.job.clone());
        stream.sender.send(&job).await?;
        if job.is_none() {
            return Ok(());
        }

        let mut blobs = self.shared.state.blobs.clone();
        let send_files = move |from: &mut BlockingReceiver, to: &mut BlockingSender| {
            serve_tree(from, to, &mut blobs)?;
            Ok::<_, TransferFailure>(to.bytes)
        };
        match stream.blocking(send_files).await {
            Ok(bytes) => self.shared.metrics.count_bytes(Flow::SuitesOut, bytes),
            Err(error) => tracing::warn!(%error, "a download failed"),
        }
        Ok(())
    }

    async fn send_input(
        &self,
        output: Option<TestOutput>,
        has_copy: bool,
        mut stream: Stream,
    ) -> Result<(), TransferFailure> {
        let answer: Answer<Option<Bundle>> = match &output {
            None => Err("the coordinator does not have them".to_owned()),
            Some(output) if has_copy && output.holder == self.info.instance => Ok(None),
            Some(output) => Ok(Some(output.bundle)),
        };
        stream.sender.send(&answer).await?;

        if let Some(output) = output
            && let Ok(Some(bundle)) = answer
        {
            self.shared
                .metrics
                .count_bytes(Flow::ResultsOut, bundle.size);
            let send = move |_: &mut BlockingReceiver, to: &mut BlockingSender| {
                Ok(output.store.read_into(&bundle.digest, to)?)
            };
            return stream.blocking(send).await;
        }
        Ok(())
    }

    /// The scheduler hears of a result only once its files are safe here, so no verdict is ever
    /// without its logs. The agent hears only once the verdict is safe too.
    async fn take_delivery(
        &self,
        run: RunKey,
        message: FromAgent,
        bundle: Bundle,
        stream: Stream,
    ) -> Result<(), TransferFailure> {
        let shared = &self.shared;
        let Stream {
            mut sender,
            receiver,
        } = stream;
        let limit = shared.config.max_store.min(MAX_BUNDLE_BYTES);
        let is_too_large = bundle.size > limit;
        // The files of a run that is over, or that are refused, are not wanted.
        let store = match self.own_run(run) {
            Some(run) if !is_too_large => Some(run.results.clone()),
            _ => None,
        };

        let mut offset = 0;
        if bundle::is_large(&bundle) {
            offset = match &store {
                Some(store) => store.begun(&bundle.digest).min(bundle.size),
                None => bundle.size,
            };
            sender.send(&offset).await?;
        }
        let from = receiver.into_blocking();
        let mut receipt =
            spawn_blocking(move || store_bundle(store, bundle, offset, from)).await??;
        if is_too_large {
            receipt = Err(format!(
                "they are over its limit of {limit} bytes (--max-store)"
            ));
        }

        if receipt.is_ok() {
            shared.note_stored(bundle.size);
            shared
                .metrics
                .count_bytes(Flow::ResultsIn, bundle.size - offset);
            let input = Input::FromAgent {
                agent: self.agent,
                message,
                bundle: Some(bundle),
            };
            if !shared.scheduler.input_recorded(input).await {
                // The coordinator is stopping. With no receipt, the agent keeps the result.
                return Ok(());
            }
        }
        Ok(sender.send(&receipt).await?)
    }
}

/// Reads a bundle's bytes from `offset` on, into `store` if there is one. They are read to their
/// end in any case, since the agent looks for its receipt only then.
fn store_bundle(
    store: Option<BlobStore>,
    bundle: Bundle,
    offset: u64,
    from: BlockingReceiver,
) -> io::Result<Receipt> {
    let mut bytes = from.take(bundle.size - offset);
    let stored = match store {
        Some(store) => store.put(&bundle.digest, bundle.size, offset, &mut bytes),
        None => Ok(()),
    };
    io::copy(&mut bytes, &mut io::sink())?;
    Ok(stored.map_err(|error| error.to_string()))
}

/// The log folder of a test that has ended.
struct TestOutput {
    /// The agent whose attempt counted.
    holder: Instance,
    bundle: Bundle,
    store: BlobStore,
}

/// The output of the test that an agent has at `position`, and calls `name` if it can say.
fn output_of(run: &LiveRun, position: TestIndex, name: Option<&TestName>) -> Option<TestOutput> {
    let test = match name {
        Some(name) => find_test(run, position, name)?,
        None => position,
    };
    let (holder, bundle) = run.output(test)?;
    Some(TestOutput {
        holder,
        bundle,
        store: run.results.clone(),
    })
}

fn name_of(run: &LiveRun, test: TestIndex) -> Option<TestName> {
    Some(TestName {
        id: run.test_ids.get(test)?.clone(),
        log_dir: run.log_dirs.get(test)?.clone(),
    })
}

/// The position in the plan of the test with this name. That is nearly always the `likely` one.
fn find_test(run: &LiveRun, likely: TestIndex, name: &TestName) -> Option<TestIndex> {
    let has_name = |&test: &TestIndex| {
        run.log_dirs.get(test) == Some(&name.log_dir) && run.test_ids.get(test) == Some(&name.id)
    };
    std::iter::once(likely)
        .chain(0..run.test_ids.len())
        .find(has_name)
}
