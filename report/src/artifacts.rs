//! Joins the shared artifacts and warm-effect logs of several agents in one run directory.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::{fs, io};

use relux_files::{FileError, is_folder};
use relux_model::log;

/// The folders of a run directory that belong to no single test.
pub(crate) const SHARED_FOLDERS: [&str; 2] = [log::ARTIFACTS, log::WARM];

/// Moves what an agent has sent at the end of a run into the run directory. Anything else in
/// `from` stays there.
pub fn move_agent_files(from: &Path, run_dir: &Path, agent: &str) -> Result<(), FileError> {
    for name in SHARED_FOLDERS {
        let source = from.join(name);
        if is_folder(&source) {
            let target = run_dir.join(name);
            fs::create_dir_all(&target).map_err(FileError::at(&target))?;
            join_artifacts(&source, &target, agent)?;
        }
    }
    Ok(())
}

/// All the entries of a folder, read before the caller changes any of them.
pub(crate) fn list_folder(folder: &Path) -> Result<Vec<fs::DirEntry>, FileError> {
    fs::read_dir(folder)
        .and_then(Iterator::collect::<io::Result<_>>)
        .map_err(FileError::at(folder))
}

/// Moves everything in `from` into `to`. Folders of one name are merged. Where anything else
/// clashes, both are kept: the newcomer gets `origin` before its extension.
fn join_artifacts(from: &Path, to: &Path, origin: &str) -> Result<(), FileError> {
    let mut folders = vec![(from.to_owned(), to.to_owned())];
    while let Some((from, to)) = folders.pop() {
        for entry in list_folder(&from)? {
            let source = entry.path();
            let target = to.join(entry.file_name());
            if is_folder(&source) && is_folder(&target) {
                folders.push((source, target));
            } else {
                fs::rename(source, free_name(&target, origin)).map_err(FileError::at(&target))?;
            }
        }
    }
    Ok(())
}

/// The first of `data.txt`, `data.ORIGIN.txt`, `data.ORIGIN.2.txt` and so on that does not exist.
fn free_name(wanted: &Path, origin: &str) -> PathBuf {
    let mut name = wanted.to_owned();
    let mut number = 0;
    while fs::symlink_metadata(&name).is_ok() {
        number += 1;
        let mut marked = OsString::from(wanted.file_stem().unwrap_or_default());
        marked.push(format!(".{}", origin.replace('/', "-")));
        if number > 1 {
            marked.push(format!(".{number}"));
        }
        name = wanted
            .with_file_name(marked)
            .with_added_extension(wanted.extension().unwrap_or_default());
    }
    name
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn clashing_files_are_all_kept_and_no_link_is_followed() {
        let run = tempfile::tempdir().unwrap();
        let outside = tempfile::tempdir().unwrap();
        std::os::unix::fs::symlink(outside.path(), run.path().join("link")).unwrap();
        for agent in ["a", "b", "b"] {
            let incoming = tempfile::tempdir().unwrap();
            for folder in ["cov", "link"] {
                fs::create_dir(incoming.path().join(folder)).unwrap();
                fs::write(incoming.path().join(folder).join("data.txt"), agent).unwrap();
            }
            join_artifacts(incoming.path(), run.path(), agent).unwrap();
        }
        let read = |path: &str| fs::read_to_string(run.path().join(path)).unwrap();
        assert_eq!(
            [
                "cov/data.txt",
                "cov/data.b.txt",
                "cov/data.b.2.txt",
                "link.a/data.txt"
            ]
            .map(read),
            ["a", "b", "b", "a"]
        );
        assert_eq!(fs::read_dir(outside.path()).unwrap().count(), 0);
    }
}
