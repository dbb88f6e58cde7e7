//! What must hold of each message to an agent, at the moment that the scheduler sends it.

use relux_model::agent::{Assignment, ToAgent};
use relux_scheduler::AgentId;

use super::Situation;
use crate::world::{HostNumber, World};

impl World {
    pub(in crate::world) fn check_message(&mut self, link: AgentId, message: &ToAgent) {
        self.require(
            self.registered.contains_key(&link),
            "a message went to an agent that is gone",
        );

        let run = match *message {
            ToAgent::Prepare { run, .. } => run,
            ToAgent::Start(assignment) | ToAgent::Prefetch(assignment) => assignment.run,
            ToAgent::Revoke { lease } => {
                self.registered
                    .get_mut(&link)
                    .unwrap()
                    .leases
                    .remove(&lease);
                return;
            }
            ToAgent::Shutdown { .. } => {
                self.registered.remove(&link);
                return;
            }
            _ => return,
        };
        let has_failed_run = self.registered[&link].failed_runs.contains(&run);
        self.require(
            !has_failed_run,
            "an agent got more of a run that it had let down",
        );

        let Some(number) = self.host_on(link) else {
            return;
        };
        let host = &self.hosts[&number];
        self.require(host.serves(run), "a launched agent got another's run");
        self.require(
            !host.is_too_old_for(&self.runs[&run].plan),
            "a run went to an old agent",
        );

        if let ToAgent::Start(assignment) | ToAgent::Prefetch(assignment) = *message {
            self.check_assignment(link, number, assignment);
        }
    }

    fn check_assignment(&mut self, link: AgentId, number: HostNumber, assignment: Assignment) {
        let Assignment {
            run, test, lease, ..
        } = assignment;
        self.registered.get_mut(&link).unwrap().leases.insert(lease);

        if self.hosts[&number].would_skip(&self.planned(assignment).requirements) {
            self.check_skip_is_fair(assignment);
        }
        if self.has_old_host_in_reach(run, test) {
            self.situations.insert(Situation::OldAgentPassedOver);
        }
    }

    /// A test is sent to be skipped only if no agent, present or expected, might run it.
    fn check_skip_is_fair(&self, assignment: Assignment) {
        let Assignment { run, test, .. } = assignment;
        let requirements = &self.planned(assignment).requirements;

        self.require(
            !self.awaits_a_launcher(run),
            "a test was skipped before a launcher had come",
        );
        self.require(
            !self.has_old_host_in_reach(run, test),
            "a test was skipped that an old agent might have run",
        );
        self.require(
            self.hosts_in_reach(run, test)
                .all(|host| host.would_skip(requirements)),
            "a test was skipped that an agent would run",
        );
        self.check_every_agent_would_skip(run, test);
    }
}
