//! The phases of a script: its body, its cleanup, and the `post_case` files.

use std::mem;

use futures_util::future::LocalBoxFuture;
use relux_engine::Stop;
use relux_model::log::SpanKind;

use super::{Flow, Halt, Interpreter};
use crate::syntax::{Op, ParsedFile, SourceLine, Statement};

/// The level of the main script. A file that it includes is at level 2, and so on.
const MAIN_LEVEL: usize = 1;

impl<'a> Interpreter<'a> {
    /// Runs the main script, and then each `post_case` file.
    pub(super) async fn run_script(&mut self, main: &'a ParsedFile) -> Flow {
        let settings = &self.script.settings;
        let case_timeout = settings.number("case_timeout");
        match (case_timeout, settings.number("suite_timeout")) {
            (None, None) => self.warn("Infinite timer".to_owned()),
            (Some(case), Some(suite)) if case > suite => {
                self.warn("case_timeout > suite_timeout".to_owned());
            }
            _ => {}
        }

        let mut ending = self.run_file(main, MAIN_LEVEL).await;
        if ending.is_ok() {
            ending = self.wind_down().await;
        }
        if ending.is_ok() {
            let took = self.attempt.log.elapsed();
            self.warn_if_risky("case_timeout", took, self.scaled(case_timeout));
        }

        for (file, number) in self.script.post_cases.iter().zip(1..) {
            self.here.file = file;
            self.here.at = SourceLine::default();
            let shell = numbered("post_case", number);
            ending = self
                .run_cleanup(ending, shell, &file.body, MAIN_LEVEL)
                .await;
        }
        ending
    }

    /// Runs the main script or an included file. `level` is how deep it is included, from 1.
    pub(super) fn run_file(
        &mut self,
        file: &'a ParsedFile,
        level: usize,
    ) -> LocalBoxFuture<'_, Flow> {
        self.here.file = file;
        self.run_with_cleanup(&file.body, level)
    }

    /// Runs the statements before any `[cleanup]`, and then, however they end, those after it.
    fn run_with_cleanup(
        &mut self,
        statements: &'a [Statement],
        level: usize,
    ) -> LocalBoxFuture<'_, Flow> {
        Box::pin(async move {
            let is_marker = |statement: &Statement| matches!(statement.op, Op::Cleanup(_));
            let Some(index) = statements.iter().position(is_marker) else {
                return self.run_statements(statements, level).await;
            };
            let marker = &statements[index];

            let mut ending = self.run_statements(&statements[..index], level).await;
            self.here.at = marker.at;
            if ending.is_ok() {
                ending = self.wind_down().await;
            }

            let shell = match &marker.op {
                // The cleanup has to run even if its name cannot be expanded.
                Op::Cleanup(Some(name)) => {
                    format!("cleanup_{}", self.expand(name).as_ref().unwrap_or(name))
                }
                _ => numbered("cleanup", level),
            };
            self.run_cleanup(ending, shell, &statements[index + 1..], level)
                .await
        })
    }

    /// Runs a cleanup or a `post_case` in a new shell, with time of its own. `so_far` is how the
    /// script has ended before it.
    async fn run_cleanup(
        &mut self,
        so_far: Flow,
        shell: String,
        body: &'a [Statement],
        level: usize,
    ) -> Flow {
        match &so_far {
            Err(Halt::Host(_)) => return so_far,
            Err(Halt::Failed(_)) => self.start_reason = "fail",
            Err(Halt::Succeeded) => self.start_reason = "success",
            Ok(()) | Err(Halt::Break(_)) => {}
        }
        self.hold_if_failed(&so_far).await;
        self.retire_shells();
        if so_far.is_err() {
            self.close_shells().await?;
        }

        let settings = &self.script.settings;
        self.captures.clear();
        self.open_group = None;
        self.default_timeout_ms = settings.number("cleanup_timeout");
        let case_timeout = self.scaled(settings.number("case_timeout"));
        let limit = case_timeout.max(self.scaled(self.default_timeout_ms));

        let outer_stop = mem::replace(&mut self.stop, Stop::default().with_limit(limit));
        let outer_span = self.enter_span(SpanKind::Cleanup, &shell, &[]);
        let was_cleaning_up = mem::replace(&mut self.is_cleaning_up, true);

        let mut ending = self.start_shell(shell).await;
        if ending.is_ok() {
            ending = self.run_with_cleanup(body, level).await;
        }
        // The main script goes on after the cleanup of an include that has not halted.
        let script_goes_on = level != MAIN_LEVEL && so_far.is_ok();
        if ending.is_ok() && !script_goes_on {
            ending = self.wind_down().await;
        }

        self.is_cleaning_up = was_cleaning_up;
        self.leave_span(outer_span);
        self.stop = outer_stop;
        self.combine_endings(so_far, ending)
    }

    /// Decides how a script has ended after a cleanup. If the cleanup has failed, that is the
    /// result, and an earlier failure becomes a warning.
    fn combine_endings(&mut self, before: Flow, cleanup: Flow) -> Flow {
        match (&before, &cleanup) {
            (Err(Halt::Failed(first)), Err(Halt::Failed(_))) => {
                self.warn_at(first.lines.clone(), first.headline("FAIL"));
                cleanup
            }
            (Err(_), Ok(()) | Err(Halt::Succeeded)) => before,
            _ => cleanup,
        }
    }
}

/// `cleanup`, `cleanup2` and so on.
fn numbered(name: &str, number: usize) -> String {
    if number == 1 {
        name.to_owned()
    } else {
        format!("{name}{number}")
    }
}
