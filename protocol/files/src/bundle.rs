use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use super::{Bundle, COMPRESSION, Digest, Entry, FolderWriter, Node, RESUMABLE, RelPath, at_path};
use crate::frame::{self, invalid};
use relux_model::log;

/// The most that a bundle may unpack to. Packing cuts what would go beyond.
pub const MAX_BUNDLE_BYTES: u64 = 32 << 30;
const MAX_ENTRIES: usize = 200_000;

/// Takes the place of the end of a file that did not fit.
const CUT_MARK: &[u8] = b"\n[relux: cut here, at the limit on artifacts]\n";

/// What to pack.
#[derive(Debug, Clone)]
pub struct Packing {
    pub root: PathBuf,
    /// An entry of `root` to leave out.
    pub except: Option<&'static str>,
    /// For all that lies in `artifacts` folders. The largest files are the ones that get cut.
    pub artifact_limit: u64,
}

/// Whether a transfer of it can be resumed.
pub fn is_large(bundle: &Bundle) -> bool {
    bundle.size > RESUMABLE
}

/// Also returns, in words, what is not in it.
pub fn pack(packing: &Packing, to: impl Write) -> io::Result<(Bundle, Vec<String>)> {
    let (mut unreadable, mut cut) = (Vec::new(), Vec::new());
    let (entries, is_whole) = survey(packing, &mut unreadable)?;
    let mut archive = zstd::Encoder::new(Hashed::new(to), COMPRESSION)?;
    let mut room = MAX_BUNDLE_BYTES - (MAX_ENTRIES * CUT_MARK.len()) as u64;
    let mut artifact_room = packing.artifact_limit;
    for entry in entries {
        let Node::File { mode, size, .. } = entry.node else {
            frame::write(&mut archive, &Some(entry))?;
            continue;
        };
        let full = packing.root.join(&entry.path);
        let Ok(file) = File::open(&full).map_err(|error| unreadable.push(at_path(&full)(error)))
        else {
            continue;
        };
        let kept = size.min(room).min(if is_artifact(&entry.path) {
            artifact_room
        } else {
            u64::MAX
        });
        room -= kept;
        artifact_room -= if is_artifact(&entry.path) { kept } else { 0 };
        let mark = if kept < size { CUT_MARK } else { b"" };
        cut.extend((kept < size).then(|| entry.path.clone()));
        let node = Node::File {
            mode,
            size: kept + mark.len() as u64,
            content: (),
        };
        frame::write(
            &mut archive,
            &Some(Entry {
                path: entry.path,
                node,
            }),
        )?;
        if io::copy(&mut file.take(kept), &mut archive)? != kept {
            return Err(invalid(format!(
                "{} shrank while it was being packed",
                full.display()
            )));
        }
        archive.write_all(mark)?;
    }
    frame::write(&mut archive, &None::<Entry<()>>)?;
    let hasher = archive.finish()?.hasher;
    let (digest, size) = (Digest(hasher.finalize().into()), hasher.count());
    let missing = [
        unreadable.first().map(|first| {
            format!(
                "{} could not be read and were left out: {first}",
                unreadable.len()
            )
        }),
        cut.first()
            .map(|first| format!("{} were cut at `[limits] artifacts`: {first}", cut.len())),
        (!is_whole).then(|| format!("those beyond the first {MAX_ENTRIES} were left out")),
    ];
    Ok((
        Bundle { digest, size },
        missing.into_iter().flatten().collect(),
    ))
}

/// Reads exactly this bundle from `from`, and creates its entries in `root`.
pub fn unpack(bundle: &Bundle, from: impl Read, root: &Path) -> io::Result<()> {
    unpack_within(bundle, MAX_BUNDLE_BYTES, from, root)
}

pub fn unpack_within(bundle: &Bundle, limit: u64, from: impl Read, root: &Path) -> io::Result<()> {
    let mut packed = Hashed::new(from.take(bundle.size));
    let mut archive = zstd::Decoder::new(&mut packed)?;
    let (mut writer, mut entries, mut bytes) = (FolderWriter::new(root), 0, 0u64);
    while let Some(entry) = frame::read::<Option<Entry<()>>>(&mut archive)? {
        (entries, bytes) = (
            entries + 1,
            bytes.saturating_add(size_of_file(&entry).unwrap_or(0)),
        );
        if entries > MAX_ENTRIES || bytes > limit {
            let gibibytes = limit >> 30;
            return Err(invalid(format!(
                "they are over the limit of {MAX_ENTRIES} files or {gibibytes} GiB"
            )));
        }
        if let (Some(mut file), Some(size)) = (writer.create(&entry)?, size_of_file(&entry)) {
            io::copy(&mut archive.by_ref().take(size), &mut file)
                .map_err(at_path(&root.join(&entry.path)))?;
        }
    }
    drop(archive);
    io::copy(&mut packed, &mut io::sink())?;
    if Digest(packed.hasher.finalize().into()) != bundle.digest {
        return Err(invalid("the files were cut short or changed on the way"));
    }
    Ok(())
}

