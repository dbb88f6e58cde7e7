//! The numbers by which a coordinator and its agents refer to runs, leases and each other.

use serde::{Deserialize, Serialize};

use crate::Digest;

/// A run, as one coordinator knows it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct RunKey(pub u64);

/// The right to run one test once. A result counts only while its lease is held.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Lease(pub u64);

/// The identity of an agent: its state folder, during one boot of its host. It is how an agent is
/// known again on a new link.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Instance(pub u64);

impl Instance {
    /// The instance that follows from `parts`, by their digest.
    pub fn of(parts: &[&[u8]]) -> Self {
        let Digest(bytes) = Digest::of(&parts.concat());
        Self(u64::from_be_bytes(std::array::from_fn(|index| {
            bytes[index]
        })))
    }
}
