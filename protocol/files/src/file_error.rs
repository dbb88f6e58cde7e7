//! An I/O error that knows its path.

use std::io;
use std::path::{Path, PathBuf};

use relux_model::{Blame, Fault};

/// The system could not read, write or list a file or folder.
#[derive(Debug, thiserror::Error)]
#[error("{}: {cause}", path.display())]
pub struct FileError {
    /// The file or folder.
    pub path: PathBuf,
    /// What the system said.
    pub cause: io::Error,
}

impl FileError {
    /// Makes the argument for `map_err`: `fs::read(path).map_err(FileError::at(path))`.
    pub fn at(path: &Path) -> impl FnOnce(io::Error) -> Self + '_ {
        move |cause| Self {
            path: path.to_owned(),
            cause,
        }
    }
}

/// Whether the system has refused a write because the disk, or the user's quota on it, is full.
pub fn is_out_of_room(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded
    )
}

/// A caller that knows the file to be the suite's own wraps this in an error that says so.
impl Blame for FileError {
    fn fault(&self) -> Fault {
        Fault::Host
    }
}

/// For code that implements `Read` or `Write`.
impl From<FileError> for io::Error {
    fn from(error: FileError) -> Self {
        Self::new(error.cause.kind(), error)
    }
}
