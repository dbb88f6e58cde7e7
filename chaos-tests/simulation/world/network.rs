//! Links that delay, repeat and lose messages, and a coordinator that dies.
//!
//! When a link breaks, each end notices in its own time. All that was on its way is lost.

use std::time::Duration;

use relux_model::agent::{FromAgent, ToAgent};
use relux_model::ids::{Lease, RunKey};
use relux_scheduler::{AgentId, Input, Scheduler, Settings};

use super::{Happening, Host, HostNumber, LINK_TIMEOUT, World};
use crate::plans::ms;

/// Something that happens on a link, or because of its state.
pub enum NetworkStep {
    /// An agent's message arrives.
    ReachesScheduler(AgentId, FromAgent),
    /// The scheduler's message arrives.
    ReachesHost(AgentId, ToAgent),
    /// The acknowledgement of a result arrives.
    Receipt(AgentId, Lease),
    /// The coordinator notices that a link is broken.
    SchedulerMissesLink(AgentId),
    /// An agent notices that its link is broken.
    HostMissesLink(HostNumber, AgentId),
    /// An agent ends what counts towards a limit, if it has had no link `since` then.
    Fence { host: HostNumber, since: Duration },
    /// An agent tries to connect.
    Dial(HostNumber),
    /// The coordinator starts again.
    Restart,
}

impl World {
    fn step_after(&mut self, delay: Duration, step: NetworkStep) {
        self.after(delay, Happening::Network(step));
    }

    /// A time up to `most`, which depends on the seed and on how far the world has got.
    fn jitter(&self, most: Duration) -> Duration {
        let mut rng = fastrand::Rng::with_seed(self.seed << 32 | self.serial);
        most.mul_f64(rng.f64())
    }

    /// The host at the end of a link, if the link is whole and the host alive.
    pub(super) fn host_on(&self, link: AgentId) -> Option<HostNumber> {
        self.links
            .get(&link)
            .copied()
            .filter(|number| self.hosts.contains_key(number))
    }

    pub(super) fn send_to_host(&mut self, link: AgentId, arrival: NetworkStep) {
        if let Some(number) = self.host_on(link) {
            self.step_after(self.hosts[&number].latency, arrival);
        }
    }

    /// Passes a message from a host's slots through its lease table, and on to the scheduler.
    pub(super) fn reply(&mut self, number: HostNumber, message: FromAgent) {
        let host = self.host_mut(number);
        if !host.lease_table.note_outgoing(&message) {
            return;
        }
        if let FromAgent::Ended { lease, .. } = message {
            host.spool.insert(lease, message.clone());
        }
        self.send_to_scheduler(number, message);
    }

    /// Each message is delivered twice, which must do no harm.
    fn send_to_scheduler(&mut self, number: HostNumber, message: FromAgent) {
        let host = &self.hosts[&number];
        let Some(link) = host.link else {
            return;
        };

        // A result goes on a stream of its own, so it may overtake other messages or fall behind.
        let mut delay = host.latency;
        if matches!(message, FromAgent::Ended { .. }) && self.seed > 0 {
            delay *= self.serial as u32 % 4;
        }
        self.step_after(delay, NetworkStep::ReachesScheduler(link, message.clone()));
        self.step_after(delay, NetworkStep::ReachesScheduler(link, message));
    }

    pub(super) fn dial(&mut self, number: HostNumber) {
        // A step that a dead agent left behind may find its successor connected.
        let Some(host) = self.hosts.get(&number).filter(|host| host.link.is_none()) else {
            return;
        };

        // A launched agent's token is good only while its run is under way.
        let own_run = host.launch.map(|launch| self.runs.get(&launch.run));
        let is_too_early = matches!(own_run, Some(None));
        let is_too_late = own_run.flatten().is_some_and(|run| run.is_finished);

        if self.is_coordinator_down || self.now < host.unreachable_until || is_too_early {
            self.step_after(ms(1) + self.jitter(ms(500)), NetworkStep::Dial(number));
        } else if is_too_late {
            self.hosts.remove(&number);
        } else {
            self.connect(number);
        }
    }

    fn connect(&mut self, number: HostNumber) {
        self.serial += 1;
        let agent = AgentId(self.serial);
        self.links.insert(agent, number);

        let host = self.host_mut(number);
        host.link = Some(agent);
        host.disconnected_since = None;
        host.spool
            .retain(|lease, _| host.lease_table.held(*lease).is_some());

        let mut to_send_again: Vec<FromAgent> = host.spool.values().cloned().collect();
        if host.is_draining {
            to_send_again.push(FromAgent::Draining);
        }

        let info = host.info(number);
        let resume_state = host.lease_table.resume_state();
        self.tell_scheduler(Input::AgentJoined {
            agent,
            info,
            resume_state,
        });
        for message in to_send_again {
            self.send_to_scheduler(number, message);
        }
    }

