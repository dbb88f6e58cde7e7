//! A frame is a length (four bytes, little-endian) and that many bytes of postcard.

use std::io::{self, Read, Write};

use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

/// The largest message is a plan, at some 300 bytes a test. This holds 200,000 of them.
pub const MAX_FRAME: usize = 64 << 20;

pub const HEADER: usize = 4;

pub fn invalid(message: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, message.into())
}

pub fn encode<T: Serialize>(message: &T) -> io::Result<Vec<u8>> {
    let mut frame = postcard::to_extend(message, vec![0; HEADER]).map_err(io::Error::other)?;
    let length = within(frame.len() - HEADER, MAX_FRAME)? as u32;
    frame[..HEADER].copy_from_slice(&length.to_le_bytes());
    Ok(frame)
}

/// Reads a frame's header, and refuses the frame before any of it is buffered if it is over `limit`.
pub fn length(header: [u8; HEADER], limit: usize) -> io::Result<usize> {
    within(u32::from_le_bytes(header) as usize, limit)
}

fn within(length: usize, limit: usize) -> io::Result<usize> {
    if length > limit {
        return Err(invalid(format!(
            "a message of {length} bytes is over the limit of {limit}"
        )));
    }
    Ok(length)
}

pub fn decode<T: DeserializeOwned>(body: &[u8]) -> io::Result<T> {
    match postcard::take_from_bytes(body) {
        Ok((message, [])) => Ok(message),
        Ok(_) => Err(invalid("malformed message: bytes are left over")),
        Err(error) => Err(invalid(format!("malformed message: {error}"))),
    }
}

pub fn write<T: Serialize>(to: &mut impl Write, message: &T) -> io::Result<()> {
    to.write_all(&encode(message)?)
}

/// Not cancel-safe.
pub async fn send<T: Serialize>(to: &mut (impl AsyncWrite + Unpin), message: &T) -> io::Result<()> {
    to.write_all(&encode(message)?).await
}

/// Not cancel-safe.
pub async fn receive<T: DeserializeOwned>(
    from: &mut (impl AsyncRead + Unpin),
    limit: usize,
) -> io::Result<T> {
    let mut body = vec![0; within(from.read_u32_le().await? as usize, limit)?];
    from.read_exact(&mut body).await?;
    decode(&body)
}

pub fn read<T: DeserializeOwned>(from: &mut impl Read) -> io::Result<T> {
    let mut header = [0; HEADER];
    from.read_exact(&mut header)?;
    let length = length(header, MAX_FRAME)?;
    // Grows as bytes arrive, so that a header alone reserves little.
    let mut body = Vec::with_capacity(length.min(8 << 10));
    if from.take(length as u64).read_to_end(&mut body)? < length {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    decode(&body)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_survives_the_trip() {
        let frame = encode(&("héllo", 7u32)).unwrap();
        assert_eq!(
            read::<(String, u32)>(&mut &frame[..]).unwrap(),
            ("héllo".to_owned(), 7)
        );
    }

    #[test]
    fn an_oversized_frame_is_refused_from_its_header() {
        let header = (MAX_FRAME as u32 + 1).to_le_bytes();
        assert!(
            read::<String>(&mut &header[..])
                .unwrap_err()
                .to_string()
                .contains("over the limit")
        );
    }

    #[test]
    fn a_short_or_padded_frame_is_an_error() {
        let frame = encode(&"text").unwrap();
        assert_eq!(
            read::<String>(&mut &frame[..6]).unwrap_err().kind(),
            io::ErrorKind::UnexpectedEof
        );
        assert!(decode::<u8>(&[1, 2]).is_err());
    }
}
