//! Runs: their plans in the database, and their jobs and bundles in a folder each.

use std::fs::{self, DirBuilder};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;

use relux_files::{BlobStore, FileError, write_private};
use relux_model::ids::RunKey;
use relux_wire::messages::Job;
use relux_wire::request::{RunListing, RunSpec};
use rusqlite::{OptionalExtension, Params, Row, params};

use super::{Durability, State, StateError, pool_name};
use crate::util::wall_clock;

/// The job holds the caller's variables. As a file of its own it can be erased; a database would
/// keep traces of it.
const JOB_FILE: &str = "job.json";

/// How many of the newest runs a client is told of.
const LISTED_RUNS: usize = 50;

/// The columns that [`RunRecord::read`] reads.
const RUN_COLUMNS: &str =
    "key, id, suite, owner, submitted, finished, detached, tests, done, not_ok, delivered";

/// A run as a client submits it.
pub(crate) struct NewRun {
    pub spec: RunSpec,
    pub job: Job,
    /// The name of the token that submits it.
    pub owner: String,
    /// Whether it goes on with no client.
    pub is_detached: bool,
}

/// A run's row in the database.
pub(crate) struct RunRecord {
    pub key: RunKey,
    /// Its line in a list. [`State::listing`] adds the status.
    pub listing: RunListing,
    /// Whether a client has had all of it.
    pub(super) delivered: bool,
}

impl RunRecord {
    fn read(row: &Row<'_>) -> rusqlite::Result<Self> {
        Ok(Self {
            key: RunKey(row.get(0)?),
            listing: RunListing {
                id: row.get(1)?,
                suite: row.get(2)?,
                owner: row.get(3)?,
                submitted: row.get(4)?,
                finished: row.get(5)?,
                detached: row.get(6)?,
                tests: row.get(7)?,
                done: row.get(8)?,
                not_ok: row.get(9)?,
                status: None,
            },
            delivered: row.get(10)?,
        })
    }
}

impl State {
    pub(super) fn runs_folder(&self) -> PathBuf {
        self.folder.join("runs")
    }

    pub(super) fn run_folder(&self, run: RunKey) -> PathBuf {
        self.runs_folder().join(run.0.to_string())
    }

    /// Opens the store of a run's bundles for writing, while the run is under way.
    pub(crate) fn open_results(&self, run: RunKey) -> Result<BlobStore, FileError> {
        let store = BlobStore::open(&self.run_folder(run))?;
        Ok(store.durable(self.durability == Durability::Lasting))
    }

    /// The store of a run's bundles, for reading.
    pub(crate) fn results(&self, run: RunKey) -> BlobStore {
        BlobStore::reading(&self.run_folder(run))
    }

    /// The runs that these SQL clauses select.
    pub(super) fn select_runs(
        &self,
        clauses: &str,
        values: impl Params,
    ) -> Result<Vec<RunRecord>, StateError> {
        let database = self.database();
        let sql = format!("SELECT {RUN_COLUMNS} FROM runs {clauses}");
        let mut query = database.prepare_cached(&sql)?;
        let runs = query.query_map(values, RunRecord::read)?;
        Ok(runs.collect::<Result<_, _>>()?)
    }

    pub(crate) fn has_had_runs(&self) -> Result<bool, StateError> {
        Ok(!self.select_runs("LIMIT 1", [])?.is_empty())
    }

    pub(crate) fn run_by_id(&self, id: &str) -> Result<Option<RunRecord>, StateError> {
        Ok(self.select_runs("WHERE id = ?", [id])?.pop())
    }

    /// The runs that are under way, oldest first.
    pub(crate) fn unfinished_runs(&self) -> Result<Vec<RunRecord>, StateError> {
        self.select_runs("WHERE finished IS NULL ORDER BY key", [])
    }

