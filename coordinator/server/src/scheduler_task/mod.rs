//! Runs the scheduler in a task of its own, against a real clock.
//!
//! Inputs come through a [`SchedulerHandle`]. Events go to a [`Journal`], and messages to each
//! agent's queue. [`batch`] says in which order.

mod batch;
mod journal;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use relux_model::agent::{Register, ToAgent};
use relux_scheduler::{Action, AgentId, Input, Scheduler};
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinHandle;
use tokio::time::{Instant, timeout_at};

use batch::Batch;
pub use journal::{Journal, in_memory_journal};

/// Those who send inputs wait when this many are queued. All that are queued share one write to the
/// journal.
const INPUT_QUEUE: usize = 1024;

/// The task never waits for a receiver. Each queue has room for all that can be outstanding: so
/// much per slot or per test, plus this much for notices and for messages about runs.
const QUEUE_SLACK: usize = 16 << 10;

/// The most messages that can be outstanding for one slot.
const MESSAGES_PER_SLOT: usize = 4;

/// What a handle asks of the task.
enum Command {
    Input {
        input: Input,
        /// Whom to tell once all that follows from the input is in the journal.
        waiter: Option<oneshot::Sender<()>>,
    },
    Join {
        agent: AgentId,
        registration: Register,
        queue: mpsc::Sender<ToAgent>,
        /// Whom to tell once the agent is in the journal.
        waiter: oneshot::Sender<()>,
    },
    Look(Box<dyn FnOnce(&Scheduler) + Send>),
}

/// A handle on the scheduler's task, which ends when the last clone is dropped.
#[derive(Clone)]
pub struct SchedulerHandle {
    commands: mpsc::Sender<Command>,
    last_agent: Arc<AtomicU64>,
}

impl SchedulerHandle {
    /// Starts the task. It ends early, with the journal's error, if events cannot be recorded.
    pub fn start<J: Journal>(
        scheduler: Scheduler,
        journal: J,
    ) -> (Self, JoinHandle<Result<(), J::Error>>) {
        let (commands, inbox) = mpsc::channel(INPUT_QUEUE);
        let task = SchedulerTask {
            scheduler,
            journal,
            batch: Batch::default(),
            agents: BTreeMap::new(),
            epoch: Instant::now(),
        };
        let handle = Self {
            commands,
            last_agent: Arc::default(),
        };
        (handle, tokio::spawn(task.run(inbox)))
    }

    /// Adds an agent. The caller passes on to it what comes from the receiver, and ends with
    /// [`Input::AgentLost`].
    ///
    /// It returns once the agent is in the journal, so no restart forgets one that was welcomed.
    pub async fn join(&self, registration: Register) -> (AgentId, mpsc::Receiver<ToAgent>) {
        let agent = AgentId(self.last_agent.fetch_add(1, Ordering::Relaxed) + 1);
        let capacity = registration.info.slots * MESSAGES_PER_SLOT + QUEUE_SLACK;
        let (queue, messages) = mpsc::channel(capacity);
        let (waiter, recorded) = oneshot::channel();
        let command = Command::Join {
            agent,
            registration,
            queue,
            waiter,
        };
        self.send(command).await;
        // If the task is gone, the caller finds the receiver closed.
        let _ = recorded.await;
        (agent, messages)
    }

    /// Queues an input for the scheduler.
    pub async fn input(&self, input: Input) {
        let waiter = None;
        self.send(Command::Input { input, waiter }).await;
    }

    /// Queues an input, and waits until all that follows from it is in the journal. Returns false
    /// if it never will be.
    pub async fn input_recorded(&self, input: Input) -> bool {
        let (sender, recorded) = oneshot::channel();
        let waiter = Some(sender);
        self.send(Command::Input { input, waiter }).await;
        recorded.await.is_ok()
    }

