//! Which tests to load. It travels to agents and is stored with a run, as JSON.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::manifest::Manifest;

/// What to load, and with which settings.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct LoadRequest {
    /// Paths from the root, as [`crate::discover`] gives them.
    pub files: BTreeSet<String>,
    pub filter: Filter,
    /// Whether that selects every test, so that a rule which matches none is a mistake.
    pub is_whole_suite: bool,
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
    pub fn keeps(&self, file: &str, name: &str) -> bool {
        match self {
            Self::All => true,
            Self::Names(names) => names.contains(name),
            Self::ByFile(files) => files
                .get(file)
                .is_some_and(|names| names.as_ref().is_none_or(|it| it.contains(name))),
        }
    }
}
