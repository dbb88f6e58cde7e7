//! Reads what follows a backslash in a pattern of PCRE 8.

use super::translate::Translator;

/// The letters that mean nothing after a backslash. PCRE2 refuses them, and PCRE 8 did not.
const MEANINGLESS: &[u8] = b"FIJMOTYijmqy";

/// The letters that mean something after a backslash only outside a class.
const MEANINGLESS_IN_CLASS: &[u8] = b"ABCGKRXZgkz";

/// What a backslash and what follows it come to.
pub(super) enum Escape {
    /// One plain byte.
    Byte(u8),
    /// `\d`, `\s`, `\w` and their opposites, by their letter.
    Class(char),
    /// The plain bytes between `\Q` and `\E`.
    Quoted(Vec<u8>),
    /// Anything else, as it was written.
    Other(String),
}

impl Translator<'_> {
    /// Reads an escape inside a class. Its backslash has been read.
    pub fn escape_in_class(&mut self) -> Escape {
        let byte = match self.rest.first() {
            Some(b'b') => 8,
            Some(letter) if MEANINGLESS_IN_CLASS.contains(letter) => *letter,
            _ => return self.escape(),
        };
        self.next();
        Escape::Byte(byte)
    }

    /// Reads an escape. Its backslash has been read.
    pub fn escape(&mut self) -> Escape {
        let Some(letter) = self.next() else {
            return Escape::Other("\\".to_owned());
        };
        match letter {
            b'a' => Escape::Byte(7),
            b't' => Escape::Byte(b'\t'),
            b'n' => Escape::Byte(b'\n'),
            b'f' => Escape::Byte(12),
            b'r' => Escape::Byte(b'\r'),
            b'e' => Escape::Byte(27),
            b'0' => Escape::Byte(self.character_code(8)),
            b'x' if !self.rest.starts_with(b"{") => Escape::Byte(self.character_code(16)),
            b'c' if let Some(key) = self.rest.first().filter(|key| key.is_ascii()) => {
                self.next();
                Escape::Byte(key.to_ascii_uppercase() ^ 0x40)
            }
            b'd' | b'D' | b's' | b'S' | b'w' | b'W' => Escape::Class(char::from(letter)),
            b'E' => Escape::Quoted(Vec::new()),
            b'Q' => Escape::Quoted(self.quoted_bytes()),
            b'g' | b'k' | b'o' | b'p' | b'P' | b'x' => {
                Escape::Other(format!("\\{}{}", char::from(letter), self.argument()))
            }
            _ if letter.is_ascii_alphanumeric() && !MEANINGLESS.contains(&letter) => {
                Escape::Other(format!("\\{}", char::from(letter)))
            }
            _ => Escape::Byte(letter),
        }
    }

    /// Reads up to two digits. No digit at all counts as zero.
    fn character_code(&mut self, radix: u32) -> u8 {
        let digits = self.take_up_to(2, |byte| char::from(*byte).is_digit(radix));
        u8::from_str_radix(&digits, radix).unwrap_or(0)
    }

    /// Reads up to the next `\E`, or else to the end.
    fn quoted_bytes(&mut self) -> Vec<u8> {
        let end = self.rest.windows(2).position(|pair| pair == br"\E");
        let (quoted, rest) = self.rest.split_at(end.unwrap_or(self.rest.len()));
        self.rest = rest;
        quoted.to_vec()
    }

    /// Reads the argument of an escape such as `\k<name>` or `\p{Lu}`, or the sign in `\g-1`.
    fn argument(&mut self) -> String {
        let Some(opener) = self.eat_any(&["{", "<", "'"]) else {
            return self.take_up_to(1, |byte| *byte == b'-');
        };
        let closer = match opener {
            "{" => b'}',
            "<" => b'>',
            _ => b'\'',
        };
        let inner = self.take_while(|byte| *byte != closer);
        let end = self.take_up_to(1, |_| true);
        format!("{opener}{inner}{end}")
    }
}
