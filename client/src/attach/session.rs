//! The client's end of an attach session.

use std::collections::VecDeque;
use std::time::Duration;

use relux_files::frame;
use relux_files::pipe::Pipe;
use relux_model::attach::{DebugRequest, DebugResponse, MAX_MESSAGE, ShellInfo};
use tokio::io::WriteHalf;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::AttachError;

/// For an answer that needs no more than a round trip.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(60);

/// One pause and one piece of output can be outstanding, so this is ample.
const MAX_UNASKED: usize = 8;

/// A conversation with one running test.
pub struct AttachSession {
    to: WriteHalf<Pipe>,
    from: mpsc::Receiver<DebugResponse>,
    /// What came while an answer was being waited for.
    unasked: VecDeque<DebugResponse>,
    /// Reading a frame is not cancel-safe, so a task does it. It ends with the session.
    _reader: JoinSet<()>,
}

impl AttachSession {
    /// Begins a session on a stream that leads to a test.
    pub fn new(pipe: Pipe) -> Self {
        let (mut reader, to) = tokio::io::split(pipe);
        let (received, from) = mpsc::channel(1);
        let mut task = JoinSet::new();
        task.spawn(async move {
            // However the stream ends, the session's user hears that the test is gone.
            while let Ok(response) = frame::receive_message(&mut reader, MAX_MESSAGE).await {
                if received.send(response).await.is_err() {
                    break;
                }
            }
        });
        Self {
            to,
            from,
            unasked: VecDeque::new(),
            _reader: task,
        }
    }

    /// Sends a request, and leaves its answer for [`Self::next`].
    pub async fn send(&mut self, request: &DebugRequest) -> Result<(), AttachError> {
        frame::send_message(&mut self.to, request)
            .await
            .map_err(|_| AttachError::Gone)
    }

    /// The next thing that the test says. Cancel-safe.
    pub async fn next(&mut self) -> Result<DebugResponse, AttachError> {
        match self.unasked.pop_front() {
            Some(response) => Ok(response),
            None => self.from.recv().await.ok_or(AttachError::Gone),
        }
    }

    /// Sends a request, and waits for its answer. It is not for a `Read`, whose answer comes from
    /// [`Self::next`].
    pub async fn ask(&mut self, request: &DebugRequest) -> Result<DebugResponse, AttachError> {
        self.send(request).await?;
        loop {
            let response = timeout(ANSWER_TIMEOUT, self.from.recv())
                .await
                .map_err(|_| AttachError::NoAnswer)?
                .ok_or(AttachError::Gone)?;
            match response {
                DebugResponse::Refused(why) => return Err(AttachError::Refused(why)),
                DebugResponse::Paused(_) | DebugResponse::Output(_)
                    if self.unasked.len() < MAX_UNASKED =>
                {
                    self.unasked.push_back(response);
                }
                answer => return Ok(answer),
            }
        }
    }

    /// As [`Self::ask`], for a request that is answered with a list of shells.
    pub async fn shells(&mut self, request: &DebugRequest) -> Result<Vec<ShellInfo>, AttachError> {
        match self.ask(request).await? {
            DebugResponse::Shells(shells) => Ok(shells),
            _ => Err(AttachError::UnexpectedAnswer),
        }
    }
}

/// Picks a shell by its whole name, or by what follows the dot in that of an effect's shell.
pub fn find_shell(shells: Vec<ShellInfo>, name: &str) -> Result<ShellInfo, AttachError> {
    let mut found = Vec::from_iter(
        shells
            .iter()
            .filter(|shell| shell.name.eq_ignore_ascii_case(name)),
    );
    if found.is_empty() {
        found.extend(
            shells
                .iter()
                .filter(|shell| last_part(&shell.name) == last_part(name)),
        );
    }
    match found[..] {
        [only] => Ok(only.clone()),
        _ if shells.is_empty() => Err(AttachError::NoShell),
        _ => Err(AttachError::NoSuchShell {
            name: name.to_owned(),
            shells: shells.into_iter().map(|shell| shell.name).collect(),
        }),
    }
}

fn last_part(name: &str) -> &str {
    name.rsplit_once('.').map_or(name, |(_, last)| last)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn find(name: &str) -> Result<u32, AttachError> {
        let shell = |(key, name): (u32, &str)| ShellInfo {
            key,
            name: name.to_owned(),
            has_ended: false,
            has_bare_line_feeds: false,
        };
        let shells = (0..).zip(["main", "Db.main", "Db.log", "A.out", "B.out"]);
        find_shell(shells.map(shell).collect(), name).map(|shell| shell.key)
    }

    #[test]
    fn a_whole_name_comes_before_the_end_of_another() {
        assert_eq!(find("MAIN").unwrap(), 0);
        assert_eq!(find("log").unwrap(), 2);
        assert!(matches!(find("out"), Err(AttachError::NoSuchShell { .. })));
    }
}
