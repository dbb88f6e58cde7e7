//! The description of a packed folder, which events carry in place of its bytes.

use serde::{Deserialize, Serialize};

use crate::Digest;

/// The digest and size of a packed folder. That is a zstd stream of entry frames, each file's frame
/// followed by its bytes, then `None`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bundle {
    /// The hash of the packed bytes.
    pub digest: Digest,
    /// The number of packed bytes.
    pub size: u64,
}
