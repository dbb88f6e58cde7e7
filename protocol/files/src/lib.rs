//! Folders in transit.
//!
//! A suite goes out as a [`Tree`]: a list of entries whose contents travel by digest, and only if the other side's
//! [`BlobStore`] lacks them. Results come back as a [`Bundle`]: one compressed archive, since they are always new.
//! Both are written out by a [`FolderWriter`], the one place that turns a peer's paths into files.
//!
//! All of this is blocking code over `Read` and `Write`, and knows nothing of the network.

mod blobs;
pub mod bundle;
mod digests;
mod file_error;
pub mod frame;
pub mod pipe;
mod replica;
mod state_folder;
#[cfg(test)]
mod tests;
mod transfer;
mod tree;
mod writer;

use std::path::Path;
use std::{fs, io};

pub use blobs::{BlobStore, Hold};
pub use bundle::{MAX_BUNDLE_BYTES, Packing};
pub use digests::Digests;
pub use file_error::FileError;
use relux_model::{Bundle, Digest, RelPath};
pub use replica::Replica;
pub use state_folder::claim_state_folder;
pub use transfer::{BlobSource, fetch, serve};
pub use tree::{Entry, MAX_SNAPSHOT_BYTES, MAX_SNAPSHOT_ENTRIES, Node, Tree};
pub use writer::{FolderWriter, copy_folder, remove_folder};

/// zstd's fastest standard level: a fleet's network is seldom slower than this compresses.
const COMPRESSION: i32 = 1;

/// A transfer of more than this goes on where it was cut off. A smaller one is not worth a round trip to ask.
const RESUMABLE: u64 = 1 << 20;

/// Drops the first bytes that are written to it, which the other side has already.
pub struct Skipping<W> {
    left: u64,
    to: W,
}

impl<W> Skipping<W> {
    pub fn new(bytes: u64, to: W) -> Self {
        Self { left: bytes, to }
    }
}

impl<W: io::Write> io::Write for Skipping<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let skipped = self.left.min(bytes.len() as u64);
        self.left -= skipped;
        self.to
            .write_all(&bytes[skipped as usize..])
            .map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.to.flush()
    }
}

/// Adds the path to an I/O error, which does not carry one.
pub fn at_path(path: &Path) -> impl FnOnce(io::Error) -> io::Error + '_ {
    move |error| io::Error::new(error.kind(), format!("{}: {error}", path.display()))
}

/// Writes a file that only its owner may read. A reader sees the old content or the new, never a part.
pub fn write_private(path: &Path, content: &[u8]) -> io::Result<()> {
    let write = || {
        let folder = path.parent().unwrap_or(Path::new("."));
        fs::create_dir_all(folder)?;
        let mut file = tempfile::NamedTempFile::new_in(folder)?;
        io::Write::write_all(&mut file, content)?;
        file.as_file().sync_all()?;
        file.persist(path)?;
        Ok(())
    };
    write().map_err(at_path(path))
}
