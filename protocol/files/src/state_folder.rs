//! Claims the folder in which an agent or a coordinator keeps its state.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, Read, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use crate::FileError;

/// A file of one line: what the folder belongs to, and the version of its layout.
const FORMAT_FILE: &str = "FORMAT";

/// How much of the format file is read, which is far more than its line.
const MAX_MARK_BYTES: u64 = 100;

/// The folders that the owner of a state folder removes things from.
const MANAGED_FOLDERS: [&str; 3] = ["blobs", "runs", "spool"];

/// Why a state folder could not be claimed.
#[derive(Debug, thiserror::Error)]
pub enum StateFolderError {
    /// The folder cannot serve.
    #[error("cannot use {} as the {owner}'s state folder: {problem}", folder.display())]
    Unusable {
        /// The folder that was asked for.
        folder: PathBuf,
        /// The kind of process that asked: "agent" or "coordinator".
        owner: String,
        /// What is wrong with the folder.
        problem: StateFolderProblem,
    },
    /// The file that marks the folder could not be read or written.
    #[error(transparent)]
    File(#[from] FileError),
}

/// What makes a folder unfit to be a state folder.
#[derive(Debug, thiserror::Error)]
pub enum StateFolderProblem {
    /// The system would not create, open or lock it.
    #[error(transparent)]
    System(#[from] io::Error),
    /// It is not ours, and has an entry of this name, from which we would remove things.
    #[error("it already holds a `{0}` of its own; name a new folder")]
    Occupied(&'static str),
    /// Another process has claimed it.
    #[error("another process is using it; give each its own")]
    InUse,
    /// It belongs to another kind of process, or has another version of the layout.
    #[error("it is marked `{found}`, not `{wanted}`; name another, or upgrade relux")]
    OtherFormat {
        /// The mark that the folder has.
        found: String,
        /// The mark that this process would give it.
        wanted: String,
    },
}

/// Takes the state folder of an `owner` ("agent" or "coordinator") for this process, until the
/// returned file is dropped.
///
/// The owner removes things from the folder. So a folder that already holds something else is
/// refused, as is one that another process is using or that a later version wrote.
pub fn claim_state_folder(
    folder: &Path,
    owner: &str,
    version: u32,
) -> Result<File, StateFolderError> {
    let unusable = |problem| StateFolderError::Unusable {
        folder: folder.to_owned(),
        owner: owner.to_owned(),
        problem,
    };
    let path = folder.join(FORMAT_FILE);
    let mut file = lock_format_file(folder, &path).map_err(unusable)?;

    let mut found = String::new();
    Read::take(&file, MAX_MARK_BYTES)
        .read_to_string(&mut found)
        .map_err(FileError::at(&path))?;
    let found = found.trim().to_owned();
    let wanted = format!("relux-fleet {owner} {version}");

    if found.is_empty() {
        writeln!(file, "{wanted}").map_err(FileError::at(&path))?;
    } else if found != wanted {
        return Err(unusable(StateFolderProblem::OtherFormat { found, wanted }));
    }
    Ok(file)
}

/// Opens and locks the format file at `path`. It and its folder are created if need be.
fn lock_format_file(folder: &Path, path: &Path) -> Result<File, StateFolderProblem> {
    DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(folder)?;

    if !path.exists() {
        for name in MANAGED_FOLDERS {
            if fs::symlink_metadata(folder.join(name)).is_ok() {
                return Err(StateFolderProblem::Occupied(name));
            }
        }
    }

    let file = File::options()
        .read(true)
        .append(true)
        .create(true)
        .open(path)?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => Err(StateFolderProblem::InUse),
        Err(TryLockError::Error(error)) => Err(error.into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_folder_serves_one_process_of_one_kind_and_version() {
        let folder = tempfile::tempdir().unwrap();
        let refusal = |owner, version| {
            claim_state_folder(folder.path(), owner, version)
                .unwrap_err()
                .to_string()
        };
        let held = claim_state_folder(folder.path(), "agent", 2).unwrap();
        assert!(refusal("agent", 2).contains("another process"));
        drop(held);
        assert!(refusal("agent", 1).contains("upgrade"));
        assert!(refusal("coordinator", 2).contains("marked `relux-fleet agent 2`"));
        claim_state_folder(folder.path(), "agent", 2).unwrap();
    }

    #[test]
    fn a_folder_whose_contents_would_be_removed_is_refused() {
        let folder = tempfile::tempdir().unwrap();
        fs::create_dir(folder.path().join("runs")).unwrap();
        assert!(
            claim_state_folder(folder.path(), "agent", 1)
                .unwrap_err()
                .to_string()
                .contains("already holds")
        );
    }
}
