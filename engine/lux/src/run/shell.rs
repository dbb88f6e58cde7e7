//! A shell's life: starting it, typing into it, and closing it.

use std::collections::HashMap;
use std::io;
use std::rc::Rc;
use std::time::Duration;

use crate::facts::{EXTRA_LOGS, LOG_SUFFIX};
use futures_util::future::join_all;
use relux_engine::Env;
use relux_model::log::{ShellId, Step, Text};
use relux_terminal::{
    BEFORE_FIRST_PROMPT, CANONICAL_LINE_LIMIT, Exit, Output, Program, SpawnError, Terminal,
};
use tokio::time::timeout;

use super::{Case, Flow, Halt};
use crate::bytes;
use crate::pattern::Lookout;

const PROMPT: &str = "SH-PROMPT:";

/// How long a shell may stay after its terminal is hung up.
const LINGER: Duration = Duration::from_secs(5);

/// Scripts often end on a command that they do not wait for, and Lux is slow enough for it to run. So a shell that is
/// not back at its prompt gets this long.
const LAST_COMMANDS: Duration = Duration::from_millis(200);

/// Each costs a terminal, of which a host has 4,096.
const MAX_SHELLS: usize = 1000;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum State {
    Open,
    /// It has exited, and the script knows or has been warned.
    Ended,
    /// A cleanup has begun since it was started.
    Zombie,
    Closed,
}

pub(super) struct Shell {
    pub name: String,
    pub id: ShellId,
    pub terminal: Rc<Terminal>,
    pub state: State,
    was_warned_of: bool,
    pub locals: HashMap<String, String>,
    /// In milliseconds, before any multiplier. `None` is for ever.
    pub timeout: Option<u64>,
    pub fail: Option<Lookout>,
    pub success: Option<Lookout>,
    /// Whether those see the text that a match covers, beside what it skips.
    pub watches_matches: bool,
    /// How many lines have been sent since the last match.
    pub lines_unanswered: usize,
}

impl Shell {
    pub fn built_in(&self, name: &str) -> Option<String> {
        let text = |lookout: &Option<Lookout>| {
            lookout
                .as_ref()
                .map(|it| it.pattern.text.clone())
                .unwrap_or_default()
        };
        Some(match name {
            "LUX_TIMEOUT" => self
                .timeout
                .map_or("infinity".to_owned(), |ms| (ms / 1000).to_string()),
            "LUX_PATTERN_MODE" => if self.watches_matches { "all" } else { "skip" }.to_owned(),
            "LUX_FAIL_PATTERN" => text(&self.fail),
            "LUX_SUCCESS_PATTERN" => text(&self.success),
            _ => return None,
        })
    }

    /// Death by a signal counts as 1.
    pub fn exit_status(&self) -> Option<i32> {
        self.terminal
            .exit()
            .map(|exit| if let Exit::Code(code) = exit { code } else { 1 })
    }

    fn is_idle(&self) -> bool {
        let output = self.terminal.output();
        let unread = output.tail(64 << 10).unwrap_or_default();
        let is_at_prompt = (output.consumed_tail(PROMPT.len() as u64) + &unread).ends_with(PROMPT);
        // One that runs a job and has been sent nothing since is a server, and would never get back.
        let is_serving = self.lines_unanswered == 0 && self.terminal.foreground_job().is_some();
        is_at_prompt && unread.matches(PROMPT).count() >= self.lines_unanswered || is_serving
    }

    async fn settle(&self) {
        let until_idle = async {
            self.terminal.catch_up();
            while !self.is_idle() && !self.terminal.has_ended() {
                self.terminal.changed().await;
            }
        };
        let _ = timeout(LAST_COMMANDS, until_idle).await;
    }
}

