//! The manifest's `[[rule]]` and `[effects.*]` tables: what they say, and which tests they say it
//! of.

mod error;
mod tables;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use globset::{GlobBuilder, GlobSet};
use relux_model::plan::{PlannedTest, ResourceClaim, TestIndex, dependency_order, slug};

pub use error::{GlobError, RuleError, RuleProblem};
pub use tables::{Day, EffectRule, Globs, Rule, Scalar, labels};

/// The most combinations that one test may have. More is a slip, not a plan.
const MAX_COMBINATIONS: usize = 10_000;

/// Compiles globs for paths from a suite's root. `*` stays within one name.
pub fn glob_set(patterns: &[String]) -> Result<GlobSet, GlobError> {
    let mut set = GlobSet::builder();
    for pattern in patterns {
        let pattern = pattern.trim_start_matches("./").trim_end_matches('/');
        set.add(GlobBuilder::new(pattern).literal_separator(true).build()?);
    }
    Ok(set.build()?)
}

/// The variables, each with its value, that one test of a matrix gets.
pub type Combination = Vec<(String, String)>;

/// The name of one test of a matrix, such as `name [DB=pg15, TLS=on]`.
pub fn variant_name(name: &str, combination: &Combination) -> String {
    if combination.is_empty() {
        return name.to_owned();
    }
    let values: Vec<String> = combination
        .iter()
        .map(|(key, value)| format!("{key}={value}"))
        .collect();
    format!("{name} [{}]", values.join(", "))
}

/// All the names that a glob may call one test by.
pub struct Subject(Vec<String>);

impl Subject {
    fn is_in(&self, globs: &GlobSet) -> bool {
        self.0.iter().any(|name| globs.is_match(name))
    }
}

/// The tests that `globs` match, in order.
fn matching_tests(subjects: &[&Subject], globs: &GlobSet) -> Vec<TestIndex> {
    (0..subjects.len())
        .filter(|&test| subjects[test].is_in(globs))
        .collect()
}

/// What applying the rules gives, beside the changes to the tests.
#[derive(Debug, Default)]
pub struct AppliedRules {
    /// The sets of tests that others wait for, as in [`relux_model::plan::Plan::gates`].
    pub gates: Vec<Vec<TestIndex>>,
    /// Warnings about rules that have no effect.
    pub warnings: BTreeSet<String>,
}

/// A manifest's rules, checked and ready to be matched against tests.
///
/// Where rules disagree, the later one counts. Labels, groups and prerequisites add up.
pub struct Rules<'a>(Vec<CompiledRule<'a>>);

impl<'a> Rules<'a> {
    /// Checks the rules, and compiles their globs.
    pub fn compile(rules: &'a [Rule]) -> Result<Self, RuleError> {
        let mut compiled = Vec::new();
        for (rule, number) in rules.iter().zip(1..) {
            let rule = CompiledRule::new(rule, rules)
                .map_err(|problem| RuleError::Invalid { number, problem })?;
            compiled.push(rule);
        }
        Ok(Self(compiled))
    }

    /// The names that a test goes by. Those are each of `files`, which are its file from the root
    /// and as reports show it; any folder above that; and its file, a `/`, and one of its `names`
    /// or their slugs.
    pub fn subject(&self, files: [&str; 2], names: &[&str]) -> Subject {
        let mut all = Vec::new();
        if self.0.is_empty() {
            // With no rules, nothing will ask.
            return Subject(all);
        }

        for file in files {
            let ancestors = Path::new(file).ancestors().filter_map(Path::to_str);
            all.extend(ancestors.filter(|path| !path.is_empty()).map(str::to_owned));
            for name in names {
                all.push(format!("{file}/{name}"));
                all.push(format!("{file}/{}", slug(name)));
            }
        }
        Subject(all)
    }

