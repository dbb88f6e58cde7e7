use std::ffi::OsStr;
use std::fmt;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use serde::{Deserialize, Serialize};

/// A path that stays below the folder it is joined to: not empty, not absolute, and without `.` or `..`.
///
/// Decoding checks that too, so a peer cannot send any other. Names are bytes, as they are to the file system.
/// A folder sorts before everything in it.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "Vec<u8>")]
pub struct RelPath(Vec<u8>);

impl RelPath {
    pub fn new(path: impl AsRef<Path>) -> io::Result<Self> {
        Self::try_from(path.as_ref().as_os_str().as_bytes().to_vec())
    }

    pub fn as_path(&self) -> &Path {
        Path::new(OsStr::from_bytes(&self.0))
    }

    /// `None` for a single name.
    pub fn parent(&self) -> Option<Self> {
        let slash = self.0.iter().rposition(|&byte| byte == b'/')?;
        Some(Self(self.0[..slash].to_vec()))
    }
}

impl TryFrom<Vec<u8>> for RelPath {
    type Error = io::Error;

    fn try_from(bytes: Vec<u8>) -> io::Result<Self> {
        let strays = |name: &[u8]| matches!(name, b"" | b"." | b"..") || name.contains(&0);
        if bytes.split(|&byte| byte == b'/').any(strays) {
            return Err(io::Error::new(
                io::ErrorKind::InvalidData,
                format!(
                    "{:?} is not a plain relative path",
                    String::from_utf8_lossy(&bytes)
                ),
            ));
        }
        Ok(Self(bytes))
    }
}

impl AsRef<Path> for RelPath {
    fn as_ref(&self) -> &Path {
        self.as_path()
    }
}

impl fmt::Display for RelPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.as_path().display().fmt(f)
    }
}

impl fmt::Debug for RelPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.as_path().fmt(f)
    }
}
