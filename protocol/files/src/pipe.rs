//! A byte stream in both directions, such as carries the frames of an attach session.

use std::io;

use tokio::io::{AsyncRead, AsyncWrite};

/// A stream that can be both read and written.
pub trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Duplex for T {}

/// A [`Duplex`] stream of any kind.
pub type Pipe = Box<dyn Duplex>;

/// Passes bytes both ways, until either side ends.
pub async fn splice(one: impl Duplex, other: impl Duplex) -> io::Result<()> {
    let (mut from_one, mut to_one) = tokio::io::split(one);
    let (mut from_other, mut to_other) = tokio::io::split(other);
    tokio::select! {
        copied = tokio::io::copy(&mut from_one, &mut to_other) => copied?,
        copied = tokio::io::copy(&mut from_other, &mut to_one) => copied?,
    };
    Ok(())
}
