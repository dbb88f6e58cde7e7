//! Why a match found nothing, where the output shows it.

use std::collections::VecDeque;

use relux_model::verdict::Failure;
use relux_terminal::Pattern as CompiledPattern;

use super::frame::Frame;
use super::matches::wants_whole_line;

/// How much output, on each side of the cursor, is looked through.
const LOOK_BACK: u64 = 32 << 10;

const PROMPT_CONSUMED: &str =
    "an earlier step has already consumed the prompt, and no command was sent since";

const BEHIND_PROMPT: &str = "the wanted text sits behind the prompt, so `^` does not match it: a \
    send did not wait for the command before it. Put `match_prompt()` or `match_ok()` between the \
    two";

const LINE_NOT_ENDED: &str = "the wanted text is there, but its line has not ended, and a pattern \
    that ends in `$` waits for that. Remove the `$` to match a prompt";

const BEFORE_CURSOR: &str = "the wanted text was printed before the cursor: an earlier match has \
    consumed it. Match in the order of the output, or in any order with `<{ … }`";

impl Frame<'_> {
    /// Adds to `failure` the likely reason why `pattern` was not found in the active shell.
    pub(super) fn explain_miss(&self, pattern: &CompiledPattern, failure: &mut Failure) {
        let Some(active) = self.active else {
            return;
        };
        let output = active.shell.terminal.output();
        let consumed = output.consumed_tail(LOOK_BACK);
        // Output that cannot be read back only costs a hint.
        let pending = output.tail(LOOK_BACK).unwrap_or_default();
        let miss = Miss {
            pattern,
            prompt: self.prompt(),
            commands: &active.shell.recent_commands.borrow(),
            consumed: after_start_up(&consumed, self.prompt()),
            pending: &pending,
        };

        if let Some(cause) = miss.sure_cause() {
            failure.notes.push(cause);
            return;
        }
        failure.near_miss = pattern.near_miss(miss.printed_lines(&pending));
        if miss.is_before_cursor() {
            failure.notes.push(BEFORE_CURSOR.to_owned());
        }
    }
}

/// A pattern that was not found, and the output round the cursor.
struct Miss<'a> {
    pattern: &'a CompiledPattern,
    prompt: &'a str,
    /// The latest commands that were sent.
    commands: &'a VecDeque<String>,
    /// The output before the cursor.
    consumed: &'a str,
    /// The output after the cursor.
    pending: &'a str,
}

impl Miss<'_> {
    /// A note on the cause, where the output leaves no doubt of it.
    fn sure_cause(&self) -> Option<String> {
        let is_idle_at_prompt = self.consumed.ends_with(self.prompt) && self.pending.is_empty();
        if self.wants_prompt() && is_idle_at_prompt {
            Some(PROMPT_CONSUMED.to_owned())
        } else if self.is_behind_prompt() {
            Some(BEHIND_PROMPT.to_owned())
        } else if wants_whole_line(self.pattern) && self.occurs_in(self.pending) {
            Some(LINE_NOT_ENDED.to_owned())
        } else if self.wants_status() {
            let status = probed_status(self.pending)?;
            Some(format!("the command's exit status was {status}"))
        } else {
            None
        }
    }

    fn wants_prompt(&self) -> bool {
        self.pattern.source() == self.prompt
    }

    /// Whether the pattern is that of a built-in which checks an exit status.
    fn wants_status(&self) -> bool {
        self.pattern.source().starts_with("::")
    }

    fn is_behind_prompt(&self) -> bool {
        self.printed_lines(self.pending)
            .filter(|line| line.starts_with(self.prompt))
            .any(|line| self.occurs_in(line.trim_start_matches(self.prompt)))
    }

    fn is_before_cursor(&self) -> bool {
        // An earlier prompt or status is no news.
        if self.wants_status() || self.wants_prompt() {
            return false;
        }
        let rest_of_line = self.pending.lines().next().unwrap_or("");
        let passed = [self.consumed, rest_of_line].concat();
        self.printed_lines(&passed).any(|line| self.occurs_in(line))
    }

    fn occurs_in(&self, text: &str) -> bool {
        self.pattern.captures_in(text).is_some()
    }

    /// The lines of `text` that are not the echo of a command.
    fn printed_lines<'t>(&self, text: &'t str) -> impl Iterator<Item = &'t str> {
        text.lines().filter(|line| {
            let typed = line.trim_start_matches(self.prompt);
            !self.commands.iter().any(|command| command == typed)
        })
    }
}

/// `consumed` without its first line, which is the echo of the command that set the prompt.
fn after_start_up<'a>(consumed: &'a str, prompt: &str) -> &'a str {
    let Some((_, after_prompt)) = consumed.split_once(prompt) else {
        return "";
    };
    after_prompt.split_once('\n').map_or("", |(_, rest)| rest)
}

/// The exit status that a built-in's probe found, going by the output since it was sent.
fn probed_status(pending: &str) -> Option<&str> {
    // The probe of `match_not_ok` prints nothing for 0, and its own echo has `::` four times.
    let has_only_its_echo = pending.matches("::").count() == 4;
    if pending.contains("!= '::0::'") && has_only_its_echo {
        return Some("0");
    }

    let (_, status) = pending
        .lines()
        .rev()
        .find_map(|line| line.strip_suffix("::")?.rsplit_once("::"))?;
    status.parse::<u8>().is_ok().then_some(status)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cause(regex: &str, consumed: &str, pending: &str) -> Option<String> {
        let miss = Miss {
            pattern: &CompiledPattern::regex(regex).unwrap(),
            prompt: "> ",
            commands: &VecDeque::from(["typed".to_owned()]),
            consumed,
            pending,
        };
        miss.sure_cause()
    }

    #[test]
    fn the_output_shows_why_a_pattern_was_missed() {
        assert_eq!(cause("> ", "done\n> ", "").unwrap(), PROMPT_CONSUMED);
        assert_eq!(cause("^up", "", "> up\n").unwrap(), BEHIND_PROMPT);
        assert_eq!(cause("^up$", "", "up").unwrap(), LINE_NOT_ENDED);
        assert_eq!(cause("^up$", "", "down\n"), None);
    }

    #[test]
    fn the_echo_of_a_command_is_not_taken_for_output() {
        assert_eq!(cause("^typed", "", "> typed\n"), None);
    }

    #[test]
    fn a_probes_status_is_read_from_its_output() {
        assert_eq!(probed_status("echo ::$?::\r\n::7::\r\n> "), Some("7"));
        assert_eq!(probed_status("echo ::$?::\r\n"), None);
        let silent = "__RE=$(echo ::$?::) && test \"${__RE}\" != '::0::' && echo ${__RE}\r\n> ";
        assert_eq!(probed_status(silent), Some("0"));
    }
}
