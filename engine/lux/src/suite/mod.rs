//! A selection of Lux scripts, as the rest of the system sees it.

mod planning;
mod request;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use futures_util::future::LocalBoxFuture;
use relux_engine::manifest::Limits;
use relux_engine::rules::{Rules, Subject};
use relux_engine::{
    Admission, Attempt, AttemptResult, ClientSuite, DebugSource, EngineError, Env, HostContext,
    NearestNames, Needs, RUN_ARTIFACTS, Retry, Runner, Source, SourceText, Suite, TEST_TMP,
    variables_in_use,
};
use relux_files::FileError;
use relux_model::diagnostic::Diagnostic;
use relux_model::plan::{Capabilities, PlannedTest, TestIndex};
use relux_model::verdict::Facts;
use tempfile::TempDir;

pub use request::{LuxRequest, ScriptCase};

use crate::error::{EmptySubset, LoadError};
use crate::files::{FileCache, display_path};
use crate::run::{self, ScriptContext};
use crate::script::{Condition, DocLine, Linker, Script, configure};
use crate::settings::{Layer, Settings, split_value};
use crate::syntax::{Directive, ParsedFile};
use crate::{bytes, variables};
use planning::{Findings, Ruling, planned_test};
use request::LoadSpec;

/// Lux scripts that have been read, and can be planned, shipped and run.
pub struct LuxSuite {
    request: LuxRequest,
    env: Env,
    /// The settings with this host's configuration files, and with no script's.
    settings: Settings,
    /// A script is linked again from these files when it runs, since thousands of scripts that each
    /// knew their macros would take much memory.
    files: Mutex<FileCache>,
    /// The files that were read for the plan, by name.
    parsed: HashMap<String, Arc<ParsedFile>>,
    /// The names of those that lie in the root.
    inside: BTreeSet<String>,
    planned: Vec<PlannedTest>,
    rulings: Vec<Ruling>,
    subjects: Vec<Subject>,
    diagnostics: Vec<Diagnostic>,
    /// How many of the scripts no `case_subset` picks.
    outside_subset: usize,
    /// `LUX_BIN`, from the first script that runs until the suite is dropped.
    bin_folder: Mutex<Option<TempDir>>,
}

impl LuxSuite {
    /// Reads the scripts on the caller's own machine.
    pub fn load(request: LuxRequest, env: Env) -> Result<Self, LoadError> {
        let root = request.root.clone();
        let outside = BTreeMap::new();
        Self::build(&root, LoadSpec { request, outside }, env)
    }

    /// Loads, from a copy of the root, what [`ClientSuite::load_spec`] describes.
    pub fn load_shipped(root: &Path, spec: serde_json::Value, env: Env) -> Result<Self, LoadError> {
        let spec = serde_json::from_value(spec).map_err(LoadError::Spec)?;
        Self::build(root, spec, env)
    }

    /// Reads the settings that hold before any script is read: the flags, and the configuration
    /// files that they name.
    pub fn settings(flags: Layer, cwd: &Path, env: &Env) -> Result<Settings, LoadError> {
        configure(flags, &mut FileCache::new(cwd, cwd, cwd), env)
    }

    fn build(root: &Path, spec: LoadSpec, env: Env) -> Result<Self, LoadError> {
        let request = spec.request;
        let mut files = FileCache::new(&request.root, &request.cwd, root);
        files.outside = spec.outside;
        let settings = configure(request.flags.clone(), &mut files, &env)?;
        let rules = Rules::compile(&request.manifest.rule).map_err(LoadError::Rules)?;

        let mut planned = Vec::new();
        let mut rulings = Vec::new();
        let mut subjects = Vec::new();
        let mut findings = Findings::default();
        let mut outside_subset = 0;
        for case in &request.cases {
            let script = link(case, &mut files, &env, &settings);
            let from_root = display_path(&case.script, &request.root);
            let subject = rules.subject([&from_root, &case.path], &[&case.name]);
            let retry = Retry {
                times: rules.retries(&subject).unwrap_or(0),
                multiplier: request.manifest.flaky.timeout_multiplier,
            };
            let ruling = Ruling::new(case, &script, retry);

            findings.add_script(&script, &ruling.admission);
            if script.is_outside_subset {
                outside_subset += 1;
            }
            planned.push(planned_test(case, script.conditions)?);
            rulings.push(ruling);
            subjects.push(subject);
        }

        let parsed = files
            .parsed()
            .map(|file| (file.source.file.clone(), file.clone()))
            .collect();
        Ok(Self {
            request,
            env,
            settings,
            parsed,
            inside: files.inside.clone(),
            files: Mutex::new(files),
            planned,
            rulings,
            subjects,
            diagnostics: findings.into_diagnostics(),
            outside_subset,
            bin_folder: Mutex::default(),
        })
    }

