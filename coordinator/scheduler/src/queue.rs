//! A run's tests that have not started: those that are ready, by partition, and those that wait for others.

use std::collections::{BTreeMap, BTreeSet};

use relux_model::plan::{GateIndex, Plan, Requirements, TestIndex};

use super::order::partitions;

pub(super) type PartitionId = usize;

/// A position in the starting order.
type Rank = usize;

struct Partition {
    requirements: Requirements,
    /// The test that agents are asked about, if the partition has conditions.
    probe: Option<TestIndex>,
    ready: BTreeSet<Rank>,
    gated: BTreeSet<TestIndex>,
}

struct Test {
    partition: PartitionId,
    rank: Rank,
    /// The gates that it is a prerequisite in, and how many it is itself still behind.
    member_of: Vec<GateIndex>,
    closed_gates: usize,
}

struct Gate {
    outstanding: usize,
    is_lenient: bool,
    behind: Vec<TestIndex>,
}

pub(super) struct Queue {
    partitions: Vec<Partition>,
    tests: Vec<Test>,
    gates: Vec<Gate>,
    /// By rank, each test and its priority.
    order: Vec<(TestIndex, i32)>,
    /// The first ready test of each partition.
    heads: BTreeSet<Rank>,
    waiting: usize,
}

impl Queue {
    /// Holds every test of the plan.
    pub fn new(plan: &Plan, order: Vec<(TestIndex, i32)>) -> Self {
        let blank = || Test {
            partition: 0,
            rank: 0,
            member_of: Vec::new(),
            closed_gates: 0,
        };
        let mut tests: Vec<Test> = plan.tests.iter().map(|_| blank()).collect();
        order
            .iter()
            .enumerate()
            .for_each(|(rank, &(test, _))| tests[test].rank = rank);
        let mut gates = Vec::new();
        for (gate, members) in plan.gates.iter().enumerate() {
            members
                .iter()
                .for_each(|&test| tests[test].member_of.push(gate));
            gates.push(Gate {
                outstanding: members.len(),
                is_lenient: plan.run_after_failure.contains(&gate),
                behind: Vec::new(),
            });
        }
        let mut queue = Self {
            partitions: Vec::new(),
            tests,
            gates,
            order,
            heads: BTreeSet::new(),
            waiting: 0,
        };
        for (id, members) in partitions(&plan.tests).into_iter().enumerate() {
            let requirements = plan.tests[members[0]].requirements.clone();
            let valid = members
                .iter()
                .copied()
                .find(|&test| plan.tests[test].invalid.is_none());
            let probe = valid.filter(|_| !requirements.conditions.is_empty());
            queue.partitions.push(Partition {
                requirements,
                probe,
                ready: BTreeSet::new(),
                gated: BTreeSet::new(),
            });
            for test in members {
                queue.tests[test].partition = id;
                for &gate in plan.tests[test]
                    .after
                    .iter()
                    .filter(|&&gate| !plan.gates[gate].is_empty())
                {
                    queue.gates[gate].behind.push(test);
                    queue.tests[test].closed_gates += 1;
                }
                queue.push(test);
            }
        }
        queue
    }

    pub fn partitions(&self) -> std::ops::Range<PartitionId> {
        0..self.partitions.len()
    }

    pub fn partition_of(&self, test: TestIndex) -> Option<PartitionId> {
        self.tests.get(test).map(|test| test.partition)
    }

    pub fn requirements(&self, partition: PartitionId) -> &Requirements {
        &self.partitions[partition].requirements
    }

    pub fn probes(&self) -> Vec<TestIndex> {
        self.partitions
            .iter()
            .filter_map(|partition| partition.probe)
            .collect()
    }

    pub fn is_empty(&self) -> bool {
        self.waiting == 0
    }

    pub fn has_ready(&self) -> bool {
        !self.heads.is_empty()
    }

