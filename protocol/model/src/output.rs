//! A shell's raw output as text. Offsets in a test's log count bytes of that text.

mod escapes;

use std::borrow::Cow;

pub use escapes::{EscapeFilter, strip_escapes};

const REPLACEMENT: &str = "\u{fffd}";

/// A decoder for a stream of UTF-8: a bad sequence becomes U+FFFD, and a split character waits for
/// its rest.
#[derive(Debug, Default)]
pub struct Decoder {
    split_character: Vec<u8>,
    keeps_offsets: bool,
    /// The filter that drops escape sequences, if they are to be dropped.
    escapes: Option<EscapeFilter>,
}

impl Decoder {
    /// A decoder for output whose offsets count raw bytes: each bad byte becomes one `?`.
    pub fn keeping_offsets() -> Self {
        Self {
            keeps_offsets: true,
            ..Self::default()
        }
    }

    /// A decoder that also drops escape sequences, even those that arrive in pieces.
    pub fn stripping_escapes() -> Self {
        Self {
            escapes: Some(EscapeFilter::default()),
            ..Self::default()
        }
    }

    /// Appends valid UTF-8 to `text`.
    fn append(&mut self, valid: &[u8], text: &mut Vec<u8>) {
        match &mut self.escapes {
            Some(filter) => filter.push(&String::from_utf8_lossy(valid), text),
            None => text.extend_from_slice(valid),
        }
    }

    fn replace(&mut self, bad_bytes: usize, text: &mut Vec<u8>) {
        if self.keeps_offsets {
            text.resize(text.len() + bad_bytes, b'?');
        } else {
            self.append(REPLACEMENT.as_bytes(), text);
        }
    }

    /// Decodes the next bytes of the stream, and appends valid UTF-8 to `text`.
    pub fn push(&mut self, raw: &[u8], text: &mut Vec<u8>) {
        let joined = if self.split_character.is_empty() {
            Cow::Borrowed(raw)
        } else {
            Cow::Owned([&std::mem::take(&mut self.split_character), raw].concat())
        };
        let mut rest = &joined[..];
        while let Err(error) = std::str::from_utf8(rest) {
            let (valid, bad) = rest.split_at(error.valid_up_to());
            self.append(valid, text);
            let Some(length) = error.error_len() else {
                self.split_character = bad.to_vec();
                return;
            };
            self.replace(length, text);
            rest = &bad[length..];
        }
        self.append(rest, text);
    }

    /// Ends the stream. A character that is still split is a bad one.
    pub fn finish(&mut self, text: &mut Vec<u8>) {
        let rest = std::mem::take(&mut self.split_character);
        if !rest.is_empty() {
            self.replace(rest.len(), text);
        }
    }
}

/// `text` with each control character spelt out, so that showing it can move no cursor and forge no
/// line.
pub fn visible(text: &str) -> Cow<'_, str> {
    if !text.contains(is_unsafe) {
        return Cow::Borrowed(text);
    }
    let spell = |c: char| match c {
        '\x1b' => "\\e".to_owned(),
        _ if is_unsafe(c) => c.escape_default().to_string(),
        _ => c.to_string(),
    };
    Cow::Owned(text.chars().map(spell).collect())
}

/// Whether a character can move a cursor, end a line, reorder the text round it, or spoil XML.
fn is_unsafe(c: char) -> bool {
    let breaks_or_reorders = matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    let is_noncharacter = matches!(c, '\u{fffe}' | '\u{ffff}');
    c.is_control() || breaks_or_reorders || is_noncharacter
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decode(mut decoder: Decoder, pieces: &[&[u8]]) -> String {
        let mut text = Vec::new();
        for piece in pieces {
            decoder.push(piece, &mut text);
        }
        decoder.finish(&mut text);
        String::from_utf8(text).unwrap()
    }

    #[test]
    fn a_split_character_waits_for_its_rest() {
        let pieces: [&[u8]; 3] = [b"a\xe2", b"\x82", b"\xac\xff\xe2\x82"];
        assert_eq!(decode(Decoder::default(), &pieces), "a€\u{fffd}\u{fffd}");
        assert_eq!(decode(Decoder::keeping_offsets(), &pieces), "a€???");
    }

    #[test]
    fn escapes_are_stripped_wherever_the_stream_is_cut() {
        let raw = b"\x1b[1;31m\xe2\x82\xac\x1b]0;\xff\x07\xff\x1b[0m\r\n";
        for cut in 0..raw.len() {
            let text = decode(Decoder::stripping_escapes(), &[&raw[..cut], &raw[cut..]]);
            assert_eq!(text, "€\u{fffd}\r\n");
        }
    }

    #[test]
    fn control_characters_are_spelt_out() {
        assert_eq!(
            visible("é\x1b[2J\r\n\x07\u{9b}\u{202e}\u{fffe}"),
            r"é\e[2J\r\n\u{7}\u{9b}\u{202e}\u{fffe}"
        );
    }
}
