//! Runs the scheduler against a real clock. Its events go to a [`Journal`] before any of its orders go to an agent.
//!
//! The exception is an offer, which commits to nothing. So while slots live on offers, many events share one write.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use anyhow::{Context, Result};
use relux_model::agent::{Register, ToAgent};
use relux_model::event::{Event, EventKind};
use relux_model::ids::RunKey;
use relux_model::plan::Plan;
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinHandle;
use tokio::time::{Instant, timeout_at};

use relux_scheduler::{Action, AgentId, Input, Scheduler};

/// Those who send inputs wait when this many are queued. All that are queued share one write to the journal.
const INPUT_QUEUE: usize = 1024;

/// The hub never waits for a receiver. Each queue has room for all that can be outstanding: per slot or per test, plus
/// this much for notices and for messages about runs.
const QUEUE_SLACK: usize = 16 << 10;
const ORDERS_PER_SLOT: usize = 4;
const EVENTS_PER_TEST: usize = 8;

/// Progress is dropped for a local console that is this many events behind.
const PROGRESS_BACKLOG: usize = 256;

/// Takes the events of every run, all of one call or none. An error ends the hub.
pub trait Journal: Send + 'static {
    /// How long an event may wait for others, if no order waits for it.
    const PATIENCE: Duration;

    /// Comes at once, and so before any offer that follows from the event.
    fn notice(&mut self, _run: RunKey, _event: &Event) {}

    fn record(&mut self, events: Vec<(RunKey, Event)>) -> Result<()>;
}

/// For a hub with the one run `plan`, whose events need not outlast the process.
pub fn passing_journal(plan: &Plan) -> (impl Journal + use<>, mpsc::Receiver<Event>) {
    mpsc::channel(plan.tests.len() * EVENTS_PER_TEST + QUEUE_SLACK)
}

impl Journal for mpsc::Sender<Event> {
    const PATIENCE: Duration = Duration::ZERO;

    fn record(&mut self, events: Vec<(RunKey, Event)>) -> Result<()> {
        let is_behind = self.max_capacity() - self.capacity() >= PROGRESS_BACKLOG;
        let mut wanted = events
            .into_iter()
            .filter(|(_, event)| !(is_behind && event.kind.is_fleeting()));
        wanted.try_for_each(|(_, event)| {
            self.try_send(event)
                .ok()
                .context("nobody takes the run's events")
        })
    }
}

enum Message {
    Input(Input, Option<oneshot::Sender<()>>),
    Join(AgentId, Register, mpsc::Sender<ToAgent>),
    Look(Box<dyn FnOnce(&Scheduler) + Send>),
}

/// A handle on the scheduler's task, which ends when the last clone is dropped.
#[derive(Clone)]
pub struct SchedulerHandle {
    messages: mpsc::Sender<Message>,
    last_agent: Arc<AtomicU64>,
}

impl SchedulerHandle {
    pub fn start(scheduler: Scheduler, journal: impl Journal) -> (Self, JoinHandle<Result<()>>) {
        let (messages, inbox) = mpsc::channel(INPUT_QUEUE);
        let router = Router {
            scheduler,
            agents: BTreeMap::new(),
            epoch: Instant::now(),
        };
        (
            Self {
                messages,
                last_agent: Arc::default(),
            },
            tokio::spawn(router.serve(inbox, journal)),
        )
    }

    /// The caller passes on what comes from the receiver, and ends with [`Input::AgentLost`].
    pub async fn join(&self, enlist: Register) -> (AgentId, mpsc::Receiver<ToAgent>) {
        let agent = AgentId(self.last_agent.fetch_add(1, Ordering::Relaxed) + 1);
        let (sender, receiver) = mpsc::channel(enlist.info.slots * ORDERS_PER_SLOT + QUEUE_SLACK);
        self.post(Message::Join(agent, enlist, sender)).await;
        (agent, receiver)
    }

    pub async fn input(&self, input: Input) {
        self.post(Message::Input(input, None)).await;
    }

