//! A byte stream in both directions, such as carries the frames of an attach session.

use std::io;

use tokio::io::{AsyncRead, AsyncWrite};

pub trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Duplex for T {}

pub type Pipe = Box<dyn Duplex>;

/// Passes bytes both ways, until either side ends.
pub async fn splice(one: impl Duplex, other: impl Duplex) -> io::Result<()> {
    let ((mut from_one, mut to_one), (mut from_other, mut to_other)) =
        (tokio::io::split(one), tokio::io::split(other));
    tokio::select! {
        copied = tokio::io::copy(&mut from_one, &mut to_other) => copied.map(drop),
        copied = tokio::io::copy(&mut from_other, &mut to_one) => copied.map(drop),
    }
}
