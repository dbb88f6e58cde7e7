//! Sorts what lies in the folder that is sent into what git sees, and what is left behind.

use std::collections::HashSet;
use std::fs::{self, FileType};
use std::path::{Path, PathBuf};

use relux_files::{FileError, refuse_special};
use serde::Serialize;

use super::error::{Result, SnapshotError};
use super::git::{Git, GitError};
use super::ignore_files::IgnoreFiles;
use super::places::Places;
use super::rules::{Exclusions, is_never_sent};

/// Why something is not sent.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Omission {
    /// Git ignores it.
    Ignored,
    /// `[fleet] exclude` matches it.
    Excluded,
    /// It is a socket, a named pipe or a device.
    Special,
}

/// What lies in the folder that is sent. All paths are from there.
#[derive(Default)]
pub(super) struct Listing {
    /// The files, links and folders that git sees.
    pub seen: Vec<PathBuf>,
    /// The rest, but for git's own files and run directories. A folder stands for all in it.
    pub left: Vec<(PathBuf, Omission)>,
    /// The warnings about a git that has failed.
    pub warnings: Vec<String>,
}

/// One entry of a folder.
struct Found {
    /// Its path from the top.
    path: PathBuf,
    kind: FileType,
}

/// A listing that is under way.
struct Lister<'a> {
    top: &'a Path,
    exclusions: &'a Exclusions,
    listing: Listing,
    /// The submodules and inner checkouts that are yet to be listed.
    checkouts: Vec<PathBuf>,
}

/// Why a checkout could not be listed by git.
enum Failure {
    Git(GitError),
    Other(SnapshotError),
}

impl From<GitError> for Failure {
    fn from(error: GitError) -> Self {
        Self::Git(error)
    }
}

impl From<SnapshotError> for Failure {
    fn from(error: SnapshotError) -> Self {
        Self::Other(error)
    }
}

/// Lists the folder that is sent. It blocks.
pub(super) fn list(places: &Places, exclusions: &Exclusions) -> Result<Listing> {
    let mut lister = Lister::new(&places.top, exclusions);
    let Some(checkout) = &places.checkout else {
        lister.by_ignore_files(Path::new(""), None)?;
        return Ok(lister.listing);
    };

    lister.checkout(Path::new(""), checkout)?;
    while let Some(inner) = lister.checkouts.pop() {
        lister.checkout(&inner, &places.top.join(&inner))?;
    }
    Ok(lister.listing)
}

impl<'a> Lister<'a> {
    fn new(top: &'a Path, exclusions: &'a Exclusions) -> Self {
        Self {
            top,
            exclusions,
            listing: Listing::default(),
            checkouts: Vec::new(),
        }
    }

    /// Lists `folder`, which lies in `checkout`: by git if that can be done.
    fn checkout(&mut self, folder: &Path, checkout: &Path) -> Result<()> {
        let mut trial = Self::new(self.top, self.exclusions);
        match trial.by_git(folder, checkout) {
            Ok(true) => {
                self.listing.seen.append(&mut trial.listing.seen);
                self.listing.left.append(&mut trial.listing.left);
                self.checkouts.append(&mut trial.checkouts);
                return Ok(());
            }
            Ok(false) | Err(Failure::Git(GitError::Missing)) => {}
            Err(Failure::Git(error)) => self.listing.warnings.push(format!(
                "in {}, {error}\nSo the .gitignore files alone decide what is sent from there, \
                 and files that git tracks may be missing",
                self.top.join(folder).components().as_path().display()
            )),
            Err(Failure::Other(error)) => return Err(error),
        }
        self.by_ignore_files(folder, Some(checkout))
    }