impl Case<'_> {
    /// The active one, for a statement that needs it.
    pub(super) fn shell(&self) -> Flow<usize> {
        let shell = self.active.ok_or_else(|| {
            self.fail("The command must be executed in context of a shell".to_owned())
        })?;
        self.usable(shell)
    }

    fn usable(&self, shell: usize) -> Flow<usize> {
        let Shell { name, state, .. } = &self.shells[shell];
        match state {
            State::Open => Ok(shell),
            State::Ended => Err(self.fail(format!(
                "The command must be executed in context of a running shell, and {name} has ended"
            ))),
            State::Zombie | State::Closed => Err(self.fail(format!("{name} is a zombie shell"))),
        }
    }

    pub(super) async fn select_shell(&mut self, name: String, must_be_new: bool) -> Flow {
        match self.shells.iter().rposition(|shell| shell.name == name) {
            Some(_) if must_be_new => Err(self.fail(format!(
                "shell {name} already exists; [shell {name}] selects it"
            ))),
            Some(shell) => self.usable(shell).map(|shell| self.active = Some(shell)),
            None if self.script.is_newshell && !must_be_new => Err(self.fail(format!(
                "In newshell mode the shell {name} must be started with newshell"
            ))),
            None => self.start_shell(name).await,
        }
    }

    pub(super) fn shell_env(&self) -> Env {
        let folders = [
            (
                "LUX_EXTRA_LOGS",
                self.attempt.log.artifacts().join(EXTRA_LOGS),
            ),
            ("LUX_BIN", self.bin.clone()),
            ("PWD", self.folder.into()),
        ];
        self.env
            .with("lux", folders)
            .with("relux", self.attempt.trace_variables.clone())
    }

    pub(super) async fn start_shell(&mut self, name: String) -> Flow {
        let (settings, log) = (&self.script.settings, &self.attempt.log);
        if self.shells.len() >= MAX_SHELLS {
            return Err(self.fail(format!("A script may start at most {MAX_SHELLS} shells")));
        }
        let is_plain = name.len() <= 100
            && !name.contains(['/', '\0'])
            && self.shells.iter().all(|it| it.name != name);
        let stem = if is_plain {
            name.clone()
        } else {
            format!("shell-{}", self.shells.len() + 1)
        };
        let (id, output_log) = log.add_shell_as(
            &name,
            "",
            format!("{stem}.stdout{LOG_SUFFIX}"),
            Output::Bytes,
        );
        let locals = [
            ("LUX_SHELLNAME", name.as_str()),
            ("LUX_START_REASON", self.start_reason),
        ];
        let env = self.shell_env().with("lux", locals);
        let program = Program {
            command: settings.text("shell_cmd"),
            args: &settings.shell_args(),
            env: &env.flatten(),
            cwd: self.folder,
            rows: 0,
            columns: 0,
            log: &output_log,
            log_rules: &log.rules,
            input_log: Some(&log.folder().join(format!("{stem}.stdin{LOG_SUFFIX}"))),
            output: Output::Bytes,
        };
        let terminal =
            self.attempt
                .open_terminal(&name, program)
                .await
                .map_err(|error| match error {
                    SpawnError::Host(error) => Halt::Host(error),
                    SpawnError::Program(error) => self.fail(format!(
                        "Cannot start shell {name} as {}: {error}",
                        settings.text("shell_cmd")
                    )),
                })?;
        log.follow_output(id, 0, terminal.output_length());
        self.record(Step::Spawn { shell: id });
        self.active = Some(self.shells.len());
        self.shells.push(Shell {
            locals: locals
                .map(|(name, value)| (name.to_owned(), value.to_owned()))
                .into(),
            name,
            id,
            terminal,
            state: State::Open,
            was_warned_of: false,
            timeout: self.default_timeout,
            fail: None,
            success: None,
            watches_matches: settings.text("pattern_mode") == "all",
            lines_unanswered: 0,
        });
        self.await_regex(".+", ".+").await?;
        self.send(&format!(
            "{}{}",
            settings.text("shell_prompt_cmd"),
            settings.text("line_term")
        ))
        .await?;
        match settings.text("shell_prompt_regexp") {
            usual @ "^SH-PROMPT:" => {
                self.await_regex(&format!("{BEFORE_FIRST_PROMPT}{PROMPT}"), usual)
                    .await
            }
            other => self.await_regex(other, other).await,
        }
    }

    pub(super) async fn send(&mut self, text: &str) -> Flow {
        let (index, input) = (self.shell()?, bytes::from_text(text));
        if self.note_exit(index) {
            return Err(self.fail(format!(
                "Cannot send to shell {}: it has exited",
                self.shells[index].name
            )));
        }
        self.shells[index].lines_unanswered += text.matches('\n').count();
        let (shell, mut rest) = (&self.shells[index], &input[..]);
        self.record(Step::Send {
            shell: shell.id,
            text: Text(text),
        });
        if shell.terminal.would_cut(rest) {
            let note = format!("the terminal keeps only {CANONICAL_LINE_LIMIT} bytes of this line");
            self.record(Step::Warning { text: Text(&note) });
        }
        while !rest.is_empty() {
            tokio::select! {
                biased;
                sent = shell.terminal.send_some(rest) => rest = &rest[sent?..],
                _ = self.stop.fired() => self.check_stop()?,
            }
        }
        Ok(())
    }

    pub(super) fn set_timeout(&mut self, seconds: Option<&str>) -> Flow {
        let (shell, settings) = (self.shell()?, &self.script.settings);
        let ms = match seconds.map(|it| self.expand(it)).transpose()?.as_deref() {
            None => self.default_timeout,
            Some("infinity") => None,
            Some(seconds) => Some(self.whole_number(seconds)?.saturating_mul(1000)),
        };
        let is_below = |name: &&str| {
            seconds.is_some()
                && settings
                    .number(name)
                    .zip(ms)
                    .is_some_and(|(limit, ms)| limit < ms)
        };
        if let Some(limit) = ["case_timeout", "suite_timeout"].into_iter().find(is_below) {
            self.warn(format!("Match timeout > test {limit}"));
        }
        self.shells[shell].timeout = ms;
        self.record(Step::Timeout {
            shell: self.shells[shell].id,
            timeout_ms: self.timeout_ms(shell),
        });
        Ok(())
    }

    pub(super) fn timeout_ms(&self, shell: usize) -> u64 {
        relux_engine::scale(self.scaled(self.shells[shell].timeout), 1.0).as_millis() as u64
    }

    /// Whether the shell has exited with no `[endshell]`. That earns one warning.
    pub(super) fn note_exit(&mut self, shell: usize) -> bool {
        let shell = &mut self.shells[shell];
        let Some(status) = shell.exit_status().filter(|_| shell.state == State::Open) else {
            return false;
        };
        if !std::mem::replace(&mut shell.was_warned_of, true) {
            let text = format!(
                "Shell {} exited prematurely with status={status}; [endshell {status}] expects that",
                shell.name
            );
            self.warn(text);
        }
        true
    }

    /// At a cleanup, and at the end: whatever is left undone or unread has its last chance to fail the script.
    pub(super) async fn wind_down(&mut self) -> Flow {
        if let Some(pending) = self.pending.take() {
            return Err(self.fail_at(
                &pending.first,
                "A ?+ pattern was never closed by a ?".to_owned(),
            ));
        }
        let open = Vec::from_iter(
            (0..self.shells.len()).filter(|&shell| self.shells[shell].state == State::Open),
        );
        open.iter().for_each(|&shell| _ = self.note_exit(shell));
        join_all(open.iter().map(|&shell| self.shells[shell].settle())).await;
        for shell in open {
            // It has been settled, and an exit from now on is in good time.
            (
                self.shells[shell].lines_unanswered,
                self.shells[shell].was_warned_of,
            ) = (0, true);
            self.check_watches(shell, u64::MAX, None)?;
        }
        Ok(())
    }

    /// Takes the shells so far out of the script's reach.
    pub(super) async fn retire_shells(&mut self, and_close: bool) -> io::Result<()> {
        self.active = None;
        self.shells
            .iter_mut()
            .filter(|it| it.state != State::Closed)
            .for_each(|shell| shell.state = State::Zombie);
        if and_close {
            self.close_shells().await
        } else {
            Ok(())
        }
    }

    pub(super) async fn close_shells(&mut self) -> io::Result<()> {
        let left = || {
            self.shells
                .iter()
                .filter(|shell| shell.state != State::Closed)
        };
        let closed = join_all(left().map(|shell| shell.terminal.hang_up(LINGER))).await;
        left().for_each(|shell| {
            self.attempt
                .log
                .record(self.log_span, None, Step::Close { shell: shell.id })
        });
        self.shells
            .iter_mut()
            .for_each(|shell| shell.state = State::Closed);
        closed.into_iter().collect()
    }
}
