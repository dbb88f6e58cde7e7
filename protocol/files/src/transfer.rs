//! Moving a tree from the side that has it to a side that may have parts of it.
//!
//! The receiver leads. It sends a list of digests, each with how many bytes it has already, and gets one zstd frame with
//! each blob's length and remaining bytes. It asks for the tree, then for the files in it, and ends with an empty list,
//! or with why it refuses the tree.

use std::collections::BTreeMap;
use std::io::{self, BufRead, Read, Write};

use super::{BlobStore, COMPRESSION, Digest, RESUMABLE, Skipping, Tree};
use crate::frame::{self, MAX_FRAME, invalid};

type Wants = Result<Vec<(Digest, u64)>, String>;

/// Brings the tree `root` and all its files into `store`, unless they come to over `max_bytes`. The caller holds it.
pub fn fetch(
    store: &BlobStore,
    root: &Digest,
    max_bytes: u64,
    from: &mut impl BufRead,
    to: &mut impl Write,
) -> io::Result<Tree> {
    if !store.contains(root) {
        request(store, [(*root, MAX_FRAME as u64)].into(), from, to)?;
    }
    let tree = store.tree(root)?;
    if let Err(refusal) = tree.check_size(max_bytes) {
        frame::write::<Wants>(to, &Err(refusal.to_string()))?;
        return Err(refusal);
    }
    if !store.is_known_whole(root) {
        let missing = tree
            .files()
            .filter(|(_, digest, _)| !store.contains(digest));
        let missing: BTreeMap<Digest, u64> =
            missing.map(|(_, digest, size)| (digest, size)).collect();
        if !missing.is_empty() {
            request(store, missing, from, to)?;
        }
        if tree.is_large() {
            store.note_whole(*root);
        }
    }
    frame::write::<Wants>(to, &Ok(Vec::new()))?;
    Ok(tree)
}

/// `wanted` gives the most bytes that each blob may have.
fn request(
    store: &BlobStore,
    wanted: BTreeMap<Digest, u64>,
    from: &mut impl BufRead,
    to: &mut impl Write,
) -> io::Result<()> {
    let begun = |(digest, &size): (&Digest, &u64)| {
        (
            *digest,
            if size > RESUMABLE {
                store.begun(digest)
            } else {
                0
            },
        )
    };
    let offsets: Vec<(Digest, u64)> = wanted.iter().map(begun).collect();
    frame::write::<Wants>(to, &Ok(offsets.clone()))?;
    let mut blobs = zstd::Decoder::with_buffer(from)?.single_frame();
    for (digest, offset) in offsets {
        let mut size = [0; 8];
        blobs.read_exact(&mut size)?;
        if u64::from_le_bytes(size) > wanted[&digest] {
            return Err(invalid("a file is larger than the list of files says"));
        }
        store.insert(&digest, u64::from_le_bytes(size), offset, &mut blobs)?;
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
pub fn serve(
    from: &mut impl Read,
    to: &mut impl Write,
    source: &mut impl BlobSource,
) -> io::Result<()> {
    loop {
        let wanted = frame::read::<Wants>(from)?.map_err(io::Error::other)?;
        if wanted.is_empty() {
            return Ok(());
        }
        let sizes = wanted
            .iter()
            .map(|(digest, _)| source.size(digest))
            .collect::<io::Result<Vec<u64>>>()?;
        let mut blobs = zstd::Encoder::new(&mut *to, COMPRESSION)?;
        for ((digest, offset), size) in wanted.iter().zip(sizes) {
            blobs.write_all(&size.to_le_bytes())?;
            source.copy(digest, &mut Skipping::new(*offset, &mut blobs))?;
        }
        blobs.finish()?;
    }
}
