//! Moving a tree from the side that has it to a side that may have parts of it.
//!
//! The receiver leads. It sends a list of digests, each with how many bytes it has already, and
//! gets one zstd frame with each blob's length and remaining bytes. It asks for the tree, then for
//! the files in it, and ends with an empty list, or with why it refuses the tree.

use std::collections::BTreeMap;
use std::io::{self, BufRead, Read, Write};

use relux_model::{Blame, Digest, Fault};
use serde::{Deserialize, Serialize};

use crate::frame::{self, FrameError, MAX_FRAME};
use crate::streams::Watched;
use crate::{
    BlobError, BlobStore, COMPRESSION_LEVEL, RESUMABLE_ABOVE, Skipping, SuiteTooLarge, Tree,
};

/// What the receiver sends: the blobs that it wants next, or the words of its refusal.
type BlobRequest = Result<Vec<WantedBlob>, String>;

#[derive(Clone, Serialize, Deserialize)]
struct WantedBlob {
    digest: Digest,
    /// How many of its bytes the receiver has already.
    offset: u64,
}

/// Why a tree could not be fetched or served.
#[derive(Debug, thiserror::Error)]
pub enum TransferError {
    /// The stream to the peer failed, ended early, or could not be decompressed.
    #[error(transparent)]
    Stream(io::Error),
    /// A request is malformed or too large.
    #[error(transparent)]
    Frame(FrameError),
    /// The receiver could not store a blob or read the tree.
    #[error(transparent)]
    Blob(BlobError),
    /// The tree is over the receiver's limit. The sender has been told.
    #[error(transparent)]
    TooLarge(#[from] SuiteTooLarge),
    /// The sender announced a file that is larger than the tree says.
    #[error("a file is larger than the list of files says")]
    LargerThanListed,
    /// The sender went on after the last blob that was asked for.
    #[error("the peer sent more than was asked for")]
    Surplus,
    /// The receiver refused the tree, in these words.
    #[error("{0}")]
    Refused(String),
    /// The sender's own [`BlobSource`] failed.
    #[error(transparent)]
    BlobSource(io::Error),
}

impl TransferError {
    /// The stream's own error, if it is the stream that failed.
    pub fn stream_error(&self) -> Option<&io::Error> {
        match self {
            Self::Stream(error) => Some(error),
            _ => None,
        }
    }

