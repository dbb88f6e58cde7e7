//! Waiting for the agents that are being launched for a run.

use std::collections::BTreeMap;
use std::time::Duration;

use relux_model::agent::AgentInfo;
use relux_model::plan::LAUNCHER_LABEL;

use super::ActiveRun;
use crate::messages::Outbox;

/// The launcher that started the agent. The label means nothing on an agent outside a pool.
pub(super) fn launcher_of(agent: &AgentInfo) -> Option<&String> {
    agent.pool.as_ref()?;
    let (_, launcher) = agent.labels.iter().find(|(key, _)| key == LAUNCHER_LABEL)?;
    Some(launcher)
}

impl ActiveRun {
    /// The name of the pool of agents that are launched for this run alone, if it has one.
    pub fn pool(&self) -> Option<&str> {
        self.plan.pool.as_ref().map(|pool| pool.name.as_str())
    }

    /// Works out anew which launchers have no agent here. Call it after each change to the members
    /// or the launchers.
    pub fn update_pending_launchers(&mut self, now: Duration) {
        let Some(pool) = &self.plan.pool else {
            return;
        };

        let mut pending = BTreeMap::new();
        for launcher in &pool.launchers {
            let mut members = self.members.values();
            if members.any(|member| launcher_of(&member.info) == Some(launcher)) {
                continue;
            }
            let earlier_deadline = self.pending_launchers.get(launcher).copied();
            let deadline = earlier_deadline.unwrap_or(now.saturating_add(pool.join_timeout));
            pending.insert(launcher.clone(), deadline);
        }
        self.pending_launchers = pending;
        self.starving_is_stale = true;
    }

    /// Waits no longer for agents from this launcher.
    pub fn launcher_ended(&mut self, launcher: &str, now: Duration) {
        if let Some(pool) = &mut self.plan.pool {
            pool.launchers.remove(launcher);
        }
        self.update_pending_launchers(now);
    }

    pub(super) fn give_up_on_late_launchers(&mut self, out: &mut Outbox) {
        let late: Vec<String> = self
            .pending_launchers
            .iter()
            .filter(|(_, deadline)| **deadline <= out.now)
            .map(|(launcher, _)| launcher.clone())
            .collect();
        for launcher in late {
            let text = format!(
                "no agent has come from {launcher} in the time that `[launch] wait` allows"
            );
            self.notice(text, out);
            self.launcher_ended(&launcher, out.now);
        }
    }
}
