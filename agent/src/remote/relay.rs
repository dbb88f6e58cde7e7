//! Keeps a link to the coordinator, and passes messages between it and the slots by way of the ledger.

use std::future::pending;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use relux_files::pipe::splice;
use relux_model::agent::{FromAgent, Register, ToAgent};
use relux_wire::messages::Welcome;
use relux_wire::net::{self, ConnectError, Link, Receiver, Role, Sender, Stream};
use tokio::sync::{Mutex, mpsc, watch};
use tokio::time::{Instant, sleep};

use super::{Agent, ShutdownMode};
use crate::{AttachRegistry, Outgoing};

/// Each agent waits a random part of this between attempts, so that a fleet does not come back all at once.
const RECONNECT_PAUSE_MS: std::ops::Range<u64> = 100..1000;

pub(super) struct Relay {
    agent: Arc<Agent>,
    orders: mpsc::Sender<ToAgent>,
    /// Held from listing the holdings until the welcome, so that no message falls between two links.
    control: Mutex<Option<Sender>>,
    shutdown: watch::Receiver<ShutdownMode>,
}

/// Ends with the link.
async fn receive_visitors(link: Link, attach_registry: AttachRegistry) {
    while let Ok(mut stream) = link.accept().await {
        let attach_registry = attach_registry.clone();
        tokio::spawn(async move {
            let entered = attach_registry.enter(stream.receiver.expect().await?);
            stream
                .sender
                .send(&entered.as_ref().map(drop).map_err(String::clone))
                .await?;
            splice(stream.into_pipe(), entered.map_err(io::Error::other)?).await
        });
    }
}

impl Relay {
    pub fn new(
        agent: Arc<Agent>,
        orders: mpsc::Sender<ToAgent>,
        shutdown: watch::Receiver<ShutdownMode>,
    ) -> Self {
        Self {
            agent,
            orders,
            control: Mutex::new(None),
            shutdown,
        }
    }

    /// When it returns, the slots' orders end, and so they stop their tests.
    pub async fn run(
        self,
        outgoing: mpsc::Receiver<Outgoing>,
        on_link: impl Fn(bool),
    ) -> Result<()> {
        let ending = tokio::select! {
            ending = self.stay_linked(on_link) => ending,
            () = self.speak(outgoing) => Ok(()),
            () = self.asked_to(ShutdownMode::Abandon) => Ok(()),
        };
        // Before the tests are stopped: their verdicts must not count, and others can take them over at once.
        if let Some(link) = self.agent.link.send_replace(None) {
            link.close("it was shut down").await;
        }
        ending
    }

    async fn asked_to(&self, level: ShutdownMode) {
        let _ = self
            .shutdown
            .clone()
            .wait_for(|asked| *asked >= level)
            .await;
    }

    async fn stay_linked(&self, on_link: impl Fn(bool)) -> Result<()> {
        let mut loss: Option<(Instant, Duration)> = None;
        loop {
            let (link, receiver, welcome) = tokio::select! {
                joined = self.join(loss.map(|(at, _)| at)) => joined?,
                never = self.fence_after(loss.map_or(Duration::MAX, |(_, patience)| patience)) => never,
                () = self.drained_alone() => return Ok(()),
            };
            if link.is_tunnelled() {
                tracing::warn!(
                    "UDP does not get through to the coordinator, so this agent uses TCP"
                );
            }
            self.agent.link.send_replace(Some(link.clone()));
            on_link(true);
            tokio::spawn(receive_visitors(
                link.clone(),
                self.agent.attach_registry.clone(),
            ));
            let drain = async {
                self.asked_to(ShutdownMode::Drain).await;
                let _ = self.agent.outbox.send(FromAgent::Draining.into()).await;
                pending().await
            };
            let error = tokio::select! {
                heard = self.listen(receiver) => match heard {
                    Ok(None) => return Ok(()),
                    Ok(Some(fault)) => return Err(anyhow!("the coordinator has dismissed this agent: {fault}")),
                    Err(error) => error,
                },
                never = drain => never,
            };
            tracing::warn!(%error, "lost the coordinator; the running tests go on while it is dialled again");
            on_link(false);
            ensure!(
                !self.agent.config.dials_by_stdio,
                "lost the coordinator: {error}"
            );
            loss = Some((Instant::now(), welcome.fence_after));
            self.agent.link.send_replace(None);
            link.close("").await;
            *self.control.lock().await = None;
            let orders = self.agent.lease_table().link_lost();
            self.pass_on(orders).await;
        }
    }