    fn matching(&self, subject: &Subject) -> impl Iterator<Item = &'a Rule> {
        self.0
            .iter()
            .filter(|compiled| subject.is_in(&compiled.tests))
            .map(|compiled| compiled.rule)
    }

    /// The combinations that a test runs with. A test that is in no matrix has one, with no values.
    pub fn combinations(&self, subject: &Subject) -> Result<Vec<Combination>, RuleError> {
        let axes: BTreeMap<&String, &Vec<Scalar>> = self
            .matching(subject)
            .flat_map(|rule| &rule.matrix)
            .collect();

        let mut combinations = vec![Combination::new()];
        for (key, values) in axes {
            if combinations.len() * values.len() > MAX_COMBINATIONS {
                return Err(RuleError::TooManyCombinations);
            }
            for shorter in std::mem::take(&mut combinations) {
                for value in values {
                    let mut longer = shorter.clone();
                    longer.push((key.clone(), value.0.clone()));
                    combinations.push(longer);
                }
            }
        }
        Ok(combinations)
    }

    /// How many more tries a test gets if it fails, where a rule says so.
    pub fn retries(&self, subject: &Subject) -> Option<u32> {
        self.matching(subject)
            .filter_map(|rule| rule.retries)
            .last()
    }

    /// Gives the tests their labels, groups, waivers, priorities and prerequisites.
    ///
    /// `is_whole_suite` says that a glob which matches no test is a mistake, and not just outside
    /// the selection.
    pub fn apply(
        &self,
        tests: &mut [PlannedTest],
        subjects: &[&Subject],
        is_whole_suite: bool,
    ) -> Result<AppliedRules, RuleError> {
        let mut applied = AppliedRules::default();
        for compiled in &self.0 {
            let mut members = matching_tests(subjects, &compiled.tests);
            if !members.is_empty() {
                compiled.warn_of_unused_parts(subjects, &mut applied.warnings);
                if is_whole_suite {
                    compiled.warn_of_unused_globs(subjects, &members, &mut applied.warnings);
                }
            } else if is_whole_suite {
                let globs = compiled.rule.tests.0.join("`, `");
                applied
                    .warnings
                    .insert(format!("the rule for `{globs}` matches no test"));
            }
            for &member in &members {
                compiled.apply_to(&mut tests[member]);
            }

            let prerequisites = matching_tests(subjects, &compiled.after);
            if prerequisites.is_empty() {
                continue;
            }

            // "Everything after the set-up" does not mean that the set-up waits for itself, unless
            // it is all there is.
            let is_prerequisite = |test: &TestIndex| prerequisites.binary_search(test).is_ok();
            let waits_only_for_itself = is_whole_suite && members.iter().all(is_prerequisite);
            if !waits_only_for_itself {
                members.retain(|test| !is_prerequisite(test));
            }
            for member in members {
                tests[member].after.push(applied.gates.len());
            }
            applied.gates.push(prerequisites);
        }

        dependency_order(tests, &applied.gates).map_err(RuleError::Cycle)?;
        Ok(applied)
    }
}

/// One rule, checked and ready to be matched against tests.
struct CompiledRule<'a> {
    rule: &'a Rule,
    tests: GlobSet,
    after: GlobSet,
    /// Each glob of `tests` by itself, if there are several.
    each_of_tests: Vec<GlobSet>,
    /// Each glob of `after` by itself, in their order.
    each_after: Vec<GlobSet>,
    /// What each of its tests takes from a limit.
    claim: Option<ResourceClaim>,
    /// The day on which its waiver expired, if that has come.
    expired_on: Option<&'a Day>,
}

impl<'a> CompiledRule<'a> {
    /// Compiles `rule`, which is one of `all`.
    fn new(rule: &'a Rule, all: &[Rule]) -> Result<Self, RuleProblem> {
        validate(rule)?;
        Ok(Self {
            rule,
            claim: claim_of(rule, all)?,
            tests: glob_set(&rule.tests.0)?,
            after: glob_set(&rule.after.0)?,
            each_of_tests: match &rule.tests.0[..] {
                [_] => Vec::new(),
                several => each_glob(several)?,
            },
            each_after: each_glob(&rule.after.0)?,
            expired_on: rule.expires.as_ref().filter(|day| day.has_come()),
        })
    }

