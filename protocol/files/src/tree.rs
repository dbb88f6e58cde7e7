//! A snapshot of a folder, as a list of entries.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::fs::{self, Metadata};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use relux_model::{Digest, RelPath};
use serde::{Deserialize, Serialize};

use crate::digests::Stamp;
use crate::frame::{self, FrameError};
use crate::{Attributes, Digests, FileError};

/// The most files and folders in a snapshot. That is far above a large repository with its build
/// output, and below what would stall every agent for an hour.
pub const MAX_SNAPSHOT_ENTRIES: usize = 500_000;

/// The most bytes in a snapshot, chosen as [`MAX_SNAPSHOT_ENTRIES`] is.
pub const MAX_SNAPSHOT_BYTES: u64 = 64 << 30;

/// The number of entries from which a tree counts as large.
const LARGE_TREE_ENTRIES: usize = 250;

/// How many files or folders a refusal names.
const LARGEST_NAMED: usize = 5;

/// A suite's folder is over a limit.
#[derive(Debug, thiserror::Error)]
pub enum SuiteTooLarge {
    /// It has more than [`MAX_SNAPSHOT_ENTRIES`] entries.
    #[error(
        "the suite's folder has {count} files and folders, over the limit of \
         {MAX_SNAPSHOT_ENTRIES}, and most are in {}; `[fleet] exclude` leaves files out",
        fullest.join(", ")
    )]
    Entries {
        /// The number of files and folders.
        count: usize,
        /// The folders that hold the most, each with its number.
        fullest: Vec<String>,
    },
    /// Its files come to too many bytes.
    #[error(
        "the suite's folder has {bytes} bytes, over the limit of {limit}, and its largest files \
         are {}; `[fleet] exclude` leaves files out",
        largest.join(", ")
    )]
    Bytes {
        /// The size of all its files together.
        bytes: u64,
        /// The most bytes that were allowed.
        limit: u64,
        /// Its largest files, each with its size.
        largest: Vec<String>,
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
    pub fn inspect(path: &Path, content: fn(&Metadata) -> C) -> Result<Option<Self>, FileError> {
        let metadata = fs::symlink_metadata(path).map_err(FileError::at(path))?;
        Self::described_by(&metadata, path, content)
    }

    fn described_by(
        metadata: &Metadata,
        path: &Path,
        content: fn(&Metadata) -> C,
    ) -> Result<Option<Self>, FileError> {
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
                content: content(metadata),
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
    /// One for each entry, or none if the first release took the snapshot. They are a second frame
    /// of the blob, which that release does not read.
    #[serde(skip)]
    pub attributes: Vec<Attributes>,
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
        let mut attributes = Vec::new();
        for path in paths {
            let full = root.join(&path);
            let metadata = fs::symlink_metadata(&full).map_err(FileError::at(&full))?;
            if let Some(node) = Node::described_by(&metadata, &full, Stamp::of)? {
                found.push(Entry { path, node });
                attributes.push(Attributes::of(&metadata));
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
        Ok(Self {
            entries,
            attributes,
        })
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
        let mut blob = frame::encode(self)?;
        if !self.attributes.is_empty() {
            blob.extend(frame::encode(&self.attributes)?);
        }
        if blob.len() > frame::MAX_FRAME {
            return Err(FrameError::TooLarge {
                length: blob.len(),
                limit: frame::MAX_FRAME,
            });
        }
        Ok(blob)
    }

    /// The reverse of [`Self::encode`].
    pub(crate) fn decode(mut blob: &[u8]) -> Result<Self, FrameError> {
        let mut tree: Self = frame::read_message(&mut blob)?;
        if !blob.is_empty() {
            tree.attributes = frame::read_message(&mut blob)?;
            if tree.attributes.len() != tree.entries.len() {
                return Err(FrameError::TrailingBytes);
            }
        }
        Ok(tree)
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
        let fullest = fullest_folders(entries);
        return Err(SuiteTooLarge::Entries { count, fullest });
    }

    let bytes = total_size(entries);
    if bytes > limit {
        let largest = largest_files(entries);
        return Err(SuiteTooLarge::Bytes {
            bytes,
            limit,
            largest,
        });
    }
    Ok(())
}

fn largest_files<C>(entries: &[Entry<C>]) -> Vec<String> {
    let mut files = Vec::new();
    for entry in entries {
        if let Some(size) = entry.node.file_size() {
            files.push((Reverse(size), &entry.path));
        }
    }
    files.sort_unstable();
    files.truncate(LARGEST_NAMED);
    files
        .iter()
        .map(|(Reverse(size), path)| format!("{path:?} ({size} bytes)"))
        .collect()
}

/// The entries of the root that have the most below them.
fn fullest_folders<C>(entries: &[Entry<C>]) -> Vec<String> {
    let mut counts: HashMap<&OsStr, usize> = HashMap::new();
    for top in entries
        .iter()
        .filter_map(|entry| entry.path.as_path().iter().next())
    {
        *counts.entry(top).or_default() += 1;
    }
    let mut folders = Vec::from_iter(
        counts
            .into_iter()
            .map(|(name, count)| (Reverse(count), name)),
    );
    folders.sort_unstable();
    folders.truncate(LARGEST_NAMED);
    folders
        .iter()
        .map(|(Reverse(count), name)| format!("{name:?} ({count})"))
        .collect()
}
