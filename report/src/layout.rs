//! Where a run's directory is, and the files that a test format keeps in it beside ours.

use std::io;
use std::path::{Path, PathBuf};

use crate::summary::{RunInfo, TestEntry};
use crate::{RunDir, Summary};

/// The place of a run directory, and a format's own log files in it.
///
/// The errors are `io::Error`s because each format has its own type, which it puts inside.
pub trait LogLayout {
    /// Where the run directory is to be. `name` is what it would be called in `relux/out`.
    fn path(&self, name: &str) -> PathBuf;

    /// Where agents are to keep the run directory, from the suite's root, if it is not in
    /// `relux/out` here.
    fn path_on_agents(&self, run_id: &str) -> PathBuf {
        Path::new("relux/out").join(run_id)
    }

    /// Makes the run directory at `path`.
    fn create(&self, path: &Path, run: &RunInfo) -> io::Result<RunDir>;

    /// Adds the format's files for a test that has ended.
    fn test_finished(&self, _test: &TestEntry) -> io::Result<()> {
        Ok(())
    }

    /// Adds the format's files for the whole run, once ours are written. Returns another summary if
    /// the directory now holds more than this run, as when it extends an earlier one.
    fn finish(&self) -> io::Result<Option<Summary>> {
        Ok(None)
    }
}

/// The usual layout: a new directory for each run in this folder, with no further files.
pub struct OutFolder(pub PathBuf);

impl LogLayout for OutFolder {
    fn path(&self, name: &str) -> PathBuf {
        self.0.join(name)
    }

    fn create(&self, path: &Path, _run: &RunInfo) -> io::Result<RunDir> {
        Ok(RunDir::create(path)?)
    }
}

/// A reader for the log folders that another tool has written, so that they can be merged.
#[derive(Clone, Copy)]
pub struct ForeignLogs {
    /// The name of a file that only such a folder has.
    pub marker: &'static str,
    /// Reads such a folder.
    pub read: fn(&Path) -> io::Result<Summary>,
}

impl ForeignLogs {
    /// The first of `readers` that knows `folder`.
    pub(crate) fn find(readers: &[Self], folder: &Path) -> Option<Self> {
        let knows = |reader: &&Self| folder.join(reader.marker).is_file();
        readers.iter().find(knows).copied()
    }
}
