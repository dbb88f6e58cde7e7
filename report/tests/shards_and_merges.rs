//! What must hold for any suite, any number of shards, and any way to merge them.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use relux_model::RelPath;
use relux_model::event::{Event, EventKind, Placement, TestResult};
use relux_model::ids::{Instance, Lease};
use relux_model::plan::{Plan, PlannedTest, Requirements};
use relux_model::status::Status;
use relux_model::verdict::{StopCause, Verdict};
use relux_report::merge::{Options, merge};
use relux_report::shard::{Durations, Shard, ShardPlan};
use relux_report::summary::{Origin, Outcome, TestEntry};
use relux_report::{Recorder, RunDir, RunOptions, Summary};

fn config(cases: u32) -> Config {
    Config {
        cases,
        rng_seed: RngSeed::Fixed(6),
        failure_persistence: None,
        ..Config::default()
    }
}

/// Tests in four files, some with one name, some with effects (of which `warm` is), and some after earlier ones.
fn plans(most: usize) -> impl Strategy<Value = Plan> {
    let effects = prop::collection::btree_set(
        prop::sample::select(&["a", "b", "c", "d", "e", "warm"][..]),
        0..2,
    );
    let test = (
        0..4usize,
        0..30usize,
        effects,
        prop::option::weighted(0.15, any::<prop::sample::Index>()),
    );
    prop::collection::vec(test, 0..most).prop_map(|mut tests| {
        tests.sort_by_key(|test| test.0);
        let mut plan = Plan::default();
        for (index, (file, name, effects, after)) in tests.into_iter().enumerate() {
            let gate = after
                .filter(|_| index > 0)
                .map(|pick| plan.gates.push(vec![pick.index(index)]));
            let effects: std::collections::BTreeSet<String> =
                effects.into_iter().map(str::to_owned).collect();
            let warm = effects.iter().filter(|it| *it == "warm").cloned().collect();
            let path = format!("f{file}.relux");
            plan.tests.push(PlannedTest {
                id: format!("{path}/t{name}"),
                name: format!("t{name}"),
                position: plan.tests.iter().filter(|it| it.path == path).count(),
                path,
                log_dir: RelPath::new(format!("logs/f{file}/{index}")).unwrap(),
                requirements: Requirements {
                    effects,
                    warm,
                    ..Requirements::default()
                },
                after: gate.map(|()| plan.gates.len() - 1).into_iter().collect(),
                priority: 0,
                recorded: None,
                waiver: None,
                invalid: None,
            });
        }
        plan
    })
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

struct Bench<'a> {
    out: &'a Path,
    plan: &'a Plan,
    runs: usize,
}

impl Bench<'_> {
    /// Records a run as the client would. Each test's artifact names the run. With no `end`, the client is killed.
    fn run(&mut self, shard: Option<Shard>, kinds: &[u8], end: bool) -> PathBuf {
        self.runs += 1;
        let shard_plan =
            shard.map(|shard| ShardPlan::cut(self.plan, shard.of, &Durations::default()));
        let is_own = |index: usize| {
            shard_plan
                .as_ref()
                .zip(shard)
                .is_none_or(|(it, shard)| it.tests[index].shard == shard.number)
        };
        let own = Vec::from_iter((0..self.plan.tests.len()).filter(|&index| is_own(index)));
        let tests = own.iter().map(|&index| PlannedTest {
            after: Vec::new(),
            ..self.plan.tests[index].clone()
        });
        let plan = Plan {
            tests: tests.collect(),
            ..Plan::default()
        };
        let dir =
            RunDir::create(&self.out.join(RunDir::name_for(&format!("r{}", self.runs)))).unwrap();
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
        let mut recorder = Recorder::new(&dir, &plan, options).unwrap();
        for (test, index) in own
            .into_iter()
            .enumerate()
            .filter(|(test, _)| end || test % 2 == 0)
        {
            let mut result = TestResult::from(verdict(kinds[index % kinds.len()]));
            let mut record = |kind| {
                assert!(recorder.record(&Event {
                    at: Default::default(),
                    kind
                }))
            };
            if matches!(result.outcome.verdict, Verdict::Pass | Verdict::Fail(_)) {
                let (folder, place) = (
                    dir.path.join(&plan.tests[test].log_dir),
                    Placement {
                        agent: "a".into(),
                        slot: 0,
                    },
                );
                fs::create_dir_all(&folder).unwrap();
                fs::write(folder.join("events.json"), r#"{"events":[],"shells":[]}"#).unwrap();
                fs::write(folder.join("by"), format!("{} {index}", dir.id)).unwrap();
                record(EventKind::TestStarted {
                    test,
                    place,
                    lease: Lease(1),
                    holder: Instance(1),
                });
                result.agent = Some("a".into());
            }
            record(EventKind::TestFinished {
                test,
                result: Box::new(result),
            });
        }
        if end {
            recorder.finish(Default::default()).2.unwrap();
        }
        dir.path
    }

    fn merge(&mut self, sources: &[PathBuf], link: bool) -> (PathBuf, Summary) {
        self.runs += 1;
        let target = self.out.join(format!("merged-{}", self.runs));
        let merged = merge(
            &target,
            sources,
            &Options {
                link,
                ..Options::default()
            },
        )
        .unwrap();
        assert_eq!(
            (&Summary::read(&target).unwrap(), merged.warnings),
            (&merged.summary, Vec::new())
        );
        for test in merged.summary.results() {
            let by = test
                .log_dir
                .as_ref()
                .map(|it| fs::read_to_string(target.join(it).join("by")).unwrap());
            assert!(
                by.is_none_or(|by| by.split(' ').next() == test.run.as_deref()),
                "{test:?} has another's logs"
            );
        }
        (target, merged.summary)
    }
}

