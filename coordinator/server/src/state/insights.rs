//! What the runs that are kept say of tests and hosts.

use rusqlite::{Connection, OpenFlags, Row};
use serde::Serialize;

use super::{DATABASE_FILE, State, StateError};

/// Defines `recent`: the newest results, of the runs of the owner `?1` or of all runs.
const RECENT: &str = "
    WITH recent AS (
        SELECT results.rowid AS number, suite, test, agent, failed, retries, ms
        FROM results JOIN runs ON run = key
        WHERE results.rowid > (SELECT max(rowid) - 100000 FROM results)
            AND coalesce(owner = ?1, true)
    )";

const SLOWEST: &str = "
    SELECT suite, test, count(*), sum(ms) / count(*) AS mean, max(ms) FROM recent
    GROUP BY suite, test ORDER BY mean DESC LIMIT 20";

const FLAKIEST: &str = "
    SELECT suite, test, count(*), sum(flip) AS flips, sum(retries > 0 AND NOT failed) AS retried
    FROM (
        SELECT *,
            failed != lag(failed, 1, failed) OVER (PARTITION BY suite, test ORDER BY number) AS flip
        FROM recent
    )
    GROUP BY suite, test HAVING flips + retried > 0 ORDER BY flips + retried DESC, test LIMIT 20";

const HOSTS: &str = "
    SELECT agent, count(*), sum(failed) FROM recent
    GROUP BY agent ORDER BY avg(failed) DESC, agent LIMIT 200";

/// The tests and hosts that most deserve a look, the worst first.
#[derive(Debug, Serialize)]
pub(crate) struct Insights {
    pub slowest: Vec<SlowTest>,
    pub flakiest: Vec<FlakyTest>,
    pub hosts: Vec<HostFailures>,
}

/// How long a test has taken.
#[derive(Debug, PartialEq, Serialize)]
pub(crate) struct SlowTest {
    pub suite: String,
    pub test: String,
    pub results: u64,
    pub mean_ms: u64,
    pub max_ms: u64,
}

/// How unsteady a test's results have been.
#[derive(Debug, PartialEq, Serialize)]
pub(crate) struct FlakyTest {
    pub suite: String,
    pub test: String,
    pub results: u64,
    /// How often a result differed from the one before.
    pub flips: u64,
    /// How often the test passed only on a retry.
    pub retried: u64,
}

/// How many of the tests that an agent ran have failed.
#[derive(Debug, PartialEq, Serialize)]
pub(crate) struct HostFailures {
    pub agent: String,
    pub results: u64,
    pub failed: u64,
}

impl State {
    /// Sums up the recent results of one owner's runs, or of all runs.
    ///
    /// It uses a connection of its own, so that storing results never waits for it.
    pub(crate) fn insights(&self, owner: Option<&str>) -> Result<Insights, StateError> {
        let database = Connection::open_with_flags(
            self.folder.join(DATABASE_FILE),
            OpenFlags::SQLITE_OPEN_READ_ONLY,
        )?;

        let slowest = select_recent(&database, SLOWEST, owner, |row| {
            Ok(SlowTest {
                suite: row.get(0)?,
                test: row.get(1)?,
                results: row.get(2)?,
                mean_ms: row.get(3)?,
                max_ms: row.get(4)?,
            })
        })?;
        let flakiest = select_recent(&database, FLAKIEST, owner, |row| {
            Ok(FlakyTest {
                suite: row.get(0)?,
                test: row.get(1)?,
                results: row.get(2)?,
                flips: row.get(3)?,
                retried: row.get(4)?,
            })
        })?;
        let hosts = select_recent(&database, HOSTS, owner, |row| {
            Ok(HostFailures {
                agent: row.get(0)?,
                results: row.get(1)?,
                failed: row.get(2)?,
            })
        })?;

        Ok(Insights {
            slowest,
            flakiest,
            hosts,
        })
    }
}

fn select_recent<T>(
    database: &Connection,
    query: &str,
    owner: Option<&str>,
    read: fn(&Row<'_>) -> rusqlite::Result<T>,
) -> rusqlite::Result<Vec<T>> {
    let mut query = database.prepare(&format!("{RECENT} {query}"))?;
    query.query_map([owner], read)?.collect()
}
