//! Moving a tree from the side that has it to a side that may have parts of it.
//!
//! The receiver leads. It sends a list of digests, and gets one zstd frame with each blob's length and bytes. It asks
//! for the tree, then for the files in it, and ends with an empty list.

use std::collections::BTreeSet;
use std::io::{self, BufRead, Read, Write};

use super::{BlobStore, COMPRESSION, Digest, Tree};
use crate::frame::{self, invalid};

/// Brings the tree `root` and all its files into `store`.
pub fn fetch(store: &BlobStore, root: &Digest, from: &mut impl BufRead, to: &mut impl Write) -> io::Result<Tree> {
    let tree = match store.tree(root) {
        Ok(tree) => tree,
        Err(_) => {
            request(store, vec![*root], from, to)?;
            store.tree(root)?
        }
    };
    let missing: BTreeSet<Digest> =
        tree.files().map(|(_, digest, _)| digest).filter(|digest| !store.contains(digest)).collect();
    if !missing.is_empty() {
        request(store, missing.into_iter().collect(), from, to)?;
    }
    frame::write(to, &Vec::<Digest>::new())?;
    Ok(tree)
}

fn request(store: &BlobStore, wanted: Vec<Digest>, from: &mut impl BufRead, to: &mut impl Write) -> io::Result<()> {
    frame::write(to, &wanted)?;
    let mut blobs = zstd::Decoder::with_buffer(from)?.single_frame();
    for digest in &wanted {
        let mut size = [0; 8];
        blobs.read_exact(&mut size)?;
        store.insert(digest, blobs.by_ref().take(u64::from_le_bytes(size)))?;
    }
    match blobs.read(&mut [0])? {
        0 => Ok(()),
        _ => Err(invalid("the peer sent more than was asked for")),
    }
}

/// Where the side that has the files gets them from.
pub trait BlobSource {
    /// Called for every blob of a request before any is copied.
    fn size(&mut self, digest: &Digest) -> io::Result<u64>;

    /// Writes exactly as many bytes as `size` said.
    fn copy(&mut self, digest: &Digest, to: &mut dyn Write) -> io::Result<()>;
}

impl BlobSource for BlobStore {
    fn size(&mut self, digest: &Digest) -> io::Result<u64> {
        self.length(digest)
    }

    fn copy(&mut self, digest: &Digest, to: &mut dyn Write) -> io::Result<()> {
        self.copy_to(digest, to)
    }
}

/// Answers a [`fetch`].
pub fn serve(from: &mut impl Read, to: &mut impl Write, source: &mut impl BlobSource) -> io::Result<()> {
    loop {
        let wanted: Vec<Digest> = frame::read(from)?;
        if wanted.is_empty() {
            return Ok(());
        }
        let sizes = wanted.iter().map(|digest| source.size(digest)).collect::<io::Result<Vec<u64>>>()?;
        let mut blobs = zstd::Encoder::new(&mut *to, COMPRESSION)?;
        for (digest, size) in wanted.iter().zip(sizes) {
            blobs.write_all(&size.to_le_bytes())?;
            source.copy(digest, &mut blobs)?;
        }
        blobs.finish()?;
    }
}
