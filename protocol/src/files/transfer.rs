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

/// Answers a [`fetch`]. `size` gives a blob's length, and `copy` writes exactly that many bytes.
pub fn serve(
    from: &mut impl Read,
    to: &mut impl Write,
    mut size: impl FnMut(&Digest) -> io::Result<u64>,
    mut copy: impl FnMut(&Digest, &mut dyn Write) -> io::Result<()>,
) -> io::Result<()> {
    loop {
        let wanted: Vec<Digest> = frame::read(from)?;
        if wanted.is_empty() {
            return Ok(());
        }
        let sizes = wanted.iter().map(&mut size).collect::<io::Result<Vec<u64>>>()?;
        let mut blobs = zstd::Encoder::new(&mut *to, COMPRESSION)?;
        for (digest, size) in wanted.iter().zip(sizes) {
            blobs.write_all(&size.to_le_bytes())?;
            copy(digest, &mut blobs)?;
        }
        blobs.finish()?;
    }
}
