//! The versions of the wire protocol.

use std::io::{self, Write};

/// A version of the wire protocol. It decides which bytes stand for a message.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Version {
    /// The version of the first release.
    V1,
}

impl Version {
    /// Writes `message` as one frame of this version.
    pub fn write<T: serde::Serialize>(self, to: &mut impl Write, message: &T) -> io::Result<()> {
        relux_files::frame::write(to, message)
    }
}
