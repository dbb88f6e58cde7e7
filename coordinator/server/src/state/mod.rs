//! The coordinator's state folder. `docs/operating.md` lists what is in it.

mod database;
mod error;
mod events;
mod insights;
mod memos;
mod pruning;
mod runs;
mod status;
#[cfg(test)]
mod tests;
mod tokens;

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard};

use relux_files::{BlobStore, FileError, claim_state_folder, remove_folder, write_private};
use relux_wire::net::Identity;
use rusqlite::Connection;

use crate::util::lock;
pub use database::DatabaseError;
pub use error::StateError;
pub(crate) use insights::{FlakyTest, HostFailures, Insights, SlowTest};
pub(crate) use runs::{NewRun, RunRecord};
use status::EndingCache;
pub(crate) use status::read_report_options;
pub use tokens::TokenError;
pub(crate) use tokens::{pool_name, pool_of};

/// The version of the folder's layout.
const FORMAT_VERSION: u32 = 1;
const KEY_FILE: &str = "key.der";
const DATABASE_FILE: &str = "state.sqlite";

/// How hard the state tries to survive a failure of its machine.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Durability {
    /// What has been acknowledged survives a power cut.
    Lasting,
    /// Nothing is synced to the disk. This is for a fleet that ends with its one run.
    ThrowAway,
}

/// All that a coordinator keeps across restarts: its key, tokens, runs and files.
///
/// Its methods block.
pub struct State {
    folder: PathBuf,
    durability: Durability,
    pub(crate) identity: Identity,
    /// The files of suites.
    pub(crate) blobs: BlobStore,
    database: Mutex<Connection>,
    endings: EndingCache,
    /// Keeps other processes out of the folder.
    _lock: File,
}

impl State {
    /// Opens the folder for this process alone. The first time, it makes the key and a token for
    /// each role.
    pub fn open(folder: &Path, durability: Durability) -> Result<Self, StateError> {
        let lock = claim_state_folder(folder, "coordinator", FORMAT_VERSION)?;
        let key_file = folder.join(KEY_FILE);
        let database_file = folder.join(DATABASE_FILE);

        // A new key beside an old database would silently void every token.
        if !key_file.exists() && !database_file.exists() {
            let identity = Identity::generate().map_err(StateError::Generate)?;
            write_private(&key_file, identity.key())?;
        }
        let identity = fs::read(&key_file)
            .and_then(Identity::from_key)
            .map_err(|cause| StateError::UnusableKey {
                path: key_file,
                cause,
            })?;

        let blobs = BlobStore::open(&folder.join("blobs"))?;
        let database = database::open(&database_file, durability).map_err(|cause| {
            StateError::UnusableDatabase {
                path: database_file,
                cause,
            }
        })?;

        let state = Self {
            folder: folder.to_owned(),
            durability,
            identity,
            blobs,
            database: Mutex::new(database),
            endings: EndingCache::default(),
            _lock: lock,
        };
        state.create_missing_tokens()?;
        state.tidy_run_folders()?;
        Ok(state)
    }

    /// Gives an empty folder, for files that need not outlast this process.
    pub(crate) fn clear_scratch(&self) -> Result<PathBuf, FileError> {
        let folder = self.folder.join("scratch");
        remove_folder(&folder).map_err(FileError::at(&folder))?;
        fs::create_dir(&folder).map_err(FileError::at(&folder))?;
        Ok(folder)
    }

    fn database(&self) -> MutexGuard<'_, Connection> {
        lock(&self.database)
    }
}
