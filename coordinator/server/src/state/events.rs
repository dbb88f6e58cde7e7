//! Runs' events, and what is counted from them: progress, durations and results.

use std::collections::HashMap;
use std::time::Duration;

use relux_model::event::{Event, EventKind, TestResult};
use relux_model::ids::RunKey;
use relux_model::plan::{Plan, TestIndex};
use relux_model::status::TestStatus;
use relux_scheduler::Memo;
use rusqlite::{Params, Transaction, params};

use super::memos::{forget_answers, store_memo};
use super::{State, StateError, pool_name};
use crate::util::wall_clock;

impl State {
    /// A run's events, from the one numbered `from` on.
    pub(crate) fn events(
        &self,
        run: RunKey,
        from: u64,
        at_most: u32,
    ) -> Result<Vec<Event>, StateError> {
        self.select_json(
            "SELECT json FROM events WHERE run = ? AND number >= ? ORDER BY number LIMIT ?",
            params![run.0, from, at_most],
        )
    }

    /// Stores events that come with no memos.
    #[cfg(test)]
    pub(crate) fn append_events<'a>(
        &self,
        events: &[(RunKey, Event)],
        test_id: impl Fn(RunKey, TestIndex) -> Option<&'a str>,
    ) -> Result<(), StateError> {
        self.append(&[], events, test_id)
    }

    /// Stores all of the memos and events, or none. `test_id` gives the name under which a test's
    /// duration is kept.
    pub(crate) fn append<'a>(
        &self,
        memos: &[Memo],
        events: &[(RunKey, Event)],
        test_id: impl Fn(RunKey, TestIndex) -> Option<&'a str>,
    ) -> Result<(), StateError> {
        let mut database = self.database();
        let writer = EventWriter {
            transaction: database.transaction()?,
            now: wall_clock().as_secs(),
        };

        for memo in memos {
            store_memo(&writer.transaction, memo)?;
        }

        let mut finished_runs = Vec::new();
        for &(run, ref event) in events {
            writer.add_event(run, event)?;
            match &event.kind {
                EventKind::TestFinished { test, result } => {
                    writer.count_result(run, result)?;
                    if let Some(id) = test_id(run, *test) {
                        writer.add_measurement(run, id, result)?;
                    }
                }
                EventKind::RunFinished { .. } => {
                    writer.finish_run(run)?;
                    forget_answers(&writer.transaction, run)?;
                    finished_runs.push(run);
                }
                _ => {}
            }
        }
        writer.transaction.commit()?;

        for run in finished_runs {
            self.erase_job(run);
        }
        Ok(())
    }

    /// Puts what the fleet knows of durations in place of what the client knows.
    pub(crate) fn recall_durations(&self, plan: &mut Plan) -> Result<(), StateError> {
        let database = self.database();
        let mut query =
            database.prepare_cached("SELECT test, ms FROM durations WHERE suite = ?")?;
        let known: HashMap<String, u64> = query
            .query_map([&plan.suite], |row| row.try_into())?
            .collect::<Result<_, _>>()?;

        for test in &mut plan.tests {
            if let Some(&ms) = known.get(&test.id) {
                test.recorded = Some(Duration::from_millis(ms));
            }
        }
        Ok(())
    }
}

/// The transaction that stores one batch of events.
struct EventWriter<'a> {
    transaction: Transaction<'a>,
    /// The time of the batch, in seconds since 1970.
    now: u64,
}

impl EventWriter<'_> {
    fn execute(&self, sql: &str, values: impl Params) -> Result<(), StateError> {
        self.transaction.prepare_cached(sql)?.execute(values)?;
        Ok(())
    }

    fn add_event(&self, run: RunKey, event: &Event) -> Result<(), StateError> {
        self.execute(
            "INSERT INTO events
             VALUES (?1, (SELECT coalesce(max(number) + 1, 0) FROM events WHERE run = ?1), ?2)",
            params![run.0, serde_json::to_string(event)?],
        )
    }

    fn count_result(&self, run: RunKey, result: &TestResult) -> Result<(), StateError> {
        let is_not_ok = result.status() != TestStatus::Ok;
        self.execute(
            "UPDATE runs SET done = done + 1, not_ok = not_ok + ? WHERE key = ?",
            params![is_not_ok, run.0],
        )
    }

    /// Keeps the duration and the verdict of a test that ran to its end, for later plans and for
    /// the insights.
    fn add_measurement(
        &self,
        run: RunKey,
        test_id: &str,
        result: &TestResult,
    ) -> Result<(), StateError> {
        let outcome = &result.outcome;
        let duration = outcome.typical_duration();
        let Some(ms) = duration.and_then(|duration| u32::try_from(duration.as_millis()).ok())
        else {
            return Ok(());
        };
        self.execute(
            "INSERT OR REPLACE INTO durations SELECT suite, ?, ?, ? FROM runs WHERE key = ?",
            params![test_id, ms, self.now, run.0],
        )?;

        // This is what the test did, and not its status: a waiver must not hide that it is flaky.
        let has_failed = outcome.verdict.is_failure();
        let agent = result.agent.as_deref().unwrap_or("");
        self.execute(
            "INSERT INTO results VALUES (?, ?, ?, ?, ?, ?)",
            params![run.0, test_id, agent, has_failed, outcome.flaky_retries, ms],
        )
    }

    /// Marks a run as finished, and revokes the token of its pool.
    fn finish_run(&self, run: RunKey) -> Result<(), StateError> {
        let (owner, id): (String, String) = self.transaction.query_one(
            "UPDATE runs SET finished = ? WHERE key = ? RETURNING owner, id",
            params![self.now, run.0],
            |row| row.try_into(),
        )?;
        self.execute(
            "DELETE FROM tokens WHERE name = ?",
            [pool_name(&owner, &id)],
        )
    }
}
