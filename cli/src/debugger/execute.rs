//! What each command does.

use std::path::Path;

use anyhow::{Context, Result, bail};
use relux_client::attach::{AttachError, AttachSession, find_shell};
use relux_model::attach::{DebugRequest, DebugResponse, StepMode};

use super::breakpoints::BreakpointKind;
use super::commands::{self, Verb, abbreviated};
use super::sources::SourceLine;
use super::{Debugger, Dialect, say};

const DEFAULT_FILE: &str = "lux.debug";
const DEFAULT_LINES: usize = 10;

/// The last argument of `break`. `None` deletes the breakpoint.
const BREAKPOINT_KINDS: [(&str, Option<BreakpointKind>); 4] = [
    ("normal", Some(BreakpointKind::Normal)),
    ("temporary", Some(BreakpointKind::Temporary)),
    ("delete", None),
    ("skip", Some(BreakpointKind::Skip)),
];

impl Debugger<'_> {
    /// Carries out one typed line. An empty one repeats the last.
    pub(super) async fn execute_command(
        &mut self,
        session: &mut AttachSession,
        line: &str,
    ) -> Result<()> {
        if self.is_typing_into_a_shell() {
            return self.type_line(session, line).await;
        }
        let is_repeat = line.trim().is_empty();
        if !is_repeat {
            self.last_command = line.to_owned();
        }
        let line = self.last_command.clone();
        let (verb, text) = commands::parse(&line)?;
        let mut words = text.split_whitespace();
        let first = words.next();
        let second = words.next();

        match verb {
            Verb::Attach if self.paused.is_some() => say("The test is paused already."),
            Verb::Attach | Verb::Next => self.go(session, StepMode::Next).await?,
            Verb::Over => self.go(session, StepMode::Over).await?,
            Verb::Skip => {
                let until = first.map(|line| self.sources.statement(line)).transpose()?;
                self.go(session, StepMode::Skip { until }).await?;
            }
            Verb::Continue => {
                if let Some(line) = first {
                    let location = self.sources.statement(line)?;
                    self.breakpoints.set(location, BreakpointKind::Temporary);
                }
                self.go(session, StepMode::Continue).await?;
            }
            Verb::Quit => {
                self.wants_to_quit = match first {
                    Some(scope) => abbreviated(scope, &[("case", false), ("suite", true)])?,
                    None => self.dialect == Dialect::Relux,
                };
                self.go(session, StepMode::Quit).await?;
            }
            Verb::Break => self.change_breakpoint(first, second)?,
            // A repeat goes on from where the last listing ended.
            Verb::List if is_repeat => self.list(first, None)?,
            Verb::List => self.list(first, second)?,
            Verb::Variables => self.show_variables(first)?,
            Verb::Where => self.show_stack()?,
            Verb::Shell => match first {
                Some(name) => self.connect(session, name, second).await?,
                None => self.list_shells(session).await?,
            },
            Verb::Unread => self.show_unread(session, first).await?,
            Verb::Send => self.send(session, self.expand(text) + "\n").await?,
            Verb::SendBare => self.send(session, self.expand(text)).await?,
            Verb::Discard => {
                let shell = self.shell()?;
                session.ask(&DebugRequest::Discard { shell }).await?;
                say("The unread output is dropped.");
            }
            Verb::Match => {
                let shell = self.shell()?;
                let pattern = self.expand(text);
                show_answer(session, &DebugRequest::Try { shell, pattern }).await?;
            }
            Verb::Tail => {
                // Lux's word for the format may stand before the count.
                let mut rest = second.into_iter().chain(words);
                let lines = rest.find(|word| word.starts_with(char::is_numeric));
                self.tail(session, first, lines).await?;
            }
            Verb::Progress => self.set_progress(first)?,
            Verb::Save => {
                let file = file_argument(text);
                std::fs::write(file, self.breakpoints.to_commands())
                    .with_context(|| format!("cannot write {file}"))?;
                say(&format!("Saved to {file}."));
            }
            Verb::Load => self.input.load(Path::new(file_argument(text)))?,
            Verb::Help => say(&commands::help(text.trim())?),
            Verb::Trace => bail!("TRACE concerns only Lux's Erlang system, and this is not one"),
        }
        Ok(())
    }

    /// Puts the test's variables in for each `${NAME}`.
    fn expand(&self, text: &str) -> String {
        let mut text = text.to_owned();
        for (name, value) in self.paused.iter().flat_map(|state| &state.variables) {
            text = text.replace(&format!("${{{name}}}"), value);
        }
        text
    }

    fn change_breakpoint(&mut self, line: Option<&str>, kind: Option<&str>) -> Result<()> {
        let Some(line) = line else {
            if self.breakpoints.is_empty() {
                say("No breakpoints.");
            }
            say(&self.breakpoints.to_commands());
            return Ok(());
        };
        let location = self.sources.statement(line)?;
        match abbreviated(kind.unwrap_or("normal"), &BREAKPOINT_KINDS)? {
            Some(kind) => self.breakpoints.set(location, kind),
            None => self.breakpoints.delete(&location)?,
        }
        Ok(())
    }

    fn list(&mut self, first: Option<&str>, second: Option<&str>) -> Result<()> {
        // A first argument that is no count is a line.
        let (count, line) = match count(first) {
            Ok(count) => (count, second),
            Err(_) => (DEFAULT_LINES, first),
        };
        let here = self.paused_state()?.location.clone();
        let given = line.map(|line| self.sources.line(line)).transpose()?;
        let from = match (given, self.next_listed.take()) {
            (Some(given), _) => SourceLine {
                file: given.file.context("give a file and a line")?,
                line: given.line,
            },
            (None, Some(next)) => next,
            (None, None) => SourceLine {
                file: self.sources.present.clone(),
                line: here.as_ref().map_or(1, |at| at.line),
            },
        };

        let mark = here.filter(|at| at.file == from.file).map(|at| at.line);
        let listing = self.sources.list(&from.file, from.line, count, mark)?;
        say(&format!("File {}:\n{listing}", from.file));
        self.next_listed = Some(SourceLine {
            line: from.line.saturating_add(count),
            ..from
        });
        Ok(())
    }

    fn show_variables(&self, wanted: Option<&str>) -> Result<()> {
        let mut lines = String::new();
        for (name, value) in &self.paused_state()?.variables {
            if wanted.is_none_or(|wanted| wanted == name) {
                lines += &format!("{name} = {value:?}\n");
            }
        }
        say(if lines.is_empty() {
            "No such variable is set here."
        } else {
            &lines
        });
        Ok(())
    }

    fn show_stack(&self) -> Result<()> {
        let state = self.paused_state()?;
        if let Some(at) = &state.location {
            say(&format!("at {}:{}", at.file, at.line));
        }
        for frame in &state.stack {
            let at = &frame.location;
            say(&format!("{} at {}:{}", frame.what, at.file, at.line));
        }
        Ok(())
    }

    async fn show_unread(&self, session: &mut AttachSession, name: Option<&str>) -> Result<()> {
        let shell = match name {
            Some(name) => find_shell(session.shells(&DebugRequest::Shells).await?, name)?.key,
            None => self.shell()?,
        };
        show_answer(session, &DebugRequest::Unread { shell }).await
    }

    /// With no `level`, it toggles.
    fn set_progress(&mut self, level: Option<&str>) -> Result<()> {
        let levels = ["silent", "summary", "brief", "doc", "compact", "verbose"];
        self.traces = match level {
            Some(word) => {
                let level = abbreviated(word, &levels.map(|name| (name, name)))?;
                matches!(level, "compact" | "verbose")
            }
            None => !self.traces,
        };
        say(if self.traces {
            "Each statement is shown as it runs."
        } else {
            "Statements are not shown."
        });
        Ok(())
    }

    /// Shows the end of the log with this `number`, or else lists the logs and marks those that
    /// have grown.
    async fn tail(
        &mut self,
        session: &mut AttachSession,
        number: Option<&str>,
        lines: Option<&str>,
    ) -> Result<()> {
        let DebugResponse::Logs(logs) = session.ask(&DebugRequest::Logs).await? else {
            bail!(AttachError::UnexpectedAnswer);
        };
        let Some(number) = number else {
            for (log @ (name, _size), number) in logs.iter().zip(1..) {
                let mark = if self.listed_logs.contains(log) {
                    ' '
                } else {
                    '*'
                };
                say(&format!("{mark} {number} {name}"));
            }
            self.listed_logs = logs;
            return Ok(());
        };
        let index = number
            .parse::<usize>()
            .ok()
            .and_then(|number| number.checked_sub(1));
        let (file, _size) = index
            .and_then(|index| logs.into_iter().nth(index))
            .context("there is no such log; `tail` lists them")?;
        say(&format!("The end of {file}:"));
        let lines = count(lines)?;
        show_answer(session, &DebugRequest::Tail { file, lines }).await
    }
}

/// A number of lines.
fn count(word: Option<&str>) -> Result<usize> {
    match word {
        Some("infinity") => Ok(usize::MAX),
        Some(word) => word
            .parse()
            .ok()
            .with_context(|| format!("`{word}` is not a count")),
        None => Ok(DEFAULT_LINES),
    }
}

fn file_argument(text: &str) -> &str {
    match text.trim() {
        "" => DEFAULT_FILE,
        given => given,
    }
}

/// Makes a request that is answered with text, and shows that.
async fn show_answer(session: &mut AttachSession, request: &DebugRequest) -> Result<()> {
    match session.ask(request).await? {
        DebugResponse::Text(text) if text.is_empty() => say("(nothing)"),
        DebugResponse::Text(text) => say(&text),
        _ => bail!(AttachError::UnexpectedAnswer),
    }
    Ok(())
}
