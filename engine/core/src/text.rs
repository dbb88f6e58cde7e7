//! The one place that turns a user's file into text, however their editor saved it.

use std::io::{self, Read};
use std::path::Path;

use relux_files::{open_argument, open_regular};
use relux_model::{Blame, Fault};

/// Generated suites reach a few megabytes a file. Beyond this, it is not a source file.
const MAX_SIZE: u64 = 64 << 20;

/// Why a user's file cannot be read as text. The caller names the file.
#[derive(Debug, thiserror::Error)]
pub enum TextError {
    /// The system could not read the file.
    #[error(transparent)]
    Io(#[from] io::Error),
    /// The file is too large to be a source file.
    #[error("it is larger than the limit of {} MiB", MAX_SIZE >> 20)]
    TooLarge,
    /// The file is in an encoding such as Latin-1.
    #[error(
        "line {line} has the byte {byte:#04x}, which is not UTF-8; \
         save the file in the UTF-8 encoding"
    )]
    NotUtf8 {
        /// The line of the first bad byte, counted from 1.
        line: usize,
        /// That byte.
        byte: u8,
    },
    /// The file has the byte order mark of UTF-16, and other content.
    #[error("it is marked as UTF-16 but is not valid in that encoding; save the file as UTF-8")]
    BadUtf16,
    /// The file has the zero bytes of an encoding that is not read.
    #[error(
        "it looks like UTF-32, or UTF-16 without a byte order mark; \
         save the file in the UTF-8 encoding"
    )]
    Wide,
}

impl Blame for TextError {
    fn fault(&self) -> Fault {
        Fault::Test
    }
}

/// Reads a file, and [decodes](decode) it.
pub fn read(path: &Path) -> Result<String, TextError> {
    decode(&read_bytes(path)?)
}

/// Reads a file's bytes, unless it is too large to be a source file.
pub fn read_bytes(path: &Path) -> Result<Vec<u8>, TextError> {
    read_bounded(open_regular(path)?)
}

/// As [`read`], for a file that the user has named on the command line. It may be a pipe.
pub fn read_argument(path: &Path) -> Result<String, TextError> {
    decode(&read_bounded(open_argument(path)?)?)
}

fn read_bounded(file: impl Read) -> Result<Vec<u8>, TextError> {
    let mut bytes = Vec::new();
    file.take(MAX_SIZE + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_SIZE {
        return Err(TextError::TooLarge);
    }
    Ok(bytes)
}

/// Reads UTF-8 with or without a byte order mark, and UTF-16 with one. Line ends become LF.
pub fn decode(bytes: &[u8]) -> Result<String, TextError> {
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, _, ..] | [_, 0, ..] => return Err(TextError::Wide),
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes)?,
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes)?,
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => utf8(rest)?.to_owned(),
    };
    Ok(with_line_feeds(text))
}

fn with_line_feeds(text: String) -> String {
    if !text.contains('\r') {
        text
    } else if text.contains('\n') {
        text.replace("\r\n", "\n")
    } else {
        // Read as one line, such a file could be one long comment, and its tests would vanish.
        text.replace('\r', "\n")
    }
}

fn utf8(bytes: &[u8]) -> Result<&str, TextError> {
    std::str::from_utf8(bytes).map_err(|error| {
        let (before, rest) = bytes.split_at(error.valid_up_to());
        TextError::NotUtf8 {
            line: 1 + before.iter().filter(|&&byte| byte == b'\n').count(),
            byte: rest[0],
        }
    })
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, TextError> {
    let (pairs, []) = bytes.as_chunks() else {
        return Err(TextError::BadUtf16);
    };
    char::decode_utf16(pairs.iter().copied().map(unit))
        .collect::<Result<_, _>>()
        .map_err(|_| TextError::BadUtf16)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_of_saving_gives_the_same_text() {
        let wide = |unit: fn(u16) -> [u8; 2]| {
            "\u{feff}é\r\n🙂"
                .encode_utf16()
                .flat_map(unit)
                .collect::<Vec<u8>>()
        };
        let narrow =
            ["é\n🙂", "é\r\n🙂", "é\r🙂", "\u{feff}é\r\n🙂"].map(|text| text.as_bytes().to_vec());
        for bytes in narrow
            .into_iter()
            .chain([wide(u16::to_le_bytes), wide(u16::to_be_bytes)])
        {
            assert_eq!(decode(&bytes).unwrap(), "é\n🙂");
        }
    }

    #[test]
    fn other_encodings_are_refused_with_the_line() {
        assert!(matches!(
            decode(b"ok\ncaf\xe9"),
            Err(TextError::NotUtf8 {
                line: 2,
                byte: 0xe9
            })
        ));
        assert!(matches!(decode(b"/\0/\0"), Err(TextError::Wide)));
        assert!(matches!(decode(b"\xff\xfea"), Err(TextError::BadUtf16)));
    }
}
