//! Passes this terminal's keys to a shell of a held test, and the shell's output back.

use std::io::{self, IsTerminal, Write};

use anyhow::Result;
use relux_client::Signals;
use relux_client::attach::{AttachError, AttachSession};
use relux_model::attach::{DebugRequest, DebugResponse, Offset, ShellInfo};
use rustix::termios::OutputModes;
use tokio::io::AsyncReadExt;
use tokio::signal::unix::{SignalKind, signal};

use crate::tty;

/// Ctrl-], as in telnet.
const DETACH_KEY: u8 = 0x1d;
const END_OF_FILE_KEY: u8 = 0x04;

/// Who opened a shell.
#[derive(Clone, Copy, PartialEq)]
pub enum ShellOwner {
    /// The test. The end of our input must not end its shell.
    Test,
    /// The user, for this session.
    User,
}

/// Returns when the user detaches, or the shell ends.
pub async fn relay(session: &mut AttachSession, info: &ShellInfo, owner: ShellOwner) -> Result<()> {
    let raw_mode = make_raw(info)?;
    let mut signals = Signals::catch()?;
    let mut resized = signal(SignalKind::window_change())?;
    let mut stdin = tokio::io::stdin();
    let mut keys = [0; 4096];
    let shell = info.key;
    let read = |from| DebugRequest::Read {
        shell,
        from,
        wait_for_output: true,
    };
    session
        .send(&DebugRequest::Resize {
            shell,
            size: tty::size(),
        })
        .await?;
    session.send(&read(Offset::Recent)).await?;

    // Nothing more is typed until the last has been taken, so neither side's buffer can fill.
    let mut unanswered = 1;
    let mut has_input = true;
    loop {
        let request = tokio::select! {
            response = session.next() => match response? {
                DebugResponse::Output(output) => {
                    io::stdout().write_all(&output.bytes)?;
                    io::stdout().flush()?;
                    if output.is_last {
                        return Ok(());
                    }
                    session.send(&read(Offset::At(output.end()))).await?;
                    continue;
                }
                DebugResponse::Refused(why) => return Err(AttachError::Refused(why).into()),
                _ => {
                    unanswered -= 1;
                    continue;
                }
            },
            length = stdin.read(&mut keys), if has_input && unanswered <= 0 => match &keys[..length?] {
                [] if owner == ShellOwner::Test => return Ok(()),
                [] => {
                    has_input = false;
                    DebugRequest::Type { shell, bytes: vec![END_OF_FILE_KEY] }
                }
                typed if raw_mode.is_some() && typed.contains(&DETACH_KEY) => return Ok(()),
                typed => DebugRequest::Type { shell, bytes: typed.to_vec() },
            },
            _ = resized.recv() => DebugRequest::Resize { shell, size: tty::size() },
            _ = signals.next() => return Ok(()),
        };
        session.send(&request).await?;
        unanswered += 1;
    }
}

/// `None` if standard input is no terminal.
fn make_raw(shell: &ShellInfo) -> io::Result<Option<tty::Modes>> {
    if !io::stdin().is_terminal() {
        return Ok(None);
    }
    let changed = tty::Modes::change(|modes| {
        modes.make_raw();
        let add_carriage_returns = OutputModes::OPOST | OutputModes::ONLCR;
        modes
            .output_modes
            .set(add_carriage_returns, shell.has_bare_line_feeds);
    })?;
    Ok(Some(changed))
}
