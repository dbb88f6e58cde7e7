//! The wording of failures for a command's exit status.

use relux_engine::Span;
use relux_model::verdict::{Failure, FailureKind};
use relux_terminal::Pattern as CompiledPattern;

use super::{MAX_LAST_OUTPUT, short};
use crate::run::frame::Frame;
use crate::run::halt::Halt;

impl Frame<'_> {
    /// Fails the test because a probe has answered `status`, where `pattern` was to match.
    /// `wanted` is the right status in words, and `printed` is the command's output.
    pub(in crate::run) fn wrong_status(
        &self,
        at: Span,
        pattern: &CompiledPattern,
        wanted: &str,
        status: u32,
        printed: &str,
    ) -> Halt {
        let name = self.shell_name();
        let pattern = short(pattern.source());
        // Scripts and histories know this failure as a match of the probe's answer that timed out.
        let failure = Failure {
            summary: format!("match timeout in shell '{name}': timed out waiting for {pattern}"),
            headline: format!("wrong exit status in shell `{name}`"),
            label: format!(
                "the command's exit status was {status}, expected {}",
                short(wanted)
            ),
            pattern: Some(pattern),
            last_output: end_of(printed),
            ..self.failure(at, FailureKind::MatchTimeout)
        };
        self.raise(at, failure)
    }

    /// Fails the test because the `command` of a `run_ok` has exited with another `status` than 0.
    pub(in crate::run) fn command_failed(
        &self,
        at: Span,
        command: &str,
        status: &str,
        printed: &str,
    ) -> Halt {
        let command = short(command).replace('\n', "\\n");
        let message = format!("exit status {status} from `{command}`");
        let failure = Failure {
            label: format!("the command's exit status was {status}, expected 0"),
            last_output: end_of(printed),
            ..self.runtime_failure(at, &message)
        };
        self.raise(at, failure)
    }
}

/// As much of the end of `output` as a failure holds.
fn end_of(output: &str) -> String {
    let start = output.len().saturating_sub(MAX_LAST_OUTPUT as usize);
    output[output.ceil_char_boundary(start)..].to_owned()
}
