//! The built-ins that check an exit status. Each types a *probe*: a command that prints the status.

use std::time::Duration;

use relux_engine::Span;
use relux_engine::clock::{self, sleep_until};
use relux_model::output::strip_escapes;
use relux_terminal::Pattern as CompiledPattern;

use super::transcript::{LOOK_BACK, plain_lines};
use crate::builtin::ZERO_IS_OK;
use crate::run::frame::Frame;
use crate::run::halt::Flow;
use crate::run::shell::OpenShell;

/// A command that prints the last command's exit status, as `::1::`.
pub(super) const STATUS_PROBE: &str = "echo ::$?::\n";

/// A command that does the same, but prints nothing if the status was 0.
const FAILURE_PROBE: &str = "__RE=$(echo ::$?::) && test \"${__RE}\" != '::0::' && echo ${__RE}\n";

/// How long a wrong answer must stand before it fails the test. It may be the output of a command
/// that was still running, and then the probe's own answer follows at once.
const CONFIRMATION: Duration = Duration::from_millis(100);

/// The same for a bare prompt, after a probe that was typed into a busy shell. That is most likely
/// the command's prompt, so even a loaded machine must get the time to run the probe.
const LONG_CONFIRMATION: Duration = Duration::from_secs(1);

/// What a built-in asks of the exit status.
struct Check<'a> {
    /// The probe that it types.
    probe: &'static str,
    /// The answer that lets the test go on.
    pattern: CompiledPattern,
    /// The wanted status, in words for the user.
    wanted: &'a str,
}

impl Frame<'_> {
    /// Requires the last command to have exited with `code`.
    pub(super) async fn match_exit_code(&self, at: Span, code: &str) -> Flow<String> {
        let check = Check {
            probe: STATUS_PROBE,
            pattern: printed_status(code),
            wanted: code,
        };
        self.check_status(at, &check).await
    }

    /// Waits for the prompt, and requires the command to have failed, with `code` if that is given.
    pub(super) async fn match_not_ok(&self, at: Span, code: Option<&str>) -> Flow<String> {
        let pattern = match code {
            // The probe's own echo holds `::0::`, so that would always match.
            Some("0") => return Err(self.runtime_error(at, ZERO_IS_OK)),
            Some(code) => printed_status(code),
            None => self.own_regex(at, "::[1-9][0-9]*::")?,
        };
        let check = Check {
            probe: FAILURE_PROBE,
            pattern,
            wanted: code.unwrap_or("any status but 0"),
        };

        self.match_prompt(at).await?;
        self.check_status(at, &check).await
    }

    async fn check_status(&self, at: Span, check: &Check<'_>) -> Flow<String> {
        let shell = self.active_shell(at)?;
        let command_sent = shell.last_send.get();
        self.send(at, check.probe).await?;

        // The match comes first, so any answer that the second branch finds is a wrong one.
        tokio::select! {
            biased;
            matched = self.expect(at, &check.pattern, None) => {
                matched?;
            }
            status = confirmed_answer(shell, check.probe, self.prompt()) => {
                let printed = command_output(shell, command_sent, check.probe, self.prompt());
                return Err(self.wrong_status(at, &check.pattern, check.wanted, status, &printed));
            }
        }
        self.match_prompt(at).await
    }
}

/// The pattern for what a probe prints after a command that exited with `code`.
fn printed_status(code: &str) -> CompiledPattern {
    CompiledPattern::literal(&format!("::{code}::"))
}

/// Waits until `probe`, which has just been typed, has surely answered, and returns the status.
async fn confirmed_answer(shell: &OpenShell, probe: &str, prompt: &str) -> u32 {
    let terminal = &shell.terminal;
    let sent = shell.last_send.get();
    let first_job = match probe {
        FAILURE_PROBE => terminal.foreground_job(),
        _ => None,
    };
    let read = || {
        let since = shell.recent_output(sent..u64::MAX);
        let status = answer(&since, probe, prompt)?;
        if is_silent(probe, status) {
            // A new job is a command that was typed ahead. The probe has yet to run.
            let job = terminal.foreground_job();
            if job.is_some() && job != first_job {
                return None;
            }
        }
        Some(status)
    };

    loop {
        let Some(status) = read() else {
            terminal.changed().await;
            continue;
        };
        let was_busy = first_job.is_some() || !shell.recent_output(0..sent).ends_with(prompt);
        let confirmation = if is_silent(probe, status) && was_busy {
            LONG_CONFIRMATION
        } else {
            CONFIRMATION
        };
        sleep_until(clock::now() + confirmation).await;

        // The match gets to see all that has arrived.
        terminal.catch_up();
        tokio::task::yield_now().await;
        if read() == Some(status) {
            return status;
        }
    }
}

/// Whether `probe` prints nothing for `status`.
fn is_silent(probe: &str, status: u32) -> bool {
    probe == FAILURE_PROBE && status == 0
}

/// The status that `probe` has found, going by the output `since` it was typed. There is none
/// until a prompt has followed.
fn answer(since: &str, probe: &str, prompt: &str) -> Option<u32> {
    if !since.contains(prompt) {
        return None;
    }
    let without_echo = since.replace(probe.trim_end(), "");
    let (before_prompt, _) = without_echo.rsplit_once(prompt)?;
    let printed = strip_escapes(before_prompt).lines().rev().find_map(|line| {
        let (_, status) = line.trim_end().strip_suffix("::")?.rsplit_once("::")?;
        status.parse::<u32>().ok()
    });
    match printed {
        None if probe == FAILURE_PROBE => Some(0),
        _ => printed,
    }
}

/// The end of what the probed command put on the terminal, whether or not it has been consumed.
/// The last send before the probe began at the offset `command_sent`.
fn command_output(shell: &OpenShell, command_sent: u64, probe: &str, prompt: &str) -> String {
    let mut text = String::new();
    // That send may have been input for a command that began earlier.
    if shell.terminal.output().end() - command_sent <= LOOK_BACK {
        let earlier = shell.recent_output(0..command_sent);
        text.push_str(split_at_last_prompt(&earlier, prompt).1);
    }
    text += &shell.recent_output(command_sent..u64::MAX);

    // One prompt follows the probe, and one the command.
    let (through_answer, _) = split_at_last_prompt(&text, prompt);
    let (of_command, _) = split_at_last_prompt(through_answer, prompt);
    plain_lines(of_command).replace(probe, "")
}

/// The text on each side of the last prompt. With no prompt, each side is the whole text.
fn split_at_last_prompt<'t>(text: &'t str, prompt: &str) -> (&'t str, &'t str) {
    text.rsplit_once(prompt).unwrap_or((text, text))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_status_counts_once_its_prompt_has_come() {
        let read = |since| answer(since, STATUS_PROBE, "> ");
        assert_eq!(read("echo ::$?::\r\n::7::\r\n> "), Some(7));
        assert_eq!(read("\x1b[?2004l\r::7::\r\n\x1b[?2004h> "), Some(7));
        assert_eq!(read("echo ::$?::\r\n::1::\r\n> ::7::\r\n> "), Some(7));
        assert_eq!(read("echo ::$?::\r\n::7::\r\n"), None);
        assert_eq!(read("echo ::$?::\r\n> "), None);
    }

    #[test]
    fn a_bare_prompt_after_the_failure_probe_means_success() {
        let echo = FAILURE_PROBE.replace('\n', "\r\n");
        let read = |rest: &str| answer(&format!("{echo}{rest}"), FAILURE_PROBE, "> ");
        assert_eq!(read(""), None);
        assert_eq!(read("> "), Some(0));
        assert_eq!(read("::3::\r\n> "), Some(3));
    }
}
