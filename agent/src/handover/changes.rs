//! What one test has changed in a folder, as a *parcel*: a folder with a list of the changes, and
//! each file's content under its position in that list.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fs::{self, Metadata};
use std::io;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use relux_files::bundle::MAX_ENTRIES;
use relux_files::{
    Attributes, FileError, FileTime, Node, Stamp, frame, is_folder, open_regular, remove_folder,
};
use relux_model::RelPath;
use serde::{Deserialize, Serialize};

const LIST_FILE: &str = "changes";

/// File times tick as slowly as this. A file that was written so lately may change again unseen.
const TICK: Duration = Duration::from_millis(20);

/// How a folder was before a test.
pub(crate) struct Baseline {
    stamps: HashMap<RelPath, Stamp>,
    /// An equal stamp shows that a file is unchanged only if it is older than this.
    settled_before: FileTime,
}

impl Baseline {
    pub(super) fn of(folder: &Path) -> Self {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or(Duration::ZERO);
        let settled_before = now.saturating_sub(TICK);
        let stamps = list(folder)
            .into_iter()
            .map(|(path, metadata)| (path, Stamp::of(&metadata)));
        Self {
            stamps: stamps.collect(),
            settled_before: FileTime {
                seconds: settled_before.as_secs() as i64,
                nanoseconds: settled_before.subsec_nanos().into(),
            },
        }
    }

    fn has(&self, path: &RelPath, stamp: Stamp) -> bool {
        self.stamps.get(path) == Some(&stamp) && stamp.changed() < self.settled_before
    }
}

/// All that lies below `folder`. Other tests are at work there, so what cannot be read is left out.
fn list(folder: &Path) -> BTreeMap<RelPath, Metadata> {
    let mut found = BTreeMap::new();
    let mut pending = vec![PathBuf::new()];
    while let Some(below) = pending.pop() {
        let entries = fs::read_dir(folder.join(&below))
            .into_iter()
            .flatten()
            .flatten();
        for entry in entries.take((MAX_ENTRIES + 1).saturating_sub(found.len())) {
            let path = below.join(entry.file_name());
            if let Ok(metadata) = entry.metadata()
                && let Ok(relative) = RelPath::new(&path)
            {
                if metadata.is_dir() {
                    pending.push(path);
                }
                found.insert(relative, metadata);
            }
        }
    }
    found
}

/// The files that have come from other agents.
#[derive(Default)]
pub(super) struct ReceivedFiles(HashMap<RelPath, ReceivedFile>);

struct ReceivedFile {
    origin: u64,
    version: Version,
    /// Its stamp here, when it had just come.
    stamp: Stamp,
}

impl ReceivedFiles {
    fn has(&self, path: &RelPath, stamp: Stamp) -> bool {
        self.0.get(path).is_some_and(|file| file.stamp == stamp)
    }

    /// The whole paths of those that no test here has changed.
    pub fn unchanged(&self, folder: &Path) -> HashSet<PathBuf> {
        let mut paths = HashSet::new();
        for (path, file) in &self.0 {
            let path = folder.join(path);
            if path
                .symlink_metadata()
                .is_ok_and(|found| Stamp::of(&found) == file.stamp)
            {
                paths.insert(path);
            }
        }
        paths
    }
}

/// When a list was made, by the clock of its agent. Tests run side by side, so one test's list may
/// have another's file half-written.
type Version = SystemTime;

/// The list in a parcel.
#[derive(Serialize, Deserialize)]
pub(super) struct Changes {
    /// The agent that made them.
    pub origin: u64,
    version: Version,
    removed: Vec<RelPath>,
    /// Each folder comes before what is in it.
    written: Vec<Written>,
}

#[derive(Serialize, Deserialize)]
struct Written {
    path: RelPath,
    node: Node<()>,
    attributes: Attributes,
}

impl Changes {
    /// Makes a parcel of what has changed in `folder` since `baseline`, if anything has.
    pub fn write(
        origin: u64,
        folder: &Path,
        baseline: &Baseline,
        received: &ReceivedFiles,
        parcel: &Path,
    ) -> Result<(), FileError> {
        let present = list(folder);
        if present.len() > MAX_ENTRIES {
            let cause = io::Error::new(
                io::ErrorKind::InvalidData,
                format!("it has over {MAX_ENTRIES} files"),
            );
            return Err(FileError::at(folder)(cause));
        }
        let removed = baseline
            .stamps
            .keys()
            .filter(|path| !present.contains_key(path));
        let mut changes = Self {
            origin,
            version: SystemTime::now(),
            removed: removed.cloned().collect(),
            written: Vec::new(),
        };

        for (path, metadata) in present {
            let stamp = Stamp::of(&metadata);
            if baseline.has(&path, stamp) || received.has(&path, stamp) {
                continue;
            }
            fs::create_dir_all(parcel).map_err(FileError::at(parcel))?;
            let content = parcel.join(changes.written.len().to_string());
            match copy_out(&folder.join(&path), &content) {
                Ok(Some(node)) => changes.written.push(Written {
                    path,
                    node,
                    attributes: Attributes::of(&metadata),
                }),
                // A socket or a pipe cannot travel.
                Ok(None) => {}
                // Another test has removed it meanwhile.
                Err(error) if error.cause.kind() == io::ErrorKind::NotFound => {}
                Err(error) => return Err(error),
            }
        }
        if changes.removed.is_empty() && changes.written.is_empty() {
            return Ok(());
        }

        let file = parcel.join(LIST_FILE);
        let encoded = frame::encode(&changes).map_err(|error| unusable(&file, error))?;
        fs::create_dir_all(parcel).map_err(FileError::at(parcel))?;
        fs::write(&file, encoded).map_err(FileError::at(&file))
    }

