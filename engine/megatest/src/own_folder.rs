//! The folder that we keep in an area, and the `megatest` command in it that tests call.

use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::{env, fs};

use relux_files::FileError;

/// The folder's path in the area at `root`. It is never shipped, and git ignores it.
pub(crate) fn path(root: &Path) -> PathBuf {
    root.join(".megatest")
}

/// The folder that is put on a job's `PATH`.
pub(crate) fn bin(root: &Path) -> PathBuf {
    path(root).join("bin")
}

/// The value of `MT_MEGATEST`.
pub(crate) fn command(root: &Path) -> PathBuf {
    bin(root).join("megatest")
}

/// Makes [`command`] lead to this binary. Tests of other runs may be calling it meanwhile, so the
/// link is replaced in one step.
pub(crate) fn provide_command(root: &Path) -> Result<(), FileError> {
    let folder = bin(root);
    fs::create_dir_all(&folder).map_err(FileError::at(&folder))?;

    let link = command(root);
    let new_link = folder.join(format!("new-{}", fastrand::u64(..)));
    let binary = env::current_exe().map_err(FileError::at(&link))?;
    symlink(binary, &new_link).map_err(FileError::at(&new_link))?;
    fs::rename(new_link, &link).map_err(FileError::at(&link))
}
