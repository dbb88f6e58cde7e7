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
use std::path::PathBuf;
use std::rc::Rc;

use relux_files::frame::{self, FrameError};
use relux_model::{Blame, Fault};
use tokio::io::{AsyncWriteExt, BufReader};
use tokio::net::UnixStream;
use tokio::net::unix::{OwnedReadHalf, OwnedWriteHalf};
use tokio::sync::{Mutex, oneshot, watch};
use tokio::time::timeout;

use crate::Alias;
use crate::helper::{Helper, REPLY_TIMEOUT};
use crate::messages::{
    Exit, FromSupervisor, Leftovers, SUPERVISOR_NAME, SpawnRequest, ToSupervisor,
};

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
    /// A temporary folder could not be made, for this reason.
    NoTempFolder(String),
}

/// A supervisor's answer to any request.
enum Reply {
    Spawn(SpawnReply),
    Swept(Leftovers),
}

/// What all the programs of one test are started with.
#[derive(Debug, Clone, Default)]
pub struct SpawnSettings {
    /// Their umask. `None` leaves it as this process has it.
    pub umask: Option<u32>,
    /// The alias of the supervisor's sandbox, by which their folder and variables are given.
    pub alias: Option<Alias>,
}

/// A handle on a supervisor process, which cleans up and exits when the last clone is dropped.
#[derive(Clone)]
pub struct Supervisor(Rc<Handle>);

struct Handle {
    requests: Mutex<OwnedWriteHalf>,
    state: Rc<LinkState>,
    settings: RefCell<SpawnSettings>,
    /// The temporary folders that are to be made before the next program starts.
    folders_to_make: RefCell<Vec<PathBuf>>,
    /// Those that have been made since the last sweep.
    folders_made: RefCell<Vec<PathBuf>>,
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
            settings: RefCell::default(),
            folders_to_make: RefCell::default(),
            folders_made: RefCell::default(),
        }))
    }

    /// Whether it has died, or holds processes that it cannot end. The next test then needs a new
    /// supervisor.
    pub fn is_broken(&self) -> bool {
        self.0.state.is_broken.get()
    }

    /// Sets what the programs are started with from now on.
    pub fn configure(&self, settings: SpawnSettings) {
        self.0.settings.replace(settings);
    }

    pub(crate) fn settings(&self) -> SpawnSettings {
        self.0.settings.borrow().clone()
    }

    /// Has a private folder made at `path` before the next program starts, and removed by the next
    /// sweep. The supervisor does both, so the folder is inside any sandbox, and goes even if this
    /// process is killed.
    pub fn add_temp_folder(&self, path: PathBuf) {
        self.0.folders_to_make.borrow_mut().push(path);
    }

    /// Ends every process below the supervisor, and removes the temporary folders.
    pub async fn sweep(&self) -> Result<Leftovers, SupervisorError> {
        let state = &self.0.state;
        self.0.folders_to_make.take();
        let folders = self.0.folders_made.take();
        if state.is_known_empty() && folders.is_empty() {
            return Ok(Leftovers::default());
        }

        let Ok(Reply::Swept(leftovers)) = self.ask(&ToSupervisor::Sweep).await else {
            for folder in folders {
                if let Err(error) = relux_files::remove_folder(&folder) {
                    tracing::debug!(%error, "cannot remove a test's temporary folder");
                }
            }
            return Err(SupervisorError::Gone);
        };
        if !leftovers.processes.is_empty() {
            state.is_broken.set(true);
        }
        Ok(leftovers)
    }

    /// Starts a program.
    pub(crate) async fn spawn(
        &self,
        mut request: SpawnRequest,
    ) -> Result<SpawnReply, SupervisorError> {
        let folders = self.0.folders_to_make.take();
        request.temp_folders = folders.iter().map(Into::into).collect();
        self.0.folders_made.borrow_mut().extend(folders);

        match self.ask(&ToSupervisor::Spawn(request)).await? {
            Reply::Spawn(reply) => Ok(reply),
            Reply::Swept(_) => Err(SupervisorError::Gone),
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
            FromSupervisor::NoTempFolder(why) => Reply::Spawn(SpawnReply::NoTempFolder(why)),
            FromSupervisor::Swept(leftovers) => {
                running.clear();
                Reply::Swept(leftovers)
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
            umask: None,
            temp_folders: Vec::new(),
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
                FromSupervisor::Swept(Leftovers {
                    processes: survivors,
                    folders: Vec::new(),
                }),
                FromSupervisor::Spawned { pid: 9 },
            ]);
            let reply = supervisor.spawn(request()).await.unwrap();
            assert!(matches!(reply, SpawnReply::Started(Child { pid: 7, .. })));
            assert!(!supervisor.is_broken());

            assert_eq!(
                supervisor.sweep().await.unwrap().processes,
                ["stuck (process 8)"]
            );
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
