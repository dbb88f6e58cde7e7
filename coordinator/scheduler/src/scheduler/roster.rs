//! The roster: the agents that a new run would be offered to, stored so that it outlasts a restart.
//!
//! Just after a restart, an agent that has not redialled is still one of the fleet. A run that is
//! submitted then must not skip a test which that agent might run.

use std::collections::BTreeMap;
use std::time::Duration;

use relux_model::agent::AgentInfo;
use relux_model::ids::Instance;

use crate::memo::{KnownAgent, Memo};
use crate::messages::Outbox;

/// Keeps the stored roster up to date, and knows who on it has not come back since a restart.
#[derive(Default)]
pub(super) struct Roster {
    absent: BTreeMap<Instance, KnownAgent>,
    /// When the absent agents are taken off the roster.
    absent_until: Duration,
}

impl Roster {
    /// The roster that an earlier scheduler left. Its agents stay on it `until` then.
    pub fn inherited(agents: Vec<KnownAgent>, until: Duration) -> Self {
        let by_instance = agents.into_iter().map(|agent| (agent.instance, agent));
        Self {
            absent: by_instance.collect(),
            absent_until: until,
        }
    }

    pub fn absent(&self) -> impl Iterator<Item = &KnownAgent> {
        self.absent.values()
    }

    /// An agent has joined. One that was launched serves no later run, and so is left out.
    pub fn add(&mut self, info: &AgentInfo, out: &mut Outbox) {
        if info.pool.is_none() {
            self.absent.remove(&info.instance);
            out.remember(Memo::AgentPresent(info.into()));
        }
    }

    /// An agent is draining, or is gone.
    pub fn remove(&self, info: &AgentInfo, out: &mut Outbox) {
        if info.pool.is_none() {
            out.remember(Memo::AgentGone(info.instance));
        }
    }

    /// When [`Self::expire`] next has something to do.
    pub fn next_deadline(&self) -> Option<Duration> {
        (!self.absent.is_empty()).then_some(self.absent_until)
    }

    /// Forgets the agents that have not come back, once their time is up.
    pub fn expire(&mut self, out: &mut Outbox) {
        if out.now >= self.absent_until {
            for instance in std::mem::take(&mut self.absent).into_keys() {
                out.remember(Memo::AgentGone(instance));
            }
        }
    }
}
