//! The schema. SQLite's `user_version` counts the migrations that a file has had.

use std::fs::File;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use anyhow::{Result, bail};
use rusqlite::Connection;

use super::Durability;

/// Only ever append. Plans and events are JSON, so that a field added with a default needs no migration.
const MIGRATIONS: &[&str] = &[
    "
    CREATE TABLE tokens (
        name TEXT PRIMARY KEY, role TEXT NOT NULL, hash BLOB NOT NULL, created INTEGER NOT NULL, expires INTEGER
    ) STRICT;
    CREATE TABLE runs (
        key INTEGER PRIMARY KEY, id TEXT NOT NULL UNIQUE, suite TEXT NOT NULL, owner TEXT NOT NULL,
        submitted INTEGER NOT NULL, finished INTEGER, detached INTEGER NOT NULL, tests INTEGER NOT NULL,
        done INTEGER NOT NULL DEFAULT 0, not_ok INTEGER NOT NULL DEFAULT 0, delivered INTEGER NOT NULL DEFAULT 0
    ) STRICT;
    CREATE TABLE dossiers (run INTEGER PRIMARY KEY REFERENCES runs ON DELETE CASCADE, json TEXT NOT NULL) STRICT;
    CREATE TABLE events (
        run INTEGER NOT NULL REFERENCES runs ON DELETE CASCADE, number INTEGER NOT NULL, json TEXT NOT NULL,
        PRIMARY KEY (run, number)
    ) STRICT;
    CREATE TABLE durations (
        suite TEXT NOT NULL, test TEXT NOT NULL, ms INTEGER NOT NULL, measured INTEGER NOT NULL,
        PRIMARY KEY (suite, test)
    ) STRICT;
",
    "
    CREATE TABLE results (
        run INTEGER NOT NULL REFERENCES runs ON DELETE CASCADE, test TEXT NOT NULL, agent TEXT NOT NULL,
        failed INTEGER NOT NULL, retries INTEGER NOT NULL, ms INTEGER NOT NULL
    ) STRICT;
    CREATE INDEX results_by_run ON results (run);
",
];

pub(super) fn open(path: &Path, durability: Durability) -> Result<Connection> {
    // SQLite gives its other files the mode of this one.
    File::options()
        .append(true)
        .create(true)
        .mode(0o600)
        .open(path)?;
    let mut database = Connection::open(path)?;
    database.pragma_update(
        None,
        "synchronous",
        if durability == Durability::Lasting {
            "FULL"
        } else {
            "OFF"
        },
    )?;
    database.pragma_update(None, "journal_mode", "WAL")?;
    database.pragma_update(None, "foreign_keys", true)?;
    migrate(&mut database, MIGRATIONS)?;
    Ok(database)
}

fn migrate(database: &mut Connection, migrations: &[&str]) -> Result<()> {
    let change = database.transaction()?;
    let version: usize = change.pragma_query_value(None, "user_version", |row| row.get(0))?;
    let Some(pending) = migrations.get(version..) else {
        bail!(
            "its schema has version {version}, and this relux knows up to {}; upgrade relux",
            migrations.len()
        );
    };
    pending
        .iter()
        .try_for_each(|migration| change.execute_batch(migration))?;
    change.pragma_update(None, "user_version", migrations.len())?;
    Ok(change.commit()?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn migrations_apply_once_and_all_or_not_at_all_and_never_backwards() {
        let mut database = Connection::open_in_memory().unwrap();
        let (first, second) = (
            "CREATE TABLE t (a); INSERT INTO t VALUES (1)",
            "UPDATE t SET a = a + 1",
        );
        migrate(&mut database, &[first]).unwrap();
        assert!(migrate(&mut database, &[first, second, "nonsense"]).is_err());
        (0..2).for_each(|_| migrate(&mut database, &[first, second]).unwrap());
        assert_eq!(
            database.query_one("SELECT a FROM t", [], |row| row.get(0)),
            Ok(2)
        );
        assert!(
            migrate(&mut database, &[first])
                .unwrap_err()
                .to_string()
                .ends_with("upgrade relux")
        );
    }
}
