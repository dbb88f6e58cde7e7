//! Operations on this machine's own files that the standard library lacks.

use std::fs::{self, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;

use crate::FileError;

/// Writes a file that only its owner may read. A reader sees the old content or the new, never a
/// part.
pub fn write_private(path: &Path, content: &[u8]) -> Result<(), FileError> {
    let write = || {
        let folder = path.parent().unwrap_or(Path::new("."));
        fs::create_dir_all(folder)?;
        let mut file = tempfile::NamedTempFile::new_in(folder)?;
        file.write_all(content)?;
        file.as_file().sync_all()?;
        file.persist(path)?;
        Ok(())
    };
    write().map_err(FileError::at(path))
}

/// Whether `path` is a folder. A link to a folder is not.
pub fn is_folder(path: &Path) -> bool {
    fs::symlink_metadata(path).is_ok_and(|found| found.is_dir())
}

/// Copies a folder, and each regular file in it with `copy_file`.
///
/// Links stay links. Sockets and pipes are left out. What is in the way is replaced, and never
/// followed.
pub fn copy_folder(
    from: &Path,
    to: &Path,
    copy_file: fn(&Path, &Path) -> io::Result<()>,
) -> Result<(), FileError> {
    let mut pending = vec![(from.to_owned(), to.to_owned())];
    while let Some((from, to)) = pending.pop() {
        fs::create_dir_all(&to).map_err(FileError::at(&to))?;
        for entry in fs::read_dir(&from).map_err(FileError::at(&from))? {
            let entry = entry.map_err(FileError::at(&from))?;
            let original = entry.path();
            let copy = to.join(entry.file_name());
            let kind = entry.file_type().map_err(FileError::at(&original))?;

            // Mostly nothing is in the way, or a folder that is to be added to.
            let _ = fs::remove_file(&copy);
            if kind.is_dir() {
                pending.push((original, copy));
            } else if kind.is_symlink() {
                let target = fs::read_link(&original).map_err(FileError::at(&original))?;
                symlink(target, &copy).map_err(FileError::at(&copy))?;
            } else if kind.is_file() {
                copy_file(&original, &copy).map_err(FileError::at(&original))?;
            }
        }
    }
    Ok(())
}

/// Removes a folder that tests have written to, even if they left parts of it read-only. A folder
/// that does not exist is no error.
///
/// This stands in for [`fs::remove_dir_all`], and likewise leaves it to the caller to name the
/// path.
pub fn remove_folder(path: &Path) -> io::Result<()> {
    match fs::remove_dir_all(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
            make_folders_writable(path)?;
            fs::remove_dir_all(path)
        }
        removed => removed,
    }
}

fn make_folders_writable(root: &Path) -> io::Result<()> {
    let mut pending = vec![root.to_owned()];
    while let Some(folder) = pending.pop() {
        fs::set_permissions(&folder, Permissions::from_mode(0o700))?;
        for entry in fs::read_dir(&folder)? {
            let entry = entry?;
            if entry.file_type()?.is_dir() {
                pending.push(entry.path());
            }
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_private_file_is_replaced_and_only_its_owner_may_read_it() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("new/secret");
        write_private(&path, b"old").unwrap();
        write_private(&path, b"new").unwrap();
        assert_eq!(fs::read(&path).unwrap(), b"new");
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    }

    #[test]
    fn a_copy_keeps_links_and_replaces_a_link_that_is_in_the_way() {
        let folder = tempfile::tempdir().unwrap();
        let path = |name| folder.path().join(name);
        fs::create_dir(path("from")).unwrap();
        fs::create_dir(path("to")).unwrap();
        fs::write(path("from/file"), "copied").unwrap();
        symlink("file", path("from/link")).unwrap();
        fs::write(path("outside"), "untouched").unwrap();
        symlink("../outside", path("to/file")).unwrap();

        let copy_file = |from: &Path, to: &Path| fs::write(to, fs::read(from)?);
        copy_folder(&path("from"), &path("to"), copy_file).unwrap();
        assert_eq!(fs::read(path("to/file")).unwrap(), b"copied");
        assert_eq!(fs::read_link(path("to/link")).unwrap(), Path::new("file"));
        assert_eq!(fs::read(path("outside")).unwrap(), b"untouched");
    }
}
