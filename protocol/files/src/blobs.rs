//! A store of file contents, named by their digests.

use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant, SystemTime};

use relux_model::Digest;
use tempfile::NamedTempFile;

use crate::frame::{self, FrameError};
use crate::streams::Watched;
use crate::{FileError, RESUMABLE_ABOVE, Tree, remove_folder};

/// How long a tree is believed to be whole. After this, its files are looked at one by one again.
const WHOLE_FOR: Duration = Duration::from_secs(600);

/// Why a blob could not be stored or read.
#[derive(Debug, thiserror::Error)]
pub enum BlobError {
    /// The blob is not in the store, or cannot be opened. Another fetch mends that.
    #[error(transparent)]
    Missing(FileError),
    /// The blob no longer has its digest, and has been removed. Another fetch mends that.
    #[error("{}: it was damaged, and has been dropped", path.display())]
    Damaged {
        /// The file that held the blob.
        path: PathBuf,
    },
    /// What the peer sent does not have the digest that it was sent under.
    #[error("a file was changed on the way")]
    WrongDigest,
    /// The blob that should hold a [`Tree`] is larger than any tree.
    #[error("the list of files is too large")]
    TreeTooLarge,
    /// The blob that should hold a [`Tree`] holds something else.
    #[error(transparent)]
    MalformedTree(FrameError),
    /// The caller's reader or writer failed. A reader that ended early gives `UnexpectedEof`.
    #[error(transparent)]
    Stream(io::Error),
    /// One of the store's own files could not be read or written.
    #[error(transparent)]
    File(#[from] FileError),
}

impl BlobError {
    /// The stream's own error, if it is the caller's reader or writer that failed.
    pub fn stream_error(&self) -> Option<&io::Error> {
        match self {
            Self::Stream(error) => Some(error),
            _ => None,
        }
    }

    /// Whether a blob is missing or has the wrong bytes, while the stream and the disk work.
    pub fn is_bad_data(&self) -> bool {
        !matches!(self, Self::Stream(_) | Self::File(_))
    }
}

/// File contents on disk, named by digest. A blob appears whole or not at all, and is checked
/// whenever it is read.
#[derive(Debug, Clone)]
pub struct BlobStore {
    folder: PathBuf,
    /// Transfers under way, and under their digests the beginnings of those that were cut off.
    incoming: PathBuf,
    is_durable: bool,
    memory: Arc<Mutex<Memory>>,
}

/// What the clones of one store know together.
#[derive(Debug, Default)]
struct Memory {
    /// The trees that are in use, each once for each [`Hold`].
    held: Vec<Digest>,
    /// The stamp that each blob had when it was last found sound.
    sound: HashMap<Digest, BlobStamp>,
    /// When each of some large trees was found to have all its files here. It is emptied when any
    /// blob goes.
    whole: HashMap<Digest, Instant>,
}

/// What shows that a blob's file has changed. Older stamps sort first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct BlobStamp {
    modified: SystemTime,
    size: u64,
}

impl BlobStamp {
    fn of(path: &Path) -> io::Result<Self> {
        let metadata = fs::metadata(path)?;
        Ok(Self {
            modified: metadata.modified()?,
            size: metadata.len(),
        })
    }
}

/// A blob on disk, or the beginning of one. Older ones sort first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct BlobFile {
    stamp: BlobStamp,
    digest: Digest,
    path: PathBuf,
}

impl BlobFile {
    /// `None` for what is not named by a digest, or has just been removed.
    fn of(entry: &fs::DirEntry) -> Option<Self> {
        let digest = entry.file_name().to_str()?.parse().ok()?;
        let path = entry.path();
        let stamp = BlobStamp::of(&path).ok()?;
        Some(Self {
            stamp,
            digest,
            path,
        })
    }
}

/// A guard that makes [`BlobStore::prune`] spare a tree and its files.
#[derive(Debug)]
pub struct Hold {
    store: BlobStore,
    tree: Digest,
}

impl Drop for Hold {
    fn drop(&mut self) {
        let held = &mut self.store.memory().held;
        if let Some(position) = held.iter().position(|tree| *tree == self.tree) {
            held.swap_remove(position);
        }
    }
}

impl BlobStore {
    /// Opens the store in `folder`, which no other process may be using, and drops unfinished
    /// transfers.
    pub fn open(folder: &Path) -> Result<Self, FileError> {
        let store = Self::reading(folder);
        remove_folder(&store.incoming).map_err(FileError::at(folder))?;
        fs::create_dir_all(&store.incoming).map_err(FileError::at(folder))?;
        Ok(store)
    }

    /// Opens the store only for reading, and leaves the folder as it is.
    pub fn reading(folder: &Path) -> Self {
        Self {
            folder: folder.to_owned(),
            incoming: folder.join("incoming"),
            is_durable: false,
            memory: Arc::default(),
        }
    }