    /// The runs that a client is told of, newest first.
    pub(crate) fn recent_runs(&self) -> Result<Vec<RunListing>, StateError> {
        let runs = self.newest_runs(LISTED_RUNS)?;
        runs.into_iter().map(|run| self.listing(run)).collect()
    }

    /// The newest `count` runs and all that are under way, newest first.
    pub(crate) fn newest_runs(&self, count: usize) -> Result<Vec<RunRecord>, StateError> {
        self.select_runs(
            "WHERE finished IS NULL OR key IN (SELECT key FROM runs ORDER BY key DESC LIMIT ?)
             ORDER BY key DESC",
            [count],
        )
    }

    /// Stores a new run. Keys are times, so that none is given again even after a backup has been
    /// restored.
    pub(crate) fn add_run(&self, run: &NewRun) -> Result<RunKey, StateError> {
        let spec_json = serde_json::to_string(&run.spec)?;
        let plan = &run.spec.plan;
        let now = wall_clock();

        let mut database = self.database();
        let transaction = database.transaction()?;
        let key = transaction.query_one(
            "INSERT INTO runs (key, id, suite, owner, submitted, detached, tests)
             VALUES (max(?, (SELECT coalesce(max(key), 0) + 1 FROM runs)), ?, ?, ?, ?, ?, ?)
             RETURNING key",
            params![
                now.as_micros() as u64,
                run.job.run_id,
                plan.suite,
                run.owner,
                now.as_secs(),
                run.is_detached,
                plan.tests.len()
            ],
            |row| row.get(0),
        )?;
        transaction.execute(
            "INSERT INTO dossiers VALUES (?, ?)",
            params![key, spec_json],
        )?;
        // From now on, the token of the run's pool lasts as long as the run.
        transaction.execute(
            "UPDATE tokens SET expires = NULL WHERE name = ?",
            [pool_name(&run.owner, &run.job.run_id)],
        )?;

        self.write_job(RunKey(key), &run.job)?;
        transaction.commit()?;
        Ok(RunKey(key))
    }

    fn write_job(&self, run: RunKey, job: &Job) -> Result<(), StateError> {
        let folder = self.run_folder(run);
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(&folder)
            .map_err(FileError::at(&folder))?;
        write_private(&folder.join(JOB_FILE), &serde_json::to_vec(job)?)?;
        Ok(())
    }

    /// The job of a run that is under way.
    pub(crate) fn job(&self, run: RunKey) -> Result<Job, StateError> {
        let path = self.run_folder(run).join(JOB_FILE);
        let json = fs::read(&path).map_err(FileError::at(&path))?;
        Ok(serde_json::from_slice(&json)?)
    }

    pub(super) fn erase_job(&self, run: RunKey) {
        let path = self.run_folder(run).join(JOB_FILE);
        if let Err(error) = fs::remove_file(&path)
            && error.kind() != io::ErrorKind::NotFound
        {
            tracing::warn!(%error, file = %path.display(), "cannot erase a finished run's job");
        }
    }

    pub(crate) fn run_spec(&self, run: RunKey) -> Result<RunSpec, StateError> {
        let sql = "SELECT json FROM dossiers WHERE run = ?";
        let json: String = self.database().query_one(sql, [run.0], |row| row.get(0))?;
        Ok(serde_json::from_str(&json)?)
    }

    /// The [`RunSpec::reports`] of a run, if the run is still kept.
    pub(crate) fn report_options(&self, run: RunKey) -> Result<Option<String>, StateError> {
        let sql = "SELECT json ->> '$.reports' FROM dossiers WHERE run = ?";
        let options = self.database().query_one(sql, [run.0], |row| row.get(0));
        Ok(options.optional()?)
    }

    /// Notes that a client has had all of a run, which may then be pruned early.
    pub(crate) fn note_delivered(&self, run: RunKey) -> Result<(), StateError> {
        self.database()
            .execute("UPDATE runs SET delivered = 1 WHERE key = ?", [run.0])?;
        Ok(())
    }
}
