//! Links that delay, repeat and lose messages, and a coordinator that dies.
//!
//! When a link breaks, each end notices in its own time. All that was on its way is lost.

use std::time::Duration;

use relux_model::agent::{AgentInfo, FromAgent, ToAgent};
use relux_model::ids::{Instance, Lease};
use relux_scheduler::{AgentId, Input, Scheduler, Settings};

use super::{Happening, TIMEOUT, World, ms};

pub enum Net {
    AtScheduler(AgentId, FromAgent),
    AtHost(AgentId, ToAgent),
    Receipt(AgentId, Lease),
    SchedulerNotices(AgentId),
    HostNotices(usize, AgentId),
    /// With the time at which the host missed its link.
    Fence(usize, Duration),
    Dial(usize),
    Restart,
}

impl World {
    fn after(&mut self, delay: Duration, step: Net) {
        self.at(self.now + delay, Happening::Net(step));
    }

    /// Up to `most`, by the seed and by how far the world has got.
    fn jitter(&self, most: Duration) -> Duration {
        most.mul_f64(fastrand::Rng::with_seed(self.seed << 32 | self.scheduled).f64())
    }

    pub(super) fn send(&mut self, link: AgentId, step: Net) {
        if let Some(host) = self
            .links
            .get(&link)
            .and_then(|number| self.hosts.get(number))
        {
            self.after(host.latency, step);
        }
    }

    pub(super) fn reply(&mut self, number: usize, message: FromAgent) {
        let Some(host) = self.hosts.get_mut(&number) else {
            return;
        };
        if host.lease_table.report(&message) {
            if let FromAgent::Ended { lease, .. } = message {
                host.spool.insert(lease, message.clone());
            }
            self.transmit(number, message);
        }
    }

    /// A result goes on a stream of its own, so it may overtake other messages or fall behind them. Each message is
    /// delivered twice, which must do no harm.
    fn transmit(&mut self, number: usize, message: FromAgent) {
        let (Some(link), latency) = (self.hosts[&number].link, self.hosts[&number].latency) else {
            return;
        };
        let pace = if matches!(message, FromAgent::Ended { .. }) && self.seed > 0 {
            self.scheduled as u32 % 4
        } else {
            1
        };
        self.after(latency * pace, Net::AtScheduler(link, message.clone()));
        self.after(latency * pace, Net::AtScheduler(link, message));
    }

    pub(super) fn dial(&mut self, number: usize) {
        let Some(host) = self.hosts.get_mut(&number) else {
            return;
        };
        if self.is_down || self.now < host.unreachable_until {
            return self.after(ms(1) + self.jitter(ms(500)), Net::Dial(number));
        }
        self.scheduled += 1;
        let agent = AgentId(self.scheduled);
        (host.link, host.alone_since) = (Some(agent), None);
        let info = AgentInfo {
            name: "host".into(),
            instance: Instance(number as u64),
            slots: host.slots.len(),
            labels: host
                .labels
                .iter()
                .map(|key| (key.to_string(), "yes".into()))
                .collect(),
            isolation_fault: (!host.can_isolate).then(|| "no namespaces".into()),
            takes_prefetch: true,
            build: None,
            capabilities: Default::default(),
            pool: None,
        };
        host.spool
            .retain(|lease, _| host.lease_table.held(*lease).is_some());
        let again: Vec<_> = host
            .spool
            .values()
            .cloned()
            .chain(host.is_draining.then_some(FromAgent::Draining))
            .collect();
        let resume_state = host.lease_table.resume_state();
        self.links.insert(agent, number);
        self.tell(Input::AgentJoined {
            agent,
            info,
            resume_state,
        });
        again
            .into_iter()
            .for_each(|message| self.transmit(number, message));
    }

    pub(super) fn cut(&mut self, number: usize, length: Duration) {
        let Some(host) = self.hosts.get_mut(&number) else {
            return;
        };
        host.unreachable_until = self.now + length;
        if let Some(link) = host.link.filter(|link| self.links.remove(link).is_some()) {
            self.after(self.jitter(TIMEOUT), Net::SchedulerNotices(link));
            // With loss one way only, it goes on hearing the coordinator until that gives up.
            self.after(self.jitter(TIMEOUT * 9 / 5), Net::HostNotices(number, link));
        }
    }

    pub(super) fn kill_coordinator(&mut self, length: Duration) {
        if !std::mem::replace(&mut self.is_down, true) {
            self.scheduler = Scheduler::default();
            for (link, number) in std::mem::take(&mut self.links) {
                self.after(self.jitter(TIMEOUT), Net::HostNotices(number, link));
            }
            self.after(length, Net::Restart);
        }
    }

    fn restart(&mut self) {
        let settings = Settings {
            first_lease: self.scheduled << 32,
            is_restart: true,
            ..self.settings
        };
        (self.scheduler, self.born, self.is_down) = (Scheduler::new(settings), self.now, false);
        for (run, plan) in self.plans.clone() {
            let history = self
                .journal
                .iter()
                .filter(|(key, _)| *key == run)
                .map(|(_, event)| event.clone())
                .collect();
            if !self.finished.contains(&run) {
                self.tell(Input::Resumed { run, plan, history });
            }
        }
    }

    pub(super) fn step(&mut self, step: Net) {
        let host_of = |link| {
            self.links
                .get(&link)
                .copied()
                .filter(|number| self.hosts.contains_key(number))
        };
        match step {
            Net::AtScheduler(agent, message) if self.links.contains_key(&agent) => {
                let ended = if let FromAgent::Ended { lease, .. } = message {
                    Some(lease)
                } else {
                    None
                };
                self.tell(Input::FromAgent {
                    agent,
                    message,
                    bundle: None,
                });
                ended
                    .into_iter()
                    .for_each(|lease| self.send(agent, Net::Receipt(agent, lease)));
            }
            Net::AtHost(link, order) if let Some(number) = host_of(link) => {
                let is_news = self.host(number).lease_table.order(&order);
                if is_news {
                    self.obey(number, order);
                }
            }
            Net::Receipt(link, lease) if let Some(number) = host_of(link) => {
                self.host(number).lease_table.settle(lease)
            }
            Net::SchedulerNotices(agent) => self.tell(Input::AgentLost {
                agent,
                reason: "it has gone silent".into(),
            }),
            Net::HostNotices(number, link)
                if self
                    .hosts
                    .get(&number)
                    .is_some_and(|host| host.link == Some(link)) =>
            {
                (self.host(number).link, self.host(number).alone_since) = (None, Some(self.now));
                self.host(number)
                    .lease_table
                    .link_lost()
                    .into_iter()
                    .for_each(|order| self.obey(number, order));
                self.after(TIMEOUT, Net::Fence(number, self.now));
                self.after(ms(1), Net::Dial(number));
            }
            Net::Fence(number, since)
                if self
                    .hosts
                    .get(&number)
                    .is_some_and(|host| host.alone_since == Some(since)) =>
            {
                self.host(number)
                    .lease_table
                    .fence()
                    .into_iter()
                    .for_each(|order| self.obey(number, order));
            }
            Net::Dial(number) => self.dial(number),
            Net::Restart => self.restart(),
            _ => {}
        }
    }
}
