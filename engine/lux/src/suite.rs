//! A selection of Lux scripts, as the rest of the system sees it.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use crate::facts::{LINE, REASON, RESULT};
use futures_util::future::LocalBoxFuture;
use relux_engine::manifest::{Limits, Manifest};
use relux_engine::rules::{self, Combination, Rules};
use relux_engine::{
    Admission, Attempt, AttemptResult, ClientSuite, EngineError, Env, HostContext, Listing, Retry,
    Runner, Source, Suite,
};
use relux_model::RelPath;
use relux_model::diagnostic::Diagnostic;
use relux_model::plan::{PlannedTest, Requirements, TestIndex, slug};
use relux_model::verdict::Facts;
use serde::{Deserialize, Serialize};
use tempfile::TempDir;

use crate::files::{Files, shown};
use crate::script::{Kind, Linker, Refusal, Script};
use crate::settings::{Layer, Settings};
use crate::syntax::{Directive, File};
use crate::{Pattern, listing, run, variables};

/// What to load, and with which settings. Paths are absolute, and the caller's.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Request {
    pub cases: Vec<Case>,
    pub flags: Layer,
    pub root: PathBuf,
    /// What relative paths in flags are from.
    pub cwd: PathBuf,
    pub manifest: Manifest,
    /// On top of Lux's own.
    pub multiplier: f64,
}

impl Request {
    /// For the script `name` in `folder`, with no settings.
    pub fn for_one(folder: &Path, name: &str) -> Self {
        let [path, name, log_dir] = [name; 3].map(str::to_owned);
        let case = Case {
            script: folder.join(&path),
            path,
            name,
            position: 0,
            log_dir,
            combination: Vec::new(),
        };
        let (root, cwd, manifest) = (folder.to_owned(), folder.to_owned(), Manifest::default());
        Self {
            cases: vec![case],
            flags: Layer::default(),
            root,
            cwd,
            manifest,
            multiplier: 1.0,
        }
    }
}

/// A script, in one combination of its matrix.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Case {
    pub script: PathBuf,
    /// As in [`PlannedTest`].
    pub path: String,
    pub name: String,
    pub position: usize,
    pub log_dir: String,
    pub combination: Combination,
}

#[derive(Serialize, Deserialize)]
struct LoadSpec {
    request: Request,
    /// The files that were read, and do not lie in the root.
    outside: BTreeMap<PathBuf, String>,
}

pub struct LuxSuite {
    request: Request,
    env: Env,
    /// With this host's configuration files, and no script's.
    settings: Settings,
    /// A script is linked again when it runs, since thousands that each knew their macros would take much memory.
    files: Mutex<Files>,
    /// What was read for the plan.
    parsed: HashMap<String, Arc<File>>,
    inside: BTreeSet<String>,
    planned: Vec<PlannedTest>,
    admissions: Vec<(Admission, Facts)>,
    subjects: Vec<rules::Subject>,
    diagnostics: Vec<Diagnostic>,
    /// `LUX_BIN`, from the first script that runs until the suite is dropped.
    bin: Mutex<Option<TempDir>>,
}

impl LuxSuite {
    pub fn load(request: Request, env: Env) -> Result<Self, String> {
        Self::build(
            &request.root.clone(),
            LoadSpec {
                request,
                outside: BTreeMap::new(),
            },
            env,
        )
    }

    /// Loads, from a copy of the root, what [`ClientSuite::load_spec`] describes.
    pub fn load_shipped(
        root: &Path,
        load_spec: serde_json::Value,
        env: Env,
    ) -> Result<Self, String> {
        Self::build(
            root,
            serde_json::from_value(load_spec).map_err(|error| error.to_string())?,
            env,
        )
    }

    /// What holds before any script is read.
    pub fn settings(flags: Layer, cwd: &Path, env: &Env) -> Result<Settings, String> {
        configure(flags, &mut no_files(cwd, cwd, cwd), env)
    }

