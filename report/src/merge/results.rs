//! Makes the results of several runs into one summary. It does no I/O.

use std::collections::{BTreeMap, HashMap};

use super::order::{Chronology, oldest_first};
use super::supersede::{Evidence, ORDER_UNKNOWN, supersede};
use super::{Difference, MergeError, run_info};
use crate::Summary;
use crate::summary::{EffectEntry, RejectedFile, RunInfo, TestEntry};

/// What becomes of a test's results in several runs.
#[derive(Clone, Copy)]
pub enum Repeats {
    /// The latest result counts, unless an earlier one says more about the test. A failure stands
    /// against a pass that only another host's clock puts later.
    Supersede,
    /// The same, but all hosts' clocks are taken to agree.
    SupersedeByClocks,
    /// Every result counts: a later pass does not cancel a failure.
    AllCount,
}

/// What tells a test from all others, in every run.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct TestKey {
    path: String,
    name: String,
    /// How many tests before it have the same path and name.
    namesakes_before: usize,
}

/// One result of one test.
struct KeyedResult {
    key: TestKey,
    entry: TestEntry,
}

/// One run that is no merge.
struct Part {
    /// Its summary, without the tests.
    summary: Summary,
    results: Vec<KeyedResult>,
    /// The number of the source that has its files.
    source: usize,
}

impl Part {
    fn verdicts(&self) -> impl Iterator<Item = &TestEntry> {
        let entries = self.results.iter().map(|result| &result.entry);
        entries.filter(|entry| Evidence::of(entry) > Evidence::NoVerdict)
    }

    /// Whether this copy of a run has more of it than `other`. Two copies differ if one was killed,
    /// and the other fetched later.
    fn is_further_than(&self, other: &Self) -> bool {
        let progress = |part: &Self| (part.verdicts().count(), part.summary.run.is_whole);
        progress(self) > progress(other)
    }
}

/// The results of several runs, which are to become one summary.
#[derive(Default)]
pub struct ResultPool {
    /// The runs, by id.
    parts: BTreeMap<String, Part>,
    /// Stand-ins for the tests that should have a result.
    expected: Vec<KeyedResult>,
}

impl ResultPool {
    /// Adds stand-ins for tests that should have a result. Each counts if no run has its test.
    pub fn expect(&mut self, tests: Vec<TestEntry>) {
        self.expected.extend(with_keys(tests));
    }

    /// Adds a run, or all the runs of a merge. `source` numbers the folder that has their files.
    pub fn add(&mut self, mut summary: Summary, source: usize) {
        let tests = std::mem::take(&mut summary.tests);
        let mut runs = std::mem::take(&mut summary.parts);
        // The results in a merge name their runs already.
        let mut own_id = None;
        if runs.is_empty() {
            own_id = Some(summary.run.run_id.clone());
            runs.push(summary);
        }

        let mut parts = BTreeMap::new();
        for summary in runs {
            let id = summary.run.run_id.clone();
            let results = Vec::new();
            parts.insert(
                id,
                Part {
                    summary,
                    results,
                    source,
                },
            );
        }
        for KeyedResult { key, entry: test } in with_keys(tests) {
            for merged in test.earlier.iter().chain([&test]) {
                let mut entry = merged.in_its_own_run();
                entry.run = own_id.clone().or(entry.run);
                let results = match entry.run.as_ref().and_then(|id| parts.get_mut(id)) {
                    Some(part) => &mut part.results,
                    None => &mut self.expected,
                };
                results.push(KeyedResult {
                    key: key.clone(),
                    entry,
                });
            }
        }

        for (id, part) in parts {
            if self
                .parts
                .get(&id)
                .is_none_or(|known| part.is_further_than(known))
            {
                self.parts.insert(id, part);
            }
        }
    }

    /// Fails if the runs are of different plans. The original tool records no plan, so its runs go
    /// with any.
    pub(super) fn check_one_plan(&self) -> Result<(), MergeError> {
        match self.first_difference(|run| run.origin.plan_digest.as_ref()) {
            None => Ok(()),
            Some(difference) => Err(MergeError::DifferentPlans(difference)),
        }
    }

    /// Fails if the runs are of different revisions. A run that names none goes with any.
    pub(super) fn check_one_revision(&self) -> Result<(), MergeError> {
        match self.first_difference(|run| run.revision.as_ref()) {
            None => Ok(()),
            Some(difference) => Err(MergeError::DifferentRevisions(difference)),
        }
    }

    /// Two runs that both have some fact, and differ in it.
    fn first_difference(&self, fact: fn(&RunInfo) -> Option<&String>) -> Option<Difference> {
        let runs = self.parts.values().map(|part| &part.summary.run);
        let mut facts = runs.filter_map(|run| Some((&run.run_id, fact(run)?)));
        let (run, value) = facts.next()?;
        let (other_run, other_value) = facts.find(|(_, other)| *other != value)?;
        Some(Difference {
            run: run.clone(),
            value: value.clone(),
            other_run: other_run.clone(),
            other_value: other_value.clone(),
        })
    }

