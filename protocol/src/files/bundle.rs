use std::fs::{self, File};
use std::io::{self, Read, Seek, Write};
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::{COMPRESSION, Digest, Entry, FolderWriter, Node, RelPath, at_path};
use crate::frame::{self, invalid};

/// Describes a packed folder: a zstd stream of entry frames, each file's frame followed by its bytes, then `None`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bundle {
    pub digest: Digest,
    pub size: u64,
}

impl Bundle {
    /// Packs what `root` holds, less the entry `except`, into the empty file `to`, and rewinds that. Also returns why
    /// anything had to be left out.
    pub fn pack(root: &Path, except: Option<&str>, to: &mut File) -> io::Result<(Self, Vec<io::Error>)> {
        let mut archive = zstd::Encoder::new(&mut *to, COMPRESSION)?;
        let mut unreadable = Vec::new();
        let mut pending = list(root)?;
        pending.retain(|path| except.is_none_or(|name| !path.ends_with(name)));
        while let Some(full) = pending.pop() {
            let opened = Node::inspect(&full).and_then(|node| match node {
                Some(Node::File { .. }) => Ok((node, Some(File::open(&full).map_err(at_path(&full))?))),
                Some(Node::Folder) => list(&full).map(|inside| pending.extend(inside)).map(|()| (node, None)),
                _ => Ok((node, None)),
            });
            match opened {
                Ok((Some(node), file)) => {
                    let path = RelPath::new(full.strip_prefix(root).map_err(io::Error::other)?)?;
                    append(&mut archive, Entry { path, node }, file)?;
                }
                Ok((None, _)) => {}
                Err(error) => unreadable.push(error),
            }
        }
        frame::write(&mut archive, &None::<Entry<()>>)?;
        archive.finish()?;
        to.rewind()?;
        let (digest, size) = Digest::copy(&mut *to, io::sink())?;
        to.rewind()?;
        Ok((Self { digest, size }, unreadable))
    }

    /// Reads exactly this bundle from `from`, and creates its entries in `root`.
    pub fn unpack(&self, from: impl Read, root: &Path) -> io::Result<()> {
        let mut packed = Hashed { inner: from.take(self.size), hasher: blake3::Hasher::new() };
        let mut archive = zstd::Decoder::new(&mut packed)?;
        let mut writer = FolderWriter::new(root);
        while let Some(entry) = frame::read::<Option<Entry<()>>>(&mut archive)? {
            if let (Some(mut file), Node::File { size, .. }) = (writer.create(&entry)?, entry.node) {
                io::copy(&mut archive.by_ref().take(size), &mut file).map_err(at_path(&root.join(&entry.path)))?;
            }
        }
        drop(archive);
        io::copy(&mut packed, &mut io::sink())?;
        if Digest(packed.hasher.finalize().into()) != self.digest {
            return Err(invalid("the files were cut short or changed on the way"));
        }
        Ok(())
    }
}

fn list(folder: &Path) -> io::Result<Vec<std::path::PathBuf>> {
    fs::read_dir(folder).and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect()).map_err(at_path(folder))
}

fn append(archive: &mut impl Write, entry: Entry<()>, file: Option<File>) -> io::Result<()> {
    frame::write(archive, &Some(&entry))?;
    if let (Some(file), Node::File { size, .. }) = (file, entry.node)
        && io::copy(&mut file.take(size), archive)? != size
    {
        return Err(invalid(format!("{} shrank while it was being packed", entry.path)));
    }
    Ok(())
}

struct Hashed<R> {
    inner: R,
    hasher: blake3::Hasher,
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
        let mut file = tempfile::tempfile().unwrap();
        let (bundle, unreadable) = Bundle::pack(source.path(), None, &mut file).unwrap();
        assert!(unreadable.is_empty());
        let mut bytes = Vec::new();
        file.read_to_end(&mut bytes).unwrap();
        (bundle, bytes)
    }

    #[test]
    fn a_folder_arrives_whole_and_what_follows_is_left_unread() {
        let (bundle, mut bytes) = packed();
        bytes.extend(b"next");
        let (target, mut rest) = (tempfile::tempdir().unwrap(), &bytes[..]);
        bundle.unpack(&mut rest, target.path()).unwrap();
        assert_eq!(rest, b"next");
        assert_eq!(fs::read_to_string(target.path().join("link")).unwrap(), "content");
        assert!(target.path().join("link").is_symlink() && target.path().join("a/empty").is_dir());
    }

    #[test]
    fn a_bundle_that_was_cut_anywhere_is_an_error() {
        let (bundle, bytes) = packed();
        for length in 0..bytes.len() {
            assert!(bundle.unpack(&bytes[..length], tempfile::tempdir().unwrap().path()).is_err(), "{length}");
        }
    }
}