    async fn join(&self, lost_at: Option<Instant>) -> Result<(Link, Receiver, Welcome)> {
        let config = &self.agent.config;
        let may_retry = || lost_at.is_some_and(|at| at.elapsed() < config.reconnect_for);
        loop {
            if lost_at.is_some() {
                sleep(Duration::from_millis(fastrand::u64(RECONNECT_PAUSE_MS))).await;
            }
            let connected = if config.dials_by_stdio {
                let stdio = tokio::io::join(tokio::io::stdin(), tokio::io::stdout());
                net::connect_over(stdio, &config.coordinator, &config.token, Role::Agent).await
            } else {
                net::connect(&config.coordinator, &config.token, Role::Agent).await
            };
            match connected {
                Err(ConnectError::Unreachable { .. }) if may_retry() => {
                    tracing::info!("still trying to reach the coordinator")
                }
                Err(error) => return Err(error.into()),
                Ok((link, control)) => match self.enlist(control).await {
                    Err(error) if may_retry() => {
                        tracing::info!(%error, "lost the coordinator again")
                    }
                    enlisted => {
                        return Ok(enlisted.map(|(receiver, welcome)| (link, receiver, welcome))?);
                    }
                },
            }
        }
    }

    async fn enlist(
        &self,
        Stream {
            mut sender,
            mut receiver,
        }: Stream,
    ) -> io::Result<(Receiver, Welcome)> {
        let mut control = self.control.lock().await;
        let enlist = Register {
            info: self.agent.config.info.clone(),
            resume_state: self.agent.lease_table().resume_state(),
        };
        sender.send(&enlist).await?;
        let welcome = receiver.expect().await?;
        *control = Some(sender);
        Ok((receiver, welcome))
    }

    async fn fence_after(&self, patience: Duration) -> ! {
        sleep(patience).await;
        let (agent, slots) = (self.agent.clone(), self.orders.clone());
        // A task of its own, so that a link which comes just now cannot cut it short.
        tokio::spawn(async move {
            let orders = agent.lease_table().fence();
            for order in orders {
                let _ = slots.send(order).await;
            }
        });
        pending().await
    }

    /// With no link, a draining agent stays only if it has results to hand in.
    async fn drained_alone(&self) {
        self.asked_to(ShutdownMode::Drain).await;
        if !self.agent.lease_table().resume_state().leases.is_empty() {
            pending::<()>().await;
        }
    }

    async fn pass_on(&self, orders: Vec<ToAgent>) {
        for order in orders {
            let _ = self.orders.send(order).await;
        }
    }

    /// Returns when the agent is dismissed, with the fault if there is one.
    async fn listen(&self, mut receiver: Receiver) -> io::Result<Option<String>> {
        loop {
            match receiver.receive().await? {
                ToAgent::Shutdown { fault } => return Ok(fault),
                order if self.agent.lease_table().order(&order) => self.pass_on(vec![order]).await,
                _ => {}
            }
        }
    }

    /// With no link, results go into the spool and all else is dropped: the holdings will tell the coordinator enough.
    async fn speak(&self, mut outgoing: mpsc::Receiver<Outgoing>) {
        while let Some(Outgoing { message, files }) = outgoing.recv().await {
            let (mut control, agent) = (self.control.lock().await, self.agent.clone());
            if !agent.lease_table().report(&message) {
                continue;
            }
            let ended = if let FromAgent::Ended { lease, .. } = message {
                agent.lease_table().held(lease)
            } else {
                None
            };
            match (files, ended, &message) {
                (Some(files), Some(order), _) => {
                    drop(tokio::spawn(agent.deliver_result(order, message, files)))
                }
                (Some(files), None, FromAgent::Collected { run, .. }) => {
                    drop(tokio::spawn(agent.deliver_share(*run, files)))
                }
                _ => {
                    ended
                        .into_iter()
                        .for_each(|order| agent.lease_table().settle(order.lease));
                    if let Some(sender) = &mut *control
                        && let Err(error) = sender.send(&message).await
                        && let Some(link) = agent.link.send_replace(None)
                    {
                        link.close(&error.to_string()).await;
                    }
                }
            }
        }
    }
}
