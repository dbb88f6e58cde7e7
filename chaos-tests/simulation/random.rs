//! Makes the hosts, the runs and the faults of one seed.

use std::collections::BTreeSet;
use std::time::Duration;

use fastrand::Rng;
use relux_model::ids::RunKey;
use relux_model::plan::{EphemeralPool, Isolation, Plan, PlannedTest, ResourceClaim};
use relux_model::verdict::{Signal, StopCause};

use crate::plans::{Quirk, ms, plan, planned};
use crate::world::{CAPABILITY, Happening, Host, Launch, World, pool_name};

const LABELS: [&str; 2] = ["gpu", "arm"];

/// The markers that tests may have, each with the odds against a host's passing it. Many fleets
/// have just one host that passes the rare one.
const MARKERS: [(&str, u8); 2] = [("psql", 2), ("cuda", 4)];

/// Something that tests may need.
struct Resource {
    name: &'static str,
    limit: Option<u32>,
    stays_warm: bool,
}

const RESOURCES: [Resource; 3] = [
    Resource {
        name: "licence",
        limit: Some(1),
        stays_warm: false,
    },
    Resource {
        name: "db",
        limit: Some(2),
        stays_warm: true,
    },
    Resource {
        name: "cache",
        limit: None,
        stays_warm: true,
    },
];

/// What may go wrong in a world.
#[derive(Clone, Copy, PartialEq)]
pub enum Weather {
    /// Agents come, go and let tests down, but the network and the coordinator are sound.
    Calm,
    /// Links are also cut, agents get stuck or die unnoticed, and the coordinator is killed.
    Stormy,
}

/// The world of a seed, ready to run.
pub fn random_world(seed: u64, weather: Weather) -> World {
    let mut rng = Rng::with_seed(seed);
    let latency = ms([0, 0, 5, 80][rng.usize(..4)]);
    let mut maker = WorldMaker {
        rng,
        world: World::new(seed),
        weather,
        latency,
        hosts: 0,
    };

    for _ in 0..maker.rng.usize(1..6) {
        let joins_at = maker.now_or_later();
        maker.add_host(joins_at, None);
    }
    for run in 0..maker.rng.u64(1..4) {
        maker.add_run(RunKey(run));
    }
    if weather == Weather::Stormy {
        for _ in 0..maker.rng.usize(1..7) {
            maker.add_storm();
        }
    }
    maker.world
}

/// A world that is being filled with happenings.
struct WorldMaker {
    rng: Rng,
    world: World,
    weather: Weather,
    /// The latency of every host's link.
    latency: Duration,
    /// How many hosts there are so far.
    hosts: usize,
}

impl WorldMaker {
    fn one_in(&mut self, odds: u8) -> bool {
        self.rng.u8(..odds) == 0
    }

    /// Time zero as often as not, since much goes wrong when things happen at once.
    fn now_or_later(&mut self) -> Duration {
        if self.rng.bool() {
            Duration::ZERO
        } else {
            self.a_while()
        }
    }

    fn a_while(&mut self) -> Duration {
        ms(self.rng.u64(1..9000))
    }

    fn add_soon_after(&mut self, time: Duration, happening: Happening) {
        let delay = self.a_while();
        self.world.at(time + delay, happening);
    }

    fn add_host(&mut self, joins_at: Duration, launch: Option<Launch>) {
        let number = self.hosts;
        self.hosts += 1;

        let mut host = Host::new(self.rng.usize(1..4), self.latency);
        for label in LABELS {
            if self.rng.bool() {
                host.labels.insert(label);
            }
        }
        host.tools = self.random_tools();
        host.can_isolate = !self.one_in(4);
        host.is_old = self.one_in(4);
        host.launch = launch;
        self.world
            .at(joins_at, Happening::Join(number, Box::new(host)));

        let fate = match self.rng.u8(..8) {
            0 => Happening::Crash(number),
            1 => Happening::Drain(number),
            2 => Happening::FullDisk(number, self.a_while()),
            _ => return,
        };
        self.add_soon_after(joins_at, fate);
    }

