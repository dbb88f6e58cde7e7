//! A checked selection of Relux tests, as the rest of the system sees it.

mod admission;
mod base_env;
mod dialects;
mod effect_rules;
mod error;
mod findings;
mod instances;
pub(crate) mod later_builtins;
mod planning;
mod runner;
mod selection;
#[cfg(test)]
mod tests;
mod texts;
mod traps;

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use relux_engine::discover::reported_path;
use relux_engine::manifest::Limits;
use relux_engine::rules::{self, Rules};
use relux_engine::{
    Admission, ClientSuite, DebugSource, Env, LoadContext, LoadRequest, Needs, Rejected, Runner,
    Source, Suite, TEST_TMP, remark, text, variables_in_use,
};
use relux_model::Digest;
use relux_model::diagnostic::Diagnostic;
use relux_model::plan::{Capabilities, PlannedEffect, PlannedTest, TestIndex};
use serde::{Deserialize, Serialize};

use crate::check::Analysis;
use crate::dialect::Setting;
use crate::load::{self, DefaultRole, LoadedProgram};
use crate::program::{DefId, Module};
use crate::run::SuiteContext;
use base_env::{Dotenvs, ReadDotenv};
use dialects::DialectJudge;
use effect_rules::EffectRules;
pub use error::{EffectRuleError, LoadError};
use planning::{Planner, SuitePlan};
use runner::ReluxRunner;

/// The capability to obey the manifest's `default_language`. A suite asks for it only if an agent
/// could not read its files in the same way without.
pub(crate) const OBEYS_DEFAULT_LANGUAGE: &str = "setting:default_language";

/// All that an agent needs, beside the files, to load what the client loaded. Released peers read
/// and write its JSON, so the keys can never change.
#[derive(Serialize, Deserialize)]
struct LoadSpec {
    request: LoadRequest,
    /// The text of each `.env` file. They are often ignored by git and often secret, so they travel
    /// with the run and not in the cached snapshot.
    dotenv_files: BTreeMap<PathBuf, String>,
    fingerprint: Digest,
}

/// The selected tests of a Relux suite: parsed, checked, planned and ready to run on this host.
pub struct ReluxSuite {
    context: SuiteContext,
    analysis: Analysis,
    plan: SuitePlan,
    /// The effects that the tests start.
    effects: Vec<PlannedEffect>,
    files_read: BTreeSet<String>,
    /// The names that `.env` files read from the caller's environment.
    dotenv_references: BTreeSet<String>,
    load_spec: LoadSpec,
    default_role: DefaultRole,
}

impl ReluxSuite {
    /// Loads what `request` selects from the suite at `root`. `cwd` is where shells will start, and
    /// `env` is the caller's environment.
    pub fn load(
        root: &Path,
        cwd: &Path,
        request: LoadRequest,
        env: Env,
    ) -> Result<Self, LoadError> {
        let from_disk = |file: &Path| read_dotenv(root.join(file));
        let context = LoadContext {
            root,
            cwd,
            env: &env,
            alias: None,
        };
        Self::build(context, request, &from_disk)
    }

    /// Loads, from a copy of the suite's folder, what [`ClientSuite::load_spec`] describes.
    pub fn load_shipped(
        context: LoadContext<'_>,
        load_spec: serde_json::Value,
    ) -> Result<Self, LoadError> {
        let spec: LoadSpec = serde_json::from_value(load_spec).map_err(LoadError::MalformedSpec)?;
        let from_spec = |file: &Path| Ok(spec.dotenv_files.get(file).cloned());
        let suite = Self::build(context, spec.request, &from_spec)?;

        if suite.load_spec.fingerprint != spec.fingerprint {
            return Err(LoadError::Differs);
        }
        Ok(suite)
    }

    fn build(
        place: LoadContext<'_>,
        mut request: LoadRequest,
        read_dotenv: ReadDotenv<'_>,
    ) -> Result<Self, LoadError> {
        let root = place.root;
        let setting = Setting::of(&request.manifest);
        let LoadedProgram {
            mut program,
            mut warnings,
            files_read,
            survey,
            default_role,
        } = load::load(root, &request.files, setting);
        if default_role == DefaultRole::Uniform {
            // Agents are told in the words that every release knows.
            request.manifest.language = request.manifest.default_language;
        }
        if request.is_whole_suite {
            let libraries = survey.unused_with_tests().iter();
            warnings.extend(libraries.map(|file| never_run(file)));
        }
        let effect_rules = EffectRules::resolve(&mut program, &request, &mut warnings)
            .map_err(LoadError::EffectRules)?;
        let rules = Rules::compile(&request.manifest.rule).map_err(LoadError::Rules)?;

        let selected = selection::select(&program, root, &rules, &request.filter)?;
        let selected_ids: Vec<DefId> = selected.iter().map(|test| test.id).collect();
        let mut analysis = Analysis::new(&program, &selected_ids);
        let context = SuiteContext {
            program,
            root: root.into(),
            cwd: place.cwd.into(),
            caller: place.env.clone(),
            alias: place.alias.cloned(),
            manifest: request.manifest.clone(),
            multiplier: request.multiplier,
        };
        let program = &context.program;
        let dialects = DialectJudge::new(program, setting, &survey);
        analysis.judge_meanings(|id, meanings| dialects.judge(id, meanings));

        let mut dotenvs = Dotenvs::new(root, read_dotenv, &context.manifest.lints);
        let planner = Planner {
            context: &context,
            analysis: &analysis,
            dialects: &dialects,
            rules: &rules,
            effect_rules: &effect_rules,
        };
        let mut plan = planner.plan(selected, &mut dotenvs)?;
        warnings.extend(analysis.warnings().cloned());
        warnings.extend(dotenvs.warnings);
        plan.findings.complete(program, warnings);

        let started = analysis.effects(program, plan.test_ids()).into_iter();
        let effects = started.map(|effect| effect_rules.describe(program, effect));
        Ok(Self {
            effects: effects.collect(),
            load_spec: LoadSpec {
                request,
                dotenv_files: dotenvs.files,
                fingerprint: program.fingerprint(),
            },
            dotenv_references: dotenvs.references,
            context,
            analysis,
            plan,
            files_read,
            default_role,
        })
    }

