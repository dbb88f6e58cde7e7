//! The keys of a keyboard by name, and what an xterm sends for each.

use relux_model::log::clip;
use relux_model::{Blame, Fault};

/// The most of a wrong name that its error repeats.
const MAX_SHOWN_NAME: usize = 60;

/// The keys that always send the same text.
const FIXED_KEYS: &[(&str, &str)] = &[
    ("Enter", "\r"),
    ("Tab", "\t"),
    ("Shift-Tab", "\x1b[Z"),
    ("Escape", "\x1b"),
    ("Backspace", "\x7f"),
    ("Space", " "),
    ("Insert", "\x1b[2~"),
    ("Delete", "\x1b[3~"),
    ("PageUp", "\x1b[5~"),
    ("PageDown", "\x1b[6~"),
    ("F1", "\x1bOP"),
    ("F2", "\x1bOQ"),
    ("F3", "\x1bOR"),
    ("F4", "\x1bOS"),
    ("F5", "\x1b[15~"),
    ("F6", "\x1b[17~"),
    ("F7", "\x1b[18~"),
    ("F8", "\x1b[19~"),
    ("F9", "\x1b[20~"),
    ("F10", "\x1b[21~"),
    ("F11", "\x1b[23~"),
    ("F12", "\x1b[24~"),
];

/// The keys that move the cursor, and the letter that ends the sequence of each.
const CURSOR_KEYS: &[(&str, char)] = &[
    ("Up", 'A'),
    ("Down", 'B'),
    ("Right", 'C'),
    ("Left", 'D'),
    ("Home", 'H'),
    ("End", 'F'),
];

/// A name that no key has.
#[derive(Debug, thiserror::Error)]
#[error(
    "there is no key `{0}`; the keys are Enter, Tab, Shift-Tab, Escape, Backspace, Space, Up, \
     Down, Left, Right, Home, End, PageUp, PageDown, Insert, Delete, F1 to F12, any one character, \
     and Ctrl-x and Alt-x for a letter x"
)]
pub struct UnknownKey(String);

impl Blame for UnknownKey {
    fn fault(&self) -> Fault {
        Fault::Test
    }
}

/// A key that can be pressed.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Key {
    /// A key that always sends this text.
    Fixed(String),
    /// A key whose sequence ends in this letter, and begins as the program has asked.
    Cursor(char),
}

impl Key {
    /// The key of this name, such as `Enter` or `Ctrl-c`. Case matters only for a character that is typed.
    pub fn named(name: &str) -> Result<Self, UnknownKey> {
        if let Some(text) = look_up(FIXED_KEYS, name) {
            return Ok(Self::Fixed(text.to_owned()));
        }
        if let Some(letter) = look_up(CURSOR_KEYS, name) {
            return Ok(Self::Cursor(letter));
        }
        if name.chars().count() == 1 {
            return Ok(Self::Fixed(name.to_owned()));
        }
        match with_modifier(name) {
            Some(text) => Ok(Self::Fixed(text)),
            None => Err(UnknownKey(clip(name, MAX_SHOWN_NAME).into_owned())),
        }
    }
}

fn look_up<T: Copy>(keys: &[(&str, T)], name: &str) -> Option<T> {
    keys.iter()
        .find(|(known, _)| known.eq_ignore_ascii_case(name))
        .map(|(_, value)| *value)
}

/// The text for a name such as `Ctrl-x` or `Alt-x`.
fn with_modifier(name: &str) -> Option<String> {
    let (modifier, key) = name.split_once('-')?;
    let character: char = look_up(FIXED_KEYS, key).unwrap_or(key).parse().ok()?;
    if modifier.eq_ignore_ascii_case("Alt") {
        return Some(format!("\x1b{character}"));
    }
    if !modifier.eq_ignore_ascii_case("Ctrl") {
        return None;
    }

    let code = match u8::try_from(character).ok()?.to_ascii_uppercase() {
        b' ' => 0,
        b'?' => 0x7f,
        letter @ b'@'..=b'_' => letter - b'@',
        _ => return None,
    };
    Some(char::from(code).to_string())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn modifiers_take_one_character() {
        let fixed = |text: &str| Some(Key::Fixed(text.to_owned()));
        assert_eq!(Key::named("Ctrl-x").ok(), fixed("\x18"));
        assert_eq!(Key::named("ctrl-Space").ok(), fixed("\0"));
        assert_eq!(Key::named("Alt-X").ok(), fixed("\x1bX"));
        assert_eq!(Key::named("Alt--").ok(), fixed("\x1b-"));
        assert_eq!(Key::named("q").ok(), fixed("q"));
        for wrong in ["", "xy", "F13", "Ctrl-", "Ctrl-xy", "Ctrl-é", "Meta-x"] {
            assert!(Key::named(wrong).is_err(), "{wrong}");
        }
    }
}
