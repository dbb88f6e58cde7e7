//! Keeps the digests of a suite's files between runs, so that an unchanged file is not read again.
//!
//! It only saves time, so a fault here is logged and the run goes on.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use relux_files::{Digests, Tree};
use relux_model::Digest;

use crate::user_folders;

/// The digests of a suite with fewer bytes than this, and few files, are not kept.
const QUICK_TO_READ: u64 = 16 << 20;

const SUITES_REMEMBERED: usize = 32;

/// The digests that were kept for the suite at `root`.
pub(super) fn load(root: &Path) -> Digests {
    match folder() {
        Some(folder) => Digests::load(&folder.join(file_name(root))),
        None => Digests::default(),
    }
}

/// Keeps the digests that `tree` was made with, if that is worth it.
pub(super) fn save(root: &Path, tree: &Tree, digests: &Digests) {
    let is_worth_it = tree.is_large() || tree.bytes() > QUICK_TO_READ;
    let Some(folder) = folder().filter(|_| is_worth_it) else {
        return;
    };
    match digests.save(&folder.join(file_name(root))) {
        Ok(false) => {}
        Ok(true) => {
            if let Err(error) = forget_old_suites(&folder) {
                tracing::debug!(%error, "cannot prune the kept digests");
            }
        }
        Err(error) => tracing::debug!(%error, "cannot keep the suite's digests"),
    }
}

fn folder() -> Option<PathBuf> {
    Some(user_folders::cache()?.join("digests"))
}

fn file_name(root: &Path) -> String {
    Digest::of(root.as_os_str().as_bytes()).to_string()
}

fn forget_old_suites(folder: &Path) -> io::Result<()> {
    let mut files = Vec::new();
    for entry in folder.read_dir()? {
        let entry = entry?;
        files.push((entry.metadata()?.modified()?, entry.path()));
    }
    files.sort();
    for (_, file) in files.iter().rev().skip(SUITES_REMEMBERED) {
        fs::remove_file(file)?;
    }
    Ok(())
}
