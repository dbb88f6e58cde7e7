//! The built-in functions that use the shell.

use relux_engine::Span;
use relux_engine::manifest::HumanDuration;
use relux_model::log::{Step, Text};
use relux_terminal::Pattern as CompiledPattern;

use super::frame::{Frame, Wait};
use super::halt::Flow;
use crate::builtin::{ShellBuiltin, ZERO_IS_OK};

/// A command that prints the last command's exit status, as `::1::`.
const STATUS_PROBE: &str = "echo ::$?::\n";

/// A command that does the same, but prints nothing if the status was 0.
const FAILURE_PROBE: &str = "__RE=$(echo ::$?::) && test \"${__RE}\" != '::0::' && echo ${__RE}\n";

impl Frame<'_> {
    /// Calls one of these built-ins. `args` has the length that the table of built-ins gives it.
    pub(super) async fn shell_builtin(
        &self,
        at: Span,
        builtin: ShellBuiltin,
        args: &[String],
    ) -> Flow<String> {
        match builtin {
            ShellBuiltin::MatchPrompt => self.match_prompt(at).await,
            ShellBuiltin::MatchExitCode => self.match_exit_code(at, &args[0]).await,
            ShellBuiltin::MatchOk => {
                self.match_prompt(at).await?;
                self.match_exit_code(at, "0").await
            }
            ShellBuiltin::MatchNotOk => {
                let code = args.first().map(String::as_str);
                self.match_not_ok(at, code).await
            }
            ShellBuiltin::Key(key) => {
                self.send(at, key).await?;
                Ok(String::new())
            }
            ShellBuiltin::Sleep => {
                self.sleep(at, &args[0]).await?;
                Ok(String::new())
            }
            ShellBuiltin::Log => Ok(self.log(at, &args[0])),
            ShellBuiltin::Annotate => {
                let text = self.log(at, &args[0]);
                (self.interpreter.attempt()?.report_waiting)(text.clone());
                Ok(text)
            }
        }
    }

    fn log(&self, at: Span, text: &str) -> String {
        self.record(at, Step::Log { text: Text(text) });
        text.to_owned()
    }

    async fn sleep(&self, at: Span, duration: &str) -> Flow<()> {
        let HumanDuration(duration) = HumanDuration::parse(duration)
            .map_err(|error| self.runtime_error(at, &error.to_string()))?;
        let ms = duration.as_millis() as u64;
        self.record(at, Step::Sleep { ms });

        let never = std::future::pending::<()>();
        self.wait(&mut Wait::new(at, duration), never).await?;
        Ok(())
    }

    async fn match_prompt(&self, at: Span) -> Flow<String> {
        let prompt = CompiledPattern::literal(self.prompt());
        self.match_one(at, prompt, None).await
    }

    async fn match_exit_code(&self, at: Span, code: &str) -> Flow<String> {
        self.send(at, STATUS_PROBE).await?;
        self.expect(at, &printed_status(code), None).await?;
        self.match_prompt(at).await
    }

    async fn match_not_ok(&self, at: Span, code: Option<&str>) -> Flow<String> {
        let status = match code {
            // The probe's own echo holds `::0::`, so that would always match.
            Some("0") => return Err(self.runtime_error(at, ZERO_IS_OK)),
            Some(code) => printed_status(code),
            None => self.own_regex(at, "::[1-9][0-9]*::")?,
        };

        self.match_prompt(at).await?;
        self.send(at, FAILURE_PROBE).await?;
        self.expect(at, &status, None).await?;
        self.match_prompt(at).await
    }
}

/// The pattern for what a probe prints after a command that exited with `code`.
fn printed_status(code: &str) -> CompiledPattern {
    CompiledPattern::literal(&format!("::{code}::"))
}
