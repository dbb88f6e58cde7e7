//! A checked selection of Relux tests, as the rest of the system sees it.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::io;
use std::path::{Path, PathBuf};

use futures_util::future::LocalBoxFuture;
use relux_engine::dotenv::{self, DotenvError};
use relux_engine::manifest::Manifest;
use relux_engine::text::{self, TextError};
use relux_engine::{Admission, Attempt, Env, LogFolders, Source, Suite};
use relux_protocol::diagnostic::{Diagnostic, Severity};
use relux_protocol::files::{Digest, RelPath};
use relux_protocol::frame;
use relux_protocol::plan::{PlannedTest, TestIndex, slug};
use relux_protocol::verdict::Verdict;
use serde::{Deserialize, Serialize};

use crate::check::{Admitter, Checked};
use crate::load;
use crate::load::discover::reported_path;
use crate::program::{DefId, Module, Program};
use crate::run::{self, Context};
use crate::syntax::ast::DefinitionKind;

/// What to load, and with which settings.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Request {
    /// Paths from the root, as [`crate::discover`] gives them.
    pub files: BTreeSet<String>,
    pub filter: Filter,
    /// With the command line's options applied.
    pub manifest: Manifest,
    /// Scales every tolerance.
    pub multiplier: f64,
}

/// Which of the loaded files' tests to keep.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Filter {
    All,
    Names(BTreeSet<String>),
    /// By file, as a path from the root: some names, or with `None` all.
    ByFile(BTreeMap<String, Option<BTreeSet<String>>>),
}

impl Filter {
    fn keeps(&self, file: &str, name: &str) -> bool {
        match self {
            Self::All => true,
            Self::Names(names) => names.contains(name),
            Self::ByFile(files) => {
                files.get(file).is_some_and(|names| names.as_ref().is_none_or(|it| it.contains(name)))
            }
        }
    }
}

/// All that an agent needs, beside the files, to load what the client loaded.
#[derive(Serialize, Deserialize)]
struct Shipment {
    request: Request,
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
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// A selected or imported file that could not be parsed. Whatever tests it holds are not in the plan.
#[derive(Debug, Clone)]
pub struct Rejected {
    /// As [`PlannedTest::path`].
    pub path: String,
    pub message: String,
}

pub struct ReluxSuite {
    context: Context,
    checked: Checked,
    planned: Vec<PlannedTest>,
    /// In the order of `planned`.
    tests: Vec<Test>,
    diagnostics: Vec<Diagnostic>,
    files_read: BTreeSet<String>,
    dotenv_references: BTreeSet<String>,
    shipment: Shipment,
}

struct Test {
    id: DefId,
    admission: Admission,
    base: BaseEnv,
}

/// The caller's variables, under the `.env` files from the root down to one folder.
#[derive(Clone)]
struct BaseEnv {
    env: Env,
    /// The deepest of those files, and the names that they set.
    nearest_file: Option<PathBuf>,
    names_set: std::sync::Arc<BTreeSet<String>>,
}

impl ReluxSuite {
    /// `cwd` is where shells will start; `env` is the caller's environment.
    pub fn load(root: &Path, cwd: &Path, request: Request, env: Env) -> Result<Self, LoadError> {
        Self::build(root, cwd, request, env, |file| match text::read(&root.join(file)) {
            // A Python virtual environment is often a folder of this name.
            _ if !root.join(file).is_file() => Ok(None),
            read => read.map(Some).map_err(|cause| LoadError::UnreadableDotenv { file: root.join(file), cause }),
        })
    }

    /// Loads, from a copy of the suite's folder, what [`Self::shipment`] describes.
    pub fn load_shipped(root: &Path, cwd: &Path, shipment: &[u8], env: Env) -> Result<Self, LoadError> {
        let Shipment { request, dotenv_files, fingerprint } = frame::read(&mut &shipment[..])?;
        let suite = Self::build(root, cwd, request, env, |file| Ok(dotenv_files.get(file).cloned()))?;
        if suite.shipment.fingerprint == fingerprint { Ok(suite) } else { Err(LoadError::Differs) }
    }

