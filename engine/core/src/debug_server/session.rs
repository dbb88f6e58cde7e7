//! Answers one attached client.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::Duration;

use relux_files::frame;
use relux_model::attach::{
    self, DebugRequest, DebugResponse, MAX_MESSAGE, Offset, ShellInfo, ShellKey, Size,
};
use relux_terminal::{Output, Program, Terminal};
use tokio::io::{DuplexStream, ReadHalf, WriteHalf};
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::refusal::Refusal;
use super::shells::{self, PartialSecret};
use super::{AttachClient, DebugServer, Debuggee, MAX_ITEMS, clip_and_mask, logs};

/// How long a program may take to accept what is typed.
const TYPING_TIMEOUT: Duration = Duration::from_secs(5);

/// How long a client's own shell may take to end after its hang-up.
const HANG_UP_TIMEOUT: Duration = Duration::from_secs(1);

/// The state of one client's attachment.
struct Session<'a> {
    server: &'a DebugServer,
    debuggee: Debuggee<'a>,
    may_act: bool,
    /// The shell that the client has opened, which ends with the session.
    own_shell: Option<Rc<Terminal>>,
    pending_read: Option<PendingRead>,
}

/// A `Read` that waits for output, and has not been answered.
struct PendingRead {
    terminal: Rc<Terminal>,
    offset: u64,
}

/// Serves a client until it leaves.
pub(super) async fn serve(server: &DebugServer, debuggee: Debuggee<'_>, client: AttachClient) {
    let mut session = Session {
        server,
        debuggee,
        may_act: client.may_act,
        own_shell: None,
        pending_read: None,
    };

    // Reading a frame is not cancel-safe, so the requests pass through a channel, which is.
    let (from_client, to_client) = tokio::io::split(client.pipe);
    let (sender, requests) = mpsc::channel(1);
    let receive = async {
        receive_requests(from_client, sender).await;
        // The requests that have come are still to be answered.
        std::future::pending().await
    };
    tokio::select! {
        () = session.answer_all(requests, to_client) => {}
        () = receive => {}
    }

    if let Some(shell) = session.own_shell
        && let Err(error) = shell.hang_up(HANG_UP_TIMEOUT).await
    {
        tracing::debug!(%error, "the log of an attached client's shell is not complete");
    }
}

/// Passes on the client's requests, until its pipe ends or carries something else.
async fn receive_requests(mut pipe: ReadHalf<DuplexStream>, requests: mpsc::Sender<DebugRequest>) {
    while let Ok(request) = frame::receive_message(&mut pipe, MAX_MESSAGE).await {
        if requests.send(request).await.is_err() {
            return;
        }
    }
}

