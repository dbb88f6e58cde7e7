//! The description of a packed folder, which events carry in place of its bytes.

use serde::{Deserialize, Serialize};

use crate::Digest;

/// Describes a packed folder: a zstd stream of entry frames, each file's frame followed by its bytes, then `None`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bundle {
    pub digest: Digest,
    pub size: u64,
}
