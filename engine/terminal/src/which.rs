use std::ffi::OsStr;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

/// The first regular file called `name` with an execute bit in the folders of `path`. A name with a `/` is not
/// looked up: it is checked, relative to `cwd`, and returned as it is.
pub fn which(name: &str, path: &OsStr, cwd: &Path) -> Option<PathBuf> {
    let runnable = |file: &PathBuf| {
        cwd.join(file)
            .metadata()
            .is_ok_and(|found| found.is_file() && found.permissions().mode() & 0o111 != 0)
    };
    if name.contains('/') {
        return Some(PathBuf::from(name)).filter(runnable);
    }
    std::env::split_paths(path)
        .map(|folder| folder.join(name))
        .find(runnable)
}
