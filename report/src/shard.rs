//! Cuts a plan into shards, and records the cut so that a merge can name what is missing.
//!
//! Every machine must come to the same cut. So it depends only on the tests' files, names, effects
//! and prerequisites, and on the durations that were handed in: never on the environment, local
//! history or the order of the plan.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap, HashMap};
use std::str::FromStr;
use std::{fmt, io};

use relux_model::plan::{Plan, PlannedTest, TestIndex, slug};
use serde::{Deserialize, Serialize};

/// More than any CI system runs jobs.
const MAX_SHARDS: usize = 100_000;

/// One of the parts that a run is cut into. It is written as `2/4`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Shard {
    /// How many shards there are.
    pub of: usize,
    /// Which of them this is, from 1.
    pub number: usize,
}

/// The error for text that names no [`Shard`].
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("expected K/N, such as 2/4, with K from 1 to N, and N at most {MAX_SHARDS}")]
pub struct ParseShardError;

impl FromStr for Shard {
    type Err = ParseShardError;

    fn from_str(text: &str) -> Result<Self, ParseShardError> {
        let (number, of) = text.split_once('/').ok_or(ParseShardError)?;
        let number = number.trim().parse().map_err(|_| ParseShardError)?;
        let of = of.trim().parse().map_err(|_| ParseShardError)?;
        if !(1..=of).contains(&number) || of > MAX_SHARDS {
            return Err(ParseShardError);
        }
        Ok(Self { of, number })
    }
}

impl TryFrom<String> for Shard {
    type Error = ParseShardError;

