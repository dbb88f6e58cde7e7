//! Removes what is no longer needed from the state folder.

use std::collections::HashMap;
use std::path::PathBuf;
use std::time::Duration;
use std::{fs, io};

use relux_files::{FileError, remove_folder};
use relux_model::ids::RunKey;

use super::{RunRecord, State, StateError};
use crate::util::wall_clock;

/// A test that has not run for this long has probably been renamed or removed.
const DURATIONS_KEPT: Duration = Duration::from_secs(90 * 24 * 3600);

impl State {
    /// Clears up after a crash between a change to the database and the one to the files.
    pub(super) fn tidy_run_folders(&self) -> Result<(), StateError> {
        let known: HashMap<PathBuf, RunRecord> = self
            .select_runs("", [])?
            .into_iter()
            .map(|run| (self.run_folder(run.key), run))
            .collect();

        let entries = match fs::read_dir(self.runs_folder()) {
            Ok(entries) => entries,
            // The first run creates the folder.
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
            Err(error) => {
                tracing::warn!(%error, "cannot list the folders of runs");
                return Ok(());
            }
        };
        for folder in entries.flatten().map(|entry| entry.path()) {
            match known.get(&folder) {
                None => remove_folder(&folder).map_err(FileError::at(&folder))?,
                Some(run) if run.listing.finished.is_some() => self.erase_job(run.key),
                Some(_) => {}
            }
        }
        Ok(())
    }

    /// Removes the runs that ended over `retention` ago. Then, while there are over `cap` bytes, it
    /// removes the oldest runs that a client has had, and the oldest files that no run needs.
    /// Returns how many bytes are left.
    pub(crate) fn prune(&self, retention: Duration, cap: u64) -> Result<u64, StateError> {
        let seconds_before = |age: Duration| wall_clock().saturating_sub(age).as_secs();
        self.database().execute(
            "DELETE FROM durations WHERE measured < ?",
            [seconds_before(DURATIONS_KEPT)],
        )?;

        let runs = self.select_runs("ORDER BY key", [])?;
        let sizes: Vec<u64> = runs
            .iter()
            .map(|run| self.results(run.key).size())
            .collect();
        let mut result_bytes: u64 = sizes.iter().sum();
        let suite_bytes = self.blobs.size();

        for (run, size) in runs.iter().zip(sizes) {
            let is_old = run
                .listing
                .finished
                .is_some_and(|finished| finished < seconds_before(retention));
            let must_make_room = run.delivered && result_bytes + suite_bytes > cap;
            if is_old || must_make_room {
                self.remove_run(run.key)?;
                result_bytes -= size;
            }
        }

        let suite_bytes = self.blobs.prune(cap.saturating_sub(result_bytes))?;
        Ok(result_bytes + suite_bytes)
    }

    fn remove_run(&self, run: RunKey) -> Result<(), StateError> {
        self.database()
            .execute("DELETE FROM runs WHERE key = ?", [run.0])?;
        let folder = self.run_folder(run);
        remove_folder(&folder).map_err(FileError::at(&folder))?;
        Ok(())
    }
}