    /// Sets whether blobs must be on the disk, and not only in the system's cache, after
    /// [`Self::commit`].
    pub fn durable(self, is_durable: bool) -> Self {
        Self { is_durable, ..self }
    }

    /// Makes all blobs stored so far survive a power cut, if the store is durable.
    pub fn commit(&self) -> Result<(), FileError> {
        if !self.is_durable {
            return Ok(());
        }
        File::open(&self.folder)
            .and_then(|folder| folder.sync_all())
            .map_err(FileError::at(&self.folder))
    }

    fn memory(&self) -> MutexGuard<'_, Memory> {
        self.memory.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn path(&self, digest: &Digest) -> PathBuf {
        self.folder.join(digest.to_string())
    }

    fn partial_path(&self, digest: &Digest) -> PathBuf {
        self.incoming.join(digest.to_string())
    }

    /// Whether the blob is here and sound. It is read only if it has changed since its last check.
    pub fn contains(&self, digest: &Digest) -> bool {
        // Locked first, so that a pruning which began before the caller's hold is over.
        let known = self.memory().sound.get(digest).copied();
        let Ok(stamp) = BlobStamp::of(&self.path(digest)) else {
            return false;
        };
        if known == Some(stamp) {
            return true;
        }

        let is_sound = self.read_into(digest, io::sink()).is_ok();
        if is_sound {
            self.memory().sound.insert(*digest, stamp);
        }
        is_sound
    }

    /// Whether all of a large tree's files were lately found to be here.
    pub fn is_known_whole(&self, tree: &Digest) -> bool {
        self.memory()
            .whole
            .get(tree)
            .is_some_and(|since| since.elapsed() < WHOLE_FOR)
    }

    pub(crate) fn note_whole(&self, tree: Digest) {
        let whole = &mut self.memory().whole;
        whole.retain(|_, since| since.elapsed() < WHOLE_FOR);
        whole.insert(tree, Instant::now());
    }

    pub(crate) fn length(&self, digest: &Digest) -> Result<u64, BlobError> {
        let path = self.path(digest);
        let metadata = fs::metadata(&path).map_err(|cause| self.note_missing(&path, cause))?;
        Ok(metadata.len())
    }

    fn note_missing(&self, path: &Path, cause: io::Error) -> BlobError {
        self.memory().whole.clear();
        BlobError::Missing(FileError::at(path)(cause))
    }

    /// How many bytes of a blob are here from a transfer that was cut off.
    pub fn begun(&self, digest: &Digest) -> u64 {
        fs::metadata(self.partial_path(digest)).map_or(0, |metadata| metadata.len())
    }

    /// Stores a blob of `size` bytes, if it has this digest. `rest` gives the bytes from `offset`
    /// on, which is at most what [`Self::begun`] said.
    pub fn put(
        &self,
        digest: &Digest,
        size: u64,
        offset: u64,
        rest: impl Read,
    ) -> Result<(), BlobError> {
        let partial = self.partial_path(digest);
        let mut file =
            NamedTempFile::new_in(&self.incoming).map_err(FileError::at(&self.incoming))?;
        let beginning: Box<dyn Read> = if offset > 0 {
            let begun = File::open(&partial).map_err(FileError::at(&partial))?;
            Box::new(begun.take(offset))
        } else {
            Box::new(io::empty())
        };

        let mut rest = Watched::new(rest);
        let content = beginning.chain(&mut rest).take(size);
        let found = match Digest::copy(content, file.as_file_mut()) {
            Ok((found, length)) if length == size => found,
            Ok(_) => {
                self.keep_beginning(digest, file)?;
                let cut = io::Error::new(io::ErrorKind::UnexpectedEof, "a file was cut short");
                return Err(BlobError::Stream(cut));
            }
            Err(cause) if rest.has_failed => {
                self.keep_beginning(digest, file)?;
                return Err(BlobError::Stream(cause));
            }
            Err(cause) => {
                let error = FileError::at(file.path())(cause);
                if error.cause.kind() != io::ErrorKind::StorageFull {
                    self.keep_beginning(digest, file)?;
                }
                return Err(error.into());
            }
        };

        if size > RESUMABLE_ABOVE {
            // There is one only if an earlier transfer was cut off.
            let _ = fs::remove_file(partial);
        }
        if found != *digest {
            return Err(BlobError::WrongDigest);
        }
        Ok(self.publish(digest, file)?)
    }

    /// Keeps what arrived of a blob, if it is worth resuming and longer than what is kept already.
    fn keep_beginning(&self, digest: &Digest, file: NamedTempFile) -> Result<(), FileError> {
        let stamp = BlobStamp::of(file.path()).map_err(FileError::at(file.path()))?;
        if stamp.size > RESUMABLE_ABOVE.max(self.begun(digest)) {
            persist(file, &self.partial_path(digest))?;
        }
        Ok(())
    }

