//! The private folders that a supervisor keeps for its test.

use std::fs::DirBuilder;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use relux_files::{FileError, remove_folder};

/// The folders that have been made, and not yet removed.
#[derive(Default)]
pub(super) struct TempFolders(Vec<PathBuf>);

impl TempFolders {
    /// Makes a folder that only its owner may enter. It fails if anything is there already.
    pub fn make(&mut self, path: &Path) -> Result<(), FileError> {
        DirBuilder::new()
            .mode(0o700)
            .create(path)
            .map_err(FileError::at(path))?;
        self.0.push(path.to_owned());
        Ok(())
    }

    /// Removes them all, and returns the errors for those that are left.
    pub fn remove_all(&mut self) -> Vec<String> {
        let mut errors = Vec::new();
        for folder in self.0.drain(..) {
            if let Err(error) = remove_folder(&folder).map_err(FileError::at(&folder)) {
                errors.push(error.to_string());
            }
        }
        errors
    }
}
