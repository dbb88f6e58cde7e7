//! Copies folders of logs and artifacts, and joins the shared artifacts of several agents into one.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::{fs, io};

use relux_model::log;

/// Moves what an agent has sent at the end of a run into the run directory. Anything else in `from` stays there.
pub fn join_agent_files(from: &Path, run_dir: &Path, agent: &str) -> io::Result<()> {
    for name in [log::ARTIFACTS, log::WARM]
        .into_iter()
        .filter(|name| is_folder(&from.join(name)))
    {
        fs::create_dir_all(run_dir.join(name))?;
        join_artifacts(&from.join(name), &run_dir.join(name), agent)?;
    }
    Ok(())
}

/// A link to one does not count.
pub fn is_folder(path: &Path) -> bool {
    fs::symlink_metadata(path).is_ok_and(|found| found.is_dir())
}

/// Moves everything in `from` into `to`. Folders of one name are merged. Where anything else clashes, both are kept:
/// the newcomer gets `origin` before its extension.
fn join_artifacts(from: &Path, to: &Path, origin: &str) -> io::Result<()> {
    let mut folders = vec![(from.to_owned(), to.to_owned())];
    while let Some((from, to)) = folders.pop() {
        for entry in fs::read_dir(&from)?.collect::<io::Result<Vec<_>>>()? {
            let (source, target) = (entry.path(), to.join(entry.file_name()));
            if is_folder(&source) && is_folder(&target) {
                folders.push((source, target));
            } else {
                fs::rename(source, free_name(&target, origin))?;
            }
        }
    }
    Ok(())
}

fn free_name(wanted: &Path, origin: &str) -> PathBuf {
    let (mut name, mut number) = (wanted.to_owned(), 0);
    while fs::symlink_metadata(&name).is_ok() {
        number += 1;
        let mut marked = OsString::from(wanted.file_stem().unwrap_or_default());
        marked.push(format!(".{}", origin.replace('/', "-")));
        marked.push(if number > 1 {
            format!(".{number}")
        } else {
            String::new()
        });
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
        let [run, outside] = [(); 2].map(|()| tempfile::tempdir().unwrap());
        std::os::unix::fs::symlink(outside.path(), run.path().join("door")).unwrap();
        for agent in ["a", "b", "b"] {
            let incoming = tempfile::tempdir().unwrap();
            for folder in ["cov", "door"] {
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
                "door.a/data.txt"
            ]
            .map(read),
            ["a", "b", "b", "a"]
        );
        assert_eq!(fs::read_dir(outside.path()).unwrap().count(), 0);
    }
}
