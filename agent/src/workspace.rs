//! Each run's private, writable copy of its suite's folder.
//!
//! A large one is not removed when its run is over, but stripped of all that the tests did, and
//! kept as a spare. The next run of that suite then copies only what differs.

use std::collections::VecDeque;
use std::ffi::OsStr;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use relux_files::{BlobStore, FileError, Replica, ReplicaError, Tree, remove_folder};
use relux_model::RelPath;

use crate::RunAsUser;

/// How many spares are kept. Each may take this share of what the cache may.
const MAX_SPARES: usize = 4;

/// Makes workspaces, and keeps the spares.
pub(crate) struct Workspaces {
    /// The folder that they are all in.
    runs: PathBuf,
    user: RunAsUser,
    largest_spare: u64,
    /// Oldest first. Locked while one is stripped, since waiting for that is quicker than copying.
    spares: Mutex<VecDeque<SuiteCopy>>,
}

/// A copy of a suite, and what is known of its files.
struct SuiteCopy {
    folder: PrivateFolder,
    replica: Replica,
}

/// A folder that only its owner may enter, for the copy at `root`. Dropping it removes both.
struct PrivateFolder {
    path: PathBuf,
    root: PathBuf,
}

/// The copy that one run's tests work in.
pub(crate) struct Workspace {
    folder: PrivateFolder,
    /// `None` if it is to be removed with its run.
    reuse: Option<Reuse>,
}

/// What it takes to turn a workspace into a spare.
struct Reuse {
    workspaces: Arc<Workspaces>,
    replica: Replica,
    tree: Tree,
}

impl Workspaces {
    pub fn new(runs: PathBuf, user: RunAsUser, max_cache: u64) -> Arc<Self> {
        Arc::new(Self {
            runs,
            user,
            largest_spare: max_cache / MAX_SPARES as u64,
            spares: Mutex::default(),
        })
    }

    /// Makes a copy of `tree`, with the `folders` that the tree may lack. If the error
    /// [is bad data](ReplicaError::is_bad_data), fetching again may mend it.
    pub fn create(
        self: &Arc<Self>,
        tree: Tree,
        cache: &BlobStore,
        caller_root: &str,
        folders: &[&RelPath],
    ) -> Result<Workspace, ReplicaError> {
        // Tools such as Compose name things after the folder that they run in.
        let name = Path::new(caller_root)
            .file_name()
            .unwrap_or("suite".as_ref());
        // Under `--run-as`, root must never write into a folder that tests have had.
        let is_kept = self.user.is_own() && tree.is_large() && tree.bytes() <= self.largest_spare;

        let spare = if is_kept {
            self.refresh_spare(name, &tree, cache)?
        } else {
            None
        };
        let SuiteCopy { folder, replica } = match spare {
            Some(copy) => copy,
            None => self.copy_afresh(name, &tree, cache)?,
        };
        for path in folders {
            make_folder(&folder.root, path)?;
        }
        Replica::finish_folders(&folder.root, &tree)?;
        self.user.hand_over(&folder.path)?;
        let reuse = is_kept.then(|| Reuse {
            workspaces: self.clone(),
            replica,
            tree,
        });
        Ok(Workspace { folder, reuse })
    }

    fn copy_afresh(
        &self,
        name: &OsStr,
        tree: &Tree,
        cache: &BlobStore,
    ) -> Result<SuiteCopy, ReplicaError> {
        let folder = self.new_folder(name)?;
        let mut replica = Replica::create_empty(&folder.root)?;
        replica.sync(&folder.root, tree, cache)?;
        Ok(SuiteCopy { folder, replica })
    }

    /// The newest spare of this name, made to match `tree`. `None` if there is none that can be.
    fn refresh_spare(
        &self,
        name: &OsStr,
        tree: &Tree,
        cache: &BlobStore,
    ) -> Result<Option<SuiteCopy>, ReplicaError> {
        let Some(mut spare) = self.take_spare(name) else {
            return Ok(None);
        };
        match spare.replica.sync(&spare.folder.root, tree, cache) {
            Ok(()) => Ok(Some(spare)),
            Err(error) if error.is_bad_data() => Err(error),
            Err(error) => {
                tracing::debug!(%error, "cannot use a spare workspace");
                Ok(None)
            }
        }
    }

