//! Waits until a terminal's program is ready for more input, as a person at the keyboard would.
//!
//! `docs/settling.md` says what this can and cannot know.

use std::cell::{Cell, OnceCell};
use std::time::Duration;

use rustix::termios::{InputModes, LocalModes, tcgetsid};
use tokio::time::{Instant, timeout};

use super::Terminal;
use crate::linux::{Activity, has_unread_input};

/// The pauses between looks at a terminal that is working. They grow from the first to the last,
/// and output ends one early.
const FIRST_PAUSE: Duration = Duration::from_millis(1);
const LAST_PAUSE: Duration = Duration::from_millis(8);

/// The characters after which a shell may show a new prompt: line ends, and the keys for signals.
pub const PROMPTING_KEYS: &[u8] = b"\n\r\x03\x1a\x1c";

/// The account of what has been typed, against the prompts that have come since.
#[derive(Default)]
pub(super) struct Turns {
    prompt: OnceCell<Vec<u8>>,
    /// The most prompts that may still come for what has been typed.
    owed: Cell<usize>,
    /// How much output there was before the first of those sends.
    since: Cell<u64>,
    /// How much there was before the latest.
    latest: Cell<u64>,
}

impl Turns {
    /// Notes input that the terminal has taken, when it had printed `output_end` bytes.
    pub fn note_typed(&self, typed: &[u8], output_end: u64) {
        if self.owed.get() == 0 {
            self.since.set(output_end);
        }
        self.latest.set(output_end);
        let lines = typed
            .iter()
            .filter(|key| PROMPTING_KEYS.contains(key))
            .count();
        self.owed.update(|owed| owed + lines);
    }

    /// Whether `output`, which begins at the offset `start`, ends in the prompt that answers the
    /// latest send.
    fn is_answered(&self, start: u64, output: &[u8]) -> bool {
        let Some(prompt) = self.prompt.get() else {
            return false;
        };
        let after = |offset: u64| {
            output
                .get(offset.saturating_sub(start) as usize..)
                .unwrap_or(&[])
        };
        if !after(self.latest.get()).ends_with(prompt) {
            return false;
        }
        // From the end, so that a flood before the prompt is not searched.
        let prompts = memchr::memmem::rfind_iter(after(self.since.get()), prompt);
        self.owed.get() <= 1 || prompts.take(self.owed.get()).count() == self.owed.get()
    }
}

impl Terminal {
    /// Notes that the program has just shown `prompt`, and shows it whenever it wants a command.
    pub fn know_prompt(&self, prompt: &str) {
        self.turns.prompt.get_or_init(|| prompt.into());
        self.turns.owed.set(0);
    }

    /// Whether the prompt that answers the latest send has arrived, and nothing since. This costs
    /// no system call. If it holds, the next send need not [settle](Self::settle).
    pub fn is_answered(&self) -> bool {
        let output = self.output();
        let (start, recent) = output.in_memory();
        let is_answered = self.turns.is_answered(start, recent);
        if is_answered {
            self.turns.owed.set(0);
        }
        is_answered
    }

    /// Waits until nothing on the terminal is working, but for no longer than `limit`. Cancel-safe.
    pub async fn settle(&self, limit: Duration) {
        if limit.is_zero() {
            return;
        }
        let began = Instant::now();
        let mut pause = FIRST_PAUSE;
        loop {
            self.catch_up();
            if self.is_answered() || self.has_ended() {
                return;
            }
            if self.is_at_rest() {
                break;
            }
            let Some(time_left) = limit.checked_sub(began.elapsed()) else {
                if self.has_unread_input() {
                    return;
                }
                break;
            };
            if timeout(pause.min(time_left), self.changed()).await.is_err() {
                pause = (pause * 2).min(LAST_PAUSE);
            }
        }
        // All input has been taken in, so whatever lines are still unanswered went to another
        // program than the shell.
        self.turns.owed.set(0);
    }

    /// Whether the input has been taken in, no process is runnable, and the output has been read.
    fn is_at_rest(&self) -> bool {
        // In this order: input wakes a process, and a process that waited for room to write is
        // woken when we read.
        let printed = self.output_length().get();
        if self.owes_answer() || self.has_unread_input() {
            return false;
        }
        if self
            .leader()
            .is_some_and(|leader| !Activity::is_at_rest(leader))
        {
            return false;
        }
        self.catch_up();
        self.output_length().get() == printed
    }

    fn has_unread_input(&self) -> bool {
        self.reader
            .master()
            .is_some_and(|master| has_unread_input(master.get_ref()))
    }

    /// The program's process id, as this process knows it even if the program is in a sandbox.
    fn leader(&self) -> Option<i32> {
        Some(tcgetsid(&*self.reader.master()?).ok()?.as_raw_pid())
    }

    /// Whether the program has children that have not ended, in the foreground or not.
    pub fn has_jobs(&self) -> bool {
        self.leader().is_some_and(Activity::has_children)
    }

    /// Whether typed lines are surely not shown. A line editor shows them by itself.
    pub fn hides_input(&self) -> bool {
        self.reader.modes().is_some_and(|modes| {
            modes.local_modes.contains(LocalModes::ICANON)
                && !modes.local_modes.contains(LocalModes::ECHO)
        })
    }

    /// Whether the program reads each key as it is typed, and so can tell Enter from a line feed.
    pub fn reads_keys(&self) -> bool {
        self.reader.modes().is_some_and(|modes| {
            !modes.local_modes.contains(LocalModes::ICANON)
                && !modes.input_modes.contains(InputModes::ICRNL)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_prompt_for_the_last_line_is_the_answer() {
        let turns = Turns::default();
        turns.prompt.set(b"$ ".to_vec()).unwrap();
        assert!(turns.is_answered(0, b"$ "));

        turns.note_typed(b"a\nb\n", 2);
        assert!(!turns.is_answered(0, b"$ "));
        assert!(!turns.is_answered(0, b"$ a\r\nb\r\n$ "));
        assert!(turns.is_answered(0, b"$ a\r\nb\r\n$ $ "));
        assert!(!turns.is_answered(0, b"$ a\r\nb\r\n$ $ late"));
    }
}
