//! The directory of a run that is being written: its name, its lock, and the links to it.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use chrono::{NaiveDateTime, Utc};
use relux_files::{FileError, remove_folder};
use relux_model::log;

use crate::ReportError;

/// The link, beside the run directories, to the one that was begun or merged last.
pub(crate) const LATEST: &str = "latest";

/// The note that stands in place of that link while the latest attempt has no run directory.
pub(crate) const UNSTARTED: &str = ".unstarted";

/// A run directory is called `run-TIME-ID`.
pub(crate) const NAME_PREFIX: &str = "run-";
const TIME_FORMAT: &str = "%Y-%m-%d-%H-%M-%S";

/// The directory of a run that is under way. It is locked until this is dropped, so that nobody
/// prunes it.
#[derive(Debug)]
pub struct RunDir {
    /// The directory.
    pub path: PathBuf,
    /// The run's id.
    pub id: String,
    _lock: File,
}

impl RunDir {
    /// A random id for a new run.
    pub fn new_id() -> String {
        std::iter::repeat_with(fastrand::lowercase)
            .take(8)
            .collect()
    }

    /// The name of the directory for the run `id`, if that begins now.
    pub fn name_for(id: &str) -> String {
        format!("{NAME_PREFIX}{}-{id}", Utc::now().format(TIME_FORMAT))
    }

    /// The id in a run directory's name. It is `None` for any other name, and for a longer path.
    pub fn id_in(name: &str) -> Option<&str> {
        if !is_run_name(name) || name.contains('/') {
            return None;
        }
        name.rsplit('-').next()
    }

    /// Makes the directory, and points the `latest` beside it at it.
    pub fn create(path: &Path) -> Result<Self, ReportError> {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        let Some(id) = Self::id_in(&name) else {
            return Err(ReportError::NotARunName {
                path: path.to_owned(),
            });
        };

        let out = path.parent().unwrap_or(path);
        fs::create_dir_all(out).map_err(cannot_create(path))?;
        fs::create_dir(path).map_err(cannot_create(path))?;
        let dir = Self::occupy(path, id.to_owned()).map_err(cannot_create(path))?;
        set_latest(out, &name)?;
        Ok(dir)
    }

    /// Does as [`Self::create`], in place of what an earlier client left of the same run.
    pub fn recreate(path: &Path) -> Result<Self, ReportError> {
        if is_locked(path) {
            return Err(ReportError::InUse {
                path: path.to_owned(),
            });
        }
        remove_folder(path).map_err(cannot_create(path))?;
        Self::create(path)
    }

    /// Takes a folder of any name as the run directory. The folder may exist. An error is the
    /// system's own, about `path`.
    pub fn occupy(path: &Path, id: String) -> io::Result<Self> {
        fs::create_dir_all(path.join(log::ARTIFACTS))?;
        let lock = File::open(path)?;
        // Some network file systems have no locks. A run must not fail for that.
        let _ = lock.try_lock();
        Ok(Self {
            path: path.to_owned(),
            id,
            _lock: lock,
        })
    }

    /// Makes the run in `folder` the latest of those in `out`. Unless it is there under a run's
    /// name, it gets a link with such a name.
    pub fn adopt(out: &Path, folder: &Path, id: &str) -> Result<(), ReportError> {
        fs::create_dir_all(out).map_err(FileError::at(out))?;
        let out = out.canonicalize().map_err(FileError::at(out))?;
        let folder = folder.canonicalize().map_err(FileError::at(folder))?;

        let name_in_out = folder.strip_prefix(&out).ok().and_then(Path::to_str);
        if let Some(name) = name_in_out
            && Self::id_in(name).is_some()
        {
            return set_latest(&out, name);
        }

        for name in run_names(&out)? {
            if Self::id_in(&name) == Some(id) {
                // This removes a stale link. It fails for a real directory, which is to stay.
                let _ = fs::remove_file(out.join(name));
            }
        }
        let name = Self::name_for(id);
        let link = out.join(&name);
        if !link.exists() {
            symlink(relative(&out, &folder), link).map_err(FileError::at(&out))?;
        }
        set_latest(&out, &name)
    }
}

