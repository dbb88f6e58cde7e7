//! A private, writable copy of a tree, which can be made true again after tests have run in it.

use std::collections::HashMap;
use std::fs::{self, DirEntry, File, Metadata};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use relux_model::{Blame, Digest, Fault, RelPath};

use crate::digests::Stamp;
use crate::writer::file_mode;
use crate::{
    BlobError, BlobStore, Digests, EntryError, FileError, FolderWriter, Node, Tree, remove_folder,
};

/// Why a [`Replica`] could not be made to match its tree.
#[derive(Debug, thiserror::Error)]
pub enum ReplicaError {
    /// A blob was missing or damaged. The store no longer has it, so another fetch mends that.
    #[error(transparent)]
    Damaged(BlobError),
    /// An entry could not be created, or has no place in the folder.
    #[error(transparent)]
    Entry(#[from] EntryError),
    /// The tree gives a file a smaller size than its blob has.
    #[error("{path}: it is larger than the list of files says")]
    LargerThanListed {
        /// The file's path in the tree.
        path: RelPath,
    },
    /// The replica's own folder has had its mode or owner changed.
    #[error("{} has been tampered with", root.display())]
    Tampered {
        /// The folder.
        root: PathBuf,
    },
    /// A local file could not be read, written or removed.
    #[error(transparent)]
    File(#[from] FileError),
}

impl ReplicaError {
    /// Whether the store or the tree is at fault, so that another folder would do no better.
    pub fn is_bad_data(&self) -> bool {
        matches!(
            self,
            Self::Damaged(_) | Self::Entry(EntryError::NoParent { .. })
        )
    }
}

impl Blame for ReplicaError {
    fn fault(&self) -> Fault {
        Fault::Host
    }
}

/// What is known of one copy of a tree. It stays true wherever the folder is moved.
#[derive(Debug)]
pub struct Replica {
    digests: Digests,
    /// The rights of a folder that nobody has touched.
    new_folder: Rights,
}

/// The mode and owner of a folder.
#[derive(Debug, PartialEq)]
struct Rights {
    mode: u32,
    user: u32,
    group: u32,
}

impl Rights {
    fn of(metadata: &Metadata) -> Self {
        Self {
            mode: metadata.mode(),
            user: metadata.uid(),
            group: metadata.gid(),
        }
    }
}

/// A folder whose contents have yet to be compared with the tree.
struct PendingFolder {
    path: PathBuf,
    /// What the tree's paths in this folder begin with.
    prefix: Vec<u8>,
}

impl Replica {
    /// Creates the folder `root`, with nothing in it.
    pub fn create_empty(root: &Path) -> Result<Self, FileError> {
        fs::create_dir(root).map_err(FileError::at(root))?;
        let metadata = root.symlink_metadata().map_err(FileError::at(root))?;
        Ok(Self {
            digests: Digests::default(),
            new_folder: Rights::of(&metadata),
        })
    }

    /// Makes `root` hold just `tree`.
    ///
    /// It goes on past a damaged blob, so that all such are dropped from the store at once and one
    /// more fetch is enough.
    pub fn sync(
        &mut self,
        root: &Path,
        tree: &Tree,
        store: &BlobStore,
    ) -> Result<(), ReplicaError> {
        let is_left = self.strip(root, tree)?;
        let mut writer = FolderWriter::new(root);
        let mut outcome = Ok(());

        for (entry, is_left) in tree.entries.iter().zip(is_left) {
            if is_left {
                writer.adopt(entry);
            } else if let Some(file) = writer.create(entry)?
                && let Node::File { content, size, .. } = &entry.node
            {
                match self.fill_file(&file, &entry.path, content, *size, store) {
                    Ok(()) => {}
                    Err(damage @ ReplicaError::Damaged(_)) => outcome = Err(damage),
                    Err(error) => return Err(error),
                }
            }
        }
        outcome
    }

    /// Copies a blob into a new, empty file.
    fn fill_file(
        &mut self,
        file: &File,
        path: &RelPath,
        content: &Digest,
        listed_size: u64,
        store: &BlobStore,
    ) -> Result<(), ReplicaError> {
        let classify = |error| match error {
            BlobError::Stream(cause) => ReplicaError::File(FileError::at(path.as_path())(cause)),
            BlobError::File(error) => ReplicaError::File(error),
            damage => ReplicaError::Damaged(damage),
        };

        // A blob that has grown through damage is not the tree's fault.
        if store.length(content).map_err(classify)? > listed_size && store.contains(content) {
            return Err(ReplicaError::LargerThanListed { path: path.clone() });
        }
        store.read_into(content, file).map_err(classify)?;

        let metadata = file.metadata().map_err(FileError::at(path.as_path()))?;
        self.digests.note(Stamp::of(&metadata));
        Ok(())
    }

    /// Removes all that is not as in `tree`, or has been touched. Returns, for each entry of the
    /// tree, whether it is left. Nothing else may be writing to the folder.
    pub fn strip(&mut self, root: &Path, tree: &Tree) -> Result<Vec<bool>, ReplicaError> {
        let metadata = root.symlink_metadata().map_err(FileError::at(root))?;
        if Rights::of(&metadata) != self.new_folder {
            return Err(ReplicaError::Tampered { root: root.into() });
        }

        let paths = tree
            .entries
            .iter()
            .map(|entry| entry.path.as_path().as_os_str().as_bytes());
        let positions: HashMap<&[u8], usize> = paths.zip(0..).collect();
        let mut is_left = vec![false; tree.entries.len()];
        let mut pending = vec![PendingFolder {
            path: root.to_owned(),
            prefix: Vec::new(),
        }];

        while let Some(PendingFolder { path, prefix }) = pending.pop() {
            // One buffer serves for the paths of all that is in the folder.
            let prefix_length = prefix.len();
            let mut relative = prefix;
            for found in fs::read_dir(&path).map_err(FileError::at(&path))? {
                let found = found.map_err(FileError::at(&path))?;
                let is_folder = found.file_type().map_err(FileError::at(&path))?.is_dir();
                relative.truncate(prefix_length);
                relative.extend(found.file_name().as_bytes());

                if let Some(&position) = positions.get(&relative[..])
                    && self.is_intact(&found, &tree.entries[position].node)
                {
                    is_left[position] = true;
                    if is_folder {
                        pending.push(PendingFolder {
                            path: found.path(),
                            prefix: [&relative[..], b"/"].concat(),
                        });
                    }
                    continue;
                }

                let stray = found.path();
                let removed = if is_folder {
                    remove_folder(&stray)
                } else {
                    fs::remove_file(&stray)
                };
                removed.map_err(FileError::at(&stray))?;
            }
        }
        self.digests.forget_unused();
        Ok(is_left)
    }

    /// Whether what was found is just as the tree has it. What cannot be read is not.
    fn is_intact(&mut self, found: &DirEntry, wanted: &Node<Digest>) -> bool {
        let Ok(metadata) = found.metadata() else {
            return false;
        };
        match wanted {
            Node::Folder => Rights::of(&metadata) == self.new_folder,
            Node::Link { target } => {
                fs::read_link(found.path()).is_ok_and(|actual| actual.as_os_str() == target)
            }
            Node::File {
                mode,
                size,
                content,
            } => {
                let stamp = Stamp::of(&metadata);
                let looks_untouched = metadata.is_file()
                    && metadata.nlink() == 1
                    && metadata.mode() & 0o7777 == file_mode(*mode)
                    && self.digests.knows(&stamp);
                if !looks_untouched {
                    return false;
                }
                let actual = self.digests.of(stamp, || found.path());
                actual.is_ok_and(|actual| actual == (*content, *size))
            }
        }
    }
}
