//! What must hold for any suite, any number of shards, and any way to merge them.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::{Config, RngSeed};
use relux_model::RelPath;
use relux_model::event::{Event, EventKind, Placement, TestResult};
use relux_model::ids::{Instance, Lease};
use relux_model::plan::{Plan, PlannedTest, Requirements};
use relux_model::status::Status;
use relux_model::verdict::{StopCause, Verdict};
use relux_report::merge::{MergeOptions, Merged, merge};
use relux_report::shard::{Durations, Shard, ShardPlan};
use relux_report::summary::{Origin, OutcomeKind, TestEntry};
use relux_report::{RunDir, RunOptions, RunRecorder, Summary};
use tempfile::TempDir;

fn config(cases: u32) -> Config {
    Config {
        cases,
        rng_seed: RngSeed::Fixed(6),
        failure_persistence: None,
        ..Config::default()
    }
}

/// A test as it is drawn, before it has its place in a plan.
#[derive(Debug)]
struct DrawnTest {
    file: usize,
    name: usize,
    effects: BTreeSet<&'static str>,
    /// Which of the tests before it, if any, it waits for.
    prerequisite: Option<Index>,
}

/// Plans of fewer than `most` tests in four files. Some tests share a name, some wait for earlier
/// ones, and some have effects, of which the one called `warm` is kept warm.
fn plans(most: usize) -> impl Strategy<Value = Plan> {
    let effect = prop::sample::select(&["a", "b", "c", "d", "e", "warm"][..]);
    let effects = prop::collection::btree_set(effect, 0..2);
    let prerequisite = prop::option::weighted(0.15, any::<Index>());
    let test = (0..4usize, 0..30usize, effects, prerequisite).prop_map(
        |(file, name, effects, prerequisite)| DrawnTest {
            file,
            name,
            effects,
            prerequisite,
        },
    );
    prop::collection::vec(test, 0..most).prop_map(plan_of)
}

fn plan_of(mut tests: Vec<DrawnTest>) -> Plan {
    tests.sort_by_key(|test| test.file);
    let mut plan = Plan::default();
    for (index, test) in tests.into_iter().enumerate() {
        let mut after = Vec::new();
        if let Some(pick) = test.prerequisite
            && index > 0
        {
            after.push(plan.gates.len());
            plan.gates.push(vec![pick.index(index)]);
        }
        let effects: BTreeSet<String> = test.effects.into_iter().map(str::to_owned).collect();
        let warm = effects
            .iter()
            .filter(|name| *name == "warm")
            .cloned()
            .collect();
        let path = format!("f{}.relux", test.file);
        plan.tests.push(PlannedTest {
            id: format!("{path}/t{}", test.name),
            name: format!("t{}", test.name),
            position: plan.tests.iter().filter(|other| other.path == path).count(),
            path,
            log_dir: RelPath::new(format!("logs/f{}/{index}", test.file)).unwrap(),
            requirements: Requirements {
                effects,
                warm,
                ..Requirements::default()
            },
            after,
            priority: 0,
            recorded: None,
            waiver: None,
            invalid: None,
        });
    }
    plan
}

fn verdict(kind: u8) -> Verdict {
    match kind % 6 {
        0 => Verdict::Fail(Box::default()),
        1 => Verdict::NotStarted(StopCause::Abandoned),
        2 => Verdict::Incomplete {
            reason: "lost".into(),
        },
        _ => Verdict::Pass,
    }
}

/// How the client of a run ends.
#[derive(Debug, Clone, Copy, PartialEq)]
enum ClientEnd {
    Finished,
    /// It is killed when every other test has its result.
    Killed,
}

/// A folder in which runs of one plan are recorded and merged.
struct Fixture<'a> {
    out: TempDir,
    plan: &'a Plan,
    runs: usize,
}

impl<'a> Fixture<'a> {
    fn new(plan: &'a Plan) -> Self {
        let out = tempfile::tempdir().unwrap();
        Self { out, plan, runs: 0 }
    }

