//! A checked selection of Relux tests, as the rest of the system sees it.

mod base_env;
mod effect_rules;
mod planning;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use futures_util::future::LocalBoxFuture;
use relux_engine::dotenv::DotenvError;
use relux_engine::manifest::Limits;
use relux_engine::text::{self, TextError};
use relux_engine::{
    Admission, Attempt, AttemptResult, ClientSuite, EngineError, Env, Filter, Listing, LoadRequest,
    Rejected, Runner, Source, Stop, Suite, rules,
};
use relux_model::Digest;
use relux_model::diagnostic::{Diagnostic, Severity};
use relux_model::plan::{PlannedEffect, PlannedTest, TestIndex};
use serde::{Deserialize, Serialize};

use crate::check::Checked;
use crate::load;
use crate::program::{Module, Program};
use crate::run::{self, Context, Keeper};
use base_env::Dotenvs;
use effect_rules::EffectRules;
use planning::{Planner, Planning};
use relux_engine::discover::reported_path;

/// All that an agent needs, beside the files, to load what the client loaded.
#[derive(Serialize, Deserialize)]
struct LoadSpec {
    request: LoadRequest,
    /// These are often ignored by git and often secret, so they travel with the run and not in the cached snapshot.
    dotenv_files: BTreeMap<PathBuf, String>,
    fingerprint: Digest,
}

#[derive(Debug, thiserror::Error)]
pub enum LoadError {
    #[error("{}: {cause}", file.display())]
    UnreadableDotenv { file: PathBuf, cause: TextError },
    #[error("{}: {cause}", file.display())]
    BadDotenv { file: PathBuf, cause: DotenvError },
    #[error(
        "the suite's sources differ from those that the client checked. One was edited while the run was being sent, \
         or lies behind a link that leads out of the suite's folder"
    )]
    Differs,
    #[error("invalid Relux.toml: {0}")]
    Rules(String),
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl relux_model::Blame for LoadError {
    fn fault(&self) -> relux_model::Fault {
        match self {
            Self::Io(_) => relux_model::Fault::Host,
            _ => relux_model::Fault::Test,
        }
    }
}

pub struct ReluxSuite {
    context: Context,
    checked: Checked,
    plan: Planning,
    effects: Vec<PlannedEffect>,
    files_read: BTreeSet<String>,
    dotenv_references: BTreeSet<String>,
    load_spec: LoadSpec,
}

impl ReluxSuite {
    /// `cwd` is where shells will start; `env` is the caller's environment.
    pub fn load(
        root: &Path,
        cwd: &Path,
        request: LoadRequest,
        env: Env,
    ) -> Result<Self, LoadError> {
        Self::build(root, cwd, request, env, |file| {
            match text::read(&root.join(file)) {
                // A Python virtual environment is often a folder of this name.
                _ if !root.join(file).is_file() => Ok(None),
                read => read.map(Some).map_err(|cause| LoadError::UnreadableDotenv {
                    file: root.join(file),
                    cause,
                }),
            }
        })
    }

    /// Loads, from a copy of the suite's folder, what [`ClientSuite::load_spec`] describes.
    pub fn load_shipped(
        root: &Path,
        cwd: &Path,
        load_spec: serde_json::Value,
        env: Env,
    ) -> Result<Self, LoadError> {
        let LoadSpec {
            request,
            dotenv_files,
            fingerprint,
        } = serde_json::from_value(load_spec).map_err(io::Error::from)?;
        let suite = Self::build(root, cwd, request, env, |file| {
            Ok(dotenv_files.get(file).cloned())
        })?;
        if suite.load_spec.fingerprint == fingerprint {
            Ok(suite)
        } else {
            Err(LoadError::Differs)
        }
    }

