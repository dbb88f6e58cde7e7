//! A shell's life: starting it, typing into it, and closing it.

use std::collections::HashMap;
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::join_all;
use relux_engine::Env;
use relux_model::log::{ShellId, Step, Text};
use relux_terminal::{
    BEFORE_FIRST_PROMPT, CANONICAL_LINE_LIMIT, Exit, Output, Program, StartError, Terminal,
};
use tokio::time::timeout;

use super::watches::PatternMode;
use super::{Flow, Interpreter, capped, extra_logs};
use crate::bytes;
use crate::facts::LOG_SUFFIX;
use crate::pattern::PatternWatch;

/// The prompt that a shell is given, unless the settings say otherwise.
const PROMPT: &str = "SH-PROMPT:";

/// How long a shell may stay after its terminal is hung up.
const HANG_UP_TIMEOUT: Duration = Duration::from_secs(5);

/// Scripts often end on a command that they do not wait for, and Lux is slow enough for it to run.
/// So a shell that is not back at its prompt gets this long.
const LAST_COMMAND_TIMEOUT: Duration = Duration::from_millis(200);

/// Each shell costs a terminal, of which a host has 4,096.
const MAX_SHELLS: usize = 1000;

/// The longest name of a shell that its log files are named after.
const MAX_LOG_NAME: usize = 100;

/// A shell's place among those that a script has started.
pub(super) type ShellIndex = usize;

/// How far a shell is in its life.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum ShellState {
    /// The script can use it.
    Open,
    /// It has exited, and `[endshell]` has seen that.
    Ended,
    /// A cleanup has begun since it was started.
    Zombie,
    /// Its terminal has been hung up.
    Closed,
}

/// A shell that a script has started.
pub(super) struct ScriptShell {
    pub name: String,
    /// Its number in the test's log.
    pub id: ShellId,
    pub terminal: Rc<Terminal>,
    pub state: ShellState,
    /// Whether an exit with no `[endshell]` still earns a warning.
    warns_of_exit: bool,
    /// Its `[local]` variables.
    pub locals: HashMap<String, String>,
    /// How long a match may take, before any multiplier. `None` is for ever.
    pub timeout_ms: Option<u64>,
    pub fail_pattern: Option<PatternWatch>,
    pub success_pattern: Option<PatternWatch>,
    pub pattern_mode: PatternMode,
    /// How many lines have been sent since the last match.
    pub lines_unanswered: usize,
}

impl ScriptShell {
    /// The value of a variable that shows one of the shell's own settings.
    pub fn built_in_variable(&self, name: &str) -> Option<String> {
        let text_of = |watch: &Option<PatternWatch>| match watch {
            Some(watch) => watch.pattern.text.clone(),
            None => String::new(),
        };
        let value = match name {
            "LUX_TIMEOUT" => match self.timeout_ms {
                Some(ms) => (ms / 1000).to_string(),
                None => "infinity".to_owned(),
            },
            "LUX_PATTERN_MODE" => self.pattern_mode.name().to_owned(),
            "LUX_FAIL_PATTERN" => text_of(&self.fail_pattern),
            "LUX_SUCCESS_PATTERN" => text_of(&self.success_pattern),
            _ => return None,
        };
        Some(value)
    }

    /// The shell's exit status, once it has exited. Death by a signal counts as 1.
    pub fn exit_status(&self) -> Option<i32> {
        match self.terminal.exit()? {
            Exit::Code(code) => Some(code),
            _ => Some(1),
        }
    }

    /// Whether there is nothing more to wait for from the commands that the shell was sent.
    fn is_idle(&self) -> bool {
        let output = self.terminal.output();
        // Output that cannot be read back only makes the wait a little longer.
        let unread = output.tail(64 << 10).unwrap_or_default();
        let is_at_prompt = (output.consumed_tail(PROMPT.len() as u64) + &unread).ends_with(PROMPT);
        let has_answered = is_at_prompt && unread.matches(PROMPT).count() >= self.lines_unanswered;
        // One that runs a job and has been sent nothing since is a server, and would never get
        // back.
        let is_serving = self.lines_unanswered == 0 && self.terminal.foreground_job().is_some();
        has_answered || is_serving
    }

