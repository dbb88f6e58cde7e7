//! A shell's life: starting it, typing into it, and closing it.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::ffi::OsStr;
use std::rc::Rc;
use std::time::Duration;

use relux_engine::Span;
use relux_model::log::{ShellId, Step, TerminalSettings, Text, clip};
use relux_terminal::{
    BEFORE_FIRST_PROMPT, CANONICAL_LINE_LIMIT, Output, PROMPTING_KEYS, Pattern as CompiledPattern,
    Program, StartError, Terminal, Watch,
};
use tokio::sync::Mutex;

use super::echoes::Echoes;
use super::frame::{Frame, FrameKind, Wait};
use super::halt::{Flow, Halt, HostError};
use super::traps::Place;
use super::warm::ShellSnapshot;
use crate::syntax::ast::Timeout;

/// How many of the latest commands are kept, to tell their echo from output.
const REMEMBERED_COMMANDS: usize = 16;

/// A shell on a terminal, which a test or effect has opened.
pub(super) struct OpenShell {
    /// Its number in its owner's log.
    id: ShellId,
    /// For a warm shell, its number in the log of the test that it is lent to.
    pub lent_as: Cell<Option<ShellId>>,
    /// The name that its owner gave it.
    pub name: String,
    /// The terminal that it runs on.
    pub terminal: Rc<Terminal>,
    /// Its timeout and fail pattern.
    pub settings: RefCell<ShellSettings>,
    /// A lock that is held for the length of a block: two effects that start together may both use
    /// a shared dependency's shell.
    pub block_lock: Mutex<()>,
    /// The latest commands that were sent to it, newest first.
    pub recent_commands: RefCell<VecDeque<String>>,
    /// The most prompts that what has been typed can lead to.
    pub prompts_due: Cell<usize>,
    /// For a warm shell, the state that each test should find it in.
    pub after_set_up: RefCell<Option<ShellSnapshot>>,
    /// Whether its fail pattern is still looked for. It is not once the pattern has failed the
    /// test, or the shell is closed.
    pub is_watched: Cell<bool>,
    /// How much output there was when the latest send began.
    pub last_send: Cell<u64>,
    /// The `last_send` at which a block left a foreground job running, if one did.
    pub left_running: Cell<Option<u64>>,
    /// What is known of its sends, to tell a match of their echo.
    pub echoes: Echoes,
}

/// The settings of a shell that a function inherits, and that are put back when it returns.
#[derive(Clone)]
pub(super) struct ShellSettings {
    /// The timeout of a match that has none of its own.
    pub timeout: Duration,
    /// The fail pattern, and how far it has been looked for.
    pub fail_pattern: Option<Rc<RefCell<Watch>>>,
    /// Where the fail pattern was set.
    pub fail_pattern_at: Option<Place>,
}

impl OpenShell {
    fn new(id: ShellId, name: &str, terminal: Rc<Terminal>, timeout: Duration) -> Self {
        Self {
            id,
            lent_as: Cell::new(None),
            name: name.to_owned(),
            terminal,
            settings: RefCell::new(ShellSettings {
                timeout,
                fail_pattern: None,
                fail_pattern_at: None,
            }),
            block_lock: Mutex::new(()),
            recent_commands: RefCell::default(),
            prompts_due: Cell::new(0),
            after_set_up: RefCell::default(),
            is_watched: Cell::new(true),
            last_send: Cell::new(0),
            left_running: Cell::new(None),
            echoes: Echoes::default(),
        }
    }

    /// Whether its output ends in the prompt, and it runs no job.
    pub fn is_at_prompt(&self, prompt: &str) -> bool {
        let output = self.terminal.output();
        let length = prompt.len() as u64;
        // The read is no longer than a prompt. If the output's file is broken, the next match says
        // so.
        let pending = output.tail(length).unwrap_or_default();
        let last = output.consumed_tail(length) + &pending;
        last.ends_with(prompt) && self.terminal.foreground_job().is_none()
    }

    /// Consumes all the output so far, and returns the offset of its end.
    fn consume_all(&self) -> u64 {
        let end = self.terminal.output().end();
        self.terminal.consume(end);
        end
    }