    fn build(
        root: &Path,
        cwd: &Path,
        request: LoadRequest,
        env: Env,
        read_dotenv: impl Fn(&Path) -> Result<Option<String>, LoadError>,
    ) -> Result<Self, LoadError> {
        let load::Loaded {
            mut program,
            mut warnings,
            files_read,
        } = load::load(root, &request.files, request.manifest.language);
        let effect_rules = EffectRules::resolve(&mut program, &request, &mut warnings)
            .map_err(LoadError::Rules)?;
        let selected = planning::select(&program, root, &request).map_err(LoadError::Rules)?;
        let checked = Checked::new(
            &program,
            &Vec::from_iter(selected.iter().map(|test| test.id)),
        );
        let (fingerprint, manifest, multiplier) = (
            fingerprint(&program),
            request.manifest.clone(),
            request.multiplier,
        );
        let context = Context {
            program,
            root: root.into(),
            cwd: cwd.into(),
            caller: env,
            manifest,
            multiplier,
        };

        let mut dotenvs = Dotenvs::new(root, &read_dotenv);
        let planner = Planner {
            context: &context,
            checked: &checked,
            effect_rules: &effect_rules,
        };
        let mut plan = planner.plan(selected, &mut dotenvs)?;
        let syntax_errors = context
            .program
            .modules
            .iter()
            .flat_map(|module| module.syntax_errors.iter().cloned());
        plan.diagnostics
            .extend(syntax_errors.chain(warnings).chain(dotenvs.warnings));
        let order = |it: &Diagnostic| {
            let place = it
                .labels
                .first()
                .map(|label| (label.location.file.clone(), label.location.start));
            (it.severity == Severity::Error, place, it.cause.clone())
        };
        plan.diagnostics.sort_by_cached_key(order);
        plan.diagnostics.dedup_by_key(|it| order(it));

        let started = checked.effects(
            &context.program,
            plan.tests.iter().map(|test| test.subject.id),
        );
        let effects = started
            .into_iter()
            .map(|effect| effect_rules.describe(&context.program, effect))
            .collect();
        let load_spec = LoadSpec {
            request,
            dotenv_files: dotenvs.files,
            fingerprint,
        };
        Ok(Self {
            context,
            checked,
            plan,
            effects,
            files_read,
            dotenv_references: dotenvs.references,
            load_spec,
        })
    }

    /// The tests that the filter asks for by name and that do not exist, each as words to follow "no test".
    fn unmatched(&self) -> Vec<String> {
        if matches!(self.load_spec.request.filter, Filter::All) {
            return Vec::new();
        }
        let mut planned = BTreeSet::new();
        for run::Subject { id, name, .. } in self.plan.tests.iter().map(|test| &test.subject) {
            let (file, plain) = (
                self.context.program.module(*id).source.file.as_str(),
                &self.context.program.definition(*id).name.text,
            );
            planned.extend(
                [None, Some(file)]
                    .into_iter()
                    .flat_map(|file| [(file, name.as_str()), (file, plain.as_str())]),
            );
        }
        let is_planned = |file: Option<&str>, name: &str| planned.contains(&(file, name));
        match &self.load_spec.request.filter {
            Filter::All => Vec::new(),
            Filter::Names(names) => names
                .iter()
                .filter(|name| !is_planned(None, name))
                .map(|name| format!("called `{name}`"))
                .collect(),
            Filter::ByFile(files) => {
                let wanted = files
                    .iter()
                    .flat_map(|(file, names)| names.iter().flatten().map(move |name| (file, name)));
                wanted
                    .filter(|(file, name)| !is_planned(Some(file), name))
                    .map(|(file, name)| format!("`{name}` in {file} any more"))
                    .collect()
            }
        }
    }

    /// Each loaded file, and the dialect that it is read in.
    pub fn dialects(&self) -> impl Iterator<Item = (&str, &'static str)> {
        self.context
            .program
            .modules
            .iter()
            .map(|module| (module.source.file.as_str(), module.dialect.name()))
    }
}

impl ClientSuite for ReluxSuite {
    fn subjects(&self) -> &[rules::Subject] {
        &self.plan.subjects
    }

    fn diagnostics(&self) -> &[Diagnostic] {
        &self.plan.diagnostics
    }

    fn source(&self, file: &str) -> Option<&Source> {
        self.context
            .program
            .modules
            .iter()
            .map(|module| &module.source)
            .find(|source| source.file == file)
    }