    /// Gives the shell's last commands a little time to run.
    async fn await_last_commands(&self) {
        let until_idle = async {
            self.terminal.catch_up();
            while !self.is_idle() && !self.terminal.has_ended() {
                self.terminal.changed().await;
            }
        };
        // A shell that is still busy is no failure.
        let _ = timeout(LAST_COMMAND_TIMEOUT, until_idle).await;
    }
}

impl Interpreter<'_> {
    /// The active shell, for a statement that needs one that is open.
    pub(super) fn active_shell(&self) -> Flow<ShellIndex> {
        let Some(shell) = self.active else {
            return Err(self.fail("The command must be executed in context of a shell".to_owned()));
        };
        self.check_open(shell)?;
        Ok(shell)
    }

    fn check_open(&self, shell: ShellIndex) -> Flow {
        let ScriptShell { name, state, .. } = &self.shells[shell];
        let reason = match state {
            ShellState::Open => return Ok(()),
            ShellState::Ended => format!(
                "The command must be executed in context of a running shell, and {name} has ended"
            ),
            ShellState::Zombie | ShellState::Closed => format!("{name} is a zombie shell"),
        };
        Err(self.fail(reason))
    }

    /// The latest shell of this name.
    fn find_shell(&self, name: &str) -> Option<ShellIndex> {
        self.shells.iter().rposition(|shell| shell.name == name)
    }

    /// Runs `[shell name]`.
    pub(super) async fn select_shell(&mut self, name: String) -> Flow {
        if let Some(shell) = self.find_shell(&name) {
            self.check_open(shell)?;
            self.active = Some(shell);
            return Ok(());
        }
        if self.script.is_newshell {
            let reason = format!("In newshell mode the shell {name} must be started with newshell");
            return Err(self.fail(reason));
        }
        self.start_shell(name).await
    }

    /// Runs `[newshell name]`.
    pub(super) async fn new_shell(&mut self, name: String) -> Flow {
        if self.find_shell(&name).is_some() {
            let reason = format!("shell {name} already exists; [shell {name}] selects it");
            return Err(self.fail(reason));
        }
        self.start_shell(name).await
    }

    /// The environment that all the script's shells have in common.
    pub(super) fn shell_env(&self) -> Env {
        let folders = [
            ("LUX_EXTRA_LOGS", extra_logs(self.attempt)),
            ("LUX_BIN", self.context.bin_folder.clone()),
            ("PWD", self.context.folder.clone()),
        ];
        let env = self.context.env.with("lux", folders);
        env.with("relux", self.attempt.trace_variables.clone())
    }

    /// Starts a shell, makes it the active one, and waits for its prompt.
    pub(super) async fn start_shell(&mut self, name: String) -> Flow {
        if self.shells.len() >= MAX_SHELLS {
            return Err(self.fail(format!("A script may start at most {MAX_SHELLS} shells")));
        }
        let shell = self.spawn_shell(name).await?;
        self.record(Step::Spawn { shell: shell.id });
        self.active = Some(self.shells.len());
        self.shells.push(shell);
        self.handshake().await
    }

    /// What the names of a new shell's log files begin with: its own name, if that will do.
    fn log_stem(&self, name: &str) -> String {
        let fits_a_file = name.len() <= MAX_LOG_NAME && !name.contains(['/', '\0']);
        if fits_a_file && self.find_shell(name).is_none() {
            name.to_owned()
        } else {
            format!("shell-{}", self.shells.len() + 1)
        }
    }

    async fn spawn_shell(&self, name: String) -> Flow<ScriptShell> {
        let settings = &self.script.settings;
        let log = &self.attempt.log;
        let stem = self.log_stem(&name);
        let output_name = format!("{stem}.stdout{LOG_SUFFIX}");
        let (id, output_log) = log.add_shell_as(&name, "", output_name, Output::Bytes);

        let locals = [
            ("LUX_SHELLNAME", name.as_str()),
            ("LUX_START_REASON", self.start_reason),
        ];
        let env = self.shell_env().with("lux", locals);
        let command = settings.text("shell_cmd");
        let program = Program {
            command,
            args: &settings.shell_args(),
            env: &env.flatten(),
            cwd: &self.context.folder,
            rows: 0,
            columns: 0,
            log: &output_log,
            log_rules: &log.rules,
            input_log: Some(&log.folder().join(format!("{stem}.stdin{LOG_SUFFIX}"))),
            output: Output::Bytes,
        };
        let terminal = match self.attempt.start_terminal(&name, program).await {
            Ok(terminal) => terminal,
            Err(StartError::Host(error)) => return Err(error.into()),
            Err(StartError::Program(error)) => {
                return Err(self.fail(format!("Cannot start shell {name} as {command}: {error}")));
            }
        };
        log.follow_output(id, 0, terminal.output_length());

        let locals = locals.map(|(name, value)| (name.to_owned(), value.to_owned()));
        let pattern_mode = PatternMode::named(settings.text("pattern_mode"));
        Ok(ScriptShell {
            name,
            id,
            terminal,
            state: ShellState::Open,
            warns_of_exit: true,
            locals: locals.into(),
            timeout_ms: self.default_timeout_ms,
            fail_pattern: None,
            success_pattern: None,
            pattern_mode: pattern_mode.unwrap_or(PatternMode::All),
            lines_unanswered: 0,
        })
    }

    /// Waits for any output from a new shell, sets its prompt, and waits for that prompt.
    async fn handshake(&mut self) -> Flow {
        let settings = &self.script.settings;
        self.await_regex(".+", ".+").await?;

        let command = settings.text("shell_prompt_cmd");
        let line_end = settings.text("line_term");
        // A shell that is still starting reads this once it is ready, so there is no need to wait.
        self.type_text(&format!("{command}{line_end}")).await?;

        let prompt = settings.text("shell_prompt_regexp");
        if prompt.strip_prefix('^') == Some(PROMPT) {
            // Some shells write an escape sequence before their prompt.
            self.await_regex(&format!("{BEFORE_FIRST_PROMPT}{PROMPT}"), prompt)
                .await?;
            self.shells[self.active_shell()?]
                .terminal
                .know_prompt(PROMPT);
            Ok(())
        } else {
            self.await_regex(prompt, prompt).await
        }
    }

    /// Types a text into the active shell, once its program is ready for that.
    pub(super) async fn send(&mut self, text: &str) -> Flow {
        let terminal = &self.shells[self.active_shell()?].terminal;
        if !terminal.is_answered() {
            tokio::select! {
                biased;
                () = terminal.settle(self.context.settle) => {}
                _ = self.stop.fired() => self.check_stop()?,
            }
        }
        self.type_text(text).await
    }

    /// Types a text into the active shell at once.
    async fn type_text(&mut self, text: &str) -> Flow {
        let index = self.active_shell()?;
        if self.note_premature_exit(index) {
            let name = &self.shells[index].name;
            return Err(self.fail(format!("Cannot send to shell {name}: it has exited")));
        }
        self.shells[index].lines_unanswered += text.matches('\n').count();

        let shell = &self.shells[index];
        let input = bytes::from_text(text);
        self.record(Step::Send {
            shell: shell.id,
            text: Text(text),
        });
        if shell.terminal.would_cut(&input) {
            let note = format!("the terminal keeps only {CANONICAL_LINE_LIMIT} bytes of this line");
            self.record(Step::Warning { text: Text(&note) });
        }

        let mut rest = &input[..];
        while !rest.is_empty() {
            tokio::select! {
                biased;
                sent = shell.terminal.send_some(rest) => rest = &rest[sent?..],
                _ = self.stop.fired() => self.check_stop()?,
            }
        }
        Ok(())
    }

    /// Runs `[timeout seconds]`.
    pub(super) fn set_timeout(&mut self, seconds: Option<&str>) -> Flow {
        let shell = self.active_shell()?;
        self.shells[shell].timeout_ms = match seconds {
            None => self.default_timeout_ms,
            Some(seconds) => self.read_timeout(seconds)?,
        };
        self.record(Step::Timeout {
            shell: self.shells[shell].id,
            timeout_ms: self.match_timeout(shell).as_millis() as u64,
        });
        Ok(())
    }

    /// Reads the value of a `[timeout]` as milliseconds, and warns if it could never run out.
    fn read_timeout(&mut self, seconds: &str) -> Flow<Option<u64>> {
        let seconds = self.expand(seconds)?;
        if seconds == "infinity" {
            return Ok(None);
        }
        let ms = self.whole_number(&seconds)?.saturating_mul(1000);

        let settings = &self.script.settings;
        let is_shorter = |name: &&str| settings.number(name).is_some_and(|limit| limit < ms);
        if let Some(limit) = ["case_timeout", "suite_timeout"]
            .into_iter()
            .find(is_shorter)
        {
            self.warn(format!("Match timeout > test {limit}"));
        }
        Ok(Some(ms))
    }

    /// How long a match in this shell may take.
    pub(super) fn match_timeout(&self, shell: ShellIndex) -> Duration {
        capped(self.scaled(self.shells[shell].timeout_ms))
    }

    /// Says whether the shell has exited with no `[endshell]`. That earns one warning.
    pub(super) fn note_premature_exit(&mut self, shell: ShellIndex) -> bool {
        let shell = &mut self.shells[shell];
        let (Some(status), ShellState::Open) = (shell.exit_status(), shell.state) else {
            return false;
        };
        if shell.warns_of_exit {
            shell.warns_of_exit = false;
            let name = &shell.name;
            let text = format!(
                "Shell {name} exited prematurely with status={status}; [endshell {status}] expects \
                 that"
            );
            self.warn(text);
        }
        true
    }

    /// Gives whatever is left undone or unread its last chance to fail the script. That happens at
    /// a cleanup, and at the end.
    pub(super) async fn wind_down(&mut self) -> Flow {
        if let Some(group) = self.open_group.take() {
            let reason = "A ?+ pattern was never closed by a ?".to_owned();
            return Err(self.fail_at(&group.first, reason));
        }

        let open: Vec<ShellIndex> = (0..self.shells.len())
            .filter(|&shell| self.shells[shell].state == ShellState::Open)
            .collect();
        for &shell in &open {
            self.note_premature_exit(shell);
        }
        join_all(
            open.iter()
                .map(|&shell| self.shells[shell].await_last_commands()),
        )
        .await;

        for shell in open {
            // It has had its time, and an exit from now on is in good time.
            self.shells[shell].lines_unanswered = 0;
            self.shells[shell].warns_of_exit = false;
            self.check_watches(shell, u64::MAX, None)?;
        }
        Ok(())
    }

    /// Takes the shells so far out of the script's reach.
    pub(super) fn retire_shells(&mut self) {
        self.active = None;
        for shell in &mut self.shells {
            if shell.state != ShellState::Closed {
                shell.state = ShellState::Zombie;
            }
        }
    }

    /// Hangs up on every shell that is left, and waits for them all to go.
    pub(super) async fn close_shells(&mut self) -> Flow {
        let left = self
            .shells
            .iter()
            .filter(|shell| shell.state != ShellState::Closed);
        let results = join_all(left.map(|shell| shell.terminal.hang_up(HANG_UP_TIMEOUT))).await;

        for shell in &mut self.shells {
            if shell.state != ShellState::Closed {
                shell.state = ShellState::Closed;
                let step = Step::Close { shell: shell.id };
                self.attempt.log.record(self.log_span, None, step);
            }
        }
        for result in results {
            result?;
        }
        Ok(())
    }
}
