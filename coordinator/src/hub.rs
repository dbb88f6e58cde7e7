//! Runs the scheduler against a real clock, and routes its actions to channels.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use relux_protocol::event::{Event, EventKind};
use relux_protocol::plan::Plan;
use relux_protocol::verdict::StopCause;
use relux_protocol::wire::{AgentInfo, RunKey, ToAgent};
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout_at};

use crate::scheduler::{Action, AgentId, Input, Scheduler};

/// Those who send inputs wait when this many are queued.
const INPUT_QUEUE: usize = 1024;

/// The hub never waits for a receiver. Each queue has room for all that can be outstanding: per slot or per test, plus
/// this much for notices and for messages about runs. A receiver that lets it fill up is treated as gone.
const QUEUE_SLACK: usize = 16 << 10;
const ORDERS_PER_SLOT: usize = 4;
const EVENTS_PER_TEST: usize = 8;

/// Progress is dropped for a client that is this many events behind.
const PROGRESS_BACKLOG: usize = 256;

enum Message {
    Input(Input),
    Join(AgentId, AgentInfo, mpsc::Sender<ToAgent>),
    Submit(RunKey, Plan, mpsc::Sender<Event>),
}

/// A handle on the scheduler's task, which ends when the last clone is dropped.
#[derive(Clone)]
pub struct Hub {
    messages: mpsc::Sender<Message>,
    last_id: Arc<AtomicU64>,
}

impl Hub {
    pub fn start() -> Self {
        let (messages, inbox) = mpsc::channel(INPUT_QUEUE);
        tokio::spawn(Router::default().serve(inbox));
        Self { messages, last_id: Arc::default() }
    }

    fn next_id(&self) -> u64 {
        self.last_id.fetch_add(1, Ordering::Relaxed) + 1
    }

    /// The caller passes on what comes from the receiver, and ends with [`Input::AgentLost`].
    pub async fn join(&self, info: AgentInfo) -> (AgentId, mpsc::Receiver<ToAgent>) {
        let (agent, (sender, receiver)) =
            (AgentId(self.next_id()), mpsc::channel(info.slots * ORDERS_PER_SLOT + QUEUE_SLACK));
        self.post(Message::Join(agent, info, sender)).await;
        (agent, receiver)
    }

    /// The key for a run that is about to be submitted.
    pub fn new_run(&self) -> RunKey {
        RunKey(self.next_id())
    }

    /// Dropping the receiver abandons the run.
    pub async fn submit(&self, run: RunKey, plan: Plan) -> mpsc::Receiver<Event> {
        let (sender, receiver) = mpsc::channel(plan.tests.len() * EVENTS_PER_TEST + QUEUE_SLACK);
        self.post(Message::Submit(run, plan, sender)).await;
        receiver
    }

    pub async fn input(&self, input: Input) {
        self.post(Message::Input(input)).await;
    }

    async fn post(&self, message: Message) {
        // If the task is gone, so are the senders of every receiver, which is how their holders find out.
        let _ = self.messages.send(message).await;
    }
}

#[derive(Default)]
struct Router {
    scheduler: Scheduler,
    agents: BTreeMap<AgentId, mpsc::Sender<ToAgent>>,
    clients: BTreeMap<RunKey, mpsc::Sender<Event>>,
}

impl Router {
    async fn serve(mut self, mut inbox: mpsc::Receiver<Message>) {
        let epoch = Instant::now();
        loop {
            let message = match self.scheduler.next_deadline().and_then(|deadline| epoch.checked_add(deadline)) {
                Some(deadline) => timeout_at(deadline, inbox.recv()).await.unwrap_or(Some(Message::Input(Input::Tick))),
                None => inbox.recv().await,
            };
            let Some(message) = message else { return };
            let mut inputs = vec![self.register(message)];
            while let Some(input) = inputs.pop() {
                for action in self.scheduler.handle(epoch.elapsed(), input) {
                    inputs.extend(self.route(action));
                }
            }
        }
    }

    fn register(&mut self, message: Message) -> Input {
        match message {
            Message::Join(agent, info, sender) => {
                self.agents.insert(agent, sender);
                Input::AgentJoined { agent, info }
            }
            Message::Submit(run, plan, sender) => {
                self.clients.insert(run, sender);
                Input::Submitted { run, plan }
            }
            Message::Input(input) => {
                if let Input::AgentLost { agent, .. } = &input {
                    self.agents.remove(agent);
                }
                input
            }
        }
    }

    /// Returns what the scheduler has to be told if the receiver is gone.
    fn route(&mut self, action: Action) -> Option<Input> {
        match action {
            Action::Send(agent, message) => {
                self.agents.get(&agent)?.try_send(message).err()?;
                self.agents.remove(&agent);
                Some(Input::AgentLost { agent, reason: "it stopped taking messages".to_owned() })
            }
            Action::Disconnect(agent) => {
                self.agents.remove(&agent);
                None
            }
            Action::Emit(run, event) => {
                let client = self.clients.get(&run)?;
                let backlog = client.max_capacity() - client.capacity();
                if matches!(event.kind, EventKind::TestWaiting { .. }) && backlog >= PROGRESS_BACKLOG {
                    return None;
                }
                let is_last = matches!(event.kind, EventKind::RunFinished { .. });
                let is_gone = client.try_send(event).is_err();
                if is_last || is_gone {
                    self.clients.remove(&run);
                }
                is_gone.then_some(Input::Stop { run, cause: StopCause::Abandoned })
            }
        }
    }
}
