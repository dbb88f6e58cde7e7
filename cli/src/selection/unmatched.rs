//! Filters that select no test. A run without the tests that were asked for must not be green.

use std::collections::{BTreeSet, HashSet};

use anyhow::Result;
use relux_engine::discover::reported_path;
use relux_engine::{CompositeSuite, NearestNames, Suite};
use relux_model::plan::PlannedTest;
use relux_report::summary::RejectedFile;

use super::{ProjectContext, Selection};
use crate::args::NoTests;
use crate::console;

/// How many messages get suggestions. Each compares its name with every test's.
const MAX_EXPLAINED: usize = 20;

/// Some tests that a selection asks for.
pub(super) struct Wanted {
    /// The file or folder that they are to be in, from the root.
    path: String,
    /// The test files there, from the root.
    files: BTreeSet<String>,
    /// The test's name, if one test is wanted.
    name: Option<String>,
    pub source: Source,
}

/// Who asks for some tests.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Source {
    /// The command line.
    Argument,
    /// `--rerun`, because they counted against the earlier run.
    EarlierFault,
    /// `--rerun`, because they were skipped or waived. The earlier run was no worse for that.
    EarlierSkip,
}

impl Wanted {
    /// Any test of the `files` that are at or below `path`.
    pub fn under(path: &str, files: &BTreeSet<String>) -> Self {
        Self {
            path: path.to_owned(),
            files: files.clone(),
            name: None,
            source: Source::Argument,
        }
    }

    /// The test `name` of `file`.
    pub fn named(file: &str, name: &str) -> Self {
        Self {
            name: Some(name.to_owned()),
            ..Self::under(file, &BTreeSet::from([file.to_owned()]))
        }
    }

    pub fn includes(&self, file: &str) -> bool {
        self.files.contains(file)
    }
}

/// What a selection has found, by the paths that reports use.
struct Found<'a> {
    /// Each test's path and name. A test of a matrix is also here under its plain name.
    tests: HashSet<(&'a str, &'a str)>,
    paths_with_tests: HashSet<&'a str>,
    /// The files whose tests are unknown. They fail the run already.
    rejected: HashSet<String>,
    /// Whether some tests come from libraries. Any selected file may have imported those.
    has_imported_tests: bool,
}

impl<'a> Found<'a> {
    fn new(selection: &Selection, suite: &'a CompositeSuite) -> Self {
        let mut tests = HashSet::new();
        let mut paths_with_tests = HashSet::new();
        for PlannedTest { path, name, .. } in suite.tests() {
            paths_with_tests.insert(path.as_str());
            tests.insert((path.as_str(), name.as_str()));
            for (values_start, _) in name.match_indices(" [") {
                tests.insert((path.as_str(), &name[..values_start]));
            }
        }
        let selected: HashSet<String> = (selection.files.iter())
            .map(|file| reported_path(file))
            .collect();
        Self {
            has_imported_tests: paths_with_tests
                .iter()
                .any(|&path| !selected.contains(path)),
            rejected: suite.rejected().into_iter().map(|file| file.path).collect(),
            tests,
            paths_with_tests,
        }
    }

    fn has(&self, wanted: &Wanted) -> bool {
        wanted.files.iter().any(|file| {
            let path = reported_path(file);
            let has_test = match &wanted.name {
                None => self.paths_with_tests.contains(path.as_str()) || self.has_imported_tests,
                Some(name) if self.tests.contains(&(&path, name)) => true,
                // `-t` also picks from the tests that the file imports.
                Some(name) => {
                    wanted.source == Source::Argument
                        && self.tests.iter().any(|(_, found)| found == name)
                }
            };
            has_test || self.rejected.contains(&path)
        })
    }
}

impl ProjectContext {
    /// Reports what `selection` asks for and `suite` lacks. Returns those that fail the run.
    ///
    /// `load` is only called to find names to suggest.
    pub fn report_unmatched(
        &self,
        selection: &Selection,
        suite: &CompositeSuite,
        no_tests: NoTests,
        load: impl Fn(&Selection) -> Result<CompositeSuite>,
    ) -> Vec<RejectedFile> {
        if selection.wanted.is_empty() {
            return Vec::new();
        }
        let found = Found::new(selection, suite);
        let unmatched: Vec<&Wanted> = (selection.wanted.iter())
            .filter(|wanted| !found.has(wanted))
            .collect();

        // The messages are right without suggestions, so a suite that does not load is no matter.
        let mut everything = None;
        if unmatched.iter().any(|wanted| wanted.name.is_some()) {
            everything = self.widen(selection).and_then(|all| load(&all)).ok();
        }
        let all_tests = everything.as_ref().map_or(&[][..], |suite| suite.tests());

        let mut rejected = Vec::new();
        for (number, wanted) in unmatched.into_iter().enumerate() {
            let mut message = what_is_missing(wanted);
            if number < MAX_EXPLAINED {
                message += &match &wanted.name {
                    Some(name) => nearest_tests(&wanted.path, name, all_tests),
                    None => self.nearest_files(&wanted.path, &wanted.files),
                };
            }
            if no_tests == NoTests::Pass || wanted.source == Source::EarlierSkip {
                console::warning(&message);
                continue;
            }
            console::error(&message);
            rejected.push(RejectedFile {
                path: reported_path(&wanted.path),
                message,
                selects_nothing: true,
                test: wanted.name.clone(),
            });
        }
        if !rejected.is_empty() {
            console::line("`--no-tests pass` lets a run be green without such tests");
        }
        rejected
    }

    /// Every test of the suite, and of the selection's files.
    fn widen(&self, selection: &Selection) -> Result<Selection> {
        let mut files = self.discover(&[])?.files;
        files.extend(selection.files.iter().cloned());
        Ok(Selection {
            files,
            ..Selection::nothing()
        })
    }

    /// The end of a message, which names the test files that are most like `path`, but for those in
    /// `except`.
    pub(super) fn nearest_files(&self, path: &str, except: &BTreeSet<String>) -> String {
        let Ok(suite) = self.discover(&[]) else {
            return String::new();
        };
        let others = suite.files.difference(except).map(String::as_str);
        NearestNames::to(path, others).to_string()
    }
}

fn what_is_missing(wanted: &Wanted) -> String {
    let path = &wanted.path;
    match (&wanted.name, wanted.source) {
        (Some(name), Source::Argument) => format!("there is no test called `{name}` in {path}"),
        (Some(name), _) => {
            format!("`{name}` did not pass last time, and is not in {path} any more")
        }
        (None, Source::Argument) => format!("`{path}` selects no test"),
        (None, _) => format!("`{path}` was left out last time, and selects no test now"),
    }
}

/// The end of a message, which says where the test `name` is, or names the tests of `file` that are
/// most like it.
fn nearest_tests(file: &str, name: &str, all: &[PlannedTest]) -> String {
    if let Some(moved) = all.iter().find(|test| test.name == name) {
        return format!("; {} has a test of that name", moved.path);
    }
    let path = reported_path(file);
    let is_in_file = |test: &PlannedTest| test.path == path;
    let file_has_tests = all.iter().any(is_in_file);
    let candidates = all
        .iter()
        .filter(|test| is_in_file(test) || !file_has_tests)
        .map(|test| test.name.as_str());
    NearestNames::to(name, candidates).to_string()
}
