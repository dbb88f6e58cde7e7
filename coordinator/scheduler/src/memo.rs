//! What a scheduler leaves for the one that follows it after a restart.
//!
//! Memos are not events, since no client has a use for them, and clients count a run's events.
//! They are stored as JSON, so a name that is changed here must keep its key.

use relux_model::agent::AgentInfo;
use relux_model::ids::{Instance, RunKey};
use relux_model::plan::{Labels, TestIndex};
use serde::{Deserialize, Serialize};

/// Something that must outlast a restart, and that is no event.
#[derive(Debug, Clone, PartialEq)]
pub enum Memo {
    /// An agent is on the roster, in place of any entry with the same instance. The roster comes
    /// back in [`Input::Restarted`](crate::Input::Restarted).
    AgentPresent(KnownAgent),
    /// An agent is no longer on the roster, if it ever was.
    AgentGone(Instance),
    /// A run has one more record. Its records come back, in order, in
    /// [`Input::Resumed`](crate::Input::Resumed).
    Answer(RunKey, AnswerRecord),
}

/// An agent on the roster, which lists those that a new run would be offered to.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct KnownAgent {
    /// The identity by which it is known again.
    pub instance: Instance,
    /// The name by which people know it.
    pub name: String,
    /// The labels that tests can ask for.
    pub labels: Labels,
}

impl From<&AgentInfo> for KnownAgent {
    fn from(info: &AgentInfo) -> Self {
        Self {
            instance: info.instance,
            name: info.name.clone(),
            labels: info.labels.clone(),
        }
    }
}

/// One change to what a run knows of which tests its agents would skip.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum AnswerRecord {
    /// An agent owes the run an answer, whether or not it has given one before.
    Owes {
        /// The agent.
        agent: Instance,
        /// Its name.
        name: String,
        /// Its labels. With `None` they are unknown, so it may have any.
        labels: Option<Labels>,
        /// The launcher that started it, if one did.
        launcher: Option<String>,
    },
    /// An agent has answered. It would skip every probe that no other record names for it.
    Answered {
        /// The agent.
        agent: Instance,
    },
    /// An agent would run these tests, and so the others of their partitions.
    WouldRun {
        /// The agent.
        agent: Instance,
        /// One test of each partition.
        tests: Vec<TestIndex>,
    },
    /// An agent would not skip these tests, but end them as invalid.
    FindsInvalid {
        /// The agent.
        agent: Instance,
        /// One test of each partition.
        tests: Vec<TestIndex>,
    },
    /// An agent can no longer help the run, or with `None` can again.
    Unavailable {
        /// The agent.
        agent: Instance,
        /// What became of it, in words for the user.
        why: Option<String>,
    },
}
