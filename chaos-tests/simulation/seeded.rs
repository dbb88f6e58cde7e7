//! The real scheduler on simulated fleets. Each seed makes suites, agents and mishaps of its own, and replays exactly.

use std::time::Duration;

use fastrand::Rng;
use relux_model::plan::{Isolation, Plan, ResourceClaim};
use relux_model::verdict::{Signal, StopCause};

use crate::world::{Happening, Host, World, ms, plan, planned};

fn random_host(draw: &mut Rng, latency: u64) -> Host {
    let mut host = Host::new(draw.usize(1..4), ms(latency));
    host.labels
        .extend(["gpu", "arm"].into_iter().filter(|_| draw.bool()));
    host.tools.extend(draw.bool().then_some("psql"));
    host.can_isolate = draw.u8(..4) > 0;
    host
}

fn random_plan(draw: &mut Rng) -> Plan {
    let mut plan = plan(
        (0..draw.usize(0..25))
            .map(|number| planned(&format!("t{number}"), draw.u64(1..3000)))
            .collect(),
    );
    plan.jobs = draw.usize(1..4);
    plan.priority = draw.i32(-1..2) * draw.i32(0..2);
    plan.keep_order = draw.u8(..8) == 0;
    plan.fail_fast = draw.u8(..8) == 0;
    plan.isolation = if draw.u8(..6) == 0 {
        Isolation::Full
    } else {
        Isolation::Process
    };
    for (index, test) in plan.tests.iter_mut().enumerate() {
        let requirements = &mut test.requirements;
        requirements.labels.extend(
            ["gpu", "arm"]
                .into_iter()
                .filter(|_| draw.u8(..6) == 0)
                .map(|key| (key.into(), "yes".into())),
        );
        requirements
            .conditions
            .extend((draw.u8(..5) == 0).then(|| "psql".to_owned()));
        for (name, limit, stays) in [("licence", 1, false), ("db", 2, true), ("cache", 0, true)] {
            if draw.u8(..4) == 0 {
                requirements.warm.extend(stays.then(|| name.to_owned()));
                requirements
                    .claims
                    .extend((limit > 0).then(|| ResourceClaim {
                        name: name.into(),
                        amount: draw.u32(1..=limit),
                        limit,
                        stays,
                    }));
            }
        }
        test.priority = draw.i32(0..2);
        test.recorded = test.recorded.filter(|_| draw.bool());
        test.name = if draw.u8(..10) == 0 {
            format!("{} fails", test.name)
        } else {
            test.name.clone()
        };
        if index > 0 && draw.u8(..4) == 0 {
            test.after.push(plan.gates.len());
            plan.gates
                .push((0..index).filter(|_| draw.usize(..index) < 2).collect());
        }
    }
    plan.validate().unwrap();
    plan
}

/// [`World`] checks at each step that no limit is exceeded, that no test is placed where it cannot run or before its
/// prerequisites, and, on instant links, that no slot idles while a test that it could take is ready. At the end it
/// checks that each test has exactly one verdict, and that nothing is left warm.
fn simulate(seed: u64, is_stormy: bool) -> World {
    let mut draw = Rng::with_seed(seed);
    let mut world = World::new(seed);
    let latency = [0, 0, 5, 80][draw.usize(..4)];
    let (hosts, runs) = (draw.usize(1..6), draw.usize(1..4));
    let sometime = |draw: &mut Rng| ms(draw.u64(..8000) * draw.u64(0..2));
    for host in 0..hosts {
        let joins = sometime(&mut draw);
        world.at(
            joins,
            Happening::Join(host, random_host(&mut draw, latency)),
        );
        match draw.u8(..8) {
            0 => world.at(joins + ms(draw.u64(1..9000)), Happening::Crash(host)),
            1 => world.at(joins + ms(draw.u64(1..9000)), Happening::Drain(host)),
            _ => {}
        }
    }
    for run in 0..runs {
        let submitted = sometime(&mut draw);
        let mut plan = random_plan(&mut draw);
        plan.suite_timeout = if draw.u8(..10) == 0 {
            ms(draw.u64(..9000))
        } else {
            Duration::MAX
        };
        world.at(submitted, Happening::Submit(run, plan));
        if draw.u8(..10) == 0 {
            world.at(
                submitted + ms(draw.u64(1..9000)),
                Happening::Stop(run, StopCause::Signal(Signal::Interrupt)),
            );
        }
    }
    for _ in 0..if is_stormy { draw.usize(1..7) } else { 0 } {
        let (host, length) = (draw.usize(..hosts), ms(draw.u64(..1500) * draw.u64(1..5)));
        let mishap = match draw.u8(..9) {
            0 => Happening::Wedge(host),
            1..5 => Happening::Cut(host, length),
            _ => Happening::Outage(length),
        };
        world.at(ms(draw.u64(1..15_000)), mishap);
    }
    world.run()
}

fn seeds() -> std::ops::RangeInclusive<u64> {
    std::env::var("RELUX_SEED").map_or(1..=3000, |seed| {
        seed.parse().unwrap()..=seed.parse().unwrap()
    })
}

#[test]
fn every_promise_holds_while_agents_come_and_go() {
    seeds().for_each(|seed| drop(simulate(seed, false)));
}

#[test]
fn every_promise_holds_through_partitions_stalls_and_restarts() {
    seeds().for_each(|seed| drop(simulate(seed, true)));
}

#[test]
fn a_seed_replays_exactly() {
    (1..50).for_each(|seed| assert_eq!(simulate(seed, true).journal, simulate(seed, true).journal));
}
