//! What all the files of a suite say, selected or not. They are read only if somebody asks.

use std::cell::OnceCell;
use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use super::file::ParsedFile;
use super::modules_below;
use crate::dialect::{DialectEvidence, Poll};

const LIBRARY_FOLDER: &str = "relux/lib";
const TESTS_FOLDER: &str = "relux/tests";

/// All that a survey keeps of one file.
#[derive(Clone)]
struct Outline {
    /// What its syntax says. It is `None` unless the file parses in some dialect.
    evidence: Option<DialectEvidence>,
    imported_files: Vec<String>,
    has_tests: bool,
}

impl Outline {
    fn of(file: &ParsedFile) -> Self {
        Self {
            evidence: file.is_parsable().then(|| file.evidence.clone()),
            imported_files: file.imported_files().collect(),
            has_tests: file.has_tests(),
        }
    }
}

/// What a survey has found.
#[derive(Default)]
struct Results {
    evidence: DialectEvidence,
    parsable_files: Vec<String>,
    poll: Poll,
    unused_with_tests: Vec<String>,
}

/// The files of a suite. Each is named by its path from the root.
pub(crate) struct Survey {
    root: PathBuf,
    /// The files that are loaded already.
    loaded: BTreeMap<String, Outline>,
    results: OnceCell<Results>,
}

impl Survey {
    /// A survey that will not read the `loaded` files again.
    pub(super) fn new(root: &Path, loaded: &BTreeMap<String, ParsedFile>) -> Self {
        let outlines = loaded
            .iter()
            .map(|(path, file)| (path.clone(), Outline::of(file)));
        Self {
            root: root.to_owned(),
            loaded: outlines.collect(),
            results: OnceCell::new(),
        }
    }

    /// The evidence of all the [`Self::parsable_files`] together.
    pub(super) fn evidence(&self) -> &DialectEvidence {
        &self.results().evidence
    }

    /// The files that parse in some dialect.
    pub(super) fn parsable_files(&self) -> &[String] {
        &self.results().parsable_files
    }

    /// The dialects of the files, counted.
    pub fn poll(&self) -> &Poll {
        &self.results().poll
    }

    /// The libraries that hold tests, which never run because nothing imports them.
    pub fn unused_with_tests(&self) -> &[String] {
        &self.results().unused_with_tests
    }

    fn results(&self) -> &Results {
        self.results.get_or_init(|| self.read_all())
    }

    fn read_all(&self) -> Results {
        let mut results = Results::default();
        let mut outlines = self.loaded.clone();
        for folder in [LIBRARY_FOLDER, TESTS_FOLDER] {
            for path in modules_below(&self.root, &self.root.join(folder)) {
                let read = || Outline::of(&ParsedFile::read(&self.root, &path));
                let outline = outlines.entry(path.clone()).or_insert_with(read);
                if let Some(evidence) = &outline.evidence {
                    results.evidence.merge(evidence);
                    results.parsable_files.push(path);
                }
            }
        }

        let used = self.used_files(&outlines);
        for (path, outline) in &outlines {
            let is_used = used.contains(path.as_str());
            match &outline.evidence {
                Some(evidence) if is_used => results.poll.add_used(evidence),
                Some(evidence) => results.poll.add_unused(path, evidence),
                None => {}
            }
            if outline.has_tests && !is_used {
                results.unused_with_tests.push(path.clone());
            }
        }
        results
    }

    /// The files that have a part in some test, and the loaded libraries.
    fn used_files<'a>(&self, outlines: &'a BTreeMap<String, Outline>) -> BTreeSet<&'a str> {
        let mut pending = Vec::new();
        for (path, outline) in outlines {
            let is_root = if Path::new(path).starts_with(TESTS_FOLDER) {
                // Nothing can import such a file.
                outline.has_tests || !outline.imported_files.is_empty()
            } else {
                self.loaded.contains_key(path)
            };
            if is_root {
                pending.push(path.as_str());
            }
        }

        let mut used = BTreeSet::new();
        while let Some(path) = pending.pop() {
            if used.insert(path)
                && let Some(outline) = outlines.get(path)
            {
                pending.extend(outline.imported_files.iter().map(String::as_str));
            }
        }
        used
    }
}
