//! Reads and parses each file once, however many scripts include it.
//!
//! Paths are the caller's, also on an agent. What lies in the suite's root is read from the agent's copy of that, and
//! what lay elsewhere has come with the run.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use relux_engine::Source;
pub use relux_engine::normalise;
use relux_engine::text::{self, TextError};

use crate::bytes;
use crate::syntax::{self, File};

pub struct Files {
    /// The root and the current folder as the caller has them, and the root on this host.
    pub caller_root: PathBuf,
    pub caller_cwd: PathBuf,
    pub root: PathBuf,
    /// What has been read: the paths from the root of those in it, and the texts of the others.
    pub inside: BTreeSet<String>,
    pub outside: BTreeMap<PathBuf, String>,
    pub parsed: HashMap<PathBuf, Arc<File>>,
}

/// From `folder` if it lies there, and else absolute.
pub fn shown(path: &Path, folder: &Path) -> String {
    let normal = normalise(path);
    normal
        .strip_prefix(folder)
        .unwrap_or(&normal)
        .to_string_lossy()
        .into_owned()
}

impl Files {
    pub fn on_this_host(&self, path: &Path) -> PathBuf {
        path.strip_prefix(&self.caller_root)
            .map_or_else(|_| path.to_owned(), |inside| self.root.join(inside))
    }

    pub fn exists(&self, path: &Path) -> bool {
        self.outside.contains_key(path) || self.on_this_host(path).is_file()
    }

    pub fn get(&mut self, path: &Path) -> Result<Arc<File>, String> {
        if let Some(file) = self.parsed.get(path) {
            return Ok(file.clone());
        }
        let name = shown(path, &self.caller_root);
        let text = match self.outside.get(path) {
            Some(text) => text.clone(),
            None => {
                let here = self.on_this_host(path);
                let text = read(&here)
                    .map_err(|why| format!("{}: {why}", shown(path, &self.caller_cwd)))?;
                // The way to a file behind a link may lead through something that is not shipped.
                let is_plain = Path::new(&name).is_relative()
                    && here
                        .canonicalize()
                        .is_ok_and(|it| it == self.root.join(&name));
                if is_plain && path.starts_with(&self.caller_root) {
                    self.inside.insert(name.clone());
                } else {
                    self.outside.insert(path.to_owned(), text.clone());
                }
                text
            }
        };
        let file = Arc::new(syntax::parse(Source::new(name, text)));
        self.parsed.insert(path.to_owned(), file.clone());
        Ok(file)
    }
}

fn read(path: &Path) -> Result<String, TextError> {
    // A pipe would never end.
    if !path.metadata()?.is_file() {
        return Err(std::io::Error::other("it is not a regular file").into());
    }
    let raw = text::read_bytes(path)?;
    match text::decode(&raw) {
        Err(TextError::NotUtf8 { .. }) => text::decode(bytes::to_text(&raw).as_bytes()),
        decoded => decoded,
    }
}
