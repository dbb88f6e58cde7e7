//! A shell's raw output as text. Offsets in a test's log count bytes of that text.

use std::borrow::Cow;

const REPLACEMENT: &[u8] = "\u{fffd}".as_bytes();

/// Decodes UTF-8 as a stream: a bad sequence becomes U+FFFD, and a split character waits for its rest.
#[derive(Debug, Default)]
pub struct Decoder {
    split_character: Vec<u8>,
    keeps_offsets: bool,
}

impl Decoder {
    /// For output whose offsets count raw bytes: each bad byte becomes one `?`.
    pub fn keeping_offsets() -> Self {
        Self {
            keeps_offsets: true,
            ..Self::default()
        }
    }

    fn replace(&self, bad_bytes: usize, text: &mut Vec<u8>) {
        if self.keeps_offsets {
            text.resize(text.len() + bad_bytes, b'?')
        } else {
            text.extend_from_slice(REPLACEMENT)
        }
    }

    /// Appends valid UTF-8 to `text`.
    pub fn push(&mut self, raw: &[u8], text: &mut Vec<u8>) {
        let joined = match self.split_character.is_empty() {
            true => Cow::Borrowed(raw),
            false => Cow::Owned([&std::mem::take(&mut self.split_character), raw].concat()),
        };
        let mut rest = &joined[..];
        while let Err(error) = std::str::from_utf8(rest) {
            let (valid, bad) = rest.split_at(error.valid_up_to());
            text.extend_from_slice(valid);
            let Some(length) = error.error_len() else {
                self.split_character = bad.to_vec();
                return;
            };
            self.replace(length, text);
            rest = &bad[length..];
        }
        text.extend_from_slice(rest);
    }

    /// No more will come, so a split character is a bad one.
    pub fn finish(&mut self, text: &mut Vec<u8>) {
        if let length @ 1.. = std::mem::take(&mut self.split_character).len() {
            self.replace(length, text);
        }
    }
}

/// `text` with each control character spelt out, so that showing it can move no cursor and forge no line.
pub fn visible(text: &str) -> Cow<'_, str> {
    let is_unsafe = |c: char| {
        c.is_control()
            || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}' | '\u{fffe}' | '\u{ffff}')
    };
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

#[cfg(test)]
mod tests {
    #[test]
    fn control_characters_are_spelt_out() {
        assert_eq!(
            super::visible("é\x1b[2J\r\n\x07\u{9b}\u{202e}\u{fffe}"),
            r"é\e[2J\r\n\u{7}\u{9b}\u{202e}\u{fffe}"
        );
    }
}
