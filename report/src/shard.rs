//! Cuts a plan into shards, and records the cut so that a merge can name what is missing.
//!
//! Every machine must come to the same cut. So it depends only on the tests' files, names, effects and prerequisites, and
//! on the durations that were handed in: never on the environment, local history or the order of the plan.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap, HashMap};
use std::fmt;
use std::str::FromStr;

use relux_model::plan::{Plan, PlannedTest, TestIndex, slug};
use serde::{Deserialize, Serialize};

/// More than any CI system runs jobs.
const MAX_SHARDS: usize = 100_000;

/// The `number`th of `of`, from 1. Written as `2/4`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Shard {
    pub of: usize,
    pub number: usize,
}

impl FromStr for Shard {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let numbers = text
            .split_once('/')
            .and_then(|(k, n)| k.trim().parse().ok().zip(n.trim().parse().ok()));
        let shard = numbers.map(|(number, of)| Self { number, of });
        shard
            .filter(|it| (1..=it.of).contains(&it.number) && it.of <= MAX_SHARDS)
            .ok_or_else(|| {
                format!("expected K/N, such as 2/4, with K from 1 to N, and N at most {MAX_SHARDS}")
            })
    }
}

impl TryFrom<String> for Shard {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<Shard> for String {
    fn from(shard: Shard) -> Self {
        shard.to_string()
    }
}

impl fmt::Display for Shard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.number, self.of)
    }
}

/// What `relux history --durations --format toml` writes, in milliseconds by each test's id.
#[derive(Debug, Default)]
pub struct Durations(HashMap<String, u64>);

impl Durations {
    pub fn parse(text: &str) -> Result<Self, String> {
        #[derive(Deserialize)]
        struct File {
            #[serde(default)]
            tests: Vec<Row>,
        }
        #[derive(Deserialize)]
        struct Row {
            path: String,
            mean_ms: f64,
        }
        let file: File =
            toml::from_str(text).map_err(|error| error.to_string().trim_end().to_owned())?;
        Ok(Self(
            file.tests
                .into_iter()
                .map(|row| (row.path, u64::from(row.mean_ms as u32).max(1)))
                .collect(),
        ))
    }

    pub fn of(&self, test: &PlannedTest) -> Option<u64> {
        self.0
            .get(&format!("{}/{}", test.path, slug(&test.name)))
            .copied()
    }
}

/// A shard's `plan.json`: the tests of all the shards.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct ShardPlan {
    pub format_version: u32,
    pub shards: usize,
    /// In the plan's order.
    pub tests: Vec<Listed>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Listed {
    pub path: String,
    pub name: String,
    pub position: usize,
    pub shard: usize,
}

impl ShardPlan {
    pub(crate) const FILE_NAME: &str = "plan.json";
    pub(crate) const FORMAT_VERSION: u32 = 1;

    /// The heaviest group of tests goes first, each to the shard that is lightest so far.
    pub fn cut(plan: &Plan, shards: usize, durations: &Durations) -> Self {
        let (weights, name) = (weights(&plan.tests, durations), |test: &TestIndex| {
            identity(&plan.tests[*test])
        });
        let weight = |group: &[TestIndex]| group.iter().map(|&test| weights[test]).sum::<u64>();
        let mut groups = tied_together(plan);
        groups.sort_by_cached_key(|group| (Reverse(weight(group)), group.iter().map(name).min()));
        let mut loads: BinaryHeap<_> = (1..=shards.min(groups.len()))
            .map(|shard| Reverse((0, shard)))
            .collect();
        let mut homes = vec![1; plan.tests.len()];
        for group in groups {
            let Some(Reverse((load, shard))) = loads.pop() else {
                break;
            };
            group.iter().for_each(|&test| homes[test] = shard);
            loads.push(Reverse((load + weight(&group), shard)));
        }
        let listed = |(test, shard): (&PlannedTest, usize)| Listed {
            path: test.path.clone(),
            name: test.name.clone(),
            position: test.position,
            shard,
        };
        Self {
            format_version: Self::FORMAT_VERSION,
            shards,
            tests: plan.tests.iter().zip(homes).map(listed).collect(),
        }
    }

    pub fn tests_of(&self, shard: Shard) -> impl Iterator<Item = &Listed> {
        self.tests
            .iter()
            .filter(move |test| test.shard == shard.number)
    }
}

fn identity(test: &PlannedTest) -> (&str, &str) {
    (&test.path, &test.name)
}

/// A test with no duration counts as the mean of those with its effects, or else of all. With no durations at all, it
/// counts 1, and 1 more for each effect that it has to set up.
fn weights(tests: &[PlannedTest], durations: &Durations) -> Vec<u64> {
    let mut sums: HashMap<Option<&BTreeSet<String>>, (u64, u64)> = HashMap::new();
    for (test, ms) in tests
        .iter()
        .filter_map(|test| Some((test, durations.of(test)?)))
    {
        for kind in [Some(&test.requirements.effects), None] {
            let (sum, count) = sums.entry(kind).or_default();
            (*sum, *count) = (*sum + ms, *count + 1);
        }
    }
    let mean = |kind| sums.get(&kind).map(|(sum, count)| sum / count);
    let by_effects = |test: &PlannedTest| {
        1 + test
            .requirements
            .effects
            .difference(&test.requirements.warm)
            .count() as u64
    };
    let weight = |test| {
        durations
            .of(test)
            .or(mean(Some(&test.requirements.effects)))
            .or(mean(None))
            .unwrap_or(by_effects(test))
    };
    tests.iter().map(weight).collect()
}

/// The groups of tests that must not be parted.
fn tied_together(plan: &Plan) -> Vec<Vec<TestIndex>> {
    #[derive(PartialEq, Eq, Hash)]
    enum Tie<'a> {
        Gate(usize),
        Warm(&'a str),
        /// Tests are selected by name.
        Name((&'a str, &'a str)),
    }
    fn leader(leaders: &mut [TestIndex], mut test: TestIndex) -> TestIndex {
        while leaders[test] != test {
            leaders[test] = leaders[leaders[test]];
            test = leaders[test];
        }
        test
    }
    let (mut ties, mut awaited) = (Vec::new(), BTreeSet::new());
    for (index, test) in plan.tests.iter().enumerate() {
        let gates = test
            .after
            .iter()
            .copied()
            .filter(|&gate| !plan.gates[gate].is_empty());
        awaited.extend(gates.clone());
        let warm = test
            .requirements
            .effects
            .intersection(&test.requirements.warm)
            .map(|effect| Tie::Warm(effect));
        ties.extend(
            gates
                .map(Tie::Gate)
                .chain(warm)
                .chain([Tie::Name(identity(test))])
                .map(|tie| (index, tie)),
        );
    }
    ties.extend(awaited.into_iter().flat_map(|gate| {
        plan.gates[gate]
            .iter()
            .map(move |&test| (test, Tie::Gate(gate)))
    }));
    let (mut leaders, mut first_with) = (Vec::from_iter(0..plan.tests.len()), HashMap::new());
    for (test, tie) in ties {
        let (own, other) = (
            leader(&mut leaders, test),
            leader(&mut leaders, *first_with.entry(tie).or_insert(test)),
        );
        leaders[own] = other;
    }
    let mut groups: BTreeMap<TestIndex, Vec<TestIndex>> = BTreeMap::new();
    (0..plan.tests.len()).for_each(|test| {
        groups
            .entry(leader(&mut leaders, test))
            .or_default()
            .push(test)
    });
    groups.into_values().collect()
}
