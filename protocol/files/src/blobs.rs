use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant, SystemTime};

use super::{Digest, RESUMABLE, Tree, at_path, remove_folder};
use crate::frame::{self, invalid};

/// File contents on disk, named by digest. A blob appears whole or not at all, and is checked whenever it is read.
#[derive(Debug, Clone)]
pub struct BlobStore {
    folder: PathBuf,
    /// Transfers under way, and under their digests the beginnings of those that were cut off.
    incoming: PathBuf,
    is_durable: bool,
    memory: Arc<Mutex<Memory>>,
}

#[derive(Debug, Default)]
struct Memory {
    /// The trees that are in use, each once for each [`Hold`].
    held: Vec<Digest>,
    /// The size and time that each blob had when it was last found sound.
    sound: HashMap<Digest, (u64, SystemTime)>,
    /// When each of some large trees was found to have all its files here. Emptied when any blob goes.
    whole: HashMap<Digest, Instant>,
}

/// After this, a tree's files are looked at one by one again.
const WHOLE_FOR: Duration = Duration::from_secs(600);

/// While it lives, [`BlobStore::prune`] spares a tree and its files.
#[derive(Debug)]
pub struct Hold(BlobStore, Digest);

impl Drop for Hold {
    fn drop(&mut self) {
        let held = &mut self.0.memory().held;
        held.iter()
            .position(|tree| *tree == self.1)
            .map(|at| held.swap_remove(at));
    }
}

fn stamp(path: &Path) -> io::Result<(u64, SystemTime)> {
    fs::metadata(path).and_then(|found| Ok((found.len(), found.modified()?)))
}

impl BlobStore {
    /// Opens the store in `folder`, which no other process may be using, and drops unfinished transfers.
    pub fn open(folder: &Path) -> io::Result<Self> {
        let store = Self::reading(folder);
        remove_folder(&store.incoming)
            .and_then(|()| fs::create_dir_all(&store.incoming))
            .map_err(at_path(folder))?;
        Ok(store)
    }

    /// Only for reading, so it leaves the folder as it is.
    pub fn reading(folder: &Path) -> Self {
        Self {
            folder: folder.to_owned(),
            incoming: folder.join("incoming"),
            is_durable: false,
            memory: Arc::default(),
        }
    }

    /// Whether blobs must be on the disk, and not only in the system's cache, after [`Self::commit`].
    pub fn durable(self, is_durable: bool) -> Self {
        Self { is_durable, ..self }
    }

    /// Once for many blobs.
    pub fn commit(&self) -> io::Result<()> {
        if self.is_durable {
            File::open(&self.folder)?.sync_all()
        } else {
            Ok(())
        }
    }

    fn memory(&self) -> MutexGuard<'_, Memory> {
        self.memory.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn path(&self, digest: &Digest) -> PathBuf {
        self.folder.join(digest.to_string())
    }

    /// Whether the blob is here and sound. It is read only if it has changed since that was last found.
    pub fn contains(&self, digest: &Digest) -> bool {
        // Locked first, so that a pruning which began before the caller's hold is over.
        let known = self.memory().sound.get(digest).copied();
        let Ok(found) = stamp(&self.path(digest)) else {
            return false;
        };
        known == Some(found)
            || self
                .copy_to(digest, io::sink())
                .map(|()| self.memory().sound.insert(*digest, found))
                .is_ok()
    }

    pub fn is_known_whole(&self, tree: &Digest) -> bool {
        self.memory()
            .whole
            .get(tree)
            .is_some_and(|since| since.elapsed() < WHOLE_FOR)
    }

    pub(super) fn note_whole(&self, tree: Digest) {
        let whole = &mut self.memory().whole;
        whole.retain(|_, since| since.elapsed() < WHOLE_FOR);
        whole.insert(tree, Instant::now());
    }

    pub(super) fn length(&self, digest: &Digest) -> io::Result<u64> {
        let path = self.path(digest);
        Ok(fs::metadata(&path)
            .map_err(|error| self.lost(&path, error))?
            .len())
    }

    fn lost(&self, path: &Path, how: impl std::fmt::Display) -> io::Error {
        self.memory().whole.clear();
        invalid(format!("{}: {how}", path.display()))
    }

    /// How much of a blob is here from a transfer that was cut off.
    pub fn begun(&self, digest: &Digest) -> u64 {
        fs::metadata(self.incoming.join(digest.to_string())).map_or(0, |found| found.len())
    }

