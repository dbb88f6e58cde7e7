//! The terminals that are open in a slot, as attached clients see them.

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::rc::{Rc, Weak};

use relux_model::attach::{Offset, Output, ShellInfo, ShellKey};
use relux_terminal::{Buffer, Mask, Terminal};

use super::refusal::Refusal;

/// The most output in one answer. A client that is further behind than memory reaches skips ahead.
const MAX_OUTPUT: usize = 64 << 10;

/// How far back [`Offset::Recent`] goes.
const RECENT: u64 = 16 << 10;

/// The terminals of one slot.
#[derive(Default)]
pub(super) struct Shells {
    entries: RefCell<Vec<Entry>>,
    last_key: Cell<ShellKey>,
}

/// A terminal, with the key and the name that clients know it by.
struct Entry {
    key: ShellKey,
    name: String,
    terminal: Weak<Terminal>,
}

impl Entry {
    fn describe(&self, terminal: &Terminal) -> ShellInfo {
        ShellInfo {
            key: self.key,
            name: self.name.clone(),
            has_ended: terminal.has_ended(),
            has_bare_line_feeds: !terminal.output().is_decoded(),
        }
    }
}

impl Shells {
    /// Adds a terminal. If another has its name, it becomes `name#2`, and so on.
    pub fn add(&self, name: &str, terminal: &Rc<Terminal>) -> ShellInfo {
        let mut entries = self.entries.borrow_mut();
        entries.retain(|entry| entry.terminal.strong_count() > 0);

        let mut unique = name.to_owned();
        let mut number = 1;
        while entries.iter().any(|entry| entry.name == unique) {
            number += 1;
            unique = format!("{name}#{number}");
        }

        self.last_key.update(|key| key.wrapping_add(1));
        let entry = Entry {
            key: self.last_key.get(),
            name: unique,
            terminal: Rc::downgrade(terminal),
        };
        let info = entry.describe(terminal);
        entries.push(entry);
        info
    }

    pub fn get(&self, key: ShellKey) -> Result<Rc<Terminal>, Refusal> {
        let entries = self.entries.borrow();
        let entry = entries.iter().find(|entry| entry.key == key);
        entry
            .and_then(|entry| entry.terminal.upgrade())
            .ok_or(Refusal::ShellClosed)
    }

    pub fn key_of(&self, terminal: &Terminal) -> Option<ShellKey> {
        let entries = self.entries.borrow();
        entries
            .iter()
            .find(|entry| std::ptr::eq(entry.terminal.as_ptr(), terminal))
            .map(|entry| entry.key)
    }

    /// The terminals that are still there.
    pub fn terminals(&self) -> Vec<Rc<Terminal>> {
        let entries = self.entries.borrow();
        entries
            .iter()
            .filter_map(|entry| entry.terminal.upgrade())
            .collect()
    }

    /// Describes the terminals that are still there.
    pub fn list(&self) -> Vec<ShellInfo> {
        let entries = self.entries.borrow();
        entries
            .iter()
            .filter_map(|entry| Some(entry.describe(&*entry.terminal.upgrade()?)))
            .collect()
    }
}

/// What to do with the last few bytes of output, while they could be the beginning of a secret.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum PartialSecret {
    Show,
    HoldBack,
}

/// A piece of a terminal's output, with its secrets starred out.
pub(super) fn read(
    terminal: &Terminal,
    from: Offset,
    mask: &Mask,
    partial_secret: PartialSecret,
) -> Output {
    let buffer = terminal.output();
    let holds_back = partial_secret == PartialSecret::HoldBack && !terminal.has_ended();
    let held_back = if holds_back { mask.reach() } else { 0 };
    let range = range_to_send(&buffer, from, held_back);

    let (first, raw) = buffer.in_memory();
    Output {
        start: first + range.start as u64,
        is_last: terminal.has_ended() && range.end == raw.len(),
        bytes: masked(raw, range, mask),
    }
}

/// The indices, in what the buffer has in memory, of the next piece to send. It leaves out the last
/// `held_back` bytes, and cuts no character.
fn range_to_send(buffer: &Buffer, from: Offset, held_back: usize) -> Range<usize> {
    let wanted = match from {
        Offset::Recent => buffer.end().saturating_sub(RECENT),
        Offset::Unread => buffer
            .cursor()
            .max(buffer.end().saturating_sub(MAX_OUTPUT as u64)),
        Offset::At(offset) => offset,
    };

    let (first, raw) = buffer.in_memory();
    let is_inside_character =
        |at: usize| buffer.is_decoded() && raw.get(at).is_some_and(|byte| byte & 0xc0 == 0x80);
    let character_start = |at: usize| {
        (at.saturating_sub(3)..=at)
            .rfind(|&at| !is_inside_character(at))
            .unwrap_or(at)
    };

    let start = character_start(wanted.saturating_sub(first).min(raw.len() as u64) as usize);
    let settled = raw.len().saturating_sub(held_back);
    let end = character_start(settled.min(start + MAX_OUTPUT));
    start..end.max(start)
}

/// The bytes of `raw` in `range`, with even those secrets starred out that lie only partly in it.
fn masked(raw: &[u8], range: Range<usize>, mask: &Mask) -> Vec<u8> {
    let first = range.start.saturating_sub(mask.reach());
    let around = &raw[first..raw.len().min(range.end + mask.reach())];
    let mut shown = around.to_vec();
    mask.cover(around, &mut shown);
    shown[range.start - first..range.end - first].to_vec()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_piece_of_output_cuts_no_character() {
        let mut buffer = Buffer::new(std::env::temp_dir());
        buffer.push("a€b€".as_bytes()).unwrap();
        assert_eq!(range_to_send(&buffer, Offset::At(2), 0), 1..8);
        assert_eq!(range_to_send(&buffer, Offset::Recent, 1), 0..5);
        assert_eq!(range_to_send(&buffer, Offset::At(99), 1), 8..8);

        buffer.consume(4);
        assert_eq!(range_to_send(&buffer, Offset::Unread, 0), 4..8);
    }

    #[test]
    fn a_secret_that_lies_only_partly_in_a_piece_is_hidden() {
        let mask = Mask::new(["hunter2"]).unwrap();
        assert_eq!(masked(b"a hunter2 b hunter2", 7..14, &mask), b"** b **");
    }
}
