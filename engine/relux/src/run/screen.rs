//! The built-ins for full-screen programs: `match_screen` and `press`.

use relux_engine::Span;
use relux_engine::manifest::Lint;
use relux_model::log::clip;
use relux_terminal::{Key, Pattern as CompiledPattern};

use super::frame::{Frame, Wait};
use super::halt::{Flow, Halt};
use super::traps::{EMPTY_PATTERN_CURE, Trap};
use crate::builtin::bad_regex;

// A failure travels in one message and is printed whole, so each of its parts is bounded.

/// The most of a pattern that a failure shows.
const MAX_SHOWN_PATTERN: usize = 1024;
/// The most bytes of a screen that a failure shows. It is a full screen of 200 columns by 80 rows.
const MAX_SHOWN_SCREEN: usize = 16 << 10;

impl Frame<'_> {
    /// Waits until the screen matches `regex`, sets the captures, and returns the matched text. It
    /// consumes no output.
    pub(super) async fn match_screen(&self, at: Span, regex: &str) -> Flow<String> {
        let terminal = &self.active_shell(at)?.terminal;
        let pattern = CompiledPattern::regex(regex)
            .map_err(|error| self.runtime_error(at, &bad_regex(&error)))?;
        if regex.is_empty() {
            self.report_trap(&Trap {
                lint: Lint::EmptyPattern,
                place: self.place(at),
                problem: "this pattern is empty, so it always matches".to_owned(),
                cure: EMPTY_PATTERN_CURE,
            })?;
        }

        let mut wait = self.match_wait(at, None)?;
        let mut is_out_of_time = false;
        terminal.catch_up();

        loop {
            if let Some(fault) = terminal.take_fault() {
                return Err(Halt::host(fault));
            }
            self.check_fail_pattern_as_read(at)?;

            let screen = terminal.screen_text();
            if let Some(groups) = pattern.captures_in(&screen) {
                let cursor = terminal.output().cursor();
                self.record_match(&wait, &pattern, &(cursor..cursor), &groups)?;
                return Ok(self.set_captures(groups));
            }
            if is_out_of_time {
                return Err(self.not_on_screen(&wait, regex, &screen));
            }
            if terminal.has_ended() {
                // The failure says how the shell ended, which may be known only a little later.
                self.wait(&mut wait, terminal.exited()).await?;
                return Err(self.not_on_screen(&wait, regex, &screen));
            }
            if self.wait(&mut wait, terminal.changed()).await?.is_none() {
                // What the program wrote in time still counts.
                terminal.catch_up();
                is_out_of_time = true;
            }
        }
    }

    /// Fails the test because `screen` does not match `regex`.
    fn not_on_screen(&self, wait: &Wait, regex: &str, screen: &str) -> Halt {
        let wanted = clip(regex, MAX_SHOWN_PATTERN).into_owned();
        let mut failure = self
            .exit_failure(wait.at, &wanted)
            .unwrap_or_else(|| self.timeout_failure(wait, &wanted));
        failure.pattern = Some(wanted);
        failure.notes.push(describe_screen(screen));
        // The raw output of a full-screen program would only bury the screen.
        failure.last_output.clear();
        self.raise(wait.at, failure)
    }

    /// Types what a terminal sends for the key of this name.
    pub(super) async fn press(&self, at: Span, key: &str) -> Flow<String> {
        let terminal = &self.active_shell(at)?.terminal;
        let key = Key::named(key).map_err(|error| self.runtime_error(at, &error.to_string()))?;
        if matches!(key, Key::Cursor(_)) {
            // A program that is still starting may yet choose what these keys send.
            self.settle(at).await?;
            terminal.catch_up();
        }
        self.send(at, &terminal.text_of_key(key)).await?;
        Ok(String::new())
    }
}

/// The note that shows a screen in a failure.
fn describe_screen(screen: &str) -> String {
    if screen.is_empty() {
        return "the screen is empty".to_owned();
    }
    format!("the screen shows:\n{}", clip(screen, MAX_SHOWN_SCREEN))
}
