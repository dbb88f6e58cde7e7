//! A shell's life: starting it, typing into it, its fail pattern, and closing it.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::io;
use std::rc::Rc;
use std::time::Duration;

use relux_engine::Span;
use relux_engine::manifest::FailPatterns;
use relux_model::log::{ShellId, Step, Text, clip};
use relux_terminal::{
    BEFORE_FIRST_PROMPT, CANONICAL_LINE_LIMIT, Output, Pattern as Compiled, Program, SpawnError,
    Terminal, Watch,
};
use tokio::sync::{Mutex, watch};

use super::frame::{Frame, Wait, What};
use super::{Flow, Halt};
use crate::syntax::ast::Timeout;

/// So wide that no program wraps a line, which would put line ends into the middle of what a test matches.
const ROWS: u16 = 24;
const COLUMNS: u16 = u16::MAX;

/// How many of the latest commands are kept, to tell their echo from output.
const REMEMBERED_COMMANDS: usize = 16;

pub(super) struct Shell {
    /// In its owner's log, and, for a warm one, in that of the test that it is lent to.
    id: ShellId,
    pub lent_as: Cell<Option<ShellId>>,
    pub name: String,
    pub terminal: Rc<Terminal>,
    pub settings: RefCell<Settings>,
    /// Held for the length of a block: two effects that start together may both use a shared dependency's shell.
    pub turn: Mutex<()>,
    pub commands: RefCell<VecDeque<String>>,
    /// The most prompts that what has been typed can lead to.
    pub prompts_due: Cell<usize>,
    /// For a warm one, what each test should find.
    pub as_set_up: RefCell<Option<super::warm::Snapshot>>,
    /// Whether its fail pattern has failed the test, or the shell is closed. Either way it is no longer watched.
    pub retired: Cell<bool>,
}

/// What a function inherits, and what is put back when it returns.
#[derive(Clone)]
pub(super) struct Settings {
    pub timeout: Duration,
    fail_pattern: Option<Rc<RefCell<Watch>>>,
}

/// An occurrence of a fail pattern.
#[derive(Debug, Clone)]
pub(super) struct Hit {
    pub shell_name: String,
    pub pattern: String,
    pub text: String,
    /// The output up to the end of its line.
    pub context: String,
}

impl Shell {
    pub fn is_at_prompt(&self, prompt: &str) -> bool {
        let (output, length) = (self.terminal.output(), prompt.len() as u64);
        let last = output.consumed_tail(length) + &output.tail(length).unwrap_or_default();
        last.ends_with(prompt) && self.terminal.foreground_job().is_none()
    }

    fn hit(&self) -> io::Result<Option<Hit>> {
        let Some(watch) = self.settings.borrow().fail_pattern.clone() else {
            return Ok(None);
        };
        let (output, mut watch) = (self.terminal.output(), watch.borrow_mut());
        let Some(found) = watch.check(&output)? else {
            return Ok(None);
        };
        let after = output.text(found.end..found.end + 200)?;
        Ok(Some(Hit {
            shell_name: self.name.clone(),
            pattern: watch.pattern().source().to_owned(),
            text: output.text(found.start..found.end.min(found.start + 4096))?,
            context: output.text(found.end.saturating_sub(2048)..found.end)?
                + after.lines().next().unwrap_or(""),
        }))
    }

    /// With `fail_patterns = "always"`, this runs beside the test for as long as the shell is open.
    async fn raise_alarm_on_hit(self: Rc<Self>, alarm: watch::Sender<Option<Hit>>) {
        while !self.terminal.has_ended() {
            self.terminal.changed().await;
            if !self.retired.get() && self.sound(&alarm) {
                return;
            }
        }
    }

    /// Raises the alarm if the fail pattern has hit.
    pub fn sound(&self, alarm: &watch::Sender<Option<Hit>>) -> bool {
        let Ok(Some(hit)) = self.hit() else {
            return false;
        };
        self.retired.set(true);
        alarm.send_if_modified(|first| first.is_none() && first.replace(hit).is_none());
        true
    }
}

