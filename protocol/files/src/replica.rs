//! A private, writable copy of a tree, which can be made true again after tests have run in it.

use std::collections::HashMap;
use std::fs::{self, DirEntry, File, Metadata, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use relux_model::{Blame, Digest, Fault, RelPath};

use crate::digests::Stamp;
use crate::writer::file_mode;
use crate::{
    Attributes, BlobError, BlobStore, Digests, EntryError, FileError, FolderWriter, Node, Tree,
    remove_folder,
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

    /// Makes `root` hold just `tree`. Its folders stay writable until [`Self::finish_folders`].
    ///
    /// It goes on past a damaged blob, so that all such are dropped from the store at once and one
    /// more fetch is enough.
    pub fn sync(
        &mut self,
        root: &Path,
        tree: &Tree,
        store: &BlobStore,
    ) -> Result<(), ReplicaError> {
        let left = self.strip(root, tree)?;

        let mut writer = FolderWriter::new(root);
        let mut outcome = Ok(());
        for (position, entry) in tree.entries.iter().enumerate() {
            let wanted = tree.attributes.get(position);
            if left[position].is_some() {
                writer.adopt(entry);
            } else if let Some(file) = writer.create(entry)?
                && let Node::File { content, size, .. } = &entry.node
            {
                match Self::fill_file(&file, &entry.path, content, *size, store) {
                    Ok(()) => self
                        .finish_file(&file, wanted)
                        .map_err(FileError::at(entry.path.as_path()))?,
                    Err(damage @ ReplicaError::Damaged(_)) => outcome = Err(damage),
                    Err(error) => return Err(error),
                }
                continue;
            }

            if let Some(wanted) = wanted
                && left[position] != Some(*wanted)
                && entry.node != Node::Folder
            {
                self.retouch(&root.join(&entry.path), wanted)?;
            }
        }
        outcome
    }

    /// Gives the folders their modes and times. It comes last, since an entry that is added to a
    /// folder changes the time, and the mode may forbid that.
    pub fn finish_folders(root: &Path, tree: &Tree) -> Result<(), FileError> {
        for (entry, attributes) in tree.entries.iter().zip(&tree.attributes).rev() {
            if entry.node == Node::Folder {
                attributes.apply(&root.join(&entry.path))?;
            }
        }
        Ok(())
    }

    /// Gives a file that has just been written its attributes, and remembers it as untouched.
    fn finish_file(&mut self, file: &File, wanted: Option<&Attributes>) -> std::io::Result<()> {
        if let Some(wanted) = wanted {
            wanted.apply_to_open(file)?;
        }
        self.digests.note(Stamp::of(&file.metadata()?));
        Ok(())
    }

    /// As [`Self::finish_file`], for a link, or for a file whose content is right already.
    fn retouch(&mut self, path: &Path, wanted: &Attributes) -> Result<(), FileError> {
        wanted.apply(path)?;
        let metadata = path.symlink_metadata().map_err(FileError::at(path))?;
        self.digests.note(Stamp::of(&metadata));
        Ok(())
    }

    /// Copies a blob into a new, empty file.
    fn fill_file(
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
        store.read_into(content, file).map_err(classify)
    }

    /// Removes all that is not as in `tree`, or has been touched. Returns, for each entry of the
    /// tree that is left, the attributes that it had. Nothing else may be writing to the folder.
    pub fn strip(
        &mut self,
        root: &Path,
        tree: &Tree,
    ) -> Result<Vec<Option<Attributes>>, ReplicaError> {
        let metadata = root.symlink_metadata().map_err(FileError::at(root))?;
        if Rights::of(&metadata) != self.new_folder {
            return Err(ReplicaError::Tampered { root: root.into() });
        }

        let paths = tree
            .entries
            .iter()
            .map(|entry| entry.path.as_path().as_os_str().as_bytes());
        let positions: HashMap<&[u8], usize> = paths.zip(0..).collect();
        let mut left = vec![None; tree.entries.len()];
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
                    && let Ok(metadata) = found.metadata()
                    && self.is_intact(&found, &metadata, tree, position)
                {
                    left[position] = Some(Attributes::of(&metadata));
                    if is_folder {
                        self.open_up(&found.path(), &metadata)?;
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
        Ok(left)
    }

    /// Gives a folder the mode of a new one, so that its entries can be changed.
    fn open_up(&self, folder: &Path, metadata: &Metadata) -> Result<(), FileError> {
        if metadata.mode() == self.new_folder.mode {
            return Ok(());
        }
        fs::set_permissions(folder, Permissions::from_mode(self.new_folder.mode))
            .map_err(FileError::at(folder))
    }

    /// Whether what was found is as the tree has it at `position`, but for its time and a folder's
    /// mode. What cannot be read is not.
    fn is_intact(
        &mut self,
        found: &DirEntry,
        metadata: &Metadata,
        tree: &Tree,
        position: usize,
    ) -> bool {
        match &tree.entries[position].node {
            Node::Folder => {
                metadata.is_dir()
                    && metadata.uid() == self.new_folder.user
                    && metadata.gid() == self.new_folder.group
            }

            Node::Link { target } => {
                fs::read_link(found.path()).is_ok_and(|actual| actual.as_os_str() == target)
            }
            Node::File {
                mode,
                size,
                content,
            } => {
                let mode = match tree.attributes.get(position) {
                    Some(attributes) => attributes.mode,
                    None => file_mode(*mode),
                };
                let stamp = Stamp::of(metadata);
                let looks_untouched = metadata.is_file()
                    && metadata.nlink() == 1
                    && metadata.mode() & 0o7777 == mode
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