    /// Reads something from the scheduler. `look` holds every decision up, so it must be quick. The
    /// default value stands in once the task has ended.
    pub async fn look<T: Default + Send + 'static>(
        &self,
        look: impl FnOnce(&Scheduler) -> T + Send + 'static,
    ) -> T {
        let (sender, reply) = oneshot::channel();
        let command = Command::Look(Box::new(|scheduler| {
            // The caller may have stopped waiting.
            let _ = sender.send(look(scheduler));
        }));
        self.send(command).await;
        reply.await.unwrap_or_default()
    }

    async fn send(&self, command: Command) {
        // If the task is gone, so is the sender of every receiver. That is how callers find out.
        let _ = self.commands.send(command).await;
    }
}

struct SchedulerTask<J> {
    scheduler: Scheduler,
    journal: J,
    batch: Batch,
    /// The queue of messages for each agent.
    agents: BTreeMap<AgentId, mpsc::Sender<ToAgent>>,
    /// The moment that the scheduler's times count from.
    epoch: Instant,
}

impl<J: Journal> SchedulerTask<J> {
    async fn run(mut self, mut inbox: mpsc::Receiver<Command>) -> Result<(), J::Error> {
        while let Some(commands) = next_commands(&mut inbox, self.next_deadline()).await {
            let now = Instant::now();
            for command in commands {
                self.execute(command);
            }
            for (agent, message) in self.batch.release(&mut self.journal, now)? {
                self.send(agent, message);
            }
        }
        self.batch.commit(&mut self.journal)
    }

    /// When the scheduler or the batch next needs attention, even if no command comes.
    fn next_deadline(&self) -> Option<Instant> {
        let scheduler = self
            .scheduler
            .next_deadline()
            .and_then(|deadline| self.epoch.checked_add(deadline));
        scheduler.into_iter().chain(self.batch.deadline()).min()
    }

    fn execute(&mut self, command: Command) {
        match command {
            Command::Join {
                agent,
                registration: Register { info, resume_state },
                queue,
                waiter,
            } => {
                self.agents.insert(agent, queue);
                self.batch.add_waiter(waiter);
                self.handle(Input::AgentJoined {
                    agent,
                    info,
                    resume_state,
                });
            }
            Command::Input { input, waiter } => {
                if let Input::AgentLost { agent, .. } = &input {
                    self.agents.remove(agent);
                }
                if let Some(waiter) = waiter {
                    self.batch.add_waiter(waiter);
                }
                self.handle(input);
            }
            Command::Look(look) => look(&self.scheduler),
        }
    }

    fn handle(&mut self, input: Input) {
        for action in self.scheduler.handle(self.epoch.elapsed(), input) {
            match action {
                Action::Emit(run, event) => {
                    self.journal.observe(run, &event);
                    self.batch.add_event(run, event);
                }
                Action::Remember(memo) => self.journal.remember(memo),
                Action::Send(agent, message) => self.batch.add_message(agent, message),
            }
        }
    }

    fn send(&mut self, agent: AgentId, message: ToAgent) {
        if let Some(queue) = self.agents.get(&agent)
            && queue.try_send(message).is_err()
        {
            // Whoever serves the agent then finds the queue closed, and reports the agent lost.
            self.agents.remove(&agent);
        }
    }
}

/// Waits for commands, and gives a tick if the deadline comes first. `None` once all handles are
/// gone.
async fn next_commands(
    inbox: &mut mpsc::Receiver<Command>,
    deadline: Option<Instant>,
) -> Option<Vec<Command>> {
    let mut commands = Vec::new();
    let receive = inbox.recv_many(&mut commands, INPUT_QUEUE);
    let received = match deadline {
        Some(deadline) => timeout_at(deadline, receive).await,
        None => Ok(receive.await),
    };
    match received {
        Ok(0) => None,
        Ok(_) => Some(commands),
        Err(_elapsed) => Some(vec![Command::Input {
            input: Input::Tick,
            waiter: None,
        }]),
    }
}
