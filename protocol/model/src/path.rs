//! Relative paths that are safe to take from a peer.

use std::ffi::OsStr;
use std::fmt;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use serde::{Deserialize, Serialize};

/// A path that stays below the folder it is joined to: not empty, not absolute, and without `.` or
/// `..`.
///
/// Decoding checks that too, so a peer cannot send any other. Names are bytes, as they are to the
/// file system. A folder sorts before everything in it.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "Vec<u8>")]
pub struct RelPath(Vec<u8>);

/// The error for a path that cannot be a [`RelPath`].
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{path:?} is not a plain relative path")]
pub struct RelPathError {
    /// The refused path, with U+FFFD for any bytes that are not UTF-8.
    pub path: String,
}

/// For code that implements `Read` or `Write`.
impl From<RelPathError> for io::Error {
    fn from(error: RelPathError) -> Self {
        Self::new(io::ErrorKind::InvalidData, error)
    }
}

impl RelPath {
    /// Checks that `path` is a plain relative path.
    pub fn new(path: impl AsRef<Path>) -> Result<Self, RelPathError> {
        Self::try_from(path.as_ref().as_os_str().as_bytes().to_vec())
    }

    /// The same path, as the standard library's type.
    pub fn as_path(&self) -> &Path {
        Path::new(OsStr::from_bytes(&self.0))
    }

    /// The folder that holds it, or `None` if the path is a single name.
    pub fn parent(&self) -> Option<Self> {
        let slash = self.0.iter().rposition(|&byte| byte == b'/')?;
        Some(Self(self.0[..slash].to_vec()))
    }
}

impl TryFrom<Vec<u8>> for RelPath {
    type Error = RelPathError;

    fn try_from(bytes: Vec<u8>) -> Result<Self, RelPathError> {
        let is_plain = |name: &[u8]| !matches!(name, b"" | b"." | b"..") && !name.contains(&0);
        if !bytes.split(|&byte| byte == b'/').all(is_plain) {
            let path = String::from_utf8_lossy(&bytes).into_owned();
            return Err(RelPathError { path });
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_that_is_not_plain_is_refused_by_name() {
        for path in ["", "/a", "a/", "a//b", "./a", "a/../b", "a\0"] {
            assert_eq!(RelPath::new(path).unwrap_err().path, path);
        }
        assert_eq!(
            RelPath::new("../a").unwrap_err().to_string(),
            r#""../a" is not a plain relative path"#
        );
    }

    #[test]
    fn a_single_name_has_no_parent() {
        let parent = RelPath::new("a/..b").unwrap().parent().unwrap();
        assert_eq!(parent.as_path(), Path::new("a"));
        assert_eq!(parent.parent(), None);
    }
}
