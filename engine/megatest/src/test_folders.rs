//! Finds an area's tests.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::ReadDir;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use relux_engine::normalise;
use relux_files::FileError;

use crate::area::Area;
use crate::definition::TESTCONFIG;

/// The folder that is searched after those of `[tests-paths]`.
pub(crate) const DEFAULT_PARENT: &str = "tests";

/// Why it is not known which tests an area has.
#[derive(Debug, thiserror::Error)]
pub enum ListingError {
    /// A folder of tests is there, and cannot be read.
    #[error("cannot list the tests in {0}")]
    Unreadable(FileError),
    /// This folder has a testconfig, and a name that no record can hold.
    #[error("the name of the test {} is not UTF-8; rename it", .0.display())]
    NotUtf8(PathBuf),
}

/// The tests that an area has.
#[derive(Default)]
pub(crate) struct TestFolders {
    /// The folder of each, by name. The first of a name wins.
    pub by_name: BTreeMap<String, PathBuf>,
    /// The places where tests were to be found, and nothing is.
    pub warnings: BTreeSet<String>,
}

impl TestFolders {
    /// Searches the folders of `[tests-paths]`, and then `tests/`.
    pub fn of(area: &Area) -> Result<Self, ListingError> {
        let mut folders = Self::default();
        for entry in area.config.entries("tests-paths") {
            let parent = normalise(&area.root.join(&entry.value));
            if !folders.search(&parent)? {
                folders.warnings.insert(format!(
                    "{}: there is no folder {}, so no test comes from it",
                    entry.location,
                    parent.display()
                ));
            }
        }
        folders.search(&area.root.join(DEFAULT_PARENT))?;
        Ok(folders)
    }

    /// Adds the tests directly under `parent`. Returns whether there is such a folder.
    fn search(&mut self, parent: &Path) -> Result<bool, ListingError> {
        match parent.read_dir() {
            Ok(entries) => self.add_all(parent, entries)?,
            // A link to nothing stands for tests that cannot be reached.
            Err(error) if error.kind() == ErrorKind::NotFound && !parent.is_symlink() => {
                return Ok(false);
            }
            Err(error) => return Err(ListingError::Unreadable(FileError::at(parent)(error))),
        }
        Ok(true)
    }

    fn add_all(&mut self, parent: &Path, entries: ReadDir) -> Result<(), ListingError> {
        for entry in entries {
            let entry = entry.map_err(FileError::at(parent));
            let entry = entry.map_err(ListingError::Unreadable)?;
            let folder = entry.path();
            if folder.is_symlink() && !folder.exists() {
                let warning = format!("{} is a link to nothing, and no test", folder.display());
                self.warnings.insert(warning);
            } else if may_be_a_test(&folder) {
                let Ok(name) = entry.file_name().into_string() else {
                    return Err(ListingError::NotUtf8(folder));
                };
                self.by_name.entry(name).or_insert(folder);
            }
        }
        Ok(())
    }
}

/// Whether `folder` has a testconfig, or cannot be looked into. If the testconfig cannot be read,
/// a run that selects the test is refused.
fn may_be_a_test(folder: &Path) -> bool {
    match folder.join(TESTCONFIG).symlink_metadata() {
        Ok(_) => true,
        Err(error) => !matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory),
    }
}
