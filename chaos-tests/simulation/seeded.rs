//! The real scheduler on random fleets. Each seed makes suites, agents and faults of its own, and
//! replays exactly. `world/promises/` has what is checked.

use std::collections::BTreeMap;

use crate::random::{Weather, random_world};
use crate::world::Situation;

const SEEDS: u64 = 3000;

/// In how many seeds each situation must come about. A promise that is hardly ever put to the test
/// holds by luck.
const MIN_SEEDS_PER_SITUATION: usize = 20;

fn simulate_every_seed(weather: Weather) {
    if let Ok(seed) = std::env::var("RELUX_SEED") {
        let seed = seed.parse().expect("RELUX_SEED is not a number");
        random_world(seed, weather).run();
        return;
    }

    let mut seeds_with: BTreeMap<Situation, usize> = BTreeMap::new();
    for seed in 1..=SEEDS {
        for situation in random_world(seed, weather).run().situations {
            *seeds_with.entry(situation).or_default() += 1;
        }
    }

    println!("{seeds_with:#?}");
    for situation in Situation::ALL {
        if weather == Weather::Calm && situation.needs_restart() {
            continue;
        }
        let seeds = seeds_with.get(&situation).copied().unwrap_or(0);
        assert!(
            seeds >= MIN_SEEDS_PER_SITUATION,
            "only {seeds} seeds produced {situation:?}"
        );
    }
}

#[test]
fn every_promise_holds_while_agents_come_and_go() {
    simulate_every_seed(Weather::Calm);
}

#[test]
fn every_promise_holds_through_partitions_stalls_and_restarts() {
    simulate_every_seed(Weather::Stormy);
}

#[test]
fn a_seed_replays_exactly() {
    for seed in 1..50 {
        let journal = || random_world(seed, Weather::Stormy).run().journal;
        assert_eq!(journal(), journal());
    }
}
