use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use relux_protocol::files::{BlobStore, RelPath, Tree, at_path, remove_folder};

use crate::Account;

/// One run's private, writable copy of a suite's folder. Dropping it removes the copy.
pub(crate) struct Workspace {
    folder: PathBuf,
    root: PathBuf,
    caller_root: String,
}

impl Workspace {
    /// Fails with `InvalidData` if the cache was damaged. Fetching again then mends it.
    pub fn create(
        runs: &Path,
        tree: &Tree,
        cache: &BlobStore,
        caller_root: &str,
        account: &Account,
    ) -> io::Result<Self> {
        let folder = tempfile::Builder::new()
            .prefix("")
            .permissions(fs::Permissions::from_mode(0o700))
            .tempdir_in(runs)
            .map_err(at_path(runs))?
            .keep();
        // Tools such as Compose name things after the folder that they run in.
        let name = Path::new(caller_root).file_name().unwrap_or("suite".as_ref());
        let workspace = Self { root: folder.join(name), folder, caller_root: caller_root.to_owned() };
        fs::create_dir(&workspace.root).map_err(at_path(&workspace.root))?;
        tree.materialise(cache, &workspace.root)?;
        account.hand_over(&workspace.folder)?;
        Ok(workspace)
    }

    pub fn root(&self) -> &Path {
        &self.root
    }

    /// Where the suite is on the caller's machine.
    pub fn caller_root(&self) -> &str {
        &self.caller_root
    }

    /// Makes a folder that the snapshot may lack. The snapshot's links are not followed.
    pub fn make_folder(&self, path: &RelPath) -> io::Result<PathBuf> {
        let mut folder = self.root.clone();
        for name in path.as_path() {
            folder.push(name);
            if !fs::symlink_metadata(&folder).is_ok_and(|found| found.is_dir()) {
                fs::create_dir(&folder).map_err(at_path(&folder))?;
            }
        }
        Ok(folder)
    }
}

impl Drop for Workspace {
    fn drop(&mut self) {
        if let Err(error) = remove_folder(&self.folder) {
            tracing::warn!(%error, folder = %self.folder.display(), "cannot remove a workspace");
        }
    }
}
