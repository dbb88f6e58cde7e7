//! What goes into the scheduler, and what comes out of it.

use std::time::Duration;

use relux_model::Bundle;
use relux_model::agent::{AgentInfo, FromAgent, ResumeState, ToAgent};
use relux_model::event::Event;
use relux_model::ids::RunKey;
use relux_model::plan::Plan;
use relux_model::verdict::StopCause;

use crate::memo::{AnswerRecord, KnownAgent, Memo};

/// The number of one connection of an agent. An agent that reconnects gets a new one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct AgentId(pub u64);

/// Something that has happened, and that the scheduler must know of.
#[derive(Debug, Clone)]
pub enum Input {
    /// An agent has connected.
    AgentJoined {
        /// The new connection.
        agent: AgentId,
        /// What the agent says of itself.
        info: AgentInfo,
        /// What the agent still has from an earlier connection.
        resume_state: ResumeState,
    },
    /// An agent's connection has ended.
    AgentLost {
        /// The connection that has ended.
        agent: AgentId,
        /// Why it ended, in words for the user.
        reason: String,
    },
    /// An agent has sent a message.
    FromAgent {
        /// The connection that the message came on.
        agent: AgentId,
        /// The message.
        message: FromAgent,
        /// The files that came with the message. They have been stored already.
        bundle: Option<Bundle>,
    },
    /// A client has submitted a run.
    Submitted {
        /// The new run.
        run: RunKey,
        /// What the run is to do. It must have passed [`Plan::validate`].
        plan: Plan,
    },
    /// This scheduler follows an earlier one. This input comes before all others.
    Restarted {
        /// The agents that were on the roster when the earlier scheduler ended.
        roster: Vec<KnownAgent>,
    },
    /// An earlier scheduler left this run unfinished. These inputs come before any agent joins.
    Resumed {
        /// The unfinished run.
        run: RunKey,
        /// The plan as it was submitted, with its capabilities.
        plan: Plan,
        /// Every event that has been stored for the run.
        history: Vec<Event>,
        /// Every record of its agents' answers. The first release stored none.
        answers: Vec<AnswerRecord>,
    },
    /// A run is to start no more tests, and to interrupt those that are running.
    Stop {
        /// The run to stop.
        run: RunKey,
        /// Why it is stopped.
        cause: StopCause,
    },
    /// A launcher will bring no more agents, so its run need not wait for it.
    LauncherEnded {
        /// The run that the launcher worked for.
        run: RunKey,
        /// The launcher's name, as in [`relux_model::plan::EphemeralPool::launchers`].
        launcher: String,
    },
    /// Nothing has happened, but time has passed.
    Tick,
}

/// Something that the scheduler's caller must do. Actions are carried out in order.
#[derive(Debug, Clone, PartialEq)]
pub enum Action {
    /// Send a message to an agent.
    Send(AgentId, ToAgent),
    /// Add an event to a run's stream.
    Emit(RunKey, Event),
    /// Keep something for the next scheduler. It is stored as an event is, and no later.
    Remember(Memo),
}

/// The actions that the input being handled has caused so far, and the time of that input.
pub(crate) struct Outbox {
    pub now: Duration,
    pub actions: Vec<Action>,
}

impl Outbox {
    pub fn new(now: Duration) -> Self {
        Self {
            now,
            actions: Vec::new(),
        }
    }

    pub fn send(&mut self, agent: AgentId, message: ToAgent) {
        self.actions.push(Action::Send(agent, message));
    }

    pub fn emit(&mut self, run: RunKey, event: Event) {
        self.actions.push(Action::Emit(run, event));
    }

    pub fn remember(&mut self, memo: Memo) {
        self.actions.push(Action::Remember(memo));
    }
}
