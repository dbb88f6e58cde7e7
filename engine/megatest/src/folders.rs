//! Where a job's folder lies on a disk, and the link tree that leads there.

use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::{fs, io};

use relux_files::{FileError, copy_folder, remove_folder};

use crate::area::{Area, DEFAULT_LINK_TREE};
use crate::config::Config;
use crate::records::JobKey;

/// The disk's place in an area that has no `[disks]`.
pub(crate) const DEFAULT_DISK: &str = "runs";

impl Area {
    /// The path in the link tree that leads to a job's folder.
    pub fn link_of(&self, key: &JobKey) -> PathBuf {
        below(&self.link_tree, key)
    }

    /// The `[disks]` of a testconfig, or else the area's, or else the default. Never empty.
    pub(crate) fn disks(&self, testconfig: Option<&Config>) -> Vec<PathBuf> {
        if let Some(relocation) = &self.invocation.relocation {
            return vec![self.root.join(&relocation.disk)];
        }
        testconfig
            .and_then(listed_disks)
            .or_else(|| listed_disks(&self.config))
            .unwrap_or_else(|| vec![self.root.join(DEFAULT_DISK)])
    }

    /// Makes a job's folder and its links, or finds it again. Returns its real path.
    pub(crate) fn make_folder(
        &self,
        key: &JobKey,
        testconfig: Option<&Config>,
    ) -> Result<PathBuf, FileError> {
        let link = self.link_of(key);
        if let Ok(folder) = link.canonicalize() {
            return Ok(folder);
        }

        // Of disks with equal room, the first wins.
        let disks = self.disks(testconfig);
        let roomiest = disks.iter().rev().max_by_key(|disk| free_bytes(disk));
        let disk = roomiest.unwrap_or(&self.root);
        let folder = below(disk, key);
        fs::create_dir_all(&folder).map_err(FileError::at(&folder))?;

        // One link serves all of a test's items that share a disk.
        let whole_test = key.with_item(String::new());
        ensure_link(&self.link_of(&whole_test), &below(disk, &whole_test))?;
        ensure_link(&link, &folder)?;
        ensure_link(&self.root.join(DEFAULT_LINK_TREE), &self.link_tree)?;
        link.canonicalize().map_err(FileError::at(&link))
    }

    /// Moves the folder `from` to be a job's, in place of any that the job has.
    pub(crate) fn adopt_folder(
        &self,
        key: &JobKey,
        testconfig: Option<&Config>,
        from: &Path,
    ) -> Result<(), FileError> {
        let folder = self.make_folder(key, testconfig)?;
        remove_folder(&folder).map_err(FileError::at(&folder))?;
        if fs::rename(from, &folder).is_err() {
            // The disk may be another file system.
            copy_folder(from, &folder, link_or_copy)?;
            remove_folder(from).map_err(FileError::at(from))?;
        }
        Ok(())
    }

    /// Removes a job's folder, if it has one, with the links and folders that only led there.
    pub fn remove_folder(&self, key: &JobKey) -> Result<(), FileError> {
        let link = self.link_of(key);
        let Ok(folder) = link.canonicalize() else {
            return Ok(());
        };
        remove_folder(&folder).map_err(FileError::at(&folder))?;

        // These fail, as they should, for whatever still leads to another job.
        let depth = folder_names(key).count();
        for parent in folder.ancestors().take(depth) {
            let _ = fs::remove_dir(parent);
        }
        for path in link.ancestors().take(depth) {
            if path.exists() {
                let _ = fs::remove_dir(path);
            } else {
                let _ = fs::remove_file(path);
            }
        }
        Ok(())
    }
}

/// The absolute paths of a config's `[disks]`, if it has any.
fn listed_disks(config: &Config) -> Option<Vec<PathBuf>> {
    let disks: Vec<PathBuf> = config
        .entries("disks")
        .into_iter()
        .filter_map(|entry| entry.value.split_whitespace().next())
        .map(PathBuf::from)
        .filter(|path| path.is_absolute())
        .collect();
    (!disks.is_empty()).then_some(disks)
}

/// A disk that is not there has no room.
fn free_bytes(disk: &Path) -> u64 {
    rustix::fs::statvfs(disk).map_or(0, |space| space.f_bavail.saturating_mul(space.f_frsize))
}

/// The names that lead from a disk or the link tree to a job's folder. Empty ones are left out,
/// since an item may be an absolute path.
fn folder_names(key: &JobKey) -> impl Iterator<Item = &str> {
    [&key.target, &key.run, &key.test, &key.item]
        .into_iter()
        .flat_map(|part| part.split('/'))
        .filter(|name| !name.is_empty())
}

fn below(base: &Path, key: &JobKey) -> PathBuf {
    let mut path = base.to_owned();
    path.extend(folder_names(key));
    path
}

/// Makes `link` lead to `target`. It leaves alone whatever is there already, unless that is a link
/// to nothing. Several jobs may do this at the same time.
fn ensure_link(link: &Path, target: &Path) -> Result<(), FileError> {
    if link.exists() {
        return Ok(());
    }
    let is_dangling = fs::read_link(link).is_ok_and(|old| !link.with_file_name(old).exists());
    if is_dangling {
        // Another job may have been quicker. If it stays, making the link will say so.
        let _ = fs::remove_file(link);
    }

    let made = link
        .parent()
        .map_or(Ok(()), fs::create_dir_all)
        .and_then(|()| symlink(target, link));
    match made {
        Err(_) if link.exists() => Ok(()),
        made => made.map_err(FileError::at(link)),
    }
}

/// Makes a hard link, or a copy where that cannot be done.
pub(crate) fn link_or_copy(from: &Path, to: &Path) -> io::Result<()> {
    if fs::hard_link(from, to).is_err() {
        fs::copy(from, to)?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_folder_is_removed_with_all_that_only_led_to_it() {
        let folder = tempfile::tempdir().unwrap();
        let area = Area::of_files(folder.path(), &[]);
        let first = area.key("t", "/abs/1");
        let second = area.key("t", "2");
        let made = area.make_folder(&first, None).unwrap();
        assert_eq!(made, area.root.join("runs/fast/r/t/abs/1"));
        area.make_folder(&second, None).unwrap();

        area.remove_folder(&first).unwrap();
        assert!(!area.root.join("runs/fast/r/t/abs").exists());
        assert!(area.link_of(&second).is_dir());

        area.remove_folder(&second).unwrap();
        assert_eq!(fs::read_dir(&area.link_tree).unwrap().count(), 0);
    }
}
