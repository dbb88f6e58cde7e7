//! What the debugger, and the visitors of a held script, are shown of it.

use std::collections::BTreeMap;

use relux_engine::DebugContext;
use relux_model::attach::PausedState;
use relux_terminal::Buffer;

use super::{Case, Flow, Halt};
use crate::bytes;
use crate::pattern::Pattern;

impl Case<'_> {
    /// Returns false if the debugger wants the present statement left out.
    pub(super) async fn may_run(&self) -> bool {
        let debug_server = &self.attempt.debug_server;
        !debug_server.is_debugging() || Box::pin(debug_server.before_statement(self.scene())).await
    }

    pub(super) async fn linger_if_failed(&self, so_far: &Flow) {
        if let (Err(Halt::Failed(mishap)), true) =
            (so_far, self.attempt.debug_server.cares_for_failure())
        {
            Box::pin(
                self.attempt
                    .debug_server
                    .after_failure(self.scene(), &mishap.failure),
            )
            .await;
        }
    }

    fn scene(&self) -> DebugContext {
        let (shell, settings) = (
            self.active.map(|shell| &self.shells[shell]),
            &self.script.settings,
        );
        let scopes = [&self.globals]
            .into_iter()
            .chain(shell.map(|shell| &shell.locals))
            .chain([&self.mine]);
        let captures = self
            .captures
            .iter()
            .zip(1..)
            .filter_map(|(it, number)| Some((number.to_string(), it.clone()?)));
        let variables = BTreeMap::from_iter(
            scopes
                .flatten()
                .map(|(name, value)| (name.clone(), value.clone()))
                .chain(captures),
        );
        let place = PausedState {
            location: Some(self.here.file.source.location(self.here.at.span)),
            stack: self.here.stack.iter().rev().cloned().collect(),
            variables: variables.into_iter().collect(),
            shell: shell.and_then(|shell| self.attempt.debug_server.key_of(&shell.terminal)),
            failure: None,
        };
        let command = [settings.text("shell_cmd")]
            .into_iter()
            .chain(settings.shell_args())
            .map(str::to_owned)
            .collect();
        DebugContext {
            place,
            is_cleanup: self.is_cleaning_up,
            command,
            cwd: self.folder.into(),
            env: self.shell_env(),
            trial,
        }
    }
}

fn trial(regex: &str, output: &Buffer) -> Result<Option<Vec<String>>, String> {
    let pattern = Pattern::regex(regex)?;
    let Some(found) = pattern.find(output, output.cursor()..output.end())? else {
        return Ok(None);
    };
    let groups = [Some(found.clone())]
        .into_iter()
        .chain(pattern.groups(output, found)?.into_iter().skip(1));
    Ok(Some(
        groups
            .map(|group| bytes::to_text(&output.read(group.unwrap_or(0..0)).unwrap_or_default()))
            .collect(),
    ))
}