    /// Notes the command in `text`, and the prompts that typing it can lead to.
    fn note_typed(&self, text: &str, prompt: &str) {
        if let Some(command) = text.strip_suffix('\n')
            && !command.is_empty()
        {
            let mut commands = self.recent_commands.borrow_mut();
            commands.truncate(REMEMBERED_COMMANDS - 1);
            commands.push_front(clip(command, CANONICAL_LINE_LIMIT).into_owned());
        }

        // A command that holds the prompt may seem to show it twice more: in its echo, and in its
        // output.
        let seeming = 2 * text.matches(prompt).count();
        let real = text
            .bytes()
            .filter(|key| PROMPTING_KEYS.contains(key))
            .count();
        self.prompts_due.update(|due| due + real + seeming);
    }
}

impl<'a> Frame<'a> {
    /// The shell that the statement at `at` is to use.
    pub(super) fn active_shell(&self, at: Span) -> Flow<&'a OpenShell> {
        match self.active {
            Some(active) => Ok(active.shell),
            None => Err(self.runtime_error(at, "there is no shell here")),
        }
    }

    /// The number of `shell` in the log that this frame writes to.
    pub(super) fn log_id(&self, shell: &OpenShell) -> ShellId {
        match shell.lent_as.get() {
            Some(in_borrowers_log) if !self.interpreter.is_warm() => in_borrowers_log,
            _ => shell.id,
        }
    }

    /// Starts a shell with this frame's environment. It is not ready for statements until
    /// [`Self::set_prompt`].
    pub(super) async fn spawn_shell(
        &self,
        at: Span,
        name: &str,
        owner: &str,
    ) -> Flow<Rc<OpenShell>> {
        let interpreter = self.interpreter;
        let attempt = interpreter.attempt()?;
        let (id, log) = attempt.log.add_shell(name, owner);
        let table = &interpreter.context.manifest.shell;
        let settings = TerminalSettings {
            rows: table.rows,
            columns: table.columns,
            strips_escapes: table.strip_escapes,
        };
        attempt.log.describe_terminal(id, settings);

        let mut env = self.env.flatten();
        if let Some(term) = &table.term {
            env.retain(|(name, _)| *name != "TERM");
            env.push((OsStr::new("TERM"), OsStr::new(term)));
        }
        let program = Program {
            command: &table.command,
            args: &[],
            env: &env,
            cwd: &interpreter.context.cwd,
            rows: table.rows,
            columns: table.columns,
            log: &log,
            log_rules: &attempt.log.rules,
            input_log: None,
            output: Output::Screen {
                strips_escapes: table.strip_escapes,
            },
        };

        let is_in_effect = self
            .chain()
            .any(|frame| matches!(frame.kind, FrameKind::Effect(_)));
        let title = if is_in_effect {
            format!("{owner}.{name}")
        } else {
            name.to_owned()
        };
        let terminal = match attempt.start_terminal(&title, program).await {
            Ok(terminal) => terminal,
            Err(StartError::Host(error)) => return Err(Halt::host(error)),
            Err(StartError::Program(error)) => return Err(self.cannot_start(at, &error)),
        };
        attempt.log.follow_output(id, 0, terminal.output_length());
        self.record(at, Step::Spawn { shell: id });

        let timeout = interpreter.default_timeout();
        let shell = Rc::new(OpenShell::new(id, name, terminal, timeout));
        self.watch_while_idle(&shell);
        Ok(shell)
    }

    /// Sets a new shell's prompt, and consumes everything through the first one.
    pub(super) async fn set_prompt(&self, at: Span) -> Flow<()> {
        let shell = self.active_shell(at)?;
        let mut wait = Wait::new(at, self.interpreter.default_timeout());

        let any_output = self.own_regex(at, "(?s:.)")?;
        if self.await_pattern(&mut wait, &any_output).await?.is_none() {
            return Err(self.no_prompt(&wait));
        }
        // The shell's own first prompt may look like ours.
        shell.consume_all();

        let quoted = self.prompt().replace('\'', r"'\''");
        let command = format!("export PS1='{quoted}' PS2='' PROMPT_COMMAND=''\n");
        self.type_text(at, &command).await?;

        let escaped = CompiledPattern::escape(self.prompt());
        let first_prompt = self.own_regex(at, &format!("{BEFORE_FIRST_PROMPT}{escaped}"))?;
        let Some(place) = self.await_pattern(&mut wait, &first_prompt).await? else {
            return Err(self.no_prompt(&wait));
        };
        shell.terminal.consume(place.end);
        shell.terminal.know_prompt(self.prompt());

        let step = Step::Ready {
            shell: self.log_id(shell),
            end: place.end,
        };
        self.record(at, step);
        Ok(())
    }

    /// Compiles a regex that the interpreter itself has written.
    pub(super) fn own_regex(&self, at: Span, regex: &str) -> Flow<CompiledPattern> {
        CompiledPattern::regex(regex).map_err(|error| self.runtime_error(at, &error.message))
    }

    /// Types `text` for the test, and writes that to the log.
    pub(super) async fn send(&self, at: Span, text: &str) -> Flow<()> {
        let shell = self.active_shell(at)?;
        self.settle(at).await?;
        shell.last_send.set(shell.terminal.output().end());
        self.watch_echo(at, text)?;

        let step = Step::Send {
            shell: self.log_id(shell),
            text: Text(text),
        };
        self.record(at, step);

        if shell.terminal.would_cut(text.as_bytes()) {
            let message = format!(
                "this line is longer than the {CANONICAL_LINE_LIMIT} bytes that a terminal takes, \
                 and the rest of it is lost; put the text in a file, or send shorter lines"
            );
            self.warn(at, message);
        }
        if shell.terminal.has_ended() {
            let name = &shell.name;
            let message = format!("the shell `{name}` has exited, so nothing reads this input");
            self.warn(at, message);
        }
        shell.note_typed(text, self.prompt());
        self.type_text(at, text).await
    }

    /// Types `text`, with no entry in the log.
    pub(super) async fn type_text(&self, at: Span, text: &str) -> Flow<()> {
        let shell = self.active_shell(at)?;
        // A busy program may rightly leave input unread for long. The test's limit bounds that; a
        // cleanup has none.
        let timeout = match self.stop {
            Some(_) => Duration::MAX,
            None => shell.settings.borrow().timeout,
        };

        let mut rest = text.as_bytes();
        while !rest.is_empty() {
            let mut wait = Wait::new(at, timeout);
            let Some(sent) = self.wait(&mut wait, shell.terminal.send_some(rest)).await? else {
                let message = "the terminal takes no more input: nothing reads it";
                return Err(self.runtime_error(at, message));
            };
            rest = &rest[sent.map_err(Halt::host)?..];
        }
        Ok(())
    }

    /// Sets the timeout of the shell's later matches.
    pub(super) fn set_timeout(&self, at: Span, timeout: Timeout) -> Flow<()> {
        let shell = self.active_shell(at)?;
        let duration = self.interpreter.duration(timeout);
        shell.settings.borrow_mut().timeout = duration;

        let step = Step::Timeout {
            shell: self.log_id(shell),
            timeout_ms: duration.as_millis() as u64,
        };
        self.record(at, step);
        Ok(())
    }

    /// Consumes all of the shell's output so far.
    pub(super) fn discard(&self, at: Span) -> Flow<()> {
        let shell = self.active_shell(at)?;
        // What has arrived unread must not satisfy a later match, nor go unsearched.
        shell.terminal.catch_up();
        self.check_fail_pattern_as_read(at)?;
        let end = shell.consume_all();
        let shell = self.log_id(shell);
        self.record(at, Step::Discard { shell, end });
        Ok(())
    }

    /// Closes a shell. It never fails, so that a teardown goes on. A fault of the host is kept for
    /// the end.
    pub(super) async fn close_shell(&self, shell: &OpenShell) {
        shell.terminal.catch_up();
        self.stop_watching(shell);
        if let Err(error) = shell.terminal.close().await {
            let fault = HostError::system(error);
            self.interpreter.note_teardown_fault(fault);
        }

        let shell = self.log_id(shell);
        self.record_unplaced(Step::Close { shell });
    }
}
