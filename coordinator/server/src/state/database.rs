//! The schema. SQLite's `user_version` counts the migrations that a file has had.

use std::fs::File;
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use rusqlite::Connection;

use super::Durability;

/// The steps that build the schema. Only ever append: SQLite stores even their spacing.
///
/// Plans and events are JSON, so that a field added with a default needs no migration. The table
/// `dossiers` holds each run's `RunSpec`.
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
    "
    CREATE TABLE roster (instance INTEGER PRIMARY KEY, json TEXT NOT NULL) STRICT;
    CREATE TABLE answers (
        number INTEGER PRIMARY KEY, run INTEGER NOT NULL REFERENCES runs ON DELETE CASCADE, json TEXT NOT NULL
    ) STRICT;
    CREATE INDEX answers_by_run ON answers (run);
",
];

/// Why the database could not be opened.
#[derive(Debug, thiserror::Error)]
pub enum DatabaseError {
    /// Its file could not be created or opened.
    #[error(transparent)]
    Open(io::Error),
    /// SQLite could not read or change it.
    #[error(transparent)]
    Sqlite(#[from] rusqlite::Error),
    /// A later release has written it.
    #[error("its schema has version {found}, and this relux knows up to {known}; upgrade relux")]
    TooNew {
        /// The version of the file's schema.
        found: usize,
        /// The latest version that this release knows.
        known: usize,
    },
}

/// Opens or creates the database, and brings its schema up to date.
pub(super) fn open(path: &Path, durability: Durability) -> Result<Connection, DatabaseError> {
    // SQLite gives its other files the mode of this one.
    File::options()
        .append(true)
        .create(true)
        .mode(0o600)
        .open(path)
        .map_err(DatabaseError::Open)?;

    let synchronous = match durability {
        Durability::Lasting => "FULL",
        Durability::ThrowAway => "OFF",
    };
    let mut database = Connection::open(path)?;
    database.pragma_update(None, "synchronous", synchronous)?;
    database.pragma_update(None, "journal_mode", "WAL")?;
    database.pragma_update(None, "foreign_keys", true)?;

    migrate(&mut database, MIGRATIONS)?;
    Ok(database)
}

fn migrate(database: &mut Connection, migrations: &[&str]) -> Result<(), DatabaseError> {
    let transaction = database.transaction()?;
    let found: usize = transaction.pragma_query_value(None, "user_version", |row| row.get(0))?;
    let known = migrations.len();
    if found > known {
        return Err(DatabaseError::TooNew { found, known });
    }

    for migration in &migrations[found..] {
        transaction.execute_batch(migration)?;
    }
    transaction.pragma_update(None, "user_version", known)?;
    Ok(transaction.commit()?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_database_of_the_first_release_keeps_its_runs_and_gains_the_tables_for_memos() {
        let mut database = Connection::open_in_memory().unwrap();
        migrate(&mut database, &MIGRATIONS[..2]).unwrap();
        let add_run = "INSERT INTO runs (id, suite, owner, submitted, detached, tests)
                       VALUES ('r', 's', 'o', 0, 0, 1)";
        database.execute(add_run, []).unwrap();

        migrate(&mut database, MIGRATIONS).unwrap();
        for (table, rows) in [("runs", 1), ("roster", 0), ("answers", 0)] {
            let count = format!("SELECT count(*) FROM {table}");
            assert_eq!(database.query_one(&count, [], |row| row.get(0)), Ok(rows));
        }
    }

    #[test]
    fn migrations_apply_once_and_all_or_not_at_all_and_never_backwards() {
        let mut database = Connection::open_in_memory().unwrap();
        let first = "CREATE TABLE t (a); INSERT INTO t VALUES (1)";
        let second = "UPDATE t SET a = a + 1";

        migrate(&mut database, &[first]).unwrap();
        assert!(migrate(&mut database, &[first, second, "nonsense"]).is_err());
        migrate(&mut database, &[first, second]).unwrap();
        migrate(&mut database, &[first, second]).unwrap();
        let value = database.query_one("SELECT a FROM t", [], |row| row.get(0));
        assert_eq!(value, Ok(2));

        let refusal = migrate(&mut database, &[first]).unwrap_err();
        assert!(refusal.to_string().ends_with("upgrade relux"));
    }
}