    fn random_tools(&mut self) -> BTreeSet<&'static str> {
        let mut tools = BTreeSet::new();
        for (marker, odds) in MARKERS {
            if self.one_in(odds) {
                tools.insert(marker);
            }
        }
        tools
    }

    fn add_run(&mut self, run: RunKey) {
        let submitted_at = self.now_or_later();
        let mut plan = self.random_plan();
        if self.one_in(5) {
            plan.pool = Some(self.add_pool(run, submitted_at));
        }
        self.world
            .at(submitted_at, Happening::Submit(run, Box::new(plan)));

        if self.one_in(4) {
            self.add_fault_at_submission(submitted_at);
        }
        if self.one_in(10) {
            let cause = StopCause::Signal(Signal::Interrupt);
            self.add_soon_after(submitted_at, Happening::Stop(run, cause));
        }
    }

    /// A fault that keeps a host from saying which of a new run's tests it would skip. Chance alone
    /// would seldom hit so short a time.
    fn add_fault_at_submission(&mut self, submitted_at: Duration) {
        let host = self.rng.usize(..self.hosts);
        let just_before = submitted_at.saturating_sub(ms(1));
        let kinds = if self.weather == Weather::Stormy {
            4
        } else {
            2
        };
        match self.rng.u8(..kinds) {
            0 => self.world.at(submitted_at, Happening::Crash(host)),
            1 => self
                .world
                .at(just_before, Happening::FullDisk(host, ms(500))),
            2 => self.world.at(just_before, Happening::PowerCut(host)),
            _ => {
                self.world.at(just_before, Happening::Outage(ms(100)));
                self.world.at(just_before, Happening::PowerCut(host));
            }
        }
    }

    /// Launchers that may or may not bring an agent, and may or may not say when they end.
    fn add_pool(&mut self, run: RunKey, submitted_at: Duration) -> EphemeralPool {
        let launchers = &["ssh", "slurm"][..self.rng.usize(1..=2)];
        for &launcher in launchers {
            let launch = Launch { run, launcher };
            if !self.one_in(3) {
                let joins_at = submitted_at + self.a_while();
                self.add_host(joins_at, Some(launch));
            }
            if self.rng.bool() {
                self.add_soon_after(submitted_at, Happening::LauncherEnds(launch));
            }
        }
        EphemeralPool {
            name: pool_name(run),
            launchers: launchers.iter().map(|&launcher| launcher.into()).collect(),
            join_timeout: self.a_while() * 2,
            size: launchers.len(),
        }
    }

    fn random_plan(&mut self) -> Plan {
        let count = self.rng.usize(0..25);
        let mut plan = plan((0..count).map(|number| self.random_test(number)).collect());
        plan.jobs = self.rng.usize(1..4);
        plan.keep_order = self.one_in(8);
        plan.fail_fast = self.one_in(8);
        if self.rng.bool() {
            plan.priority = self.rng.i32(-1..2);
        }
        if self.one_in(6) {
            plan.isolation = Isolation::Full;
        }
        if self.one_in(6) {
            plan.suite_timeout = ms(self.rng.u64(..9000));
        }
        if self.one_in(4) {
            plan.capabilities.insert(CAPABILITY.into());
        }

        for test in 1..count {
            if self.one_in(4) {
                self.add_gate_before(test, &mut plan);
            }
        }
        plan.check().unwrap();
        plan
    }

    /// Makes a test wait for about two of those before it.
    fn add_gate_before(&mut self, test: usize, plan: &mut Plan) {
        let gate = plan.gates.len();
        let prerequisites = (0..test).filter(|_| self.rng.usize(..test) < 2).collect();
        plan.gates.push(prerequisites);
        plan.tests[test].after.push(gate);
        if self.one_in(3) {
            plan.run_after_failure.insert(gate);
        }
    }

    fn random_test(&mut self, number: usize) -> PlannedTest {
        let mut test = planned(&format!("t{number}"), self.rng.u64(1..3000));
        test.priority = self.rng.i32(0..2);
        if self.rng.bool() {
            test.recorded = None;
        }
        if self.one_in(4) {
            test.waiver = Some("a known bug".into());
        }

        if self.one_in(8) {
            Quirk::Fails.give_to(&mut test);
            if self.one_in(3) {
                Quirk::Held.give_to(&mut test);
            }
        } else if self.one_in(20) {
            Quirk::Debugged.give_to(&mut test);
        }

        for label in LABELS {
            if self.one_in(6) {
                test.requirements
                    .labels
                    .insert((label.into(), "yes".into()));
            }
        }
        for (marker, _) in MARKERS {
            if self.one_in(6) {
                test.requirements.conditions.insert(marker.into());
            }
        }
        for resource in &RESOURCES {
            if self.one_in(4) {
                self.add_need(resource, &mut test);
            }
        }
        test
    }

    fn add_need(&mut self, resource: &Resource, test: &mut PlannedTest) {
        if resource.stays_warm {
            test.requirements.warm.insert(resource.name.into());
        }
        if let Some(limit) = resource.limit {
            test.requirements.claims.push(ResourceClaim {
                name: resource.name.into(),
                amount: self.rng.u32(1..=limit),
                limit,
                stays: resource.stays_warm,
            });
        }
    }

    fn add_storm(&mut self) {
        let host = self.rng.usize(..self.hosts);
        let length = ms(self.rng.u64(..1500) * self.rng.u64(1..5));
        let storm = match self.rng.u8(..11) {
            0 => Happening::Wedge(host),
            1..5 => Happening::Cut(host, length),
            5 => Happening::PowerCut(host),
            6 => Happening::Respawn(host, length, self.random_tools()),
            _ => Happening::Outage(length),
        };
        self.world.at(ms(self.rng.u64(1..15_000)), storm);
    }
}
