//! From a command line to a loaded suite.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use relux_engine::discover::{discover, file_of, reported_path};
use relux_engine::manifest::{Manifest, ManifestError, Project};
use relux_engine::{CompositeSuite, Env, Filter, LoadContext, LoadRequest, Suite};

use relux_model::Digest;
use relux_model::diagnostic::{Diagnostic, Severity};
use relux_model::plan::Plan;
use relux_report::Summary;
use relux_report::shard::{Shard, ShardPlan};
use relux_report::summary::{OutcomeKind, RejectedFile};

use crate::console;
use crate::formats::FORMATS;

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
        let found = discover(&FORMATS, &self.project.root, &self.cwd, paths)?;
        for warning in &found.warnings {
            console::warning(warning);
        }
        if !names.is_empty() && found.files.len() != 1 && found.missing.is_empty() {
            bail!(
                "--test requires exactly one --file, and {} files are selected",
                found.files.len()
            );
        }

        let mut missing = Vec::new();
        for path in &found.missing {
            let message = format!(
                "`{}` not found; paths are taken from {}",
                path.display(),
                self.cwd.display()
            );
            console::error(&message);
            let path = reported_path(&file_of(&self.project.root, self.cwd.join(path)));
            missing.push(RejectedFile { path, message });
        }
        let filter = if names.is_empty() {
            Filter::All
        } else {
            Filter::Names(names.iter().cloned().collect())
        };
        Ok(Selection {
            files: found.files,
            filter,
            is_whole_suite: paths.is_empty() && names.is_empty(),
            missing,
        })
    }

    /// Everything that did not pass in an earlier run. A rejected file's tests are unknown, so all
    /// of it is taken.
    pub fn select_unpassed(&self, earlier: &Summary) -> Selection {
        let file = |path: &str| file_of(&self.project.root, path);
        let mut wanted: BTreeMap<String, Option<BTreeSet<String>>> = BTreeMap::new();
        for test in earlier
            .tests
            .iter()
            .filter(|test| test.outcome != OutcomeKind::Pass)
        {
            wanted
                .entry(file(&test.path))
                .or_default()
                .get_or_insert_default()
                .insert(test.name.clone());
        }
        wanted.extend(
            earlier
                .rejected
                .iter()
                .map(|rejected| (file(&rejected.path), None)),
        );
        let files = wanted
            .keys()
            .filter(|file| self.project.root.join(file).is_file())
            .cloned()
            .collect();
        Selection {
            files,
            filter: Filter::ByFile(wanted),
            is_whole_suite: false,
            missing: Vec::new(),
        }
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
            is_whole_suite: false,
            missing: whole.missing.clone(),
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
        };
        let suite = FORMATS.load(context, Self::request(selection, manifest, multiplier))?;
        for warning in suite.selection_warnings() {
            console::warning(&warning);
        }
        Ok(suite)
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
}

impl Selection {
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
