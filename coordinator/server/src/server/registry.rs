//! The links to the agents that are connected, and the last few agents that were lost.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Mutex;

use relux_model::ids::Instance;
use relux_scheduler::AgentId;
use relux_wire::net::Link;
use serde::Serialize;

use crate::util::{lock, wall_clock};

/// How many lost agents the dashboard shows.
const MAX_LOST_AGENTS: usize = 20;

/// An agent that has a link to the coordinator.
#[derive(Clone)]
pub(super) struct ConnectedAgent {
    pub link: Link,
    pub instance: Instance,
    /// When it joined, in seconds since 1970.
    pub since: u64,
}

/// An agent that went without draining.
#[derive(Clone, Serialize)]
pub(super) struct LostAgent {
    pub name: String,
    pub reason: String,
    /// When it was lost, in seconds since 1970.
    pub at: u64,
}

/// What the server knows of agents beyond what the scheduler does.
#[derive(Default)]
pub(super) struct AgentRegistry {
    connected: Mutex<BTreeMap<AgentId, ConnectedAgent>>,
    lost: Mutex<VecDeque<LostAgent>>,
}

impl AgentRegistry {
    pub fn add(&self, agent: AgentId, link: &Link, instance: Instance) {
        let connected = ConnectedAgent {
            link: link.clone(),
            instance,
            since: wall_clock().as_secs(),
        };
        lock(&self.connected).insert(agent, connected);
    }

    pub fn remove(&self, agent: AgentId) {
        lock(&self.connected).remove(&agent);
    }

    pub fn note_lost(&self, name: String, reason: String) {
        let mut lost = lock(&self.lost);
        lost.truncate(MAX_LOST_AGENTS - 1);
        lost.push_front(LostAgent {
            name,
            reason,
            at: wall_clock().as_secs(),
        });
    }

    pub fn get(&self, agent: AgentId) -> Option<ConnectedAgent> {
        lock(&self.connected).get(&agent).cloned()
    }

    /// The newest link to an agent. One that has reconnected may for a while have an older one too.
    pub fn link_to(&self, instance: Instance) -> Option<Link> {
        lock(&self.connected)
            .values()
            .rfind(|agent| agent.instance == instance)
            .map(|agent| agent.link.clone())
    }

    /// The last agents that were lost, newest first.
    pub fn lost(&self) -> Vec<LostAgent> {
        lock(&self.lost).iter().cloned().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_newest_losses_are_remembered() {
        let registry = AgentRegistry::default();
        for number in 1..=25 {
            registry.note_lost(format!("a{number}"), "silent".to_owned());
        }
        let lost = registry.lost();
        assert_eq!(lost.len(), 20);
        assert_eq!(lost[0].name, "a25");
        assert_eq!(lost[19].name, "a6");
    }
}
