use std::collections::HashSet;
use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;

use super::{Entry, Node, RelPath, at_path};
use crate::frame::invalid;

/// Creates a peer's entries below a folder, and nowhere else.
///
/// An entry's parent must be a folder that this writer made, and nothing is ever replaced. So no write goes through
/// a link, whether the peer sent that link or it was there before.
pub struct FolderWriter<'a> {
    root: &'a Path,
    folders: HashSet<RelPath>,
}

impl<'a> FolderWriter<'a> {
    pub fn new(root: &'a Path) -> Self {
        Self {
            root,
            folders: HashSet::new(),
        }
    }

    /// For an entry that has been found in place.
    pub(super) fn adopt<C>(&mut self, entry: &Entry<C>) {
        self.folders
            .extend(matches!(entry.node, Node::Folder).then(|| entry.path.clone()));
    }

    /// Returns the new, empty file if the entry is one.
    pub fn create<C>(&mut self, entry: &Entry<C>) -> io::Result<Option<File>> {
        if entry
            .path
            .parent()
            .is_some_and(|parent| !self.folders.contains(&parent))
        {
            return Err(invalid(format!(
                "{:?} is not inside a folder that was sent before it",
                entry.path
            )));
        }
        let full = self.root.join(&entry.path);
        let created = match &entry.node {
            Node::Folder => fs::create_dir(&full).map(|()| {
                self.folders.insert(entry.path.clone());
                None
            }),
            Node::Link { target } => symlink(target, &full).map(|()| None),
            Node::File { mode, .. } => File::create_new(&full).and_then(|file| {
                file.set_permissions(Permissions::from_mode(file_mode(*mode)))?;
                Ok(Some(file))
            }),
        };
        created.map_err(at_path(&full))
    }
}

/// Writable by its owner, and never setuid.
pub(super) fn file_mode(sent: u32) -> u32 {
    sent & 0o777 | 0o600
}

/// Links stay links. Sockets and pipes are left out. What is in the way is replaced, and never followed.
pub fn copy_folder(
    from: &Path,
    to: &Path,
    copy_file: fn(&Path, &Path) -> io::Result<()>,
) -> io::Result<()> {
    let mut pending = vec![(from.to_owned(), to.to_owned())];
    while let Some((from, to)) = pending.pop() {
        fs::create_dir_all(&to).map_err(at_path(&to))?;
        for entry in fs::read_dir(&from).map_err(at_path(&from))? {
            let entry = entry?;
            let (kind, from, to) = (entry.file_type()?, entry.path(), to.join(entry.file_name()));
            let _ = fs::remove_file(&to);
            if kind.is_dir() {
                pending.push((from, to));
            } else if kind.is_symlink() {
                symlink(fs::read_link(&from)?, &to).map_err(at_path(&to))?;
            } else if kind.is_file() {
                copy_file(&from, &to).map_err(at_path(&from))?;
            }
        }
    }
    Ok(())
}

/// Removes a folder that tests have written to, even if they left parts of it read-only.
pub fn remove_folder(path: &Path) -> io::Result<()> {
    match fs::remove_dir_all(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
            let mut folders = vec![path.to_owned()];
            while let Some(folder) = folders.pop() {
                fs::set_permissions(&folder, Permissions::from_mode(0o700))?;
                for entry in fs::read_dir(&folder)? {
                    let entry = entry?;
                    if entry.file_type()?.is_dir() {
                        folders.push(entry.path());
                    }
                }
            }
            fs::remove_dir_all(path)
        }
        removed => removed,
    }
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
        let (root, outside) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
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
