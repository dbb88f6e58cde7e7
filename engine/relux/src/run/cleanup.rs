//! Cleanups and resets: code that runs with its owner's variables, in a shell of its own.

use std::cell::RefCell;
use std::time::Duration;

use relux_engine::{Span, Stop};
use relux_model::log::Text;
use relux_model::verdict::Failure;

use super::frame::{ActiveShell, Frame, FrameKind, Wait};
use super::halt::{Flow, Halt, HostError};
use super::interpreter::Interpreter;
use super::owners::OwnerState;
use super::shell::OpenShell;
use crate::program::{DefId, Module};
use crate::syntax::ast::{Function, Stmt};

/// How much of such a shell's output is looked through for prompts, on each side of the cursor.
const PROMPT_SEARCH: u64 = 64 << 10;

/// A shell that has shown its prompt and then nothing for this long has probably nothing left to
/// do.
const QUIET_PERIOD: Duration = Duration::from_millis(200);

/// Statements that get a shell of their own.
struct OwnShellJob<'a> {
    kind: FrameKind<'a>,
    shell_name: &'a str,
    /// The place, in the owner's module, that the log gives for the job.
    at: Span,
    /// The module that holds `body`.
    module: &'a Module,
    body: &'a [Stmt],
}

/// What ends one wait for a shell to finish its commands.
#[derive(PartialEq, Eq)]
enum WakeUp {
    /// It has printed something, or has exited.
    Changed,
    /// It has sat at its prompt for [`QUIET_PERIOD`].
    Quiet,
}

impl Interpreter<'_> {
    /// Runs the `reset` function of a warm effect.
    pub(super) async fn run_reset(
        &self,
        effect: &OwnerState,
        id: DefId,
        function: &Function,
        stop: &Stop,
    ) -> Flow<()> {
        let program = &self.context.program;
        let frame = self.outermost_frame(effect, Some(stop));
        let job = OwnShellJob {
            kind: FrameKind::Reset(program.name(id)),
            shell_name: "reset",
            at: frame.entered_at,
            module: program.module(id),
            body: &function.body,
        };
        frame.in_own_shell(effect, &job).await
    }
}

impl Frame<'_> {
    /// Runs an owner's cleanup, if it has anything to undo. A failure there is only a warning.
    pub(super) async fn clean_up(&self, state: &OwnerState) -> Result<(), HostError> {
        let Some(cleanup) = &self.definition_of(state)?.cleanup else {
            return Ok(());
        };
        if state.own_time.get().is_none() {
            return Ok(());
        }

        let job = OwnShellJob {
            kind: FrameKind::Cleanup,
            shell_name: "cleanup",
            at: cleanup.span,
            module: self.module,
            body: &cleanup.body,
        };
        match self.in_own_shell(state, &job).await {
            Ok(()) | Err(Halt::Stopped(..)) => Ok(()),
            Err(Halt::Host(fault)) => Err(fault),
            Err(Halt::Failed(failure)) => {
                let warning = cleanup_warning(self.program().name(state.id), &failure);
                let log = &self.interpreter.attempt()?.log;
                log.warn(self.log_span, None, warning);
                Ok(())
            }
        }
    }

    async fn in_own_shell(&self, state: &OwnerState, job: &OwnShellJob<'_>) -> Flow<()> {
        let owner = self.program().name(state.id);
        let frame = self.enter(job.kind, job.at, vec![("of", Text(owner))])?;
        let result = frame.open_run_and_close(owner, job).await;
        frame.leave("");
        result
    }

    async fn open_run_and_close(&self, owner: &str, job: &OwnShellJob<'_>) -> Flow<()> {
        let shell = self.spawn_shell(job.at, job.shell_name, owner).await?;
        let scope = RefCell::default();
        let frame = Frame {
            scope: &scope,
            active: Some(ActiveShell {
                shell: &shell,
                name: job.shell_name,
            }),
            ..*self
        };

        let result = frame.run_job(&shell, job).await;
        frame.close_shell(&shell).await;
        result
    }

    async fn run_job(&self, shell: &OpenShell, job: &OwnShellJob<'_>) -> Flow<()> {
        self.set_prompt(job.at).await?;
        let ready_at = shell.terminal.output().cursor();

        let in_its_module = Frame {
            module: job.module,
            ..*self
        };
        let ran = in_its_module.statements(job.body).await;
        // The commands that were sent before a failure get their time too.
        let finished = self.let_finish(job.at, shell, ready_at).await;
        ran.and(finished)
    }

    /// Lets the shell get through the commands that it was sent, for at most one match timeout.
    ///
    /// It is done once it has shown a prompt for each line, after the offset `ready_at`. Where
    /// lines were read by a program, or made up one command, that never happens. It is then asked
    /// to exit, but only once it sits at a prompt, so that no program reads that.
    async fn let_finish(&self, at: Span, shell: &OpenShell, ready_at: u64) -> Flow<()> {
        let terminal = &shell.terminal;
        let mut wait = Wait::without_match(at, self.interpreter.default_timeout());
        let mut was_asked_to_exit = false;

        while terminal.exit().is_none() && !terminal.has_ended() {
            if self.prompts_since(shell, ready_at)? >= shell.prompts_due.get() {
                break;
            }

            let may_be_asked = !was_asked_to_exit && shell.is_at_prompt(self.prompt());
            let wake_up = async {
                tokio::select! {
                    () = terminal.changed() => WakeUp::Changed,
                    Some(_) = terminal.exited() => WakeUp::Changed,
                    () = tokio::time::sleep(QUIET_PERIOD), if may_be_asked => WakeUp::Quiet,
                }
            };
            let Some(wake_up) = self.wait(&mut wait, wake_up).await? else {
                let message = "its last command was still running after one match timeout";
                return Err(self.runtime_error(at, message));
            };
            if wake_up == WakeUp::Quiet {
                was_asked_to_exit = true;
                // A shell with stopped jobs refuses the first.
                self.type_text(at, "exit\nexit\n").await?;
            }
        }
        Ok(())
    }

    /// The number of prompts in the shell's output after `offset`.
    fn prompts_since(&self, shell: &OpenShell, offset: u64) -> Flow<usize> {
        let output = shell.terminal.output();
        let consumed = output.consumed_tail((output.cursor() - offset).min(PROMPT_SEARCH));
        let pending = output.tail(PROMPT_SEARCH).map_err(Halt::host)?;
        Ok((consumed + &pending).matches(self.prompt()).count())
    }
}

fn cleanup_warning(owner: &str, failure: &Failure) -> String {
    let mut warning = format!("the cleanup of `{owner}` failed");
    if let Some(location) = &failure.location {
        warning += &format!(" at {}:{}", location.file, location.line);
    }
    warning += &format!(": {}", failure.summary);
    if let Some(note) = failure.notes.first() {
        warning += &format!(" ({note})");
    }
    warning
}