    pub(super) fn cut(&mut self, number: HostNumber, length: Duration) {
        let Some(host) = self.hosts.get_mut(&number) else {
            return;
        };
        host.unreachable_until = self.now + length;

        if let Some(link) = host.link
            && self.links.remove(&link).is_some()
        {
            self.step_after(
                self.jitter(LINK_TIMEOUT),
                NetworkStep::SchedulerMissesLink(link),
            );
            // With loss one way only, the host goes on hearing the coordinator until that gives up.
            let delay = self.jitter(LINK_TIMEOUT * 9 / 5);
            self.step_after(delay, NetworkStep::HostMissesLink(number, link));
        }
    }

    /// Ends a host's agent with no word to the coordinator, and returns the host if it was alive.
    pub(super) fn kill_unnoticed(&mut self, number: HostNumber) -> Option<Host> {
        self.cut(number, Duration::ZERO);
        self.hosts.remove(&number)
    }

    pub(super) fn kill_coordinator(&mut self, length: Duration) {
        if self.is_coordinator_down {
            return;
        }
        self.is_coordinator_down = true;
        self.scheduler = Scheduler::default();
        self.note_outage();

        for (link, number) in std::mem::take(&mut self.links) {
            self.step_after(
                self.jitter(LINK_TIMEOUT),
                NetworkStep::HostMissesLink(number, link),
            );
        }
        self.step_after(length, NetworkStep::Restart);
    }

    fn restart_coordinator(&mut self) {
        self.scheduler = Scheduler::new(Settings {
            first_lease: self.serial << 32,
            is_restart: true,
            ..self.settings
        });
        self.scheduler_epoch = self.now;
        self.is_coordinator_down = false;
        let roster = self.roster.values().cloned().collect();
        self.tell_scheduler(Input::Restarted { roster });

        let unfinished = self.runs.iter().filter(|(_, record)| !record.is_finished);
        let unfinished: Vec<RunKey> = unfinished.map(|(&run, _)| run).collect();
        for run in unfinished {
            let plan = self.runs[&run].plan.clone();
            let entries = self.journal.iter().filter(|(key, _)| *key == run);
            let history = entries.map(|(_, event)| event.clone()).collect();
            let answers = self.answers.get(&run).cloned().unwrap_or_default();
            self.tell_scheduler(Input::Resumed {
                run,
                plan,
                history,
                answers,
            });
        }
    }

    pub(super) fn take_step(&mut self, step: NetworkStep) {
        match step {
            NetworkStep::ReachesScheduler(link, message) => {
                self.deliver_to_scheduler(link, message)
            }
            NetworkStep::ReachesHost(link, message) => {
                if let Some(number) = self.host_on(link)
                    && self.host_mut(number).lease_table.note_incoming(&message)
                {
                    self.handle_message(number, message);
                }
            }
            NetworkStep::Receipt(link, lease) => {
                if let Some(number) = self.host_on(link) {
                    self.host_mut(number).lease_table.settle(lease);
                }
            }
            NetworkStep::SchedulerMissesLink(agent) => {
                self.tell_scheduler(Input::AgentLost {
                    agent,
                    reason: "it has gone silent".into(),
                });
            }
            NetworkStep::HostMissesLink(number, link) => self.miss_link(number, link),
            NetworkStep::Fence { host, since } => self.fence(host, since),
            NetworkStep::Dial(number) => self.dial(number),
            NetworkStep::Restart => self.restart_coordinator(),
        }
    }

    fn deliver_to_scheduler(&mut self, agent: AgentId, message: FromAgent) {
        if !self.links.contains_key(&agent) {
            return;
        }
        let receipt = match message {
            FromAgent::Ended { lease, .. } => Some(NetworkStep::Receipt(agent, lease)),
            _ => None,
        };
        self.tell_scheduler(Input::FromAgent {
            agent,
            message,
            bundle: None,
        });
        if let Some(receipt) = receipt {
            self.send_to_host(agent, receipt);
        }
    }

    fn miss_link(&mut self, number: HostNumber, link: AgentId) {
        let Some(host) = self.hosts.get_mut(&number) else {
            return;
        };
        if host.link != Some(link) {
            return;
        }

        host.link = None;
        host.disconnected_since = Some(self.now);
        for message in host.lease_table.link_lost() {
            self.handle_message(number, message);
        }
        self.step_after(
            LINK_TIMEOUT,
            NetworkStep::Fence {
                host: number,
                since: self.now,
            },
        );
        self.step_after(ms(1), NetworkStep::Dial(number));
    }

    fn fence(&mut self, number: HostNumber, since: Duration) {
        if let Some(host) = self.hosts.get_mut(&number)
            && host.disconnected_since == Some(since)
        {
            for message in host.lease_table.fence() {
                self.handle_message(number, message);
            }
        }
    }
}
