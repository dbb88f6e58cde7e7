//! Reads and parses each file once, however many scripts include it.
//!
//! Paths are the caller's, also on an agent. What lies in the suite's root is read from the agent's
//! copy of the root, and what lay elsewhere has come with the run.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use relux_engine::text::{self, TextError};
use relux_engine::{Source, normalise};

use crate::bytes;
use crate::syntax::{self, ParsedFile};

/// The files that a suite has read so far.
pub struct FileCache {
    /// The suite's root, as the caller has it.
    caller_root: PathBuf,
    /// The caller's current folder.
    pub caller_cwd: PathBuf,
    /// The suite's root on this host.
    root: PathBuf,
    /// The files that lie in the root, by their paths from the root.
    pub inside: BTreeSet<String>,
    /// The texts of all the other files, which have to be shipped apart from the root.
    pub outside: BTreeMap<PathBuf, String>,
    parsed: HashMap<PathBuf, Arc<ParsedFile>>,
}

/// A script or an included file that cannot be read.
#[derive(Debug, thiserror::Error)]
#[error("{name}: {cause}")]
pub struct ReadError {
    /// The file, as the user would name it.
    name: String,
    cause: Unreadable,
}

/// Why a file cannot be read.
#[derive(Debug, thiserror::Error)]
enum Unreadable {
    #[error("it is not a regular file")]
    NotRegular,
    #[error(transparent)]
    Missing(#[from] io::Error),
    #[error(transparent)]
    Text(#[from] TextError),
}

/// Names `path` from `folder` if it lies there, and else absolutely.
pub fn display_path(path: &Path, folder: &Path) -> String {
    let normal = normalise(path);
    let shortest = normal.strip_prefix(folder).unwrap_or(&normal);
    shortest.to_string_lossy().into_owned()
}

impl FileCache {
    /// Makes an empty cache. `root` is where this host has what the caller has at `caller_root`.
    pub fn new(caller_root: &Path, caller_cwd: &Path, root: &Path) -> Self {
        Self {
            caller_root: caller_root.to_owned(),
            caller_cwd: caller_cwd.to_owned(),
            root: root.to_owned(),
            inside: BTreeSet::new(),
            outside: BTreeMap::new(),
            parsed: HashMap::new(),
        }
    }

    /// Whether files are read from a copy of the caller's root, as on an agent.
    pub fn reads_a_copy(&self) -> bool {
        self.root != self.caller_root
    }

    /// Names a file as the caller would, from their current folder.
    pub fn name_of(&self, path: &Path) -> String {
        display_path(path, &self.caller_cwd)
    }

    /// Where this host has what the caller has at `path`.
    pub fn on_this_host(&self, path: &Path) -> PathBuf {
        match path.strip_prefix(&self.caller_root) {
            Ok(inside) => self.root.join(inside),
            Err(_) => path.to_owned(),
        }
    }

    /// The reverse of [`Self::on_this_host`]. On an agent, variables hold paths in its copy.
    fn as_caller_has_it(&self, path: &Path) -> PathBuf {
        match path.strip_prefix(&self.root) {
            Ok(inside) if self.reads_a_copy() => self.caller_root.join(inside),
            _ => path.to_owned(),
        }
    }

    /// Whether there is such a file, on this host or among those that came with the run. A link
    /// to nothing counts, so that reading it gives an error.
    pub fn exists(&self, path: &Path) -> bool {
        let path = &self.as_caller_has_it(path);
        self.outside.contains_key(path) || self.on_this_host(path).symlink_metadata().is_ok()
    }

    /// All the files that have been parsed, in no order.
    pub fn parsed(&self) -> impl Iterator<Item = &Arc<ParsedFile>> {
        self.parsed.values()
    }

    /// Reads and parses a file, unless that has been done.
    pub fn get(&mut self, path: &Path) -> Result<Arc<ParsedFile>, ReadError> {
        let path = &self.as_caller_has_it(path);
        if let Some(file) = self.parsed.get(path) {
            return Ok(file.clone());
        }

        let name = display_path(path, &self.caller_root);
        let text = match self.outside.get(path) {
            Some(text) => text.clone(),
            None => self.read_and_note(path, &name)?,
        };
        let file = Arc::new(syntax::parse(Source::new(name, text)));
        self.parsed.insert(path.to_owned(), file.clone());
        Ok(file)
    }

    /// Reads a file from the disk, and notes how it is to be shipped. `name` is from the root.
    fn read_and_note(&mut self, path: &Path, name: &str) -> Result<String, ReadError> {
        let local = self.on_this_host(path);
        let text = read_text(&local).map_err(|cause| ReadError {
            name: self.name_of(path),
            cause,
        })?;

        // The way to a file behind a link may lead through something that is not shipped.
        let is_plainly_inside = Path::new(name).is_relative()
            && local
                .canonicalize()
                .is_ok_and(|real| real == self.root.join(name));
        if is_plainly_inside && path.starts_with(&self.caller_root) {
            self.inside.insert(name.to_owned());
        } else {
            self.outside.insert(path.to_owned(), text.clone());
        }
        Ok(text)
    }
}

/// Reads a file as text. Bytes that are not UTF-8 are kept, as [`bytes`] describes.
fn read_text(path: &Path) -> Result<String, Unreadable> {
    // A pipe would never end.
    if !path.metadata()?.is_file() {
        return Err(Unreadable::NotRegular);
    }
    let raw = text::read_bytes(path)?;
    match text::decode(&raw) {
        Err(TextError::NotUtf8 { .. }) => Ok(text::decode(bytes::to_text(&raw).as_bytes())?),
        decoded => Ok(decoded?),
    }
}
