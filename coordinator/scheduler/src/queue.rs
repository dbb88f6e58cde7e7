//! A run's tests that have not started: those that are ready, by partition, and those that are
//! gated, which means that they wait for prerequisites.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use relux_model::plan::{GateIndex, Plan, Requirements, TestIndex};

use crate::order::{RankedTest, partitions};

/// A partition's position in the result of [`partitions`].
pub(crate) type PartitionId = usize;

/// A position in the starting order.
type Rank = usize;

/// The queued tests that have one set of requirements.
struct Partition {
    requirements: Requirements,
    /// The test that agents are asked about, if the partition has conditions.
    probe: Option<TestIndex>,
    ready: BTreeSet<Rank>,
    gated: BTreeSet<TestIndex>,
}

/// What the queue knows of a test, whether or not the test is in it.
#[derive(Clone, Default)]
struct TestState {
    partition: PartitionId,
    rank: Rank,
    /// The gates that still wait for this test.
    prerequisite_in: Vec<GateIndex>,
    /// How many gates this test still waits for.
    closed_gates: usize,
}

/// A set of prerequisites, and the tests that wait for it.
struct GateState {
    /// How many of the prerequisites it still waits for.
    outstanding: usize,
    /// Whether a prerequisite that has run and failed counts as done.
    runs_after_failure: bool,
    dependents: Vec<TestIndex>,
}

/// The first ready test of a partition.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Head {
    pub test: TestIndex,
    pub priority: i32,
    pub partition: PartitionId,
}

/// The tests of one run that are still to start.
pub(crate) struct Queue {
    partitions: Vec<Partition>,
    tests: Vec<TestState>,
    gates: Vec<GateState>,
    /// Every test of the plan, by rank.
    order: Vec<RankedTest>,
    /// The first ready test of each partition.
    heads: BTreeSet<Rank>,
    /// How many tests are in the queue, ready or gated.
    len: usize,
}

impl Queue {
    /// A queue that holds every test of the plan.
    pub fn new(plan: &Plan, order: Vec<RankedTest>) -> Self {
        let mut tests = vec![TestState::default(); plan.tests.len()];
        for (rank, ranked) in order.iter().enumerate() {
            tests[ranked.test].rank = rank;
        }

        let mut gates = Vec::new();
        for (gate, prerequisites) in plan.gates.iter().enumerate() {
            for &test in prerequisites {
                tests[test].prerequisite_in.push(gate);
            }
            gates.push(GateState {
                outstanding: prerequisites.len(),
                runs_after_failure: plan.run_after_failure.contains(&gate),
                dependents: Vec::new(),
            });
        }

        let mut queue = Self {
            partitions: Vec::new(),
            tests,
            gates,
            order,
            heads: BTreeSet::new(),
            len: 0,
        };
        for members in partitions(&plan.tests) {
            queue.add_partition(plan, &members);
        }
        queue
    }

    fn add_partition(&mut self, plan: &Plan, members: &[TestIndex]) {
        let partition = self.partitions.len();
        let requirements = plan.tests[members[0]].requirements.clone();
        let probe = if requirements.conditions.is_empty() {
            None
        } else {
            members
                .iter()
                .copied()
                .find(|&test| plan.tests[test].invalid.is_none())
        };
        self.partitions.push(Partition {
            requirements,
            probe,
            ready: BTreeSet::new(),
            gated: BTreeSet::new(),
        });

        for &test in members {
            self.tests[test].partition = partition;
            for &gate in &plan.tests[test].after {
                if !plan.gates[gate].is_empty() {
                    self.gates[gate].dependents.push(test);
                    self.tests[test].closed_gates += 1;
                }
            }
            self.push(test);
        }
    }

    pub fn partitions(&self) -> Range<PartitionId> {
        0..self.partitions.len()
    }

    /// The test's partition, or `None` if the plan has no such test.
    pub fn partition_of(&self, test: TestIndex) -> Option<PartitionId> {
        self.tests.get(test).map(|test| test.partition)
    }

    /// The partitions of those of the tests that the plan has.
    pub fn partitions_of(&self, tests: &[TestIndex]) -> BTreeSet<PartitionId> {
        tests
            .iter()
            .filter_map(|&test| self.partition_of(test))
            .collect()
    }

    pub fn requirements(&self, partition: PartitionId) -> &Requirements {
        &self.partitions[partition].requirements
    }

    /// The test that agents are asked about, if the partition has conditions.
    pub fn probe(&self, partition: PartitionId) -> Option<TestIndex> {
        self.partitions[partition].probe
    }

