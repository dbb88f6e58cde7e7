//! The wait before a send, until the shell's program is ready for it.

use std::time::Duration;

use relux_engine::Span;

use super::frame::{Frame, Wait};
use super::halt::Flow;

impl Frame<'_> {
    /// Waits until nothing on the active shell's terminal is working, or for `[shell] settle`.
    pub(super) async fn settle(&self, at: Span) -> Flow<()> {
        let terminal = &self.active_shell(at)?.terminal;
        if terminal.is_answered() {
            return Ok(());
        }

        let limit = self.interpreter.context.manifest.shell.settle.0;
        self.wait(
            &mut Wait::without_match(at, Duration::MAX),
            terminal.settle(limit),
        )
        .await?;
        Ok(())
    }
}