    /// Fails if there are scripts, and the run's `case_subset` picks none of them.
    pub fn check_subset(&self) -> Result<(), EmptySubset> {
        let Some(regex) = self.settings.given("case_subset") else {
            return Ok(());
        };
        if self.planned.is_empty() || self.outside_subset < self.planned.len() {
            return Ok(());
        }
        let paths = self.planned.iter().map(|test| &test.path);
        Err(EmptySubset {
            regex: regex.to_owned(),
            nearest: NearestNames::to(regex, paths),
        })
    }

    /// Adds a warning that is about no script.
    pub(crate) fn add_remark(&mut self, text: String) {
        self.diagnostics.push(relux_engine::remark(text));
    }

    fn files(&self) -> MutexGuard<'_, FileCache> {
        self.files.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// A folder with a runnable `lux`. It lies in the run's folder, which sandboxes share.
    fn bin_folder(&self, host: &HostContext) -> Result<PathBuf, EngineError> {
        let mut slot = self
            .bin_folder
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        if let Some(folder) = &*slot {
            return Ok(folder.path().to_owned());
        }

        // This error names the path by itself.
        let folder = TempDir::with_prefix_in(".bin-", &host.run_dir).map_err(EngineError::host)?;
        let link = folder.path().join("lux");
        std::os::unix::fs::symlink(&host.binary, &link).map_err(FileError::at(&link))?;
        Ok(slot.insert(folder).path().to_owned())
    }

    fn script(&self, test: TestIndex) -> Script {
        let case = &self.request.cases[test];
        link(case, &mut self.files(), &self.env, &self.settings)
    }

    /// A script's documentation, with that of its includes.
    pub fn docs(&self, test: TestIndex) -> Vec<DocLine> {
        self.script(test).docs
    }

    /// A script's bytes, with its includes in place.
    pub fn expanded(&self, test: TestIndex) -> Vec<u8> {
        bytes::from_text(&self.script(test).expanded())
    }

    /// The variables that the scripts and the settings read.
    fn env_names(&self) -> BTreeSet<&str> {
        let mut names: BTreeSet<&str> = self.names().flat_map(|names| names.for_lux).collect();

        // A condition names its variable without a `$`.
        for (_, directive) in self.parsed.values().flat_map(|file| &file.directives) {
            if let Directive::Config {
                name,
                value: Some(test),
            } = directive
                && Condition::named(name).is_some()
            {
                names.insert(split_value(test).0);
            }
        }
        for condition in Condition::ALL {
            for test in self.settings.all(condition.name()) {
                names.insert(split_value(test).0);
            }
        }
        names
    }

    /// Each file that was read, and the flags. Shells start in the main script's folder, so the paths
    /// in an included file may be from that of any script.
    fn texts(&self) -> Vec<SourceText<'_>> {
        let mut folder_of = HashMap::new();
        for case in &self.request.cases {
            let folder = case.script.parent().unwrap_or(&self.request.root);
            folder_of.insert(
                display_path(&case.script, &self.request.root),
                folder.to_owned(),
            );
        }
        let all_folders = Vec::from_iter(BTreeSet::from_iter(folder_of.values().cloned()));

        let is_inert: fn(&str) -> bool =
            |line| line.starts_with(['#', '?', '-', '+', '@']) || line.starts_with("[doc");
        let mut texts = Vec::new();
        for (name, file) in BTreeMap::from_iter(&self.parsed) {
            let folders = match folder_of.get(name) {
                Some(folder) => vec![folder.clone()],
                None => all_folders.clone(),
            };
            texts.push(SourceText {
                file: name.clone(),
                text: file.source.text.as_str().into(),
                is_inert,
                folders,
            });
        }

