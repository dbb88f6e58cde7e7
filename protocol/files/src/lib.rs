//! Folders in transit.
//!
//! A suite goes out as a [`Tree`]: a list of entries whose contents travel by digest, and only if
//! the other side's [`BlobStore`] lacks them. Results come back as a [`bundle`]: one compressed
//! archive, since they are always new. Both are written out by a [`FolderWriter`], the one place
//! that turns a peer's paths into files.
//!
//! All of this is blocking code over `Read` and `Write`, and knows nothing of the network. Its
//! errors tell a broken stream from bad data, and both from a local [`FileError`].

mod attributes;
mod blobs;
pub mod bundle;
mod digests;
mod file_error;
pub mod frame;
mod local;
pub mod pipe;
mod reading;
mod replica;

mod state_folder;
mod streams;
#[cfg(test)]
mod tests;
mod transfer;
mod tree;
mod writer;

pub use attributes::{Attributes, FileTime};
pub use blobs::{BlobError, BlobStore, Hold};
pub use bundle::{BundleError, MAX_BUNDLE_BYTES, Packing};
pub use digests::{Digests, SaveDigestsError, Stamp};
pub use file_error::{FileError, is_out_of_room};
pub use frame::FrameError;
pub use local::{copy_folder, is_folder, remove_folder, write_private};
pub use reading::{open_argument, open_regular, read_regular, read_regular_text, refuse_special};
pub use replica::{Replica, ReplicaError};
pub use state_folder::{StateFolderError, StateFolderProblem, claim_state_folder};
pub use streams::Skipping;
pub use transfer::{BlobSource, TransferError, fetch_tree, serve_tree};
pub use tree::{
    CaptureError, Entry, MAX_SNAPSHOT_BYTES, MAX_SNAPSHOT_ENTRIES, Node, SuiteTooLarge, Tree,
    TreeFile,
};
pub use writer::{EntryError, FolderWriter};

/// zstd's fastest standard level: a fleet's network is seldom slower than this compresses.
const COMPRESSION_LEVEL: i32 = 1;

/// A transfer of more bytes than this goes on where it was cut off. A smaller one is not worth a
/// round trip to ask.
const RESUMABLE_ABOVE: u64 = 1 << 20;
