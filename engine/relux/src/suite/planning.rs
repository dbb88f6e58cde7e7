//! From the selected tests of a program to the tests of a plan.

use std::collections::hash_map::Entry;
use std::collections::{BTreeSet, HashMap};
use std::path::Path;
use std::sync::Arc;

use relux_engine::Admission;
use relux_engine::discover::reported_path;
use relux_engine::rules::{self, Combination, Rules};
use relux_model::RelPath;

use relux_model::log::LOGS;
use relux_model::plan::{PlannedTest, Requirements, slug};

use super::LoadError;
use super::admission::Admitter;
use super::base_env::{BaseEnv, Dotenvs};
use super::dialects::DialectJudge;
use super::effect_rules::EffectRules;
use super::findings::SuiteFindings;
use super::selection::SelectedTest;
use super::traps::TrapFinder;
use crate::check::Analysis;
use crate::program::DefId;
use crate::run::{RunnableTest, SuiteContext};

/// What this host knows of a test beyond its entry in the plan.
pub(super) struct LocalTest {
    /// What the interpreter needs to run it.
    pub runnable: RunnableTest,
    /// Whether it runs here, is skipped or is invalid.
    pub admission: Admission,
    /// The environment variables that the suite sets for it.
    pub names_set: Arc<BTreeSet<String>>,
}

/// The tests of a suite. The first three lists are in the same order.
#[derive(Default)]
pub(super) struct SuitePlan {
    /// Each test as the scheduler sees it.
    pub planned: Vec<PlannedTest>,
    /// Each test as this host runs it.
    pub local: Vec<LocalTest>,
    /// Each test as the manifest's rules see it.
    pub subjects: Vec<rules::Subject>,
    /// The errors and warnings about them.
    pub findings: SuiteFindings,
}

impl SuitePlan {
    /// The definition of each test.
    pub fn test_ids(&self) -> impl Iterator<Item = DefId> {
        self.local.iter().map(|test| test.runnable.id)
    }
}

/// All that is needed to plan a test.
pub(super) struct Planner<'a> {
    /// The program and its settings.
    pub context: &'a SuiteContext,
    /// The checker's results.
    pub analysis: &'a Analysis,
    /// The doubts about dialects.
    pub dialects: &'a DialectJudge<'a>,
    /// The manifest's `[[rule]]` tables.
    pub rules: &'a Rules<'a>,
    /// The manifest's `[effects.*]` tables.
    pub effect_rules: &'a EffectRules,
}

/// The tests of one folder, in one combination of a matrix. Their markers see one environment.
struct EnvGroup<'a> {
    base: BaseEnv,
    admitter: Admitter<'a>,
}