        let mut flags = vec![self.settings.text("shell_cmd").to_owned()];
        flags.extend(
            self.settings
                .variables()
                .into_iter()
                .map(|(name, value)| format!("{name}={value}")),
        );
        texts.push(SourceText {
            file: "the settings".to_owned(),
            text: flags.join(" ").into(),
            is_inert,
            folders: all_folders,
        });
        texts
    }

    /// The variable names in the text of each file.
    fn names(&self) -> impl Iterator<Item = variables::Names<'_>> {
        self.parsed
            .values()
            .map(|file| variables::names_in(&file.source.text))
    }
}

fn link(case: &ScriptCase, files: &mut FileCache, env: &Env, settings: &Settings) -> Script {
    Linker::new(files, &case.env(env), settings.clone()).link(&case.script)
}

impl Suite for LuxSuite {
    fn tests(&self) -> &[PlannedTest] {
        &self.planned
    }

    fn admission(&self, test: TestIndex) -> &Admission {
        &self.rulings[test].admission
    }

    fn facts(&self, test: TestIndex) -> Facts {
        self.rulings[test].facts.clone()
    }

    fn secrets(&self) -> BTreeSet<String> {
        let mut secrets = BTreeSet::new();
        for name in &self.request.manifest.fleet.secrets {
            if let Some(value) = variables::outermost(name, &self.env) {
                secrets.insert(value);
            }
            if let Some(value) = self.settings.latest_variable(name) {
                secrets.insert(value.to_owned());
            }
        }
        secrets
    }

    fn limits(&self) -> Limits {
        self.request.manifest.limits
    }

    fn runner(self: Arc<Self>) -> Box<dyn Runner> {
        Box::new(LuxRunner(self))
    }
}

impl ClientSuite for LuxSuite {
    fn subjects(&self) -> &[Subject] {
        &self.subjects
    }

    fn diagnostics(&self) -> &[Diagnostic] {
        &self.diagnostics
    }

    fn source(&self, file: &str) -> Option<&Source> {
        self.parsed.get(file).map(|file| &file.source)
    }

    fn debug_sources(&self) -> Vec<DebugSource<'_>> {
        self.parsed
            .values()
            .map(|file| DebugSource {
                source: &file.source,
                pausable_lines: file.statement_lines(),
            })
            .collect()
    }

    fn capabilities(&self) -> Capabilities {
        let texts = self.parsed.values().map(|file| file.source.text.as_str());
        variables_in_use(&[RUN_ARTIFACTS, TEST_TMP], texts)
    }

    fn needs(&self) -> Needs<'_> {
        let for_shell = self.names().flat_map(|names| names.for_shell);
        Needs {
            sources: self.inside.clone(),
            texts: self.texts(),
            env_names: self.env_names(),
            shell_names: for_shell.filter(|name| !name.starts_with("LUX_")).collect(),
            ..Needs::default()
        }
    }

    fn load_spec(&self) -> serde_json::Result<serde_json::Value> {
        serde_json::to_value(LoadSpec {
            request: self.request.clone(),
            outside: self.files().outside.clone(),
        })
    }
}

/// Runs a suite's scripts. It keeps nothing from one script to the next.
struct LuxRunner(Arc<LuxSuite>);

impl Runner for LuxRunner {
    fn run<'a>(
        &'a self,
        test: TestIndex,
        attempt: &'a Attempt,
    ) -> LocalBoxFuture<'a, Result<AttemptResult, EngineError>> {
        let suite = &self.0;
        Box::pin(async move {
            let case = &suite.request.cases[test];
            let script = suite.script(test);
            let mut folder = suite.files().on_this_host(&case.script);
            folder.pop();
            let env = case
                .env(&suite.env)
                .with("relux", attempt.folder_variables());
            let context = ScriptContext {
                env: attempt.host.as_shown(env),
                folder: folder.components().collect(),
                bin_folder: suite.bin_folder(&attempt.host)?,
                timeout_multiplier: suite.request.multiplier * attempt.timeout_multiplier,
                settle: suite.request.manifest.shell.settle.0,
            };
            run::run(&script, &context, attempt).await
        })
    }
}
