//! What the runs that are kept say of tests and hosts.

use anyhow::Result;
use rusqlite::{Connection, OpenFlags};
use serde::Serialize;

use super::{DATABASE_FILE, State};

/// The newest results, of the runs of the owner `?1` or of all.
const RECENT: &str = "WITH recent AS (
    SELECT results.rowid AS number, suite, test, agent, failed, retries, ms FROM results JOIN runs ON run = key
    WHERE results.rowid > (SELECT max(rowid) - 100000 FROM results) AND coalesce(owner = ?1, true))";

#[derive(Debug, Default, Serialize)]
pub(crate) struct Insights {
    pub slowest: Vec<Slow>,
    pub flakiest: Vec<Flaky>,
    pub hosts: Vec<Host>,
}

#[derive(Debug, Serialize)]
pub(crate) struct Slow {
    pub suite: String,
    pub test: String,
    pub results: u64,
    pub mean_ms: u64,
    pub max_ms: u64,
}

#[derive(Debug, Serialize)]
pub(crate) struct Flaky {
    pub suite: String,
    pub test: String,
    pub results: u64,
    /// How often a result differed from the one before, and how often it passed only on a retry.
    pub flips: u64,
    pub retried: u64,
}

#[derive(Debug, Serialize)]
pub(crate) struct Host {
    pub agent: String,
    pub results: u64,
    pub failed: u64,
}

impl State {
    /// On a connection of its own, so that storing results never waits for it.
    pub(crate) fn insights(&self, owner: Option<&str>) -> Result<Insights> {
        let database = Connection::open_with_flags(
            self.folder.join(DATABASE_FILE),
            OpenFlags::SQLITE_OPEN_READ_ONLY,
        )?;
        let slowest =
            "SELECT suite, test, count(*), sum(ms) / count(*) AS mean, max(ms) FROM recent
            GROUP BY suite, test ORDER BY mean DESC LIMIT 20";
        let flakiest = "SELECT suite, test, count(*), sum(flip) AS flips, sum(retries > 0 AND NOT failed) AS retried FROM (
                SELECT *, failed != lag(failed, 1, failed) OVER (PARTITION BY suite, test ORDER BY number) AS flip FROM recent
            ) GROUP BY suite, test HAVING flips + retried > 0 ORDER BY flips + retried DESC, test LIMIT 20";
        let hosts = "SELECT agent, count(*), sum(failed) FROM recent GROUP BY agent ORDER BY avg(failed) DESC, agent LIMIT 200";
        Ok(Insights {
            slowest: select(
                &database,
                slowest,
                owner,
                |(suite, test, results, mean_ms, max_ms)| Slow {
                    suite,
                    test,
                    results,
                    mean_ms,
                    max_ms,
                },
            )?,
            flakiest: select(
                &database,
                flakiest,
                owner,
                |(suite, test, results, flips, retried)| Flaky {
                    suite,
                    test,
                    results,
                    flips,
                    retried,
                },
            )?,
            hosts: select(&database, hosts, owner, |(agent, results, failed)| Host {
                agent,
                results,
                failed,
            })?,
        })
    }
}

fn select<R, T>(
    database: &Connection,
    query: &str,
    owner: Option<&str>,
    make: fn(R) -> T,
) -> Result<Vec<T>>
where
    R: for<'a> TryFrom<&'a rusqlite::Row<'a>, Error = rusqlite::Error>,
{
    let mut query = database.prepare(&format!("{RECENT} {query}"))?;
    Ok(query
        .query_map([owner], |row| row.try_into().map(make))?
        .collect::<Result<_, _>>()?)
}
