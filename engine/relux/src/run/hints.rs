//! Why a match found nothing, where the output shows it.

use std::collections::VecDeque;

use relux_engine::manifest::{Lint, LintLevel};
use relux_model::output::strip_escapes;
use relux_model::verdict::Failure;
use relux_terminal::Pattern as CompiledPattern;

use super::frame::Frame;
use super::matches::wants_whole_line;
use super::shell::OpenShell;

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

/// A cause of a miss that `[lints]` has a name for.
struct NamedCause {
    lint: Lint,
    problem: &'static str,
    cure: &'static str,
}

const COLOUR_CODES: NamedCause = NamedCause {
    lint: Lint::ColourCodes,
    problem: "the wanted text is there, but colour codes or other escape sequences are in the way",
    cure: "set `strip_escapes = true` under `[shell]`, or turn the program's colours off",
};

const TRAILING_BLANK: NamedCause = NamedCause {
    lint: Lint::TrailingBlank,
    problem: "the pattern ends in a blank, and would match without it",
    cure: "remove the trailing whitespace",
};

const ENTER_KEY: NamedCause = NamedCause {
    lint: Lint::EnterKey,
    problem: "the program reads single keys, and may want a carriage return (\\r) for Enter, where \
        `>` sends a line feed",
    cure: "type the text with `=>`, and then call `press(\"Enter\")`",
};

const PAGER: NamedCause = NamedCause {
    lint: Lint::Pager,
    problem: "a pager has opened, and waits for a key",
    cure: "leave it with `=> q`, or run the command with `PAGER=cat`",
};

/// What `less` and `more` show on their last line while they wait.
const PAGER_PROMPTS: [&str; 5] = [
    "(END)",
    "--More--",
    "(press RETURN)",
    "Press RETURN to continue",
    "q to quit)",
];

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
        if let Some(cause) = miss.named_cause(active.shell)
            && self.lint_level(cause.lint) != LintLevel::Allow
        {
            let note = cause.lint.message(cause.problem, cause.cure);
            failure.notes.push(note);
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
        } else {
            None
        }
    }

    /// The trap that the match has most likely fallen into in `shell`.
    fn named_cause(&self, shell: &OpenShell) -> Option<NamedCause> {
        let runs_program = shell.terminal.foreground_job().is_some();
        if self.is_hidden_by_escapes() {
            Some(COLOUR_CODES)
        } else if self.occurs_without_trailing_blank() {
            Some(TRAILING_BLANK)
        } else if runs_program && ends_in_pager_prompt(self.pending) {
            Some(PAGER)
        } else if runs_program && has_ignored_line_feed(shell) {
            Some(ENTER_KEY)
        } else {
            None
        }
    }

    fn is_hidden_by_escapes(&self) -> bool {
        self.pending.contains('\x1b') && self.occurs_in(&strip_escapes(self.pending))
    }

    fn occurs_without_trailing_blank(&self) -> bool {
        let source = self.pattern.source();
        let trimmed = source.trim_end_matches([' ', '\t']);
        if trimmed == source || trimmed.is_empty() || self.wants_prompt() {
            return false;
        }
        let pattern = if self.pattern.is_regex() {
            CompiledPattern::regex(trimmed).ok()
        } else {
            Some(CompiledPattern::literal(trimmed))
        };
        pattern.is_some_and(|pattern| {
            self.printed_lines(self.pending)
                .any(|line| pattern.captures_in(line).is_some())
        })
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

/// Whether the last line of `output` is one at which a pager waits.
fn ends_in_pager_prompt(output: &str) -> bool {
    let line = output.rsplit('\n').next().unwrap_or("");
    // The first prompt of `less` is a file's name in reverse video, with the rest erased.
    let is_highlighted = line.contains("\x1b[7m") && line.ends_with("m\x1b[K");
    let plain = strip_escapes(line);
    let is_known = PAGER_PROMPTS.iter().any(|prompt| plain.contains(prompt));
    is_highlighted || is_known || plain.trim() == ":"
}

/// Whether a program that reads single keys has shown no sign of taking the line feed that was last
/// sent. A line editor, which takes it for Enter, begins a new line.
fn has_ignored_line_feed(shell: &OpenShell) -> bool {
    if !shell.echoes.sent_line_feed() || !shell.terminal.reads_keys() {
        return false;
    }
    let output = shell.terminal.output();
    let (first, bytes) = output.in_memory();
    let sent = shell.last_send.get().saturating_sub(first) as usize;
    let mut since = bytes.get(sent..).unwrap_or(&[]).windows(2);
    !since.any(|pair| pair == b"\r\n")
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
    fn a_pager_is_known_by_its_last_line() {
        assert!(ends_in_pager_prompt("23\r\n:\x1b[K"));
        assert!(ends_in_pager_prompt("23\r\n\x1b[7mnotes.txt\x1b[27m\x1b[K"));
        assert!(ends_in_pager_prompt("23\r\n--More--(4%)"));
        assert!(!ends_in_pager_prompt("(END)\r\nPassword:"));
    }
}