fn set_latest(out: &Path, name: &str) -> Result<(), ReportError> {
    set_link(out, LATEST, name)?;
    // There may be no note, and one that stays is never read while the link is there.
    let _ = fs::remove_file(out.join(UNSTARTED));
    Ok(())
}

fn cannot_create(path: &Path) -> impl FnOnce(io::Error) -> ReportError + '_ {
    move |cause| ReportError::CannotCreate {
        path: path.to_owned(),
        cause,
    }
}

/// Whether `name` has the form of a run directory's name.
pub(crate) fn is_run_name(name: &str) -> bool {
    name.starts_with(NAME_PREFIX) && time_in(name).is_some()
}

/// The time in a run directory's name, as text that sorts in the order of time.
pub(crate) fn time_text_in(name: &str) -> &str {
    let rest = name.strip_prefix(NAME_PREFIX).unwrap_or(name);
    rest.rsplit_once('-').map_or(rest, |(time, _id)| time)
}

/// The time in a run directory's name, which is in UTC.
pub(crate) fn time_in(name: &str) -> Option<NaiveDateTime> {
    NaiveDateTime::parse_from_str(time_text_in(name), TIME_FORMAT).ok()
}

/// The sorted names of the run directories in `out`, and of the links to such directories.
pub(crate) fn run_names(out: &Path) -> Result<Vec<String>, FileError> {
    let mut names = Vec::new();
    for entry in fs::read_dir(out).map_err(FileError::at(out))? {
        let entry = entry.map_err(FileError::at(out))?;
        if let Ok(name) = entry.file_name().into_string()
            && is_run_name(&name)
            && entry.path().is_dir()
        {
            names.push(name);
        }
    }
    names.sort();
    Ok(names)
}

/// The relative path from the folder `from` to `to`. Both must be absolute, and without links.
pub fn relative(from: &Path, to: &Path) -> PathBuf {
    let shared = from.iter().zip(to).take_while(|(a, b)| a == b).count();
    let up = from.iter().skip(shared).map(|_| "..".as_ref());
    up.chain(to.iter().skip(shared)).collect()
}

/// Whether some process holds `folder` as its [`RunDir`].
pub fn is_locked(folder: &Path) -> bool {
    File::open(folder)
        .is_ok_and(|folder| matches!(folder.try_lock_shared(), Err(fs::TryLockError::WouldBlock)))
}

/// Makes `link` in `folder` lead to `name` in the same folder.
///
/// The link is relative, so that it survives a move. It is swapped in one step, since runs may
/// start together.
pub fn set_link(folder: &Path, link: &str, name: &str) -> Result<(), ReportError> {
    let draft = folder.join(format!(".{link}-{name}"));
    let link = folder.join(link);
    symlink(name, &draft).map_err(FileError::at(&link))?;
    if let Err(cause) = fs::rename(&draft, &link) {
        // The failure to rename is the one to report.
        let _ = fs::remove_file(&draft);
        return Err(FileError::at(&link)(cause).into());
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    const NAME: &str = "run-2026-01-02-03-04-05-abc";

    #[test]
    fn only_a_runs_own_name_has_an_id() {
        assert_eq!(RunDir::id_in(NAME), Some("abc"));
        assert_eq!(RunDir::id_in("run-notes"), None);
        assert_eq!(RunDir::id_in(&format!("{NAME}/logs")), None);
    }

    #[test]
    fn a_directory_in_use_is_not_recreated() {
        let out = tempfile::tempdir().unwrap();
        let path = out.path().join(NAME);
        let _dir = RunDir::create(&path).unwrap();

        assert_eq!(
            fs::read_link(out.path().join(LATEST)).unwrap(),
            Path::new(NAME)
        );
        assert!(matches!(
            RunDir::recreate(&path),
            Err(ReportError::InUse { .. })
        ));
    }

    #[test]
    fn a_relative_path_goes_up_to_the_shared_folder() {
        assert_eq!(
            relative(Path::new("/a/b/c"), Path::new("/a/d")),
            Path::new("../../d")
        );
    }
}
