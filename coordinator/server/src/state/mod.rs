//! The coordinator's state folder. `docs/operating.md` lists what is in it.

mod database;
mod insights;
mod runs;
mod tokens;

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use relux_files::{BlobStore, at_path, claim_state_folder, remove_folder, write_private};
use relux_wire::net::Identity;
use rusqlite::Connection;

pub(crate) use insights::Insights;
pub(crate) use runs::{NewRun, StoredRun};
pub(crate) use tokens::{crew_name, crew_of};

const FORMAT_VERSION: u32 = 1;
const KEY_FILE: &str = "key.der";
const DATABASE_FILE: &str = "state.sqlite";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Durability {
    /// What has been acknowledged survives a power cut.
    Lasting,
    /// For a fleet that ends with its one run.
    ThrowAway,
}

/// Its methods block.
pub struct State {
    folder: PathBuf,
    durability: Durability,
    pub(crate) identity: Identity,
    /// The files of suites.
    pub(crate) blobs: BlobStore,
    database: Mutex<Connection>,
    _lock: File,
}

impl State {
    /// Opens the folder for this process alone. The first time, it makes the key and a token for each role.
    pub fn open(folder: &Path, durability: Durability) -> Result<Self> {
        let lock = claim_state_folder(folder, "coordinator", FORMAT_VERSION)?;
        let (key, database) = (folder.join(KEY_FILE), folder.join(DATABASE_FILE));
        if !key.exists() && !database.exists() {
            write_private(&key, Identity::generate()?.key())?;
        }
        let damaged = |file: &Path| {
            format!(
                "cannot use {}; restore it, or start with a new state folder",
                file.display()
            )
        };
        let state = Self {
            folder: folder.to_owned(),
            durability,
            identity: fs::read(&key)
                .and_then(Identity::from_key)
                .with_context(|| damaged(&key))?,
            blobs: BlobStore::open(&folder.join("blobs"))?,
            database: Mutex::new(
                database::open(&database, durability).with_context(|| damaged(&database))?,
            ),
            _lock: lock,
        };
        state.create_missing_tokens()?;
        state.tidy_run_folders()?;
        Ok(state)
    }

    /// An empty folder, for files that need not outlast this process.
    pub(crate) fn clear_scratch(&self) -> Result<PathBuf> {
        let folder = self.folder.join("scratch");
        remove_folder(&folder)
            .and_then(|()| fs::create_dir(&folder))
            .map_err(at_path(&folder))?;
        Ok(folder)
    }

    fn database(&self) -> MutexGuard<'_, Connection> {
        self.database.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Since 1970. No other host's clock is ever compared with it.
pub(crate) fn wall_clock() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}
