//! Packs a folder of results into one compressed archive, and unpacks it.
//!
//! The archive is a zstd stream of frames. Each frame holds `Some(entry)`, and a file's bytes
//! follow its entry. A frame with `None` ends the archive.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use relux_model::{Blame, Bundle, Fault, RelPath, log};

use crate::frame::{self, FrameError};
use crate::streams::{Hashed, Watched};
use crate::{COMPRESSION_LEVEL, Entry, EntryError, FileError, FolderWriter, Node, RESUMABLE_ABOVE};

/// The most bytes that a bundle may unpack to. Packing cuts what would go beyond.
pub const MAX_BUNDLE_BYTES: u64 = 32 << 30;
/// The most files and folders in a bundle.
pub const MAX_ENTRIES: usize = 200_000;

/// Takes the place of the end of a file that did not fit.
const CUT_MARK: &[u8] = b"\n[relux: cut here, at the limit on artifacts]\n";

/// Why a bundle could not be packed or unpacked.
#[derive(Debug, thiserror::Error)]
pub enum BundleError {
    /// The archive could not be written, read or decompressed.
    #[error(transparent)]
    Stream(io::Error),
    /// An entry of the archive is malformed.
    #[error(transparent)]
    Frame(FrameError),
    /// An entry could not be created, or has no place in the folder.
    #[error(transparent)]
    Entry(#[from] EntryError),
    /// The archive holds too many entries or bytes.
    #[error("they are over the limit of {MAX_ENTRIES} files or {} GiB", max_bytes >> 30)]
    TooLarge {
        /// The most bytes that it was allowed to unpack to.
        max_bytes: u64,
    },
    /// The archive does not have the bundle's digest.
    #[error("the files were cut short or changed on the way")]
    WrongDigest,
    /// A file became shorter after its size had been written to the archive.
    #[error("{} shrank while it was being packed", path.display())]
    Shrank {
        /// The file.
        path: PathBuf,
    },
    /// A local file could not be read or written.
    #[error(transparent)]
    File(#[from] FileError),
}

impl BundleError {
    /// The stream's own error, if it is the stream that failed.
    pub fn stream_error(&self) -> Option<&io::Error> {
        match self {
            Self::Stream(error) => Some(error),
            _ => None,
        }
    }
}

impl From<FrameError> for BundleError {
    fn from(error: FrameError) -> Self {
        match error {
            FrameError::Stream(error) => Self::Stream(error),
            other => Self::Frame(other),
        }
    }
}

impl Blame for BundleError {
    fn fault(&self) -> Fault {
        Fault::Host
    }
}

/// What to pack.
#[derive(Debug, Clone)]
pub struct Packing {
    /// The folder whose contents are packed.
    pub root: PathBuf,
    /// The whole paths of the files and folders to leave out.
    pub except: HashSet<PathBuf>,
    /// The most bytes to take from all `artifacts` folders together. The largest files are the ones
    /// that get cut.
    pub artifact_limit: u64,
}

/// What packing a folder came to.
#[derive(Debug)]
pub struct Packed {
    /// The digest and size of the archive.
    pub bundle: Bundle,
    /// What is not in the archive, in words for the user.
    pub omissions: Vec<String>,
}

/// What did not get into an archive.
#[derive(Default)]
struct Omissions {
    unreadable: Vec<FileError>,
    cut: Vec<RelPath>,
    has_too_many_entries: bool,
}

impl Omissions {
    fn describe(&self) -> Vec<String> {
        let mut lines = Vec::new();
        if let Some(first) = self.unreadable.first() {
            let count = self.unreadable.len();
            lines.push(format!(
                "{count} could not be read and were left out: {first}"
            ));
        }
        if let Some(first) = self.cut.first() {
            let count = self.cut.len();
            lines.push(format!("{count} were cut at `[limits] artifacts`: {first}"));
        }
        if self.has_too_many_entries {
            lines.push(format!(
                "those beyond the first {MAX_ENTRIES} were left out"
            ));
        }
        lines
    }
}

/// How many more bytes an archive may take.
struct Budget {
    total: u64,
    artifacts: u64,
}

impl Budget {
    /// Spends as much of a file's `size` as there is room for, and returns that.
    fn spend(&mut self, path: &RelPath, size: u64) -> u64 {
        let mut kept = size.min(self.total);
        if is_artifact(path) {
            kept = kept.min(self.artifacts);
            self.artifacts -= kept;
        }
        self.total -= kept;
        kept
    }
}

/// Whether a bundle is so large that a transfer of it can be resumed.
pub fn is_large(bundle: &Bundle) -> bool {
    bundle.size > RESUMABLE_ABOVE
}

/// Writes a folder to `to` as an archive.
pub fn pack_folder(packing: &Packing, to: impl Write) -> Result<Packed, BundleError> {
    let mut omissions = Omissions::default();
    let entries = survey(packing, &mut omissions)?;
    let mut archive =
        zstd::Encoder::new(Hashed::new(to), COMPRESSION_LEVEL).map_err(BundleError::Stream)?;
    let mut budget = Budget {
        total: MAX_BUNDLE_BYTES - (MAX_ENTRIES * CUT_MARK.len()) as u64,
        artifacts: packing.artifact_limit,
    };

    for mut entry in entries {
        let Node::File { size, .. } = &mut entry.node else {
            frame::write_message(&mut archive, &Some(entry))?;
            continue;
        };
        let path = packing.root.join(&entry.path);
        let file = match crate::open_regular(&path) {
            Ok(file) => file,
            Err(cause) => {
                omissions.unreadable.push(FileError { path, cause });
                continue;
            }
        };

        let kept = budget.spend(&entry.path, *size);
        let is_cut = kept < *size;
        if is_cut {
            omissions.cut.push(entry.path.clone());
            *size = kept + CUT_MARK.len() as u64;
        }
        frame::write_message(&mut archive, &Some(entry))?;
        append_content(file, path, kept, &mut archive)?;
        if is_cut {
            archive.write_all(CUT_MARK).map_err(BundleError::Stream)?;
        }
    }

    frame::write_message(&mut archive, &None::<Entry<()>>)?;
    let written = archive.finish().map_err(BundleError::Stream)?;
    Ok(Packed {
        bundle: Bundle {
            digest: written.digest(),
            size: written.byte_count(),
        },
        omissions: omissions.describe(),
    })
}

/// Copies exactly `length` bytes of a file to the archive.
fn append_content(
    file: File,
    path: PathBuf,
    length: u64,
    archive: &mut impl Write,
) -> Result<(), BundleError> {
    let mut content = Watched::new(file.take(length));
    match io::copy(&mut content, archive) {
        Ok(copied) if copied == length => Ok(()),
        Ok(_) => Err(BundleError::Shrank { path }),
        Err(cause) if content.has_failed => Err(FileError { path, cause }.into()),
        Err(cause) => Err(BundleError::Stream(cause)),
    }
}

/// Reads exactly this bundle from `from`, and creates its entries in `root`.
pub fn unpack_into(bundle: &Bundle, from: impl Read, root: &Path) -> Result<(), BundleError> {
    unpack_within(bundle, MAX_BUNDLE_BYTES, from, root)
}

/// Does as [`unpack_into`], but refuses a bundle whose files come to more than `max_bytes`.
pub fn unpack_within(
    bundle: &Bundle,
    max_bytes: u64,
    from: impl Read,
    root: &Path,
) -> Result<(), BundleError> {
    let mut packed = Hashed::new(from.take(bundle.size));
    let mut archive = zstd::Decoder::new(&mut packed).map_err(BundleError::Stream)?;
    let mut writer = FolderWriter::new(root);
    let mut entries = 0;
    let mut bytes = 0u64;

    while let Some(entry) = frame::read_message::<Option<Entry<()>>>(&mut archive)? {
        let size = entry.node.file_size().unwrap_or(0);
        entries += 1;
        bytes = bytes.saturating_add(size);
        if entries > MAX_ENTRIES || bytes > max_bytes {
            return Err(BundleError::TooLarge { max_bytes });
        }

        if let Some(mut file) = writer.create(&entry)? {
            let mut content = Watched::new(archive.by_ref().take(size));
            if let Err(cause) = io::copy(&mut content, &mut file) {
                if content.has_failed {
                    return Err(BundleError::Stream(cause));
                }
                let path = root.join(&entry.path);
                return Err(FileError { path, cause }.into());
            }
        }
    }

    drop(archive);
    io::copy(&mut packed, &mut io::sink()).map_err(BundleError::Stream)?;
    if packed.digest() != bundle.digest {
        return Err(BundleError::WrongDigest);
    }
    Ok(())
}

fn is_artifact(path: &RelPath) -> bool {
    path.as_path().iter().any(|name| name == log::ARTIFACTS)
}

/// Lists what to pack: folders and links, then logs, then artifacts from the smallest up.
fn survey(packing: &Packing, omissions: &mut Omissions) -> Result<Vec<Entry<()>>, FileError> {
    let mut paths = list(&packing.root)?;

    // Breadth first, so that it is never the logs that are beyond the limit.
    let mut entries = Vec::new();
    let mut next = 0;
    while next < paths.len().min(MAX_ENTRIES) {
        let full = paths[next].clone();
        next += 1;
        if packing.except.contains(&full) {
            continue;
        }
        let relative = full.strip_prefix(&packing.root).unwrap_or(&full);
        let path = RelPath::new(relative).map_err(|error| FileError::at(&full)(error.into()))?;
        match inspect_and_descend(&full, &mut paths) {
            Ok(Some(node)) => entries.push(Entry { path, node }),
            Ok(None) => {}
            Err(error) => omissions.unreadable.push(error),
        }
    }
    omissions.has_too_many_entries = next < paths.len();

    entries.sort_by_key(|entry| {
        let size = entry.node.file_size()?;
        Some((is_artifact(&entry.path), size))
    });
    Ok(entries)
}

/// Finds what is at `path`. If that is a folder, its contents join the `queue` while there is room.
fn inspect_and_descend(
    path: &Path,
    queue: &mut Vec<PathBuf>,
) -> Result<Option<Node<()>>, FileError> {
    let node = Node::inspect(path, |_| ())?;
    if node == Some(Node::Folder) && queue.len() <= MAX_ENTRIES {
        queue.extend(list(path)?);
    }
    Ok(node)
}

fn list(folder: &Path) -> Result<Vec<PathBuf>, FileError> {
    let entries = fs::read_dir(folder).map_err(FileError::at(folder))?;
    entries
        .take(MAX_ENTRIES + 1)
        .map(|entry| Ok(entry.map_err(FileError::at(folder))?.path()))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pack_with_limit(root: &Path, artifact_limit: u64) -> (Packed, Vec<u8>) {
        let packing = Packing {
            root: root.into(),
            except: Default::default(),
            artifact_limit,
        };
        let mut bytes = Vec::new();
        let packed = pack_folder(&packing, &mut bytes).unwrap();
        (packed, bytes)
    }

    fn sample() -> (Bundle, Vec<u8>) {
        let source = tempfile::tempdir().unwrap();
        fs::create_dir_all(source.path().join("a/empty")).unwrap();
        fs::write(source.path().join("a/é b"), "content").unwrap();
        std::os::unix::fs::symlink("a/é b", source.path().join("link")).unwrap();
        let _socket = std::os::unix::net::UnixListener::bind(source.path().join("socket")).unwrap();

        let (packed, bytes) = pack_with_limit(source.path(), 0);
        assert!(packed.omissions.is_empty());
        (packed.bundle, bytes)
    }

    #[test]
    fn a_folder_arrives_whole_and_what_follows_is_left_unread() {
        let (bundle, mut bytes) = sample();
        bytes.extend(b"next");
        let target = tempfile::tempdir().unwrap();
        let mut rest = &bytes[..];
        unpack_into(&bundle, &mut rest, target.path()).unwrap();

        assert_eq!(rest, b"next");
        let link = target.path().join("link");
        assert_eq!(fs::read_to_string(&link).unwrap(), "content");
        assert!(link.is_symlink());
        assert!(target.path().join("a/empty").is_dir());
    }

    #[test]
    fn a_bundle_that_was_cut_anywhere_is_an_error() {
        let (bundle, bytes) = sample();
        for length in 0..bytes.len() {
            let target = tempfile::tempdir().unwrap();
            let unpacked = unpack_into(&bundle, &bytes[..length], target.path());
            assert!(unpacked.is_err(), "{length}");
        }
    }

    #[test]
    fn the_largest_artifact_is_cut_and_logs_are_not() {
        let source = tempfile::tempdir().unwrap();
        fs::create_dir(source.path().join("artifacts")).unwrap();
        fs::write(source.path().join("artifacts/large"), "0123456789").unwrap();
        fs::write(source.path().join("artifacts/small"), "abc").unwrap();
        fs::write(source.path().join("log"), "a log of any length").unwrap();

        let (packed, bytes) = pack_with_limit(source.path(), 5);
        assert_eq!(
            packed.omissions,
            ["1 were cut at `[limits] artifacts`: artifacts/large"]
        );

        let target = tempfile::tempdir().unwrap();
        unpack_into(&packed.bundle, &bytes[..], target.path()).unwrap();
        let read = |name| fs::read(target.path().join(name)).unwrap();
        assert_eq!(read("artifacts/large"), [b"01", CUT_MARK].concat());
        assert_eq!(read("artifacts/small"), b"abc");
        assert_eq!(read("log"), b"a log of any length");
    }
}
