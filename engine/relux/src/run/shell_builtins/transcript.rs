//! Reading a command's output back from what a terminal has shown.

use std::ops::Range;

use relux_model::output::strip_escapes;

use crate::run::shell::OpenShell;

/// The most output that is read back at a time. It is more than a failure shows.
pub(super) const LOOK_BACK: u64 = 8 << 10;

/// What bash prints before each prompt.
const PASTE_MODE_ON: &str = "\x1b[?2004h";

/// What bash prints once it has read a line.
const PASTE_MODE_OFF: &str = "\x1b[?2004l";

/// What is left of bash's answer to a line, when echo is off, without [`PASTE_MODE_OFF`].
const UNECHOED_LINE: &str = "\r\r\n";

impl OpenShell {
    /// At most the last [`LOOK_BACK`] bytes of the output within `range`, consumed or not, as far
    /// as they are still in memory.
    pub(in crate::run) fn recent_output(&self, range: Range<u64>) -> String {
        let output = self.terminal.output();
        let (first, bytes) = output.in_memory();
        let end = range.end.clamp(first, output.end());
        let start = range.start.max(end.saturating_sub(LOOK_BACK));
        let start = start.clamp(first, end);

        let wanted = &bytes[(start - first) as usize..(end - first) as usize];
        wanted.utf8_chunks().map(|chunk| chunk.valid()).collect()
    }

    /// Whether a prompt has come since the latest send.
    pub(in crate::run) fn has_answered(&self, prompt: &str) -> bool {
        let since = self.recent_output(self.last_send.get()..u64::MAX);
        since.contains(prompt)
    }
}

/// `text` with LF line ends, and without the switches that bash prints round its prompt.
pub(super) fn plain_lines(text: &str) -> String {
    let text = without_paste_mode(text);
    let lines: Vec<&str> = text
        .split('\n')
        .map(|line| line.trim_matches('\r'))
        .collect();
    lines.join("\n")
}

fn without_paste_mode(text: &str) -> String {
    text.replace(PASTE_MODE_ON, "").replace(PASTE_MODE_OFF, "")
}

/// What a command printed, given all that was `shown` between typing it and its prompt. `room` is
/// the number of columns to the right of a prompt.
pub(super) fn output_of(typed: &str, shown: &str, room: usize) -> String {
    let shown = without_paste_mode(shown);
    let mut rest = shown.as_str();
    for typed_line in typed.lines() {
        if let Some(after) = rest.strip_prefix(UNECHOED_LINE) {
            rest = after;
        } else if let Some((line, after)) = rest.split_once('\n')
            && is_echo(line, typed_line, room)
        {
            rest = after;
        } else {
            break;
        }
    }
    plain_lines(rest).trim_end_matches('\n').to_owned()
}

/// Whether `line` is the echo of the line `typed`.
fn is_echo(line: &str, typed: &str, room: usize) -> bool {
    // A line editor redraws a line that does not fit, so its echo is not a copy.
    let is_redrawn = typed.len() >= room && line.trim_matches('\r').contains('\r');
    is_redrawn || visible_characters(line) == visible_characters(typed)
}

fn visible_characters(text: &str) -> String {
    let mut visible = strip_escapes(text);
    visible.retain(|character| !character.is_whitespace() && !character.is_control());
    visible
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_echo_and_the_last_line_end_are_left_out() {
        assert_eq!(output_of("ls\n", "ls\r\na\r\n\r\nb\r\n", 80), "a\n\nb");
        assert_eq!(output_of("ls\n", "ls\r\nls", 80), "ls");
        assert_eq!(output_of("ls\n", "ls\r\n", 80), "");
        assert_eq!(output_of("{ a\nb\n}\n", "{ a\r\nb\r\n}\r\nb\r\n", 80), "b");
    }

    #[test]
    fn nothing_is_lost_when_echo_is_off() {
        assert_eq!(output_of("ls\n", "a\r\nb\r\n", 80), "a\nb");
        assert_eq!(output_of("ls\n", "\x1b[?2004l\r\r\na\r\n", 80), "a");
    }

    #[test]
    fn the_marks_of_a_line_editor_are_left_out() {
        let shown = "ls\r\n\x1b[?2004l\ra\r\n\x1b[?2004h";
        assert_eq!(output_of("ls\n", shown, 80), "a");
        assert_eq!(output_of("echo abc\n", "echo a\rabc\r\nabc\r\n", 5), "abc");
    }
}
