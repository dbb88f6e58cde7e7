//! Cleanups and resets: code that runs with its owner's variables, in a shell of its own.

use std::cell::RefCell;
use std::time::Duration;

use relux_engine::Span;
use relux_model::log::Text;

use super::frame::{Frame, Wait, What};
use super::owners::OwnerState;
use super::{Flow, Halt};
use crate::program::Module;
use crate::syntax::ast::Stmt;

/// How much of such a shell's output is looked through for prompts, on each side of the cursor.
const PROMPT_SEARCH: u64 = 64 << 10;

/// A shell that has shown its prompt and then nothing for this long has probably nothing left to do.
const QUIET: Duration = Duration::from_millis(200);

impl Frame<'_> {
    /// A failure is only a warning.
    pub(super) async fn clean_up(&self, state: &OwnerState) -> Flow<()> {
        let Some(cleanup) = self
            .definition_of(state)?
            .cleanup
            .as_ref()
            .filter(|_| state.own_time.get().is_some())
        else {
            return Ok(());
        };
        let result = self
            .in_own_shell(
                state,
                What::Cleanup,
                cleanup.span,
                self.module,
                &cleanup.body,
            )
            .await;
        if let Err(Halt::Failed(failure)) = &result {
            let owner = &self.run.context.program.definition(state.id).name.text;
            let line = failure
                .location
                .as_ref()
                .map_or(String::new(), |it| format!(" at {}:{}", it.file, it.line));
            let why = failure
                .notes
                .first()
                .map_or(String::new(), |note| format!(" ({note})"));
            self.run.attempt()?.log.warn(
                self.log_span,
                None,
                format!(
                    "the cleanup of `{owner}` failed{line}: {}{why}",
                    failure.summary
                ),
            );
        }
        result
    }

    /// `at` is in this frame's module, and `body` in `module`.
    pub(super) async fn in_own_shell(
        &self,
        state: &OwnerState,
        what: What<'_>,
        at: Span,
        module: &Module,
        body: &[Stmt],
    ) -> Flow<()> {
        let owner = &self.run.context.program.definition(state.id).name.text;
        let name = if matches!(what, What::Cleanup) {
            "cleanup"
        } else {
            "reset"
        };
        let frame = self.enter(what, at, vec![("of", Text(owner))])?;
        let result = async {
            let (shell, scope) = (
                frame.spawn_shell(at, name, owner).await?,
                RefCell::default(),
            );
            let frame = Frame {
                scope: &scope,
                shell: Some((&shell, name)),
                ..frame
            };
            let ran = async {
                frame.greet(at).await?;
                let ready_at = shell.terminal.output().cursor();
                let ran = Frame { module, ..frame }.statements(body).await;
                ran.and(frame.let_finish(at, ready_at).await)
            };
            let ran = ran.await;
            frame.close_shell(&shell).await;
            ran
        };
        let result = result.await;
        frame.leave("");
        result
    }

    /// Lets the shell get through the commands that it was sent, for at most one match timeout.
    ///
    /// It is done once it has shown a prompt for each line, after the offset `ready_at`. Where lines were read by a
    /// program, or made up one command, that never happens. It is then asked to exit, but only once it sits at a prompt,
    /// so that no program reads that.
    async fn let_finish(&self, at: Span, ready_at: u64) -> Flow<()> {
        let (shell, prompt) = (
            self.active_shell(at)?,
            &self.run.context.manifest.shell.prompt,
        );
        let (terminal, mut wait) = (&shell.terminal, Wait::new(at, self.run.default_timeout()));
        let mut was_asked = false;
        while terminal.exit().is_none() && !terminal.has_ended() {
            let consumed = (terminal.output().cursor() - ready_at).min(PROMPT_SEARCH);
            let recent = terminal.output().consumed_tail(consumed)
                + &terminal.output().tail(PROMPT_SEARCH)?;
            if recent.matches(prompt).count() >= shell.prompts_due.get() {
                break;
            }
            let is_at_prompt = !was_asked && shell.is_at_prompt(prompt);
            let quiet = async {
                tokio::select! {
                    () = terminal.changed() => false,
                    Some(_) = terminal.exited() => false,
                    () = tokio::time::sleep(QUIET), if is_at_prompt => true,
                }
            };
            match self.wait(&mut wait, quiet).await? {
                Some(false) => {}
                Some(true) => {
                    was_asked = true;
                    // A shell with stopped jobs refuses the first.
                    self.type_text(at, "exit\nexit\n").await?;
                }
                None => {
                    return Err(self.runtime_error(
                        at,
                        "its last command was still running after one match timeout".to_owned(),
                    ));
                }
            }
        }
        Ok(())
    }
}
