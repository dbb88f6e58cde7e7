//! The one place that turns a peer's paths into files.

use std::collections::HashSet;
use std::fs::{self, File, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;

use relux_model::RelPath;

use crate::{Entry, FileError, Node};

/// Why a peer's entry could not be created.
#[derive(Debug, thiserror::Error)]
pub enum EntryError {
    /// The peer did not send the entry's parent as a folder.
    #[error("{path:?} is not inside a folder that was sent before it")]
    NoParent {
        /// The entry's path.
        path: RelPath,
    },
    /// The system would not create it, perhaps because something is there already.
    #[error(transparent)]
    File(#[from] FileError),
}

/// Creates a peer's entries below a folder, and nowhere else.
///
/// An entry's parent must be a folder that this writer made, and nothing is ever replaced. So no
/// write goes through a link, whether the peer sent that link or it was there before.
pub struct FolderWriter<'a> {
    root: &'a Path,
    folders: HashSet<RelPath>,
}

impl<'a> FolderWriter<'a> {
    /// A writer for the folder `root`, which must exist.
    pub fn new(root: &'a Path) -> Self {
        Self {
            root,
            folders: HashSet::new(),
        }
    }

    /// Treats an entry that has been found in place as if this writer had made it.
    pub(crate) fn adopt<C>(&mut self, entry: &Entry<C>) {
        if matches!(entry.node, Node::Folder) {
            self.folders.insert(entry.path.clone());
        }
    }

    /// Creates an entry. If it is a file, this returns the new, empty file.
    pub fn create<C>(&mut self, entry: &Entry<C>) -> Result<Option<File>, EntryError> {
        if let Some(parent) = entry.path.parent()
            && !self.folders.contains(&parent)
        {
            let path = entry.path.clone();
            return Err(EntryError::NoParent { path });
        }

        let full = self.root.join(&entry.path);
        match &entry.node {
            Node::Folder => {
                fs::create_dir(&full).map_err(FileError::at(&full))?;
                self.folders.insert(entry.path.clone());
                Ok(None)
            }
            Node::Link { target } => {
                symlink(target, &full).map_err(FileError::at(&full))?;
                Ok(None)
            }
            Node::File { mode, .. } => {
                let file = File::create_new(&full).map_err(FileError::at(&full))?;
                file.set_permissions(Permissions::from_mode(file_mode(*mode)))
                    .map_err(FileError::at(&full))?;
                Ok(Some(file))
            }
        }
    }
}

/// The mode that a file gets here: writable by its owner, and never setuid.
pub(crate) fn file_mode(sent: u32) -> u32 {
    sent & 0o777 | 0o600
}

#[cfg(test)]
mod tests {
    use super::*;

    fn entry(path: &str, node: Node<()>) -> Entry<()> {
        Entry {
            path: RelPath::new(path).unwrap(),
            node,
        }
    }

    const FILE: Node<()> = Node::File {
        mode: 0o4755,
        size: 0,
        content: (),
    };

    #[test]
    fn nothing_is_written_through_a_link() {
        let root = tempfile::tempdir().unwrap();
        let outside = tempfile::tempdir().unwrap();
        let mut writer = FolderWriter::new(root.path());
        writer
            .create(&entry(
                "door",
                Node::Link {
                    target: outside.path().into(),
                },
            ))
            .unwrap();
        writer
            .create(&entry(
                "trap",
                Node::Link {
                    target: outside.path().join("x").into(),
                },
            ))
            .unwrap();

        assert!(writer.create(&entry("door/x", FILE)).is_err());
        assert!(writer.create(&entry("door", Node::Folder)).is_err());
        assert!(writer.create(&entry("door/x", FILE)).is_err());
        assert!(writer.create(&entry("trap", FILE)).is_err());
        assert_eq!(fs::read_dir(outside.path()).unwrap().count(), 0);
    }

    #[test]
    fn run_bits_are_kept_and_setuid_is_not() {
        let root = tempfile::tempdir().unwrap();
        let file = FolderWriter::new(root.path())
            .create(&entry("tool", FILE))
            .unwrap()
            .unwrap();
        assert_eq!(
            file.metadata().unwrap().permissions().mode() & 0o7777,
            0o755
        );
    }
}