    fn listings(&self) -> Vec<Listing<'_>> {
        let modules = self.context.program.modules.iter();
        modules
            .map(|module| {
                let steps = module
                    .definitions
                    .iter()
                    .flat_map(|definition| definition.kind.steps());
                (
                    &module.source,
                    steps
                        .map(|step| module.source.line_of(step.start))
                        .collect(),
                )
            })
            .collect()
    }

    fn selection_warnings(&self) -> Vec<String> {
        let unmatched = self.unmatched().into_iter();
        unmatched
            .map(|name| format!("there is no test {name}"))
            .collect()
    }

    fn rejected(&self) -> Vec<Rejected> {
        let rejected = |module: &Module| {
            Some(Rejected {
                path: reported_path(&module.source.file),
                message: module.syntax_errors.first()?.message.clone(),
            })
        };
        self.context
            .program
            .modules
            .iter()
            .filter_map(rejected)
            .collect()
    }

    fn effects(&self) -> &[PlannedEffect] {
        &self.effects
    }

    /// With those that their `.env` files read.
    fn env_names(&self) -> BTreeSet<&str> {
        let mut names = self
            .checked
            .env_names(self.plan.tests.iter().map(|test| test.subject.id));
        names.extend(self.dotenv_references.iter().map(String::as_str));
        names
    }

    fn shell_names(&self) -> BTreeSet<&str> {
        self.checked.shell_names()
    }

    fn files_read(&self) -> &BTreeSet<String> {
        &self.files_read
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
        &self.plan.tests[test].admission
    }

    fn secrets(&self) -> BTreeSet<String> {
        let envs = self
            .plan
            .tests
            .iter()
            .map(|test| &test.subject.env)
            .chain([&self.context.caller]);
        let values = envs.flat_map(|env| {
            self.context
                .manifest
                .fleet
                .secrets
                .iter()
                .filter_map(|name| env.get(name))
        });
        values
            .map(|value| value.to_string_lossy().into_owned())
            .collect()
    }

    fn limits(&self) -> Limits {
        self.context.manifest.limits
    }

    fn runner(self: Arc<Self>) -> Box<dyn Runner> {
        Box::new(ReluxRunner {
            suite: self,
            keeper: Keeper::default(),
        })
    }
}

struct ReluxRunner {
    suite: Arc<ReluxSuite>,
    keeper: Keeper,
}

impl Runner for ReluxRunner {
    fn prepare_fixtures<'a>(&'a self, test: TestIndex, stop: &'a Stop) -> LocalBoxFuture<'a, bool> {
        let test = &self.suite.plan.tests[test];
        Box::pin(self.keeper.prepare_fixtures(
            &self.suite.context,
            &test.subject,
            matches!(test.admission, Admission::Run(_)),
            stop,
        ))
    }

    fn run<'a>(
        &'a self,
        test: TestIndex,
        attempt: &'a Attempt,
    ) -> LocalBoxFuture<'a, Result<AttemptResult, EngineError>> {
        let test = &self.suite.plan.tests[test];
        let mut logged = self.suite.checked.env_names([test.subject.id]);
        logged.extend(test.names_set.iter().map(String::as_str));
        let run = run::test(
            &self.suite.context,
            &self.keeper,
            &test.subject,
            logged,
            attempt,
        );
        Box::pin(async { run.await.map_err(EngineError::host) })
    }

    fn teardown(&self) -> LocalBoxFuture<'_, ()> {
        Box::pin(self.keeper.teardown(&self.suite.context))
    }

    fn take_warnings(&self) -> Vec<String> {
        self.keeper.take_warnings()
    }
}

/// Equal on two hosts only if a test's position in the plan means the same test on both.
fn fingerprint(program: &Program) -> Digest {
    let describe = |it: &Module| {
        format!(
            "{} {:?} {}\n",
            Digest::of(it.source.text.as_bytes()),
            it.dialect,
            it.source.file
        )
    };
    Digest::of(
        program
            .modules
            .iter()
            .map(describe)
            .collect::<String>()
            .as_bytes(),
    )
}