proptest! {
    #![proptest_config(config(500))]

    #[test]
    fn shards_cover_each_test_once_and_keep_ties_together(plan in plans(60), of in 1..12usize, ms in 1..9000u32) {
        let file = plan.tests.iter().step_by(2).zip(1..).map(|(it, n)| format!("[[tests]]\npath = '{}'\nmean_ms = {}\n", it.id, ms * n % 977));
        for durations in [Durations::default(), Durations::parse(&file.collect::<String>()).unwrap()] {
            // Each shard makes the cut for itself.
            let cut = |number| ShardPlan::cut(&plan, of, &durations).tests_of(Shard { number, of }).map(|it| (it.path.clone(), it.position)).collect::<Vec<_>>();
            let mut taken = Vec::from_iter((1..=of).flat_map(cut));
            taken.sort();
            prop_assert_eq!(taken, Vec::from_iter(plan.tests.iter().map(|it| (it.path.clone(), it.position))));

            let shard_plan = ShardPlan::cut(&plan, of, &durations);
            let home = |test: usize| shard_plan.tests[test].shard;
            let first_warm = plan.tests.iter().position(|it| !it.requirements.warm.is_empty());
            for (index, test) in plan.tests.iter().enumerate() {
                prop_assert!(test.after.iter().all(|&gate| home(plan.gates[gate][0]) == home(index)));
                prop_assert!(test.requirements.warm.is_empty() || first_warm.map(home) == Some(home(index)));
            }
        }
    }

    #[test]
    fn the_cut_depends_on_no_order_history_or_environment(plan in plans(60), of in 1..12usize) {
        let (mut other, last) = (plan.clone(), plan.tests.len().saturating_sub(1));
        other.tests.reverse();
        other.gates.iter_mut().flatten().for_each(|test| *test = last - *test);
        for (test, number) in other.tests.iter_mut().zip(0..) {
            test.recorded = Some(std::time::Duration::from_secs(number));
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
    fn merged_shards_equal_the_whole_run(plan in plans(20), of in 1..6usize, kinds: [u8; 20], link: bool) {
        let out = tempfile::tempdir().unwrap();
        let mut bench = Bench { out: out.path(), plan: &plan, runs: 0 };
        let whole = Summary::read(&bench.run(None, &kinds, true)).unwrap();
        let shards = Vec::from_iter((1..=of).map(|number| bench.run(Some(Shard { number, of }), &kinds, true)));
        let (_, merged) = bench.merge(&shards, link);
        prop_assert_eq!(Vec::from_iter(merged.tests.iter().map(|it| TestEntry { run: None, ..it.clone() })), whole.tests.clone());
        prop_assert_eq!(merged.status(), whole.status());

        if of > 1 && !Summary::read(&shards[0]).unwrap().tests.is_empty() {
            let (_, partial) = bench.merge(&shards[1..], link);
            prop_assert_eq!((partial.status(), partial.tests.len()), (Status::Incomplete, whole.tests.len()));
        }
    }

    #[test]
    fn a_merge_depends_on_neither_order_nor_grouping(
        plan in plans(12),
        runs in prop::collection::vec((1..4usize, 0..4usize, any::<[u8; 5]>(), prop::bool::weighted(0.8)), 1..7),
        groups in prop::collection::vec((0..3usize, 0..3usize), 7),
        link: bool,
    ) {
        let out = tempfile::tempdir().unwrap();
        let mut bench = Bench { out: out.path(), plan: &plan, runs: 0 };
        let shard = |of: usize, pick: usize| (of > 1).then_some(Shard { number: pick % of + 1, of });
        let runs = Vec::from_iter(runs.iter().map(|(of, pick, kinds, end)| bench.run(shard(*of, *pick), kinds, *end)));
        let (_, at_once) = bench.merge(&runs, false);

        // Most runs go into two groups, and so are given twice.
        let mut grouped: BTreeMap<usize, Vec<PathBuf>> = BTreeMap::new();
        for (run, (one, other)) in runs.iter().zip(groups).rev() {
            [one, other].into_iter().for_each(|group| grouped.entry(group).or_default().push(run.clone()));
        }
        let mut merges = Vec::from_iter(grouped.values().rev().map(|group| bench.merge(group, link).0));
        merges.push(runs[0].clone());
        prop_assert_eq!(&bench.merge(&merges, link).1, &at_once);
        prop_assert!(at_once.tests.iter().all(|it| it.outcome != Outcome::Pass || it.run.is_some()));
    }
}
