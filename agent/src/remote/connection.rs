//! Keeps a link to the coordinator, and passes messages between it and the slots. The lease table
//! takes note of each, and decides whether it goes on.

use std::future::pending;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use relux_files::pipe::splice;
use relux_model::agent::{FromAgent, Register, ToAgent};
use relux_wire::Version;
use relux_wire::messages::{Instruction, Welcome};
use relux_wire::net::{self, ConnectError, Link, LinkError, Receiver, Role, Sender, Stream};
use relux_wire::request::Answer;
use tokio::sync::{Mutex, mpsc, watch};
use tokio::time::{Instant, sleep};
use tracing::Instrument;

use super::{AgentError, RemoteAgent, ShutdownMode};
use crate::{AttachRegistry, Outgoing};

/// Each agent waits a random time from this range between attempts, so that a fleet does not come
/// back all at once.
const RECONNECT_PAUSE_MS: std::ops::Range<u64> = 100..1000;

/// An agent's connection to its coordinator, over as many links as it takes.
pub(super) struct Connection {
    agent: Arc<RemoteAgent>,
    to_slots: mpsc::Sender<Instruction>,
    /// The sending half of the control stream. It stays locked from the listing of what the agent
    /// holds until the welcome, so that no message falls between two links.
    control: Mutex<Option<Sender>>,
    shutdown: watch::Receiver<ShutdownMode>,
}

/// A link on which the coordinator has taken the agent on.
struct Registration {
    link: Link,
    control: Receiver,
    welcome: Welcome,
}

/// The loss of the last link.
#[derive(Clone, Copy)]
struct Outage {
    since: Instant,
    /// As [`Welcome::fence_after`].
    fence_after: Duration,
}

/// Why the agent has stopped listening on a link.
enum LinkEnd {
    Drained,
    Dismissed(String),
    Failed(LinkError),
}

impl Connection {
    pub fn new(
        agent: Arc<RemoteAgent>,
        to_slots: mpsc::Sender<Instruction>,
        shutdown: watch::Receiver<ShutdownMode>,
    ) -> Self {
        Self {
            agent,
            to_slots,
            control: Mutex::new(None),
            shutdown,
        }
    }

    /// Serves until the agent is to end. The slots' inbox then closes, and they stop their tests.
    pub async fn run(
        self,
        from_slots: mpsc::Receiver<Outgoing>,
        on_link: impl Fn(bool),
    ) -> Result<(), AgentError> {
        let ending = tokio::select! {
            ending = self.stay_linked(on_link) => ending,
            () = self.send_all(from_slots) => Ok(()),
            () = self.asked_to(ShutdownMode::Abandon) => Ok(()),
        };
        // This comes before the tests are stopped: their verdicts must not count, and other agents
        // can take them over at once.
        if let Some(link) = self.agent.link.send_replace(None) {
            link.close("it was shut down").await;
        }
        ending
    }

    async fn asked_to(&self, mode: ShutdownMode) {
        let mut shutdown = self.shutdown.clone();
        // If whoever could ask is gone, the process is ending, which counts as being asked.
        let _ = shutdown.wait_for(|asked| *asked >= mode).await;
    }

    async fn stay_linked(&self, on_link: impl Fn(bool)) -> Result<(), AgentError> {
        let mut outage = None;
        loop {
            let Registration {
                link,
                control,
                welcome,
            } = tokio::select! {
                joined = self.join(outage) => joined?,
                never = self.fence_when_due(outage) => never,
                () = self.drained_without_link() => return Ok(()),
            };
            warn_of_fallbacks(&link);
            self.agent.link.send_replace(Some(link.clone()));
            on_link(true);
            let attach_registry = self.agent.attach_registry.clone();
            tokio::spawn(accept_attach_requests(link.clone(), attach_registry).in_current_span());

            let end = tokio::select! {
                end = self.receive_all(control) => end,
                never = self.announce_draining() => never,
            };
            let error = match end {
                LinkEnd::Drained => return Ok(()),
                LinkEnd::Dismissed(fault) => return Err(AgentError::Dismissed(fault)),
                LinkEnd::Failed(error) => error,
            };
            tracing::warn!(
                %error,
                "lost the coordinator; the running tests go on while it is dialled again"
            );
            on_link(false);
            if self.agent.config.dials_by_stdio {
                return Err(AgentError::Lost(error));
            }
            outage = Some(Outage {
                since: Instant::now(),
                fence_after: welcome.fence_after,
            });
            self.give_up_link(&link).await;
        }
    }