    fn build(
        root: &Path,
        cwd: &Path,
        request: Request,
        env: Env,
        read_dotenv: impl Fn(&Path) -> Result<Option<String>, LoadError>,
    ) -> Result<Self, LoadError> {
        let load::Loaded { program, mut warnings, files_read } =
            load::load(root, &request.files, request.manifest.language);
        let selected = select(&program, root, &request.filter);
        let checked = Checked::new(&program, &selected.iter().map(|(id, _)| *id).collect::<Vec<_>>());
        let fingerprint = fingerprint(&program);
        let (manifest, multiplier) = (request.manifest.clone(), request.multiplier);
        let context =
            Context { program, root: root.into(), cwd: cwd.into(), caller: env.clone(), manifest, multiplier };
        let program = &context.program;

        let mut layers = Dotenvs { root, read: &read_dotenv, files: BTreeMap::new(), references: BTreeSet::new() };
        let mut folders: HashMap<&Path, (BaseEnv, Admitter<'_>)> = HashMap::new();
        let (mut planned, mut tests) = (Vec::new(), Vec::new());
        let mut diagnostics: Vec<Diagnostic> =
            program.modules.iter().flat_map(|module| module.syntax_errors.iter().cloned()).collect();
        for (id, log_folder) in selected {
            let module = program.module(id);
            let folder = Path::new(&module.source.file).parent().unwrap_or(Path::new(""));
            if !folders.contains_key(folder) {
                let base = layers.stack(folder, &env)?;
                folders.insert(folder, (base.clone(), Admitter::new(&context, &checked, base.env)));
            }
            let Some((base, admitter)) = folders.get_mut(folder) else { continue };
            let admission = admitter.admit(id, &mut diagnostics);
            // A rejected file's tests were checked only so that one run shows all its errors.
            if module.syntax_errors.is_empty() {
                planned.push(plan(program, &checked, id, &log_folder, base, &admission)?);
                tests.push(Test { id, admission, base: base.clone() });
            }
        }
        for base in [&env].into_iter().chain(folders.values().map(|(base, _)| &base.env)) {
            warnings.extend(reserved_keys(base));
        }
        drop(folders);
        diagnostics.append(&mut warnings);
        let order = |it: &Diagnostic| {
            let place = it.labels.first().map(|label| (label.location.file.clone(), label.location.start));
            (it.severity == Severity::Error, place, it.cause.clone())
        };
        diagnostics.sort_by_cached_key(order);
        diagnostics.dedup_by_key(|it| order(it));

        let shipment = Shipment { request, dotenv_files: layers.files, fingerprint };
        let dotenv_references = layers.references;
        Ok(Self { context, checked, planned, tests, diagnostics, files_read, dotenv_references, shipment })
    }

    /// Warnings, then errors, by file and position. Skips are in each test's admission.
    pub fn diagnostics(&self) -> &[Diagnostic] {
        &self.diagnostics
    }

    pub fn rejected(&self) -> Vec<Rejected> {
        let rejected = |module: &Module| {
            Some(Rejected {
                path: reported_path(&module.source.file),
                message: module.syntax_errors.first()?.message.clone(),
            })
        };
        self.context.program.modules.iter().filter_map(rejected).collect()
    }

    /// The tests that the filter asks for by name and that do not exist, each as words to follow "no test".
    pub fn unmatched(&self) -> Vec<String> {
        let is_planned = |file: Option<&str>, name: &str| {
            self.planned
                .iter()
                .any(|test| test.name == name && file.is_none_or(|file| test.path == reported_path(file)))
        };
        match &self.shipment.request.filter {
            Filter::All => Vec::new(),
            Filter::Names(names) => {
                names.iter().filter(|name| !is_planned(None, name)).map(|name| format!("called `{name}`")).collect()
            }
            Filter::ByFile(files) => {
                let wanted =
                    files.iter().flat_map(|(file, names)| names.iter().flatten().map(move |name| (file, name)));
                wanted
                    .filter(|(file, name)| !is_planned(Some(file), name))
                    .map(|(file, name)| format!("`{name}` in {file} any more"))
                    .collect()
            }
        }
    }

    /// Each loaded file, and the dialect that it is read in.
    pub fn dialects(&self) -> impl Iterator<Item = (&str, &'static str)> {
        self.context.program.modules.iter().map(|module| (module.source.file.as_str(), module.dialect.name()))
    }

    /// The text that the locations in `file` refer to.
    pub fn source(&self, file: &str) -> Option<&Source> {
        self.context.program.modules.iter().map(|module| &module.source).find(|source| source.file == file)
    }

    /// The variables that the selected tests, and their `.env` files, may read from the environment.
    pub fn env_names(&self) -> BTreeSet<&str> {
        let mut names = self.checked.env_names(self.tests.iter().map(|test| test.id));
        names.extend(self.dotenv_references.iter().map(String::as_str));
        names
    }

    /// The files that an agent must have, whatever git ignores, as paths from the root.
    pub fn files_read(&self) -> &BTreeSet<String> {
        &self.files_read
    }

    pub fn shipment(&self) -> io::Result<Vec<u8>> {
        frame::encode(&self.shipment)
    }
}

impl Suite for ReluxSuite {
    fn tests(&self) -> &[PlannedTest] {
        &self.planned
    }

