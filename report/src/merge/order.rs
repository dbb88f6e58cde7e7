//! Which of two runs came later.
//!
//! Hosts' clocks differ, so a run records the runs that it [follows](crate::summary::Origin).
//! Clocks order only the runs that nothing else does.

use std::collections::{BTreeSet, HashMap, HashSet};

use crate::summary::RunInfo;

/// The positions in `runs`, oldest first: each run comes after those that it follows.
pub(super) fn oldest_first(runs: &[&RunInfo]) -> Vec<usize> {
    let position_of: HashMap<&str, usize> = (runs.iter().enumerate())
        .map(|(position, run)| (run.run_id.as_str(), position))
        .collect();
    let mut followers = vec![Vec::new(); runs.len()];
    let mut awaited = vec![0_usize; runs.len()];
    for (position, run) in runs.iter().enumerate() {
        for id in &run.origin.follows {
            if let Some(&earlier) = position_of.get(id.as_str()) {
                followers[earlier].push(position);
                awaited[position] += 1;
            }
        }
    }

    // A run that waits for none sorts first. Runs can follow each other in a circle only in files
    // that were edited, and the clocks then decide.
    let key =
        |position: usize, awaited: usize| (awaited > 0, runs[position].start_time(), position);
    let mut left: BTreeSet<_> = (0..runs.len())
        .map(|position| key(position, awaited[position]))
        .collect();
    let mut order = Vec::with_capacity(runs.len());
    while let Some((_, _, position)) = left.pop_first() {
        order.push(position);
        for &follower in &followers[position] {
            if left.remove(&key(follower, awaited[follower])) {
                awaited[follower] -= 1;
                left.insert(key(follower, awaited[follower]));
            }
        }
    }
    order
}

/// Tells whether that order can be relied on, for a pair of runs.
pub(super) struct Chronology<'a> {
    runs: HashMap<&'a str, &'a RunInfo>,
}

impl<'a> Chronology<'a> {
    pub fn new(runs: impl Iterator<Item = &'a RunInfo>) -> Self {
        let runs = runs.map(|run| (run.run_id.as_str(), run)).collect();
        Self { runs }
    }

    /// Whether nothing but the clocks of two different hosts puts `later` after `earlier`.
    pub fn rests_on_two_clocks(&self, earlier: &str, later: &str) -> bool {
        let host = |id: &str| self.runs.get(id)?.origin.client_host.as_ref();
        match (host(earlier), host(later)) {
            (Some(one), Some(other)) => one != other && !self.follows(later, earlier),
            // The original tool records no host that can be told from another.
            _ => false,
        }
    }

    fn follows(&self, later: &str, earlier: &str) -> bool {
        let mut seen = HashSet::new();
        let mut pending = vec![later];
        while let Some(id) = pending.pop() {
            let Some(run) = self.runs.get(id) else {
                continue;
            };
            for followed in &run.origin.follows {
                if followed == earlier {
                    return true;
                }
                if seen.insert(followed) {
                    pending.push(followed);
                }
            }
        }
        false
    }
}