    /// Each loaded file, and the name of the dialect that it is read in.
    pub fn dialects(&self) -> impl Iterator<Item = (&str, &'static str)> {
        self.modules()
            .map(|module| (module.source.file.as_str(), module.dialect.name()))
    }

    fn modules(&self) -> impl Iterator<Item = &Module> {
        self.context.program.modules.iter()
    }
}

/// The text of a `.env` file, if there is one.
fn read_dotenv(file: PathBuf) -> Result<Option<String>, LoadError> {
    // A Python virtual environment is often a folder of this name.
    if !file.exists() || file.is_dir() {
        return Ok(None);
    }
    match text::read(&file) {
        Ok(text) => Ok(Some(text)),
        Err(cause) => Err(LoadError::UnreadableDotenv { file, cause }),
    }
}

/// The warning for a library that holds tests, and that nothing imports.
fn never_run(file: &str) -> Diagnostic {
    remark(format!(
        "the tests in {file} never run, because nothing imports it; move them to relux/tests"
    ))
}

impl ClientSuite for ReluxSuite {
    fn subjects(&self) -> &[rules::Subject] {
        &self.plan.subjects
    }

    fn diagnostics(&self) -> &[Diagnostic] {
        &self.plan.findings.diagnostics
    }

    fn latent_errors(&self) -> &[Diagnostic] {
        &self.plan.findings.latent_errors
    }

    fn capabilities(&self) -> Capabilities {
        let texts = self.modules().map(|module| module.source.text.as_str());
        let mut needed = variables_in_use(&[TEST_TMP], texts);
        needed.extend(self.modules().flat_map(later_builtins::called_by));
        if self.default_role == DefaultRole::Decisive {
            needed.insert(OBEYS_DEFAULT_LANGUAGE.to_owned());
        }
        needed
    }

    fn source(&self, file: &str) -> Option<&Source> {
        self.modules()
            .map(|module| &module.source)
            .find(|source| source.file == file)
    }

    fn debug_sources(&self) -> Vec<DebugSource<'_>> {
        let mut sources = Vec::new();
        for module in self.modules() {
            let source = &module.source;
            let definitions = module.definitions.iter();
            let steps = definitions.flat_map(|definition| definition.kind.steps());
            sources.push(DebugSource {
                source,
                pausable_lines: steps.map(|step| source.line_of(step.start)).collect(),
            });
        }
        sources
    }

    fn rejected(&self) -> Vec<Rejected> {
        let rejected = |module: &Module| {
            let first_error = module.syntax_errors.first()?;
            Some(Rejected {
                path: reported_path(&module.source.file),
                message: first_error.message.clone(),
            })
        };
        self.modules().filter_map(rejected).collect()
    }

    fn effects(&self) -> &[PlannedEffect] {
        &self.effects
    }

    fn needs(&self) -> Needs<'_> {
        let mut env_names = self.analysis.env_names(self.plan.test_ids());
        env_names.extend(self.dotenv_references.iter().map(String::as_str));
        Needs {
            sources: self.files_read.clone(),
            texts: texts::of(&self.context, &self.load_spec.dotenv_files),
            env_names,
            shell_names: self.analysis.shell_names(),
            ..Needs::default()
        }
    }

    fn load_spec(&self) -> serde_json::Result<serde_json::Value> {
        serde_json::to_value(&self.load_spec)
    }
}

impl Suite for ReluxSuite {
    fn tests(&self) -> &[PlannedTest] {
        &self.plan.planned
    }

    fn admission(&self, test: TestIndex) -> &Admission {
        &self.plan.local[test].admission
    }

    fn secrets(&self) -> BTreeSet<String> {
        let of_tests = self.plan.local.iter().map(|test| &test.runnable.env);
        let mut values = BTreeSet::new();
        for env in of_tests.chain([&self.context.caller]) {
            for name in &self.context.manifest.fleet.secrets {
                if let Some(value) = env.get(name) {
                    values.insert(value.to_string_lossy().into_owned());
                }
            }
        }
        values
    }

    fn limits(&self) -> Limits {
        self.context.manifest.limits
    }

    fn runner(self: Arc<Self>) -> Box<dyn Runner> {
        Box::new(ReluxRunner::new(self))
    }
}
