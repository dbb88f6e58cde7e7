//! What a fleet would be sent and why, and what would differ there. Its fields are the keys of
//! `relux plan --shipping --format json`. Paths are from the suite's root.

use std::cmp::Reverse;
use std::ffi::OsString;
use std::fs;
use std::path::{Path, PathBuf};

use relux_engine::manifest::{Manifest, Project};
use relux_engine::{Needs, normalise};
use serde::Serialize;

use super::additions::ON_PATH;
use super::error::SnapshotError;
use super::inventory::{Forced, Inventory, Selection};
pub use super::listing::Omission;
use crate::Warn;

/// How many entries of each thing that is left behind are counted for its size.
const MAX_COUNTED: usize = 100_000;

/// What a fleet would be sent.
#[derive(Serialize)]
pub struct Overview {
    /// The folder that is sent.
    pub root: String,
    /// The files and links that are sent, sorted.
    pub sent: Vec<SentFile>,
    /// What stays here, the largest first.
    pub left_behind: Vec<LeftBehind>,
    /// The links that are sent, and that lead out of what is.
    pub links_leading_out: Vec<LinkOut>,
    /// The absolute paths that the suite names.
    pub absolute_paths: Vec<AbsolutePath>,
    /// The variables that travel.
    pub variables: Vec<Variable>,
    /// The warnings that a run would give.
    pub warnings: Vec<String>,
}

/// A file or link that is sent.
#[derive(Serialize)]
pub struct SentFile {
    /// Its path.
    pub path: String,
    /// Its size.
    pub bytes: u64,
    /// Why it is sent.
    #[serde(flatten)]
    pub reason: Reason,
}

/// Why a file is sent.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(tag = "reason", content = "by", rename_all = "snake_case")]
pub enum Reason {
    /// Git tracks it, or does not ignore it.
    NotIgnored,
    /// An engine reads it.
    Source,
    /// It is a program that this line of a source names, or a link on the way to one.
    Named(String),
    /// It is a program on the caller's `PATH`, or a link on the way to one.
    OnPath,
    /// This pattern of `[fleet] include` matches it.
    Included(String),
}

/// A file or folder that stays here, wholly or in part.
#[derive(Serialize)]
pub struct LeftBehind {
    /// Its path. That of a folder ends in `/`.
    pub path: String,
    /// The size of what stays. For a folder with a great many files it is too low.
    pub bytes: u64,
    /// Why it stays.
    pub reason: Omission,
}

/// A link that leads to something which is not sent.
#[derive(Serialize)]
pub struct LinkOut {
    /// Its path.
    pub path: String,
    /// Its target, as it is written.
    pub target: String,
}

/// A path that an agent looks up on its own host.
#[derive(Serialize)]
pub struct AbsolutePath {
    /// The path.
    pub path: String,
    /// Where it is written.
    pub named_by: String,
    /// Whether it leads into the folder that is sent, and so needs `[fleet] same_path`.
    pub is_in_suite: bool,
}

/// A variable that travels. No value is given but paths in the suite, since it may be secret.
#[derive(Serialize)]
pub struct Variable {
    /// Its name.
    pub name: String,
    /// The paths that are made to point into the copy. Empty if it keeps its value.
    pub paths: Vec<String>,
}

impl Overview {
    /// Finds what a run of a suite with these `needs` would send from `cwd`. `manifest` is the
    /// project's with what the command adds, and `given` has the variables of `--env`.
    pub fn of(
        project: &Project,
        manifest: &Manifest,
        cwd: &Path,
        needs: &Needs<'_>,
        given: &[(OsString, OsString)],
        warn: Warn,
    ) -> Result<Self, SnapshotError> {
        let inventory =
            Selection::new(project, manifest, cwd, needs, given, warn)?.take_inventory()?;
        let mut overview = Self {
            root: inventory.places.top.display().to_string(),
            sent: Vec::new(),
            left_behind: left_behind(&inventory),
            links_leading_out: Vec::new(),
            absolute_paths: absolute_paths(&inventory),
            variables: variables(&inventory),
            warnings: inventory.warnings(),
        };

        let mut paths = Vec::from_iter(&inventory.sent);
        paths.sort_unstable();
        for path in paths {
            overview.add_sent(path, &inventory);
        }
        Ok(overview)
    }