    /// By each run's id, the one of `sources` that [`Self::add`] was told has its files.
    pub(super) fn source_of_each_run<'a, S>(&self, sources: &'a [S]) -> HashMap<String, &'a S> {
        self.parts
            .iter()
            .map(|(id, part)| (id.clone(), &sources[part.source]))
            .collect()
    }

    /// Makes the runs one. Each `log_dir` is still as it is in its source.
    pub fn into_summary(self, repeats: Repeats) -> Summary {
        let mut parts = in_order(self.parts.into_values().collect());
        let rejected = still_rejected(&parts);

        // The order of the sources must not decide which stand-in is kept.
        let mut expected = self.expected;
        expected.sort_by(|a, b| {
            (&a.entry.detail, a.entry.position).cmp(&(&b.entry.detail, b.entry.position))
        });
        let recorded = parts.iter_mut().flat_map(|part| part.results.drain(..));
        let mut by_test: BTreeMap<TestKey, Vec<TestEntry>> = BTreeMap::new();
        for KeyedResult { key, entry } in expected.into_iter().chain(recorded) {
            // An entry is large, and most tests have only one.
            let results = by_test.entry(key).or_insert_with(|| Vec::with_capacity(1));
            results.push(entry);
        }

        let chronology = Chronology::new(parts.iter().map(|part| &part.summary.run));
        let mut tests = Vec::new();
        for results in by_test.into_values() {
            match repeats {
                Repeats::Supersede => tests.extend(supersede(results, Some(&chronology))),
                Repeats::SupersedeByClocks => tests.extend(supersede(results, None)),
                Repeats::AllCount => tests.extend(keep_all(results)),
            }
        }
        tests.sort_by(|a, b| (&a.path, a.position).cmp(&(&b.path, b.position)));

        let parts: Vec<Summary> = parts.into_iter().map(|part| part.summary).collect();
        let mut run = run_info::of_merge(&parts, &tests);
        let is_in_doubt =
            |test: &&TestEntry| test.warnings.iter().any(|text| text == ORDER_UNKNOWN);
        if let Some(test) = tests.iter().find(is_in_doubt) {
            let notice = format!("the failure of {} stands: {ORDER_UNKNOWN}", test.id());
            run.notices.insert(0, notice);
        }
        Summary {
            run,
            tests,
            rejected,
            effects: add_up_effects(&parts),
            parts,
        }
    }
}

fn in_order(parts: Vec<Part>) -> Vec<Part> {
    let order = oldest_first(&Vec::from_iter(parts.iter().map(|part| &part.summary.run)));
    let mut parts: Vec<Option<Part>> = parts.into_iter().map(Some).collect();
    order
        .into_iter()
        .filter_map(|position| parts[position].take())
        .collect()
}

/// Gives each test its key, and a position if the original tool has left it without one.
fn with_keys(tests: Vec<TestEntry>) -> impl Iterator<Item = KeyedResult> {
    let mut count_by_name: HashMap<(String, String), usize> = HashMap::new();
    let mut count_by_file: HashMap<String, usize> = HashMap::new();
    tests.into_iter().map(move |mut entry| {
        let in_file = count_by_file.entry(entry.path.clone()).or_default();
        entry.position.get_or_insert(*in_file);
        *in_file += 1;

        let namesakes = count_by_name
            .entry((entry.path.clone(), entry.name.clone()))
            .or_default();
        let key = TestKey {
            path: entry.path.clone(),
            name: entry.name.clone(),
            namesakes_before: *namesakes,
        };
        *namesakes += 1;
        KeyedResult { key, entry }
    })
}

/// Of one test's results, keeps all that are from some run, or else one stand-in.
fn keep_all(mut results: Vec<TestEntry>) -> Vec<TestEntry> {
    if results.iter().any(|result| result.run.is_some()) {
        results.retain(|result| result.run.is_some());
    } else {
        results.truncate(1);
    }
    results
}

/// A file stays rejected until a later run has had verdicts from it, and a name until a later run
/// has had a verdict for it.
fn still_rejected(parts: &[Part]) -> Vec<RejectedFile> {
    let mut rejected = BTreeMap::new();
    for part in parts {
        for test in part.verdicts() {
            rejected.remove(&(&test.path, None));
            rejected.remove(&(&test.path, Some(&test.name)));
        }
        for file in &part.summary.rejected {
            rejected.insert((&file.path, file.test.as_ref()), file);
        }
    }
    rejected.into_values().cloned().collect()
}

