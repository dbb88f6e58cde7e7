//! From the tests of a program to the tests of a plan.

use std::collections::hash_map::Entry;
use std::collections::{BTreeSet, HashMap};
use std::path::Path;
use std::sync::Arc;

use relux_engine::rules::{self, Combination, Rules, variant_name};
use relux_engine::{Admission, LogFolders};
use relux_model::RelPath;
use relux_model::diagnostic::Diagnostic;
use relux_model::plan::{PlannedTest, Requirements, slug};

use super::base_env::{BaseEnv, Dotenvs};
use super::effect_rules::EffectRules;
use super::{LoadError, LoadRequest};
use crate::check::{Admitter, Checked};
use crate::program::{DefId, Program};
use crate::run::{Context, Subject};
use crate::syntax::ast::DefinitionKind;
use relux_engine::discover::reported_path;

/// A test that the filter keeps, in one combination of its matrix.
pub(super) struct Selected {
    pub id: DefId,
    name: String,
    position: usize,
    combination: Combination,
    log_folder: String,
    for_rules: rules::Subject,
}

pub(super) struct Test {
    pub subject: Subject,
    pub admission: Admission,
    pub names_set: Arc<BTreeSet<String>>,
}

#[derive(Default)]
pub(super) struct Planning {
    pub planned: Vec<PlannedTest>,
    /// In the order of `planned`.
    pub tests: Vec<Test>,
    pub subjects: Vec<rules::Subject>,
    pub diagnostics: Vec<Diagnostic>,
}

pub(super) fn select(
    program: &Program,
    root: &Path,
    request: &LoadRequest,
) -> Result<Vec<Selected>, String> {
    let (rules, mut selected) = (Rules::new(&request.manifest.rule)?, Vec::new());
    for (position, module) in program.modules.iter().enumerate() {
        // The logs of `a/b.relux` go into `a/b/`, which the test "b" of `a.relux` must then not take for its own.
        let twin = Some(root.join("relux").join(&module.name)).filter(|folder| folder.is_dir());
        let reserved = |name: &str| {
            twin.as_ref().is_some_and(|it| {
                it.join(name).is_dir() || it.join(format!("{name}.relux")).exists()
            })
        };
        let (file, path, mut folders) = (
            &module.source.file,
            reported_path(&module.source.file),
            LogFolders::default(),
        );
        let mut positions = 0..;
        let tests = module
            .definitions
            .iter()
            .enumerate()
            .filter(|(_, it)| matches!(it.kind, DefinitionKind::Test(_)));
        for (index, plain) in tests.map(|(index, definition)| (index, &definition.name.text)) {
            for combination in rules.combinations(&rules.subject([file, &path], &[plain]))? {
                let name = variant_name(plain, &combination);
                let (log_folder, in_file) = (
                    folders.assign(&name, reserved),
                    positions.next().unwrap_or_default(),
                );
                if request.filter.keeps(file, plain) || request.filter.keeps(file, &name) {
                    let for_rules = rules.subject([file, &path], &[plain, &name]);
                    selected.push(Selected {
                        id: DefId {
                            module: position,
                            index,
                        },
                        name,
                        position: in_file,
                        combination,
                        log_folder,
                        for_rules,
                    });
                }
            }
        }
    }
    Ok(selected)
}

pub(super) struct Planner<'a> {
    pub context: &'a Context,
    pub checked: &'a Checked,
    pub effect_rules: &'a EffectRules,
}

impl Planner<'_> {
    pub fn plan(
        &self,
        selected: Vec<Selected>,
        dotenvs: &mut Dotenvs<'_>,
    ) -> Result<Planning, LoadError> {
        let rules = Rules::new(&self.context.manifest.rule).map_err(LoadError::Rules)?;
        let mut plan = Planning::default();
        let mut environments: HashMap<(&Path, Combination), (BaseEnv, Admitter<'_>)> =
            HashMap::new();
        for test in selected {
            let module = self.context.program.module(test.id);
            let folder = Path::new(&module.source.file)
                .parent()
                .unwrap_or(Path::new(""));
            let (base, admitter) = match environments.entry((folder, test.combination.clone())) {
                Entry::Occupied(known) => known.into_mut(),
                Entry::Vacant(new) => {
                    let base = dotenvs.stack(&self.context.caller, folder, &test.combination)?;
                    new.insert((
                        base.clone(),
                        Admitter::new(self.context, self.checked, base.env),
                    ))
                }
            };
            let admission = admitter.admit(
                test.id,
                rules.retries(&test.for_rules),
                &mut plan.diagnostics,
            );
            // A rejected file's tests were checked only so that one run shows all its errors.
            if module.syntax_errors.is_empty() {
                self.add(&test, base, admission, &mut plan)?;
                plan.subjects.push(test.for_rules);
            }
        }
        Ok(plan)
    }

    fn add(
        &self,
        test: &Selected,
        base: &BaseEnv,
        admission: Admission,
        plan: &mut Planning,
    ) -> std::io::Result<()> {
        let program = &self.context.program;
        let module = program.module(test.id);
        let effects = self.checked.effects(program, [test.id]);
        let kept = self.checked.effects(
            program,
            effects
                .iter()
                .copied()
                .filter(|&it| self.effect_rules.is_reused(it)),
        );
        let names = |effects: &BTreeSet<DefId>| {
            effects
                .iter()
                .map(|&effect| program.qualified(effect))
                .collect()
        };
        let mut requirements = Requirements {
            effects: names(&effects),
            conditions: self.checked.conditions(program, test.id),
            warm: names(&kept),
            ..Requirements::default()
        };
        // Both the markers' answers and a warm effect's state depend on the environment.
        if !requirements.conditions.is_empty() && !base.origin.is_empty() {
            requirements
                .conditions
                .insert(format!("with {}", base.origin));
        }
        if !kept.is_empty() {
            let reads_folder = self
                .checked
                .env_names(kept.iter().copied())
                .contains("__RELUX_TEST_ROOT");
            let folder = Path::new(&module.source.file)
                .parent()
                .filter(|_| reads_folder);
            requirements
                .warm
                .insert(format!("with {:?}", (&base.origin, folder)));
        }
        let warnings =
            self.effect_rules
                .constrain(program, test.id, &effects, &kept, &mut requirements);
        plan.diagnostics
            .extend(warnings.into_iter().map(crate::remark));

        let subject = Subject {
            id: test.id,
            name: test.name.clone(),
            env: base.env.clone(),
            kept,
            warm: requirements.warm.clone(),
        };
        let (path, slug) = (reported_path(&module.source.file), slug(&test.name));
        plan.planned.push(PlannedTest {
            id: format!(
                "{path}/{}",
                if slug.is_empty() {
                    &test.log_folder
                } else {
                    &slug
                }
            ),
            name: test.name.clone(),
            path,
            position: test.position,
            log_dir: RelPath::new(format!(
                "{}/relux/{}/{}",
                relux_model::log::LOGS,
                module.name,
                test.log_folder
            ))?,
            requirements,
            after: Vec::new(),
            priority: 0,
            recorded: None,
            waiver: None,
            invalid: if let Admission::Invalid(error) = &admission {
                Some(error.clone())
            } else {
                None
            },
        });
        plan.tests.push(Test {
            subject,
            admission,
            names_set: base.names_set.clone(),
        });
        Ok(())
    }
}
