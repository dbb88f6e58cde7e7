//! A small process that starts a slot's programs, and ends whatever they leave behind.
//!
//! It is this same binary under another name. As a subreaper it adopts every orphan below it, so
//! even a daemon stays within its reach. It cleans up when asked, and when its socket closes: that
//! is how a killed `relux` leaves nothing. One serves a slot's tests in turn, because starting it
//! costs about as much as a small test.
//!
//! This file is the slot's handle on it. The process itself is in `linux/supervisor.rs`.

use std::cell::{Cell, RefCell};
use std::collections::{HashMap, VecDeque};
use std::io;
use std::rc::Rc;

use relux_files::frame::{self, FrameError};
use relux_model::{Blame, Fault};
use tokio::io::{AsyncWriteExt, BufReader};
use tokio::net::UnixStream;
use tokio::net::unix::{OwnedReadHalf, OwnedWriteHalf};
use tokio::sync::{Mutex, oneshot, watch};
use tokio::time::timeout;

use crate::helper::{Helper, REPLY_TIMEOUT};
use crate::messages::{Exit, FromSupervisor, SUPERVISOR_NAME, SpawnRequest, ToSupervisor};

/// Why a supervisor cannot do what it was asked.
#[derive(Debug, thiserror::Error)]
pub enum SupervisorError {
    /// Its process could not be started.
    #[error(transparent)]
    Start(io::Error),
    /// A command and its environment do not fit into one message.
    #[error(transparent)]
    RequestTooLarge(FrameError),
    /// It no longer answers. A test can cause that, by signalling its shell's parent.
    #[error("the process that supervises the test's shells was killed or stopped")]
    Gone,
}

impl Blame for SupervisorError {
    fn fault(&self) -> Fault {
        match self {
            Self::Start(_) => Fault::Host,
            Self::RequestTooLarge(_) | Self::Gone => Fault::Test,
        }
    }
}

/// A program that a supervisor started.
#[derive(Debug)]
pub(crate) struct Child {
    pub pid: i32,
    /// How it ended. The channel closes without a value if the supervisor dies first.
    pub exit: watch::Receiver<Option<Exit>>,
}

/// A supervisor's answer to a request to start a program.
pub(crate) enum SpawnReply {
    Started(Child),
    /// The system would not start the program.
    Refused(io::Error),
}

/// A supervisor's answer to any request.
enum Reply {
    Spawn(SpawnReply),
    Swept { survivors: Vec<String> },
}

/// A handle on a supervisor process, which cleans up and exits when the last clone is dropped.
#[derive(Clone)]
pub struct Supervisor(Rc<Handle>);

struct Handle {
    requests: Mutex<OwnedWriteHalf>,
    state: Rc<LinkState>,
}

/// What a handle shares with the task that reads the supervisor's messages.
#[derive(Default)]
struct LinkState {
    /// The callers that wait for a reply. Replies come in the order of the requests.
    waiting: RefCell<VecDeque<oneshot::Sender<Reply>>>,
    is_broken: Cell<bool>,
    may_have_children: Cell<bool>,
}

impl LinkState {
    /// Whether it is known, without asking, that the supervisor has no process below it.
    fn is_known_empty(&self) -> bool {
        !self.may_have_children.get() && !self.is_broken.get() && self.waiting.borrow().is_empty()
    }
}

impl Supervisor {
    /// Starts a supervisor outside any sandbox. The binary must call [`crate::serve_if_called`].
    pub fn start() -> Result<Self, SupervisorError> {
        let helper = Helper::start(SUPERVISOR_NAME).map_err(SupervisorError::Start)?;
        Ok(Self::connect(helper.socket, Some(helper.process)))
    }

    /// Makes the handle on a running supervisor. `process` is `None` for a sandbox's child.
    pub(crate) fn connect(socket: UnixStream, process: Option<tokio::process::Child>) -> Self {
        let (messages, requests) = socket.into_split();
        let state = Rc::new(LinkState::default());

        let shared = state.clone();
        tokio::task::spawn_local(async move {
            route_messages(messages, &shared).await;
            shared.is_broken.set(true);
            shared.waiting.borrow_mut().clear();
            if let Some(mut process) = process {
                // This only reaps it. How it ended no longer matters.
                let _ = process.wait().await;
            }
        });

        Self(Rc::new(Handle {
            requests: Mutex::new(requests),
            state,
        }))
    }

    /// Whether it has died, or holds processes that it cannot end. The next test then needs a new
    /// supervisor.
    pub fn is_broken(&self) -> bool {
        self.0.state.is_broken.get()
    }

    /// Ends every process below the supervisor. Returns the names of any that it could not end.
    pub async fn sweep(&self) -> Result<Vec<String>, SupervisorError> {
        let state = &self.0.state;
        if state.is_known_empty() {
            return Ok(Vec::new());
        }

        let Reply::Swept { survivors } = self.ask(&ToSupervisor::Sweep).await? else {
            return Err(SupervisorError::Gone);
        };
        if !survivors.is_empty() {
            state.is_broken.set(true);
        }
        Ok(survivors)
    }