    /// Whether what was sent or stored is unacceptable, while the stream and the disk work.
    pub fn is_bad_data(&self) -> bool {
        match self {
            Self::Frame(error) => error.is_bad_data(),
            Self::Blob(error) => error.is_bad_data(),
            Self::TooLarge(_) | Self::LargerThanListed | Self::Surplus => true,
            Self::Stream(_) | Self::Refused(_) | Self::BlobSource(_) => false,
        }
    }
}

impl From<FrameError> for TransferError {
    fn from(error: FrameError) -> Self {
        match error {
            FrameError::Stream(error) => Self::Stream(error),
            other => Self::Frame(other),
        }
    }
}

impl From<BlobError> for TransferError {
    fn from(error: BlobError) -> Self {
        match error {
            BlobError::Stream(error) => Self::Stream(error),
            other => Self::Blob(other),
        }
    }
}

impl Blame for TransferError {
    fn fault(&self) -> Fault {
        Fault::Host
    }
}

/// Brings the tree `root` and all its files into `store`, unless they come to over `max_bytes`.
/// The caller should have a [`crate::Hold`] on the tree.
pub fn fetch_tree(
    store: &BlobStore,
    root: &Digest,
    max_bytes: u64,
    from: &mut impl BufRead,
    to: &mut impl Write,
) -> Result<Tree, TransferError> {
    if !store.contains(root) {
        fetch_blobs(store, [(*root, MAX_FRAME as u64)].into(), from, to)?;
    }
    let tree = store.tree(root)?;
    if let Err(refusal) = tree.check_size(max_bytes) {
        frame::write_message::<BlobRequest>(to, &Err(refusal.to_string()))?;
        return Err(refusal.into());
    }

    if !store.is_known_whole(root) {
        let missing: BTreeMap<Digest, u64> = tree
            .regular_files()
            .filter(|file| !store.contains(&file.digest))
            .map(|file| (file.digest, file.size))
            .collect();
        if !missing.is_empty() {
            fetch_blobs(store, missing, from, to)?;
        }
        if tree.is_large() {
            store.note_whole(*root);
        }
    }

    frame::write_message::<BlobRequest>(to, &Ok(Vec::new()))?;
    Ok(tree)
}

/// Asks for the blobs in `max_sizes` and stores them. None may be larger than its size there.
fn fetch_blobs(
    store: &BlobStore,
    max_sizes: BTreeMap<Digest, u64>,
    from: &mut impl BufRead,
    to: &mut impl Write,
) -> Result<(), TransferError> {
    let mut wanted = Vec::with_capacity(max_sizes.len());
    for (&digest, &max_size) in &max_sizes {
        let is_resumable = max_size > RESUMABLE_ABOVE;
        let offset = if is_resumable {
            store.begun(&digest)
        } else {
            0
        };
        wanted.push(WantedBlob { digest, offset });
    }
    frame::write_message::<BlobRequest>(to, &Ok(wanted.clone()))?;

    let mut blobs = zstd::Decoder::with_buffer(from)
        .map_err(TransferError::Stream)?
        .single_frame();
    for WantedBlob { digest, offset } in wanted {
        let mut size = [0; 8];
        blobs.read_exact(&mut size).map_err(TransferError::Stream)?;
        let size = u64::from_le_bytes(size);
        if size > max_sizes[&digest] {
            return Err(TransferError::LargerThanListed);
        }
        store.put(&digest, size, offset, &mut blobs)?;
    }

    if blobs.read(&mut [0]).map_err(TransferError::Stream)? > 0 {
        return Err(TransferError::Surplus);
    }
    Ok(())
}

/// Where the side that has the files gets them from.
///
/// As with `Read` and `Write`, an implementation wraps an error of its own in an `io::Error`.
pub trait BlobSource {
    /// The length of a blob. It is asked for every blob of a request before any is copied.
    fn size(&mut self, digest: &Digest) -> io::Result<u64>;

    /// Writes exactly as many bytes as `size` said.
    fn copy(&mut self, digest: &Digest, to: &mut dyn Write) -> io::Result<()>;
}

impl BlobSource for BlobStore {
    fn size(&mut self, digest: &Digest) -> io::Result<u64> {
        self.length(digest).map_err(io::Error::other)
    }

    fn copy(&mut self, digest: &Digest, to: &mut dyn Write) -> io::Result<()> {
        self.read_into(digest, to).map_err(|error| match error {
            BlobError::Stream(error) => error,
            other => io::Error::other(other),
        })
    }
}

/// Answers a peer's [`fetch_tree`].
pub fn serve_tree(
    from: &mut impl Read,
    to: &mut impl Write,
    source: &mut impl BlobSource,
) -> Result<(), TransferError> {
    loop {
        let request: BlobRequest = frame::read_message(from)?;
        let wanted = request.map_err(TransferError::Refused)?;
        if wanted.is_empty() {
            return Ok(());
        }
        send_blobs(&wanted, to, source)?;
    }
}

fn send_blobs(
    wanted: &[WantedBlob],
    to: &mut impl Write,
    source: &mut impl BlobSource,
) -> Result<(), TransferError> {
    let sizes = wanted
        .iter()
        .map(|blob| source.size(&blob.digest))
        .collect::<io::Result<Vec<u64>>>()
        .map_err(TransferError::BlobSource)?;

    let mut blobs = zstd::Encoder::new(to, COMPRESSION_LEVEL).map_err(TransferError::Stream)?;
    for (blob, size) in wanted.iter().zip(sizes) {
        blobs
            .write_all(&size.to_le_bytes())
            .map_err(TransferError::Stream)?;

        let mut rest = Watched::new(Skipping::new(blob.offset, &mut blobs));
        match source.copy(&blob.digest, &mut rest) {
            Ok(()) => {}
            Err(error) if rest.has_failed => return Err(TransferError::Stream(error)),
            Err(error) => return Err(TransferError::BlobSource(error)),
        }
    }
    blobs.finish().map_err(TransferError::Stream)?;
    Ok(())
}
