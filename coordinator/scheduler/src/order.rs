//! What can be told from a plan alone: its partitions, what each test will cost, and which test
//! should go first.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::time::Duration;

use relux_model::plan::{Plan, PlannedTest, TestIndex, dependency_order};

/// Groups the tests that have equal requirements. Each group, and the list, is in source order.
pub fn partitions(tests: &[PlannedTest]) -> Vec<Vec<TestIndex>> {
    let mut positions = HashMap::new();
    let mut partitions: Vec<Vec<TestIndex>> = Vec::new();
    for (index, test) in tests.iter().enumerate() {
        let position = *positions
            .entry(&test.requirements)
            .or_insert(partitions.len());
        if position == partitions.len() {
            partitions.push(Vec::new());
        }
        partitions[position].push(index);
    }
    partitions
}

/// How long each test is expected to take, or `None` if no test has a recorded duration.
///
/// A test that has no recorded duration gets the mean of its partition, or else of all tests.
pub fn estimates(tests: &[PlannedTest]) -> Option<Vec<Duration>> {
    let overall_mean = mean_recorded(tests.iter())?;

    let mut estimates = vec![overall_mean; tests.len()];
    for partition in partitions(tests) {
        let members = partition.iter().map(|&test| &tests[test]);
        let typical = mean_recorded(members).unwrap_or(overall_mean);
        for test in partition {
            estimates[test] = tests[test].recorded.unwrap_or(typical);
        }
    }
    Some(estimates)
}

fn mean_recorded<'a>(tests: impl Iterator<Item = &'a PlannedTest>) -> Option<Duration> {
    let mut total = Duration::ZERO;
    let mut count = 0;
    for recorded in tests.filter_map(|test| test.recorded) {
        total = total.saturating_add(recorded);
        count += 1;
    }
    total.checked_div(count)
}

/// A test in the starting order.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct RankedTest {
    pub test: TestIndex,
    /// The highest priority among the test and all that wait for it.
    pub priority: i32,
}

/// How soon a test should start. The greater goes first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Urgency {
    priority: i32,
    /// The length of the longest chain of tests that begins with this one.
    chain: Duration,
}

impl Urgency {
    const LEAST: Self = Self {
        priority: i32::MIN,
        chain: Duration::ZERO,
    };

    /// Raises each part on its own, since the two may come from different dependents.
    fn raise_to(&mut self, other: Self) {
        self.priority = self.priority.max(other.priority);
        self.chain = self.chain.max(other.chain);
    }
}

/// All the tests, in the order that they should start: by priority, then by the length of the
/// longest chain of tests that each one begins, then as in the source.
pub(crate) fn starting_order(plan: &Plan, estimates: Option<&[Duration]>) -> Vec<RankedTest> {
    let source_order = 0..plan.tests.len();
    if plan.keep_order {
        return source_order
            .map(|test| RankedTest { test, priority: 0 })
            .collect();
    }

    let urgencies = urgencies(plan, estimates);
    let mut order: Vec<RankedTest> = source_order
        .map(|test| RankedTest {
            test,
            priority: urgencies[test].priority,
        })
        .collect();
    order.sort_by_key(|ranked| Reverse(urgencies[ranked.test]));
    order
}

/// Each test's urgency. A prerequisite is as urgent as what waits for it.
fn urgencies(plan: &Plan, estimates: Option<&[Duration]>) -> Vec<Urgency> {
    let mut gates_of = vec![Vec::new(); plan.tests.len()];
    for (gate, members) in plan.gates.iter().enumerate() {
        for &test in members {
            gates_of[test].push(gate);
        }
    }

    // This fails only for a cycle, which `Plan::validate` has ruled out.
    let prerequisites_first = dependency_order(&plan.tests, &plan.gates).unwrap_or_default();

    let mut behind_gate = vec![Urgency::LEAST; plan.gates.len()];
    let mut urgencies = vec![Urgency::LEAST; plan.tests.len()];
    for test in prerequisites_first.into_iter().rev() {
        let mut urgency = Urgency {
            priority: plan.tests[test].priority,
            chain: Duration::ZERO,
        };
        for &gate in &gates_of[test] {
            urgency.raise_to(behind_gate[gate]);
        }
        if let Some(estimates) = estimates {
            urgency.chain = urgency.chain.saturating_add(estimates[test]);
        }

        for &gate in &plan.tests[test].after {
            behind_gate[gate].raise_to(urgency);
        }
        urgencies[test] = urgency;
    }
    urgencies
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::tests::plans::{add_gate, plan, seconds, timed_plan};

    fn order_of(plan: &Plan) -> Vec<TestIndex> {
        let order = starting_order(plan, estimates(&plan.tests).as_deref());
        order.iter().map(|ranked| ranked.test).collect()
    }

    #[test]
    fn partitions_keep_the_source_order() {
        let mut tests = plan(4).tests;
        tests[0].requirements.effects.insert("Db".into());
        tests[2].requirements.effects.insert("Db".into());
        assert_eq!(partitions(&tests), [[0, 2], [1, 3]]);
    }

    #[test]
    fn there_are_no_estimates_without_a_recorded_duration() {
        assert_eq!(estimates(&plan(2).tests), None);
    }

    #[test]
    fn a_new_test_is_estimated_from_its_partition_or_else_from_all() {
        let mut tests = timed_plan(&[2, 9, 7, 0, 0]).tests;
        for test in [1, 2, 3] {
            tests[test].requirements.effects.insert("Db".into());
        }
        tests[4].requirements.effects.insert("New".into());
        tests[3].recorded = None;
        tests[4].recorded = None;
        assert_eq!(estimates(&tests).unwrap(), [2, 9, 7, 8, 6].map(seconds));
    }

    #[test]
    fn priority_counts_before_length_and_length_before_the_source() {
        let mut plan = timed_plan(&[2, 5, 2, 1]);
        plan.tests[3].priority = 1;
        assert_eq!(order_of(&plan), [3, 1, 0, 2]);

        plan.keep_order = true;
        assert_eq!(order_of(&plan), [0, 1, 2, 3]);
    }

    #[test]
    fn a_prerequisite_takes_on_the_length_of_its_chain() {
        let mut plan = timed_plan(&[4, 1, 2, 2]);
        add_gate(&mut plan, &[1], &[2]);
        add_gate(&mut plan, &[2], &[3]);
        assert_eq!(order_of(&plan), [1, 0, 2, 3]);
    }

    #[test]
    fn a_prerequisite_takes_on_the_priority_of_its_dependents() {
        let mut plan = plan(3);
        plan.tests[2].priority = 7;
        add_gate(&mut plan, &[1], &[2]);
        let first = starting_order(&plan, None)[0];
        assert_eq!(
            first,
            RankedTest {
                test: 1,
                priority: 7
            }
        );
    }
}
