//! Keeps an area's records in SQLite, one row for each job. Several processes write it at once.

use std::collections::BTreeMap;
use std::error::Error;
use std::fs::{self, File, TryLockError};
use std::path::{Path, PathBuf};
use std::time::Duration;

use relux_files::FileError;
use rusqlite::{Connection, Params, Row, Transaction, TransactionBehavior};

use super::{COMPLETED, JobKey, JobRecord};
use crate::own_folder;

const FORMAT_VERSION: u32 = 1;

/// How long to wait for another process that is writing.
const BUSY_TIMEOUT: Duration = Duration::from_secs(60);

/// A record is JSON, so that a field added with a default needs no migration. SQLite stores this
/// text, its line breaks included.
const SCHEMA: &str = "CREATE TABLE IF NOT EXISTS jobs (
    id INTEGER PRIMARY KEY, target TEXT NOT NULL, run TEXT NOT NULL, test TEXT NOT NULL, \
    item TEXT NOT NULL,
    json TEXT NOT NULL, UNIQUE (test, item, target, run)) STRICT";

const UPSERT: &str = "INSERT INTO jobs (test, item, target, run, json) VALUES (?, ?, ?, ?, ?) \
    ON CONFLICT DO UPDATE SET json = excluded.json";

const DELETE: &str = "DELETE FROM jobs WHERE test = ? AND item = ? AND target = ? AND run = ?";

/// Why an area's records cannot be read or written.
#[derive(Debug, thiserror::Error)]
pub enum RecordsError {
    /// The store cannot be opened.
    #[error("cannot use the records in {}: {cause}", folder.display())]
    Open {
        /// The folder that holds it.
        folder: PathBuf,
        /// What went wrong.
        cause: Box<RecordsError>,
    },
    /// The store has a format that this build does not know.
    #[error("a later version of relux wrote them")]
    LaterVersion,
    /// The job of this name is running, but its record is gone.
    #[error("the record of {0} has been removed")]
    Removed(String),
    /// SQLite has failed.
    #[error("{}", with_error_code(.0))]
    Database(rusqlite::Error),
    /// A row does not hold a record.
    #[error(transparent)]
    Json(#[from] serde_json::Error),
    /// A file beside the database cannot be written.
    #[error(transparent)]
    File(#[from] FileError),
}

// `#[from]` would make SQLite's error a source too, and callers would print it twice.
impl From<rusqlite::Error> for RecordsError {
    fn from(error: rusqlite::Error) -> Self {
        Self::Database(error)
    }
}

/// SQLite's message, and then its error code, which rusqlite gives as the source.
fn with_error_code(error: &rusqlite::Error) -> String {
    match error.source() {
        Some(code) => format!("{error}: {code}"),
        None => error.to_string(),
    }
}

/// What names a run in an area.
#[derive(Debug, PartialEq)]
pub struct RunName {
    /// The value of `-target`.
    pub target: String,
    /// The value of `-runname`.
    pub run: String,
}

/// A connection to an area's records.
pub struct RecordStore {
    database: Connection,
    folder: PathBuf,
}

/// A locked file that shows a process to be alive. Only while it is held can the jobs that name it
/// as their owner really be running.
pub(crate) struct OwnerLock {
    /// The file's name, for [`JobRecord::owner`].
    pub name: String,
    path: PathBuf,
    _file: File,
}

impl Drop for OwnerLock {
    fn drop(&mut self) {
        // A file that stays behind does no harm, since it is no longer locked.
        let _ = fs::remove_file(&self.path);
    }
}

impl RecordStore {
    /// Opens the records of the area at `root`, and makes the store if there is none.
    pub fn open(root: &Path) -> Result<Self, RecordsError> {
        let folder = own_folder::path(root);
        match connect(&folder) {
            Ok(database) => Ok(Self { database, folder }),
            Err(cause) => Err(RecordsError::Open {
                folder,
                cause: Box::new(cause),
            }),
        }
    }

    /// Makes a new lock for this process to own jobs by.
    pub(crate) fn lock_as_owner(&self) -> Result<OwnerLock, RecordsError> {
        let name = format!("claim-{:016x}", fastrand::u64(..));
        let path = self.folder.join(&name);
        let file = File::create(&path).map_err(FileError::at(&path))?;
        // Some network file systems have no locks. Jobs then count as incomplete while they run.
        if let Err(error) = file.try_lock() {
            tracing::debug!(%error, path = %path.display(), "cannot lock the owner's file");
        }
        Ok(OwnerLock {
            name,
            path,
            _file: file,
        })
    }

    fn is_alive(&self, owner: &str) -> bool {
        File::open(self.folder.join(owner))
            .is_ok_and(|file| matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock)))
    }

