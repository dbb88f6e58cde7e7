//! Runs: their plans, events and durations in the database, and their jobs and bundles in a folder each.

use std::collections::HashMap;
use std::fs::{self, DirBuilder};
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use relux_files::{BlobStore, at_path, remove_folder, write_private};
use relux_model::event::{Event, EventKind};
use relux_model::ids::RunKey;
use relux_model::plan::{Plan, TestIndex};
use relux_wire::messages::Job;
use relux_wire::request::{RunListing, RunSpec};
use rusqlite::{Params, params};

use super::{Durability, State, crew_name, wall_clock};

/// It holds the caller's variables. As a file of its own it can be erased; a database would keep traces of it.
const JOB_FILE: &str = "job.json";

const LISTED_RUNS: usize = 50;

/// A test that has not run for this long has probably been renamed or removed.
const DURATIONS_KEPT: Duration = Duration::from_secs(90 * 24 * 3600);

pub(crate) struct NewRun {
    pub spec: RunSpec,
    pub job: Job,
    pub owner: String,
    pub is_detached: bool,
}

pub(crate) struct StoredRun {
    pub key: RunKey,
    pub status: RunListing,
    /// Whether a client has had all of it.
    delivered: bool,
}

impl State {
    fn run_folder(&self, RunKey(key): RunKey) -> PathBuf {
        self.folder.join("runs").join(key.to_string())
    }

    /// The bundles of a run that is under way.
    pub(crate) fn open_results(&self, run: RunKey) -> Result<BlobStore> {
        Ok(BlobStore::open(&self.run_folder(run))?.durable(self.durability == Durability::Lasting))
    }

    pub(crate) fn results(&self, run: RunKey) -> BlobStore {
        BlobStore::reading(&self.run_folder(run))
    }