impl Session<'_> {
    /// Answers requests and announces pauses, until the client has gone.
    async fn answer_all(
        &mut self,
        mut requests: mpsc::Receiver<DebugRequest>,
        mut pipe: WriteHalf<DuplexStream>,
    ) {
        let mut paused = self.server.paused.subscribe();
        paused.mark_changed();
        loop {
            let response = tokio::select! {
                biased;
                Ok(()) = paused.changed(), if self.may_act => self.announce_pause(),
                request = requests.recv() => match request {
                    Some(request) => self.answer_or_refuse(request).await,
                    None => return,
                },
                Some(output) = self.await_pending_read() => Some(DebugResponse::Output(output)),
            };
            if let Some(response) = response
                && let Err(error) = frame::send_message(&mut pipe, &response).await
            {
                tracing::debug!(%error, "cannot answer an attached client");
                return;
            }
        }
    }

    /// The message that says where the test stands, if it is paused.
    fn announce_pause(&self) -> Option<DebugResponse> {
        let state = self.server.paused.borrow().as_ref()?.place.clone();
        Some(DebugResponse::Paused(Box::new(state)))
    }

    /// Waits for the output that answers the pending read, if there is one. Cancel-safe.
    async fn await_pending_read(&mut self) -> Option<attach::Output> {
        loop {
            let pending = self.pending_read.as_ref()?;
            let output = self.read(&pending.terminal, Offset::At(pending.offset));
            if !output.bytes.is_empty() || output.is_last {
                self.pending_read = None;
                return Some(output);
            }
            pending.terminal.changed().await;
        }
    }

    fn read(&self, terminal: &Terminal, from: Offset) -> attach::Output {
        let partial_secret = if self.may_act {
            PartialSecret::Show
        } else {
            PartialSecret::HoldBack
        };
        shells::read(terminal, from, self.debuggee.mask, partial_secret)
    }

    async fn answer_or_refuse(&mut self, request: DebugRequest) -> Option<DebugResponse> {
        match self.answer(request).await {
            Ok(response) => response,
            Err(refusal) => Some(DebugResponse::Refused(refusal.to_string())),
        }
    }

    /// Checks that the client may make this request now, and notes it if it could change the
    /// verdict.
    fn authorise(&self, request: &DebugRequest) -> Result<(), Refusal> {
        if matches!(request, DebugRequest::Shells | DebugRequest::Read { .. }) {
            return Ok(());
        }

        // What is done to a test that has not failed could decide its verdict.
        let is_held_or_debugged = self.server.is_debugging() || self.server.is_paused();
        if !self.may_act || !is_held_or_debugged {
            return Err(Refusal::NotAllowed);
        }

        let touches_a_shell = matches!(
            request,
            DebugRequest::Type { .. } | DebugRequest::Discard { .. } | DebugRequest::Open { .. }
        );
        if touches_a_shell && !self.server.has_failed.get() {
            self.server.was_interfered_with.set(true);
        }
        Ok(())
    }

    /// Carries out a request. Returns `None` if its answer is to come later.
    async fn answer(&mut self, request: DebugRequest) -> Result<Option<DebugResponse>, Refusal> {
        self.authorise(&request)?;
        let shells = &self.server.shells;
        let response = match request {
            DebugRequest::Shells => DebugResponse::Shells(shells.list()),
            DebugRequest::Read {
                shell,
                from,
                wait_for_output,
            } => {
                let terminal = shells.get(shell)?;
                let output = self.read(&terminal, from);
                if wait_for_output {
                    let offset = output.start;
                    self.pending_read = Some(PendingRead { terminal, offset });
                    return Ok(None);
                }
                DebugResponse::Output(output)
            }
            DebugRequest::Open { size, term } => {
                DebugResponse::Shells(vec![self.open_shell(size, &term).await?])
            }
            DebugRequest::Type { shell, bytes } => {
                type_all(&*shells.get(shell)?, &bytes).await?;
                DebugResponse::Done
            }
            DebugRequest::Resize { shell, size } => {
                shells.get(shell)?.resize(size.rows, size.columns)?;
                DebugResponse::Done
            }
            DebugRequest::Discard { shell } => {
                shells.get(shell)?.consume(u64::MAX);
                DebugResponse::Done
            }
            DebugRequest::Go {
                motion,
                breakpoints,
            } => {
                self.server.resume(motion, breakpoints);
                DebugResponse::Done
            }
            DebugRequest::Unread { shell } => {
                let output = self.read(&*shells.get(shell)?, Offset::Unread);
                DebugResponse::Text(String::from_utf8_lossy(&output.bytes).into_owned())
            }
            DebugRequest::Try { shell, pattern } => {
                DebugResponse::Text(self.try_pattern(shell, &pattern)?)
            }
            DebugRequest::Logs => DebugResponse::Logs(logs::list(self.debuggee.log, shells)?),
            DebugRequest::Tail { file, lines } => {
                DebugResponse::Text(logs::tail(self.debuggee, shells, &file, lines)?)
            }
        };
        Ok(Some(response))
    }

    /// Opens the client's own shell. The test's supervisor starts it, so it is inside the test's
    /// sandbox.
    async fn open_shell(&mut self, size: Size, term: &str) -> Result<ShellInfo, Refusal> {
        let context = self.server.paused.borrow().clone();
        let context = context.ok_or(Refusal::CannotOpenShell)?;
        if self.own_shell.is_some() {
            return Err(Refusal::CannotOpenShell);
        }

        let words: Vec<&str> = context.command.iter().map(String::as_str).collect();
        let (&command, args) = words.split_first().ok_or(Refusal::NoShellCommand)?;
        let env = context.env.with("attach", [("TERM", OsStr::new(term))]);
        let program = Program {
            command,
            args,
            env: &env.flatten(),
            cwd: &context.cwd,
            rows: size.rows,
            columns: size.columns,
            log: &unused_attach_log(self.debuggee.log.folder()),
            log_rules: &self.debuggee.log.rules,
            input_log: None,
            output: Output::Text,
        };

        let started = Terminal::start(self.debuggee.supervisor, program).await;
        let terminal = started.map_err(|cause| Refusal::ShellDidNotStart {
            command: command.to_owned(),
            cause,
        })?;
        let terminal = self.own_shell.insert(Rc::new(terminal));
        Ok(self.server.shells.add("attach", terminal))
    }

    /// Says what a pattern would match in a shell's unread output.
    fn try_pattern(&self, shell: ShellKey, pattern: &str) -> Result<String, Refusal> {
        let terminal = self.server.shells.get(shell)?;
        let tester = match &*self.server.paused.borrow() {
            Some(context) => context.test_pattern,
            None => return Err(Refusal::NotPaused),
        };
        let Some(groups) = tester(pattern, &terminal.output()).map_err(Refusal::BadPattern)? else {
            return Ok("No match in the unread output.".to_owned());
        };

        let mut answer = String::new();
        for (number, group) in groups.iter().take(MAX_ITEMS).enumerate() {
            let text = clip_and_mask(group, self.debuggee.mask);
            answer += &match number {
                0 => format!("It matches {text:?}."),
                _ => format!("\n  ${number} = {text:?}"),
            };
        }
        Ok(answer)
    }
}

async fn type_all(terminal: &Terminal, mut input: &[u8]) -> Result<(), Refusal> {
    while !input.is_empty() {
        let sent = timeout(TYPING_TIMEOUT, terminal.send_some(input))
            .await
            .map_err(|_| Refusal::InputNotRead)?;
        input = &input[sent?..];
    }
    Ok(())
}

/// The first `attach-N.txt` that is not in `folder` yet.
fn unused_attach_log(folder: &Path) -> PathBuf {
    let mut number = 1;
    loop {
        let file = folder.join(format!("attach-{number}.txt"));
        if !file.exists() {
            return file;
        }
        number += 1;
    }
}
