//! The built-in functions that use the shell.

mod run_ok;
mod status;
mod transcript;

use relux_engine::Span;
use relux_engine::manifest::HumanDuration;
use relux_model::log::{Step, Text};
use relux_terminal::Pattern as CompiledPattern;

use super::frame::{Frame, Wait};
use super::halt::Flow;
use crate::builtin::ShellBuiltin;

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
            ShellBuiltin::RunOk => Box::pin(self.run_ok(at, &args[0])).await,
            ShellBuiltin::MatchScreen => self.match_screen(at, &args[0]).await,
            ShellBuiltin::Press => self.press(at, &args[0]).await,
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
        let mut wait = Wait::without_match(at, duration);
        self.wait(&mut wait, never).await?;
        Ok(())
    }

    async fn match_prompt(&self, at: Span) -> Flow<String> {
        let prompt = CompiledPattern::literal(self.prompt());
        self.match_one(at, prompt, None).await
    }
}