    /// Records a run as the client would. `kinds` gives each test its [`verdict`].
    fn run(&mut self, shard: Option<Shard>, kinds: &[u8], end: ClientEnd) -> PathBuf {
        self.runs += 1;
        let mut selected = Vec::from_iter(0..self.plan.tests.len());
        let mut shard_plan = None;
        if let Some(shard) = shard {
            let cut = ShardPlan::cut(self.plan, shard.of, &Durations::default());
            selected.retain(|&index| cut.tests[index].shard == shard.number);
            shard_plan = Some(cut);
        }
        let tests = selected.iter().map(|&index| PlannedTest {
            after: Vec::new(),
            ..self.plan.tests[index].clone()
        });
        let plan = Plan {
            tests: tests.collect(),
            ..Plan::default()
        };

        let name = RunDir::name_for(&format!("r{}", self.runs));
        let dir = RunDir::create(&self.out.path().join(name)).unwrap();
        let origin = Origin {
            started: Some(format!("2026-01-01T00:{:02}:00Z", 59 - self.runs % 60)),
            shard,
            ..Origin::default()
        };
        let options = RunOptions {
            origin,
            shard_plan,
            ..RunOptions::default()
        };
        let mut recorder = RunRecorder::begin(&dir, &plan, options).unwrap();
        for (test, index) in selected.into_iter().enumerate() {
            if end == ClientEnd::Finished || test % 2 == 0 {
                record_test(&mut recorder, test, verdict(kinds[index % kinds.len()]));
            }
        }
        if end == ClientEnd::Finished {
            recorder.end(Duration::ZERO).written.unwrap();
        }
        dir.path
    }

    /// Merges `sources`, and checks that every result has its own run's logs.
    fn merge(&mut self, sources: &[PathBuf], link: bool) -> MergedRun {
        self.runs += 1;
        let folder = self.out.path().join(format!("merged-{}", self.runs));
        let options = MergeOptions {
            link,
            ..MergeOptions::default()
        };
        let Merged { summary, warnings } = merge(&folder, sources, &options).unwrap();

        assert_eq!(Summary::read(&folder).unwrap(), summary);
        assert!(warnings.is_empty(), "{warnings:?}");
        for test in summary.results() {
            if let Some(log_dir) = &test.log_dir {
                let run = fs::read_to_string(folder.join(log_dir).join("by")).unwrap();
                assert_eq!(Some(run), test.run, "{test:?} has another's logs");
            }
        }
        MergedRun { folder, summary }
    }
}

struct MergedRun {
    folder: PathBuf,
    summary: Summary,
}

