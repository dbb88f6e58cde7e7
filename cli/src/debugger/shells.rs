//! The commands that look at a test's shells and type into them.

use anyhow::{Context, Result};
use relux_client::attach::{AttachSession, find_shell};
use relux_model::attach::{DebugRequest, Offset, Output, ShellInfo, ShellKey};

use super::commands::abbreviated;
use super::{Debugger, say};
use crate::console;

/// A line that begins with this ends the foreground mode.
const QUOTES: &str = "\"\"\"";

/// The shell whose output is being shown.
pub(super) struct ConnectedShell {
    info: ShellInfo,
    mode: Mode,
}

#[derive(Clone, Copy, PartialEq)]
enum Mode {
    /// Typed lines are commands.
    Background,
    /// Typed lines go to the shell.
    Foreground,
}

const MODES: [(&str, Mode); 2] = [
    ("background", Mode::Background),
    ("foreground", Mode::Foreground),
];

impl Debugger<'_> {
    /// The shell that a command is for: the connected one, or else the test's active one.
    pub(super) fn shell(&self) -> Result<ShellKey> {
        let active = self.paused_state()?.shell;
        let connected = self.connected.as_ref().map(|shell| shell.info.key);
        connected
            .or(active)
            .context("no shell is active here; `shell NAME` picks one")
    }

    pub(super) fn is_typing_into_a_shell(&self) -> bool {
        self.connected
            .as_ref()
            .is_some_and(|shell| shell.mode == Mode::Foreground)
    }

    /// Takes a line in the foreground mode.
    pub(super) async fn type_line(
        &mut self,
        session: &mut AttachSession,
        line: &str,
    ) -> Result<()> {
        if line.starts_with(QUOTES)
            && let Some(shell) = &mut self.connected
        {
            shell.mode = Mode::Background;
            return Ok(());
        }
        self.send(session, format!("{line}\n")).await
    }

    pub(super) async fn send(&self, session: &mut AttachSession, text: String) -> Result<()> {
        let shell = self.shell()?;
        let bytes = text.into_bytes();
        session.ask(&DebugRequest::Type { shell, bytes }).await?;
        Ok(())
    }

    pub(super) async fn list_shells(&self, session: &mut AttachSession) -> Result<()> {
        let shells = session.shells(&DebugRequest::Shells).await?;
        let active = self.paused_state()?.shell;
        if shells.is_empty() {
            say("No shell is open.");
        }
        for shell in shells {
            let mark = if Some(shell.key) == active {
                "->"
            } else if shell.has_ended {
                " *"
            } else {
                "  "
            };
            say(&format!("{mark} {}", shell.name));
        }
        Ok(())
    }

    /// Connects to the shell `name`. With no `mode`, naming the connected one disconnects it.
    pub(super) async fn connect(
        &mut self,
        session: &mut AttachSession,
        name: &str,
        mode: Option<&str>,
    ) -> Result<()> {
        let shells = session.shells(&DebugRequest::Shells).await?;
        self.paused_state()?;
        let new_mode = abbreviated(mode.unwrap_or("background"), &MODES)?;
        let info = find_shell(shells, name)?;
        if let Some(earlier) = self.disconnect()
            && earlier == info.key
            && mode.is_none()
        {
            return Ok(());
        }

        let how = match new_mode {
            Mode::Foreground => format!("foreground mode; a line of {QUOTES} ends that"),
            Mode::Background => "background mode".to_owned(),
        };
        say(&format!("Connect to shell \"{}\" in {how}.", info.name));
        request_output(session, info.key, Offset::Unread).await?;
        self.connected = Some(ConnectedShell {
            info,
            mode: new_mode,
        });
        Ok(())
    }

    /// Returns the shell that was connected.
    fn disconnect(&mut self) -> Option<ShellKey> {
        let shell = self.connected.take()?;
        say(&format!("Disconnect from shell \"{}\".", shell.info.name));
        Some(shell.info.key)
    }

    /// Shows what the connected shell has printed, and asks for more.
    pub(super) async fn show_output(
        &mut self,
        session: &mut AttachSession,
        output: &Output,
    ) -> Result<()> {
        // It may have been asked for before a disconnection.
        let Some(ConnectedShell { info, .. }) = &self.connected else {
            return Ok(());
        };
        if self.input.is_terminal {
            // Over the prompt.
            console::print("\r");
        }
        for line in String::from_utf8_lossy(&output.bytes).lines() {
            say(&format!("{}(recv): {}", info.name, line.trim_matches('\r')));
        }
        if output.is_last {
            self.disconnect();
            return Ok(());
        }
        request_output(session, info.key, Offset::At(output.end())).await
    }
}

async fn request_output(session: &mut AttachSession, shell: ShellKey, from: Offset) -> Result<()> {
    let request = DebugRequest::Read {
        shell,
        from,
        wait_for_output: true,
    };
    Ok(session.send(&request).await?)
}
