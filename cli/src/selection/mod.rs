//! From a command line to a loaded suite.

mod rerun;
mod unmatched;

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use relux_engine::discover::{Discovery, discover, file_of, reported_path};
use relux_engine::manifest::{Manifest, ManifestError, Project};
use relux_engine::{CompositeSuite, Env, Filter, LoadContext, LoadRequest, Suite};

use relux_model::Digest;
use relux_model::diagnostic::{Diagnostic, Severity};
use relux_model::plan::Plan;

use relux_report::shard::{Shard, ShardPlan};
use relux_report::summary::RejectedFile;

use crate::console;
use crate::formats::FORMATS;
pub use rerun::{Arguments, Repeat};
use unmatched::Wanted;

/// The suite that a command is about, and the folder that it was given in.
pub struct ProjectContext {
    pub project: Project,
    pub cwd: PathBuf,
}

impl ProjectContext {
    /// Opens `manifest`, or else the nearest one, and shows its warnings.
    pub fn open(manifest: Option<&Path>) -> Result<Self> {
        let cwd = current_folder()?;
        let project = Project::open(manifest, &cwd)?;
        for warning in &project.warnings {
            console::warning(warning);
        }
        Ok(Self { project, cwd })
    }

    /// The files under `paths`, and in them the tests called `names`. Either may be empty, for all.
    pub fn select(&self, paths: &[PathBuf], names: &[String]) -> Result<Selection> {
        let mut selection = Selection::nothing();
        selection.is_whole_suite = paths.is_empty() && names.is_empty();
        if paths.is_empty() {
            let found = self.discover(&[])?;
            for warning in &found.warnings {
                console::warning(warning);
            }
            selection.files = found.files;
        }
        for path in paths {
            self.add_path(&mut selection, path)?;
        }
        if names.is_empty() {
            return Ok(selection);
        }

        selection.filter = Filter::Names(names.iter().cloned().collect());
        if selection.files.len() == 1
            && let Some(file) = selection.files.first()
        {
            // The names say all that the path does, and more exactly.
            selection.wanted.retain(|wanted| !wanted.includes(file));
            for name in BTreeSet::from_iter(names) {
                selection.wanted.push(Wanted::named(file, name));
            }
        } else if selection.missing.is_empty() {
            bail!(
                "--test requires exactly one --file, and {} files are selected",
                selection.files.len()
            );
        }
        Ok(selection)
    }

    fn add_path(&self, selection: &mut Selection, path: &PathBuf) -> Result<()> {
        let found = self.discover(std::slice::from_ref(path))?;
        for warning in &found.warnings {
            console::warning(warning);
        }
        let file = file_of(&self.project.root, self.cwd.join(path));
        if found.missing.is_empty() {
            selection.files.extend(found.files.iter().cloned());
            selection.wanted.push(Wanted::under(&file, &found.files));
            return Ok(());
        }

        let message = format!(
            "`{}` not found; paths are taken from {}{}",
            path.display(),
            self.cwd.display(),
            self.nearest_files(&file, &BTreeSet::new())
        );
        console::error(&message);
        selection.missing.push(RejectedFile {
            path: reported_path(&file),
            message,
            ..RejectedFile::default()
        });
        Ok(())
    }

    fn discover(&self, paths: &[PathBuf]) -> Result<Discovery> {
        Ok(discover(&FORMATS, &self.project.root, &self.cwd, paths)?)
    }

    /// The tests of one shard. It keeps all the files, so that one which does not parse fails every
    /// shard, and cannot go unseen.
    pub fn select_shard(
        &self,
        whole: &Selection,
        shard_plan: &ShardPlan,
        shard: Shard,
    ) -> Selection {
        let mut wanted: BTreeMap<String, Option<BTreeSet<String>>> = BTreeMap::new();
        for test in shard_plan.tests_of(shard) {
            let names = wanted
                .entry(file_of(&self.project.root, &test.path))
                .or_default();
            names.get_or_insert_default().insert(test.name.clone());
        }
        Selection {
            files: whole.files.clone(),
            filter: Filter::ByFile(wanted),
            ..Selection::nothing()
        }
    }

    /// A digest of all that decides which tests the suite has: its test files, whatever their line
    /// ends, and its rules. `None` if the files cannot be listed.
    pub fn plan_digest(&self) -> Option<String> {
        let root = &self.project.root;
        let mut all = serde_json::to_string(&self.project.manifest.rule).ok()?;
        for file in discover(&FORMATS, root, root, &[]).ok()?.files {
            // A file that cannot be read has no tests. It is reported when it is selected.
            let mut text = relux_engine::text::read_bytes(&root.join(&file)).unwrap_or_default();
            text.retain(|&byte| byte != b'\r');
            all += &format!("\n{} {file}", Digest::of(&text));
        }
        Some(Digest::of(all.as_bytes()).to_string())
    }

    /// What to ask the formats for.
    pub fn request(selection: &Selection, manifest: Manifest, multiplier: f64) -> LoadRequest {
        let Selection {
            files,
            filter,
            is_whole_suite,
            ..
        } = selection;
        LoadRequest {
            files: files.clone(),
            filter: filter.clone(),
            is_whole_suite: *is_whole_suite,
            manifest,
            multiplier,
        }
    }

    /// Loads and checks the selection.
    pub fn load(
        &self,
        selection: &Selection,
        manifest: Manifest,
        multiplier: f64,
        env: Env,
    ) -> Result<CompositeSuite> {
        let context = LoadContext {
            root: &self.project.root,
            cwd: &self.cwd,
            env: &env,
            alias: None,
        };
        Ok(FORMATS.load(context, Self::request(selection, manifest, multiplier))?)
    }

    /// The plan that the manifest alone calls for, with no durations yet.
    pub fn plan(&self, suite: &CompositeSuite, manifest: &Manifest) -> Plan {
        Plan {
            suite: self.project.name(),
            tests: suite.tests().to_vec(),
            gates: suite.gates().to_vec(),
            jobs: manifest.run.jobs.max(1),
            isolation: manifest.isolation.mode,
            suite_timeout: manifest.timeout.suite.0,
            ..Plan::default()
        }
    }
}

/// The tests that a command line asks for.
pub struct Selection {
    files: BTreeSet<String>,
    filter: Filter,
    is_whole_suite: bool,
    /// Arguments that name nothing. They have been reported, and must fail the command.
    pub missing: Vec<RejectedFile>,
    /// What it asks for in so many words, and so must find.
    wanted: Vec<Wanted>,
}

impl Selection {
    fn nothing() -> Self {
        Self {
            files: BTreeSet::new(),
            filter: Filter::All,
            is_whole_suite: false,
            missing: Vec::new(),
            wanted: Vec::new(),
        }
    }
    /// How many errors selecting and loading have found.
    pub fn errors(&self, suite: &CompositeSuite) -> usize {
        let is_error = |diagnostic: &&Diagnostic| diagnostic.severity == Severity::Error;
        self.missing.len() + suite.diagnostics().iter().filter(is_error).count()
    }
}

fn current_folder() -> Result<PathBuf> {
    std::env::current_dir().context("cannot tell the current folder")
}

/// The suite, if there is one, for the commands that also work outside any.
pub fn project_if_any(manifest: Option<&Path>) -> Result<Option<Project>> {
    match Project::open(manifest, &current_folder()?) {
        Err(ManifestError::NotFound(_)) => Ok(None),
        opened => Ok(Some(opened?)),
    }
}

/// This process's variables, which tests inherit.
pub fn caller_env() -> Env {
    Env::new("the caller", std::env::vars_os())
}
