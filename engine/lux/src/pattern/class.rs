//! Translates a character class of PCRE 8, such as `[^a-z\d]`.

use super::escape::Escape;
use super::translate::{Piece, Translator, plain};

const POSIX_NAMES: [&str; 14] = [
    "alnum", "alpha", "ascii", "blank", "cntrl", "digit", "graph", "lower", "print", "punct",
    "space", "upper", "word", "xdigit",
];

/// Where in a class the next member stands.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Slot {
    /// At the start, where `]` is a plain character.
    First,
    /// After a single byte, which a hyphen would make the start of a range.
    AfterByte,
    /// After such a hyphen.
    RangeEnd,
    /// Anywhere else.
    Other,
}

impl Translator<'_> {
    /// Translates a class. Its opening bracket has been read.
    pub fn class(&mut self) {
        // PCRE takes `[:alpha:]` outside a class for a mistake, and must be the one to say so.
        let is_misplaced_name = matches!(self.rest.first(), Some(b':' | b'.' | b'='));
        let mut engines_agree = !is_misplaced_name;
        let mut text = String::from(if self.eat("^") { "[^" } else { "[" });
        let mut slot = Slot::First;

        loop {
            let member = match self.next() {
                None => return self.emit_pcre2_only(&text),
                Some(b']') if slot != Slot::First => break,
                Some(b'-') if slot == Slot::AfterByte && !self.rest.starts_with(b"]") => {
                    slot = Slot::RangeEnd;
                    continue;
                }
                Some(b'[') => self.posix_name().map_or(Escape::Byte(b'['), Escape::Other),
                Some(b'\\') => self.escape_in_class(),
                Some(byte) => Escape::Byte(byte),
            };

            if slot == Slot::RangeEnd {
                text += hyphen_before(&member);
            }
            slot = match member {
                Escape::Byte(_) if slot != Slot::RangeEnd => Slot::AfterByte,
                _ => Slot::Other,
            };
            match member {
                Escape::Byte(b':') if is_misplaced_name => text.push(':'),
                Escape::Byte(byte) => text += &plain(byte),
                Escape::Class(letter) => text.extend(['\\', letter]),
                Escape::Quoted(bytes) => text.extend(bytes.into_iter().map(plain)),
                Escape::Other(other) => {
                    // Case folding and a negated name do not go together alike.
                    engines_agree &= other.starts_with("[:") && !other.contains('^');
                    text += &other;
                }
            }
        }

        text.push(']');
        if engines_agree {
            self.emit(&text, Piece::Atom);
        } else {
            self.emit_pcre2_only(&text);
        }
    }

    /// Reads a name such as `[:alpha:]`, if one comes. Its first bracket has been read.
    fn posix_name(&mut self) -> Option<String> {
        for name in POSIX_NAMES {
            for written in [format!(":{name}:]"), format!(":^{name}:]")] {
                if self.eat(&written) {
                    return Some(format!("[{written}"));
                }
            }
        }
        None
    }
}

/// Spells the hyphen between a byte and `member`. Before a whole class it is a plain hyphen.
fn hyphen_before(member: &Escape) -> &'static str {
    match member {
        Escape::Class(_) => r"\x2d",
        Escape::Other(other) if other.starts_with('[') => r"\x2d",
        _ => "-",
    }
}
