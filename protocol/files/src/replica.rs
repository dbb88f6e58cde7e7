//! A private, writable copy of a tree, which can be made true again after tests have run in it.

use std::collections::HashMap;
use std::fs::{self, DirEntry, Metadata};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use super::digests::Stamp;
use super::writer::file_mode;
use super::{BlobStore, Digest, Digests, FolderWriter, Node, Tree, at_path, remove_folder};

/// What is known of one folder, wherever that is moved.
#[derive(Debug)]
pub struct Replica {
    digests: Digests,
    /// The mode and owner of a folder that nobody has touched.
    new_folder: [u32; 3],
}

fn rights(found: &Metadata) -> [u32; 3] {
    [found.mode(), found.uid(), found.gid()]
}

impl Replica {
    pub fn create(root: &Path) -> io::Result<Self> {
        let made = fs::create_dir(root)
            .and_then(|()| root.symlink_metadata())
            .map_err(at_path(root))?;
        Ok(Self {
            digests: Digests::default(),
            new_folder: rights(&made),
        })
    }

    /// Makes `root` hold just `tree`. Fails with `InvalidData` if blobs were damaged; those have then been dropped from
    /// the store, so that another fetch mends it.
    pub fn fill(&mut self, root: &Path, tree: &Tree, store: &BlobStore) -> io::Result<()> {
        let (mut writer, mut damage) = (FolderWriter::new(root), None);
        for (entry, is_there) in tree.entries.iter().zip(self.strip(root, tree)?) {
            if is_there {
                writer.adopt(entry);
            } else if let (Some(file), Node::File { content, size, .. }) =
                (writer.create(entry)?, &entry.node)
            {
                let copied = store.length(content).and_then(|length| {
                    match length > *size && store.contains(content) {
                        true => Err(io::Error::other("it is larger than the list of files says")),
                        false => store.copy_to(content, &file),
                    }
                });
                match copied.and_then(|()| file.metadata()) {
                    Err(error) if error.kind() == io::ErrorKind::InvalidData => {
                        damage = Some(error)
                    }
                    written => self
                        .digests
                        .note(Stamp::of(&written.map_err(at_path(entry.path.as_path()))?)),
                }
            }
        }
        damage.map_or(Ok(()), Err)
    }

    /// Removes all that is not as in `tree`, or has been touched. Returns, for each of its entries, whether it is left.
    /// Nothing else may be writing to the folder.
    pub fn strip(&mut self, root: &Path, tree: &Tree) -> io::Result<Vec<bool>> {
        if rights(&root.symlink_metadata()?) != self.new_folder {
            return Err(io::Error::other(format!(
                "{} has been tampered with",
                root.display()
            )));
        }
        let paths = tree
            .entries
            .iter()
            .map(|entry| entry.path.as_path().as_os_str().as_bytes());
        let positions: HashMap<&[u8], usize> = paths.zip(0..).collect();
        let (mut is_left, mut folders) = (
            vec![false; tree.entries.len()],
            vec![(root.to_owned(), Vec::new())],
        );
        while let Some((folder, mut path)) = folders.pop() {
            let stem = path.len();
            for found in fs::read_dir(&folder).map_err(at_path(&folder))? {
                let found = found?;
                path.truncate(stem);
                path.extend(found.file_name().as_bytes());
                let position = positions
                    .get(&path[..])
                    .filter(|&&at| self.is_intact(&found, &tree.entries[at].node));
                position.into_iter().for_each(|&at| is_left[at] = true);
                match (position, found.file_type()?.is_dir()) {
                    (Some(_), true) => folders.push((found.path(), [&path[..], b"/"].concat())),
                    (Some(_), false) => {}
                    (None, true) => remove_folder(&found.path())?,
                    (None, false) => fs::remove_file(found.path())?,
                }
            }
        }
        self.digests.forget_unused();
        Ok(is_left)
    }

    fn is_intact(&mut self, found: &DirEntry, wanted: &Node<Digest>) -> bool {
        found.metadata().is_ok_and(|metadata| match wanted {
            Node::Folder => rights(&metadata) == self.new_folder,
            Node::Link { target } => {
                fs::read_link(found.path()).is_ok_and(|it| it.as_os_str() == target)
            }
            Node::File {
                mode,
                size,
                content,
            } => {
                let stamp = Stamp::of(&metadata);
                (metadata.is_file()
                    && metadata.nlink() == 1
                    && metadata.mode() & 0o7777 == file_mode(*mode))
                    && self.digests.knows(&stamp)
                    && self
                        .digests
                        .of(stamp, || found.path())
                        .is_ok_and(|held| held == (*content, *size))
            }
        })
    }
}