impl Planner<'_> {
    /// Admits and plans the `selected` tests, in their order.
    pub fn plan(
        &self,
        selected: Vec<SelectedTest>,
        dotenvs: &mut Dotenvs<'_>,
    ) -> Result<SuitePlan, LoadError> {
        let context = self.context;
        let mut plan = SuitePlan::default();
        let mut traps = TrapFinder::new(context, self.analysis);
        let mut groups: HashMap<(&Path, Combination), EnvGroup<'_>> = HashMap::new();
        for test in selected {
            let module = context.program.module(test.id);
            let folder = module.folder();
            let group = match groups.entry((folder, test.combination.clone())) {
                Entry::Occupied(known) => known.into_mut(),
                Entry::Vacant(new) => {
                    let base = dotenvs.base_env(&context.caller, folder, &test.combination)?;
                    let admitter =
                        Admitter::new(context, self.analysis, self.dialects, base.env.clone());
                    new.insert(EnvGroup { base, admitter })
                }
            };

            let retries = self.rules.retries(&test.subject);
            let admission = group.admitter.admit(test.id, retries, &mut plan.findings);
            // A rejected file's tests were checked only so that one run shows all its errors.
            if module.syntax_errors.is_empty() {
                let admission = traps.review(test.id, &group.base, admission);
                self.add(test, &group.base, admission, &mut plan)?;
            }
        }
        plan.findings.diagnostics.extend(traps.into_diagnostics());
        Ok(plan)
    }

    fn add(
        &self,
        test: SelectedTest,
        base: &BaseEnv,
        admission: Admission,
        plan: &mut SuitePlan,
    ) -> Result<(), LoadError> {
        let program = &self.context.program;
        let effects = self.analysis.effects(program, [test.id]);
        let is_reused = |effect: &DefId| self.effect_rules.is_reused(*effect);
        let reused = effects.iter().copied().filter(is_reused);
        let kept = self.analysis.effects(program, reused);

        let mut requirements = Requirements {
            effects: self.qualified_names(&effects).collect(),
            conditions: self.conditions(test.id, base),
            warm: self.warm_key(test.id, base, &kept),
            ..Requirements::default()
        };
        let warnings =
            self.effect_rules
                .constrain(program, test.id, &effects, &kept, &mut requirements);
        plan.findings.diagnostics.extend(warnings);

        let warm = requirements.warm.clone();
        plan.planned
            .push(self.planned_test(&test, requirements, &admission)?);
        plan.subjects.push(test.subject);
        plan.local.push(LocalTest {
            runnable: RunnableTest {
                id: test.id,
                name: test.name,
                env: base.env.clone(),
                kept,
                warm,
            },
            admission,
            names_set: base.names_set.clone(),
        });
        Ok(())
    }

    fn qualified_names(&self, effects: &BTreeSet<DefId>) -> impl Iterator<Item = String> {
        let program = &self.context.program;
        effects.iter().map(|&effect| program.qualified(effect))
    }

    /// The test's [`Requirements::conditions`]. The markers' answers depend on the environment, so
    /// that is among them.
    fn conditions(&self, test: DefId, base: &BaseEnv) -> BTreeSet<String> {
        let mut conditions = self.analysis.conditions(&self.context.program, test);
        if !conditions.is_empty() && !base.origin.is_empty() {
            conditions.insert(format!("with {}", base.origin));
        }
        conditions
    }

    /// The test's [`Requirements::warm`]. A warm effect's state depends on the environment, so that
    /// is among them, and so is the test's folder if the effect reads it.
    fn warm_key(&self, test: DefId, base: &BaseEnv, kept: &BTreeSet<DefId>) -> BTreeSet<String> {
        let mut key: BTreeSet<String> = self.qualified_names(kept).collect();
        if !kept.is_empty() {
            let names_read = self.analysis.env_names(kept.iter().copied());
            let reads_folder = names_read.contains("__RELUX_TEST_ROOT");
            let folder = reads_folder.then(|| self.context.program.module(test).folder());
            key.insert(format!("with {:?}", (&base.origin, folder)));
        }
        key
    }

    fn planned_test(
        &self,
        test: &SelectedTest,
        requirements: Requirements,
        admission: &Admission,
    ) -> Result<PlannedTest, LoadError> {
        let module = self.context.program.module(test.id);
        let path = reported_path(&module.source.file);
        let id = match slug(&test.name).as_str() {
            "" => format!("{path}/{}", test.log_folder),
            slug => format!("{path}/{slug}"),
        };
        let log_dir = format!("{LOGS}/relux/{}/{}", module.name, test.log_folder);
        let invalid = match admission {
            Admission::Invalid(error) => Some(error.clone()),
            Admission::Run(_) | Admission::Skip(_) => None,
        };

        Ok(PlannedTest {
            id,
            name: test.name.clone(),
            path,
            position: test.position,
            log_dir: RelPath::new(log_dir).map_err(LoadError::BadLogDir)?,
            requirements,
            after: Vec::new(),
            priority: 0,
            recorded: None,
            waiver: None,
            invalid,
        })
    }
}