    fn spares(&self) -> MutexGuard<'_, VecDeque<SuiteCopy>> {
        self.spares.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn take_spare(&self, name: &OsStr) -> Option<SuiteCopy> {
        let mut spares = self.spares();
        let newest = spares
            .iter()
            .rposition(|spare| spare.folder.root.file_name() == Some(name))?;
        spares.remove(newest)
    }

    /// Keeps the copy at `root` as a spare. It moves to a new folder, away from whatever the tests
    /// left beside it.
    fn keep(&self, root: &Path, mut replica: Replica, tree: &Tree) -> Result<(), ReplicaError> {
        let mut spares = self.spares();
        let folder = self.new_folder(root.file_name().unwrap_or_default())?;
        fs::rename(root, &folder.root).map_err(FileError::at(root))?;
        replica.strip(&folder.root, tree)?;
        spares.push_back(SuiteCopy { folder, replica });
        if spares.len() > MAX_SPARES {
            let oldest = spares.pop_front();
            // Removing it takes a while, and needs no lock.
            drop(spares);
            drop(oldest);
        }
        Ok(())
    }

    fn new_folder(&self, name: &OsStr) -> Result<PrivateFolder, FileError> {
        let path = tempfile::Builder::new()
            .prefix("")
            .permissions(fs::Permissions::from_mode(0o700))
            .tempdir_in(&self.runs)
            .map_err(FileError::at(&self.runs))?
            .keep();
        Ok(PrivateFolder {
            root: path.join(name),
            path,
        })
    }
}

impl Workspace {
    pub fn root(&self) -> &Path {
        &self.folder.root
    }
}

/// Makes the folder `path` below `root`, unless it is there. No link is followed.
fn make_folder(root: &Path, path: &RelPath) -> Result<(), FileError> {
    let mut folder = root.to_owned();
    for name in path.as_path() {
        folder.push(name);
        if !fs::symlink_metadata(&folder).is_ok_and(|found| found.is_dir()) {
            fs::create_dir(&folder).map_err(FileError::at(&folder))?;
        }
    }
    Ok(())
}

impl Drop for Workspace {
    fn drop(&mut self) {
        if let Some(reuse) = self.reuse.take()
            && let Err(error) = reuse
                .workspaces
                .keep(&self.folder.root, reuse.replica, &reuse.tree)
        {
            tracing::debug!(%error, "cannot keep a workspace");
        }
    }
}

impl Drop for PrivateFolder {
    fn drop(&mut self) {
        if let Err(error) = remove_folder(&self.path) {
            tracing::warn!(%error, folder = %self.path.display(), "cannot remove a workspace");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn empty_workspace(state: &Path) -> Workspace {
        let cache = BlobStore::open(&state.join("blobs")).unwrap();
        let workspaces = Workspaces::new(state.to_owned(), RunAsUser::default(), 0);
        workspaces
            .create(Tree::default(), &cache, "/home/shop", &[])
            .unwrap()
    }

    #[test]
    fn a_workspace_is_named_after_the_callers_folder_and_goes_with_its_run() {
        let state = tempfile::tempdir().unwrap();
        let workspace = empty_workspace(state.path());
        let root = workspace.root().to_owned();
        assert!(root.ends_with("shop") && root.is_dir());
        drop(workspace);
        assert!(!root.exists());
    }

    #[test]
    fn no_folder_is_made_through_a_link() {
        let state = tempfile::tempdir().unwrap();
        let outside = tempfile::tempdir().unwrap();
        let workspace = empty_workspace(state.path());
        std::os::unix::fs::symlink(outside.path(), workspace.root().join("relux")).unwrap();
        assert!(make_folder(workspace.root(), &RelPath::new("relux/out").unwrap()).is_err());
        assert!(!outside.path().join("out").exists());
    }
}
