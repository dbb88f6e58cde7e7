//! Finds a command whose only check was satisfied by its own echo.
//!
//! A terminal shows what is typed, so a match may find its text in the command and not in the
//! output. That alone is no mistake, since a test may step over the echo on purpose. It becomes one
//! when the next command is sent, or the shell closes, and nothing else has checked the command.

use std::cell::{Cell, RefCell};
use std::ops::Range;

use relux_engine::Span;
use relux_engine::manifest::Lint;
use relux_model::log::clip;
use relux_model::output::strip_escapes;
use relux_terminal::{Buffer, CANONICAL_LINE_LIMIT, Pattern as CompiledPattern};

use super::frame::Frame;
use super::halt::Flow;
use super::shell::OpenShell;
use super::traps::Trap;

/// The most that a late prompt and a line editor's escape sequences add to an echo.
const ECHO_OVERHEAD: usize = 256;

/// The most of its pattern that the warning shows.
const MAX_SHOWN_PATTERN: usize = 200;

const CURE: &str = "match what only the output holds, such as a whole line with `<? ^…$`, or add \
    `match_ok()`";

/// What is known of a shell's latest send.
#[derive(Default)]
pub(super) struct Echoes {
    /// The latest command, until something other than its echo has checked it.
    unchecked: RefCell<Option<Command>>,
    /// The warning that is due unless a real check follows.
    suspicion: RefCell<Option<Trap>>,
    /// Whether the latest send ended in a line feed.
    sent_line_feed: Cell<bool>,
}

/// A line that was typed.
struct Command {
    /// The line, without its end.
    text: String,
    /// How much output there was before it.
    sent_at: u64,
}

/// What a match has found, as far as one command is concerned.
#[derive(Debug, PartialEq, Eq)]
enum Matched {
    /// Part of the command's echo.
    Echo,
    /// Something that was printed after it.
    Output,
    /// Earlier output, the prompt, or no text at all.
    Nothing,
}

impl Echoes {
    /// Drops any doubt about the latest command.
    pub fn forget(&self) {
        self.unchecked.take();
        self.suspicion.take();
    }

    /// Whether the latest send ended in a line feed.
    pub fn sent_line_feed(&self) -> bool {
        self.sent_line_feed.get()
    }
}

impl Command {
    fn classify(&self, output: &Buffer, place: &Range<u64>, prompt: &str) -> Matched {
        if place.is_empty() || place.end <= self.sent_at {
            return Matched::Nothing;
        }
        let in_memory = |start: u64| {
            let (first, bytes) = output.in_memory();
            let start = start.checked_sub(first)? as usize;
            let end = place.end.checked_sub(first)? as usize;
            bytes.get(start..end)
        };

        let prompt_bytes = prompt.as_bytes().trim_ascii();
        if in_memory(place.start).is_some_and(|found| found.trim_ascii() == prompt_bytes) {
            return Matched::Nothing;
        }
        match in_memory(self.sent_at) {
            Some(shown) if self.is_echoed_by(shown, prompt) => Matched::Echo,
            _ => Matched::Output,
        }
    }

    /// Whether all that has been `shown` since the send is its echo, or the start of that.
    fn is_echoed_by(&self, shown: &[u8], prompt: &str) -> bool {
        let shown = shown.trim_ascii_end();
        if shown.len() > self.text.len() + ECHO_OVERHEAD || shown.contains(&b'\n') {
            return false;
        }
        let shown = strip_escapes(&String::from_utf8_lossy(shown));
        let typed = shown.trim_start_matches(prompt).trim();
        !typed.is_empty() && self.text.trim_start().starts_with(typed)
    }
}

/// Whether `line` asks for the status of the command before it, as `match_ok()` and its kin do.
fn asks_for_status(line: &str) -> bool {
    line.contains("::$?::") || (line.starts_with("echo ") && line.contains("$?"))
}

impl Frame<'_> {
    /// Notes that `text` is about to be typed. A new command ends the checks of the one before.
    pub(super) fn watch_echo(&self, at: Span, text: &str) -> Flow<()> {
        let shell = self.active_shell(at)?;
        let echoes = &shell.echoes;
        echoes.sent_line_feed.set(text.ends_with('\n'));
        // Keys and empty lines are input for the command that is running.
        let Some(line) = text.strip_suffix('\n').filter(|line| !line.is_empty()) else {
            return Ok(());
        };
        if asks_for_status(line) {
            echoes.forget();
            return Ok(());
        }

        let command = (line.len() <= CANONICAL_LINE_LIMIT).then(|| Command {
            text: line.to_owned(),
            sent_at: shell.last_send.get(),
        });
        echoes.unchecked.replace(command);

        // A line for a program that is still running may yet lead to a check of that program.
        let is_suspect = echoes.suspicion.borrow().is_some();
        if is_suspect
            && shell.terminal.foreground_job().is_none()
            && let Some(trap) = echoes.suspicion.take()
        {
            self.report_trap(&trap)?;
        }
        Ok(())
    }

    /// Notes what the match at `at` says about the latest command of `shell`.
    pub(super) fn note_match(
        &self,
        at: Span,
        shell: &OpenShell,
        pattern: &CompiledPattern,
        place: &Range<u64>,
    ) {
        let echoes = &shell.echoes;
        let matched = match &*echoes.unchecked.borrow() {
            Some(command) => command.classify(&shell.terminal.output(), place, self.prompt()),
            None => return,
        };
        match matched {
            Matched::Nothing => {}
            Matched::Output => echoes.forget(),
            Matched::Echo if shell.terminal.hides_input() => echoes.forget(),
            Matched::Echo => {
                let pattern = clip(pattern.source(), MAX_SHOWN_PATTERN);
                echoes.suspicion.replace(Some(Trap {
                    lint: Lint::EchoMatch,
                    place: self.place(at),
                    problem: format!(
                        "`{pattern}` matched the echo of the typed command, and nothing else \
                         checks that command"
                    ),
                    cure: CURE,
                }));
            }
        }
    }

    /// Ends the checks of the last command of `shell`.
    pub(super) fn conclude_echoes(&self, shell: &OpenShell) {
        if let Some(trap) = shell.echoes.suspicion.take() {
            self.note_trap(&trap);
        }
        shell.echoes.forget();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What a match of the last `wanted` in `shown` says about the command `say ready`.
    fn matched(shown: &str, wanted: &str) -> Matched {
        let mut output = Buffer::new(std::env::temp_dir());
        output.push(shown.as_bytes()).unwrap();
        let command = Command {
            text: "say ready".to_owned(),
            sent_at: 0,
        };
        let start = shown.rfind(wanted).unwrap() as u64;
        command.classify(&output, &(start..start + wanted.len() as u64), "> ")
    }

    #[test]
    fn an_echo_is_told_from_output_and_from_the_prompt() {
        assert_eq!(matched("say ready\r\n", "ready"), Matched::Echo);
        assert_eq!(matched("> say re", "say"), Matched::Echo);
        assert_eq!(matched("say ready\r\nready\r\n", "ready"), Matched::Output);
        assert_eq!(matched("ready\r\n", "ready"), Matched::Output);
        assert_eq!(matched("say ready\r\n> ", "> "), Matched::Nothing);
    }
}
