//! Waiting for the agents that are being launched for a run.

use relux_model::agent::AgentInfo;
use relux_model::plan::LAUNCHER_LABEL;

use super::Run;
use crate::Out;

fn launcher_of(agent: &AgentInfo) -> Option<&String> {
    agent
        .labels
        .iter()
        .find(|(key, _)| agent.pool.is_some() && key == LAUNCHER_LABEL)
        .map(|(_, launcher)| launcher)
}

impl Run {
    pub fn pool(&self) -> Option<&str> {
        self.plan.pool.as_ref().map(|pool| pool.name.as_str())
    }

    /// Comes after each change to the members or the launchers.
    pub fn call_the_roll(&mut self, out: &Out) {
        let Some(pool) = &self.plan.pool else { return };
        let is_absent = |it: &&String| {
            !self
                .members
                .values()
                .any(|member| launcher_of(&member.info) == Some(*it))
        };
        let deadline = |it: &String| {
            self.absent
                .get(it)
                .copied()
                .unwrap_or(out.now.saturating_add(pool.patience))
        };
        self.absent = pool
            .launchers
            .iter()
            .filter(is_absent)
            .map(|it| (it.clone(), deadline(it)))
            .collect();
        self.members_changed = true;
    }

    pub fn launcher_ended(&mut self, launcher: &str, out: &Out) {
        self.plan
            .pool
            .iter_mut()
            .for_each(|pool| _ = pool.launchers.remove(launcher));
        self.call_the_roll(out);
    }

    pub(super) fn give_up_on_late_launchers(&mut self, out: &mut Out) {
        let late = self
            .absent
            .iter()
            .filter(|(_, deadline)| **deadline <= out.now);
        for launcher in Vec::from_iter(late.map(|(launcher, _)| launcher.clone())) {
            self.notice(
                format!(
                    "no agent has come from {launcher} in the time that `[launch] wait` allows"
                ),
                out,
            );
            self.launcher_ended(&launcher, out);
        }
    }
}