    /// Gives a checked file its place in the store.
    fn publish(&self, digest: &Digest, file: NamedTempFile) -> Result<(), FileError> {
        let stamp = BlobStamp::of(file.path()).map_err(FileError::at(file.path()))?;
        let path = self.path(digest);
        let file = persist(file, &path)?;
        if self.is_durable {
            file.sync_all().map_err(FileError::at(&path))?;
        }
        self.memory().sound.insert(*digest, stamp);
        Ok(())
    }

    /// Copies a blob out. Damage shows only once all of it has been written to `to`; the blob is
    /// then dropped from the store.
    pub fn read_into(&self, digest: &Digest, to: impl Write) -> Result<(), BlobError> {
        let path = self.path(digest);
        let file = File::open(&path).map_err(|cause| self.note_missing(&path, cause))?;

        let mut to = Watched::new(to);
        let found = match Digest::copy(file, &mut to) {
            Ok((found, _)) => found,
            Err(cause) if to.has_failed => return Err(BlobError::Stream(cause)),
            Err(cause) => return Err(FileError { path, cause }.into()),
        };

        if found != *digest {
            fs::remove_file(&path).map_err(FileError::at(&path))?;
            self.memory().whole.clear();
            return Err(BlobError::Damaged { path });
        }
        Ok(())
    }

    /// Opens a blob without checking it against its digest. Its reader has to do that.
    pub fn open_unchecked(&self, digest: &Digest) -> Result<File, FileError> {
        let path = self.path(digest);
        File::open(&path).map_err(FileError::at(&path))
    }

    /// Opens a blob and removes it from the store.
    pub fn take(&self, digest: &Digest) -> Result<File, FileError> {
        let file = self.open_unchecked(digest)?;
        let path = self.path(digest);
        fs::remove_file(&path).map_err(FileError::at(&path))?;
        Ok(file)
    }

    /// Reads the tree that is stored as this blob.
    pub fn tree(&self, digest: &Digest) -> Result<Tree, BlobError> {
        if self.length(digest)? > frame::MAX_FRAME as u64 {
            return Err(BlobError::TreeTooLarge);
        }
        let mut encoded = Vec::new();
        self.read_into(digest, &mut encoded)?;
        Tree::decode(&encoded).map_err(BlobError::MalformedTree)
    }

    /// Protects a tree and its files from pruning. They need not be here yet.
    pub fn hold(&self, tree: Digest) -> Hold {
        self.memory().held.push(tree);
        Hold {
            store: self.clone(),
            tree,
        }
    }

    /// Blobs, and the beginnings of blobs, oldest first.
    fn list(&self) -> Vec<BlobFile> {
        let mut files = Vec::new();
        for folder in [&self.folder, &self.incoming] {
            match fs::read_dir(folder) {
                Ok(entries) => {
                    files.extend(entries.flatten().filter_map(|entry| BlobFile::of(&entry)));
                }
                // A store that is only read need not have its folders.
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                Err(error) => {
                    tracing::warn!(%error, folder = %folder.display(), "cannot list stored files");
                }
            }
        }
        files.sort_unstable();
        files
    }

    /// The number of bytes in the store.
    pub fn size(&self) -> u64 {
        self.list().iter().map(|file| file.stamp.size).sum()
    }

    /// Removes the oldest blobs that are not held, until at most `cap` bytes are left. Returns how
    /// many bytes are left.
    pub fn prune(&self, cap: u64) -> Result<u64, FileError> {
        let files = self.list();
        let mut total: u64 = files.iter().map(|file| file.stamp.size).sum();
        if total <= cap {
            return Ok(total);
        }

        let mut memory = self.memory();
        memory.whole.clear();
        let spared = self.blobs_of(&memory.held);

        for file in files {
            if total > cap && !spared.contains(&file.digest) {
                fs::remove_file(&file.path).map_err(FileError::at(&file.path))?;
                memory.sound.remove(&file.digest);
                total -= file.stamp.size;
            }
        }
        Ok(total)
    }

    /// The digests of these trees and of their files.
    fn blobs_of(&self, trees: &[Digest]) -> HashSet<Digest> {
        // This reader has a memory of its own, so it can read while ours is locked.
        let reader = Self::reading(&self.folder);
        let trees: HashSet<Digest> = trees.iter().copied().collect();
        let mut blobs = trees.clone();
        for digest in &trees {
            // A tree is held before it is fetched, so it may not be here yet.
            if let Ok(tree) = reader.tree(digest) {
                blobs.extend(tree.regular_files().map(|file| file.digest));
            }
        }
        blobs
    }
}

fn persist(file: NamedTempFile, path: &Path) -> Result<File, FileError> {
    file.persist(path)
        .map_err(|failure| FileError::at(path)(failure.error))
}
