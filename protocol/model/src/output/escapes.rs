//! Tells a terminal's escape sequences from the text round them.

const ESCAPE: char = '\x1b';
const BELL: char = '\x07';
const CANCEL: char = '\x18';
const SUBSTITUTE: char = '\x1a';

/// The most characters of a control string that are dropped. Titles and links are far shorter, and
/// a string that never ends must not hide all later output.
const MAX_STRING_LENGTH: usize = 4096;

/// A filter for a stream of characters, which knows whether each is part of an escape sequence.
///
/// It never looks ahead, so its answers do not depend on how the stream was cut into pieces. A line
/// feed is always kept, and ends any sequence.
#[derive(Debug, Default)]
pub struct EscapeFilter {
    state: State,
}

#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
enum State {
    /// Outside any sequence.
    #[default]
    Text,
    /// Just after `ESC`.
    Escape,
    /// Before the last character of a short sequence, such as `ESC ( B`.
    Intermediate,
    /// After `ESC [`.
    ControlSequence,
    /// In a control string, such as a window's title, of which `length` characters have passed.
    ControlString { length: usize },
}

impl EscapeFilter {
    /// Takes the next character, and says whether it is text.
    pub fn keeps(&mut self, character: char) -> bool {
        let next = self.state_within_sequence(character);
        self.state = next.unwrap_or(State::Text);
        next.is_none()
    }

    /// The state after `character` if it belongs to a sequence, and `None` if it is text.
    fn state_within_sequence(&self, character: char) -> Option<State> {
        match (self.state, character) {
            // This also ends a control string: its terminator, `ESC \`, is a short sequence.
            (_, ESCAPE) => Some(State::Escape),
            (State::Text, _) | (_, '\n') => None,
            (_, CANCEL | SUBSTITUTE) => Some(State::Text),
            (State::Escape, '[') => Some(State::ControlSequence),
            (State::Escape, ']' | 'P' | 'X' | '^' | '_') => {
                Some(State::ControlString { length: 0 })
            }
            (State::Escape | State::Intermediate, ' '..='/') => Some(State::Intermediate),
            (State::Escape | State::Intermediate, '0'..='~') => Some(State::Text),
            (State::ControlSequence, ' '..='?') => Some(State::ControlSequence),
            (State::ControlSequence, '@'..='~') => Some(State::Text),
            (State::ControlString { .. }, BELL) => Some(State::Text),
            (State::ControlString { length }, _) if length < MAX_STRING_LENGTH => {
                Some(State::ControlString { length: length + 1 })
            }
            _ => None,
        }
    }

    /// Takes the next piece of the stream, and appends its text to `kept`.
    pub(super) fn push(&mut self, piece: &str, kept: &mut Vec<u8>) {
        if self.state == State::Text && !piece.contains(ESCAPE) {
            kept.extend_from_slice(piece.as_bytes());
            return;
        }
        for character in piece.chars() {
            if self.keeps(character) {
                kept.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
            }
        }
    }
}

/// `text` without its escape sequences. Other control characters, such as CR, stay.
pub fn strip_escapes(text: &str) -> String {
    let mut filter = EscapeFilter::default();
    let mut kept = text.to_owned();
    kept.retain(|character| filter.keeps(character));
    kept
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_kind_of_sequence_is_dropped() {
        let text = "\x1b[1;31ma\x1b(B\x1b=é\x1b]0;títle\x07b\x1bPzz\x1b\\c\x1b[?25l\r\n";
        assert_eq!(strip_escapes(text), "aébc\r\n");
    }

    #[test]
    fn a_broken_sequence_hides_little() {
        assert_eq!(strip_escapes("\x1b]0;title\nnext"), "\nnext");
        assert_eq!(strip_escapes("\x1b[1é"), "é");
        let endless = format!("\x1b]{}yz", "x".repeat(MAX_STRING_LENGTH));
        assert_eq!(strip_escapes(&endless), "yz");
    }
}
