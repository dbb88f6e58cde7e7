//! Finding a suite by its manifest.

use std::io;
use std::path::{Path, PathBuf};

use relux_model::{Blame, Fault};

use super::{FILE_NAME, Manifest, ParseError};
use crate::text::{self, TextError};

/// Why a suite's manifest cannot be opened.
#[derive(Debug, thiserror::Error)]
pub enum ManifestError {
    /// There is no manifest at or above this folder.
    #[error(
        "no {FILE_NAME} found in {} or any folder above it; `relux init` makes one",
        .0.display()
    )]
    NotFound(PathBuf),
    /// The manifest that the user named is not there.
    #[error("cannot resolve {}: {cause}", path.display())]
    Unresolvable {
        /// The path as the user gave it.
        path: PathBuf,
        /// What the system said.
        cause: io::Error,
    },
    /// The manifest cannot be read as text.
    #[error("invalid {}: {cause}", path.display())]
    Unreadable {
        /// The manifest's file.
        path: PathBuf,
        /// Why it cannot be read.
        cause: TextError,
    },
    /// The manifest's text has a mistake.
    #[error("invalid {}: {cause}", path.display())]
    Invalid {
        /// The manifest's file.
        path: PathBuf,
        /// The mistake.
        cause: ParseError,
    },
    /// `[fleet] root` does not lead to a folder that holds the suite.
    #[error("invalid {}: `[fleet] root` must be the suite's folder or one above it, such as \"..\", and not `/`", .0.display())]
    BadFleetRoot(PathBuf),
}

impl Blame for ManifestError {
    fn fault(&self) -> Fault {
        Fault::Test
    }
}

/// A suite's folder and its manifest.
#[derive(Debug)]
pub struct Project {
    /// The suite's folder. It is absolute, with links resolved.
    pub root: PathBuf,
    /// The suite's settings.
    pub manifest: Manifest,
    /// Warnings about the manifest, each with the name of its file.
    pub warnings: Vec<String>,
}

impl Project {
    /// Opens the manifest `explicit`, or else the nearest manifest at or above `cwd`.
    pub fn open(explicit: Option<&Path>, cwd: &Path) -> Result<Self, ManifestError> {
        let path = locate(explicit, cwd)?;
        let text = text::read(&path).map_err(|cause| ManifestError::Unreadable {
            path: path.clone(),
            cause,
        })?;
        let parsed = Manifest::parse(&text).map_err(|cause| ManifestError::Invalid {
            path: path.clone(),
            cause,
        })?;

        let warnings = parsed
            .warnings
            .iter()
            .map(|warning| format!("{}: {warning}", path.display()))
            .collect();
        let project = Self {
            root: path.parent().unwrap_or(&path).to_owned(),
            manifest: parsed.manifest,
            warnings,
        };

        let top = project.top();
        let holds_suite = project.root.starts_with(&top) && top.parent().is_some();
        if project.manifest.fleet.root.is_some() && !holds_suite {
            return Err(ManifestError::BadFleetRoot(path));
        }
        Ok(project)
    }

    /// The folder that a fleet is sent, and that a sandbox covers: the root, or `[fleet] root`.
    pub fn top(&self) -> PathBuf {
        self.manifest.fleet.top(&self.root)
    }

    /// The suite's name: the one in its manifest, or else that of its folder.
    pub fn name(&self) -> String {
        if let Some(name) = &self.manifest.name {
            return name.clone();
        }
        // Only `/` has no name.
        let folder = self.root.file_name().unwrap_or_default();
        folder.to_string_lossy().into_owned()
    }

    /// The folder that holds the run directories.
    pub fn out(&self) -> PathBuf {
        self.root.join("relux/out")
    }
}

/// The manifest's file.
fn locate(explicit: Option<&Path>, cwd: &Path) -> Result<PathBuf, ManifestError> {
    if let Some(path) = explicit {
        let resolved = cwd.join(path).canonicalize();
        return resolved.map_err(|cause| ManifestError::Unresolvable {
            path: path.to_owned(),
            cause,
        });
    }
    // A link to nothing is an error, and no reason to run the suite further up.
    let is_broken_link = |path: &Path| path.is_symlink() && !path.exists();
    cwd.ancestors()
        .map(|folder| folder.join(FILE_NAME))
        .find(|path| (path.exists() && !path.is_dir()) || is_broken_link(path))
        .ok_or_else(|| ManifestError::NotFound(cwd.to_owned()))
}