    fn select_runs(&self, rest: &str, values: impl Params) -> Result<Vec<StoredRun>> {
        let columns =
            "key, id, suite, owner, submitted, finished, detached, tests, done, not_ok, delivered";
        let database = self.database();
        let mut query = database.prepare_cached(&format!("SELECT {columns} FROM runs {rest}"))?;
        let read = |row: &rusqlite::Row<'_>| {
            let (
                key,
                id,
                suite,
                owner,
                submitted,
                finished,
                detached,
                tests,
                done,
                not_ok,
                delivered,
            ) = row.try_into()?;
            let status = RunListing {
                id,
                suite,
                owner,
                submitted,
                finished,
                detached,
                tests,
                done,
                not_ok,
            };
            Ok(StoredRun {
                key: RunKey(key),
                status,
                delivered,
            })
        };
        query.query_and_then(values, read)?.collect()
    }

    pub(crate) fn has_had_runs(&self) -> Result<bool> {
        Ok(!self.select_runs("LIMIT 1", [])?.is_empty())
    }

    pub(crate) fn find_run(&self, id: &str) -> Result<Option<StoredRun>> {
        Ok(self.select_runs("WHERE id = ?", [id])?.pop())
    }

    pub(crate) fn unfinished_runs(&self) -> Result<Vec<StoredRun>> {
        self.select_runs("WHERE finished IS NULL ORDER BY key", [])
    }

    /// Newest first.
    pub(crate) fn list_runs(&self) -> Result<Vec<RunListing>> {
        self.newest_runs(LISTED_RUNS)
    }

    /// With all that are under way.
    pub(crate) fn newest_runs(&self, count: usize) -> Result<Vec<RunListing>> {
        let newest = "WHERE finished IS NULL OR key IN (SELECT key FROM runs ORDER BY key DESC LIMIT ?) ORDER BY key DESC";
        Ok(self
            .select_runs(newest, [count])?
            .into_iter()
            .map(|run| run.status)
            .collect())
    }

    /// Keys are times, so that one is not given again even after a backup has been restored.
    pub(crate) fn add_run(
        &self,
        NewRun {
            spec,
            job,
            owner,
            is_detached,
        }: &NewRun,
    ) -> Result<RunKey> {
        let (json, plan, now) = (serde_json::to_string(spec)?, &spec.plan, wall_clock());
        let mut database = self.database();
        let change = database.transaction()?;
        let key = change.query_one(
            "INSERT INTO runs (key, id, suite, owner, submitted, detached, tests)
             VALUES (max(?, (SELECT coalesce(max(key), 0) + 1 FROM runs)), ?, ?, ?, ?, ?, ?) RETURNING key",
            params![
                now.as_micros() as u64,
                job.run_id,
                plan.suite,
                owner,
                now.as_secs(),
                is_detached,
                plan.tests.len()
            ],
            |row| row.get(0),
        )?;
        change.execute("INSERT INTO dossiers VALUES (?, ?)", params![key, json])?;
        change.execute(
            "UPDATE tokens SET expires = NULL WHERE name = ?",
            [crew_name(owner, &job.run_id)],
        )?;
        let folder = self.run_folder(RunKey(key));
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(&folder)
            .map_err(at_path(&folder))?;
        write_private(&folder.join(JOB_FILE), &serde_json::to_vec(job)?)?;
        change.commit()?;
        Ok(RunKey(key))
    }

    pub(crate) fn job(&self, run: RunKey) -> Result<Job> {
        let path = self.run_folder(run).join(JOB_FILE);
        Ok(serde_json::from_slice(
            &fs::read(&path).map_err(at_path(&path))?,
        )?)
    }

    fn erase_job(&self, run: RunKey) {
        let _ = fs::remove_file(self.run_folder(run).join(JOB_FILE));
    }

    pub(crate) fn spec(&self, RunKey(run): RunKey) -> Result<RunSpec> {
        let json: String =
            self.database()
                .query_one("SELECT json FROM dossiers WHERE run = ?", [run], |row| {
                    row.get(0)
                })?;
        Ok(serde_json::from_str(&json)?)
    }

    pub(crate) fn events(
        &self,
        RunKey(run): RunKey,
        from: u64,
        at_most: u32,
    ) -> Result<Vec<Event>> {
        let database = self.database();
        let mut query = database.prepare_cached(
            "SELECT json FROM events WHERE run = ? AND number >= ? ORDER BY number LIMIT ?",
        )?;
        let read = |row: &rusqlite::Row<'_>| Ok(serde_json::from_str(row.get_ref(0)?.as_str()?)?);
        query
            .query_and_then(params![run, from, at_most], read)?
            .collect()
    }

    /// Stores all of the events or none. `test_id` gives the name under which a test's duration is kept.
    pub(crate) fn append_events<'a>(
        &self,
        events: &[(RunKey, Event)],
        test_id: impl Fn(RunKey, TestIndex) -> Option<&'a str>,
    ) -> Result<()> {
        let (mut database, now, mut finished) =
            (self.database(), wall_clock().as_secs(), Vec::new());
        let change = database.transaction()?;
        let execute = |sql: &str, values: &[&dyn rusqlite::ToSql]| {
            change.prepare_cached(sql)?.execute(values)
        };
        for (key @ RunKey(run), event) in events {
            execute(
                "INSERT INTO events VALUES (?1, (SELECT coalesce(max(number) + 1, 0) FROM events WHERE run = ?1), ?2)",
                params![run, serde_json::to_string(event)?],
            )?;
            if let EventKind::TestFinished { test, result } = &event.kind {
                execute(
                    "UPDATE runs SET done = done + 1, not_ok = not_ok + ? WHERE key = ?",
                    params![!result.is_ok(), run],
                )?;
                let took = result
                    .outcome
                    .typical_duration()
                    .and_then(|it| u32::try_from(it.as_millis()).ok());
                if let Some((id, ms)) = test_id(*key, *test).zip(took) {
                    let sql = "INSERT OR REPLACE INTO durations SELECT suite, ?, ?, ? FROM runs WHERE key = ?";
                    execute(sql, params![id, ms, now, run])?;
                    let (agent, retries) = (
                        result.agent.as_deref().unwrap_or_default(),
                        result.outcome.flaky_retries,
                    );
                    execute(
                        "INSERT INTO results VALUES (?, ?, ?, ?, ?, ?)",
                        params![
                            run,
                            id,
                            agent,
                            result.outcome.verdict.is_failure(),
                            retries,
                            ms
                        ],
                    )?;
                }
            } else if let EventKind::RunFinished { .. } = event.kind {
                let finish = "UPDATE runs SET finished = ? WHERE key = ? RETURNING owner, id";
                let (owner, id): (String, String) =
                    change.query_one(finish, params![now, run], |row| row.try_into())?;
                execute(
                    "DELETE FROM tokens WHERE name = ?",
                    params![crew_name(&owner, &id)],
                )?;
                finished.push(*key);
            }
        }
        change.commit()?;
        finished.into_iter().for_each(|run| self.erase_job(run));
        Ok(())
    }

    /// Puts what the fleet knows of durations in place of what the client knows.
    pub(crate) fn recall_durations(&self, plan: &mut Plan) -> Result<()> {
        let database = self.database();
        let mut query =
            database.prepare_cached("SELECT test, ms FROM durations WHERE suite = ?")?;
        let known: HashMap<String, u64> = query
            .query_map([&plan.suite], |row| row.try_into())?
            .collect::<Result<_, _>>()?;
        for test in &mut plan.tests {
            test.recorded = known
                .get(&test.id)
                .map(|&ms| Duration::from_millis(ms))
                .or(test.recorded);
        }
        Ok(())
    }

    pub(crate) fn note_delivered(&self, RunKey(run): RunKey) -> Result<()> {
        Ok(self
            .database()
            .execute("UPDATE runs SET delivered = 1 WHERE key = ?", [run])
            .map(drop)?)
    }

    /// Clears up after a crash between a change to the database and the one to the files.
    pub(super) fn tidy_run_folders(&self) -> Result<()> {
        let known: HashMap<PathBuf, StoredRun> = self
            .select_runs("", [])?
            .into_iter()
            .map(|run| (self.run_folder(run.key), run))
            .collect();
        for folder in fs::read_dir(self.folder.join("runs"))
            .into_iter()
            .flatten()
            .flatten()
            .map(|entry| entry.path())
        {
            match known.get(&folder) {
                None => remove_folder(&folder).map_err(at_path(&folder))?,
                Some(run) if run.status.finished.is_some() => self.erase_job(run.key),
                Some(_) => {}
            }
        }
        Ok(())
    }

    /// Removes the runs that ended over `retention` ago. Then, while there are over `cap` bytes, the oldest runs that a
    /// client has had, and the oldest files that no run needs. Returns how many bytes are left.
    pub(crate) fn prune(&self, retention: Duration, cap: u64) -> Result<u64> {
        let before = |age: Duration| wall_clock().saturating_sub(age).as_secs();
        self.database().execute(
            "DELETE FROM durations WHERE measured < ?",
            [before(DURATIONS_KEPT)],
        )?;
        let runs = self.select_runs("ORDER BY key", [])?;
        let sizes: Vec<u64> = runs
            .iter()
            .map(|run| self.results(run.key).size())
            .collect();
        let (mut results, suites) = (sizes.iter().sum::<u64>(), self.blobs.size());
        for (run, size) in runs.iter().zip(sizes) {
            let is_old = run
                .status
                .finished
                .is_some_and(|finished| finished < before(retention));
            if is_old || run.delivered && results + suites > cap {
                self.database()
                    .execute("DELETE FROM runs WHERE key = ?", [run.key.0])?;
                remove_folder(&self.run_folder(run.key))?;
                results -= size;
            }
        }
        Ok(results + self.blobs.prune(cap.saturating_sub(results))?)
    }
}
