use std::ffi::OsString;
use std::fs::{self, Metadata};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::digests::Stamp;
use super::{Digest, Digests, RelPath, at_path};
use crate::frame::{self, invalid};

/// Far above a large repository with its build output, and below what would stall every agent for an hour.
pub const MAX_SNAPSHOT_ENTRIES: usize = 500_000;
pub const MAX_SNAPSHOT_BYTES: u64 = 64 << 30;

const LARGE: usize = 250;

/// One thing in a folder. `C` stands for a file's content.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Entry<C> {
    pub path: RelPath,
    pub node: Node<C>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Node<C> {
    Folder,
    File { mode: u32, size: u64, content: C },
    Link { target: OsString },
}

impl<C> Node<C> {
    /// What is at `path`, without following a link. `None` for sockets, pipes and devices, which cannot travel.
    pub(super) fn inspect(path: &Path, content: fn(&Metadata) -> C) -> io::Result<Option<Self>> {
        let metadata = fs::symlink_metadata(path).map_err(at_path(path))?;
        Ok(if metadata.is_dir() {
            Some(Self::Folder)
        } else if metadata.is_symlink() {
            Some(Self::Link {
                target: fs::read_link(path).map_err(at_path(path))?.into(),
            })
        } else if metadata.is_file() {
            Some(Self::File {
                mode: metadata.permissions().mode() & 0o777,
                size: metadata.len(),
                content: content(&metadata),
            })
        } else {
            None
        })
    }
}

/// A snapshot of a folder. It is itself stored and sent as a blob, so an unchanged tree costs one digest.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Tree {
    /// Sorted by path.
    pub entries: Vec<Entry<Digest>>,
}

impl Tree {
    /// `paths` must be sorted, and include the folders that lead to each.
    pub fn capture(root: &Path, paths: Vec<RelPath>, digests: &mut Digests) -> io::Result<Self> {
        let (mut found, mut entries) = (Vec::new(), Vec::new());
        for path in paths {
            found.extend(
                Node::inspect(&root.join(&path), Stamp::of)?.map(|node| Entry { path, node }),
            );
        }
        // Before the hashing, which would take minutes.
        check_size(&found, MAX_SNAPSHOT_BYTES)?;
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
        self.entries.len() >= LARGE
    }

    pub(super) fn check_size(&self, max_bytes: u64) -> io::Result<()> {
        check_size(&self.entries, max_bytes.min(MAX_SNAPSHOT_BYTES))
    }

    pub fn encode(&self) -> io::Result<Vec<u8>> {
        frame::encode(self)
    }

    pub fn bytes(&self) -> u64 {
        self.files()
            .map(|(.., size)| size)
            .fold(0, u64::saturating_add)
    }

    /// Each file's path, digest and size.
    pub fn files(&self) -> impl Iterator<Item = (&RelPath, Digest, u64)> {
        self.entries.iter().filter_map(|entry| match entry.node {
            Node::File { size, content, .. } => Some((&entry.path, content, size)),
            _ => None,
        })
    }
}

fn check_size<C>(entries: &[Entry<C>], max_bytes: u64) -> io::Result<()> {
    let size = |entry: &Entry<C>| {
        if let Node::File { size, .. } = entry.node {
            size
        } else {
            0
        }
    };
    let bytes = entries.iter().map(size).fold(0, u64::saturating_add);
    let excess = match entries.iter().max_by_key(|entry| size(entry)) {
        _ if entries.len() > MAX_SNAPSHOT_ENTRIES => {
            format!(
                "{} files and folders, over the limit of {MAX_SNAPSHOT_ENTRIES}",
                entries.len()
            )
        }
        Some(largest) if bytes > max_bytes => {
            format!(
                "{bytes} bytes, over the limit of {max_bytes}, and its largest file is {:?}",
                largest.path
            )
        }
        _ => return Ok(()),
    };
    Err(invalid(format!(
        "the suite's folder has {excess}; `[fleet] exclude` leaves files out"
    )))
}