    /// The records for which an SQL condition holds, oldest first.
    fn select(&self, condition: &str, values: impl Params) -> Result<Vec<JobRecord>, RecordsError> {
        let sql = format!("SELECT id, json FROM jobs WHERE {condition} ORDER BY id");
        let mut query = self.database.prepare_cached(&sql)?;
        let records = query.query_and_then(values, |row| self.read_row(row))?;
        records.collect()
    }

    /// A job whose process has died is read as incomplete.
    fn read_row(&self, row: &Row<'_>) -> Result<JobRecord, RecordsError> {
        let json = row.get_ref(1)?.as_str().map_err(rusqlite::Error::from)?;
        let mut record: JobRecord = serde_json::from_str(json)?;
        record.id = row.get(0)?;

        let has_owner = !record.owner.is_empty();
        if record.is_running() && has_owner && !self.is_alive(&record.owner) {
            record.mark_as_lost();
        }
        Ok(record)
    }

    /// The runs that have records, oldest first.
    pub fn runs(&self) -> Result<Vec<RunName>, RecordsError> {
        let sql = "SELECT target, run FROM jobs GROUP BY target, run ORDER BY min(id)";
        let mut query = self.database.prepare(sql)?;
        let runs = query.query_and_then([], |row| {
            Ok(RunName {
                target: row.get(0)?,
                run: row.get(1)?,
            })
        })?;
        runs.collect()
    }

    /// The records of one run.
    pub fn of_run(
        &self,
        target: &str,
        run: &str,
    ) -> Result<BTreeMap<JobKey, JobRecord>, RecordsError> {
        let records = self.select("target = ? AND run = ?", [target, run])?;
        let with_key = |record: JobRecord| (record.key.clone(), record);
        Ok(records.into_iter().map(with_key).collect())
    }

    pub(crate) fn get(&self, key: &JobKey) -> Result<Option<JobRecord>, RecordsError> {
        let condition = "test = ? AND item = ? AND target = ? AND run = ?";
        Ok(self.select(condition, columns(key))?.pop())
    }

    /// The records of the same job in other runs, oldest first.
    pub(crate) fn in_other_runs(&self, key: &JobKey) -> Result<Vec<JobRecord>, RecordsError> {
        let condition = "test = ? AND item = ? AND NOT (target = ? AND run = ?)";
        self.select(condition, columns(key))
    }

    /// The record of the job in the latest other run of its target, if it was waived there.
    pub(crate) fn waived_before(&self, key: &JobKey) -> Result<Option<JobRecord>, RecordsError> {
        let mut others = self.in_other_runs(key)?.into_iter();
        let latest = others.rfind(|record| record.key.target == key.target);
        Ok(latest.filter(|record| record.is(COMPLETED, "WAIVED")))
    }

