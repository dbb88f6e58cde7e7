//! Typing the answers to a program's queries, but only for a program that waits for them.
//!
//! A query that is merely printed, as by `cat`, must not be answered: the answer would become part
//! of the shell's next command.

use std::time::Duration;

use rustix::termios::{LocalModes, tcgetattr, tcgetpgrp, tcgetsid};

use super::reader::Reader;

/// How often the terminal's mode is looked at while answers are held back.
const CHECK_INTERVAL: Duration = Duration::from_millis(5);

/// How many times that is done before the answers are dropped: for about two seconds.
const MAX_CHECKS: usize = 400;

impl Reader {
    /// Types the answers that are owed, drops them, or holds them back.
    pub fn answer_queries(&self) {
        if !self.has_answers() {
            return;
        }
        // A shell's line editor reads keys too, so its mode does not show that it has asked.
        if self.reads_keys() && self.runs_job() {
            self.type_answers();
        } else if self.with_screen(|screen| screen.has_moved_on()) == Some(true) {
            self.take_answers();
        } else {
            self.answers_held.notify_one();
        }
    }

    /// Serves those who ask first and only then prepare to read, as
    /// `printf '\033[6n'; read -s -d R` does. It never ends.
    pub async fn keep_answering(&self) {
        loop {
            self.answers_held.notified().await;
            let mut was_reading_keys = false;
            for _ in 0..MAX_CHECKS {
                if !self.has_answers() {
                    break;
                }
                tokio::time::sleep(CHECK_INTERVAL).await;
                self.read_one_turn();

                // A line editor would have shown its prompt between two checks.
                let reads_keys = self.reads_keys();
                if reads_keys && was_reading_keys {
                    self.type_answers();
                }
                was_reading_keys = reads_keys;
            }
            self.take_answers();
        }
    }

    /// Whether a query has been neither answered nor dropped.
    pub fn has_answers(&self) -> bool {
        self.with_screen(|screen| screen.has_answers()) == Some(true)
    }

    fn take_answers(&self) -> Option<Vec<u8>> {
        self.with_screen(|screen| screen.take_answers())
    }

    fn type_answers(&self) {
        if let Some(answers) = self.take_answers()
            && let Some(master) = self.live_master()
        {
            // This never waits. A program whose input is full is not waiting for an answer.
            let _ = rustix::io::write(&*master, &answers);
        }
    }

    /// Whether the terminal has left its usual mode, in which it gathers lines and echoes them.
    fn reads_keys(&self) -> bool {
        let Some(master) = self.live_master() else {
            return false;
        };
        let usual = LocalModes::ICANON | LocalModes::ECHO;
        tcgetattr(&*master).is_ok_and(|modes| !modes.local_modes.contains(usual))
    }

    /// Whether a job has the terminal, and not the shell itself.
    fn runs_job(&self) -> bool {
        let Some(master) = self.live_master() else {
            return false;
        };
        tcgetpgrp(&*master).is_ok_and(|job| tcgetsid(&*master) != Ok(job))
    }
}
