//! Hashes, by which files, bundles and secrets are known.

use std::fmt;
use std::io::{self, Read, Write};
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// A BLAKE3 hash.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Digest(pub [u8; 32]);

impl Digest {
    /// The hash of `bytes`.
    pub fn of(bytes: &[u8]) -> Self {
        Self(blake3::hash(bytes).into())
    }

    /// Copies all of `from`, and returns the digest and length of what it copied.
    pub fn copy(mut from: impl Read, mut to: impl Write) -> io::Result<(Self, u64)> {
        let mut hasher = blake3::Hasher::new();
        let mut chunk = [0; 32 << 10];
        loop {
            match from.read(&mut chunk) {
                Ok(0) => return Ok((Self(hasher.finalize().into()), hasher.count())),
                Ok(length) => {
                    hasher.update(&chunk[..length]);
                    to.write_all(&chunk[..length])?;
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
    }

    /// Whether two digests are equal. It compares in constant time, for digests of secrets.
    pub fn matches(&self, other: &Self) -> bool {
        blake3::Hash::from(self.0) == blake3::Hash::from(other.0)
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        blake3::Hash::from(self.0).fmt(f)
    }
}

impl fmt::Debug for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl FromStr for Digest {
    type Err = blake3::HexError;

    fn from_str(hex: &str) -> Result<Self, Self::Err> {
        Ok(Self(blake3::Hash::from_hex(hex)?.into()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_copy_has_the_digest_of_its_bytes() {
        let bytes = vec![7; 100_000];
        let mut copied = Vec::new();
        let (digest, length) = Digest::copy(&bytes[..], &mut copied).unwrap();
        assert_eq!(copied, bytes);
        assert_eq!(length, 100_000);
        assert!(digest.matches(&Digest::of(&bytes)));
        assert!(!digest.matches(&Digest::of(b"")));
    }

    #[test]
    fn a_digest_is_written_and_read_as_hex() {
        let hex = "af1349b9f5f9a1a6a0404dea36dcc9499bcb25c9adc112b7cc9a93cae41f3262";
        assert_eq!(Digest::of(b"").to_string(), hex);
        assert_eq!(hex.parse::<Digest>().unwrap(), Digest::of(b""));
    }
}
