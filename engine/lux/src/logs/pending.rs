//! The note that a run leaves in `lux_logs` until it has a log folder.
//!
//! Until then `latest_run` leads to an older run, whose results say nothing of this one. So if the
//! run never begins, as when its coordinator does not answer, `--rerun` goes by the note.

use std::path::{Path, PathBuf};
use std::{fs, io};

use relux_files::FileError;
use serde::{Deserialize, Serialize};

use super::LogFolder;
use crate::settings::Settings;

const FILE_NAME: &str = ".pending_run";

/// A run that was asked for, and has not begun. It is stored as JSON.
#[derive(Default, Serialize, Deserialize)]
pub struct PendingRun {
    /// The paths of its scripts from the current folder, once they are known.
    pub(crate) scripts: Option<Vec<String>>,
    /// Whether it was to add to the run in `latest_run`.
    pub(crate) extends_latest: bool,
}

impl PendingRun {
    /// Notes that a run has been asked for, before its scripts are looked for. With no older run
    /// to mistake for it, nothing is written.
    pub fn note_command(cwd: &Path, settings: &Settings) -> Result<(), FileError> {
        if !LogFolder::parent(cwd).exists() {
            return Ok(());
        }
        Self::default().write(cwd, settings)
    }

    /// Notes the scripts of a run that is about to begin.
    pub fn note_scripts(
        cwd: &Path,
        settings: &Settings,
        scripts: Vec<String>,
    ) -> Result<(), FileError> {
        let run = Self {
            scripts: Some(scripts),
            extends_latest: settings.is_on("extend_run"),
        };
        run.write(cwd, settings)
    }

    fn write(&self, cwd: &Path, settings: &Settings) -> Result<(), FileError> {
        // Such a run is never the one in `latest_run`.
        if settings.given("log_dir").is_some() {
            return Ok(());
        }
        let path = path(cwd);
        let written = fs::create_dir_all(LogFolder::parent(cwd))
            .and_then(|()| fs::write(&path, serde_json::to_vec(self)?));
        if written.is_err() && !path.exists() {
            // Even a full disk lets a link go. If this fails too, the first error says why.
            let _ = fs::remove_file(LogFolder::latest(cwd));
        }
        written.map_err(FileError::at(&path))
    }

    /// Reads the note, if there is one.
    pub(crate) fn read(cwd: &Path) -> Result<Option<Self>, FileError> {
        let path = path(cwd);
        match relux_files::read_regular(&path) {
            // A note that was cut short still says that there was such a run.
            Ok(json) => Ok(Some(serde_json::from_slice(&json).unwrap_or_default())),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            Err(error) => Err(FileError::at(&path)(error)),
        }
    }

    /// Removes the note, once `latest_run` leads to the run's own folder.
    pub(super) fn clear(cwd: &Path) -> Result<(), FileError> {
        super::suite_logs::remove_file(&path(cwd))
    }
}

fn path(cwd: &Path) -> PathBuf {
    LogFolder::parent(cwd).join(FILE_NAME)
}
