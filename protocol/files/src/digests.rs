//! Remembers files' digests, so that an unchanged file costs one `stat`.

use std::collections::HashMap;
use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};

use super::{Digest, at_path, write_private};
use crate::frame;

const FORMAT_VERSION: u32 = 1;

/// File times tick as slowly as this, in seconds. A file that changed within one tick may change again unseen.
const COARSEST_TICK: i64 = 2;

/// No program can set the time of the last change, so an edit alters the stamp even if it keeps size and `mtime`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) struct Stamp {
    device: u64,
    inode: u64,
    size: u64,
    modified: (i64, i64),
    changed: (i64, i64),
}

impl Stamp {
    pub fn of(file: &Metadata) -> Self {
        let (modified, changed) = (
            (file.mtime(), file.mtime_nsec()),
            (file.ctime(), file.ctime_nsec()),
        );
        Self {
            device: file.dev(),
            inode: file.ino(),
            size: file.len(),
            modified,
            changed,
        }
    }

    fn is_settled(&self) -> bool {
        let now = SystemTime::UNIX_EPOCH
            .elapsed()
            .map_or(0, |since| since.as_secs() as i64);
        self.changed.0.max(self.modified.0) < now - COARSEST_TICK
    }
}

#[derive(Debug, Default)]
pub struct Digests {
    /// Each with whether it has been asked for since the last [`Self::forget_unused`]. `None` is to be read again.
    known: HashMap<Stamp, (Option<Digest>, bool)>,
    has_news: bool,
}

impl Digests {
    /// A file that is missing, damaged or from another version only costs time.
    pub fn load(file: &Path) -> Self {
        let read = || {
            let bytes = fs::read(file).ok()?;
            let (mut list, _) = bytes
                .split_last_chunk()
                .filter(|(list, check)| Digest::of(list) == Digest(**check))?;
            frame::read::<(u32, Vec<(Stamp, Digest)>)>(&mut list)
                .ok()
                .filter(|(version, _)| *version == FORMAT_VERSION)
        };
        let list = read().map(|(_, list)| list).unwrap_or_default();
        Self {
            known: list
                .into_iter()
                .map(|(stamp, digest)| (stamp, (Some(digest), false)))
                .collect(),
            has_news: false,
        }
    }

    /// Only what has been asked for is kept. Returns whether there was anything new to write.
    pub fn save(&self, file: &Path) -> io::Result<bool> {
        if self.has_news {
            let used = self.known.iter().filter_map(|(stamp, &(digest, is_used))| {
                Some((stamp, digest.filter(|_| is_used)?))
            });
            let list = frame::encode(&(FORMAT_VERSION, Vec::from_iter(used)))?;
            write_private(file, &[&list[..], &Digest::of(&list).0].concat())?;
        }
        Ok(self.has_news)
    }

    /// The digest and length of the file at `path`, which had this stamp a moment ago.
    pub(super) fn of(
        &mut self,
        stamp: Stamp,
        path: impl FnOnce() -> std::path::PathBuf,
    ) -> io::Result<(Digest, u64)> {
        if let Some((Some(digest), is_used)) = self.known.get_mut(&stamp) {
            *is_used = true;
            return Ok((*digest, stamp.size));
        }
        let (is_settled, path) = (stamp.is_settled(), path());
        let (digest, size) = File::open(&path)
            .and_then(|file| Digest::copy(file, io::sink()))
            .map_err(at_path(&path))?;
        let lasting = Some(digest).filter(|_| is_settled && size == stamp.size);
        self.has_news |= lasting.is_some();
        self.known.insert(stamp, (lasting, true));
        Ok((digest, size))
    }

    /// For a file that has just been written.
    pub(super) fn note(&mut self, stamp: Stamp) {
        self.known.insert(stamp, (None, false));
    }

    pub(super) fn knows(&self, stamp: &Stamp) -> bool {
        self.known.contains_key(stamp)
    }

    pub(super) fn forget_unused(&mut self) {
        self.known.retain(|_, (_, is_used)| std::mem::take(is_used));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_digest_is_trusted_only_once_its_file_has_settled_and_only_from_a_sound_list() {
        let folder = tempfile::tempdir().unwrap();
        let (file, list) = (folder.path().join("file"), folder.path().join("list"));
        fs::write(&file, "old").unwrap();
        let fresh = Stamp {
            changed: (i64::MAX, 0),
            ..Stamp::of(&file.metadata().unwrap())
        };
        let settled = Stamp {
            modified: (0, 0),
            changed: (0, 0),
            ..fresh
        };
        let ask = |digests: &mut Digests| {
            [fresh, settled].map(|stamp| digests.of(stamp, || file.clone()).unwrap().0)
        };
        let (mut digests, [old, new]) = (
            Digests::default(),
            [b"old", b"new"].map(|it| Digest::of(it)),
        );
        assert_eq!(ask(&mut digests), [old, old]);
        digests.save(&list).unwrap();

        fs::write(&file, "new").unwrap();
        assert_eq!(
            (ask(&mut digests), ask(&mut Digests::load(&list))),
            ([new, old], [new, old])
        );
        let mut bytes = fs::read(&list).unwrap();
        *bytes.iter_mut().nth_back(40).unwrap() ^= 1;
        fs::write(&list, bytes).unwrap();
        assert_eq!(ask(&mut Digests::load(&list)), [new, new]);
    }
}
