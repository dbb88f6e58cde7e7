//! What can go wrong with the state folder.

use std::io;
use std::path::PathBuf;

use relux_files::{FileError, StateFolderError};

use super::{DatabaseError, TokenError};

const REMEDY: &str = "restore it, or start with a new state folder";

/// Why the state could not be opened, read or changed.
#[derive(Debug, thiserror::Error)]
pub enum StateError {
    /// The folder is not this process's to use.
    #[error(transparent)]
    Folder(#[from] StateFolderError),
    /// The coordinator's key is missing or damaged.
    #[error("cannot use {}; {REMEDY}: {cause}", path.display())]
    UnusableKey {
        /// The key's file.
        path: PathBuf,
        /// What is wrong with it.
        cause: io::Error,
    },
    /// The database could not be opened, or brought up to date.
    #[error("cannot use {}; {REMEDY}: {cause}", path.display())]
    UnusableDatabase {
        /// The database's file.
        path: PathBuf,
        /// What is wrong with it.
        cause: DatabaseError,
    },
    /// A file in the folder could not be read or written.
    #[error(transparent)]
    File(#[from] FileError),
    /// A query failed.
    #[error(transparent)]
    Query(#[from] rusqlite::Error),
    /// A plan, job or event could not be written as JSON, or read back.
    #[error(transparent)]
    Json(#[from] serde_json::Error),
    /// The system could not make a new key or secret.
    #[error(transparent)]
    Generate(io::Error),
    /// A token does not hold, or cannot be created or revoked.
    #[error(transparent)]
    Token(#[from] TokenError),
    /// The thread that was working on the state panicked or was stopped.
    #[error(transparent)]
    Interrupted(#[from] tokio::task::JoinError),
}