    /// One test of each partition that has conditions. An agent says which of them it would skip.
    pub fn probes(&self) -> Vec<TestIndex> {
        self.partitions
            .iter()
            .filter_map(|partition| partition.probe)
            .collect()
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn has_ready(&self) -> bool {
        !self.heads.is_empty()
    }

    pub fn ready_count(&self) -> usize {
        self.partitions
            .iter()
            .map(|partition| partition.ready.len())
            .sum()
    }

    /// The partition's ready tests, in starting order.
    pub fn ready_in(&self, partition: PartitionId) -> impl Iterator<Item = TestIndex> + '_ {
        let ready = &self.partitions[partition].ready;
        ready.iter().map(|&rank| self.order[rank].test)
    }

    /// The partition's tests that are in the queue, ready or gated.
    pub fn waiting_in(&self, partition: PartitionId) -> impl Iterator<Item = TestIndex> + '_ {
        let gated = &self.partitions[partition].gated;
        self.ready_in(partition).chain(gated.iter().copied())
    }

    pub fn has_waiting_in(&self, partition: PartitionId) -> bool {
        self.waiting_in(partition).next().is_some()
    }

    /// The first ready test of each partition, in starting order.
    pub fn heads(&self) -> impl Iterator<Item = Head> + '_ {
        self.heads.iter().map(|&rank| {
            let RankedTest { test, priority } = self.order[rank];
            Head {
                test,
                priority,
                partition: self.tests[test].partition,
            }
        })
    }

    /// The gated tests, each under one of the prerequisites that it waits for.
    pub fn gated_by_prerequisite(&self, plan: &Plan) -> BTreeMap<TestIndex, Vec<TestIndex>> {
        let first_outstanding: Vec<Option<TestIndex>> = plan
            .gates
            .iter()
            .map(|gate| {
                gate.iter()
                    .copied()
                    .find(|&test| self.is_prerequisite(test))
            })
            .collect();

        let mut groups: BTreeMap<TestIndex, Vec<TestIndex>> = BTreeMap::new();
        for &test in self
            .partitions
            .iter()
            .flat_map(|partition| &partition.gated)
        {
            let gates = &plan.tests[test].after;
            if let Some(prerequisite) = gates.iter().find_map(|&gate| first_outstanding[gate]) {
                groups.entry(prerequisite).or_default().push(test);
            }
        }
        groups
    }

    /// Puts a test into the queue, at its own rank, unless it is there already.
    pub fn push(&mut self, test: TestIndex) {
        let TestState {
            partition,
            rank,
            closed_gates,
            ..
        } = self.tests[test];
        let is_new = if closed_gates == 0 {
            self.change_ready(partition, |ready| ready.insert(rank))
        } else {
            self.partitions[partition].gated.insert(test)
        };
        if is_new {
            self.len += 1;
        }
    }

    /// Takes a test out of the queue, and returns whether it was there.
    pub fn remove(&mut self, test: TestIndex) -> bool {
        let TestState {
            partition, rank, ..
        } = self.tests[test];
        let was_queued = self.partitions[partition].gated.remove(&test)
            || self.change_ready(partition, |ready| ready.remove(&rank));
        if was_queued {
            self.len -= 1;
        }
        was_queued
    }

    /// Changes a partition's ready tests, and keeps `heads` in step. Returns what `change` does.
    fn change_ready(
        &mut self,
        partition: PartitionId,
        change: impl FnOnce(&mut BTreeSet<Rank>) -> bool,
    ) -> bool {
        let ready = &mut self.partitions[partition].ready;
        if let Some(old_head) = ready.first() {
            self.heads.remove(old_head);
        }
        let has_changed = change(ready);
        if let Some(&new_head) = ready.first() {
            self.heads.insert(new_head);
        }
        has_changed
    }

    /// The gates that still wait for the test.
    pub fn gates_waiting_for(&self, test: TestIndex) -> &[GateIndex] {
        &self.tests[test].prerequisite_in
    }

    /// Whether some gate still waits for the test.
    pub fn is_prerequisite(&self, test: TestIndex) -> bool {
        !self.gates_waiting_for(test).is_empty()
    }

    /// Counts a test as done in all its gates, which may make other tests ready.
    pub fn prerequisite_passed(&mut self, prerequisite: TestIndex) {
        self.count_as_done(prerequisite, |_| true);
    }

    /// Counts a test that has run and failed as done in the gates that run after a failure.
    /// [`Self::remove_dependents`] deals with its other gates.
    pub fn prerequisite_failed(&mut self, prerequisite: TestIndex) {
        self.count_as_done(prerequisite, |gate| gate.runs_after_failure);
    }

    fn count_as_done(&mut self, prerequisite: TestIndex, picks: fn(&GateState) -> bool) {
        let gates: Vec<GateIndex> = self.tests[prerequisite]
            .prerequisite_in
            .extract_if(.., |gate| picks(&self.gates[*gate]))
            .collect();
        for gate in gates {
            self.gates[gate].outstanding -= 1;
            if self.gates[gate].outstanding == 0 {
                self.open(gate);
            }
        }
    }

    fn open(&mut self, gate: GateIndex) {
        for test in std::mem::take(&mut self.gates[gate].dependents) {
            let was_queued = self.remove(test);
            self.tests[test].closed_gates -= 1;
            if was_queued {
                self.push(test);
            }
        }
    }

    /// Takes out the tests that still wait for a prerequisite that will never pass, and returns
    /// them in source order.
    pub fn remove_dependents(&mut self, prerequisite: TestIndex) -> Vec<TestIndex> {
        let mut removed = Vec::new();
        for gate in std::mem::take(&mut self.tests[prerequisite].prerequisite_in) {
            for test in std::mem::take(&mut self.gates[gate].dependents) {
                if self.remove(test) {
                    removed.push(test);
                }
            }
        }
        removed.sort_unstable();
        removed
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::order::starting_order;
    use crate::tests::plans::{add_gate, diagnostic, plan};

    fn queue_of(plan: &Plan) -> Queue {
        Queue::new(plan, starting_order(plan, None))
    }

    fn heads(queue: &Queue) -> Vec<TestIndex> {
        queue.heads().map(|head| head.test).collect()
    }

    fn ready(queue: &Queue) -> Vec<TestIndex> {
        queue.ready_in(0).collect()
    }

    #[test]
    fn each_partition_offers_its_first_test_and_a_returned_test_keeps_its_rank() {
        let mut plan = plan(3);
        plan.tests[1].requirements.effects.insert("Db".into());
        let mut queue = queue_of(&plan);
        assert_eq!(heads(&queue), [0, 1]);

        assert!(queue.remove(0));
        assert!(!queue.remove(0));
        assert_eq!(heads(&queue), [1, 2]);

        queue.push(0);
        queue.push(0);
        assert_eq!(heads(&queue), [0, 1]);
        assert_eq!(queue.ready_count(), 3);

        for test in 0..3 {
            queue.remove(test);
        }
        assert!(queue.is_empty());
    }

    #[test]
    fn a_gate_opens_once_all_its_prerequisites_have_passed() {
        let mut plan = plan(3);
        add_gate(&mut plan, &[0, 1], &[2]);
        let mut queue = queue_of(&plan);
        queue.remove(0);
        queue.remove(1);

        queue.prerequisite_passed(0);
        assert!(!queue.has_ready());
        assert_eq!(queue.gated_by_prerequisite(&plan), [(1, vec![2])].into());

        queue.prerequisite_passed(1);
        assert_eq!(ready(&queue), [2]);
    }

    #[test]
    fn an_empty_gate_holds_nothing_back() {
        let mut plan = plan(1);
        add_gate(&mut plan, &[], &[0]);
        assert_eq!(ready(&queue_of(&plan)), [0]);
    }

    #[test]
    fn a_failure_opens_only_the_gates_that_run_after_one() {
        let mut plan = plan(3);
        let tolerant = add_gate(&mut plan, &[0], &[1]);
        plan.run_after_failure.insert(tolerant);
        add_gate(&mut plan, &[0], &[2]);
        let mut queue = queue_of(&plan);
        queue.remove(0);

        queue.prerequisite_failed(0);
        assert_eq!(queue.remove_dependents(0), [2]);
        assert_eq!(ready(&queue), [1]);
    }

    #[test]
    fn a_gate_that_opens_does_not_bring_back_a_removed_test() {
        let mut plan = plan(2);
        add_gate(&mut plan, &[0], &[1]);
        let mut queue = queue_of(&plan);
        queue.remove(0);
        queue.remove(1);

        queue.prerequisite_passed(0);
        assert!(queue.is_empty());
    }

    #[test]
    fn the_probe_is_the_first_valid_test_of_a_partition_with_conditions() {
        let mut plan = plan(4);
        for test in &mut plan.tests[1..] {
            test.requirements.conditions.insert("psql".into());
        }
        plan.tests[1].invalid = Some(diagnostic());
        assert_eq!(queue_of(&plan).probes(), [2]);
    }
}
