//! The links to the agents that are here, and the last few that were lost.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Mutex;

use relux_model::ids::Instance;
use relux_wire::net::Link;
use serde::Serialize;

use super::live::lock;
use crate::state::wall_clock;
use relux_scheduler::AgentId;

const REMEMBERED: usize = 20;

#[derive(Clone)]
pub(super) struct Present {
    pub link: Link,
    pub instance: Instance,
    pub since: u64,
}

#[derive(Clone, Serialize)]
pub(super) struct Lost {
    pub name: String,
    pub reason: String,
    pub at: u64,
}

#[derive(Default)]
pub(super) struct Roll {
    present: Mutex<BTreeMap<AgentId, Present>>,
    lost: Mutex<VecDeque<Lost>>,
}

impl Roll {
    pub fn add(&self, agent: AgentId, link: &Link, instance: Instance) {
        lock(&self.present).insert(
            agent,
            Present {
                link: link.clone(),
                instance,
                since: wall_clock().as_secs(),
            },
        );
    }

    pub fn remove(&self, agent: AgentId) {
        lock(&self.present).remove(&agent);
    }

    pub fn note_lost(&self, name: String, reason: String) {
        let mut lost = lock(&self.lost);
        lost.truncate(REMEMBERED - 1);
        lost.push_front(Lost {
            name,
            reason,
            at: wall_clock().as_secs(),
        });
    }

    pub fn get(&self, agent: AgentId) -> Option<Present> {
        lock(&self.present).get(&agent).cloned()
    }

    pub fn link_to(&self, instance: Instance) -> Option<Link> {
        lock(&self.present)
            .values()
            .rfind(|it| it.instance == instance)
            .map(|it| it.link.clone())
    }

    /// Newest first.
    pub fn lost(&self) -> Vec<Lost> {
        lock(&self.lost).iter().cloned().collect()
    }
}