    /// Returns once all that follows from the input is in the journal, with false if it never will be.
    pub async fn input_recorded(&self, input: Input) -> bool {
        let (recorded, is_recorded) = oneshot::channel();
        self.post(Message::Input(input, Some(recorded))).await;
        is_recorded.await.is_ok()
    }

    /// `look` holds every decision up, so it must be quick. The default stands in once the hub has ended.
    pub async fn look<T: Default + Send + 'static>(
        &self,
        look: impl FnOnce(&Scheduler) -> T + Send + 'static,
    ) -> T {
        let (reply, replied) = oneshot::channel();
        self.post(Message::Look(Box::new(|scheduler| {
            drop(reply.send(look(scheduler)))
        })))
        .await;
        replied.await.unwrap_or_default()
    }

    async fn post(&self, message: Message) {
        // If the task is gone, so are the senders of every receiver, which is how their holders find out.
        let _ = self.messages.send(message).await;
    }
}

struct Router {
    scheduler: Scheduler,
    agents: BTreeMap<AgentId, mpsc::Sender<ToAgent>>,
    epoch: Instant,
}

impl Router {
    async fn serve<J: Journal>(
        mut self,
        mut inbox: mpsc::Receiver<Message>,
        mut journal: J,
    ) -> Result<()> {
        let (mut events, mut waiting, mut due) = (Vec::new(), Vec::new(), None);
        loop {
            let mut messages = Vec::new();
            let received = inbox.recv_many(&mut messages, INPUT_QUEUE);
            let deadline = self
                .scheduler
                .next_deadline()
                .and_then(|deadline| self.epoch.checked_add(deadline));
            let count = match deadline.into_iter().chain(due).min() {
                Some(deadline) => timeout_at(deadline, received).await.ok(),
                None => Some(received.await),
            };
            match count {
                Some(0) => return journal.record(events),
                Some(_) => {}
                None => messages.push(Message::Input(Input::Tick, None)),
            }
            let (mut orders, now) = (Vec::new(), Instant::now());
            for message in messages {
                let Some(input) = self.register(message, &mut waiting) else {
                    continue;
                };
                for action in self.scheduler.handle(self.epoch.elapsed(), input) {
                    match action {
                        Action::Emit(run, event) => {
                            journal.notice(run, &event);
                            events.push((run, event));
                        }
                        Action::Send(agent, order) => orders.push((agent, order)),
                    }
                }
            }
            let may_wait = orders
                .iter()
                .all(|(_, order)| matches!(order, ToAgent::Prefetch(_)))
                && events
                    .last()
                    .is_some_and(|(_, event)| !matches!(event.kind, EventKind::RunFinished { .. }));
            due = Some(due.unwrap_or(now + J::PATIENCE)).filter(|due| may_wait && now < *due);
            if due.is_none() {
                journal.record(std::mem::take(&mut events))?;
                waiting.drain(..).for_each(|waiter| _ = waiter.send(()));
            }
            for (agent, order) in orders {
                // Its holder then finds the queue closed, and reports the agent lost.
                if self
                    .agents
                    .get(&agent)
                    .is_some_and(|queue| queue.try_send(order).is_err())
                {
                    self.agents.remove(&agent);
                }
            }
        }
    }

    fn register(
        &mut self,
        message: Message,
        waiting: &mut Vec<oneshot::Sender<()>>,
    ) -> Option<Input> {
        match message {
            Message::Join(agent, Register { info, resume_state }, sender) => {
                self.agents.insert(agent, sender);
                Some(Input::AgentJoined {
                    agent,
                    info,
                    resume_state,
                })
            }
            Message::Input(input, waiter) => {
                if let Input::AgentLost { agent, .. } = &input {
                    self.agents.remove(agent);
                }
                waiting.extend(waiter);
                Some(input)
            }
            Message::Look(look) => {
                look(&self.scheduler);
                None
            }
        }
    }
}
