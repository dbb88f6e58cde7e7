//! The other shells whose programs have died, which is often why a test has failed.

use std::rc::Rc;

use relux_engine::Span;
use relux_model::log::clip;
use relux_model::output::strip_escapes;

use crate::run::frame::Frame;
use crate::run::halt::Flow;
use crate::run::shell::OpenShell;

/// The most dead shells that one failure shows.
const MAX_SHELLS: usize = 5;
/// The most lines that it shows of each.
const MAX_LINES: usize = 10;
/// The most bytes of each of those lines.
const MAX_LINE: usize = 300;

/// A shell, and the name that a failure gives it.
struct NamedShell {
    name: String,
    shell: Rc<OpenShell>,
}

impl Frame<'_> {
    /// Notes whether the block that is ending leaves a foreground job, such as a server, running.
    /// The shell's cursor was at `first_cursor` when the block began.
    pub(in crate::run) async fn note_job_left(&self, at: Span, first_cursor: u64) -> Flow<()> {
        let shell = self.active_shell(at)?;
        let last_send = shell.last_send.get();
        let has_read_nothing = shell.terminal.output().cursor() == first_cursor;
        if has_read_nothing && shell.left_running.get() == Some(last_send) {
            return Ok(());
        }

        shell.left_running.set(None);
        let is_unused = shell.prompts_due.get() == 0;
        if is_unused {
            return Ok(());
        }
        // Nothing has checked the last command, which may be a server that dies as it starts.
        if shell.terminal.output().cursor() <= last_send {
            shell.left_running.set(Some(last_send));
            return Ok(());
        }
        if shell.has_answered(self.prompt()) {
            return Ok(());
        }
        // An ordinary command may be just about to exit, and a server just about to start.
        self.settle(at).await?;
        if shell.terminal.foreground_job().is_some() {
            shell.left_running.set(Some(last_send));
        }
        Ok(())
    }

    /// A note for each shell but the active one whose program has died. Its first line says what
    /// happened, and the others are the shell's last lines.
    pub(super) fn dead_shell_notes(&self) -> Vec<String> {
        let mut notes = Vec::new();
        for NamedShell { name, shell } in self.open_shells() {
            let is_active = self
                .active
                .is_some_and(|active| std::ptr::eq(active.shell, &*shell));
            if is_active || notes.len() == MAX_SHELLS {
                continue;
            }
            if let Some(death) = death_of(&shell, &name, self.prompt()) {
                let lines = last_lines(&shell.recent_output(0..u64::MAX), self.prompt());
                notes.push(format!("{death}; its last lines:\n{lines}"));
            }
        }
        notes
    }

    /// The shells of the test, and those of the effects that it uses.
    fn open_shells(&self) -> Vec<NamedShell> {
        let outermost = self.chain().last().unwrap_or(self);
        let mut shells = Vec::new();
        if let Some(test) = outermost.owner {
            for shell in test.shells.borrow().iter() {
                shells.push(NamedShell {
                    name: shell.name.clone(),
                    shell: shell.clone(),
                });
            }
        }

        let mut instances = outermost.interpreter.instances.all();
        instances.extend(self.interpreter.warm.instances());
        instances.retain(|instance| instance.is_in_use.get());
        for instance in instances {
            let effect = self.program().name(instance.state.id);
            for shell in instance.state.shells.borrow().iter() {
                shells.push(NamedShell {
                    name: format!("{effect}.{}", shell.name),
                    shell: shell.clone(),
                });
            }
        }
        shells
    }
}

/// What has become of the program of the shell called `name`, if it has died.
fn death_of(shell: &OpenShell, name: &str, prompt: &str) -> Option<String> {
    let terminal = &shell.terminal;
    terminal.catch_up();
    if let Some(exit) = terminal.exit() {
        return Some(format!("shell `{name}` has exited with {exit}"));
    }
    if terminal.has_ended() {
        return Some(format!("shell `{name}` has exited"));
    }

    let last_send = shell.last_send.get();
    let was_left_running = shell.left_running.get() == Some(last_send);
    let unread_from = last_send.max(terminal.output().cursor());
    let has_new_prompt = shell.recent_output(unread_from..u64::MAX).contains(prompt);
    // A command such as `cd` prints nothing but its echo, and is no news.
    let since_send = shell.recent_output(last_send..u64::MAX);
    let has_printed =
        since_send.matches('\n').count() > 1 || shell.terminal.output().cursor() > last_send;
    let has_died = was_left_running
        && has_new_prompt
        && has_printed
        && !terminal.has_jobs()
        && terminal.foreground_job().is_none();
    has_died.then(|| format!("the program in shell `{name}` has ended"))
}

/// The last lines of `output` that hold anything, without a final prompt.
fn last_lines(output: &str, prompt: &str) -> String {
    let output = strip_escapes(output.strip_suffix(prompt).unwrap_or(output));
    let mut lines: Vec<_> = output
        .lines()
        .rev()
        .map(|line| line.trim_matches('\r'))
        .filter(|line| !line.trim().is_empty())
        // The command that set the prompt, and all before it, is not the test's.
        .take_while(|line| !line.contains("export PS1="))
        .take(MAX_LINES)
        .map(|line| clip(line, MAX_LINE))
        .collect();
    lines.reverse();
    lines.join("\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_lines_leave_out_the_start_up_and_the_prompt() {
        let output = "$ export PS1='> '\r\n> serve\r\n\r\n\x1b[31mfatal\x1b[0m\r\n> ";
        assert_eq!(last_lines(output, "> "), "> serve\nfatal");
    }

    #[test]
    fn the_last_lines_are_bounded() {
        let shown = last_lines(&"line\r\n".repeat(100), "> ");
        assert_eq!(shown.lines().count(), MAX_LINES);
    }
}
