//! What the debugger, and those who attach to a held script, are shown of the script.

use std::collections::BTreeMap;

use relux_engine::DebugContext;
use relux_model::attach::PausedState;
use relux_terminal::Buffer;

use super::{Flow, Halt, Interpreter};
use crate::bytes;
use crate::pattern::{Pattern, PatternError};

impl Interpreter<'_> {
    /// Pauses for the debugger, if there is one. Returns false if the debugger wants the present
    /// statement left out.
    pub(super) async fn debugger_lets_run(&self) -> bool {
        let server = &self.attempt.debug_server;
        if !server.is_debugging() {
            return true;
        }
        Box::pin(server.before_statement(self.debug_context())).await
    }

    /// Keeps a failed script's shells for inspection, if the run asks for that.
    pub(super) async fn hold_if_failed(&self, so_far: &Flow) {
        let server = &self.attempt.debug_server;
        if let Err(Halt::Failed(failure)) = so_far
            && server.pauses_on_failure()
        {
            Box::pin(server.after_failure(self.debug_context(), &failure.report)).await;
        }
    }

    fn debug_context(&self) -> DebugContext {
        let shell = self.active.map(|shell| &self.shells[shell]);
        let place = PausedState {
            location: Some(self.here.file.source.location(self.here.at.span)),
            stack: self.here.stack.iter().rev().cloned().collect(),
            variables: self.visible_variables().into_iter().collect(),
            shell: shell.and_then(|shell| self.attempt.debug_server.key_of(&shell.terminal)),
            failure: None,
        };

        let settings = &self.script.settings;
        let mut command = vec![settings.text("shell_cmd").to_owned()];
        command.extend(settings.shell_args().into_iter().map(str::to_owned));
        DebugContext {
            place,
            is_cleanup: self.is_cleaning_up,
            command,
            cwd: self.context.folder.clone(),
            env: self.shell_env(),
            test_pattern: |regex, output| {
                test_pattern(regex, output).map_err(|error| error.to_string())
            },
        }
    }

    /// The script's variables, where those of an inner scope hide those of an outer one.
    fn visible_variables(&self) -> BTreeMap<String, String> {
        let mut variables = BTreeMap::from_iter(self.globals.clone());
        if let Some(shell) = self.active {
            variables.extend(self.shells[shell].locals.clone());
        }
        variables.extend(self.my_variables.clone());
        for (index, capture) in self.captures.iter().enumerate() {
            if let Some(text) = capture {
                variables.insert((index + 1).to_string(), text.clone());
            }
        }
        variables
    }
}

/// Tries a regex on the unread output. Returns the text of its match, and then that of each group.
fn test_pattern(regex: &str, output: &Buffer) -> Result<Option<Vec<String>>, PatternError> {
    let pattern = Pattern::regex(regex)?;
    let Some(found) = pattern.find(output, output.cursor()..output.end())? else {
        return Ok(None);
    };

    let mut texts = vec![bytes::to_text(&output.read(found.clone())?)];
    for group in pattern.captures(output, found)?.into_iter().skip(1) {
        texts.push(match group {
            Some(range) => bytes::to_text(&output.read(range)?),
            None => String::new(),
        });
    }
    Ok(Some(texts))
}
