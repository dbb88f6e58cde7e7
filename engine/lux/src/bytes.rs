//! Lux knows only bytes. Here they are held as text, in which each byte that is not UTF-8 stands as one of the last 128
//! characters of Unicode, so that it comes out again as it went in.

const BASE: u32 = 0x10_ff00;

fn stand_in(byte: u8) -> char {
    char::from_u32(BASE + u32::from(byte)).unwrap_or_default()
}

fn stood_for(character: char) -> Option<u8> {
    u32::from(character)
        .checked_sub(BASE)
        .filter(|&byte| byte >= 0x80)
        .map(|byte| byte as u8)
}

pub fn to_text(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            match stood_for(character) {
                Some(_) => text.extend(character.encode_utf8(&mut [0; 4]).bytes().map(stand_in)),
                None => text.push(character),
            }
        }
        text.extend(chunk.invalid().iter().copied().map(stand_in));
    }
    text
}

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

#[test]
fn any_bytes_survive() {
    let bytes = [b"caf\xe9 \xff\xc3".as_slice(), "é\u{10ffe9}".as_bytes()].concat();
    assert_eq!(from_text(&to_text(&bytes)), bytes);
}