    fn add_sent(&mut self, path: &Path, inventory: &Inventory) {
        let places = &inventory.places;
        let full = places.top.join(path);
        let Some(metadata) = full
            .symlink_metadata()
            .ok()
            .filter(|found| found.is_file() || found.is_symlink())
        else {
            return;
        };
        let name = places.name_of(path);

        if let Ok(target) = fs::read_link(&full) {
            let reached = places.locate(&normalise(&full.with_file_name("").join(&target)));
            let is_there =
                |inside: &PathBuf| inside.as_os_str().is_empty() || inventory.sent.contains(inside);
            let really_reached = || places.locate(&full.canonicalize().ok()?);
            let is_sent = reached.as_ref().is_some_and(is_there)
                || really_reached().as_ref().is_some_and(is_there);
            if !is_sent && (reached.is_none() || full.exists()) {
                self.links_leading_out.push(LinkOut {
                    path: name.clone(),
                    target: target.display().to_string(),
                });
            }
        }

        let reason = match (
            inventory.forced.get(path),
            inventory.findings.programs.get(path),
        ) {
            (Some(Forced::Source), _) => Reason::Source,
            (Some(Forced::Included(pattern)), _) => Reason::Included(pattern.clone()),
            (None, Some(namer)) if namer == ON_PATH => Reason::OnPath,
            (None, Some(namer)) => Reason::Named(namer.clone()),
            (None, None) => Reason::NotIgnored,
        };
        let bytes = if metadata.is_file() {
            metadata.len()
        } else {
            0
        };
        self.sent.push(SentFile {
            path: name,
            bytes,
            reason,
        });
    }
}

fn left_behind(inventory: &Inventory) -> Vec<LeftBehind> {
    let mut all = Vec::new();
    for (path, reason) in &inventory.left {
        if let Some(bytes) = unsent_bytes(path, inventory) {
            let is_folder = inventory
                .places
                .top
                .join(path)
                .symlink_metadata()
                .is_ok_and(|found| found.is_dir());
            let path = inventory.places.name_of(path) + if is_folder { "/" } else { "" };
            all.push(LeftBehind {
                path,
                bytes,
                reason: *reason,
            });
        }
    }
    all.sort_by_cached_key(|left| (Reverse(left.bytes), left.path.clone()));
    all
}

/// The size of what is not sent of `start`. `None` if all of it is sent.
fn unsent_bytes(start: &Path, inventory: &Inventory) -> Option<u64> {
    let mut bytes = None;
    let mut pending = vec![start.to_owned()];
    for _ in 0..MAX_COUNTED {
        let Some(path) = pending.pop() else {
            break;
        };
        let full = inventory.places.top.join(&path);
        let Ok(metadata) = full.symlink_metadata() else {
            continue;
        };
        if !inventory.sent.contains(&path) {
            *bytes.get_or_insert(0) += if metadata.is_file() {
                metadata.len()
            } else {
                0
            };
        }
        if metadata.is_dir() {
            let entries = full.read_dir().into_iter().flatten().flatten();
            pending.extend(
                entries
                    .take(MAX_COUNTED)
                    .map(|entry| path.join(entry.file_name())),
            );
        }
    }
    bytes
}

fn absolute_paths(inventory: &Inventory) -> Vec<AbsolutePath> {
    let findings = &inventory.findings;
    let mut all = Vec::new();
    for (paths, is_in_suite) in [(&findings.baked_in, true), (&findings.absolute, false)] {
        for (path, namer) in paths {
            all.push(AbsolutePath {
                path: path.display().to_string(),
                named_by: namer.clone(),
                is_in_suite,
            });
        }
    }
    all
}

fn variables(inventory: &Inventory) -> Vec<Variable> {
    let sent = &inventory.variables;
    let mut all = Vec::new();
    for variable in &sent.paths {
        let in_copy = variable.entries.iter().filter(|entry| entry.is_in_copy);
        let from_top = in_copy.map(|entry| {
            Path::new(&entry.path)
                .strip_prefix("/")
                .unwrap_or(Path::new(""))
        });
        all.push(Variable {
            name: variable.name.display().to_string(),
            paths: from_top
                .map(|path| inventory.places.name_of(path))
                .collect(),
        });
    }
    for (name, _) in &sent.plain {
        if sent.paths.iter().all(|variable| variable.name != *name) {
            all.push(Variable {
                name: name.display().to_string(),
                paths: Vec::new(),
            });
        }
    }
    all.sort_by(|one, other| one.name.cmp(&other.name));
    all
}
