//! What an area remembers of its jobs: one row each, in SQLite, which several processes write at once.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, ensure};
use rusqlite::{Connection, TransactionBehavior, params};
use serde::{Deserialize, Serialize};

use crate::area::OWN_FOLDER;

const FORMAT_VERSION: u32 = 1;
const PATIENCE: Duration = Duration::from_secs(60);

/// A record is JSON, so that a field added with a default needs no migration.
const SCHEMA: &str = "CREATE TABLE IF NOT EXISTS jobs (
    id INTEGER PRIMARY KEY, target TEXT NOT NULL, run TEXT NOT NULL, test TEXT NOT NULL, item TEXT NOT NULL,
    json TEXT NOT NULL, UNIQUE (test, item, target, run)) STRICT";

pub const NOT_STARTED: &str = "NOT_STARTED";
pub const RUNNING: &str = "RUNNING";
pub const COMPLETED: &str = "COMPLETED";
pub const INCOMPLETE: &str = "INCOMPLETE";
pub const KILLED: &str = "KILLED";
pub const NO_STATUS: &str = "n/a";

/// From the best to the worst.
const STATUSES: [&str; 7] = ["PASS", "SKIP", "WARN", "WAIVED", "CHECK", "FAIL", "ABORT"];

#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Key {
    pub target: String,
    pub run: String,
    pub test: String,
    pub item: String,
}

impl Key {
    pub fn name(&self) -> String {
        if self.item.is_empty() {
            self.test.clone()
        } else {
            format!("{}({})", self.test, self.item)
        }
    }
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Record {
    pub key: Key,
    pub state: String,
    pub status: String,
    /// In seconds; the first since 1970.
    pub started: u64,
    pub runtime: u64,
    pub host: String,
    pub comment: String,
    pub steps: Vec<StepRecord>,
    pub data: Vec<DataRow>,
    /// Each state and status that it has had in its last attempt.
    pub changes: Vec<(String, String)>,
    /// Names that attempt, and the [`Claim`] of the process that it is running for.
    pub attempt: u64,
    pub owner: String,
    /// Its row.
    #[serde(skip)]
    pub id: i64,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct StepRecord {
    pub name: String,
    pub state: String,
    pub status: String,
    pub time: u64,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct DataRow {
    /// Category, variable, value, expected, tolerance, units and comment.
    pub fields: Vec<String>,
    pub has_passed: Option<bool>,
}

pub(crate) fn now() -> u64 {
    SystemTime::UNIX_EPOCH
        .elapsed()
        .unwrap_or_default()
        .as_secs()
}

impl Record {
    pub fn new(key: Key, state: &str, status: &str) -> Self {
        Self {
            key,
            state: state.to_owned(),
            status: status.to_owned(),
            ..Self::default()
        }
    }

    pub fn set(&mut self, state: &str, status: &str) {
        if (state, status) != (&self.state, &self.status) {
            (self.state, self.status) = (state.to_owned(), status.to_owned());
            self.changes.push((self.state.clone(), self.status.clone()));
        }
    }

    pub(crate) fn add_step(&mut self, name: &str, state: &str, status: &str) {
        self.steps.push(StepRecord {
            name: name.to_owned(),
            state: state.to_owned(),
            status: status.to_owned(),
            time: now(),
        });
    }

    pub fn is_good(&self) -> bool {
        self.state == COMPLETED && STATUSES[..5].contains(&self.status.as_str())
    }

    pub(crate) fn is_running(&self) -> bool {
        matches!(self.state.as_str(), RUNNING | "LAUNCHED")
    }

    fn is_waiting(&self) -> bool {
        self.state == NOT_STARTED && self.status == NO_STATUS
    }

    /// The line of a test that has these items.
    pub fn roll_up(items: &[&Self]) -> Self {
        let rank = |item: &&Self| match item.state.as_str() {
            NOT_STARTED => 4,
            _ => STATUSES
                .iter()
                .position(|it| *it == item.status && item.state == COMPLETED)
                .unwrap_or(5),
        };
        let any = |picks: fn(&Self) -> bool| items.iter().any(|item| picks(item));
        let (state, status) = match () {
            () if !any(|it| !it.is_waiting()) => (NOT_STARTED, NO_STATUS),
            () if any(Self::is_running) => (RUNNING, NO_STATUS),
            () if any(|it| it.state == KILLED) => (KILLED, KILLED),
            () if any(|it| it.state == INCOMPLETE || it.is_waiting()) => (INCOMPLETE, NO_STATUS),
            () => (
                COMPLETED,
                STATUSES[items.iter().map(rank).max().unwrap_or(0)],
            ),
        };
        let begun = || items.iter().filter(|item| item.started > 0);
        let (started, ended) = (
            begun().map(|it| it.started).min().unwrap_or(0),
            begun().map(|it| it.started + it.runtime).max(),
        );
        let key = Key {
            item: String::new(),
            ..items.first().map(|it| it.key.clone()).unwrap_or_default()
        };
        Self {
            started,
            runtime: ended.unwrap_or(0) - started,
            ..Self::new(key, state, status)
        }
    }
}

pub struct Records {
    database: Connection,
    folder: PathBuf,
}

/// While it lives, the jobs that name it as their owner may really be running.
pub(crate) struct Claim {
    pub name: String,
    file: PathBuf,
    _lock: File,
}

impl Drop for Claim {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.file);
    }
}

impl Records {
    pub fn open(area: &Path) -> Result<Self> {
        let folder = area.join(OWN_FOLDER);
        let open = || {
            if !folder.join(".gitignore").exists() {
                fs::create_dir_all(&folder)
                    .and_then(|()| fs::write(folder.join(".gitignore"), "*\n"))?;
            }
            let database = Connection::open(folder.join("records.sqlite"))?;
            database.busy_timeout(PATIENCE)?;
            // Areas often lie on NFS, where a write-ahead log does not work and each sync is slow.
            database.pragma_update(None, "synchronous", "OFF")?;
            let version: u32 =
                database.pragma_query_value(None, "user_version", |row| row.get(0))?;
            ensure!(
                version <= FORMAT_VERSION,
                "a later version of relux wrote them"
            );
            if version == 0 {
                database
                    .execute_batch(&format!("{SCHEMA}; PRAGMA user_version = {FORMAT_VERSION}"))?;
            }
            Ok(database)
        };
        Ok(Self {
            database: open()
                .with_context(|| format!("cannot use the records in {}", folder.display()))?,
            folder,
        })
    }