    /// Returns false if git sees nothing at all in `start`, as when the whole suite lies in an
    /// ignored folder of some other project.
    fn by_git(&mut self, start: &Path, checkout: &Path) -> std::result::Result<bool, Failure> {
        let top = self.top;
        let exclusions = self.exclusions;
        // Git would wait for ever on a `.gitignore` that is a named pipe.
        let may_answer = || {
            let trial = Self::new(top, exclusions).by_ignore_files(start, Some(checkout));
            !matches!(trial, Err(SnapshotError::IgnoreFile(_)))
        };
        let git = Git {
            folder: &top.join(start),
            may_answer: &may_answer,
        };
        let files = git.files()?;
        if files.is_empty() {
            return Ok(false);
        }
        let parents: HashSet<&Path> = files.iter().filter_map(|file| file.parent()).collect();
        let parents: HashSet<&Path> = parents.into_iter().flat_map(Path::ancestors).collect();

        let mut pending = vec![start.to_owned()];
        while !pending.is_empty() {
            // Git lists no folder, so it is asked about each one that has no file of its list.
            let mut doubtful = Vec::new();
            while let Some(folder) = pending.pop() {
                for Found { path, kind } in self.entries(&folder)? {
                    let name = path.strip_prefix(start).unwrap_or(&path);
                    let is_listed = files.contains(name);
                    if !kind.is_dir() {
                        self.add_file(path, kind, is_listed)?;
                    } else if parents.contains(name) {
                        self.listing.seen.push(path.clone());
                        pending.push(path);
                    } else if is_listed {
                        if top.join(&path).join(".git").exists() {
                            self.checkouts.push(path.clone());
                        }
                        self.listing.seen.push(path);
                    } else {
                        doubtful.push(name.to_owned());
                    }
                }
            }
            if doubtful.is_empty() {
                break;
            }

            let ignored = git.ignored(&doubtful)?;
            for name in doubtful {
                let path = start.join(&name);
                if ignored.contains(&name) {
                    self.listing.left.push((path, Omission::Ignored));
                } else {
                    self.listing.seen.push(path.clone());
                    pending.push(path);
                }
            }
        }
        Ok(true)
    }

    fn add_file(&mut self, path: PathBuf, kind: FileType, is_listed: bool) -> Result<()> {
        if is_special(kind) {
            // Git lists such a thing only where it has taken the place of a tracked file.
            if is_listed {
                let full = self.top.join(&path);
                refuse_special(&full)
                    .map_err(FileError::at(&full))
                    .map_err(SnapshotError::Unlistable)?;
            }
            self.listing.left.push((path, Omission::Special));
        } else if is_listed {
            self.listing.seen.push(path);
        } else {
            self.listing.left.push((path, Omission::Ignored));
        }
        Ok(())
    }

    fn by_ignore_files(&mut self, start: &Path, checkout: Option<&Path>) -> Result<()> {
        let inherited = IgnoreFiles::above(&self.top.join(start), checkout)?;
        let mut pending = vec![(start.to_owned(), inherited)];
        while let Some((folder, inherited)) = pending.pop() {
            let rules = inherited.inside(self.top.join(&folder).components().as_path())?;
            for Found { path, kind } in self.entries(&folder)? {
                let is_seen = !rules.ignore(&self.top.join(&path), kind.is_dir());
                if kind.is_dir() && is_seen {
                    pending.push((path.clone(), rules.clone()));
                }
                self.add_file(path, kind, is_seen && !is_special(kind))?;
            }
        }
        Ok(())
    }

    /// The entries of a folder that no rule of ours leaves out.
    fn entries(&mut self, folder: &Path) -> Result<Vec<Found>> {
        let full = self.top.join(folder);
        let unlistable = |cause| SnapshotError::Unlistable(FileError::at(&full)(cause));
        let mut found = Vec::new();
        for entry in fs::read_dir(&full).map_err(unlistable)? {
            let entry = entry.map_err(unlistable)?;
            let path = folder.join(entry.file_name());
            if is_never_sent(&path) {
                continue;
            }
            if self.exclusions.matches(&path) {
                self.listing.left.push((path, Omission::Excluded));
            } else {
                let kind = entry.file_type().map_err(unlistable)?;
                found.push(Found { path, kind });
            }
        }
        Ok(found)
    }
}

fn is_special(kind: FileType) -> bool {
    !(kind.is_file() || kind.is_dir() || kind.is_symlink())
}