    /// The partition's tests that are here, ready or not.
    pub fn waiting_in(&self, partition: PartitionId) -> impl Iterator<Item = TestIndex> + '_ {
        self.ready_in(partition)
            .chain(self.partitions[partition].gated.iter().copied())
    }

    pub fn ready_in(&self, partition: PartitionId) -> impl Iterator<Item = TestIndex> + '_ {
        self.partitions[partition]
            .ready
            .iter()
            .map(|&rank| self.order[rank].0)
    }

    pub fn ready_count(&self) -> usize {
        self.partitions
            .iter()
            .map(|partition| partition.ready.len())
            .sum()
    }

    /// The tests that are not ready, each under one of the prerequisites that it waits for.
    pub fn held_back(&self, plan: &Plan) -> BTreeMap<TestIndex, Vec<TestIndex>> {
        let is_outstanding = |test: &TestIndex| self.is_prerequisite(*test);
        let first_of = Vec::from_iter(
            plan.gates
                .iter()
                .map(|members| members.iter().copied().find(is_outstanding)),
        );
        let mut held_back: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for &test in self
            .partitions
            .iter()
            .flat_map(|partition| &partition.gated)
        {
            if let Some(prerequisite) = plan.tests[test]
                .after
                .iter()
                .find_map(|&gate| first_of[gate])
            {
                held_back.entry(prerequisite).or_default().push(test);
            }
        }
        held_back
    }

    pub fn push(&mut self, test: TestIndex) {
        let Test {
            partition,
            rank,
            closed_gates,
            ..
        } = self.tests[test];
        let is_new = match closed_gates {
            0 => self.change_ready(partition, |ready| ready.insert(rank)),
            _ => self.partitions[partition].gated.insert(test),
        };
        self.waiting += usize::from(is_new);
    }

    /// Returns whether it was here.
    pub fn remove(&mut self, test: TestIndex) -> bool {
        let Test {
            partition, rank, ..
        } = self.tests[test];
        let was_here = self.partitions[partition].gated.remove(&test)
            || self.change_ready(partition, |it| it.remove(&rank));
        self.waiting -= usize::from(was_here);
        was_here
    }

    fn change_ready(
        &mut self,
        partition: PartitionId,
        change: impl FnOnce(&mut BTreeSet<Rank>) -> bool,
    ) -> bool {
        let ready = &mut self.partitions[partition].ready;
        if let Some(head) = ready.first() {
            self.heads.remove(head);
        }
        let changed = change(ready);
        self.heads.extend(ready.first());
        changed
    }

    /// The first ready test of each partition, with its priority, in starting order.
    pub fn heads(&self) -> impl Iterator<Item = (TestIndex, i32, PartitionId)> + '_ {
        self.heads
            .iter()
            .map(|&rank| self.order[rank])
            .map(|(test, priority)| (test, priority, self.tests[test].partition))
    }

    pub fn gates_of(&self, test: TestIndex) -> &[GateIndex] {
        &self.tests[test].member_of
    }

    pub fn is_prerequisite(&self, test: TestIndex) -> bool {
        !self.tests[test].member_of.is_empty()
    }

    /// A prerequisite has passed, which may make other tests ready.
    pub fn pass(&mut self, prerequisite: TestIndex) {
        self.open(prerequisite, |_| true);
    }

    /// A prerequisite has run and failed, which is enough for lenient gates. [`Self::fail`] deals with the others.
    pub fn excuse(&mut self, prerequisite: TestIndex) {
        self.open(prerequisite, |gate| gate.is_lenient);
    }

    fn open(&mut self, prerequisite: TestIndex, picks: fn(&Gate) -> bool) {
        for gate in Vec::from_iter(
            self.tests[prerequisite]
                .member_of
                .extract_if(.., |gate| picks(&self.gates[*gate])),
        ) {
            self.gates[gate].outstanding -= 1;
            if self.gates[gate].outstanding > 0 {
                continue;
            }
            for test in std::mem::take(&mut self.gates[gate].behind) {
                let was_here = self.remove(test);
                self.tests[test].closed_gates -= 1;
                if was_here {
                    self.push(test);
                }
            }
        }
    }

    /// A prerequisite will never pass. Takes out and returns the tests that were waiting for it.
    pub fn fail(&mut self, prerequisite: TestIndex) -> Vec<TestIndex> {
        let gates = std::mem::take(&mut self.tests[prerequisite].member_of);
        let mut behind: Vec<_> = gates
            .into_iter()
            .flat_map(|gate| std::mem::take(&mut self.gates[gate].behind))
            .collect();
        behind.retain(|&test| self.remove(test));
        behind.sort_unstable();
        behind
    }
}
