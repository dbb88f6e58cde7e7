//! Remembers files' digests, so that an unchanged file costs one `stat`.

use std::collections::HashMap;
use std::fs::Metadata;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use relux_model::Digest;
use serde::{Deserialize, Serialize};

use crate::frame::{self, FrameError};
use crate::{FileError, FileTime, open_regular, read_regular, write_private};

const FORMAT_VERSION: u32 = 1;

/// File times tick as slowly as this, in seconds. A file that changed within one tick may change
/// again unseen.
const COARSEST_TICK: i64 = 2;

/// What shows that a file has changed.
///
/// No program can set the time of the last change, so an edit alters the stamp even if it keeps the
/// size and `mtime`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Stamp {
    device: u64,
    inode: u64,
    size: u64,
    modified: FileTime,
    changed: FileTime,
}

impl Stamp {
    /// When anything about the file last changed.
    pub fn changed(&self) -> FileTime {
        self.changed
    }

    /// The stamp in a file's metadata.
    pub fn of(file: &Metadata) -> Self {
        Self {
            device: file.dev(),
            inode: file.ino(),
            size: file.len(),
            modified: FileTime::modified(file),
            changed: FileTime::changed(file),
        }
    }

    /// Whether the file's last change is so long ago that another would alter the stamp.
    fn is_settled(&self) -> bool {
        let now = SystemTime::UNIX_EPOCH
            .elapsed()
            .map_or(0, |since| since.as_secs() as i64);
        self.changed.seconds.max(self.modified.seconds) < now - COARSEST_TICK
    }
}

/// Why [`Digests`] could not be saved.
#[derive(Debug, thiserror::Error)]
pub enum SaveDigestsError {
    /// There are too many digests for one frame.
    #[error(transparent)]
    Encode(#[from] FrameError),
    /// The file could not be written.
    #[error(transparent)]
    File(#[from] FileError),
}

/// A cache of the digests of files, by their metadata.
#[derive(Debug, Default)]
pub struct Digests {
    known: HashMap<Stamp, KnownFile>,
    /// Whether some digest has been learnt since loading.
    has_news: bool,
}

#[derive(Debug)]
struct KnownFile {
    /// `None` if the file has to be read again.
    digest: Option<Digest>,
    /// Whether it has been asked for since the last [`Digests::forget_unused`].
    is_used: bool,
}

/// The cache as it is saved: one frame of this, and then the digest of that frame.
#[derive(Serialize, Deserialize)]
struct SavedDigests {
    version: u32,
    files: Vec<(Stamp, Digest)>,
}

impl SavedDigests {
    fn read(file: &Path) -> Option<Self> {
        let bytes = read_regular(file).ok()?;
        let (mut encoded, checksum) = bytes.split_last_chunk()?;
        if Digest::of(encoded) != Digest(*checksum) {
            return None;
        }
        let saved: Self = frame::read_message(&mut encoded).ok()?;
        (saved.version == FORMAT_VERSION).then_some(saved)
    }
}

impl Digests {
    /// Loads a saved cache. A file that is missing, damaged or from another version gives an empty
    /// cache, which only costs time.
    pub fn load(file: &Path) -> Self {
        let Some(saved) = SavedDigests::read(file) else {
            return Self::default();
        };
        let known = saved.files.into_iter().map(|(stamp, digest)| {
            let file = KnownFile {
                digest: Some(digest),
                is_used: false,
            };
            (stamp, file)
        });
        Self {
            known: known.collect(),
            has_news: false,
        }
    }

    /// Saves the digests that have been asked for. Returns whether there was anything new to write.
    pub fn save(&self, file: &Path) -> Result<bool, SaveDigestsError> {
        if !self.has_news {
            return Ok(false);
        }
        let used = self.known.iter().filter(|(_, known)| known.is_used);
        let saved = SavedDigests {
            version: FORMAT_VERSION,
            files: used
                .filter_map(|(stamp, known)| Some((*stamp, known.digest?)))
                .collect(),
        };

        let mut bytes = frame::encode(&saved)?;
        let checksum = Digest::of(&bytes);
        bytes.extend(checksum.0);
        write_private(file, &bytes)?;
        Ok(true)
    }

    /// The digest and length of the file at `path`, which had this stamp a moment ago.
    pub(crate) fn of(
        &mut self,
        stamp: Stamp,
        path: impl FnOnce() -> PathBuf,
    ) -> Result<(Digest, u64), FileError> {
        if let Some(known) = self.known.get_mut(&stamp)
            && let Some(digest) = known.digest
        {
            known.is_used = true;
            return Ok((digest, stamp.size));
        }

        // Asked before reading: the file could change again between the read and a later look.
        let is_settled = stamp.is_settled();
        let path = path();
        let (digest, size) = open_regular(&path)
            .and_then(|file| Digest::copy(file, io::sink()))
            .map_err(FileError::at(&path))?;

        let will_last = is_settled && size == stamp.size;
        self.has_news |= will_last;
        let known = KnownFile {
            digest: will_last.then_some(digest),
            is_used: true,
        };
        self.known.insert(stamp, known);
        Ok((digest, size))
    }

    /// Notes a file that has just been written.
    pub(crate) fn note(&mut self, stamp: Stamp) {
        let known = KnownFile {
            digest: None,
            is_used: false,
        };
        self.known.insert(stamp, known);
    }

    pub(crate) fn knows(&self, stamp: &Stamp) -> bool {
        self.known.contains_key(stamp)
    }

    /// Forgets the files that nobody has asked for since the last call.
    pub(crate) fn forget_unused(&mut self) {
        self.known
            .retain(|_, known| std::mem::take(&mut known.is_used));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::fs;

    fn time(seconds: i64) -> FileTime {
        FileTime {
            seconds,
            nanoseconds: 0,
        }
    }

    #[test]
    fn a_digest_is_trusted_only_once_its_file_has_settled_and_only_from_a_sound_list() {
        let folder = tempfile::tempdir().unwrap();
        let file = folder.path().join("file");
        let list = folder.path().join("list");
        fs::write(&file, "old").unwrap();
        let fresh = Stamp {
            changed: time(i64::MAX),
            ..Stamp::of(&file.metadata().unwrap())
        };
        let settled = Stamp {
            modified: time(0),
            changed: time(0),
            ..fresh
        };
        let ask = |digests: &mut Digests| {
            [fresh, settled].map(|stamp| digests.of(stamp, || file.clone()).unwrap().0)
        };
        let old = Digest::of(b"old");
        let new = Digest::of(b"new");

        let mut digests = Digests::default();
        assert_eq!(ask(&mut digests), [old, old]);
        digests.save(&list).unwrap();

        fs::write(&file, "new").unwrap();
        assert_eq!(ask(&mut digests), [new, old]);
        assert_eq!(ask(&mut Digests::load(&list)), [new, old]);

        let mut bytes = fs::read(&list).unwrap();
        *bytes.iter_mut().nth_back(40).unwrap() ^= 1;
        fs::write(&list, bytes).unwrap();
        assert_eq!(ask(&mut Digests::load(&list)), [new, new]);
    }
}
