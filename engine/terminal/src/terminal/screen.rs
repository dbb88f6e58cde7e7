//! What a person would see on a terminal.
//!
//! Drawing costs far more than reading, and most tests never look at the screen. So output waits in
//! a backlog, and the emulator runs only when somebody asks what it shows.

use std::num::NonZeroU16;
use std::panic::{AssertUnwindSafe, catch_unwind};

use memchr::{memchr, memchr_iter};

use super::sequences::{Found, Query, Scanner};

/// The most rows, and the most columns, that are drawn. Each cell takes memory, and a terminal is
/// 65,535 columns wide by default.
const MAX_SIDE: u16 = 1024;

/// The most output that waits to be drawn. Half of it fills any usual screen several times.
const MAX_BACKLOG: usize = 128 << 10;

/// How many bytes of answers may wait. A terminal's input holds no more.
const MAX_ANSWERS: usize = 4096;

/// A terminal's screen, and the answers that it owes to its program.
pub(super) struct Screen {
    rows: u16,
    columns: u16,
    /// The emulator, from the first time that it is needed.
    emulator: Option<Box<vt100::Parser>>,
    /// The output that the emulator has not had yet.
    backlog: Vec<u8>,
    /// Whether a full-screen program wrote some of the backlog.
    has_painting: bool,
    scanner: Scanner,
    /// The answers to queries, until they are typed or dropped.
    answers: Vec<u8>,
    /// Whether text has come since the latest query.
    has_moved_on: bool,
}

impl Screen {
    /// An empty screen, which allocates nothing yet.
    pub fn new(rows: u16, columns: u16) -> Self {
        Self {
            rows,
            columns,
            emulator: None,
            backlog: Vec::new(),
            has_painting: false,
            scanner: Scanner::default(),
            answers: Vec::new(),
            has_moved_on: false,
        }
    }

    /// Takes in raw output.
    pub fn push(&mut self, raw: &[u8]) {
        let mut rest = raw;
        let mut kept = 0;
        while let Some(found) = self.scanner.find_next(&mut rest) {
            match found {
                Found::Text => self.has_moved_on = true,
                Found::Painting => self.has_painting = true,
                Found::Query(query) => {
                    // The answer is about the screen as it was at the query.
                    let end = raw.len() - rest.len();
                    self.backlog.extend_from_slice(&raw[kept..end]);
                    kept = end;
                    self.answer(query);
                }
            }
        }
        self.backlog.extend_from_slice(&raw[kept..]);
        if self.backlog.len() > MAX_BACKLOG {
            self.shorten_backlog();
        }
    }

    /// Drops the older half of the backlog, unless it may still show. Then it is drawn.
    fn shorten_backlog(&mut self) {
        let middle = self.backlog.len() / 2;
        let newer = &self.backlog[middle..];
        let scrolls_away = memchr_iter(b'\n', newer).nth(self.rows.into()).is_some();
        let is_watched = self.emulator.is_some();
        if self.has_painting || (is_watched && !scrolls_away) {
            self.draw();
            return;
        }
        let cut = middle + memchr(b'\n', newer).unwrap_or(0);
        self.backlog.drain(..cut);
    }

    /// Draws the backlog, and returns the result.
    fn draw(&mut self) -> &vt100::Screen {
        let rows = drawn_side(self.rows);
        let columns = drawn_side(self.columns);
        let blank = || vt100::Parser::new(rows, columns, 0);
        let emulator = self.emulator.get_or_insert_with(|| Box::new(blank()));

        // No output may end the whole run, even if it finds a fault in the emulator.
        let drawn = catch_unwind(AssertUnwindSafe(|| {
            emulator.set_size(rows, columns);
            emulator.process(&self.backlog);
        }));
        if drawn.is_err() {
            **emulator = blank();
        }
        self.backlog.clear();
        self.has_painting = false;
        emulator.screen()
    }