    /// Reads a parcel's list. `None` if the test has changed nothing.
    pub fn read(parcel: &Path) -> Result<Option<Self>, FileError> {
        let path = parcel.join(LIST_FILE);
        let mut file = match open_regular(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            opened => opened.map_err(FileError::at(&path))?,
        };
        frame::read_message(&mut file)
            .map(Some)
            .map_err(|error| unusable(&path, error))
    }

    /// Makes these changes in `folder`.
    pub fn apply(
        &self,
        parcel: &Path,
        folder: &Path,
        received: &mut ReceivedFiles,
    ) -> Result<(), FileError> {
        let is_outdated =
            |known: &ReceivedFile| known.origin == self.origin && known.version > self.version;

        for path in &self.removed {
            if !received.0.get(path).is_some_and(is_outdated) && has_real_parents(folder, path) {
                let full = folder.join(path);
                remove(&full).map_err(FileError::at(&full))?;
            }
        }

        for (number, written) in self.written.iter().enumerate() {
            let path = &written.path;
            if received.0.get(path).is_some_and(is_outdated) {
                continue;
            }
            let full = folder.join(path);
            let content = parcel.join(number.to_string());
            let metadata = written
                .put(folder, &content)
                .map_err(FileError::at(&full))?;
            if !metadata.is_dir() {
                let file = ReceivedFile {
                    origin: self.origin,
                    version: self.version,
                    stamp: Stamp::of(&metadata),
                };
                received.0.insert(path.clone(), file);
            }
        }
        Ok(())
    }
}

impl Written {
    /// Puts this in its place below `folder`, and returns what is there then. A file or link takes
    /// the place of the old one in one step, since a test may be reading that.
    fn put(&self, folder: &Path, content: &Path) -> io::Result<Metadata> {
        let full = folder.join(&self.path);
        if let Some(parent) = self.path.parent() {
            make_real_folders(folder, &parent)?;
        }

        if self.node == Node::Folder {
            make_real_folders(folder, &self.path)?;
            // Later changes must still get in.
            let mode = self.attributes.mode | 0o700;
            Attributes {
                mode,
                ..self.attributes
            }
            .apply(&full)?;
            return full.symlink_metadata();
        }

        // Beside the content, so that no test sees it.
        let draft = content.with_extension("new");
        remove(&draft)?;
        match &self.node {
            Node::Link { target } => symlink(target, &draft)?,
            Node::File { size, .. } if copy_content(content, &draft)? == *size => {}
            _ => {
                return Err(io::Error::new(
                    io::ErrorKind::InvalidData,
                    "it was cut at the limit on a test's results",
                ));
            }
        }
        self.attributes.apply(&draft)?;
        if is_folder(&full) {
            remove_folder(&full)?;
        }
        fs::rename(&draft, &full)?;
        full.symlink_metadata()
    }
}

/// Finds what is at `path`, and copies it to `content` if it is a file.
fn copy_out(path: &Path, content: &Path) -> Result<Option<Node<()>>, FileError> {
    let mut node = Node::inspect(path, |_| ())?;
    if let Some(Node::File { size, .. }) = &mut node {
        *size = copy_content(path, content).map_err(FileError::at(path))?;
    }
    Ok(node)
}

/// Returns how many bytes there were.
fn copy_content(from: &Path, to: &Path) -> io::Result<u64> {
    io::copy(&mut open_regular(from)?, &mut fs::File::create(to)?)
}

/// Whether the way to `path` has only folders, so that nothing is removed through a link.
fn has_real_parents(folder: &Path, path: &RelPath) -> bool {
    path.as_path()
        .ancestors()
        .skip(1)
        .all(|parent| is_folder(&folder.join(parent)))
}

/// Makes `path` below `folder`, in the place of any file or link on the way.
fn make_real_folders(folder: &Path, path: &RelPath) -> io::Result<()> {
    let mut full = folder.to_owned();
    for name in path.as_path() {
        full.push(name);
        if !is_folder(&full) {
            remove(&full)?;
            fs::create_dir_all(&full)?;
        }
    }
    Ok(())
}

/// Removes whatever is at `path`, if anything is.
fn remove(path: &Path) -> io::Result<()> {
    match path.symlink_metadata() {
        Ok(found) if found.is_dir() => remove_folder(path),
        Ok(_) => fs::remove_file(path),
        Err(_) => Ok(()),
    }
}

fn unusable(list: &Path, error: frame::FrameError) -> FileError {
    FileError::at(list)(io::Error::new(io::ErrorKind::InvalidData, error))
}
