//! The mode and time of a file, folder or link.

use std::fs::{self, Metadata, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;

use rustix::fs::{AtFlags, CWD, Timespec, Timestamps, UTIME_OMIT, utimensat};
use serde::{Deserialize, Serialize};

use crate::FileError;

/// The bits of a file's mode that travel. A peer must not make a program that runs as another user.
const FILE_BITS: u32 = 0o777;

/// A folder also keeps its sticky and set-group-id bits.
const FOLDER_BITS: u32 = 0o3777;

/// A time as the file system keeps it, since 1970.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct FileTime {
    /// The whole seconds.
    pub seconds: i64,
    /// The rest.
    pub nanoseconds: i64,
}

impl FileTime {
    /// When a file's content was last written, or what a program has set in its place.
    pub fn modified(file: &Metadata) -> Self {
        Self {
            seconds: file.mtime(),
            nanoseconds: file.mtime_nsec(),
        }
    }

    /// When anything about a file last changed. No program can set this.
    pub fn changed(file: &Metadata) -> Self {
        Self {
            seconds: file.ctime(),
            nanoseconds: file.ctime_nsec(),
        }
    }
}

/// What programs such as `make` and `ssh` look at in a file, beside its content.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attributes {
    /// The permission bits. They are 0 for a link, which has none of its own.
    pub mode: u32,
    /// The time of the last modification.
    pub modified: FileTime,
}

impl Attributes {
    /// The attributes in a file's metadata.
    pub fn of(file: &Metadata) -> Self {
        Self {
            mode: file.mode() & bits_for(file),
            modified: FileTime::modified(file),
        }
    }

    /// Gives these attributes to what is at `path`. A link there is not followed.
    pub fn apply(&self, path: &Path) -> Result<(), FileError> {
        self.try_to_apply(path).map_err(FileError::at(path))
    }

    fn try_to_apply(&self, path: &Path) -> io::Result<()> {
        let found = fs::symlink_metadata(path)?;
        if FileTime::modified(&found) != self.modified {
            utimensat(CWD, path, &self.timestamps(), AtFlags::SYMLINK_NOFOLLOW)?;
        }

        let mode = self.mode & bits_for(&found);
        if !found.is_symlink() && found.mode() & 0o7777 != mode {
            fs::set_permissions(path, Permissions::from_mode(mode))?;
        }
        Ok(())
    }

    /// As [`Self::apply`], for a regular file that is open.
    pub(crate) fn apply_to_open(&self, file: &fs::File) -> io::Result<()> {
        rustix::fs::futimens(file, &self.timestamps())?;
        file.set_permissions(Permissions::from_mode(self.mode & FILE_BITS))
    }

    fn timestamps(&self) -> Timestamps {
        Timestamps {
            last_access: Timespec {
                tv_sec: 0,
                tv_nsec: UTIME_OMIT,
            },
            last_modification: Timespec {
                tv_sec: self.modified.seconds,
                tv_nsec: self.modified.nanoseconds.clamp(0, 999_999_999),
            },
        }
    }
}

fn bits_for(file: &Metadata) -> u32 {
    if file.is_symlink() {
        0
    } else if file.is_dir() {
        FOLDER_BITS
    } else {
        FILE_BITS
    }
}