    fn answer(&mut self, query: Query) {
        self.has_moved_on = false;
        if self.answers.len() >= MAX_ANSWERS {
            return;
        }
        let answer = match query {
            Query::Fixed(answer) => answer.to_owned(),
            Query::Size { code } => format!("\x1b[{code};{};{}t", self.rows, self.columns),
            Query::Cursor { marker } => {
                let (row, column) = self.draw().cursor_position();
                // After a full row the emulator's cursor is beyond the edge.
                let column = (column + 1).min(drawn_side(self.columns).get());
                format!("\x1b[{marker}{};{column}R", row + 1)
            }
        };
        self.answers.extend_from_slice(answer.as_bytes());
    }

    /// Whether a query has not been answered yet.
    pub fn has_answers(&self) -> bool {
        !self.answers.is_empty()
    }

    /// Whether text has come since the latest query.
    pub fn has_moved_on(&self) -> bool {
        self.has_moved_on
    }

    /// Removes the answers that are owed, and returns them.
    pub fn take_answers(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.answers)
    }

    /// The rows, joined by line feeds, without blanks at their ends or empty rows at the bottom.
    pub fn text(&mut self) -> String {
        let mut text = String::new();
        for row in self.draw().rows(0, MAX_SIDE) {
            text += row.trim_end_matches(' ');
            text.push('\n');
        }
        text.truncate(text.trim_end_matches('\n').len());
        text
    }

    /// Whether the program has asked for the cursor keys' application mode.
    pub fn has_application_cursor(&mut self) -> bool {
        self.draw().application_cursor()
    }

    /// Changes the size, from the next drawing on.
    pub fn resize(&mut self, rows: u16, columns: u16) {
        self.rows = rows;
        self.columns = columns;
    }

    /// Forgets all that has been shown, and shows `text`.
    pub fn replace(&mut self, text: &str) {
        *self = Self::new(self.rows, self.columns);
        self.push(text.as_bytes());
        self.answers.clear();
    }
}

/// How many of a terminal's rows or columns are drawn.
fn drawn_side(length: u16) -> NonZeroU16 {
    NonZeroU16::new(length.min(MAX_SIDE)).unwrap_or(NonZeroU16::MIN)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn queries_are_answered_in_order_however_they_are_split() {
        let output = b"\x1b[3;4Hab\x1b[6ncd\x1b[31m\x1b]11;?\x07\x1b[18t\x1b[c";
        let expected = "\x1b[3;6R\x1b]11;rgb:0000/0000/0000\x1b\\\x1b[8;10;40t\x1b[?1;2c";
        for size in 1..=output.len() {
            let mut screen = Screen::new(10, 40);
            for piece in output.chunks(size) {
                screen.push(piece);
            }
            assert_eq!(screen.take_answers(), expected.as_bytes());
            assert!(!screen.has_moved_on());
            assert_eq!(screen.text(), "\n\n   abcd");
        }
    }

    #[test]
    fn a_flood_is_not_drawn_and_its_end_still_shows() {
        let mut screen = Screen::new(3, 40);
        for number in 0..50_000 {
            screen.push(format!("\x1b[32m{number}\x1b[0m  \r\n").as_bytes());
            assert!(screen.backlog.len() <= MAX_BACKLOG);
        }
        assert!(screen.emulator.is_none());
        assert_eq!(screen.text(), "49998\n49999");
    }

    #[test]
    fn what_a_full_screen_program_painted_long_ago_is_kept() {
        let mut screen = Screen::new(3, 40);
        screen.push(b"\x1b[?1h\x1b[Htitle");
        for number in 0..30_000 {
            screen.push(format!("\x1b[2;1H{number}").as_bytes());
        }
        assert_eq!(screen.text(), "title\n29999");
        assert!(screen.has_application_cursor());
    }

    #[test]
    fn answers_that_nobody_takes_are_bounded() {
        let mut screen = Screen::new(24, u16::MAX);
        screen.push(&b"\x1b[5n".repeat(10_000));
        assert_eq!(screen.take_answers().len(), MAX_ANSWERS);
    }
}
