use std::ffi::OsString;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::{BlobStore, Digest, FolderWriter, RelPath, at_path};
use crate::frame::{self, invalid};

/// Far above a large repository with its build output, and below what would stall every agent for an hour.
pub const MAX_SNAPSHOT_ENTRIES: usize = 500_000;
pub const MAX_SNAPSHOT_BYTES: u64 = 64 << 30;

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

impl Node<()> {
    /// What is at `path`, without following a link. `None` for sockets, pipes and devices, which cannot travel.
    pub fn inspect(path: &Path) -> io::Result<Option<Self>> {
        let metadata = fs::symlink_metadata(path).map_err(at_path(path))?;
        Ok(if metadata.is_dir() {
            Some(Self::Folder)
        } else if metadata.is_symlink() {
            Some(Self::Link { target: fs::read_link(path).map_err(at_path(path))?.into() })
        } else if metadata.is_file() {
            Some(Self::File { mode: metadata.permissions().mode() & 0o777, size: metadata.len(), content: () })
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
    /// Reads and hashes `paths`, which must be sorted and include the folders that lead to each.
    pub fn capture(root: &Path, paths: impl IntoIterator<Item = RelPath>) -> io::Result<Self> {
        let (mut found, mut entries) = (Vec::new(), Vec::new());
        for path in paths {
            found.extend(Node::inspect(&root.join(&path))?.map(|node| Entry { path, node }));
        }
        // Before the hashing, which would take minutes.
        check_size(&found, MAX_SNAPSHOT_BYTES)?;
        for Entry { path, node } in found {
            let full = root.join(&path);
            let node = match node {
                Node::Folder => Node::Folder,
                Node::Link { target } => Node::Link { target },
                Node::File { mode, .. } => {
                    let hashed = File::open(&full).and_then(|file| Digest::copy(file, io::sink()));
                    let (content, size) = hashed.map_err(at_path(&full))?;
                    Node::File { mode, size, content }
                }
            };
            entries.push(Entry { path, node });
        }
        Ok(Self { entries })
    }

    pub(super) fn check_size(&self, max_bytes: u64) -> io::Result<()> {
        check_size(&self.entries, max_bytes.min(MAX_SNAPSHOT_BYTES))
    }

    pub fn encode(&self) -> io::Result<Vec<u8>> {
        frame::encode(self)
    }

    /// Each file's path, digest and size.
    pub fn files(&self) -> impl Iterator<Item = (&RelPath, Digest, u64)> {
        self.entries.iter().filter_map(|entry| match entry.node {
            Node::File { size, content, .. } => Some((&entry.path, content, size)),
            _ => None,
        })
    }

    /// Makes a private, writable copy in the empty folder `root`. Fails with `InvalidData` if blobs were damaged;
    /// those have then been dropped from the store, so that another fetch mends it.
    pub fn materialise(&self, store: &BlobStore, root: &Path) -> io::Result<()> {
        let mut writer = FolderWriter::new(root);
        let mut damage = None;
        for entry in &self.entries {
            if let (Some(file), Node::File { content, size, .. }) = (writer.create(entry)?, &entry.node) {
                let copied = store.length(content).and_then(|length| match length > *size && store.contains(content) {
                    true => Err(io::Error::other("it is larger than the list of files says")),
                    false => store.copy_to(content, file),
                });
                match copied {
                    Err(error) if error.kind() == io::ErrorKind::InvalidData => damage = Some(error),
                    copied => copied.map_err(at_path(entry.path.as_path()))?,
                }
            }
        }
        damage.map_or(Ok(()), Err)
    }
}

fn check_size<C>(entries: &[Entry<C>], max_bytes: u64) -> io::Result<()> {
    let size = |entry: &Entry<C>| if let Node::File { size, .. } = entry.node { size } else { 0 };
    let bytes = entries.iter().map(size).fold(0, u64::saturating_add);
    let excess = match entries.iter().max_by_key(|entry| size(entry)) {
        _ if entries.len() > MAX_SNAPSHOT_ENTRIES => {
            format!("{} files and folders, over the limit of {MAX_SNAPSHOT_ENTRIES}", entries.len())
        }
        Some(largest) if bytes > max_bytes => {
            format!("{bytes} bytes, over the limit of {max_bytes}, and its largest file is {:?}", largest.path)
        }
        _ => return Ok(()),
    };
    Err(invalid(format!("the suite's folder has {excess}; `[fleet] exclude` leaves files out")))
}
