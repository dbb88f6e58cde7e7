//! What can be told from a plan alone: its partitions, what each test will cost, and which should go first.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::time::Duration;

use relux_model::plan::{Plan, PlannedTest, TestIndex, prerequisites_first};

/// The tests with equal needs, each group and the list in source order.
pub fn partitions(tests: &[PlannedTest]) -> Vec<Vec<TestIndex>> {
    let (mut positions, mut partitions) = (HashMap::new(), Vec::<Vec<TestIndex>>::new());
    for (index, test) in tests.iter().enumerate() {
        let position = *positions
            .entry(&test.requirements)
            .or_insert(partitions.len());
        partitions.resize_with(partitions.len().max(position + 1), Vec::new);
        partitions[position].push(index);
    }
    partitions
}

/// Each test's recorded duration; for one that has none, the mean of its partition, or else of all. `None` if nothing
/// is recorded.
pub fn estimates(tests: &[PlannedTest]) -> Option<Vec<Duration>> {
    let mean = |members: &mut dyn Iterator<Item = &PlannedTest>| {
        let recorded: Vec<Duration> = members.filter_map(|test| test.recorded).collect();
        recorded
            .iter()
            .copied()
            .fold(Duration::ZERO, Duration::saturating_add)
            .checked_div(recorded.len() as u32)
    };
    let mut estimates = vec![mean(&mut tests.iter())?; tests.len()];
    for partition in partitions(tests) {
        let typical = mean(&mut partition.iter().map(|&test| &tests[test]));
        for test in partition {
            estimates[test] = tests[test].recorded.or(typical).unwrap_or(estimates[test]);
        }
    }
    Some(estimates)
}

/// All the tests, in the order that they should start: by priority, then by the length of the longest chain of tests
/// that each one begins, then as in the source. A prerequisite is as urgent as what waits for it.
pub(super) fn starting_order(plan: &Plan, estimates: Option<&[Duration]>) -> Vec<(TestIndex, i32)> {
    if plan.keep_order {
        return (0..plan.tests.len()).map(|test| (test, 0)).collect();
    }
    let mut gates_of = vec![Vec::new(); plan.tests.len()];
    for (gate, members) in plan.gates.iter().enumerate() {
        members.iter().for_each(|&test| gates_of[test].push(gate));
    }
    let mut behind_gate = vec![(i32::MIN, Duration::ZERO); plan.gates.len()];
    let mut urgency = vec![(0, Duration::ZERO); plan.tests.len()];
    let higher = |a: (i32, Duration), b: (i32, Duration)| (a.0.max(b.0), a.1.max(b.1));
    for test in prerequisites_first(&plan.tests, &plan.gates)
        .unwrap_or_default()
        .into_iter()
        .rev()
    {
        let own = (plan.tests[test].priority, Duration::ZERO);
        let (priority, chain) = gates_of[test]
            .iter()
            .map(|&gate| behind_gate[gate])
            .fold(own, higher);
        urgency[test] = (
            priority,
            chain.saturating_add(estimates.map_or(Duration::ZERO, |all| all[test])),
        );
        for &gate in &plan.tests[test].after {
            behind_gate[gate] = higher(behind_gate[gate], urgency[test]);
        }
    }
    let mut order: Vec<TestIndex> = (0..plan.tests.len()).collect();
    order.sort_by_key(|&test| Reverse(urgency[test]));
    order
        .into_iter()
        .map(|test| (test, urgency[test].0))
        .collect()
}
