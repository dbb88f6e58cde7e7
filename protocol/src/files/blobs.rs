use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use super::{Digest, Tree, at_path, remove_folder};
use crate::frame::{self, invalid};

/// File contents on disk, named by digest. A blob appears whole or not at all, and is checked whenever it is read.
#[derive(Debug, Clone)]
pub struct BlobStore {
    folder: PathBuf,
    incoming: PathBuf,
}

impl BlobStore {
    /// Opens the store in `folder`, which no other process may be using, and drops unfinished transfers.
    pub fn open(folder: &Path) -> io::Result<Self> {
        let incoming = folder.join("incoming");
        remove_folder(&incoming).and_then(|()| fs::create_dir_all(&incoming)).map_err(at_path(folder))?;
        Ok(Self { folder: folder.to_owned(), incoming })
    }

    fn path(&self, digest: &Digest) -> PathBuf {
        self.folder.join(digest.to_string())
    }

    pub fn contains(&self, digest: &Digest) -> bool {
        self.path(digest).is_file()
    }

    pub(super) fn length(&self, digest: &Digest) -> io::Result<u64> {
        let path = self.path(digest);
        Ok(fs::metadata(&path).map_err(at_path(&path))?.len())
    }

    /// Stores all of `content`, if it has this digest.
    pub fn insert(&self, digest: &Digest, content: impl Read) -> io::Result<()> {
        let mut file = tempfile::NamedTempFile::new_in(&self.incoming)?;
        if Digest::copy(content, &mut file)?.0 != *digest {
            return Err(invalid("a file was cut short or changed on the way"));
        }
        file.persist(self.path(digest))?;
        Ok(())
    }

    /// Copies a blob out. A damaged one is dropped from the store, and gives an `InvalidData` error.
    pub fn copy_to(&self, digest: &Digest, to: impl Write) -> io::Result<()> {
        let path = self.path(digest);
        let file = File::open(&path).map_err(|error| invalid(format!("{}: {error}", path.display())))?;
        if Digest::copy(file, to)?.0 != *digest {
            fs::remove_file(&path).map_err(at_path(&path))?;
            return Err(invalid(format!("{} was damaged, and has been dropped", path.display())));
        }
        Ok(())
    }

    pub fn tree(&self, digest: &Digest) -> io::Result<Tree> {
        if self.length(digest)? > frame::MAX_FRAME as u64 {
            return Err(invalid("the list of files is too large"));
        }
        let mut encoded = Vec::new();
        self.copy_to(digest, &mut encoded)?;
        frame::read(&mut &encoded[..])
    }
}
