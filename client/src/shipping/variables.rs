//! The caller's variables that travel, and those of them that are to point into an agent's copy.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::env::{join_paths, split_paths};
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use relux_engine::Needs;
use relux_engine::manifest::Fleet;
use relux_terminal::is_executable;
use relux_wire::workspace::{PathEntry, PathVariable};

use super::places::Places;
use crate::environment::{self, SearchPath, is_never_sent, is_of_the_host};

/// An agent keeps its own value of these, and puts the caller's folders in the suite before it.
const SEARCH_PATHS: [&str; 2] = ["PATH", "LD_LIBRARY_PATH"];

/// Like `HOME`, these describe the caller's session, wherever they point.
const OF_THE_SESSION: [&str; 7] = [
    "_",
    "TMP",
    "TEMP",
    "TEMPDIR",
    "HISTFILE",
    "XAUTHORITY",
    "MAIL",
];

/// The caller's variables, and what the suite says of them.
pub(super) struct CallerVariables {
    /// All of them, with those of `--env` on top.
    all: BTreeMap<OsString, OsString>,
    /// Those that travel whatever they hold.
    forwarded: Vec<(OsString, OsString)>,
    /// The names that `--env` or the manifest lists. They keep their values.
    listed: HashSet<OsString>,
    /// The names that the suite reads, or leaves to its shells.
    used: HashSet<OsString>,
    /// Those that it leaves to its shells.
    shell_names: BTreeSet<String>,
}

/// The variables that a run takes along.
#[derive(Clone)]
pub(crate) struct SentVariables {
    /// Those that go as they are. An agent of the first release has only these.
    pub plain: Vec<(OsString, OsString)>,
    /// Those that are to point into the copy.
    pub paths: Vec<PathVariable>,
    /// The names that a command uses, and whose values stay here.
    pub(super) missed: Vec<String>,
}

impl CallerVariables {
    pub fn new(needs: &Needs<'_>, fleet: &Fleet, given: &[(OsString, OsString)]) -> Self {
        let in_manifest = [&fleet.env[..], &fleet.secrets].concat();
        let mut listed: HashSet<OsString> = in_manifest.iter().map(Into::into).collect();
        listed.extend(given.iter().map(|(name, _)| name.clone()));
        Self {
            all: std::env::vars_os().chain(given.iter().cloned()).collect(),
            forwarded: environment::to_forward(
                needs.env_names.clone(),
                &in_manifest,
                given.to_vec(),
            ),
            listed,
            used: needs
                .env_names
                .union(&needs.shell_names)
                .map(Into::into)
                .collect(),
            shell_names: needs
                .shell_names
                .iter()
                .map(|&name| name.to_owned())
                .collect(),
        }
    }

    /// The value of a variable, if it is set and is text.
    pub fn text(&self, name: &str) -> Option<String> {
        self.all.get(OsStr::new(name))?.to_str().map(str::to_owned)
    }

    /// The folders of `PATH`, less the empty entry that stands for the current one.
    pub fn search_path(&self) -> Vec<PathBuf> {
        let entries = self
            .all
            .get(OsStr::new("PATH"))
            .into_iter()
            .flat_map(split_paths);
        entries
            .filter(|entry| !entry.as_os_str().is_empty())
            .collect()
    }

    /// What travels, if the paths in `sent` do.
    pub fn choose(&self, places: &Places, sent: &HashSet<PathBuf>) -> SentVariables {
        let mut paths = Vec::new();
        for (name, value) in &self.all {
            if self.listed.contains(name) {
                continue;
            }
            let precedes_own = SEARCH_PATHS.iter().any(|search| name == search);
            let entries = if precedes_own {
                folders_in_suite(value, places)
            } else if stays_at_home(name) {
                continue;
            } else {
                // One that the suite does not use, and that leads only to what stays here, is
                // about this machine. But without one that names a program, a script might
                // fall back on the agent's own.
                let is_wanted = |inside: &Path| {
                    self.used.contains(name)
                        || is_in_copy(inside, places, sent)
                        || is_executable(&places.top.join(inside))
                };
                paths_in_suite(value, places, is_wanted)
            };
            if !entries.is_empty() {
                paths.push(PathVariable {
                    name: name.clone(),
                    entries,
                    precedes_own,
                });
            }
        }

        let mut missed = environment::left_behind(
            self.shell_names.iter().map(String::as_str).collect(),
            &self.forwarded,
        );
        missed.retain(|name| paths.iter().all(|variable| variable.name != *name));
        SentVariables {
            plain: self.forwarded.clone(),
            missed: missed.into_iter().map(str::to_owned).collect(),
            paths,
        }
    }
}