    pub(crate) fn claim(&self) -> Result<Claim> {
        let name = format!("claim-{:016x}", fastrand::u64(..));
        let lock = File::create(self.folder.join(&name))?;
        // Some network file systems have no locks. Its jobs then count as incomplete while they run.
        let _ = lock.try_lock();
        Ok(Claim {
            file: self.folder.join(&name),
            name,
            _lock: lock,
        })
    }

    fn is_claimed(&self, owner: &str) -> bool {
        File::open(self.folder.join(owner))
            .is_ok_and(|file| matches!(file.try_lock_shared(), Err(fs::TryLockError::WouldBlock)))
    }

    /// Oldest first. A job whose process has died is incomplete.
    fn select(&self, condition: &str, values: impl rusqlite::Params) -> Result<Vec<Record>> {
        let mut query = self.database.prepare_cached(&format!(
            "SELECT id, json FROM jobs WHERE {condition} ORDER BY id"
        ))?;
        let read = |row: &rusqlite::Row<'_>| {
            let record = Record {
                id: row.get(0)?,
                ..serde_json::from_str(row.get_ref(1)?.as_str()?)?
            };
            let has_died =
                record.is_running() && !record.owner.is_empty() && !self.is_claimed(&record.owner);
            Ok(if has_died {
                Record {
                    state: INCOMPLETE.to_owned(),
                    ..record
                }
            } else {
                record
            })
        };
        query.query_and_then(values, read)?.collect()
    }

    /// Each run's target and name, oldest first.
    pub fn runs(&self) -> Result<Vec<(String, String)>> {
        let mut query = self
            .database
            .prepare("SELECT target, run FROM jobs GROUP BY target, run ORDER BY min(id)")?;
        Ok(query
            .query_map([], |row| row.try_into())?
            .collect::<Result<_, _>>()?)
    }

    pub fn of_run(&self, target: &str, run: &str) -> Result<BTreeMap<Key, Record>> {
        Ok(self
            .select("target = ? AND run = ?", [target, run])?
            .into_iter()
            .map(|it| (it.key.clone(), it))
            .collect())
    }

    pub(crate) fn get(
        &self,
        Key {
            target,
            run,
            test,
            item,
        }: &Key,
    ) -> Result<Option<Record>> {
        Ok(self
            .select(
                "test = ? AND item = ? AND target = ? AND run = ?",
                [test, item, target, run],
            )?
            .pop())
    }

    /// The same job in other runs, oldest first.
    pub(crate) fn elsewhere(
        &self,
        Key {
            target,
            run,
            test,
            item,
        }: &Key,
    ) -> Result<Vec<Record>> {
        self.select(
            "test = ? AND item = ? AND NOT (target = ? AND run = ?)",
            [test, item, target, run],
        )
    }

    /// All of it or none.
    pub fn change<'a>(
        &self,
        put: impl IntoIterator<Item = &'a Record>,
        remove: impl IntoIterator<Item = &'a Key>,
    ) -> Result<()> {
        let change =
            rusqlite::Transaction::new_unchecked(&self.database, TransactionBehavior::Immediate)?;
        for Key {
            target,
            run,
            test,
            item,
        } in remove
        {
            change
                .prepare_cached(
                    "DELETE FROM jobs WHERE test = ? AND item = ? AND target = ? AND run = ?",
                )?
                .execute([test, item, target, run])?;
        }
        put.into_iter().try_for_each(|record| self.put(record))?;
        Ok(change.commit()?)
    }

    pub(crate) fn put(&self, record: &Record) -> Result<()> {
        let Key {
            target,
            run,
            test,
            item,
        } = &record.key;
        let upsert = "INSERT INTO jobs (target, run, test, item, json) VALUES (?, ?, ?, ?, ?) ON CONFLICT DO UPDATE SET json = excluded.json";
        self.database.prepare_cached(upsert)?.execute(params![
            target,
            run,
            test,
            item,
            serde_json::to_string(record)?
        ])?;
        Ok(())
    }

    /// Returns the record as it then is.
    pub(crate) fn update(&self, key: &Key, change: impl FnOnce(&mut Record)) -> Result<Record> {
        let transaction =
            rusqlite::Transaction::new_unchecked(&self.database, TransactionBehavior::Immediate)?;
        let mut record = self
            .get(key)?
            .with_context(|| format!("the record of {} has been removed", key.name()))?;
        change(&mut record);
        self.put(&record)?;
        transaction.commit()?;
        Ok(record)
    }
}