impl<'a> Frame<'a> {
    pub(super) fn active_shell(&self, at: Span) -> Flow<&'a Shell> {
        self.shell
            .map(|(shell, _)| shell)
            .ok_or_else(|| self.runtime_error(at, "there is no shell here".to_owned()))
    }

    pub(super) fn log_id(&self, shell: &Shell) -> ShellId {
        shell
            .lent_as
            .get()
            .filter(|_| self.run.stack.is_none())
            .unwrap_or(shell.id)
    }

    /// Starts a shell with this frame's environment. It is not ready for statements until [`Self::greet`].
    pub(super) async fn spawn_shell(&self, at: Span, name: &str, owner: &str) -> Flow<Rc<Shell>> {
        let (attempt, context) = (self.run.attempt()?, self.run.context);
        let (command, (id, log)) = (
            &context.manifest.shell.command,
            attempt.log.add_shell(name, owner),
        );
        let env = self.env.flatten();
        let program = Program {
            command,
            args: &[],
            env: &env,
            cwd: &context.cwd,
            rows: ROWS,
            columns: COLUMNS,
            log: &log,
            log_rules: &attempt.log.rules,
            input_log: None,
            output: Output::Text,
        };
        let is_an_effects = self
            .chain()
            .any(|frame| matches!(frame.what, What::Effect(_)));
        let title = if is_an_effects {
            format!("{owner}.{name}")
        } else {
            name.to_owned()
        };
        let terminal =
            attempt
                .open_terminal(&title, program)
                .await
                .map_err(|error| match error {
                    SpawnError::Host(error) => Halt::from(error),
                    SpawnError::Program(error) => self.cannot_start(at, &error),
                })?;
        attempt.log.follow_output(id, 0, terminal.output_length());
        self.record(at, Step::Spawn { shell: id });
        let shell = Rc::new(Shell {
            id,
            lent_as: Cell::new(None),
            name: name.to_owned(),
            terminal,
            settings: RefCell::new(Settings {
                timeout: self.run.default_timeout(),
                fail_pattern: None,
            }),
            turn: Mutex::new(()),
            commands: RefCell::default(),
            prompts_due: Cell::new(0),
            as_set_up: RefCell::default(),
            retired: Cell::new(false),
        });
        if context.manifest.run.fail_patterns == FailPatterns::Always && self.stop.is_some() {
            tokio::task::spawn_local(
                shell
                    .clone()
                    .raise_alarm_on_hit(self.run.keeper.alarm.clone()),
            );
        }
        Ok(shell)
    }

    /// Sets a new shell's prompt, and consumes everything through the first one.
    pub(super) async fn greet(&self, at: Span) -> Flow<()> {
        let (shell, prompt) = (
            self.active_shell(at)?,
            &self.run.context.manifest.shell.prompt,
        );
        let mut wait = Wait::new(at, self.run.default_timeout());
        let compile = |source: &str| {
            Compiled::regex(source).map_err(|error| self.runtime_error(at, error.message))
        };
        if self
            .await_patterns(&mut wait, &[compile("(?s:.)")?])
            .await?
            .contains(&None)
        {
            return Err(self.no_prompt(&wait));
        }
        // The shell's own first prompt may look like ours.
        let end = shell.terminal.output().end();
        shell.terminal.consume(end);
        let command = format!(
            "export PS1='{}' PS2='' PROMPT_COMMAND=''\n",
            prompt.replace('\'', r"'\''")
        );
        self.type_text(at, &command).await?;
        let wanted = compile(&format!(
            "{BEFORE_FIRST_PROMPT}{}",
            Compiled::escape(prompt)
        ))?;
        let [Some(found)] = &self.await_patterns(&mut wait, &[wanted]).await?[..] else {
            return Err(self.no_prompt(&wait));
        };
        shell.terminal.consume(found.end);
        self.record(
            at,
            Step::Ready {
                shell: self.log_id(shell),
                end: found.end,
            },
        );
        Ok(())
    }

    pub(super) async fn send(&self, at: Span, text: &str) -> Flow<()> {
        let shell = self.active_shell(at)?;
        self.record(
            at,
            Step::Send {
                shell: self.log_id(shell),
                text: Text(text),
            },
        );
        if shell.terminal.would_cut(text.as_bytes()) {
            let message = format!(
                "this line is longer than the {CANONICAL_LINE_LIMIT} bytes that a terminal takes, and the rest of it is \
                 lost; put the text in a file, or send shorter lines"
            );
            self.warn(at, message);
        }
        if let Some(command) = text
            .strip_suffix('\n')
            .filter(|command| !command.is_empty())
        {
            let mut commands = shell.commands.borrow_mut();
            commands.truncate(REMEMBERED_COMMANDS - 1);
            commands.push_front(clip(command, CANONICAL_LINE_LIMIT).into_owned());
        }
        // A command that holds the prompt may seem to show it twice more: in its echo, and in its output.
        let echoes = 2 * text
            .matches(&self.run.context.manifest.shell.prompt)
            .count();
        shell.prompts_due.update(|due| {
            due + text.matches(['\n', '\r', '\x03', '\x1a', '\x1c']).count() + echoes
        });
        self.type_text(at, text).await
    }

    pub(super) async fn type_text(&self, at: Span, text: &str) -> Flow<()> {
        let (shell, mut rest) = (self.active_shell(at)?, text.as_bytes());
        // A busy program may rightly leave input unread for long. The test's limit bounds that; a cleanup has none.
        let patience = if self.stop.is_some() {
            Duration::MAX
        } else {
            shell.settings.borrow().timeout
        };
        while !rest.is_empty() {
            let Some(sent) = self
                .wait(&mut Wait::new(at, patience), shell.terminal.send_some(rest))
                .await?
            else {
                return Err(self.runtime_error(
                    at,
                    "the terminal takes no more input: nothing reads it".to_owned(),
                ));
            };
            rest = &rest[sent?..];
        }
        Ok(())
    }

    pub(super) fn set_timeout(&self, at: Span, timeout: Timeout) -> Flow<()> {
        let (shell, duration) = (self.active_shell(at)?, self.run.duration(timeout));
        shell.settings.borrow_mut().timeout = duration;
        self.record(
            at,
            Step::Timeout {
                shell: self.log_id(shell),
                timeout_ms: duration.as_millis() as u64,
            },
        );
        Ok(())
    }

    pub(super) fn discard(&self, at: Span) -> Flow<()> {
        let shell = self.active_shell(at)?;
        let end = shell.terminal.output().end();
        shell.terminal.consume(end);
        self.record(
            at,
            Step::Discard {
                shell: self.log_id(shell),
                end,
            },
        );
        Ok(())
    }

    pub(super) fn set_fail_pattern(&self, at: Span, pattern: Option<Compiled>) -> Flow<()> {
        let shell = self.active_shell(at)?;
        let (text, regex) = (
            pattern.as_ref().map(|it| Text(it.source())),
            pattern.as_ref().is_some_and(Compiled::is_regex),
        );
        self.record(
            at,
            Step::FailPattern {
                shell: self.log_id(shell),
                pattern: text,
                regex,
            },
        );
        shell.settings.borrow_mut().fail_pattern =
            pattern.map(|pattern| Rc::new(RefCell::new(Watch::new(pattern))));
        self.check_fail_pattern(at)
    }

    pub(super) fn check_fail_pattern(&self, at: Span) -> Flow<()> {
        let Some((shell, name)) = self.shell else {
            return Ok(());
        };
        let Some(hit) = shell.hit()? else {
            return Ok(());
        };
        shell.retired.set(true);
        Err(self.fail_pattern_matched(
            at,
            &Hit {
                shell_name: name.to_owned(),
                ..hit
            },
        ))
    }

    /// Never fails, so that a teardown goes on. A fault of the host is kept for the end.
    pub(super) async fn close_shell(&self, shell: &Shell) {
        let Some(attempt) = self.run.attempt else {
            return;
        };
        shell.terminal.catch_up();
        let always = self.run.context.manifest.run.fail_patterns == FailPatterns::Always;
        if always && self.stop.is_some() {
            shell.sound(&self.run.keeper.alarm);
        }
        if !shell.retired.replace(true)
            && let Ok(Some(hit)) = shell.hit()
        {
            let text = format!(
                "fail pattern `{}` matched {:?} in shell `{}` while no statement ran there, so it failed nothing",
                hit.pattern, hit.text, shell.name
            );
            attempt
                .log
                .record(self.log_span, None, Step::Warning { text: Text(&text) });
        }
        if let Err(error) = shell.terminal.close().await {
            self.run.fault.borrow_mut().get_or_insert(error.to_string());
        }
        attempt.log.record(
            self.log_span,
            None,
            Step::Close {
                shell: self.log_id(shell),
            },
        );
    }
}
