//! The log folder of a `relux lux` run, as the run driver sees it.

use std::cell::RefCell;
use std::io;
use std::path::{Path, PathBuf};

use relux_files::{FileError, remove_folder};
use relux_report::format_logs::ResultPool;
use relux_report::summary::{RunInfo, TestEntry};
use relux_report::{LogLayout, RunDir, Summary};

use super::case_logs::add_case_logs;
use super::merge::join;
use super::runs::{holds_a_run, read_last_part};
use super::suite_logs::{needs_junit, write_logs};
use super::{CaseProgress, CaseResult, EXTENDED_RUN, LogError, LogFolder, read};
use crate::settings::Settings;

/// Writes Lux's own files into the run directory, as the scripts end.
pub struct LuxLogs<'a> {
    settings: &'a Settings,
    /// The folder that the scripts' paths are from.
    cwd: &'a Path,
    folder: LogFolder,
    /// The run that this one extends.
    earlier: Option<Summary>,
    with_junit: bool,
    last_progress: RefCell<Option<CaseProgress>>,
}

impl<'a> LuxLogs<'a> {
    /// Chooses the folder by `--log_dir` and `--extend_run`. It makes nothing yet.
    pub fn new(settings: &'a Settings, cwd: &'a Path) -> Result<Self, LogError> {
        let extends = settings.is_on("extend_run");
        let folder = LogFolder::choose(cwd, settings)?;
        let earlier = if extends && holds_a_run(&folder.path) {
            Some(read(&folder.path)?)
        } else {
            None
        };
        Ok(Self {
            settings,
            cwd,
            with_junit: needs_junit(&folder.path, settings),
            folder,
            earlier,
            last_progress: RefCell::default(),
        })
    }

    /// The log folder.
    pub fn folder(&self) -> &Path {
        &self.folder.path
    }

    /// The results of the run that this one extends, which count in its summary.
    pub fn earlier_cases(&self) -> impl Iterator<Item = CaseResult<'_>> {
        self.earlier.iter().flat_map(CaseResult::all_in)
    }

    /// The progress line and event log of the script that ended last, if it ran.
    pub fn take_progress(&self) -> Option<CaseProgress> {
        self.last_progress.take()
    }
}

impl LogLayout for LuxLogs<'_> {
    fn path(&self, _name: &str) -> PathBuf {
        self.folder.path.clone()
    }

    /// The caller's folder may be anywhere, even above the suite's root.
    fn path_on_agents(&self, run_id: &str) -> PathBuf {
        format!("lux_logs/run_{run_id}").into()
    }

    fn create(&self, _path: &Path, run: &RunInfo) -> io::Result<RunDir> {
        let extended = self.earlier.as_ref();
        Ok(self.folder.create(self.cwd, run, extended, self.settings)?)
    }

    fn test_finished(&self, test: &TestEntry) -> io::Result<()> {
        let script = self.cwd.join(&test.path);
        let progress = add_case_logs(self.folder(), CaseResult::new(test), &script)?;
        self.last_progress.replace(progress);
        Ok(self.folder.append_result(test, self.cwd)?)
    }

    fn finish(&self) -> io::Result<Option<Summary>> {
        let own = read_last_part(self.folder())?;
        let all = match &self.earlier {
            Some(earlier) => join(
                self.folder(),
                ResultPool::default(),
                vec![earlier.clone(), own],
            )?,
            None => own,
        };
        write_logs(self.folder(), &all, self.settings, self.with_junit)?;
        let aside = self.folder().join(EXTENDED_RUN);
        remove_folder(&aside).map_err(FileError::at(&aside))?;
        Ok(self.earlier.is_some().then_some(all))
    }
}