    fn build(
        root: &Path,
        LoadSpec { request, outside }: LoadSpec,
        env: Env,
    ) -> Result<Self, String> {
        let mut files = Files {
            outside,
            ..no_files(&request.root, &request.cwd, root)
        };
        let settings = configure(request.flags.clone(), &mut files, &env)?;
        let rules = Rules::new(&request.manifest.rule)
            .map_err(|why| format!("invalid Relux.toml: {why}"))?;
        let (mut planned, mut admissions, mut subjects) = (Vec::new(), Vec::new(), Vec::new());
        let (mut diagnostics, mut disputed) = (BTreeMap::new(), BTreeSet::new());
        for case in &request.cases {
            let script = link(case, &mut files, &env, &settings);
            let subject = rules.subject(
                [&shown(&case.script, &request.root), &case.path],
                &[&case.name],
            );
            let retry = Retry {
                times: rules.retries(&subject).unwrap_or(0),
                multiplier: request.manifest.flaky.timeout_multiplier,
            };
            let admission = admit(case, script.refusal.as_ref(), retry);
            let warnings = script
                .warnings
                .iter()
                .map(|(trail, text)| relux_engine::warning(text.clone(), trail.labels(""), None));
            let error = if let Admission::Invalid(error) = &admission.0 {
                Some(error.clone())
            } else {
                None
            };
            diagnostics.extend(warnings.chain(error).map(|it| {
                (
                    (
                        it.labels
                            .first()
                            .map(|it| (it.location.file.clone(), it.location.start)),
                        it.cause.clone(),
                    ),
                    it,
                )
            }));
            disputed.extend(
                script
                    .settings
                    .disputed_variables()
                    .into_iter()
                    .map(str::to_owned),
            );
            let mut conditions = script.conditions;
            conditions.extend(
                case.combination
                    .iter()
                    .map(|(name, value)| format!("with {name}={value}")),
            );
            planned.push(PlannedTest {
                id: format!("{}/{}", case.path, slug(&case.name)),
                name: case.name.clone(),
                path: case.path.clone(),
                position: case.position,
                log_dir: RelPath::new(&case.log_dir).map_err(|error| error.to_string())?,
                requirements: Requirements {
                    conditions,
                    ..Requirements::default()
                },
                after: Vec::new(),
                priority: 0,
                recorded: None,
                // Another host may have what an include needs, so it is the agent who says so.
                invalid: None,
                waiver: None,
            });
            admissions.push(admission);
            subjects.push(subject);
        }
        let dispute = |name| {
            relux_engine::remark(format!(
                "Lux 3.0 would give the variable {name} another value: here a flag beats a script, and a script beats a configuration file"
            ))
        };
        let diagnostics = disputed
            .into_iter()
            .map(dispute)
            .chain(diagnostics.into_values())
            .collect();
        let parsed = files
            .parsed
            .values()
            .map(|file| (file.source.file.clone(), file.clone()))
            .collect();
        let (inside, files) = (files.inside.clone(), Mutex::new(files));
        Ok(Self {
            request,
            env,
            settings,
            files,
            parsed,
            inside,
            planned,
            admissions,
            subjects,
            diagnostics,
            bin: Mutex::default(),
        })
    }

    /// In the run's folder, which sandboxes share.
    fn bin(&self, host: &HostContext) -> io::Result<PathBuf> {
        let folder = match &mut *self.bin.lock().unwrap_or_else(PoisonError::into_inner) {
            Some(made) => made.path().to_owned(),
            none => {
                let made = TempDir::with_prefix_in(".bin-", &host.run_dir)?;
                std::os::unix::fs::symlink(&host.binary, made.path().join("lux"))?;
                none.insert(made).path().to_owned()
            }
        };
        Ok(folder)
    }

    fn script(&self, test: TestIndex) -> (Script, PathBuf) {
        let (case, mut files) = (
            &self.request.cases[test],
            self.files.lock().unwrap_or_else(PoisonError::into_inner),
        );
        (
            link(case, &mut files, &self.env, &self.settings),
            files.on_this_host(&case.script).with_file_name(""),
        )
    }

