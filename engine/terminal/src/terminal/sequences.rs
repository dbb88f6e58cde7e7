//! Picks out of raw output the few escape sequences that cannot wait for the screen to be drawn.
//!
//! This sees every byte of a shell's output, so it jumps from one escape character to the next.

use memchr::memchr;

const ESCAPE: u8 = 0x1b;
const BELL: u8 = 0x07;

/// How much of a sequence is kept. Every sequence that matters here is shorter.
const MAX_SEQUENCE: usize = 32;

/// A question that a program asks its terminal.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Query {
    /// Where the cursor is. The answer repeats `marker`, which is `?` or nothing.
    Cursor { marker: &'static str },
    /// How many rows and columns there are. The answer begins with `code`.
    Size { code: u8 },
    /// A question that always has this answer.
    Fixed(&'static str),
}

/// A piece of output that matters to a screen.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Found {
    /// Anything outside a sequence.
    Text,
    /// A sequence of a full-screen program, whose effect does not scroll away.
    Painting,
    /// A question.
    Query(Query),
}

#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
enum State {
    #[default]
    Text,
    /// After the escape character.
    Escape,
    /// In a control sequence, which begins with `ESC [`.
    Control,
    /// In an operating system command, which begins with `ESC ]`.
    Command,
}

/// A scanner of a stream, in which a sequence may be split between two reads.
#[derive(Debug, Default)]
pub(super) struct Scanner {
    state: State,
    /// The current sequence, without the two bytes that began it.
    sequence: Vec<u8>,
}

impl Scanner {
    /// Moves `rest` on past the next piece that matters, or to its end.
    pub fn find_next(&mut self, rest: &mut &[u8]) -> Option<Found> {
        loop {
            let bytes = *rest;
            let (&byte, after) = bytes.split_first()?;
            if self.state == State::Text && byte != ESCAPE {
                let length = memchr(ESCAPE, bytes).unwrap_or(bytes.len());
                *rest = &bytes[length..];
                return Some(Found::Text);
            }
            *rest = after;
            if let Some(found) = self.advance(byte) {
                return Some(found);
            }
        }
    }

    /// Takes one byte of a sequence.
    fn advance(&mut self, byte: u8) -> Option<Found> {
        let mut found = None;
        self.state = match (self.state, byte) {
            // The command ends in `ESC \`.
            (State::Command, ESCAPE) => {
                found = command(&self.sequence);
                State::Escape
            }
            (State::Command, BELL) => {
                found = command(&self.sequence);
                State::Text
            }
            (_, ESCAPE) | (State::Escape, b' '..=b'/') => State::Escape,
            (State::Escape, b'[') => State::Control,
            (State::Escape, b']') => State::Command,
            (State::Control, b'@'..=b'~') => {
                found = control(&self.sequence, byte);
                State::Text
            }
            (State::Control, b' '..=b'?') | (State::Command, b' '..) => {
                if self.sequence.len() < MAX_SEQUENCE {
                    self.sequence.push(byte);
                }
                self.state
            }
            _ => State::Text,
        };
        if self.state == State::Escape {
            self.sequence.clear();
        }
        found
    }
}

/// What the control sequence with these parameters and this last letter is.
fn control(parameters: &[u8], letter: u8) -> Option<Found> {
    let query = match (parameters, letter) {
        (b"6", b'n') => Query::Cursor { marker: "" },
        (b"?6", b'n') => Query::Cursor { marker: "?" },
        // The status: in order.
        (b"5", b'n') => Query::Fixed("\x1b[0n"),
        // The kind of terminal, and its version: a VT100, which invites no further questions.
        (b"" | b"0", b'c') => Query::Fixed("\x1b[?1;2c"),
        (b">" | b">0", b'c') => Query::Fixed("\x1b[>0;0;0c"),
        // The size in pixels, of which there are none.
        (b"14", b't') => Query::Fixed("\x1b[4;0;0t"),
        (b"18", b't') => Query::Size { code: 8 },
        (b"19", b't') => Query::Size { code: 9 },
        // Placing the cursor, a scrolling region, the cursor keys' mode, and the second screen.
        (_, b'H' | b'f' | b'd' | b'r') | (b"?1" | b"?47" | b"?1049", b'h' | b'l') => {
            return Some(Found::Painting);
        }
        _ => return None,
    };
    Some(Found::Query(query))
}

/// What an operating system command is. The colours are white on black.
fn command(text: &[u8]) -> Option<Found> {
    let answer = match text {
        b"10;?" => "\x1b]10;rgb:ffff/ffff/ffff\x1b\\",
        b"11;?" => "\x1b]11;rgb:0000/0000/0000\x1b\\",
        _ => return None,
    };
    Some(Found::Query(Query::Fixed(answer)))
}