    /// Warns of an expired waiver, and of prerequisites that match nothing.
    fn warn_of_unused_parts(&self, subjects: &[&Subject], warnings: &mut BTreeSet<String>) {
        if let Some(reason) = &self.rule.waive
            && let Some(Day(day)) = self.expired_on
        {
            warnings.insert(format!(
                "the waiver \"{reason}\" expired on {day}, so those failures count again"
            ));
        }
        for (pattern, glob) in self.rule.after.0.iter().zip(&self.each_after) {
            if !subjects.iter().any(|subject| subject.is_in(glob)) {
                warnings.insert(format!(
                    "`after = \"{pattern}\"` matches no selected test, so nothing waits for it"
                ));
            }
        }
    }

    /// Warns of each glob of `tests` that has brought none of the rule's `members`.
    fn warn_of_unused_globs(
        &self,
        subjects: &[&Subject],
        members: &[TestIndex],
        warnings: &mut BTreeSet<String>,
    ) {
        for (pattern, glob) in self.rule.tests.0.iter().zip(&self.each_of_tests) {
            if !members.iter().any(|&test| subjects[test].is_in(glob)) {
                warnings.insert(format!("`{pattern}` in a rule's `tests` matches no test"));
            }
        }
    }

    /// Gives a test all that the rule says of it, but for its prerequisites.
    fn apply_to(&self, test: &mut PlannedTest) {
        test.requirements.labels.extend(labels(&self.rule.labels));

        let claims = &mut test.requirements.claims;
        if let Some(claim) = &self.claim
            && claims.iter().all(|held| held.name != claim.name)
        {
            claims.push(claim.clone());
        }
        if let Some(reason) = &self.rule.waive
            && self.expired_on.is_none()
        {
            test.waiver = Some(reason.clone());
        }
        if let Some(priority) = self.rule.priority {
            test.priority = priority;
        }
    }
}

/// Compiles each of `patterns` by itself.
fn each_glob(patterns: &[String]) -> Result<Vec<GlobSet>, GlobError> {
    patterns.chunks(1).map(glob_set).collect()
}

fn validate(rule: &Rule) -> Result<(), RuleProblem> {
    if rule.tests.0.is_empty() {
        return Err(RuleProblem::NoTests);
    }

    for (key, values) in &rule.matrix {
        let is_variable_name = !key.is_empty() && !key.contains(['=', '\0']);
        if !is_variable_name || values.is_empty() {
            return Err(RuleProblem::BadMatrix(key.clone()));
        }
    }

    let lacks_reason = match &rule.waive {
        Some(reason) => reason.trim().is_empty(),
        None => rule.expires.is_some(),
    };
    if lacks_reason {
        return Err(RuleProblem::WaiverWithoutReason);
    }
    Ok(())
}

/// The claim that each test of `rule` makes, if it has a limit. A group has the lowest limit that
/// any of `all` gives it.
fn claim_of(rule: &Rule, all: &[Rule]) -> Result<Option<ResourceClaim>, RuleProblem> {
    let claim = |name: String, limit: u32| ResourceClaim {
        name,
        amount: 1,
        limit,
        stays: false,
    };
    let Some(group) = &rule.group else {
        let name = format!("tests {}", rule.tests.0.join(" "));
        return Ok(rule.limit.map(|limit| claim(name, limit.get())));
    };

    let limit = all
        .iter()
        .filter(|other| other.group == rule.group)
        .filter_map(|other| other.limit)
        .min()
        .ok_or_else(|| RuleProblem::GroupWithoutLimit(group.clone()))?;
    Ok(Some(claim(format!("group {group}"), limit.get())))
}
