//! Decides which result of each test counts. It does no I/O.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use relux_model::Digest;

use crate::Summary;
use crate::shard::Shard;
use crate::summary::{self, EffectEntry, Origin, Outcome, RejectedFile, RunInfo, TestEntry};

/// A notice names this many.
const MAX_NAMED: usize = 100;

/// A test's file and name, and how many before it have both.
type Key = (String, String, usize);

/// What becomes of a test's results in several runs.
#[derive(Clone, Copy)]
pub enum Repeats {
    Supersede,
    /// Every result counts: a later pass does not cancel a failure.
    AllCount,
}

/// One run that is no merge.
struct Part {
    /// Without its tests.
    summary: Summary,
    results: Vec<(Key, TestEntry)>,
    /// The source that has its files.
    home: usize,
}

#[derive(Default)]
pub struct Pool {
    parts: BTreeMap<String, Part>,
    /// Stand-ins for the tests that should have a result.
    expected: Vec<(Key, TestEntry)>,
}

/// Also gives a position to each that the original tool left without one.
fn keyed(tests: Vec<TestEntry>) -> impl Iterator<Item = (Key, TestEntry)> {
    let (mut namesakes, mut in_file) = (HashMap::new(), HashMap::new());
    tests.into_iter().map(move |mut test| {
        let namesake = *namesakes
            .entry((test.path.clone(), test.name.clone()))
            .and_modify(|n| *n += 1)
            .or_insert(0);
        test.position.get_or_insert(
            *in_file
                .entry(test.path.clone())
                .and_modify(|n| *n += 1)
                .or_insert(0),
        );
        ((test.path.clone(), test.name.clone(), namesake), test)
    })
}

/// How much a result says about its test. One that says less never replaces one that says more: a failure is not
/// undone by a later run that skipped the test, or did not get to it.
fn weight(test: &TestEntry) -> u8 {
    match test.outcome {
        Outcome::Incomplete => 0,
        Outcome::Skipped if test.was_not_started() => 1,
        Outcome::Skipped => 2,
        _ => 3,
    }
}

impl Pool {
    pub fn expect(&mut self, tests: Vec<TestEntry>) {
        self.expected.extend(keyed(tests));
    }

    /// `home` is the number of the source.
    pub fn add(&mut self, mut summary: Summary, home: usize) {
        let (tests, mut parts) = (
            std::mem::take(&mut summary.tests),
            std::mem::take(&mut summary.parts),
        );
        let own_id = parts.is_empty().then(|| summary.run.run_id.clone());
        parts.extend(own_id.is_some().then_some(summary));
        let mut parts: BTreeMap<_, _> = parts
            .into_iter()
            .map(|it| {
                (
                    it.run.run_id.clone(),
                    Part {
                        summary: it,
                        results: Vec::new(),
                        home,
                    },
                )
            })
            .collect();
        for (key, test) in keyed(tests) {
            for mut result in test
                .earlier
                .iter()
                .chain([&test])
                .map(TestEntry::in_its_own_run)
            {
                result.run = own_id.clone().or(result.run);
                match result.run.as_ref().and_then(|id| parts.get_mut(id)) {
                    Some(part) => part.results.push((key.clone(), result)),
                    None => self.expected.push((key.clone(), result)),
                }
            }
        }
        // Two copies of a run differ if one was killed, and the other fetched later.
        let progress = |part: &Part| {
            (
                part.results.iter().filter(|it| weight(&it.1) > 0).count(),
                part.summary.run.is_whole,
            )
        };
        for (id, part) in parts {
            if self
                .parts
                .get(&id)
                .is_none_or(|known| progress(known) < progress(&part))
            {
                self.parts.insert(id, part);
            }
        }
    }

    /// The original tool records no plan, so its runs go with any.
    pub fn check_one_plan(&self) -> Result<(), String> {
        let runs = self.parts.values().map(|part| &part.summary.run);
        let mut plans = runs.filter_map(|run| Some((run, run.origin.plan_digest.as_ref()?)));
        let first = plans.next();
        let Some(((one, plan), (other, other_plan))) =
            first.zip(plans.find(|it| Some(it.1) != first.map(|it| it.1)))
        else {
            return Ok(());
        };
        Err(format!(
            "runs {} and {} are from different plans ({plan:.12} and {other_plan:.12}): the suite's test files or rules \
             were not the same. --force merges them all the same",
            one.run_id, other.run_id
        ))
    }

    /// Also returns each part's home, oldest part first. Each `log_dir` is still as it is there.
    pub fn combine(self, repeats: Repeats) -> (Summary, Vec<(String, usize)>) {
        let mut parts = Vec::from_iter(self.parts.into_values());
        parts.sort_by_cached_key(|part| part.summary.run.start_time());
        let homes = parts
            .iter()
            .map(|part| (part.summary.run.run_id.clone(), part.home))
            .collect();
        let rejected = still_rejected(&parts);

        let (mut expected, mut by_test) = (self.expected, BTreeMap::<Key, Vec<TestEntry>>::new());
        expected.sort_by(|a, b| (&a.1.detail, a.1.position).cmp(&(&b.1.detail, b.1.position)));
        for (key, result) in expected
            .into_iter()
            .chain(parts.iter_mut().flat_map(|part| part.results.drain(..)))
        {
            by_test
                .entry(key)
                .or_insert_with(|| Vec::with_capacity(1))
                .push(result);
        }
        let mut tests: Vec<_> = match repeats {
            Repeats::Supersede => by_test.into_values().filter_map(decide).collect(),
            Repeats::AllCount => by_test.into_values().flat_map(keep_all).collect(),
        };
        tests.sort_by(|a, b| (&a.path, a.position).cmp(&(&b.path, b.position)));

        let parts = Vec::from_iter(parts.into_iter().map(|part| part.summary));
        let (run, effects) = (describe(&parts, &tests), effects(&parts));
        (
            Summary {
                run,
                tests,
                rejected,
                effects,
                parts,
            },
            homes,
        )
    }
}

