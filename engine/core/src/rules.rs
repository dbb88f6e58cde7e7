//! The manifest's `[[rule]]` and `[effects.*]` tables: what they say, and which tests they say it of.

use std::collections::BTreeMap;
use std::num::NonZeroU32;
use std::path::Path;

use globset::{GlobBuilder, GlobSet};
use relux_model::plan::{Labels, PlannedTest, ResourceClaim, TestIndex, prerequisites_first, slug};
use serde::{Deserialize, Deserializer, Serialize, de};

/// Of one test. More is a slip, not a plan.
const MAX_COMBINATIONS: usize = 10_000;

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct EffectRule {
    pub labels: BTreeMap<String, Scalar>,
    pub limit: Option<NonZeroU32>,
    pub reuse: bool,
    pub reset: Option<String>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Rule {
    pub tests: Globs,
    pub labels: BTreeMap<String, Scalar>,
    pub after: Globs,
    pub group: Option<String>,
    pub limit: Option<NonZeroU32>,
    pub priority: Option<i32>,
    pub retries: Option<u32>,
    pub matrix: BTreeMap<String, Vec<Scalar>>,
    pub waive: Option<String>,
    pub expires: Option<Day>,
}

/// `2027-01-31`, in TOML with or without quotes.
#[derive(Debug, Clone, Serialize)]
pub struct Day(String);

impl Day {
    /// In UTC, so that every host agrees.
    fn has_come(&self) -> bool {
        humantime::format_rfc3339(std::time::SystemTime::now()).to_string() >= self.0
    }
}

impl<'de> Deserialize<'de> for Day {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let day = toml::Value::deserialize(deserializer)?
            .to_string()
            .trim_matches('"')
            .to_owned();
        let is_sound = humantime::parse_rfc3339(&format!("{day}T00:00:00Z")).is_ok();
        is_sound
            .then_some(Self(day))
            .ok_or_else(|| de::Error::custom("expected a day, such as 2027-01-31"))
    }
}

pub fn labels(table: &BTreeMap<String, Scalar>) -> Labels {
    table
        .iter()
        .map(|(key, value)| (key.clone(), value.0.clone()))
        .collect()
}

/// A string. In TOML it may also be written as an integer or a boolean.
#[derive(Debug, Clone, Serialize)]
pub struct Scalar(String);

impl<'de> Deserialize<'de> for Scalar {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match toml::Value::deserialize(deserializer)? {
            toml::Value::String(text) => Ok(Self(text)),
            value @ (toml::Value::Integer(_) | toml::Value::Boolean(_)) => {
                Ok(Self(value.to_string()))
            }
            // As a number, the version 3.10 is 3.1.
            _ => Err(de::Error::custom(
                "expected a string; put the value in quotes",
            )),
        }
    }
}

/// A list of globs. In TOML one may also stand alone.
#[derive(Debug, Clone, Default, Serialize)]
pub struct Globs(Vec<String>);

impl<'de> Deserialize<'de> for Globs {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match toml::Value::deserialize(deserializer)? {
            toml::Value::String(one) => Ok(Self(vec![one])),
            list => list
                .try_into()
                .map(Self)
                .map_err(|_| de::Error::custom("expected a glob, or a list of globs")),
        }
    }
}

/// Globs for paths from a suite's root. `*` stays within one name.
pub fn glob_set(patterns: &[String]) -> Result<GlobSet, String> {
    let mut set = GlobSet::builder();
    for pattern in patterns {
        let glob = GlobBuilder::new(pattern.trim_start_matches("./").trim_end_matches('/'))
            .literal_separator(true)
            .build();
        set.add(glob.map_err(|error| error.to_string())?);
    }
    set.build().map_err(|error| error.to_string())
}

/// The values that one test of a matrix gets.
pub type Combination = Vec<(String, String)>;

/// `name [DB=pg15, TLS=on]`
pub fn variant_name(name: &str, combination: &Combination) -> String {
    let values: Vec<String> = combination
        .iter()
        .map(|(key, value)| format!("{key}={value}"))
        .collect();
    if values.is_empty() {
        name.to_owned()
    } else {
        format!("{name} [{}]", values.join(", "))
    }
}

/// All that a glob may call one test by.
pub struct Subject(Vec<String>);

impl Subject {
    fn is_in(&self, globs: &GlobSet) -> bool {
        self.0.iter().any(|name| globs.is_match(name))
    }
}

struct Compiled<'a> {
    rule: &'a Rule,
    tests: GlobSet,
    after: GlobSet,
    draw: Option<ResourceClaim>,
}

/// Where rules disagree, the later one counts. Labels, groups and prerequisites add up.
pub struct Rules<'a>(Vec<Compiled<'a>>);

