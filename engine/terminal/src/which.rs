//! Finding a program by its name, as a shell does.

use std::ffi::OsStr;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use crate::Alias;

/// Finds the first regular file called `name` with an execute bit in the folders of `path`.
///
/// A name with a `/` is not looked up: it is checked, relative to `cwd`, and returned as it is.
pub fn which(name: &str, path: &OsStr, cwd: &Path) -> Option<PathBuf> {
    which_through(None, name, path, cwd)
}

/// As [`which`], for a program that sees a folder under an `alias`.
pub fn which_through(
    alias: Option<&Alias>,
    name: &str,
    path: &OsStr,
    cwd: &Path,
) -> Option<PathBuf> {
    let can_run = |file: &PathBuf| match alias {
        Some(alias) => is_executable(&alias.to_real(&cwd.join(file))),
        None => is_executable(&cwd.join(file)),
    };
    if name.contains('/') {
        return Some(PathBuf::from(name)).filter(can_run);
    }
    std::env::split_paths(path)
        .map(|folder| folder.join(name))
        .find(can_run)
}

/// Whether `file` leads to a regular file with an execute bit.
pub fn is_executable(file: &Path) -> bool {
    file.metadata()
        .is_ok_and(|found| found.is_file() && found.permissions().mode() & 0o111 != 0)
}

#[cfg(test)]
mod tests {
    use std::fs::{self, Permissions};

    use super::*;

    #[test]
    fn files_that_cannot_be_run_are_passed_over() {
        let cwd = tempfile::tempdir().unwrap();
        for (folder, mode) in [("plain", 0o644), ("bin", 0o755)] {
            let file = cwd.path().join(folder).join("tool");
            fs::create_dir(cwd.path().join(folder)).unwrap();
            fs::write(&file, "").unwrap();
            fs::set_permissions(&file, Permissions::from_mode(mode)).unwrap();
        }

        let find = |name| which(name, OsStr::new("plain:bin"), cwd.path());
        assert_eq!(find("tool"), Some("bin/tool".into()));
        assert_eq!(find("./bin/tool"), Some("./bin/tool".into()));
        assert_eq!(find("plain/tool"), None);
    }
}
