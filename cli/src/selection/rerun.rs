//! What `--rerun` selects: all that the latest attempt left without a pass.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use relux_engine::discover::file_of;
use relux_engine::{Filter, normalise};
use relux_model::status::TestStatus;
use relux_report::shard::Shard;
use relux_report::summary::OutcomeKind;
use relux_report::{LatestAttempt, Summary};
use serde::{Deserialize, Serialize};

use super::unmatched::{Source, Wanted};
use super::{ProjectContext, Selection};
use crate::console;

/// The arguments that decide which tests a run has. An attempt leaves them in a note, so that it
/// can be repeated though it never began. The default is the whole suite.
#[derive(Default, Serialize, Deserialize)]
pub struct Arguments {
    /// The values of `-f`.
    pub files: Vec<PathBuf>,
    /// The values of `-t`.
    pub tests: Vec<String>,
    pub shard: Option<Shard>,
    pub durations: Option<PathBuf>,
}

impl Arguments {
    fn with_paths(&self, change: impl Fn(&PathBuf) -> PathBuf) -> Self {
        Self {
            files: self.files.iter().map(&change).collect(),
            tests: self.tests.clone(),
            shard: self.shard,
            durations: self.durations.as_ref().map(&change),
        }
    }
}

/// What there is to run again.
pub enum Repeat {
    /// Nothing, since there has been no run.
    NoEarlierRun,
    /// Nothing, since every test passed in the run with this id.
    AllPassed(String),
    /// The tests that did not pass in this run.
    Unpassed(Box<Summary>),
    /// All that these arguments select, since the attempt has no results.
    Everything(Arguments),
}

impl ProjectContext {
    /// Makes this command the latest attempt. Returns the id of the run that was the latest.
    pub fn begin_attempt(&self, arguments: &Arguments) -> Option<String> {
        let from_root = arguments.with_paths(|path| self.path_from_root(path));
        // A path that is not UTF-8 leaves the note empty, which stands for the whole suite.
        let note = serde_json::to_string(&from_root).unwrap_or_default();
        LatestAttempt::begin(&self.project.out(), &note)
    }

    /// A path of the command line, so that it holds in another folder, and after the suite is moved.
    fn path_from_root(&self, given: &Path) -> PathBuf {
        let full = normalise(&self.cwd.join(given));
        let mut path = full
            .strip_prefix(&self.project.root)
            .unwrap_or(&full)
            .to_owned();
        // `a/` is the folder, where `a` may be `a.relux`.
        if given.as_os_str().as_encoded_bytes().ends_with(b"/") {
            path.push("");
        }
        path
    }

    /// Finds out what `--rerun` is to run.
    pub fn what_to_repeat(&self) -> Result<Repeat> {
        let latest = LatestAttempt::find(&self.project.out())
            .context("cannot tell what the latest run was; check the permissions and free space")?;
        let earlier = match latest {
            LatestAttempt::Never => return Ok(Repeat::NoEarlierRun),
            LatestAttempt::Recorded(summary) => summary,
            LatestAttempt::Unstarted(note) => {
                console::line("the latest attempt has no results here, so all its tests run");
                let arguments: Arguments = serde_json::from_str(&note).unwrap_or_default();
                let absolute = arguments.with_paths(|path| self.project.root.join(path));
                return Ok(Repeat::Everything(absolute));
            }
            LatestAttempt::Unreadable(error) => {
                console::warning(&format!(
                    "the latest run's results cannot be read, so the whole suite runs: {error}"
                ));
                return Ok(Repeat::Everything(Arguments::default()));
            }
        };

        // In a merge, a test without a path stands for a run that left no record of its tests.
        if earlier.tests.iter().any(|test| test.path.is_empty()) {
            console::line("a part of the latest run has no results, so the whole suite runs");
            return Ok(Repeat::Everything(Arguments::default()));
        }
        if earlier.rejected.is_empty() && earlier.count(OutcomeKind::Pass) == earlier.tests.len() {
            return Ok(Repeat::AllPassed(earlier.run.run_id));
        }
        Ok(Repeat::Unpassed(earlier))
    }

    /// Everything that did not pass in an earlier run. A rejected file's tests are unknown, so all
    /// of it is taken.
    pub fn select_unpassed(&self, earlier: &Summary) -> Result<Selection> {
        let root = &self.project.root;
        let mut selection = Selection::nothing();
        let mut names_by_file: BTreeMap<String, Option<BTreeSet<String>>> = BTreeMap::new();
        let mut want_test = |path: &str, name: &str, source| {
            let file = file_of(root, path);
            let mut wanted = Wanted::named(&file, name);
            wanted.source = source;
            selection.wanted.push(wanted);
            let names = names_by_file.entry(file).or_default();
            names.get_or_insert_default().insert(name.to_owned());
        };
        for test in &earlier.tests {
            if test.status() != TestStatus::Ok {
                want_test(&test.path, &test.name, Source::EarlierFault);
            } else if test.outcome != OutcomeKind::Pass {
                want_test(&test.path, &test.name, Source::EarlierSkip);
            }
        }
        for rejected in &earlier.rejected {
            if let Some(name) = &rejected.test {
                want_test(&rejected.path, name, Source::EarlierFault);
            }
        }

        for rejected in earlier.rejected.iter().filter(|file| file.test.is_none()) {
            let path = file_of(root, &rejected.path);
            let found = self.discover(&[root.join(&path)])?;
            // A file that did not parse need not have tests: it may be a library.
            if rejected.selects_nothing || found.files.is_empty() {
                let mut wanted = Wanted::under(&path, &found.files);
                wanted.source = Source::EarlierFault;
                selection.wanted.push(wanted);
            }
            names_by_file.extend(found.files.into_iter().map(|file| (file, None)));
        }

        let files = names_by_file.keys();
        selection.files = files
            .filter(|file| root.join(file).is_file())
            .cloned()
            .collect();
        selection.filter = Filter::ByFile(names_by_file);
        Ok(selection)
    }
}