fn add_up_effects(parts: &[Summary]) -> Vec<EffectEntry> {
    let mut sums: BTreeMap<&str, EffectEntry> = BTreeMap::new();
    for effect in parts.iter().flat_map(|part| &part.effects) {
        if let Some(sum) = sums.get_mut(effect.name.as_str()) {
            sum.uses = sum.uses.saturating_add(effect.uses);
            sum.setups = sum.setups.saturating_add(effect.setups);
            sum.setup_ms = sum.setup_ms.saturating_add(effect.setup_ms);
        } else {
            sums.insert(&effect.name, effect.clone());
        }
    }
    sums.into_values().collect()
}

#[cfg(test)]
mod tests {
    use relux_model::status::Status;

    use super::*;
    use crate::summary::OutcomeKind;

    /// Merges runs of one test, which had these outcomes in turn.
    fn merged(outcomes: &[OutcomeKind], repeats: Repeats) -> Summary {
        let mut pool = ResultPool::default();
        for (number, &outcome) in outcomes.iter().enumerate() {
            let mut summary = Summary::default();
            summary.run.run_id = format!("run{number}");
            summary.run.origin.started = Some(format!("2026-01-01T00:00:0{number}Z"));
            summary.tests.push(TestEntry {
                outcome,
                ..TestEntry::default()
            });
            pool.add(summary, 0);
        }
        pool.into_summary(repeats)
    }

    #[test]
    fn a_later_pass_makes_a_failure_flaky_unless_all_count() {
        let outcomes = [OutcomeKind::Fail, OutcomeKind::Pass];
        let superseded = merged(&outcomes, Repeats::Supersede);
        assert_eq!(superseded.status(), Status::Ok);
        assert_eq!(superseded.tests[0].flaky_retries, 1);
        assert_eq!(
            merged(&outcomes, Repeats::AllCount).status(),
            Status::Failed
        );
    }

    /// A run of one test, which began at this second by its host's clock.
    fn run(id: &str, host: &str, second: u32, follows: &[&str], outcome: OutcomeKind) -> Summary {
        let mut summary = Summary::default();
        summary.run.run_id = id.to_owned();
        let origin = &mut summary.run.origin;
        origin.client_host = Some(host.to_owned());
        origin.started = Some(format!("2026-01-01T00:00:{second:02}Z"));
        origin.follows = follows.iter().map(|&id| id.to_owned()).collect();
        summary.tests.push(TestEntry {
            outcome,
            ..TestEntry::default()
        });
        summary
    }

    fn join(runs: &[&Summary], repeats: Repeats) -> Summary {
        let mut pool = ResultPool::default();
        for &run in runs {
            pool.add(run.clone(), 0);
        }
        pool.into_summary(repeats)
    }

    #[test]
    fn a_run_comes_after_those_that_it_follows_whatever_the_clocks_say() {
        use OutcomeKind::{Fail, Pass};
        for (first, second, status) in [(Fail, Pass, Status::Ok), (Pass, Fail, Status::Failed)] {
            let early = run("b", "fast", 50, &[], first);
            let between = run("c", "other", 30, &["b"], OutcomeKind::Incomplete);
            let late = run("a", "slow", 10, &["c"], second);
            let merged = join(&[&early, &between, &late], Repeats::Supersede);
            assert_eq!(merged.status(), status);
        }
    }

    #[test]
    fn only_a_rerun_or_the_users_word_lets_another_hosts_pass_replace_a_failure() {
        let failure = run("a", "one", 10, &[], OutcomeKind::Fail);
        let pass = run("b", "fast", 50, &[], OutcomeKind::Pass);
        let doubtful = join(&[&failure, &pass], Repeats::Supersede);
        assert_eq!(doubtful.status(), Status::Failed);
        assert!(doubtful.run.notices[0].contains("--trust-clocks"));
        let trusting = join(&[&doubtful], Repeats::SupersedeByClocks);
        assert_eq!(trusting.status(), Status::Ok);

        let rerun = run("c", "one", 20, &["a"], OutcomeKind::Pass);
        let settled = join(&[&doubtful, &rerun], Repeats::Supersede);
        assert_eq!(settled.status(), Status::Ok);
        assert!(settled.results().all(|result| result.warnings.is_empty()));
    }

    #[test]
    fn runs_that_follow_each_other_in_a_circle_are_all_kept() {
        let one = run("a", "h", 10, &["b", "a"], OutcomeKind::Pass);
        let other = run("b", "h", 20, &["a"], OutcomeKind::Fail);
        let merged = join(&[&one, &other], Repeats::Supersede);
        assert_eq!(merged.parts.len(), 2);
        assert_eq!(merged.status(), Status::Failed);
    }

    #[test]
    fn a_result_that_says_less_does_not_undo_a_failure() {
        let outcomes = [
            OutcomeKind::Fail,
            OutcomeKind::Skipped,
            OutcomeKind::Incomplete,
        ];
        let summary = merged(&outcomes, Repeats::Supersede);
        assert_eq!(summary.tests[0].outcome, OutcomeKind::Fail);
        assert_eq!(summary.tests[0].earlier.len(), 1);
    }
}
