//! What each command does.

use std::path::Path;

use anyhow::{Context, Result, bail};
use relux_model::attach::{
    Breakpoint, BreakpointLocation, DebugRequest, DebugResponse, Offset, PausedState, ShellKey,
    StepMode,
};

use super::commands::{self, Verb, abbreviated};
use super::{Connected, Debugger, Dialect, say, sources};
use relux_client::attach::{AttachSession, find_shell};

const DEFAULT_FILE: &str = "lux.debug";
const DEFAULT_LINES: usize = 10;

/// Ends the foreground mode.
const QUOTES: &str = "\"\"\"";

#[derive(Clone, Copy, PartialEq)]
enum Lasting {
    Normal,
    Temporary,
    Delete,
    Skip,
}

const LASTINGS: [(&str, Lasting); 4] = [
    ("normal", Lasting::Normal),
    ("temporary", Lasting::Temporary),
    ("delete", Lasting::Delete),
    ("skip", Lasting::Skip),
];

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

impl Debugger<'_> {
    pub(super) async fn obey(&mut self, visit: &mut AttachSession, line: &str) -> Result<()> {
        if let Some(connected) = self.connected.as_mut().filter(|it| it.is_foreground) {
            connected.is_foreground = !line.starts_with(QUOTES);
            return if connected.is_foreground {
                self.send(visit, format!("{line}\n")).await
            } else {
                Ok(())
            };
        }
        let is_repeat = line.trim().is_empty();
        if !is_repeat {
            self.last_command = line.to_owned();
        }
        let line = self.last_command.clone();
        let (verb, text) = commands::parse(&line)?;
        let mut words = text.split_whitespace();
        let (first, second) = (words.next(), words.next());
        match verb {
            Verb::Attach if self.place.is_some() => say("The test is paused already."),
            Verb::Attach | Verb::Next => self.go(visit, StepMode::Next).await?,
            Verb::Over => self.go(visit, StepMode::Over).await?,
            Verb::Skip => {
                let until = first.map(|line| self.sources.statement(line)).transpose()?;
                self.go(visit, StepMode::Skip { until }).await?;
            }
            Verb::Continue => {
                if let Some(line) = first {
                    self.set_breakpoint(self.sources.statement(line)?, Lasting::Temporary)?;
                }
                self.go(visit, StepMode::Continue).await?;
            }
            Verb::Quit => {
                let scope = first
                    .map(|word| abbreviated(word, [("case", false), ("suite", true)]))
                    .transpose()?;
                self.wants_to_quit = scope.unwrap_or(self.manner == Dialect::Relux);
                self.go(visit, StepMode::Quit).await?;
            }
            Verb::Break => match first {
                Some(line) => self.set_breakpoint(
                    self.sources.statement(line)?,
                    abbreviated(second.unwrap_or("normal"), LASTINGS)?,
                )?,
                None if self.breakpoints.is_empty() => say("No breakpoints."),
                None => say(&self.saved()),
            },
            Verb::List => self.list(first, second.filter(|_| !is_repeat))?,
            Verb::Variables => {
                let shown = self
                    .place()?
                    .variables
                    .iter()
                    .filter(|(name, _)| first.is_none_or(|it| it == name));
                let lines: String = shown
                    .map(|(name, value)| format!("{name} = {value:?}\n"))
                    .collect();
                say(if lines.is_empty() {
                    "No such variable is set here."
                } else {
                    &lines
                });
            }
            Verb::Where => {
                let PausedState {
                    location, stack, ..
                } = self.place()?;
                location
                    .iter()
                    .for_each(|at| say(&format!("at {}:{}", at.file, at.line)));
                stack.iter().for_each(|it| {
                    say(&format!(
                        "{} at {}:{}",
                        it.what, it.location.file, it.location.line
                    ))
                });
            }
            Verb::Shell => self.connect(visit, first, second).await?,
            Verb::Unread => self.show_unread(visit, first).await?,
            Verb::Send => self.send(visit, format!("{}\n", self.expand(text))).await?,
            Verb::SendBare => self.send(visit, self.expand(text)).await?,
            Verb::Discard => visit
                .ask(&DebugRequest::Discard {
                    shell: self.shell()?,
                })
                .await
                .map(|_| say("The unread output is dropped."))?,
            Verb::Match => show_text(
                visit
                    .ask(&DebugRequest::Try {
                        shell: self.shell()?,
                        pattern: self.expand(text),
                    })
                    .await?,
            ),
            Verb::Tail => {
                self.tail(
                    visit,
                    first,
                    text.split_whitespace()
                        .skip(1)
                        .find(|it| it.starts_with(char::is_numeric)),
                )
                .await?
            }
            Verb::Progress => {
                let levels = ["silent", "summary", "brief", "doc", "compact", "verbose"]
                    .map(|it| (it, matches!(it, "compact" | "verbose")));
                self.traces = first.map_or(Ok(!self.traces), |word| abbreviated(word, levels))?;
                say(if self.traces {
                    "Each statement is shown as it runs."
                } else {
                    "Statements are not shown."
                });
            }
            Verb::Save => {
                let file = Some(text.trim())
                    .filter(|it| !it.is_empty())
                    .unwrap_or(DEFAULT_FILE);
                std::fs::write(file, self.saved())
                    .with_context(|| format!("cannot write {file}"))?;
                say(&format!("Saved to {file}."));
            }
            Verb::Load => self.input.load(Path::new(
                Some(text.trim())
                    .filter(|it| !it.is_empty())
                    .unwrap_or(DEFAULT_FILE),
            ))?,
            Verb::Help => say(&commands::help(text.trim())?),
            Verb::Trace => bail!("TRACE concerns only Lux's Erlang system, and this is not one"),
        }
        Ok(())
    }

    fn place(&self) -> Result<&PausedState> {
        self.place
            .as_ref()
            .context("the test is running; `attach` pauses it")
    }

    fn shell(&self) -> Result<ShellKey> {
        let connected = self.connected.as_ref().map(|it| it.shell.key);
        connected
            .or(self.place()?.shell)
            .context("no shell is active here; `shell NAME` picks one")
    }

    fn expand(&self, text: &str) -> String {
        let variables = self.place.iter().flat_map(|place| &place.variables);
        variables.fold(text.to_owned(), |text, (name, value)| {
            text.replace(&format!("${{{name}}}"), value)
        })
    }

    fn set_breakpoint(&mut self, spot: BreakpointLocation, lasting: Lasting) -> Result<()> {
        let (name, known) = (
            sources::name(&spot),
            self.breakpoints.iter().position(|(it, _)| it.spot == spot),
        );
        let earlier = known.map(|known| self.breakpoints.remove(known));
        let what = match lasting {
            Lasting::Delete => {
                return earlier
                    .map(|_| say(&format!("Delete breakpoint at \"{name}\"")))
                    .context("there is no breakpoint there");
            }
            Lasting::Normal => "",
            Lasting::Temporary => "temporary ",
            Lasting::Skip => "skipping ",
        };
        // Running to a line does not cost the breakpoint that is there.
        let is_temporary = lasting == Lasting::Temporary && earlier.is_none_or(|(_, was)| was);
        self.breakpoints.push((
            Breakpoint {
                spot,
                skips: lasting == Lasting::Skip,
            },
            is_temporary,
        ));
        say(&format!("Set {what}breakpoint at \"{name}\""));
        Ok(())
    }

    fn saved(&self) -> String {
        let command = |(Breakpoint { spot, skips }, is_temporary): &(Breakpoint, bool)| {
            let lasting = if *skips {
                " skip"
            } else if *is_temporary {
                " temporary"
            } else {
                ""
            };
            format!("break {}{lasting}\n", sources::name(spot))
        };
        self.breakpoints.iter().map(command).collect()
    }

    fn list(&mut self, first: Option<&str>, second: Option<&str>) -> Result<()> {
        // A lone argument that is no count is a line.
        let (count, line) = count(first).map_or((DEFAULT_LINES, first), |count| (count, second));
        let here = self.place()?.location.clone();
        let (file, from) = match (
            line.map(|line| self.sources.line(line)).transpose()?,
            self.listed.take(),
        ) {
            (Some(spot), _) => (spot.file.context("give a file and a line")?, spot.line),
            (None, Some(next)) => next,
            (None, None) => (
                self.sources.present.clone(),
                here.as_ref().map_or(1, |at| at.line),
            ),
        };
        let mark = here.filter(|at| at.file == file).map(|at| at.line);
        say(&format!(
            "File {file}:\n{}",
            self.sources.list(&file, from, count, mark)?
        ));
        self.listed = Some((file, from.saturating_add(count)));
        Ok(())
    }

    async fn connect(
        &mut self,
        visit: &mut AttachSession,
        name: Option<&str>,
        mode: Option<&str>,
    ) -> Result<()> {
        let (shells, active) = (
            visit.shells(&DebugRequest::Shells).await?,
            self.place()?.shell,
        );
        let Some(name) = name else {
            let mark = |key, has_ended| {
                if Some(key) == active {
                    "->"
                } else if has_ended {
                    " *"
                } else {
                    "  "
                }
            };
            let lines: String = shells
                .iter()
                .map(|it| format!("{} {}\n", mark(it.key, it.has_ended), it.name))
                .collect();
            say(if lines.is_empty() {
                "No shell is open."
            } else {
                &lines
            });
            return Ok(());
        };
        let is_foreground = abbreviated(
            mode.unwrap_or("background"),
            [("background", false), ("foreground", true)],
        )?;
        let shell = find_shell(shells, name)?;
        if let Some(earlier) = self.connected.take() {
            say(&format!(
                "Disconnect from shell \"{}\".",
                earlier.shell.name
            ));
            if earlier.shell.key == shell.key && mode.is_none() {
                return Ok(());
            }
        }
        let mode = if is_foreground {
            format!("foreground mode; a line of {QUOTES} ends that")
        } else {
            "background mode".to_owned()
        };
        say(&format!("Connect to shell \"{}\" in {mode}.", shell.name));
        visit
            .tell(&DebugRequest::Read {
                shell: shell.key,
                from: Offset::Unread,
                wait_for_output: true,
            })
            .await?;
        self.connected = Some(Connected {
            shell,
            is_foreground,
        });
        Ok(())
    }

    async fn show_unread(&mut self, visit: &mut AttachSession, name: Option<&str>) -> Result<()> {
        let shell = match name {
            Some(name) => find_shell(visit.shells(&DebugRequest::Shells).await?, name)?.key,
            None => self.shell()?,
        };
        visit
            .ask(&DebugRequest::Unread { shell })
            .await
            .map(show_text)
    }

    async fn send(&mut self, visit: &mut AttachSession, text: String) -> Result<()> {
        visit
            .ask(&DebugRequest::Type {
                shell: self.shell()?,
                bytes: text.into_bytes(),
            })
            .await
            .map(drop)
    }

    async fn tail(
        &mut self,
        visit: &mut AttachSession,
        number: Option<&str>,
        lines: Option<&str>,
    ) -> Result<()> {
        let DebugResponse::Logs(logs) = visit.ask(&DebugRequest::Logs).await? else {
            return Ok(());
        };
        let Some(number) = number else {
            for (log, number) in logs.iter().zip(1..) {
                say(&format!(
                    "{} {number} {}",
                    if self.logs.contains(log) { ' ' } else { '*' },
                    log.0
                ));
            }
            self.logs = logs;
            return Ok(());
        };
        let chosen = number
            .parse::<usize>()
            .ok()
            .and_then(|number| logs.get(number.checked_sub(1)?));
        let file = chosen
            .context("there is no such log; `tail` lists them")?
            .0
            .clone();
        say(&format!("The end of {file}:"));
        visit
            .ask(&DebugRequest::Tail {
                file,
                lines: count(lines)?,
            })
            .await
            .map(show_text)
    }
}

fn show_text(tell: DebugResponse) {
    if let DebugResponse::Text(text) = tell {
        say(if text.is_empty() { "(nothing)" } else { &text });
    }
}