fn size_of_file(entry: &Entry<()>) -> Option<u64> {
    if let Node::File { size, .. } = entry.node {
        Some(size)
    } else {
        None
    }
}

fn is_artifact(path: &RelPath) -> bool {
    path.as_path().iter().any(|name| name == log::ARTIFACTS)
}

/// Folders and links, then logs, then artifacts from the smallest up; and whether that is everything.
fn survey(
    packing: &Packing,
    unreadable: &mut Vec<io::Error>,
) -> io::Result<(Vec<Entry<()>>, bool)> {
    let (mut entries, mut paths) = (Vec::new(), list(&packing.root)?);
    paths.retain(|path| packing.except.is_none_or(|name| !path.ends_with(name)));
    // Breadth first, so that it is never the logs that are beyond the limit.
    let mut next = 0;
    while let Some(full) = paths.get(next).filter(|_| next < MAX_ENTRIES).cloned() {
        next += 1;
        let inspected = Node::inspect(&full, |_| ()).and_then(|node| match node {
            Some(Node::Folder) if paths.len() <= MAX_ENTRIES => {
                list(&full).map(|it| paths.extend(it)).map(|()| node)
            }
            _ => Ok(node),
        });
        let path = RelPath::new(full.strip_prefix(&packing.root).map_err(io::Error::other)?)?;
        match inspected {
            Ok(node) => entries.extend(node.map(|node| Entry { path, node })),
            Err(error) => unreadable.push(error),
        }
    }
    entries.sort_by_key(|entry| size_of_file(entry).map(|size| (is_artifact(&entry.path), size)));
    Ok((entries, next == paths.len()))
}

fn list(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let paths = |entries: fs::ReadDir| {
        entries
            .take(MAX_ENTRIES + 1)
            .map(|entry| Ok(entry?.path()))
            .collect()
    };
    fs::read_dir(folder)
        .and_then(paths)
        .map_err(at_path(folder))
}

struct Hashed<T> {
    inner: T,
    hasher: blake3::Hasher,
}

impl<T> Hashed<T> {
    fn new(inner: T) -> Self {
        Self {
            inner,
            hasher: blake3::Hasher::new(),
        }
    }
}

impl<W: Write> Write for Hashed<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.inner
            .write(bytes)
            .inspect(|&length| _ = self.hasher.update(&bytes[..length]))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.inner.flush()
    }
}

impl<R: Read> Read for Hashed<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.inner.read(buffer)?;
        self.hasher.update(&buffer[..length]);
        Ok(length)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn packed() -> (Bundle, Vec<u8>) {
        let source = tempfile::tempdir().unwrap();
        fs::create_dir_all(source.path().join("a/empty")).unwrap();
        fs::write(source.path().join("a/é b"), "content").unwrap();
        std::os::unix::fs::symlink("a/é b", source.path().join("link")).unwrap();
        let _socket = std::os::unix::net::UnixListener::bind(source.path().join("socket")).unwrap();
        let mut bytes = Vec::new();
        let (bundle, unreadable) = crate::bundle::pack(
            &Packing {
                root: source.path().into(),
                except: None,
                artifact_limit: 0,
            },
            &mut bytes,
        )
        .unwrap();
        assert!(unreadable.is_empty());
        (bundle, bytes)
    }

    #[test]
    fn a_folder_arrives_whole_and_what_follows_is_left_unread() {
        let (bundle, mut bytes) = packed();
        bytes.extend(b"next");
        let (target, mut rest) = (tempfile::tempdir().unwrap(), &bytes[..]);
        crate::bundle::unpack(&bundle, &mut rest, target.path()).unwrap();
        assert_eq!(rest, b"next");
        assert_eq!(
            fs::read_to_string(target.path().join("link")).unwrap(),
            "content"
        );
        assert!(target.path().join("link").is_symlink() && target.path().join("a/empty").is_dir());
    }

    #[test]
    fn a_bundle_that_was_cut_anywhere_is_an_error() {
        let (bundle, bytes) = packed();
        for length in 0..bytes.len() {
            assert!(
                crate::bundle::unpack(
                    &bundle,
                    &bytes[..length],
                    tempfile::tempdir().unwrap().path()
                )
                .is_err(),
                "{length}"
            );
        }
    }
}