    fn try_from(text: String) -> Result<Self, ParseShardError> {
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

/// How long tests take, in milliseconds by each test's id.
#[derive(Debug, Default)]
pub struct Durations(HashMap<String, u64>);

/// The error for text that is no file of [`Durations`].
#[derive(Debug, thiserror::Error)]
#[error("{}", .0.to_string().trim_end())]
pub struct DurationsError(toml::de::Error);

impl Durations {
    /// Reads what `relux history --durations --format toml` writes.
    pub fn from_toml(text: &str) -> Result<Self, DurationsError> {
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

        let file: File = toml::from_str(text).map_err(DurationsError)?;
        let mut by_id = HashMap::new();
        for row in file.tests {
            // The cast saturates, so that no sum of durations can overflow.
            by_id.insert(row.path, u64::from(row.mean_ms as u32).max(1));
        }
        Ok(Self(by_id))
    }

    /// The duration of `test` in milliseconds, if it is known.
    pub fn of(&self, test: &PlannedTest) -> Option<u64> {
        let id = format!("{}/{}", test.path, slug(&test.name));
        self.0.get(&id).copied()
    }
}

/// The tests of all the shards of a run. Each shard keeps it as `plan.json`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct ShardPlan {
    /// The version of the file's format.
    pub format_version: u32,
    /// How many shards there are.
    pub shards: usize,
    /// Every test, in the plan's order.
    pub tests: Vec<ShardedTest>,
}

/// One test in a [`ShardPlan`].
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct ShardedTest {
    /// The test's file.
    pub path: String,
    /// The test's name.
    pub name: String,
    /// Its place among the tests of its file.
    pub position: usize,
    /// The number of the shard that runs it, from 1.
    pub shard: usize,
}

/// Why a stored [`ShardPlan`] cannot be used. [`crate::ReportError::ShardPlan`] adds the path.
#[derive(Debug, thiserror::Error)]
pub enum ShardPlanError {
    /// The system could not read the file.
    #[error(transparent)]
    Unreadable(#[from] io::Error),
    /// The file is not in its format.
    #[error(transparent)]
    Malformed(#[from] serde_json::Error),
    /// The file has a format version that this build does not know.
    #[error("a later version of relux wrote it")]
    LaterVersion,
}

impl ShardPlan {
    pub(crate) const FILE_NAME: &str = "plan.json";
    const FORMAT_VERSION: u32 = 1;

    /// Cuts `plan` into this many shards. The heaviest group of tests goes first, each to the shard
    /// that is lightest so far.
    pub fn cut(plan: &Plan, shards: usize, durations: &Durations) -> Self {
        let weights = weights(&plan.tests, durations);
        let weight_of = |group: &[TestIndex]| group.iter().map(|&test| weights[test]).sum::<u64>();
        let mut groups = tied_together(plan);
        groups.sort_by_cached_key(|group| {
            let first_name = group.iter().map(|&test| identity(&plan.tests[test])).min();
            (Reverse(weight_of(group)), first_name)
        });

        let mut lightest_first: BinaryHeap<_> = (1..=shards.min(groups.len()))
            .map(|shard| Reverse((0, shard)))
            .collect();
        let mut shard_of_test = vec![1; plan.tests.len()];
        for group in groups {
            let Some(Reverse((load, shard))) = lightest_first.pop() else {
                break;
            };
            for &test in &group {
                shard_of_test[test] = shard;
            }
            lightest_first.push(Reverse((load + weight_of(&group), shard)));
        }

        let listed = |(test, shard): (&PlannedTest, usize)| ShardedTest {
            path: test.path.clone(),
            name: test.name.clone(),
            position: test.position,
            shard,
        };
        Self {
            format_version: Self::FORMAT_VERSION,
            shards,
            tests: plan.tests.iter().zip(shard_of_test).map(listed).collect(),
        }
    }

    /// Reads the contents of a `plan.json`.
    pub(crate) fn from_json(bytes: &[u8]) -> Result<Self, ShardPlanError> {
        let plan: Self = serde_json::from_slice(bytes)?;
        if plan.format_version != Self::FORMAT_VERSION {
            return Err(ShardPlanError::LaterVersion);
        }
        Ok(plan)
    }

    /// The tests that `shard` runs.
    pub fn tests_of(&self, shard: Shard) -> impl Iterator<Item = &ShardedTest> {
        self.tests
            .iter()
            .filter(move |test| test.shard == shard.number)
    }
}

/// A test's file and name.
fn identity(test: &PlannedTest) -> (&str, &str) {
    (&test.path, &test.name)
}

/// The mean of the durations that have been added.
#[derive(Default)]
struct Mean {
    sum: u64,
    count: u64,
}

impl Mean {
    fn add(&mut self, milliseconds: u64) {
        self.sum += milliseconds;
        self.count += 1;
    }

    fn get(&self) -> Option<u64> {
        self.sum.checked_div(self.count)
    }
}

/// The weight of each test.
///
/// A test with no duration counts as the mean of those with its effects, or else of all. With no
/// durations at all, it counts 1, and 1 more for each effect that it has to set up.
fn weights(tests: &[PlannedTest], durations: &Durations) -> Vec<u64> {
    let mut of_all = Mean::default();
    let mut by_effects: HashMap<&BTreeSet<String>, Mean> = HashMap::new();
    for test in tests {
        if let Some(milliseconds) = durations.of(test) {
            of_all.add(milliseconds);
            by_effects
                .entry(&test.requirements.effects)
                .or_default()
                .add(milliseconds);
        }
    }

    let weight = |test: &PlannedTest| {
        let effects = &test.requirements.effects;
        let setups = effects.difference(&test.requirements.warm).count() as u64;
        durations
            .of(test)
            .or_else(|| by_effects.get(effects)?.get())
            .or(of_all.get())
            .unwrap_or(1 + setups)
    };
    tests.iter().map(weight).collect()
}

/// Something that keeps all the tests that share it in one shard.
#[derive(PartialEq, Eq, Hash)]
enum Tie<'a> {
    /// A gate ties the tests that wait for it to the tests that open it.
    Gate(usize),
    /// A warm effect is to be set up only once.
    WarmEffect(&'a str),
    /// A file and a name, by which tests are selected.
    Name((&'a str, &'a str)),
}

/// Every tie of every test.
fn ties(plan: &Plan) -> Vec<(TestIndex, Tie<'_>)> {
    let mut ties = Vec::new();
    let mut awaited_gates = BTreeSet::new();
    for (index, test) in plan.tests.iter().enumerate() {
        for &gate in &test.after {
            if !plan.gates[gate].is_empty() {
                awaited_gates.insert(gate);
                ties.push((index, Tie::Gate(gate)));
            }
        }
        for effect in test
            .requirements
            .effects
            .intersection(&test.requirements.warm)
        {
            ties.push((index, Tie::WarmEffect(effect)));
        }
        ties.push((index, Tie::Name(identity(test))));
    }
    for gate in awaited_gates {
        for &test in &plan.gates[gate] {
            ties.push((test, Tie::Gate(gate)));
        }
    }
    ties
}

/// The groups of tests that must not be parted, found by union-find.
fn tied_together(plan: &Plan) -> Vec<Vec<TestIndex>> {
    let mut parents: Vec<TestIndex> = (0..plan.tests.len()).collect();
    let mut first_with_tie = HashMap::new();
    for (test, tie) in ties(plan) {
        let first = *first_with_tie.entry(tie).or_insert(test);
        let own_root = find_root(&mut parents, test);
        parents[own_root] = find_root(&mut parents, first);
    }

    let mut groups: BTreeMap<TestIndex, Vec<TestIndex>> = BTreeMap::new();
    for test in 0..plan.tests.len() {
        groups
            .entry(find_root(&mut parents, test))
            .or_default()
            .push(test);
    }
    groups.into_values().collect()
}

/// The test that stands for the group of `test`. It halves the way there for the next search.
fn find_root(parents: &mut [TestIndex], mut test: TestIndex) -> TestIndex {
    while parents[test] != test {
        parents[test] = parents[parents[test]];
        test = parents[test];
    }
    test
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shard_is_one_of_a_bounded_number() {
        assert_eq!(" 2 / 4".parse(), Ok(Shard { number: 2, of: 4 }));
        for text in ["2", "0/2", "3/2", "a/2", "1/100001"] {
            assert_eq!(text.parse::<Shard>(), Err(ParseShardError), "{text}");
        }
    }

    #[test]
    fn a_shard_plan_of_a_later_version_is_refused() {
        let read = ShardPlan::from_json(br#"{"format_version":2,"shards":1,"tests":[]}"#);
        assert!(matches!(read, Err(ShardPlanError::LaterVersion)));
    }
}
