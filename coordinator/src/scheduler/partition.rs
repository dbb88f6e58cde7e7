//! Tests with the same effects and conditions form a partition. An agent that would skip one of them would skip all.

use std::collections::{BTreeSet, HashMap};

use relux_protocol::plan::{PlannedTest, TestIndex};

pub(super) type PartitionId = usize;

struct Partition {
    /// The test that agents are asked about, if the partition has conditions.
    probe: Option<TestIndex>,
    waiting: BTreeSet<TestIndex>,
}

/// The tests of a run that are waiting for a slot.
pub(super) struct Queue {
    partitions: Vec<Partition>,
    partition_of: Vec<PartitionId>,
    /// The first waiting test of each partition.
    heads: BTreeSet<TestIndex>,
}

impl Queue {
    /// Holds every test that is not invalid.
    pub fn new(tests: &[PlannedTest]) -> Self {
        let mut queue = Self { partitions: Vec::new(), partition_of: Vec::new(), heads: BTreeSet::new() };
        let mut ids = HashMap::new();
        for (index, test) in tests.iter().enumerate() {
            let id = *ids.entry((&test.effects, &test.conditions)).or_insert(queue.partitions.len());
            if id == queue.partitions.len() {
                queue.partitions.push(Partition { probe: None, waiting: BTreeSet::new() });
            }
            queue.partition_of.push(id);
            if test.invalid.is_none() {
                let probe = &mut queue.partitions[id].probe;
                *probe = probe.or((!test.conditions.is_empty()).then_some(index));
                queue.push(index);
            }
        }
        queue
    }

    pub fn partitions(&self) -> std::ops::Range<PartitionId> {
        0..self.partitions.len()
    }

    pub fn partition_of(&self, test: TestIndex) -> Option<PartitionId> {
        self.partition_of.get(test).copied()
    }

    pub fn probes(&self) -> Vec<TestIndex> {
        self.partitions.iter().filter_map(|partition| partition.probe).collect()
    }

    pub fn is_empty(&self) -> bool {
        self.heads.is_empty()
    }

    pub fn push(&mut self, test: TestIndex) {
        self.change(test, |waiting| waiting.insert(test));
    }

    pub fn remove(&mut self, test: TestIndex) {
        self.change(test, |waiting| waiting.remove(&test));
    }

    fn change(&mut self, test: TestIndex, change: impl FnOnce(&mut BTreeSet<TestIndex>) -> bool) {
        let waiting = &mut self.partitions[self.partition_of[test]].waiting;
        if let Some(head) = waiting.first() {
            self.heads.remove(head);
        }
        change(waiting);
        self.heads.extend(waiting.first());
    }

    /// The earliest waiting test among the partitions that `accepts`.
    pub fn first(&self, accepts: impl Fn(PartitionId) -> bool) -> Option<TestIndex> {
        self.heads.iter().copied().find(|&test| accepts(self.partition_of[test]))
    }

    /// Empties the queue, in source order.
    pub fn drain(&mut self) -> BTreeSet<TestIndex> {
        self.heads.clear();
        self.partitions.iter_mut().flat_map(|partition| std::mem::take(&mut partition.waiting)).collect()
    }
}
