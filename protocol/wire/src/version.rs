//! The versions of the wire protocol, and the frame that they share: four bytes of length,
//! little-endian, and then the message.

use std::io::{self, Write};

use relux_files::frame::{HEADER, MAX_FRAME};

use crate::error::CodecError;
use crate::{v1, v2};

/// Room for a message about one test, so that most frames take one allocation.
const USUAL_FRAME: usize = 256;

/// A version of the wire protocol. It decides which bytes stand for a message.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Version {
    /// The version of the first release. Nothing can be added to it.
    V1,
    /// The version whose messages can gain fields and kinds.
    V2,
}

/// A value that can travel in a frame, in every [`Version`].
pub trait Message: v1::Freeze + v2::Layout {}

impl<T: v1::Freeze + v2::Layout> Message for T {}

impl Version {
    /// Every version that this build speaks, oldest first.
    pub const ALL: [Self; 2] = [Self::V1, Self::V2];

    /// The version that this build speaks if its peer can.
    pub const NEWEST: Self = Self::V2;

    /// The number by which peers name this version.
    pub fn number(self) -> u32 {
        match self {
            Self::V1 => 1,
            Self::V2 => 2,
        }
    }

    /// The version with this number, if this build speaks it.
    pub fn from_number(number: u32) -> Option<Self> {
        Self::ALL
            .into_iter()
            .find(|version| version.number() == number)
    }

    /// The whole frame for `message`, with its header.
    pub fn encode<T: Message>(self, message: &T) -> Result<Vec<u8>, CodecError> {
        let mut frame = Vec::with_capacity(USUAL_FRAME);
        frame.resize(HEADER, 0);
        match self {
            Self::V1 => frame = postcard::to_extend(&message.freeze()?, frame)?,
            Self::V2 => message.write(&mut frame)?,
        }
        finish_frame(frame)
    }

    /// Reads a message from the body of a frame: all that follows the header.
    pub fn decode<T: Message>(self, mut body: &[u8]) -> Result<T, CodecError> {
        match self {
            Self::V1 => match postcard::take_from_bytes(body)? {
                (frozen, []) => T::thaw(frozen),
                _ => Err(CodecError::LeftOver),
            },
            // Whatever is left over was added by a newer peer.
            Self::V2 => T::read(&mut body),
        }
    }

    /// Writes `message` as one frame of this version.
    pub fn write<T: Message>(self, to: &mut impl Write, message: &T) -> io::Result<()> {
        let frame = self
            .encode(message)
            .map_err(|error| io::Error::new(io::ErrorKind::InvalidData, error))?;
        to.write_all(&frame)
    }
}

/// Fills in the header of a frame whose body has been written.
pub(crate) fn finish_frame(mut frame: Vec<u8>) -> Result<Vec<u8>, CodecError> {
    let length = check_length(frame.len() - HEADER, MAX_FRAME)? as u32;
    frame[..HEADER].copy_from_slice(&length.to_le_bytes());
    Ok(frame)
}

/// Returns the length of a frame's body, unless that is over `limit`.
pub(crate) fn check_length(length: usize, limit: usize) -> Result<usize, CodecError> {
    if length > limit {
        return Err(CodecError::TooLarge { length, limit });
    }
    Ok(length)
}