    async fn give_up_link(&self, link: &Link) {
        self.agent.link.send_replace(None);
        link.close("").await;
        *self.control.lock().await = None;
        let messages = self.agent.lease_table().link_lost();
        tell_slots(&self.to_slots, messages).await;
    }

    /// Dials and registers. Only after an `outage` is a failed attempt repeated.
    async fn join(&self, outage: Option<Outage>) -> Result<Registration, AgentError> {
        let reconnect_for = self.agent.config.reconnect_for;
        let may_retry = || outage.is_some_and(|outage| outage.since.elapsed() < reconnect_for);
        loop {
            if outage.is_some() {
                sleep(Duration::from_millis(fastrand::u64(RECONNECT_PAUSE_MS))).await;
            }
            let (link, control) = match self.dial().await {
                Ok(connected) => connected,
                Err(ConnectError::Unreachable { .. }) if may_retry() => {
                    tracing::info!("still trying to reach the coordinator");
                    continue;
                }
                Err(error) => return Err(error.into()),
            };
            match self.register(link, control).await {
                Ok(registration) => return Ok(registration),
                Err(error) if may_retry() => tracing::info!(%error, "lost the coordinator again"),
                Err(error) => return Err(AgentError::Register(error)),
            }
        }
    }

    async fn dial(&self) -> Result<(Link, Stream), ConnectError> {
        let config = &self.agent.config;
        if config.dials_by_stdio {
            let stdio = tokio::io::join(tokio::io::stdin(), tokio::io::stdout());
            net::connect_over(stdio, &config.coordinator, &config.token, Role::Agent).await
        } else {
            net::connect(&config.coordinator, &config.token, Role::Agent).await
        }
    }

    async fn register(&self, link: Link, mut stream: Stream) -> Result<Registration, LinkError> {
        let mut control = self.control.lock().await;
        let register = Register {
            info: self.agent.config.info.clone(),
            resume_state: self.agent.lease_table().resume_state(),
        };
        stream.sender.send(&register).await?;
        let welcome = stream.receiver.expect().await?;
        *control = Some(stream.sender);
        Ok(Registration {
            link,
            control: stream.receiver,
            welcome,
        })
    }

    /// Once the outage has lasted too long, ends whatever claims a share of a fleet-wide limit.
    async fn fence_when_due(&self, outage: Option<Outage>) -> ! {
        if let Some(outage) = outage {
            sleep(outage.fence_after).await;
            let agent = self.agent.clone();
            let to_slots = self.to_slots.clone();
            // A task of its own, so that a link which comes just now cannot cut it short.
            tokio::spawn(async move {
                let messages = agent.lease_table().fence();
                tell_slots(&to_slots, messages).await;
            });
        }
        pending().await
    }

    /// Resolves if a draining agent may go without a link: that is, with no results to hand in.
    async fn drained_without_link(&self) {
        self.asked_to(ShutdownMode::Drain).await;
        let has_leases = !self.agent.lease_table().resume_state().leases.is_empty();
        if has_leases {
            pending::<()>().await;
        }
    }

    async fn announce_draining(&self) -> ! {
        self.asked_to(ShutdownMode::Drain).await;
        self.agent.report(FromAgent::Draining).await;
        pending().await
    }