/// Of results that are oldest first, the latest of those that say most.
fn decide(mut results: Vec<TestEntry>) -> Option<TestEntry> {
    let mut test = results.remove((0..results.len()).max_by_key(|&at| weight(&results[at]))?);
    results.retain(|result| weight(result) > 0 || !result.timeline.is_empty());
    results.shrink_to_fit();
    test.attempts = results
        .iter()
        .map(|result| result.attempts)
        .fold(test.attempts, u32::saturating_add);
    test.earlier = results;
    test.flaky_retries = test.flaky_retries.saturating_add(test.failures_overcome());
    Some(test)
}

fn keep_all(mut results: Vec<TestEntry>) -> Vec<TestEntry> {
    match results.iter().any(|result| result.run.is_some()) {
        true => results.retain(|result| result.run.is_some()),
        false => results.truncate(1),
    }
    results
}

/// A file stays rejected until a later run has had verdicts from it.
fn still_rejected(parts: &[Part]) -> Vec<RejectedFile> {
    let mut rejected = BTreeMap::new();
    for Part {
        summary, results, ..
    } in parts
    {
        results
            .iter()
            .filter(|it| weight(&it.1) > 0)
            .for_each(|(_, test)| _ = rejected.remove(&test.path));
        rejected.extend(summary.rejected.iter().map(|file| (&file.path, file)));
    }
    rejected.into_values().cloned().collect()
}

fn effects(parts: &[Summary]) -> Vec<EffectEntry> {
    let mut all: BTreeMap<&str, EffectEntry> = BTreeMap::new();
    for effect in parts.iter().flat_map(|part| &part.effects) {
        let add = |sum: &mut EffectEntry| {
            sum.uses = sum.uses.saturating_add(effect.uses);
            sum.setups = sum.setups.saturating_add(effect.setups);
            sum.setup_ms = sum.setup_ms.saturating_add(effect.setup_ms);
        };
        all.entry(&effect.name)
            .and_modify(add)
            .or_insert_with(|| effect.clone());
    }
    all.into_values().collect()
}

fn describe(parts: &[Summary], tests: &[TestEntry]) -> RunInfo {
    let runs = || parts.iter().map(|part| &part.run);
    let latest =
        |field: fn(&RunInfo) -> &Option<String>| runs().rev().find_map(|run| field(run).clone());
    let ids = Vec::from_iter(runs().map(|run| run.run_id.as_str())).join(" ");
    let revisions = Vec::from_iter(BTreeSet::from_iter(
        runs().filter_map(|run| run.revision.as_deref()),
    ));
    let mixed = (revisions.len() > 1).then(|| {
        format!(
            "the runs are of different revisions: {}",
            revisions.join(", ")
        )
    });
    let own = runs().flat_map(|run| {
        run.notices
            .iter()
            .map(|notice| format!("{}: {notice}", run.title()))
    });
    let first = runs().next().map(|run| &run.origin);
    let trace = first
        .and_then(|it| it.trace.clone())
        .filter(|it| runs().all(|run| run.origin.trace.as_ref() == Some(it)));
    RunInfo {
        run_id: Digest::of(ids.as_bytes()).0[..8]
            .iter()
            .map(|byte| char::from(b'a' + byte % 26))
            .collect(),
        timestamp: runs()
            .map(|run| run.timestamp.clone())
            .max()
            .unwrap_or_default(),
        duration_ms: tests
            .iter()
            .map(|test| test.duration_ms)
            .fold(0, u64::saturating_add),
        hostname: runs()
            .next()
            .map(|run| run.hostname.clone())
            .unwrap_or_default(),
        format_version: summary::FORMAT_VERSION,
        suite: latest(|run| &run.suite),
        wall_ms: runs()
            .map(|run| run.wall_ms.unwrap_or(run.duration_ms))
            .max(),
        name: latest(|run| &run.name),
        revision: latest(|run| &run.revision),
        notices: missing_shards(parts)
            .into_iter()
            .chain(mixed)
            .chain(own.take(MAX_NAMED))
            .collect(),
        origin: Origin {
            started: runs().next().map(|run| run.start_time().to_rfc3339()),
            plan_digest: latest(|run| &run.origin.plan_digest),
            trace,
            ..Origin::default()
        },
        ..RunInfo::default()
    }
}

fn missing_shards(parts: &[Summary]) -> Option<String> {
    let given = BTreeSet::from_iter(parts.iter().filter_map(|part| part.run.origin.shard));
    let counts = BTreeSet::from_iter(given.iter().map(|shard| shard.of));
    let all = counts
        .into_iter()
        .flat_map(|of| (1..=of).map(move |number| Shard { number, of }));
    let mut missing = all.filter(|shard| !given.contains(shard));
    let named = Vec::from_iter(
        missing
            .by_ref()
            .take(MAX_NAMED)
            .map(|shard| shard.to_string()),
    );
    match (&named[..], missing.count()) {
        ([], _) => None,
        ([one], _) => Some(format!("shard {one} is missing")),
        (some, 0) => Some(format!("shards {} are missing", some.join(", "))),
        (some, more) => Some(format!(
            "shards {} and {more} more are missing",
            some.join(", ")
        )),
    }
}
