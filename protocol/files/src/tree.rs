//! A snapshot of a folder, as a list of entries.

use std::ffi::OsString;
use std::fs::{self, Metadata};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use relux_model::{Digest, RelPath};
use serde::{Deserialize, Serialize};

use crate::digests::Stamp;
use crate::frame::{self, FrameError};
use crate::{Digests, FileError};

/// The most files and folders in a snapshot. That is far above a large repository with its build
/// output, and below what would stall every agent for an hour.
pub const MAX_SNAPSHOT_ENTRIES: usize = 500_000;

/// The most bytes in a snapshot, chosen as [`MAX_SNAPSHOT_ENTRIES`] is.
pub const MAX_SNAPSHOT_BYTES: u64 = 64 << 30;

/// The number of entries from which a tree counts as large.
const LARGE_TREE_ENTRIES: usize = 250;

/// A suite's folder is over a limit.
#[derive(Debug, thiserror::Error)]
pub enum SuiteTooLarge {
    /// It has more than [`MAX_SNAPSHOT_ENTRIES`] entries.
    #[error(
        "the suite's folder has {count} files and folders, over the limit of \
         {MAX_SNAPSHOT_ENTRIES}; `[fleet] exclude` leaves files out"
    )]
    Entries {
        /// The number of files and folders.
        count: usize,
    },
    /// Its files come to too many bytes.
    #[error(
        "the suite's folder has {bytes} bytes, over the limit of {limit}, and its largest file is \
         {largest:?}; `[fleet] exclude` leaves files out"
    )]
    Bytes {
        /// The size of all its files together.
        bytes: u64,
        /// The most bytes that were allowed.
        limit: u64,
        /// The path of its largest file.
        largest: RelPath,
    },
}

/// Why a snapshot could not be taken.
#[derive(Debug, thiserror::Error)]
pub enum CaptureError {
    /// The folder is over a limit.
    #[error(transparent)]
    TooLarge(#[from] SuiteTooLarge),
    /// Something in the folder could not be read.
    #[error(transparent)]
    File(#[from] FileError),
}

/// One thing in a folder. `C` stands for a file's content.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Entry<C> {
    /// Its path below the folder.
    pub path: RelPath,
    /// What is at that path.
    pub node: Node<C>,
}

/// What an [`Entry`] is.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Node<C> {
    /// A folder, whose contents are entries of their own.
    Folder,
    /// A regular file.
    File {
        /// Its permission bits.
        mode: u32,
        /// Its length in bytes.
        size: u64,
        /// What stands for its bytes, such as their digest.
        content: C,
    },
    /// A symbolic link.
    Link {
        /// The path that it points to, as it is written in the link.
        target: OsString,
    },
}

impl<C> Node<C> {
    /// What is at `path`, without following a link. `None` for sockets, pipes and devices, which
    /// cannot travel.
    pub(crate) fn inspect(
        path: &Path,
        content: fn(&Metadata) -> C,
    ) -> Result<Option<Self>, FileError> {
        let metadata = fs::symlink_metadata(path).map_err(FileError::at(path))?;
        let node = if metadata.is_dir() {
            Self::Folder
        } else if metadata.is_symlink() {
            Self::Link {
                target: fs::read_link(path).map_err(FileError::at(path))?.into(),
            }
        } else if metadata.is_file() {
            Self::File {
                mode: metadata.permissions().mode() & 0o777,
                size: metadata.len(),
                content: content(&metadata),
            }
        } else {
            return Ok(None);
        };
        Ok(Some(node))
    }

    /// The length of a regular file, and `None` for anything else.
    pub(crate) fn file_size(&self) -> Option<u64> {
        match self {
            Self::File { size, .. } => Some(*size),
            Self::Folder | Self::Link { .. } => None,
        }
    }
}

/// A snapshot of a folder. It is itself stored and sent as a blob, so an unchanged tree costs one
/// digest.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Tree {
    /// All that is in the folder, sorted by path.
    pub entries: Vec<Entry<Digest>>,
}

/// A regular file of a [`Tree`].
#[derive(Debug, Clone, Copy)]
pub struct TreeFile<'a> {
    /// Its path below the tree's folder.
    pub path: &'a RelPath,
    /// The digest of its content.
    pub digest: Digest,
    /// Its length in bytes.
    pub size: u64,
}

impl Tree {
    /// Takes a snapshot of `paths` below `root`. They must be sorted, and include the folders that
    /// lead to each.
    pub fn capture(
        root: &Path,
        paths: Vec<RelPath>,
        digests: &mut Digests,
    ) -> Result<Self, CaptureError> {
        let mut found = Vec::new();
        for path in paths {
            if let Some(node) = Node::inspect(&root.join(&path), Stamp::of)? {
                found.push(Entry { path, node });
            }
        }
        // Before the hashing, which would take minutes.
        check_size(&found, MAX_SNAPSHOT_BYTES)?;

        let mut entries = Vec::with_capacity(found.len());
        for Entry { path, node } in found {
            let node = match node {
                Node::Folder => Node::Folder,
                Node::Link { target } => Node::Link { target },
                Node::File {
                    mode,
                    content: stamp,
                    ..
                } => {
                    let (content, size) = digests.of(stamp, || root.join(&path))?;
                    Node::File {
                        mode,
                        size,
                        content,
                    }
                }
            };
            entries.push(Entry { path, node });
        }
        Ok(Self { entries })
    }

    /// Whether it has so many files that it pays to remember what is known of them.
    pub fn is_large(&self) -> bool {
        self.entries.len() >= LARGE_TREE_ENTRIES
    }

    pub(crate) fn check_size(&self, max_bytes: u64) -> Result<(), SuiteTooLarge> {
        check_size(&self.entries, max_bytes.min(MAX_SNAPSHOT_BYTES))
    }

    /// The blob that stands for this tree.
    pub fn encode(&self) -> Result<Vec<u8>, FrameError> {
        frame::encode(self)
    }

    /// The size of all its files together.
    pub fn bytes(&self) -> u64 {
        total_size(&self.entries)
    }

    /// Its files, without the folders and links.
    pub fn regular_files(&self) -> impl Iterator<Item = TreeFile<'_>> {
        self.entries.iter().filter_map(|entry| match entry.node {
            Node::File { size, content, .. } => Some(TreeFile {
                path: &entry.path,
                digest: content,
                size,
            }),
            Node::Folder | Node::Link { .. } => None,
        })
    }
}

fn total_size<C>(entries: &[Entry<C>]) -> u64 {
    entries
        .iter()
        .filter_map(|entry| entry.node.file_size())
        .fold(0, u64::saturating_add)
}

fn check_size<C>(entries: &[Entry<C>], limit: u64) -> Result<(), SuiteTooLarge> {
    let count = entries.len();
    if count > MAX_SNAPSHOT_ENTRIES {
        return Err(SuiteTooLarge::Entries { count });
    }

    let bytes = total_size(entries);
    if bytes > limit
        && let Some(largest) = entries.iter().max_by_key(|entry| entry.node.file_size())
    {
        return Err(SuiteTooLarge::Bytes {
            bytes,
            limit,
            largest: largest.path.clone(),
        });
    }
    Ok(())
}
