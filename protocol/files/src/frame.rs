//! A frame is a length (four bytes, little-endian) and that many bytes of postcard.

use std::io::{self, Read, Write};

use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

/// The most bytes that a frame's body may have. The largest message is a plan, at some 300 bytes a
/// test. This holds 200,000 of them.
pub const MAX_FRAME: usize = 64 << 20;

/// The number of bytes before a frame's body.
pub const HEADER: usize = 4;

/// The most that a blocking read reserves on the word of a header alone.
const FIRST_RESERVATION: usize = 8 << 10;

/// Why a frame could not be read or written.
#[derive(Debug, thiserror::Error)]
pub enum FrameError {
    /// The stream failed. One that ended before the frame did gives `UnexpectedEof`.
    #[error(transparent)]
    Stream(io::Error),
    /// The message is too large to send or to accept.
    #[error("a message of {length} bytes is over the limit of {limit}")]
    TooLarge {
        /// The size of the message, in bytes.
        length: usize,
        /// The most bytes that were allowed.
        limit: usize,
    },
    /// The body is not a message of the expected type.
    #[error("malformed message: {0}")]
    Malformed(postcard::Error),
    /// The body holds more than the message.
    #[error("malformed message: bytes are left over")]
    TrailingBytes,
    /// The message has a value that cannot be encoded.
    #[error(transparent)]
    Unencodable(postcard::Error),
}

impl FrameError {
    /// The stream's own error, if it is the stream that failed.
    pub fn stream_error(&self) -> Option<&io::Error> {
        match self {
            Self::Stream(error) => Some(error),
            _ => None,
        }
    }

    /// Whether the frame's bytes are at fault.
    pub fn is_bad_data(&self) -> bool {
        matches!(
            self,
            Self::TooLarge { .. } | Self::Malformed(_) | Self::TrailingBytes
        )
    }
}

/// Encodes a message as a whole frame, with its header.
pub fn encode<T: Serialize>(message: &T) -> Result<Vec<u8>, FrameError> {
    let mut frame =
        postcard::to_extend(message, vec![0; HEADER]).map_err(FrameError::Unencodable)?;
    let length = within(frame.len() - HEADER, MAX_FRAME)? as u32;
    frame[..HEADER].copy_from_slice(&length.to_le_bytes());
    Ok(frame)
}

/// Reads a frame's header. A frame over `limit` is refused here, before any of it is buffered.
pub fn length(header: [u8; HEADER], limit: usize) -> Result<usize, FrameError> {
    within(u32::from_le_bytes(header) as usize, limit)
}

fn within(length: usize, limit: usize) -> Result<usize, FrameError> {
    if length > limit {
        return Err(FrameError::TooLarge { length, limit });
    }
    Ok(length)
}

/// Decodes a frame's body, which must hold exactly one message.
pub fn decode_body<T: DeserializeOwned>(body: &[u8]) -> Result<T, FrameError> {
    match postcard::take_from_bytes(body) {
        Ok((message, [])) => Ok(message),
        Ok(_) => Err(FrameError::TrailingBytes),
        Err(error) => Err(FrameError::Malformed(error)),
    }
}

/// Writes one frame to a blocking stream.
pub fn write_message<T: Serialize>(to: &mut impl Write, message: &T) -> Result<(), FrameError> {
    to.write_all(&encode(message)?).map_err(FrameError::Stream)
}

/// Reads one frame of at most [`MAX_FRAME`] bytes from a blocking stream.
pub fn read_message<T: DeserializeOwned>(from: &mut impl Read) -> Result<T, FrameError> {
    let mut header = [0; HEADER];
    from.read_exact(&mut header).map_err(FrameError::Stream)?;
    let length = length(header, MAX_FRAME)?;

    let mut body = Vec::with_capacity(length.min(FIRST_RESERVATION));
    from.take(length as u64)
        .read_to_end(&mut body)
        .map_err(FrameError::Stream)?;
    if body.len() < length {
        return Err(FrameError::Stream(io::ErrorKind::UnexpectedEof.into()));
    }
    decode_body(&body)
}

/// Writes one frame to an asynchronous stream. It is not cancel-safe.
pub async fn send_message<T: Serialize>(
    to: &mut (impl AsyncWrite + Unpin),
    message: &T,
) -> Result<(), FrameError> {
    let frame = encode(message)?;
    to.write_all(&frame).await.map_err(FrameError::Stream)
}

/// Reads one frame of at most `limit` bytes from an asynchronous stream. It is not cancel-safe.
pub async fn receive_message<T: DeserializeOwned>(
    from: &mut (impl AsyncRead + Unpin),
    limit: usize,
) -> Result<T, FrameError> {
    let length = from.read_u32_le().await.map_err(FrameError::Stream)?;
    let mut body = vec![0; within(length as usize, limit)?];
    from.read_exact(&mut body)
        .await
        .map_err(FrameError::Stream)?;
    decode_body(&body)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_survives_the_trip() {
        let frame = encode(&("héllo", 7u32)).unwrap();
        let message: (String, u32) = read_message(&mut &frame[..]).unwrap();
        assert_eq!(message, ("héllo".to_owned(), 7));
    }

    #[test]
    fn an_oversized_frame_is_refused_from_its_header() {
        let header = (MAX_FRAME as u32 + 1).to_le_bytes();
        let error = read_message::<String>(&mut &header[..]).unwrap_err();
        assert!(error.to_string().contains("over the limit"));
        assert!(error.is_bad_data());
    }

    #[test]
    fn a_short_or_padded_frame_is_an_error() {
        let frame = encode(&"text").unwrap();
        let short = read_message::<String>(&mut &frame[..6]).unwrap_err();
        assert_eq!(
            short.stream_error().map(io::Error::kind),
            Some(io::ErrorKind::UnexpectedEof)
        );

        let padded = decode_body::<u8>(&[1, 2]);
        assert!(matches!(padded, Err(FrameError::TrailingBytes)));
    }
}
