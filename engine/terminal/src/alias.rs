//! A second path at which a sandbox shows a folder.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

/// A folder, and the other path at which programs in a sandbox see it. Its real path works there
/// too, but this process has only the real one.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Alias {
    /// The folder's real path.
    pub real: OsString,
    /// The path that programs are given.
    pub shown: OsString,
}

impl Alias {
    /// A path as programs are given it.
    pub fn to_shown(&self, path: &Path) -> PathBuf {
        replace_start(path.as_os_str().as_bytes(), &self.real, &self.shown).into()
    }

    /// The path at which this process finds what programs see at `path`.
    pub fn to_real(&self, path: &Path) -> PathBuf {
        if path.starts_with(&self.real) {
            return path.to_owned();
        }
        replace_start(path.as_os_str().as_bytes(), &self.shown, &self.real).into()
    }

    /// A variable's value as programs are given it. It may be a list of paths, or hold none.
    pub fn in_value(&self, value: &OsStr) -> OsString {
        let entries = value.as_bytes().split(|&byte| byte == b':');
        let shown = entries.map(|entry| replace_start(entry, &self.real, &self.shown));
        Vec::from_iter(shown).join(OsStr::new(":"))
    }
}

/// Replaces the folder `from` at the start of `path`, and leaves the rest as it is spelt.
fn replace_start(path: &[u8], from: &OsStr, to: &OsStr) -> OsString {
    let replaced = match path.strip_prefix(from.as_bytes()) {
        Some(rest @ ([] | [b'/', ..])) => [to.as_bytes(), rest].concat(),
        _ => path.to_vec(),
    };
    OsString::from_vec(replaced)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_whole_folders_at_the_start_of_an_entry_are_replaced() {
        let alias = Alias {
            real: "/copy".into(),
            shown: "/home/a".into(),
        };
        let value = "/copy:/copy/bin/:/copyright::/x/copy";
        assert_eq!(
            alias.in_value(value.as_ref()),
            "/home/a:/home/a/bin/:/copyright::/x/copy"
        );
        assert_eq!(alias.to_real(Path::new("/home/a/b")), Path::new("/copy/b"));
    }
}