    /// Removes some records and then stores others. Either all of that is done, or none.
    pub fn change<'a>(
        &self,
        put: impl IntoIterator<Item = &'a JobRecord>,
        remove: impl IntoIterator<Item = &'a JobKey>,
    ) -> Result<(), RecordsError> {
        let transaction = self.begin_writing()?;
        for key in remove {
            transaction.prepare_cached(DELETE)?.execute(columns(key))?;
        }
        for record in put {
            self.put(record)?;
        }
        Ok(transaction.commit()?)
    }

    /// Stores a record, in place of any that its job has.
    pub(crate) fn put(&self, record: &JobRecord) -> Result<(), RecordsError> {
        let [test, item, target, run] = columns(&record.key);
        let json = serde_json::to_string(record)?;
        let mut upsert = self.database.prepare_cached(UPSERT)?;
        upsert.execute([test, item, target, run, &json])?;
        Ok(())
    }

    /// Changes a record with no other writer in between, and returns it as it then is.
    pub(crate) fn update(
        &self,
        key: &JobKey,
        change: impl FnOnce(&mut JobRecord),
    ) -> Result<JobRecord, RecordsError> {
        let transaction = self.begin_writing()?;
        let Some(mut record) = self.get(key)? else {
            return Err(RecordsError::Removed(key.name()));
        };
        change(&mut record);
        self.put(&record)?;
        transaction.commit()?;
        Ok(record)
    }

    fn begin_writing(&self) -> rusqlite::Result<Transaction<'_>> {
        Transaction::new_unchecked(&self.database, TransactionBehavior::Immediate)
    }
}

/// A key's values, in the order in which the statements here take them.
fn columns(key: &JobKey) -> [&str; 4] {
    [&key.test, &key.item, &key.target, &key.run]
}

fn connect(folder: &Path) -> Result<Connection, RecordsError> {
    let gitignore = folder.join(".gitignore");
    if !gitignore.exists() {
        fs::create_dir_all(folder).map_err(FileError::at(folder))?;
        fs::write(&gitignore, "*\n").map_err(FileError::at(&gitignore))?;
    }

    let database = Connection::open(folder.join("records.sqlite"))?;
    database.busy_timeout(BUSY_TIMEOUT)?;
    // Areas often lie on NFS, where a write-ahead log does not work and each sync is slow.
    database.pragma_update(None, "synchronous", "OFF")?;

    let version: u32 = database.pragma_query_value(None, "user_version", |row| row.get(0))?;
    if version > FORMAT_VERSION {
        return Err(RecordsError::LaterVersion);
    }
    if version == 0 {
        database.execute_batch(&format!("{SCHEMA}; PRAGMA user_version = {FORMAT_VERSION}"))?;
    }
    Ok(database)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::records::{INCOMPLETE, NO_STATUS, RUNNING};

    fn key(target: &str, run: &str) -> JobKey {
        JobKey {
            target: target.to_owned(),
            run: run.to_owned(),
            test: "build".to_owned(),
            item: "x".to_owned(),
        }
    }

    #[test]
    fn a_running_job_is_incomplete_once_its_owner_is_gone() {
        let area = tempfile::tempdir().unwrap();
        let store = RecordStore::open(area.path()).unwrap();
        let lock = store.lock_as_owner().unwrap();
        let mut record = JobRecord::new(key("t", "r"), RUNNING, NO_STATUS);
        record.owner = lock.name.clone();
        store.put(&record).unwrap();
        assert_eq!(store.get(&record.key).unwrap().unwrap().state, RUNNING);

        drop(lock);
        assert_eq!(store.get(&record.key).unwrap().unwrap().state, INCOMPLETE);
    }

    #[test]
    fn only_the_latest_other_run_of_the_target_passes_its_waiver_on() {
        let area = tempfile::tempdir().unwrap();
        let store = RecordStore::open(area.path()).unwrap();
        let put = |key, status| store.put(&JobRecord::new(key, COMPLETED, status)).unwrap();
        put(key("t", "first"), "WAIVED");
        put(key("other", "second"), "FAIL");
        let waived = store.waived_before(&key("t", "new")).unwrap();
        assert_eq!(waived.unwrap().key.run, "first");

        put(key("t", "third"), "FAIL");
        assert_eq!(store.waived_before(&key("t", "new")).unwrap(), None);
    }
}