    /// Starts a program.
    pub(crate) async fn spawn(&self, request: SpawnRequest) -> Result<SpawnReply, SupervisorError> {
        match self.ask(&ToSupervisor::Spawn(request)).await? {
            Reply::Spawn(reply) => Ok(reply),
            Reply::Swept { .. } => Err(SupervisorError::Gone),
        }
    }

    /// Has the supervisor kill a program. Only the parent can signal a process without the risk
    /// that its id has been given to another.
    pub(crate) async fn kill(&self, child: &Child) -> Result<(), SupervisorError> {
        self.send(&ToSupervisor::Kill(child.pid), None).await
    }

    async fn ask(&self, request: &ToSupervisor) -> Result<Reply, SupervisorError> {
        let (reply_to, reply) = oneshot::channel();
        self.send(request, Some(reply_to)).await?;
        self.finish_or_break(reply).await
    }

    async fn send(
        &self,
        request: &ToSupervisor,
        reply_to: Option<oneshot::Sender<Reply>>,
    ) -> Result<(), SupervisorError> {
        let frame = frame::encode(request).map_err(SupervisorError::RequestTooLarge)?;
        let mut requests = self.0.requests.lock().await;
        if self.is_broken() {
            return Err(SupervisorError::Gone);
        }

        if let Some(reply_to) = reply_to {
            self.0.state.waiting.borrow_mut().push_back(reply_to);
        }
        self.finish_or_break(requests.write_all(&frame)).await
    }

    /// Awaits one step of an exchange. If it fails or takes too long, the supervisor is broken.
    async fn finish_or_break<T, E>(
        &self,
        step: impl Future<Output = Result<T, E>>,
    ) -> Result<T, SupervisorError> {
        if let Ok(Ok(value)) = timeout(REPLY_TIMEOUT, step).await {
            return Ok(value);
        }
        self.0.state.is_broken.set(true);
        Err(SupervisorError::Gone)
    }
}

/// Hands each of the supervisor's messages to whoever waits for it, until the socket ends.
async fn route_messages(messages: OwnedReadHalf, state: &LinkState) {
    let mut messages = BufReader::new(messages);
    let mut running: HashMap<i32, watch::Sender<Option<Exit>>> = HashMap::new();
    while let Ok(message) = frame::receive_message(&mut messages, frame::MAX_FRAME).await {
        let reply = match message {
            FromSupervisor::Exited {
                pid,
                exit,
                was_last,
            } => {
                state.may_have_children.set(!was_last);
                if let Some(watchers) = running.remove(&pid) {
                    watchers.send_replace(Some(exit));
                }
                continue;
            }
            FromSupervisor::Spawned { pid } => {
                state.may_have_children.set(true);
                let (watchers, exit) = watch::channel(None);
                running.insert(pid, watchers);
                Reply::Spawn(SpawnReply::Started(Child { pid, exit }))
            }
            FromSupervisor::SpawnFailed { errno } => {
                Reply::Spawn(SpawnReply::Refused(io::Error::from_raw_os_error(errno)))
            }
            FromSupervisor::Swept { survivors } => {
                running.clear();
                Reply::Swept { survivors }
            }
        };

        if let Some(caller) = state.waiting.borrow_mut().pop_front() {
            // The caller may have given up.
            let _ = caller.send(reply);
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::task::LocalSet;

    use super::*;

    fn request() -> SpawnRequest {
        SpawnRequest {
            program: c"/bin/sh".into(),
            args: Vec::new(),
            env: Vec::new(),
            cwd: c"/".into(),
            terminal: c"/dev/null".into(),
        }
    }

    /// A handle on a stand-in that gives these replies, one to each request, and then hangs up.
    fn answering(replies: Vec<FromSupervisor>) -> Supervisor {
        let (ours, mut theirs) = UnixStream::pair().unwrap();
        tokio::task::spawn_local(async move {
            for reply in replies {
                let received =
                    frame::receive_message::<ToSupervisor>(&mut theirs, frame::MAX_FRAME);
                received.await.unwrap();
                frame::send_message(&mut theirs, &reply).await.unwrap();
            }
        });
        Supervisor::connect(ours, None)
    }

    #[tokio::test]
    async fn a_sweep_that_leaves_survivors_names_them_and_breaks_the_supervisor() {
        let test = async {
            let survivors = vec!["stuck (process 8)".to_owned()];
            let supervisor = answering(vec![
                FromSupervisor::Spawned { pid: 7 },
                FromSupervisor::Swept { survivors },
                FromSupervisor::Spawned { pid: 9 },
            ]);
            let reply = supervisor.spawn(request()).await.unwrap();
            assert!(matches!(reply, SpawnReply::Started(Child { pid: 7, .. })));
            assert!(!supervisor.is_broken());

            assert_eq!(supervisor.sweep().await.unwrap(), ["stuck (process 8)"]);
            assert!(supervisor.is_broken());
        };
        LocalSet::new().run_until(test).await;
    }

    #[tokio::test]
    async fn a_supervisor_that_has_gone_is_the_tests_fault() {
        let test = async {
            let supervisor = answering(Vec::new());
            let error = supervisor.spawn(request()).await.err().unwrap();
            assert!(matches!(error, SupervisorError::Gone));
            assert_eq!(error.fault(), Fault::Test);
            assert!(supervisor.is_broken());
        };
        LocalSet::new().run_until(test).await;
    }
}
