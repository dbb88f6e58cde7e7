//! From a command line to a loaded suite.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use relux_engine::manifest::{Manifest, ManifestError, Project};
use relux_engine::{CompositeSuite, Env, Filter, LoadContext, LoadRequest, Suite};

use relux_model::Digest;
use relux_model::diagnostic::Severity;
use relux_model::plan::Plan;
use relux_report::Summary;
use relux_report::shard::{Shard, ShardPlan};
use relux_report::summary::{Outcome, RejectedFile};

use crate::console;
use crate::formats::FORMATS;

/// The suite that a command is about, and the folder that it was given in.
pub struct ProjectContext {
    pub project: Project,
    pub cwd: PathBuf,
}

impl ProjectContext {
    pub fn open(manifest: Option<&Path>) -> Result<Self> {
        let cwd = std::env::current_dir().context("cannot tell the current folder")?;
        let project = Project::open(manifest, &cwd)?;
        project
            .warnings
            .iter()
            .for_each(|warning| console::warning(warning));
        Ok(Self { project, cwd })
    }

    /// The files under `paths`, and in them the tests called `names`. Either may be empty, for all.
    pub fn select(&self, paths: &[PathBuf], names: &[String]) -> Result<Selection> {
        let found =
            relux_engine::discover::discover(&FORMATS, &self.project.root, &self.cwd, paths)?;
        found
            .warnings
            .iter()
            .for_each(|warning| console::warning(warning));
        if !names.is_empty() && found.files.len() != 1 && found.missing.is_empty() {
            bail!(
                "--test requires exactly one --file, and {} files are selected",
                found.files.len()
            );
        }
        let missing = |path: &PathBuf| {
            let message = format!(
                "`{}` not found; paths are taken from {}",
                path.display(),
                self.cwd.display()
            );
            console::error(&message);
            RejectedFile {
                path: relux_engine::discover::reported_path(&relux_engine::discover::file_of(
                    &self.project.root,
                    self.cwd.join(path),
                )),
                message,
            }
        };
        let filter = if names.is_empty() {
            Filter::All
        } else {
            Filter::Names(names.iter().cloned().collect())
        };
        let is_whole_suite = paths.is_empty() && names.is_empty();
        Ok(Selection {
            files: found.files,
            filter,
            is_whole_suite,
            missing: found.missing.iter().map(missing).collect(),
        })
    }

    /// Everything that did not pass in an earlier run. A rejected file's tests are unknown, so all of it is taken.
    pub fn select_unpassed(&self, earlier: &Summary) -> Selection {
        let file = |path: &str| relux_engine::discover::file_of(&self.project.root, path);
        let mut wanted: BTreeMap<String, Option<BTreeSet<String>>> = BTreeMap::new();
        for test in earlier
            .tests
            .iter()
            .filter(|test| test.outcome != Outcome::Pass)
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

    /// It keeps all the files, so that one which does not parse fails every shard, and cannot go unseen.
    pub fn select_shard(
        &self,
        whole: &Selection,
        shard_plan: &ShardPlan,
        shard: Shard,
    ) -> Selection {
        let mut wanted: BTreeMap<String, Option<BTreeSet<String>>> = BTreeMap::new();
        for test in shard_plan.tests_of(shard) {
            let names = wanted
                .entry(relux_engine::discover::file_of(
                    &self.project.root,
                    &test.path,
                ))
                .or_default();
            names.get_or_insert_default().insert(test.name.clone());
        }
        let (files, missing) = (whole.files.clone(), whole.missing.clone());
        Selection {
            files,
            filter: Filter::ByFile(wanted),
            is_whole_suite: false,
            missing,
        }
    }

    /// Of all that decides which tests the suite has: its test files, whatever their line ends, and its rules.
    pub fn plan_digest(&self) -> Option<String> {
        let root = &self.project.root;
        let mut all = serde_json::to_string(&self.project.manifest.rule).ok()?;
        for file in relux_engine::discover::discover(&FORMATS, root, root, &[])
            .ok()?
            .files
        {
            let text = relux_engine::text::read_bytes(&root.join(&file)).unwrap_or_default();
            let text = Vec::from_iter(text.into_iter().filter(|&byte| byte != b'\r'));
            all += &format!("\n{} {file}", Digest::of(&text));
        }
        Some(Digest::of(all.as_bytes()).to_string())
    }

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
        self.missing.len()
            + suite
                .diagnostics()
                .iter()
                .filter(|it| it.severity == Severity::Error)
                .count()
    }
}

/// For the commands that also work outside any suite.
pub fn project_if_any(manifest: Option<&Path>) -> Result<Option<Project>> {
    match Project::open(
        manifest,
        &std::env::current_dir().context("cannot tell the current folder")?,
    ) {
        Err(ManifestError::NotFound(_)) => Ok(None),
        opened => Ok(Some(opened?)),
    }
}

pub fn caller_env() -> Env {
    Env::new("the caller", std::env::vars_os())
}