fn stays_at_home(name: &OsStr) -> bool {
    let is_ours_or_gits = |name: &str| name.starts_with("RELUX_") || name.starts_with("GIT_");
    is_of_the_host(name)
        || name.to_str().is_some_and(|name| {
            OF_THE_SESSION.contains(&name) || is_never_sent(name) || is_ours_or_gits(name)
        })
}

/// Whether a path from the top is sent, or is yet to be made in a folder that is.
fn is_in_copy(inside: &Path, places: &Places, sent: &HashSet<PathBuf>) -> bool {
    let exists = |path: &&Path| places.top.join(path).symlink_metadata().is_ok();
    let is_link = |path: &Path| places.top.join(path).is_symlink();
    let nearest = inside.ancestors().find(exists).unwrap_or(inside);
    nearest.as_os_str().is_empty()
        || sent.contains(nearest)
        || nearest
            .ancestors()
            .any(|path| sent.contains(path) && is_link(path))
}

/// The entries of a search path that lie in the suite. A relative one does, wherever the copy is.
fn folders_in_suite(value: &OsStr, places: &Places) -> Vec<PathEntry> {
    let mut entries = Vec::new();
    for entry in split_paths(value) {
        if let Some(inside) = places.locate(&entry) {
            entries.push(in_copy(&inside, &entry));
        } else if entry.is_relative() && !entry.as_os_str().is_empty() {
            entries.push(as_it_is(entry));
        }
    }
    entries
}

/// The entries of `value`, if it is a path or a list of paths, and one in the suite `is_wanted`.
fn paths_in_suite(
    value: &OsStr,
    places: &Places,
    is_wanted: impl Fn(&Path) -> bool,
) -> Vec<PathEntry> {
    // The suite's own path may hold a colon.
    let whole = Path::new(value);
    let list = match places.inside(whole) {
        Some(rest) if !rest.as_os_str().as_bytes().contains(&b':') => vec![whole.to_owned()],
        _ => split_paths(value).collect(),
    };

    let mut entries = Vec::new();
    let mut has_wanted = false;
    for entry in list {
        match places.locate(&entry) {
            Some(inside) => {
                has_wanted |= is_wanted(&inside);
                entries.push(in_copy(&inside, &entry));
            }
            // A value that begins with other text, such as a URL, is no list of paths.
            None if !entries.is_empty()
                || entry.is_absolute()
                || entry.as_os_str().is_empty()
                || places.cwd.join(&entry).exists() =>
            {
                entries.push(as_it_is(entry))
            }
            None => return Vec::new(),
        }
    }
    if has_wanted { entries } else { Vec::new() }
}

/// The entry for what the caller has spelt as `spelling`. A `/` at its end is kept.
fn in_copy(inside: &Path, spelling: &Path) -> PathEntry {
    let mut path = OsString::new();
    if !inside.as_os_str().is_empty() {
        path.push("/");
        path.push(inside);
    }
    if spelling.as_os_str().as_bytes().ends_with(b"/") {
        path.push("/");
    }
    PathEntry {
        is_in_copy: true,
        path,
    }
}

fn as_it_is(path: PathBuf) -> PathEntry {
    PathEntry {
        is_in_copy: false,
        path: path.into(),
    }
}

/// The search paths that have folders in the caller's checkout. An agent that inherited those would
/// find programs that one on another host lacks.
pub(super) fn search_paths_for_agents(places: &Places) -> Vec<SearchPath> {
    let is_callers = |entry: &PathBuf| {
        let is_in_checkout = entry
            .canonicalize()
            .is_ok_and(|real| places.is_elsewhere_in_checkout(&real));
        is_in_checkout || entry.starts_with(&places.top) || places.locate(entry).is_some()
    };

    let mut changed = Vec::new();
    for name in SEARCH_PATHS {
        if let Some(callers) = std::env::var_os(name)
            && let Ok(agents) = join_paths(split_paths(&callers).filter(|entry| !is_callers(entry)))
            && agents != callers
        {
            changed.push(SearchPath {
                name,
                callers,
                agents,
            });
        }
    }
    changed
}