    /// Stores a blob of `size` bytes, if it has this digest. `rest` gives them from `offset` on, which is at most what
    /// [`Self::begun`] said. Wrong content is an `InvalidData` error.
    pub fn insert(
        &self,
        digest: &Digest,
        size: u64,
        offset: u64,
        rest: impl Read,
    ) -> io::Result<()> {
        let (part, mut file) = (
            self.incoming.join(digest.to_string()),
            tempfile::NamedTempFile::new_in(&self.incoming)?,
        );
        let beginning: Box<dyn Read> = if offset > 0 {
            Box::new(File::open(&part)?.take(offset))
        } else {
            Box::new(io::empty())
        };
        let copied = Digest::copy(beginning.chain(rest).take(size), &mut file);
        let Ok((found, true)) = copied
            .as_ref()
            .map(|&(found, length)| (found, length == size))
        else {
            let is_full = copied
                .as_ref()
                .is_err_and(|error| error.kind() == io::ErrorKind::StorageFull);
            if !is_full && stamp(file.path())?.0 > RESUMABLE.max(self.begun(digest)) {
                file.persist(part)?;
            }
            return Err(copied.err().unwrap_or_else(|| {
                io::Error::new(io::ErrorKind::UnexpectedEof, "a file was cut short")
            }));
        };
        if size > RESUMABLE {
            let _ = fs::remove_file(part);
        }
        if found != *digest {
            return Err(invalid("a file was changed on the way"));
        }
        let stamp = stamp(file.path())?;
        let file = file.persist(self.path(digest))?;
        if self.is_durable {
            file.sync_all()?;
        }
        self.memory().sound.insert(*digest, stamp);
        Ok(())
    }

    /// Copies a blob out. A damaged one is dropped from the store, and gives an `InvalidData` error.
    pub fn copy_to(&self, digest: &Digest, to: impl Write) -> io::Result<()> {
        let path = self.path(digest);
        let file = File::open(&path).map_err(|error| self.lost(&path, error))?;
        if Digest::copy(file, to)?.0 != *digest {
            fs::remove_file(&path).map_err(at_path(&path))?;
            return Err(self.lost(&path, "it was damaged, and has been dropped"));
        }
        Ok(())
    }

    /// Its reader has to check it.
    pub fn open_unchecked(&self, digest: &Digest) -> io::Result<File> {
        File::open(self.path(digest))
    }

    /// Takes a blob out of the store.
    pub fn take(&self, digest: &Digest) -> io::Result<File> {
        let file = File::open(self.path(digest))?;
        fs::remove_file(self.path(digest)).map(|()| file)
    }

    pub fn tree(&self, digest: &Digest) -> io::Result<Tree> {
        if self.length(digest)? > frame::MAX_FRAME as u64 {
            return Err(invalid("the list of files is too large"));
        }
        let mut encoded = Vec::new();
        self.copy_to(digest, &mut encoded)?;
        frame::read(&mut &encoded[..])
    }

    pub fn hold(&self, tree: Digest) -> Hold {
        self.memory().held.push(tree);
        Hold(self.clone(), tree)
    }

    /// Blobs, and the beginnings of blobs, oldest first.
    fn list(&self) -> Vec<(SystemTime, u64, Digest, PathBuf)> {
        let entries = [&self.folder, &self.incoming]
            .into_iter()
            .flat_map(fs::read_dir)
            .flatten()
            .flatten();
        let describe = |entry: fs::DirEntry| {
            let (digest, (size, time)) = (
                entry.file_name().to_str()?.parse().ok()?,
                stamp(&entry.path()).ok()?,
            );
            Some((time, size, digest, entry.path()))
        };
        let mut all: Vec<_> = entries.filter_map(describe).collect();
        all.sort_unstable();
        all
    }

    pub fn size(&self) -> u64 {
        self.list().iter().map(|&(_, size, ..)| size).sum()
    }

    /// Removes the oldest blobs that are not held until at most `cap` bytes are left. Returns how many are.
    pub fn prune(&self, cap: u64) -> io::Result<u64> {
        let all = self.list();
        let mut total: u64 = all.iter().map(|&(_, size, ..)| size).sum();
        if total <= cap {
            return Ok(total);
        }
        // Its memory is its own, so it can read while ours is locked.
        let (mut memory, reader) = (self.memory(), Self::reading(&self.folder));
        memory.whole.clear();
        let mut spared: HashSet<Digest> = memory.held.iter().copied().collect();
        for tree in spared
            .clone()
            .iter()
            .filter_map(|tree| reader.tree(tree).ok())
        {
            spared.extend(tree.files().map(|(_, digest, _)| digest));
        }
        for (_, size, digest, path) in all {
            if total > cap && !spared.contains(&digest) {
                fs::remove_file(&path).map_err(at_path(&path))?;
                memory.sound.remove(&digest);
                total -= size;
            }
        }
        Ok(total)
    }
}
