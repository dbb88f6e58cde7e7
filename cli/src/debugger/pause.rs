//! What happens when a test pauses, and how it is sent on.

use anyhow::{Context, Result};
use relux_client::attach::AttachSession;
use relux_model::attach::{DebugRequest, PausedState, StepMode};

use super::{Debugger, Dialect, say};

/// The source that is shown round a place which the user has not just seen.
const LINES_BEFORE: usize = 2;
const LINES_AROUND: usize = 7;

impl Debugger<'_> {
    /// Where the test stands, for a command that needs it to be paused.
    pub(super) fn paused_state(&self) -> Result<&PausedState> {
        self.paused
            .as_ref()
            .context("the test is running; `attach` pauses it")
    }

    /// Sends the test on if the user has asked for that, and else shows where it stands.
    pub(super) async fn on_pause(
        &mut self,
        session: &mut AttachSession,
        state: PausedState,
        test_id: &str,
    ) -> Result<()> {
        let file = state.location.as_ref().map_or("", |at| &at.file).to_owned();
        let line = state.location.as_ref().map_or(0, |at| at.line);
        let is_new_test = std::mem::take(&mut self.is_new_test);
        if is_new_test {
            let outermost = state
                .stack
                .last()
                .map_or(&file, |frame| &frame.location.file);
            self.sources.main = outermost.clone();
            self.input.put_first(&self.opening);
        }

        let has_failed = state.failure.is_some();
        let is_at_breakpoint = !has_failed && self.breakpoints.take_hit(&state);
        if self.wants_to_quit {
            return self.go(session, StepMode::Quit).await;
        }
        let stops_for_new_test = is_new_test && self.dialect == Dialect::Lux;
        let was_running_freely = self.step_mode == StepMode::Continue && !stops_for_new_test;
        if was_running_freely && !is_at_breakpoint && !has_failed {
            if self.traces {
                let statement = self.sources.list(&file, line, 1, None)?;
                say(&format!("{file}:{}", statement.trim_start()));
            }
            return self.go(session, StepMode::Continue).await;
        }

        let has_jumped = is_new_test || was_running_freely || file != self.sources.present;
        if let Some(failure) = &state.failure {
            say(&format!("Failed at \"{file}:{line}\": {failure}"));
            say("Its cleanup runs once you continue.");
        } else if has_jumped || is_at_breakpoint {
            if is_new_test && self.dialect == Dialect::Relux {
                say(&format!("Test {test_id}"));
            }
            say(&format!("Break at \"{file}:{line}\""));
        }

        self.paused = Some(state);
        self.next_listed = None;
        self.sources.present = file.clone();
        let listing = if has_jumped || has_failed {
            self.sources.list(
                &file,
                line.saturating_sub(LINES_BEFORE),
                LINES_AROUND,
                Some(line),
            )
        } else {
            self.sources.list(&file, line, 1, Some(line))
        };
        say(&listing?);
        Ok(())
    }

    /// Lets the test run.
    pub(super) async fn go(&mut self, session: &mut AttachSession, mode: StepMode) -> Result<()> {
        self.paused = None;
        self.step_mode = mode.clone();
        let motion = match mode {
            StepMode::Continue if self.traces => StepMode::Next,
            other => other,
        };
        let breakpoints = self.breakpoints.for_the_test();
        session
            .ask(&DebugRequest::Go {
                motion,
                breakpoints,
            })
            .await?;
        Ok(())
    }
}
