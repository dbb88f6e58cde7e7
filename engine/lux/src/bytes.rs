//! Holds arbitrary bytes as text, since Lux knows only bytes.
//!
//! Each byte that is not UTF-8 stands as one of the last 128 characters of Unicode, so that it
//! comes out again as it went in.

/// A byte's stand-in is the character with this code plus the byte.
const BASE: u32 = 0x10_ff00;

fn stand_in(byte: u8) -> char {
    // Every code from `BASE` to `BASE + 255` is a character.
    char::from_u32(BASE + u32::from(byte)).unwrap_or_default()
}

/// The byte that `character` stands for, if it is a stand-in.
fn stood_for(character: char) -> Option<u8> {
    let byte = u32::from(character).checked_sub(BASE)?;
    (byte >= 0x80).then_some(byte as u8)
}

/// Turns any bytes into text. [`from_text`] gives them back.
pub fn to_text(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            if stood_for(character).is_some() {
                // A real character in the stand-ins' range would come out as one byte.
                text.extend(character.encode_utf8(&mut [0; 4]).bytes().map(stand_in));
            } else {
                text.push(character);
            }
        }
        text.extend(chunk.invalid().iter().copied().map(stand_in));
    }
    text
}

/// The bytes that a text stands for.
pub fn from_text(text: &str) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(text.len());
    for character in text.chars() {
        match stood_for(character) {
            Some(byte) => bytes.push(byte),
            None => bytes.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes()),
        }
    }
    bytes
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_bytes_survive() {
        let bytes = [b"caf\xe9 \xff\xc3".as_slice(), "é\u{10ffe9}".as_bytes()].concat();
        assert_eq!(from_text(&to_text(&bytes)), bytes);
    }
}
