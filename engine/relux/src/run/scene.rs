//! What the debugger, and the visitors of a held test, are shown of a frame.

use std::collections::BTreeMap;

use relux_engine::{DebugContext, Span};
use relux_model::attach::PausedState;
use relux_model::verdict::{Failure, StopCause};
use relux_terminal::{Buffer, Pattern, Search};

use super::frame::Frame;
use super::{Flow, Halt};

impl Frame<'_> {
    /// Returns false if the debugger wants what is at `at` left out.
    pub(super) async fn may_run(&self, at: Span) -> bool {
        match self
            .run
            .attempt
            .map(|attempt| &attempt.debug_server)
            .filter(|it| it.is_debugging())
        {
            Some(debug_server) => Box::pin(debug_server.before_statement(self.scene(at))).await,
            None => true,
        }
    }

    pub(super) async fn linger_if_failed(&self, result: &Flow<()>) {
        let Some(debug_server) = self
            .run
            .attempt
            .map(|it| &it.debug_server)
            .filter(|it| it.cares_for_failure())
        else {
            return;
        };
        let failure = match result {
            Err(Halt::Failed(failure)) => (**failure).clone(),
            Err(Halt::Stopped(StopCause::TestTimeout(_), at)) => Failure {
                summary: "test timeout".to_owned(),
                location: Some(at.clone()),
                ..Failure::default()
            },
            _ => return,
        };
        debug_server
            .after_failure(self.scene(self.entered_at.1), &failure)
            .await;
    }

    fn scene(&self, at: Span) -> DebugContext {
        let mut variables = BTreeMap::new();
        self.scopes()
            .rev()
            .for_each(|scope| variables.extend(scope.borrow().variables.clone()));
        variables.extend(
            self.scope
                .borrow()
                .captures
                .iter()
                .enumerate()
                .map(|(number, it)| (number.to_string(), it.clone())),
        );
        for (alias, exports) in self
            .owner
            .iter()
            .flat_map(|owner| owner.aliases.borrow().clone())
        {
            variables.extend(
                exports
                    .variables
                    .iter()
                    .map(|(name, value)| (format!("{alias}.{name}"), value.clone())),
            );
        }
        let place = PausedState {
            location: Some(self.module.source.location(at)),
            stack: self.chain().map(Frame::describe).collect(),
            variables: variables.into_iter().collect(),
            shell: self
                .shell
                .zip(self.run.attempt)
                .and_then(|((shell, _), it)| it.debug_server.key_of(&shell.terminal)),
            failure: None,
        };
        let (command, cwd) = (
            vec![self.run.context.manifest.shell.command.clone()],
            self.run.context.cwd.clone(),
        );
        DebugContext {
            place,
            is_cleanup: self.stop.is_none(),
            command,
            cwd,
            env: self.env.clone(),
            trial,
        }
    }
}

fn trial(regex: &str, output: &Buffer) -> Result<Option<Vec<String>>, String> {
    let mut search = Search::new(
        Pattern::regex(regex).map_err(|error| error.to_string())?,
        output,
    );
    let found = search.find(output).and_then(|found| {
        found
            .map(|it| search.pattern().captures(output, it))
            .transpose()
    });
    found.map_err(|error| error.to_string())
}