    fn admission(&self, test: TestIndex) -> &Admission {
        &self.tests[test].admission
    }

    fn run<'a>(&'a self, test: TestIndex, attempt: &'a Attempt) -> LocalBoxFuture<'a, io::Result<Verdict>> {
        let Test { id, base, .. } = &self.tests[test];
        let mut logged = self.checked.env_names([*id]);
        logged.extend(base.names_set.iter().map(String::as_str));
        Box::pin(run::test(&self.context, *id, &base.env, logged, attempt))
    }
}

/// The tests that the filter keeps, in order, each with the name of its log folder.
fn select(program: &Program, root: &Path, filter: &Filter) -> Vec<(DefId, String)> {
    let mut selected = Vec::new();
    for (position, module) in program.modules.iter().enumerate() {
        // The logs of `a/b.relux` go into `a/b/`, which the test "b" of `a.relux` must then not take for its own.
        let twin = Some(root.join("relux").join(&module.name)).filter(|folder| folder.is_dir());
        let reserved = |name: &str| {
            twin.as_ref().is_some_and(|it| it.join(name).is_dir() || it.join(format!("{name}.relux")).exists())
        };
        let mut folders = LogFolders::default();
        for (index, definition) in module.definitions.iter().enumerate() {
            if let DefinitionKind::Test(_) = definition.kind {
                let folder = folders.assign(&definition.name.text, reserved);
                if filter.keeps(&module.source.file, &definition.name.text) {
                    selected.push((DefId { module: position, index }, folder));
                }
            }
        }
    }
    selected
}

fn plan(
    program: &Program,
    checked: &Checked,
    id: DefId,
    log_folder: &str,
    base: &BaseEnv,
    admission: &Admission,
) -> io::Result<PlannedTest> {
    let (module, name) = (program.module(id), &program.definition(id).name.text);
    let (path, slug) = (reported_path(&module.source.file), slug(name));
    let mut conditions = checked.conditions(program, id);
    if let Some(file) = base.nearest_file.as_ref().filter(|_| !conditions.is_empty()) {
        conditions.push(format!("with {}", file.display()));
        conditions.sort();
    }
    Ok(PlannedTest {
        id: format!("{path}/{}", if slug.is_empty() { log_folder } else { &slug }),
        name: name.clone(),
        path,
        log_dir: RelPath::new(format!("logs/relux/{}/{log_folder}", module.name))?,
        effects: checked.effects(program, id),
        conditions,
        invalid: match admission {
            Admission::Invalid(error) => Some(error.clone()),
            _ => None,
        },
    })
}

/// Equal on two hosts only if a test's position in the plan means the same test on both.
fn fingerprint(program: &Program) -> Digest {
    let describe =
        |it: &Module| format!("{} {:?} {}\n", Digest::of(it.source.text.as_bytes()), it.dialect, it.source.file);
    Digest::of(program.modules.iter().map(describe).collect::<String>().as_bytes())
}

fn reserved_keys(env: &Env) -> impl Iterator<Item = Diagnostic> {
    run::INJECTED.into_iter().filter_map(|name| {
        let message = format!("reserved key {name} from {} is ignored", env.get_with_origin(name)?.1);
        Some(crate::warning(message, Vec::new(), None))
    })
}

/// Reads `.env` files, and remembers what it read.
struct Dotenvs<'a> {
    root: &'a Path,
    read: &'a dyn Fn(&Path) -> Result<Option<String>, LoadError>,
    files: BTreeMap<PathBuf, String>,
    references: BTreeSet<String>,
}

impl Dotenvs<'_> {
    fn stack(&mut self, folder: &Path, caller: &Env) -> Result<BaseEnv, LoadError> {
        let (mut env, mut nearest_file, mut names_set) = (caller.clone(), None, BTreeSet::new());
        for file in folder.ancestors().map(|folder| folder.join(".env")).collect::<Vec<_>>().into_iter().rev() {
            let Some(text) = (self.read)(&file)? else { continue };
            let parsed = dotenv::parse(&text, &env);
            let parsed = parsed.map_err(|cause| LoadError::BadDotenv { file: self.root.join(&file), cause })?;
            self.references.extend(parsed.references.into_iter().filter(|name| !names_set.contains(name)));
            names_set.extend(parsed.variables.iter().map(|(name, _)| name.clone()));
            env = env.with(&file.to_string_lossy(), parsed.variables);
            self.files.insert(file.clone(), text);
            nearest_file = Some(file);
        }
        Ok(BaseEnv { env, nearest_file, names_set: names_set.into() })
    }
}
