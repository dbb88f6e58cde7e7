//! Why a message cannot be turned into bytes, or read from them.

/// A message that cannot be encoded or decoded.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum CodecError {
    /// The frame is too large to be buffered.
    #[error("a message of {length} bytes is over the limit of {limit}")]
    TooLarge {
        /// The size of the frame's body.
        length: usize,
        /// The size that was allowed.
        limit: usize,
    },
    /// The bytes are not postcard of the expected shape.
    #[error("malformed message: {0}")]
    Malformed(postcard::Error),
    /// A message of version 1 ends before its frame does.
    #[error("malformed message: bytes are left over")]
    LeftOver,
    /// A path in the message could lead out of its folder.
    #[error("malformed message: {0:?} is not a plain relative path")]
    BadPath(String),
    /// A newer peer has sent a kind of message that this build does not know. The stream is still
    /// in step, so the next message can be read.
    #[error("this relux does not know {what} number {kind}")]
    UnknownKind {
        /// What it is a kind of, such as "request".
        what: &'static str,
        /// Its number on the wire.
        kind: u32,
    },
    /// As [`Self::UnknownKind`], for an event of a run.
    #[error("this relux does not know event number {kind}")]
    UnknownEvent {
        /// Its number on the wire.
        kind: u32,
        /// Whether the event is one of those that the coordinator stores and numbers.
        is_stored: bool,
    },
}

impl From<postcard::Error> for CodecError {
    fn from(error: postcard::Error) -> Self {
        Self::Malformed(error)
    }
}