    /// Passes the coordinator's messages to the slots.
    async fn receive_all(&self, mut control: Receiver) -> LinkEnd {
        loop {
            let instruction: Instruction = match control.receive().await {
                Ok(instruction) => instruction,
                Err(error) if error.is_unknown_kind() => {
                    tracing::warn!(%error, "ignored a message from a newer coordinator");
                    continue;
                }
                Err(error) => return LinkEnd::Failed(error),
            };
            if let ToAgent::Shutdown { fault } = instruction.message {
                return fault.map_or(LinkEnd::Drained, LinkEnd::Dismissed);
            }
            let concerns_slots = self.agent.lease_table().note_incoming(&instruction.message);
            if concerns_slots {
                tell_slots(&self.to_slots, [instruction]).await;
            }
        }
    }

    /// Passes the slots' messages to the coordinator. With no link, results go into the spool and
    /// all else is dropped: the next registration will tell the coordinator enough.
    async fn send_all(&self, mut from_slots: mpsc::Receiver<Outgoing>) {
        while let Some(Outgoing { message, files }) = from_slots.recv().await {
            let mut control = self.control.lock().await;
            let concerns_coordinator = self.agent.lease_table().note_outgoing(&message);
            if !concerns_coordinator {
                continue;
            }

            let ended = match message {
                FromAgent::Ended { lease, .. } => self.agent.lease_table().held(lease),
                _ => None,
            };
            if let Some(assignment) = ended {
                if let Some(files) = files {
                    let upload = self
                        .agent
                        .clone()
                        .deliver_result(assignment, message, files);
                    tokio::spawn(upload.in_current_span());
                    continue;
                }
                self.agent.lease_table().settle(assignment.lease);
            } else if let FromAgent::Collected { run, .. } = message
                && let Some(files) = files
            {
                let upload = self.agent.clone().deliver_shared_files(run, files);
                tokio::spawn(upload.in_current_span());
                continue;
            }

            if let Some(sender) = &mut *control
                && let Err(error) = sender.send(&message).await
                && let Some(link) = self.agent.link.send_replace(None)
            {
                link.close(&error.to_string()).await;
            }
        }
    }
}

impl RemoteAgent {
    /// Sends the coordinator a message, by the same way as the slots do.
    pub(super) async fn report(&self, message: FromAgent) {
        // This fails only once the agent is ending.
        let _ = self.outbox.send(message.into()).await;
    }
}

async fn tell_slots(
    to_slots: &mpsc::Sender<Instruction>,
    messages: impl IntoIterator<Item = impl Into<Instruction>>,
) {
    for message in messages {
        if to_slots.send(message.into()).await.is_err() {
            tracing::warn!("the slots no longer take messages");
        }
    }
}

fn warn_of_fallbacks(link: &Link) {
    if link.is_tunnelled() {
        tracing::warn!("UDP does not get through to the coordinator, so this agent uses TCP");
    }
    if link.version() != Version::NEWEST {
        tracing::warn!(
            version = link.version().number(),
            "the coordinator is of an older release, so this agent speaks its protocol version"
        );
    }
}

/// Serves each stream that the coordinator opens. It ends with the link.
async fn accept_attach_requests(link: Link, attach_registry: AttachRegistry) {
    while let Ok(stream) = link.accept().await {
        let attach_registry = attach_registry.clone();
        let session = async move {
            if let Err(error) = serve_attach(stream, &attach_registry).await {
                tracing::debug!(%error, "an attach session has ended");
            }
        };
        tokio::spawn(session.in_current_span());
    }
}

/// Joins the stream to the test that it asks for.
async fn serve_attach(mut stream: Stream, attach_registry: &AttachRegistry) -> io::Result<()> {
    let entered = match stream.receiver.expect().await {
        Ok(request) => attach_registry
            .enter(request)
            .map_err(|refusal| refusal.to_string()),
        Err(error) if error.is_unknown_kind() => Err(format!("{error}; upgrade the agent")),
        Err(error) => return Err(error.into()),
    };
    match entered {
        Ok(pipe) => {
            stream.sender.send(&Answer::Ok(())).await?;
            splice(stream.into_pipe(), pipe).await
        }
        Err(refusal) => Ok(stream.sender.send(&Answer::<()>::Err(refusal)).await?),
    }
}