    /// Each with its level.
    pub fn docs(&self, test: TestIndex) -> Vec<(usize, String)> {
        self.script(test).0.docs
    }

    /// The script's bytes, with its includes in place.
    pub fn expanded(&self, test: TestIndex) -> Vec<u8> {
        let ((script, _), mut text) = (self.script(test), String::new());
        script
            .main
            .iter()
            .for_each(|main| listing::expand(&script, main, &mut text));
        crate::bytes::from_text(&text)
    }

    /// The names in the scripts' texts: those for Lux to expand, and those for the shell.
    fn names(&self) -> impl Iterator<Item = (Vec<&str>, Vec<&str>)> {
        self.parsed
            .values()
            .map(|file| variables::names_in(&file.source.text))
    }
}

fn no_files(caller_root: &Path, caller_cwd: &Path, root: &Path) -> Files {
    let [caller_root, caller_cwd, root] = [caller_root, caller_cwd, root].map(Path::to_owned);
    Files {
        caller_root,
        caller_cwd,
        root,
        inside: BTreeSet::new(),
        outside: BTreeMap::new(),
        parsed: HashMap::new(),
    }
}

fn link(case: &Case, files: &mut Files, env: &Env, settings: &Settings) -> Script {
    Linker::new(
        files,
        &env.with("the matrix", case.combination.clone()),
        settings.clone(),
    )
    .link(&case.script)
}

/// Adds the configuration files that are for this host. All the others are read too, so that they are shipped.
fn configure(flags: Layer, files: &mut Files, env: &Env) -> Result<Settings, String> {
    let mut settings = Settings {
        flags,
        ..Settings::default()
    };
    for regex in settings.flags.all("case_subset") {
        Pattern::regex(regex).map_err(|why| format!("Bad argument: case_subset; {why}"))?;
    }
    let Some(folder) = settings
        .given("config_dir")
        .map(|folder| files.caller_cwd.join(folder))
    else {
        return Ok(settings);
    };
    let listed = files
        .on_this_host(&folder)
        .read_dir()
        .map(|entries| Vec::from_iter(entries.flatten().map(|it| it.file_name())));
    // An agent has only the files that came with the run.
    if let (Err(error), true) = (&listed, files.root == files.caller_root) {
        return Err(format!(
            "Bad argument: config_dir; {}: {error}",
            folder.display()
        ));
    }
    let common = folder.join("luxcfg");
    if files.exists(&common) {
        settings.common = Linker::new(files, env, settings.clone()).configuration(&common)?;
    }
    for name in listed
        .unwrap_or_default()
        .iter()
        .filter(|name| name.as_encoded_bytes().ends_with(b".luxcfg"))
    {
        let _ = Linker::new(files, env, settings.clone()).configuration(&folder.join(name));
    }
    let system = rustix::system::uname();
    let [host, kernel, machine] =
        [system.nodename(), system.sysname(), system.machine()].map(|it| it.to_string_lossy());
    let host = settings.given("hostname").unwrap_or(&host);
    let names = [
        settings.given("config_name"),
        Some(host),
        host.split('.').next(),
        Some(&format!("{kernel}-{machine}")),
    ]
    .map(|it| it.map(|name| folder.join(format!("{name}.luxcfg"))));
    if let Some(own) = names.into_iter().flatten().find(|path| files.exists(path)) {
        settings.host = Linker::new(files, env, settings.clone()).configuration(&own)?;
    }
    Ok(settings)
}

