//! The terminals that are open in a slot, as visitors see them.

use std::cell::{Cell, RefCell};
use std::rc::{Rc, Weak};

use relux_model::attach::{Offset, Output, ShellInfo, ShellKey};
use relux_terminal::{Mask, Terminal};

/// Of one answer. A visitor who is further behind than memory reaches skips ahead.
const MAX_OUTPUT: usize = 64 << 10;
const RECENT: u64 = 16 << 10;

#[derive(Default)]
pub(crate) struct Shells {
    all: RefCell<Vec<(ShellKey, String, Weak<Terminal>)>>,
    last_key: Cell<ShellKey>,
}

impl Shells {
    pub fn add(&self, name: &str, terminal: &Rc<Terminal>) {
        let mut all = self.all.borrow_mut();
        all.retain(|(.., terminal)| terminal.strong_count() > 0);
        let mut names = [name.to_owned()]
            .into_iter()
            .chain((2..).map(|number| format!("{name}#{number}")));
        let name = names
            .find(|name| all.iter().all(|(_, other, _)| other != name))
            .unwrap_or_default();
        self.last_key.update(|key| key.wrapping_add(1));
        all.push((self.last_key.get(), name, Rc::downgrade(terminal)));
    }

    pub fn get(&self, wanted: ShellKey) -> Result<Rc<Terminal>, String> {
        let found = self
            .all
            .borrow()
            .iter()
            .find(|(key, ..)| *key == wanted)
            .and_then(|(.., it)| it.upgrade());
        found.ok_or_else(|| "that shell has been closed".to_owned())
    }

    pub fn key_of(&self, terminal: &Terminal) -> Option<ShellKey> {
        self.all
            .borrow()
            .iter()
            .find(|(.., other)| std::ptr::eq(other.as_ptr(), terminal))
            .map(|(key, ..)| *key)
    }

    pub fn list(&self) -> Vec<ShellInfo> {
        let describe = |(key, name, terminal): &(ShellKey, String, Weak<Terminal>)| {
            let terminal = terminal.upgrade()?;
            let has_bare_line_feeds = !terminal.output().is_decoded();
            Some(ShellInfo {
                key: *key,
                name: name.clone(),
                has_ended: terminal.has_ended(),
                has_bare_line_feeds,
            })
        };
        self.all.borrow().iter().filter_map(describe).collect()
    }
}

/// With `hold_back_secrets`, it leaves out the last few bytes while they could be the beginning of a secret.
pub(super) fn read(
    terminal: &Terminal,
    from: Offset,
    mask: &Mask,
    hold_back_secrets: bool,
) -> Output {
    let (buffer, has_ended) = (terminal.output(), terminal.has_ended());
    let (first, raw) = buffer.in_memory();
    let wanted = match from {
        Offset::Recent => buffer.end().saturating_sub(RECENT),
        Offset::Unread => buffer
            .cursor()
            .max(buffer.end().saturating_sub(MAX_OUTPUT as u64)),
        Offset::At(offset) => offset,
    };
    let settled = raw
        .len()
        .saturating_sub(if hold_back_secrets && !has_ended {
            mask.reach()
        } else {
            0
        });
    let is_inside_character =
        |at: usize| raw.get(at).is_some_and(|byte| byte & 0xc0 == 0x80) && buffer.is_decoded();
    let bound = |at: usize| {
        (at.saturating_sub(3)..=at)
            .rfind(|&at| !is_inside_character(at))
            .unwrap_or(at)
    };
    let start = bound(wanted.saturating_sub(first).min(raw.len() as u64) as usize);
    let end = bound(settled.min(start + MAX_OUTPUT)).max(start);

    let around = start.saturating_sub(mask.reach())..raw.len().min(end + mask.reach());
    let mut shown = raw[around.clone()].to_vec();
    mask.cover(&raw[around.clone()], &mut shown);
    let bytes = shown[start - around.start..end - around.start].to_vec();
    Output {
        start: first + start as u64,
        bytes,
        is_last: has_ended && end == raw.len(),
    }
}
