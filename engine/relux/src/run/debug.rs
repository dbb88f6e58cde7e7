//! What the debugger, and those who attach to a held test, are shown of a frame.

use std::collections::BTreeMap;

use relux_engine::{DebugContext, Span};
use relux_model::attach::PausedState;
use relux_model::verdict::{Failure, StopCause};
use relux_terminal::{Buffer, Pattern, Search};

use super::frame::Frame;
use super::halt::{Flow, Halt};

impl Frame<'_> {
    /// Pauses before the step at `at` if a debugger asks for that. It returns false if the debugger
    /// wants the step left out.
    pub(super) async fn debugger_lets_run(&self, at: Span) -> bool {
        let Some(attempt) = self.interpreter.attempt else {
            return true;
        };
        let server = &attempt.debug_server;
        if !server.is_debugging() {
            return true;
        }
        // Boxed, so that every statement's future does not grow by a debugger's.
        Box::pin(server.before_statement(self.debug_context(at))).await
    }

    /// Keeps a test that has failed or timed out alive, if the run asks for that.
    pub(super) async fn hold_if_failed(&self, result: &Flow<()>) {
        let Some(attempt) = self.interpreter.attempt else {
            return;
        };
        let server = &attempt.debug_server;
        if !server.pauses_on_failure() {
            return;
        }

        let failure = match result {
            Err(Halt::Failed(failure)) => (**failure).clone(),
            Err(Halt::Stopped(StopCause::TestTimeout(_), at)) => Failure {
                summary: "test timeout".to_owned(),
                location: Some(at.clone()),
                ..Failure::default()
            },
            _ => return,
        };
        let context = self.debug_context(self.entered_at);
        server.after_failure(context, &failure).await;
    }

    fn debug_context(&self, at: Span) -> DebugContext {
        let shell = match (self.active, self.interpreter.attempt) {
            (Some(active), Some(attempt)) => attempt.debug_server.key_of(&active.shell.terminal),
            _ => None,
        };
        let place = PausedState {
            location: Some(self.module.source.location(at)),
            stack: self.chain().map(Frame::describe).collect(),
            variables: self.visible_values().into_iter().collect(),
            shell,
            failure: None,
        };

        let suite = self.interpreter.context;
        DebugContext {
            place,
            is_cleanup: self.stop.is_none(),
            command: vec![suite.manifest.shell.command.clone()],
            cwd: suite.cwd.clone(),
            env: self.env.clone(),
            test_pattern: try_regex,
        }
    }

    /// The variables, captures and exposed variables that this frame can read, by name.
    fn visible_values(&self) -> BTreeMap<String, String> {
        let mut values = BTreeMap::new();
        for scope in self.scopes().rev() {
            values.extend(scope.borrow().variables.clone());
        }
        for (number, capture) in self.scope.borrow().captures.iter().enumerate() {
            values.insert(number.to_string(), capture.clone());
        }
        if let Some(owner) = self.owner {
            for (alias, exports) in owner.aliases.borrow().iter() {
                for (name, value) in &exports.variables {
                    values.insert(format!("{alias}.{name}"), value.clone());
                }
            }
        }
        values
    }
}

/// The groups that `<? regex` would capture in `output`. The error is text for the debugger's user.
fn try_regex(regex: &str, output: &Buffer) -> Result<Option<Vec<String>>, String> {
    let pattern = Pattern::regex(regex).map_err(|error| error.to_string())?;
    let mut search = Search::new(pattern, output);
    let Some(place) = search.find(output).map_err(|error| error.to_string())? else {
        return Ok(None);
    };
    let groups = search.pattern().captures(output, place);
    groups.map(Some).map_err(|error| error.to_string())
}