impl<'a> Rules<'a> {
    pub fn new(rules: &'a [Rule]) -> Result<Self, String> {
        let compile = |rule: &'a Rule| {
            if rule.tests.0.is_empty() {
                return Err("it has no `tests`; `tests = \"**\"` means all".to_owned());
            }
            if let Some((key, _)) = rule.matrix.iter().find(|(key, values)| {
                values.is_empty() || key.is_empty() || key.contains(['=', '\0'])
            }) {
                return Err(format!(
                    "`{key}` in its matrix must be a variable's name, with at least one value"
                ));
            }
            if rule
                .waive
                .as_ref()
                .map_or(rule.expires.is_some(), |reason| reason.trim().is_empty())
            {
                return Err("a waiver needs its reason, as `waive = \"…\"`".to_owned());
            }
            let of_group = rules.iter().filter(|other| {
                std::ptr::eq(*other, rule) || rule.group.is_some() && other.group == rule.group
            });
            let draw = match (&rule.group, of_group.filter_map(|other| other.limit).min()) {
                (Some(group), None) => {
                    return Err(format!("no rule gives the group `{group}` a `limit`"));
                }
                (_, None) => None,
                (group, Some(limit)) => {
                    let name = group.as_ref().map_or_else(
                        || format!("tests {}", rule.tests.0.join(" ")),
                        |it| format!("group {it}"),
                    );
                    Some(ResourceClaim {
                        name,
                        amount: 1,
                        limit: limit.get(),
                        stays: false,
                    })
                }
            };
            Ok(Compiled {
                rule,
                tests: glob_set(&rule.tests.0)?,
                after: glob_set(&rule.after.0)?,
                draw,
            })
        };
        let numbered = |(rule, number)| {
            compile(rule).map_err(|problem: String| format!("[[rule]] number {number}: {problem}"))
        };
        rules
            .iter()
            .zip(1..)
            .map(numbered)
            .collect::<Result<_, _>>()
            .map(Self)
    }

    /// A test goes by its file, from the root or as reports show it; by any folder above that; and by its file, a `/`,
    /// and one of its names or their slugs.
    pub fn subject(&self, files: [&str; 2], names: &[&str]) -> Subject {
        let mut all = Vec::new();
        for file in files.into_iter().filter(|_| !self.0.is_empty()) {
            all.extend(
                Path::new(file)
                    .ancestors()
                    .filter_map(Path::to_str)
                    .filter(|it| !it.is_empty())
                    .map(str::to_owned),
            );
            all.extend(
                names
                    .iter()
                    .flat_map(|name| [format!("{file}/{name}"), format!("{file}/{}", slug(name))]),
            );
        }
        Subject(all)
    }

    fn matching<'s>(&'s self, subject: &'s Subject) -> impl Iterator<Item = &'s Compiled<'a>> {
        self.0
            .iter()
            .filter(|compiled| subject.is_in(&compiled.tests))
    }

    /// One, with no values, for a test that is in no matrix.
    pub fn combinations(&self, subject: &Subject) -> Result<Vec<Combination>, String> {
        let axes: BTreeMap<&String, &Vec<Scalar>> = self
            .matching(subject)
            .flat_map(|it| &it.rule.matrix)
            .collect();
        let mut combinations = vec![Combination::new()];
        for (key, values) in axes {
            if combinations.len() * values.len() > MAX_COMBINATIONS {
                return Err(format!(
                    "a matrix has more than {MAX_COMBINATIONS} combinations"
                ));
            }
            let extend = |so_far: &Combination, value: &Scalar| {
                [so_far.clone(), vec![(key.clone(), value.0.clone())]].concat()
            };
            combinations = combinations
                .iter()
                .flat_map(|so_far| values.iter().map(|value| extend(so_far, value)))
                .collect();
        }
        Ok(combinations)
    }

    pub fn retries(&self, subject: &Subject) -> Option<u32> {
        self.matching(subject)
            .filter_map(|compiled| compiled.rule.retries)
            .last()
    }

    /// Gives the tests their labels, groups, priorities and prerequisites. Returns the plan's gates, and warnings.
    /// `is_whole_suite` says that a glob which matches no test is a mistake, and not just outside the selection.
    pub fn apply(
        &self,
        tests: &mut [PlannedTest],
        subjects: &[&Subject],
        is_whole_suite: bool,
    ) -> Result<(Vec<Vec<TestIndex>>, Vec<String>), String> {
        let (mut gates, mut warnings) = (Vec::new(), Vec::new());
        let matches = |globs: &GlobSet| {
            Vec::from_iter((0..subjects.len()).filter(|&test| subjects[test].is_in(globs)))
        };
        for Compiled {
            rule,
            tests: globs,
            after,
            draw,
        } in &self.0
        {
            let (mut members, prerequisites) = (matches(globs), matches(after));
            if members.is_empty() && is_whole_suite {
                warnings.push(format!(
                    "the rule for `{}` matches no test",
                    rule.tests.0.join("`, `")
                ));
            }
            let expiry = rule.expires.as_ref().filter(|day| day.has_come());
            if let (Some(reason), Some(Day(day)), false) = (&rule.waive, expiry, members.is_empty())
            {
                warnings.push(format!(
                    "the waiver \"{reason}\" expired on {day}, so those failures count again"
                ));
            }
            for &member in &members {
                let test = &mut tests[member];
                test.requirements.labels.extend(labels(&rule.labels));
                test.requirements.claims.extend(draw.clone().filter(|draw| {
                    test.requirements
                        .claims
                        .iter()
                        .all(|it| it.name != draw.name)
                }));
                test.waiver = rule
                    .waive
                    .clone()
                    .filter(|_| expiry.is_none())
                    .or(test.waiver.take());
                test.priority = rule.priority.unwrap_or(test.priority);
            }
            for pattern in rule.after.0.iter().filter(|_| !members.is_empty()) {
                if matches(&glob_set(std::slice::from_ref(pattern))?).is_empty() {
                    warnings.push(format!(
                        "`after = \"{pattern}\"` matches no selected test, so nothing waits for it"
                    ));
                }
            }
            // "Everything after the set-up" does not mean that the set-up waits for itself, unless it is all there is.
            let is_prerequisite = |test: &TestIndex| prerequisites.binary_search(test).is_ok();
            if !is_whole_suite || !members.iter().all(is_prerequisite) {
                members.retain(|test| !is_prerequisite(test));
            }
            if !prerequisites.is_empty() {
                members
                    .iter()
                    .for_each(|&member| tests[member].after.push(gates.len()));
                gates.push(prerequisites);
            }
        }
        prerequisites_first(tests, &gates)?;
        Ok((gates, warnings))
    }
}
