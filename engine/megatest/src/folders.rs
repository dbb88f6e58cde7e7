//! Where a job's folder lies on a disk, and the link tree that leads there.

use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::{fs, io};

use relux_files::{at_path, copy_folder, remove_folder};

use crate::Area;
use crate::config::Config;
use crate::records::Key;

impl Area {
    pub fn link_of(&self, key: &Key) -> PathBuf {
        below(&self.link_tree, key)
    }

    /// Those of `[disks]`, or else the default.
    pub(crate) fn disks(&self, test: Option<&Config>) -> Vec<PathBuf> {
        let listed = |config: &Config| {
            let paths = config
                .entries("disks")
                .into_iter()
                .filter_map(|it| it.value.split_whitespace().next().map(PathBuf::from));
            Some(Vec::from_iter(paths.filter(|path| path.is_absolute())))
                .filter(|paths| !paths.is_empty())
        };
        match &self.invocation.relocation {
            Some([_, disk]) => vec![self.root.join(disk)],
            None => test
                .and_then(listed)
                .or_else(|| listed(&self.config))
                .unwrap_or(vec![self.root.join("runs")]),
        }
    }

    /// Makes the job's folder, or finds it again, and its links.
    pub(crate) fn make_folder(&self, key: &Key, test: Option<&Config>) -> io::Result<PathBuf> {
        let (link, disks) = (self.link_of(key), self.disks(test));
        if let Ok(folder) = link.canonicalize() {
            return Ok(folder);
        }
        let room = |disk: &&PathBuf| {
            rustix::fs::statvfs(*disk).map_or(0, |it| it.f_bavail.saturating_mul(it.f_frsize))
        };
        let disk = disks.iter().rev().max_by_key(room).unwrap_or(&self.root);
        let (folder, whole_test) = (
            below(disk, key),
            Key {
                item: String::new(),
                ..key.clone()
            },
        );
        fs::create_dir_all(&folder).map_err(at_path(&folder))?;
        // One link serves all of a test's items that share a disk.
        point(&self.link_of(&whole_test), &below(disk, &whole_test))?;
        point(&link, &folder)?;
        point(&self.root.join("lt"), &self.link_tree)?;
        link.canonicalize()
    }

    /// Makes the folder `from` the job's, in place of any that it has.
    pub(crate) fn adopt_folder(
        &self,
        key: &Key,
        test: Option<&Config>,
        from: &Path,
    ) -> io::Result<()> {
        let folder = self.make_folder(key, test)?;
        remove_folder(&folder)?;
        fs::rename(from, &folder).or_else(|_| {
            copy_folder(from, &folder, link_or_copy).and_then(|()| remove_folder(from))
        })
    }

    /// With the links and folders that only led there.
    pub fn remove_folder(&self, key: &Key) -> io::Result<()> {
        let link = self.link_of(key);
        let Ok(folder) = link.canonicalize() else {
            return Ok(());
        };
        remove_folder(&folder).map_err(at_path(&folder))?;
        let depth = below(Path::new(""), key).iter().count();
        folder
            .ancestors()
            .take(depth)
            .for_each(|parent| drop(fs::remove_dir(parent)));
        for path in link.ancestors().take(depth) {
            let _ = if path.exists() {
                fs::remove_dir(path)
            } else {
                fs::remove_file(path)
            };
        }
        Ok(())
    }
}

fn below(base: &Path, key: &Key) -> PathBuf {
    // An item may be an absolute path.
    let names = [&key.target, &key.run, &key.test, &key.item]
        .into_iter()
        .flat_map(|part| part.split('/'));
    names
        .filter(|name| !name.is_empty())
        .fold(base.to_owned(), |path, name| path.join(name))
}

/// Leaves alone whatever is there already, unless that is a link to nothing. Jobs do this at the same time.
fn point(link: &Path, target: &Path) -> io::Result<()> {
    if link.exists() {
        return Ok(());
    }
    let _ = fs::read_link(link)
        .is_ok_and(|old| !link.with_file_name(old).exists())
        .then(|| fs::remove_file(link));
    let made = link
        .parent()
        .map_or(Ok(()), fs::create_dir_all)
        .and_then(|()| symlink(target, link));
    made.or_else(|error| {
        if link.exists() {
            Ok(())
        } else {
            Err(at_path(link)(error))
        }
    })
}

pub(crate) fn link_or_copy(from: &Path, to: &Path) -> io::Result<()> {
    fs::hard_link(from, to).or_else(|_| fs::copy(from, to).map(drop))
}
