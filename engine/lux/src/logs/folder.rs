//! The log folder of a run that is under way: choosing it, making it, and adding to its summary.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use chrono::Utc;
use relux_files::FileError;
use relux_report::format_logs::{SUMMARY_FILE, is_locked, set_link};
use relux_report::summary::{RunInfo, TestEntry};
use relux_report::{INDEX_PAGE, RunDir, Summary};

use super::runs::locate;
use super::suite_logs::{config_log, remove_file, summary_entry, summary_heading, write_file};
use super::{
    CONFIG_LOG, CaseResult, EXTENDED_RUN, JUNIT_LOG, LogError, PendingRun, RESULT_LOG, SUMMARY_LOG,
    SUMMARY_PAGE, TAP_LOG, UNFINISHED_LOG,
};
use crate::settings::Settings;

/// The folder that holds the log folders, unless `--log_dir` names one.
const DEFAULT_PARENT: &str = "lux_logs";
/// The link in that folder to the latest log folder.
const LATEST: &str = "latest_run";

/// The files that give the result of a run which has ended.
const FINAL_FILES: [&str; 7] = [
    SUMMARY_FILE,
    SUMMARY_LOG,
    SUMMARY_PAGE,
    INDEX_PAGE,
    RESULT_LOG,
    TAP_LOG,
    JUNIT_LOG,
];

/// The log folder of a run that is under way.
pub struct LogFolder {
    pub(super) path: PathBuf,
    /// Whether it is one of those in `lux_logs`.
    is_default: bool,
}

impl LogFolder {
    /// The link to the log folder of the latest run from `cwd`.
    pub fn latest(cwd: &Path) -> PathBuf {
        Self::parent(cwd).join(LATEST)
    }

    /// The folder that holds that link.
    pub(super) fn parent(cwd: &Path) -> PathBuf {
        cwd.join(DEFAULT_PARENT)
    }

    /// Chooses the folder by `--log_dir` and `--extend_run`. It makes nothing yet.
    pub(super) fn choose(cwd: &Path, settings: &Settings) -> Result<Self, LogError> {
        let given = settings.given("log_dir");
        let extends = settings.is_on("extend_run");
        let latest = Self::latest(cwd);
        let path = if let Some(folder) = given {
            cwd.join(folder).components().collect()
        } else if extends && latest.exists() {
            latest.canonicalize().map_err(FileError::at(&latest))?
        } else {
            let name = Utc::now().format("run_%Y_%m_%d_%H_%M_%S_%6f").to_string();
            Self::parent(cwd).join(name)
        };

        if is_locked(&path) {
            return Err(LogError::InUse(path));
        }
        let has_results = [SUMMARY_LOG, SUMMARY_FILE, EXTENDED_RUN]
            .iter()
            .any(|name| path.join(name).exists());
        if has_results && !extends {
            return Err(LogError::LogDirHoldsRun(path.join(SUMMARY_LOG)));
        }
        Ok(Self {
            path,
            is_default: given.is_none(),
        })
    }

    /// Makes the folder, with the logs that a run has from its start. `extended` is the run that
    /// the folder holds already.
    pub(super) fn create(
        &self,
        cwd: &Path,
        run: &RunInfo,
        extended: Option<&Summary>,
        settings: &Settings,
    ) -> Result<RunDir, LogError> {
        let path = &self.path;
        let run_dir = RunDir::occupy(path, run.run_id.clone()).map_err(FileError::at(path))?;
        if let Some(extended) = extended {
            self.set_aside(extended)?;
        }
        write_file(path, CONFIG_LOG, &(config_log(run) + &settings.describe()))?;
        write_file(path, UNFINISHED_LOG, &summary_heading())?;

        if self.is_default
            && let Some(parent) = path.parent()
            && let Some(name) = path.file_name().and_then(|name| name.to_str())
        {
            set_link(parent, LATEST, name)?;
            PendingRun::clear(cwd)?;
        }
        Ok(run_dir)
    }

    /// Keeps the results of the run that is extended, and removes its reports. If the extension is
    /// killed, they must not pass for those of the whole.
    fn set_aside(&self, extended: &Summary) -> Result<(), LogError> {
        let aside = self.path.join(EXTENDED_RUN);
        fs::create_dir_all(&aside).map_err(FileError::at(&aside))?;
        extended.write(&aside)?;
        for name in FINAL_FILES {
            remove_file(&self.path.join(name))?;
        }
        Ok(())
    }

    /// Adds a result to the summary log, for those who follow the run by that log. `cwd` is the
    /// folder that the test's path is from.
    pub(super) fn append_result(&self, test: &TestEntry, cwd: &Path) -> Result<(), FileError> {
        let mut test = test.clone();
        locate(&mut test, cwd, &self.path);
        let entry = summary_entry(CaseResult::new(&test));

        let path = self.path.join(UNFINISHED_LOG);
        let mut log = File::options()
            .append(true)
            .open(&path)
            .map_err(FileError::at(&path))?;
        log.write_all(entry.as_bytes())
            .map_err(FileError::at(&path))
    }
}
