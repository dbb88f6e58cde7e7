//! The built-in `run_ok`, which runs a command and returns its output.

use relux_engine::Span;
use relux_terminal::Pattern as CompiledPattern;

use super::status::STATUS_PROBE;
use super::transcript::{output_of, plain_lines};
use crate::run::frame::Frame;
use crate::run::halt::{Flow, Halt};

/// The most output of one command, which is held in memory. One match may take as much.
const MAX_OUTPUT: u64 = 16 << 20;

/// A regex for the answer to [`STATUS_PROBE`].
const ANY_STATUS: &str = r"::[0-9]{1,3}::";

/// A command that prints [`MARK`], though its echo does not hold that.
const MARK_COMMAND: &str = "echo ::re''ady::\n";
const MARK: &str = "::ready::";

impl Frame<'_> {
    /// Runs `command`, requires the status 0, and returns what the command printed.
    pub(super) async fn run_ok(&self, at: Span, command: &str) -> Flow<String> {
        let shell = self.active_shell(at)?;
        let prompt = self.prompt();
        let prompt_pattern = CompiledPattern::literal(prompt);
        self.let_earlier_command_end(at).await?;

        let typed = as_one_command(command);
        self.send(at, &typed).await?;
        self.skip_to_last_send(at)?;
        let mut shown = self.read_through(at, &prompt_pattern).await?;
        // The command, and so its echo, may hold the prompt's text.
        while typed.starts_with(&plain_lines(&shown)) && typed.contains(prompt) {
            shown += &self.read_through(at, &prompt_pattern).await?;
        }

        self.send(at, STATUS_PROBE).await?;
        shown += &self.read_to(at, shell.last_send.get())?;
        let any_status = self.own_regex(at, ANY_STATUS)?;
        let answer = self.read_through(at, &any_status).await?;
        self.match_prompt(at).await?;

        // So may its output. The command's own prompt is the last one before the status.
        shown += &answer.replacen(&STATUS_PROBE.replace('\n', "\r\n"), "", 1);
        shown.truncate(shown.rfind(prompt).unwrap_or(shown.len()));
        let columns = usize::from(self.interpreter.context.manifest.shell.columns);
        let output = output_of(&typed, &shown, columns.saturating_sub(prompt.len()));

        match answer.rsplit("::").nth(1) {
            Some("0") => Ok(output),
            status => Err(self.command_failed(at, command, status.unwrap_or("?"), &output)),
        }
    }

    /// Waits for the commands that are still running, whose prompts would pass for the next one's.
    async fn let_earlier_command_end(&self, at: Span) -> Flow<()> {
        let shell = self.active_shell(at)?;
        let is_unused = shell.prompts_due.get() == 0;
        if is_unused || shell.terminal.is_answered() {
            return Ok(());
        }

        self.settle(at).await?;
        if shell.terminal.foreground_job().is_some() || !shell.has_answered(self.prompt()) {
            // Any number of commands may be waiting their turn, so only a mark shows their end.
            self.send(at, MARK_COMMAND).await?;
            self.skip_to_last_send(at)?;
            self.read_through(at, &CompiledPattern::literal(MARK))
                .await?;
            self.match_prompt(at).await?;
        }
        Ok(())
    }

    /// Consumes the output from before the latest send, once the fail pattern has seen it.
    fn skip_to_last_send(&self, at: Span) -> Flow<()> {
        let shell = self.active_shell(at)?;
        self.check_fail_pattern_as_read(at)?;
        shell.terminal.consume(shell.last_send.get());
        Ok(())
    }

    /// Waits for `pattern`, and consumes and returns the output through it.
    async fn read_through(&self, at: Span, pattern: &CompiledPattern) -> Flow<String> {
        let mut wait = self.match_wait(at, None)?;
        let Some(place) = self.await_pattern(&mut wait, pattern).await? else {
            return Err(self.not_found(&wait, pattern));
        };
        self.record_match(&wait, pattern, &place, &[])?;
        self.read_to(at, place.end)
    }

    /// Consumes and returns the output up to the offset `end`.
    fn read_to(&self, at: Span, end: u64) -> Flow<String> {
        let terminal = &self.active_shell(at)?.terminal;
        self.check_fail_pattern_as_read(at)?;
        let cursor = terminal.output().cursor();
        if end.saturating_sub(cursor) > MAX_OUTPUT {
            let message = format!(
                "the command printed more than the {} MiB that `run_ok` can return; send its \
                 output to a file",
                MAX_OUTPUT >> 20
            );
            return Err(self.runtime_error(at, &message));
        }

        let text = terminal.output().text(cursor..end).map_err(Halt::host)?;
        terminal.consume(end);
        Ok(text)
    }
}

/// The text to type for `command`. Several lines are grouped, so that one prompt answers them all.
fn as_one_command(command: &str) -> String {
    let command = command.trim_matches('\n');
    if command.contains('\n') {
        format!("{{ {command}\n}}\n")
    } else {
        format!("{command}\n")
    }
}
