//! The `[run]` table of a merge, which follows from those of its parts.

use std::collections::BTreeSet;

use relux_model::Digest;
use relux_model::trace::TraceContext;

use crate::Summary;
use crate::shard::Shard;
use crate::summary::{FORMAT_VERSION, Origin, RunInfo, TestEntry, total_duration_ms};

/// The most missing shards that a notice names, and the most notices that are taken from the parts.
const MAX_LISTED: usize = 100;

/// Describes the merge of `parts`, which are oldest first. `tests` are the results that count.
pub(super) fn of_merge(parts: &[Summary], tests: &[TestEntry]) -> RunInfo {
    let runs: Vec<&RunInfo> = parts.iter().map(|part| &part.run).collect();
    let latest = |field: fn(&RunInfo) -> &Option<String>| {
        runs.iter().rev().find_map(|run| field(run).clone())
    };
    let last_end = runs.iter().map(|run| &run.timestamp).max();
    let first = runs.first();
    RunInfo {
        run_id: merged_id(&runs),
        timestamp: last_end.cloned().unwrap_or_default(),
        duration_ms: total_duration_ms(tests),
        hostname: first.map(|run| run.hostname.clone()).unwrap_or_default(),
        format_version: FORMAT_VERSION,
        suite: latest(|run| &run.suite),
        wall_ms: runs
            .iter()
            .map(|run| run.wall_ms.unwrap_or(run.duration_ms))
            .max(),
        name: latest(|run| &run.name),
        revision: latest(|run| &run.revision),
        notices: notices(&runs),
        origin: Origin {
            started: first.map(|run| run.start_time().to_rfc3339()),
            plan_digest: latest(|run| &run.origin.plan_digest),
            trace: shared_trace(&runs).cloned(),
            ..Origin::default()
        },
        ..RunInfo::default()
    }
}

/// An id of the usual form, which is the same whenever the same runs are merged.
fn merged_id(runs: &[&RunInfo]) -> String {
    let ids: Vec<&str> = runs.iter().map(|run| run.run_id.as_str()).collect();
    let Digest(bytes) = Digest::of(ids.join(" ").as_bytes());
    bytes[..8]
        .iter()
        .map(|byte| char::from(b'a' + byte % 26))
        .collect()
}

/// The trace that all the runs were part of, if there is one.
fn shared_trace<'a>(runs: &[&'a RunInfo]) -> Option<&'a TraceContext> {
    let trace = runs.first()?.origin.trace.as_ref()?;
    let is_shared = runs
        .iter()
        .all(|run| run.origin.trace.as_ref() == Some(trace));
    is_shared.then_some(trace)
}

fn notices(runs: &[&RunInfo]) -> Vec<String> {
    let mut notices = Vec::new();
    let shards = runs.iter().filter_map(|run| run.origin.shard).collect();
    if let Some(notice) = missing_shards(&shards) {
        notices.push(notice);
    }

    let revisions: BTreeSet<&str> = runs
        .iter()
        .filter_map(|run| run.revision.as_deref())
        .collect();
    if revisions.len() > 1 {
        let list = Vec::from_iter(revisions).join(", ");
        notices.push(format!("the runs are of different revisions: {list}"));
    }

    let of_parts = runs.iter().flat_map(|run| {
        run.notices
            .iter()
            .map(|notice| format!("{}: {notice}", run.title()))
    });
    notices.extend(of_parts.take(MAX_LISTED));
    notices
}

/// The notice that names the shards which belong with those that were given.
fn missing_shards(given: &BTreeSet<Shard>) -> Option<String> {
    let counts: BTreeSet<usize> = given.iter().map(|shard| shard.of).collect();
    let mut missing = counts
        .into_iter()
        .flat_map(|of| (1..=of).map(move |number| Shard { number, of }))
        .filter(|shard| !given.contains(shard));
    let named: Vec<String> = missing
        .by_ref()
        .take(MAX_LISTED)
        .map(String::from)
        .collect();
    let more = missing.count();

    let list = named.join(", ");
    match named.len() {
        0 => None,
        1 => Some(format!("shard {list} is missing")),
        _ if more == 0 => Some(format!("shards {list} are missing")),
        _ => Some(format!("shards {list} and {more} more are missing")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn notice_for(given: &[&str]) -> Option<String> {
        missing_shards(&given.iter().map(|shard| shard.parse().unwrap()).collect())
    }

    #[test]
    fn missing_shards_are_named_up_to_a_limit() {
        assert_eq!(notice_for(&["1/2", "2/2"]), None);
        assert_eq!(notice_for(&["1/2"]).unwrap(), "shard 2/2 is missing");
        assert_eq!(notice_for(&["2/3"]).unwrap(), "shards 1/3, 3/3 are missing");
        assert!(
            notice_for(&["1/150"])
                .unwrap()
                .ends_with("101/150 and 49 more are missing")
        );
    }
}
