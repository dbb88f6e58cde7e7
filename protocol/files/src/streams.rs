//! Small adapters round a reader or a writer.

use std::io::{self, Read, Write};

use relux_model::Digest;

/// A writer that drops the first bytes written to it, which the other side has already.
pub struct Skipping<W> {
    left: u64,
    to: W,
}

impl<W> Skipping<W> {
    /// Drops the first `bytes`, and passes the rest on.
    pub fn new(bytes: u64, to: W) -> Self {
        Self { left: bytes, to }
    }
}

impl<W: Write> Write for Skipping<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let skipped = self.left.min(bytes.len() as u64);
        self.left -= skipped;
        self.to.write_all(&bytes[skipped as usize..])?;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.to.flush()
    }
}

/// A reader or writer that hashes all that passes through it.
pub(crate) struct Hashed<T> {
    inner: T,
    hasher: blake3::Hasher,
}

impl<T> Hashed<T> {
    pub fn new(inner: T) -> Self {
        Self {
            inner,
            hasher: blake3::Hasher::new(),
        }
    }

    pub fn digest(&self) -> Digest {
        Digest(self.hasher.finalize().into())
    }

    pub fn byte_count(&self) -> u64 {
        self.hasher.count()
    }
}

impl<W: Write> Write for Hashed<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let length = self.inner.write(bytes)?;
        self.hasher.update(&bytes[..length]);
        Ok(length)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.inner.flush()
    }
}

impl<R: Read> Read for Hashed<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.inner.read(buffer)?;
        self.hasher.update(&buffer[..length]);
        Ok(length)
    }
}

/// A reader or writer that remembers whether its last call failed.
///
/// A copy gives one `io::Error` for both of its ends. Watching one end tells whose error it is.
pub(crate) struct Watched<T> {
    inner: T,
    pub has_failed: bool,
}

impl<T> Watched<T> {
    pub fn new(inner: T) -> Self {
        Self {
            inner,
            has_failed: false,
        }
    }

    fn note<V>(&mut self, result: io::Result<V>) -> io::Result<V> {
        self.has_failed = result.is_err();
        result
    }
}

impl<R: Read> Read for Watched<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let result = self.inner.read(buffer);
        self.note(result)
    }
}

impl<W: Write> Write for Watched<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let result = self.inner.write(bytes);
        self.note(result)
    }

    fn write_all(&mut self, bytes: &[u8]) -> io::Result<()> {
        let result = self.inner.write_all(bytes);
        self.note(result)
    }

    fn flush(&mut self) -> io::Result<()> {
        let result = self.inner.flush();
        self.note(result)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn skipping_counts_across_writes() {
        let mut kept = Vec::new();
        let mut writer = Skipping::new(4, &mut kept);
        writer.write_all(b"abc").unwrap();
        writer.write_all(b"def").unwrap();
        assert_eq!(kept, b"ef");
    }

    #[test]
    fn only_the_end_that_failed_is_blamed() {
        let mut room = [0; 2];
        let mut from = Watched::new(&b"too long"[..]);
        let mut to = Watched::new(&mut room[..]);
        assert!(io::copy(&mut from, &mut to).is_err());
        assert!(to.has_failed);
        assert!(!from.has_failed);
    }
}