/// Records one test's events. If the test runs, its log folder has a file `by` that names the run.
fn record_test(recorder: &mut RunRecorder<'_>, test: usize, verdict: Verdict) {
    let event = |kind| Event {
        at: Duration::ZERO,
        kind,
    };
    let mut result = Box::new(TestResult::from(verdict));
    if matches!(result.outcome.verdict, Verdict::Pass | Verdict::Fail(_)) {
        let folder = recorder.dir.path.join(&recorder.plan.tests[test].log_dir);
        fs::create_dir_all(&folder).unwrap();
        fs::write(folder.join("events.json"), r#"{"events":[],"shells":[]}"#).unwrap();
        fs::write(folder.join("by"), &recorder.dir.id).unwrap();

        let started = EventKind::TestStarted {
            test,
            place: Placement {
                agent: "a".into(),
                slot: 0,
            },
            lease: Lease(1),
            holder: Instance(1),
        };
        assert!(recorder.record(&event(started)));
        result.agent = Some("a".into());
    }
    assert!(recorder.record(&event(EventKind::TestFinished { test, result })));
}

/// Various durations for every other test of `plan`.
fn some_durations(plan: &Plan, seed: u32) -> Durations {
    let mut text = String::new();
    for (test, number) in plan.tests.iter().step_by(2).zip(1..) {
        let mean_ms = seed * number % 977;
        text += &format!("[[tests]]\npath = '{}'\nmean_ms = {mean_ms}\n", test.id);
    }
    Durations::from_toml(&text).unwrap()
}

/// A run that is to be recorded.
#[derive(Debug)]
struct DrawnRun {
    shard: Option<Shard>,
    kinds: [u8; 5],
    end: ClientEnd,
}

fn runs() -> impl Strategy<Value = Vec<DrawnRun>> {
    let finishes = prop::bool::weighted(0.8);
    let run = (1..4usize, 0..4usize, any::<[u8; 5]>(), finishes).prop_map(
        |(of, pick, kinds, finishes)| DrawnRun {
            shard: (of > 1).then_some(Shard {
                number: pick % of + 1,
                of,
            }),
            kinds,
            end: if finishes {
                ClientEnd::Finished
            } else {
                ClientEnd::Killed
            },
        },
    );
    prop::collection::vec(run, 1..7)
}

proptest! {
    #![proptest_config(config(500))]

    #[test]
    fn shards_cover_each_test_once_and_keep_ties_together(
        plan in plans(60),
        of in 1..12usize,
        seed in 1..9000u32,
    ) {
        for durations in [Durations::default(), some_durations(&plan, seed)] {
            let mut taken = Vec::new();
            for number in 1..=of {
                // Each shard makes the cut for itself.
                let cut = ShardPlan::cut(&plan, of, &durations);
                for test in cut.tests_of(Shard { number, of }) {
                    taken.push((test.path.clone(), test.position));
                }
            }
            taken.sort();
            let planned = plan.tests.iter().map(|test| (test.path.clone(), test.position));
            prop_assert_eq!(taken, Vec::from_iter(planned));

            let cut = ShardPlan::cut(&plan, of, &durations);
            let shard_of = |test: usize| cut.tests[test].shard;
            let is_warm = |test: &PlannedTest| !test.requirements.warm.is_empty();
            let warm_shard = plan.tests.iter().position(is_warm).map(shard_of);
            for (index, test) in plan.tests.iter().enumerate() {
                for &gate in &test.after {
                    prop_assert_eq!(shard_of(plan.gates[gate][0]), shard_of(index));
                }
                if is_warm(test) {
                    prop_assert_eq!(warm_shard, Some(shard_of(index)));
                }
            }
        }
    }

    #[test]
    fn the_cut_depends_on_no_order_history_or_environment(plan in plans(60), of in 1..12usize) {
        let mut other = plan.clone();
        other.tests.reverse();
        for test in other.gates.iter_mut().flatten() {
            *test = plan.tests.len() - 1 - *test;
        }
        for (test, number) in other.tests.iter_mut().zip(0..) {
            test.recorded = Some(Duration::from_secs(number));
            test.requirements.conditions.insert(format!("with {number}/.env"));
            test.requirements.warm.insert(format!("with {}/.env", number % 2));
        }

        let mut reversed = ShardPlan::cut(&other, of, &Durations::default());
        reversed.tests.reverse();
        prop_assert_eq!(ShardPlan::cut(&plan, of, &Durations::default()), reversed);
    }
}

proptest! {
    #![proptest_config(config(60))]

    #[test]
    fn merged_shards_equal_the_whole_run(
        plan in plans(20),
        of in 1..6usize,
        kinds: [u8; 20],
        link: bool,
    ) {
        let mut fixture = Fixture::new(&plan);
        let whole = Summary::read(&fixture.run(None, &kinds, ClientEnd::Finished)).unwrap();
        let mut shards = Vec::new();
        for number in 1..=of {
            shards.push(fixture.run(Some(Shard { number, of }), &kinds, ClientEnd::Finished));
        }

        let merged = fixture.merge(&shards, link).summary;
        let results = merged.tests.iter().map(|test| TestEntry { run: None, ..test.clone() });
        prop_assert_eq!(&Vec::from_iter(results), &whole.tests);
        prop_assert_eq!(merged.status(), whole.status());

        if of > 1 && !Summary::read(&shards[0]).unwrap().tests.is_empty() {
            let partial = fixture.merge(&shards[1..], link).summary;
            prop_assert_eq!(partial.status(), Status::Incomplete);
            prop_assert_eq!(partial.tests.len(), whole.tests.len());
        }
    }

    #[test]
    fn a_merge_depends_on_neither_order_nor_grouping(
        plan in plans(12),
        runs in runs(),
        groups_of_run in prop::collection::vec([0..3usize, 0..3usize], 7),
        link: bool,
    ) {
        let mut fixture = Fixture::new(&plan);
        let mut folders = Vec::new();
        for run in &runs {
            folders.push(fixture.run(run.shard, &run.kinds, run.end));
        }
        let at_once = fixture.merge(&folders, false).summary;

        // Most runs go into two groups, and so are given twice.
        let mut grouped: BTreeMap<usize, Vec<PathBuf>> = BTreeMap::new();
        for (folder, groups) in folders.iter().zip(groups_of_run).rev() {
            for group in groups {
                grouped.entry(group).or_default().push(folder.clone());
            }
        }
        let mut sources = Vec::new();
        for group in grouped.values().rev() {
            sources.push(fixture.merge(group, link).folder);
        }
        sources.push(folders[0].clone());

        prop_assert_eq!(&fixture.merge(&sources, link).summary, &at_once);
        for test in &at_once.tests {
            prop_assert!(test.outcome != OutcomeKind::Pass || test.run.is_some());
        }
    }
}
