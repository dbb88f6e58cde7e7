//! Each run's private, writable copy of its suite's folder.
//!
//! A large one is not removed when its run is over, but stripped of all that the tests did, and kept as a spare. The next
//! run of that suite then copies only what differs.

use std::collections::VecDeque;
use std::ffi::OsStr;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::{fs, io};

use relux_files::{BlobStore, Replica, Tree, at_path, remove_folder};
use relux_model::RelPath;

use crate::RunAsUser;

/// Each may take this share of what the cache may.
const MAX_SPARES: usize = 4;

pub(crate) struct Workspaces {
    runs: PathBuf,
    account: RunAsUser,
    largest_spare: u64,
    /// Oldest first. Locked while one is stripped, since waiting for that is quicker than copying.
    spares: Mutex<VecDeque<(Place, Replica)>>,
}

/// A folder that only its owner may enter, for the copy at `root`. Dropping it removes both.
struct Place {
    folder: PathBuf,
    root: PathBuf,
}

pub(crate) struct Workspace {
    place: Place,
    caller_root: String,
    /// If it is to be kept.
    reuse: Option<(Arc<Workspaces>, Replica, Tree)>,
}

impl Workspaces {
    pub fn new(runs: PathBuf, account: RunAsUser, max_cache: u64) -> Arc<Self> {
        Arc::new(Self {
            runs,
            account,
            largest_spare: max_cache / MAX_SPARES as u64,
            spares: Mutex::default(),
        })
    }

    /// Fails with `InvalidData` if the cache was damaged. Fetching again then mends it.
    pub fn create(
        self: &Arc<Self>,
        tree: Tree,
        cache: &BlobStore,
        caller_root: &str,
    ) -> io::Result<Workspace> {
        // Tools such as Compose name things after the folder that they run in.
        let name = Path::new(caller_root)
            .file_name()
            .unwrap_or("suite".as_ref());
        // Under `--run-as`, root must never write into a folder that tests have had.
        let is_kept =
            self.account.is_own() && tree.is_large() && tree.bytes() <= self.largest_spare;
        let fill = |(place, mut replica): (Place, Replica)| {
            replica
                .fill(&place.root, &tree, cache)
                .map(|()| (place, replica))
        };
        let (place, replica) = match is_kept.then(|| self.take_spare(name)).flatten().map(fill) {
            Some(Ok(filled)) => filled,
            Some(Err(error)) if error.kind() == io::ErrorKind::InvalidData => return Err(error),
            _ => self
                .new_place(name)
                .and_then(|place| Replica::create(&place.root).and_then(|it| fill((place, it))))?,
        };
        self.account.hand_over(&place.folder)?;
        Ok(Workspace {
            place,
            caller_root: caller_root.to_owned(),
            reuse: is_kept.then(|| (self.clone(), replica, tree)),
        })
    }

    fn spares(&self) -> MutexGuard<'_, VecDeque<(Place, Replica)>> {
        self.spares.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn take_spare(&self, name: &OsStr) -> Option<(Place, Replica)> {
        let mut spares = self.spares();
        let newest = spares
            .iter()
            .rposition(|(place, _)| place.root.file_name() == Some(name))?;
        spares.remove(newest)
    }

    /// It moves to a new place, away from whatever the tests left beside it.
    fn keep(&self, root: &Path, mut replica: Replica, tree: &Tree) -> io::Result<()> {
        let (mut spares, place) = (
            self.spares(),
            self.new_place(root.file_name().unwrap_or_default())?,
        );
        fs::rename(root, &place.root)?;
        replica.strip(&place.root, tree)?;
        spares.push_back((place, replica));
        let oldest = (spares.len() > MAX_SPARES).then(|| spares.pop_front());
        drop((spares, oldest));
        Ok(())
    }

    fn new_place(&self, name: &OsStr) -> io::Result<Place> {
        let private = fs::Permissions::from_mode(0o700);
        let made = tempfile::Builder::new()
            .prefix("")
            .permissions(private)
            .tempdir_in(&self.runs);
        let folder = made.map_err(at_path(&self.runs))?.keep();
        Ok(Place {
            root: folder.join(name),
            folder,
        })
    }
}

impl Workspace {
    pub fn root(&self) -> &Path {
        &self.place.root
    }

    /// Where the suite is on the caller's machine.
    pub fn caller_root(&self) -> &str {
        &self.caller_root
    }

    /// Makes a folder that the snapshot may lack. The snapshot's links are not followed.
    pub fn make_folder(&self, path: &RelPath) -> io::Result<PathBuf> {
        let mut folder = self.place.root.clone();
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
        if let Some((all, replica, tree)) = self.reuse.take()
            && let Err(error) = all.keep(&self.place.root, replica, &tree)
        {
            tracing::debug!(%error, "cannot keep a workspace");
        }
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        if let Err(error) = remove_folder(&self.folder) {
            tracing::warn!(%error, folder = %self.folder.display(), "cannot remove a workspace");
        }
    }
}