fn admit(case: &Case, refusal: Option<&Refusal>, retry: Retry) -> (Admission, Facts) {
    let Some(Refusal { kind, trail, text }) = refusal.filter(|it| it.kind != Kind::Fail) else {
        return (Admission::Run(retry), Facts::new());
    };
    let (admission, result, reason) = match kind {
        Kind::Skip => {
            let why = relux_engine::warning(
                format!("script `{}` skipped", case.path),
                trail.labels(text),
                None,
            );
            (Admission::Skip(why), text.clone(), "skip")
        }
        _ => (
            Admission::Invalid(relux_engine::error(text.clone(), trail.labels(""), None)),
            format!("ERROR {text}"),
            &**text,
        ),
    };
    let facts = [
        (RESULT, result),
        (LINE, trail.lines()),
        (REASON, reason.to_owned()),
    ];
    (
        admission,
        facts.map(|(key, value)| (key.to_owned(), value)).into(),
    )
}

impl Suite for LuxSuite {
    fn tests(&self) -> &[PlannedTest] {
        &self.planned
    }

    fn admission(&self, test: TestIndex) -> &Admission {
        &self.admissions[test].0
    }

    fn facts(&self, test: TestIndex) -> Facts {
        self.admissions[test].1.clone()
    }

    fn secrets(&self) -> BTreeSet<String> {
        let values = |name: &String| {
            [
                variables::outermost(name, &self.env),
                self.settings.latest_variable(name).map(str::to_owned),
            ]
        };
        self.request
            .manifest
            .fleet
            .secrets
            .iter()
            .flat_map(values)
            .flatten()
            .collect()
    }

    fn limits(&self) -> Limits {
        self.request.manifest.limits
    }

    fn runner(self: Arc<Self>) -> Box<dyn Runner> {
        Box::new(LuxRunner(self))
    }
}

impl ClientSuite for LuxSuite {
    fn subjects(&self) -> &[rules::Subject] {
        &self.subjects
    }

    fn diagnostics(&self) -> &[Diagnostic] {
        &self.diagnostics
    }

    fn source(&self, file: &str) -> Option<&Source> {
        self.parsed.get(file).map(|file| &file.source)
    }

    fn listings(&self) -> Vec<Listing<'_>> {
        self.parsed
            .values()
            .map(|file| (&file.source, file.statement_lines()))
            .collect()
    }

    fn env_names(&self) -> BTreeSet<&str> {
        const CONDITIONS: [&str; 5] = [
            "skip",
            "skip_unless",
            "require",
            "unstable",
            "unstable_unless",
        ];
        let in_files = self
            .parsed
            .values()
            .flat_map(|file| &file.directives)
            .filter_map(|(_, directive)| match directive {
                Directive::Config { name, value } if CONDITIONS.contains(&name.as_str()) => {
                    value.as_deref()
                }
                _ => None,
            });
        let tested = in_files.chain(
            CONDITIONS
                .into_iter()
                .flat_map(|name| self.settings.all(name)),
        );
        tested
            .filter_map(|condition| condition.split('=').next())
            .chain(self.names().flat_map(|it| it.0))
            .collect()
    }

    fn shell_names(&self) -> BTreeSet<&str> {
        self.names()
            .flat_map(|it| it.1)
            .filter(|name| !name.starts_with("LUX_"))
            .collect()
    }

    fn files_read(&self) -> &BTreeSet<String> {
        &self.inside
    }

    fn load_spec(&self) -> serde_json::Result<serde_json::Value> {
        let outside = self
            .files
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .outside
            .clone();
        serde_json::to_value(LoadSpec {
            request: self.request.clone(),
            outside,
        })
    }
}

struct LuxRunner(Arc<LuxSuite>);

impl Runner for LuxRunner {
    fn run<'a>(
        &'a self,
        test: TestIndex,
        attempt: &'a Attempt,
    ) -> LocalBoxFuture<'a, Result<AttemptResult, EngineError>> {
        Box::pin(async move {
            let (request, (script, folder)) = (&self.0.request, self.0.script(test));
            let env = self
                .0
                .env
                .with("the matrix", request.cases[test].combination.clone());
            let bin = self.0.bin(&attempt.host).map_err(EngineError::host)?;
            run::run(
                &script,
                &env,
                &folder.components().collect::<PathBuf>(),
                bin,
                request.multiplier,
                attempt,
            )
            .await
            .map_err(EngineError::host)
        })
    }
}
