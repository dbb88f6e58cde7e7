//! A small process that starts a slot's programs, and ends whatever they leave behind.
//!
//! It is this same binary under another name. As a subreaper it adopts every orphan below it, so even a daemon stays
//! within its reach. It cleans up when asked, and when its socket closes: that is how a killed `relux` leaves nothing.
//! One serves a slot's tests in turn, because starting it costs about as much as a small test.

use std::cell::{Cell, RefCell};
use std::collections::{HashMap, VecDeque};
use std::ffi::CString;
use std::os::fd::OwnedFd;
use std::process::Stdio;
use std::rc::Rc;
use std::time::Duration;
use std::{fmt, io};

use relux_files::frame;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncWriteExt, BufReader};
use tokio::net::UnixStream;
use tokio::net::unix::{OwnedReadHalf, OwnedWriteHalf};
use tokio::sync::{Mutex, oneshot, watch};

/// It does not hold "relux", so that `pkill relux` leaves the supervisors to clean up.
pub(crate) const PROCESS_NAME: &str = "pty-supervisor";

/// Far beyond the longest sweep. A supervisor that takes longer has been stopped by a test.
pub(crate) const REPLY_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Request {
    /// Answered by `Spawned`.
    Spawn(Launch),
    /// Not answered, but the program's `Exited` follows.
    Kill(i32),
    /// Answered by `Swept`.
    Sweep,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Launch {
    pub program: CString,
    pub args: Vec<CString>,
    pub env: Vec<CString>,
    pub cwd: CString,
    pub terminal: CString,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Report {
    /// A process id, or an error number.
    Spawned(Result<i32, i32>),
    Swept {
        survivors: Vec<String>,
    },
    Exited {
        pid: i32,
        exit: Exit,
        /// Whether that leaves no process at all, which saves a sweep.
        was_last: bool,
    },
}

/// How a program ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Exit {
    Code(i32),
    Signal(i32),
}

impl fmt::Display for Exit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Code(code) => write!(f, "exit code {code}"),
            // The number that a shell would give for it.
            Self::Signal(signal) => write!(f, "exit code {} (signal {signal})", 128 + signal),
        }
    }
}

/// A program that a supervisor started.
#[derive(Debug)]
pub(crate) struct Child {
    pub pid: i32,
    /// Closes without a value if the supervisor dies first.
    pub exit: watch::Receiver<Option<Exit>>,
}

enum Reply {
    Spawned(io::Result<Child>),
    Swept(Vec<String>),
}

/// A handle on a supervisor process, which cleans up and exits when the last clone is dropped.
#[derive(Clone)]
pub struct Supervisor(Rc<Handle>);

struct Handle {
    requests: Mutex<OwnedWriteHalf>,
    state: Rc<State>,
}

#[derive(Default)]
struct State {
    /// Replies come in the order of the requests.
    waiting: RefCell<VecDeque<oneshot::Sender<Reply>>>,
    broken: Cell<bool>,
    may_have_children: Cell<bool>,
}

/// Starts this binary under `name`, with the other end of the returned socket as its standard input.
pub(crate) fn start_helper(name: &str) -> io::Result<(UnixStream, tokio::process::Child)> {
    let (ours, theirs) = socket_pair()?;
    let mut command = tokio::process::Command::new(crate::own_binary()?);
    command
        .arg0(name)
        .env_clear()
        .current_dir("/")
        .process_group(0);
    Ok((
        ours,
        command
            .stdin(theirs)
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()?,
    ))
}

/// An end for this thread, and a blocking one for a helper.
pub(crate) fn socket_pair() -> io::Result<(UnixStream, OwnedFd)> {
    let (ours, theirs) = std::os::unix::net::UnixStream::pair()?;
    ours.set_nonblocking(true)?;
    Ok((UnixStream::from_std(ours)?, theirs.into()))
}

impl Supervisor {
    /// The binary must call [`crate::serve_if_called`].
    pub fn start() -> io::Result<Self> {
        let (socket, process) = start_helper(PROCESS_NAME)?;
        Ok(Self::attach(socket, Some(process)))
    }

    /// `process` is `None` for one that is a sandbox's child.
    pub(crate) fn attach(socket: UnixStream, process: Option<tokio::process::Child>) -> Self {
        let (reports, requests) = socket.into_split();
        let state = Rc::new(State::default());
        let shared = state.clone();
        tokio::task::spawn_local(async move {
            let _ = route_reports(reports, &shared).await;
            shared.broken.set(true);
            shared.waiting.borrow_mut().clear();
            if let Some(mut process) = process {
                let _ = process.wait().await;
            }
        });
        Self(Rc::new(Handle {
            requests: Mutex::new(requests),
            state,
        }))
    }

    /// Whether it has died, or holds processes that it cannot end. The next test then needs a new one.
    pub fn is_broken(&self) -> bool {
        self.0.state.broken.get()
    }

    /// Ends every process below the supervisor. Returns the names of any that it could not end.
    pub async fn sweep(&self) -> io::Result<Vec<String>> {
        let State {
            waiting,
            broken,
            may_have_children,
        } = &*self.0.state;
        if !may_have_children.get() && !broken.get() && waiting.borrow().is_empty() {
            return Ok(Vec::new());
        }
        let Reply::Swept(survivors) = self.ask(&Request::Sweep).await? else {
            return Err(gone());
        };
        broken.update(|broken| broken || !survivors.is_empty());
        Ok(survivors)
    }

    /// The outer error is the supervisor's, the inner one the program's.
    pub(crate) async fn spawn(&self, launch: Launch) -> io::Result<io::Result<Child>> {
        match self.ask(&Request::Spawn(launch)).await? {
            Reply::Spawned(child) => Ok(child),
            Reply::Swept(_) => Err(gone()),
        }
    }

    /// Only the parent can signal a process without the risk that its id has been given to another.
    pub(crate) async fn kill(&self, child: &Child) -> io::Result<()> {
        self.send(&Request::Kill(child.pid), None).await
    }

    async fn ask(&self, request: &Request) -> io::Result<Reply> {
        let (reply, replied) = oneshot::channel();
        self.send(request, Some(reply)).await?;
        self.in_time(async { replied.await.map_err(|_| gone()) })
            .await
    }

    async fn send(
        &self,
        request: &Request,
        reply: Option<oneshot::Sender<Reply>>,
    ) -> io::Result<()> {
        let frame = frame::encode(request)?;
        let mut requests = self.0.requests.lock().await;
        if self.is_broken() {
            return Err(gone());
        }
        self.0.state.waiting.borrow_mut().extend(reply);
        self.in_time(requests.write_all(&frame)).await
    }

    async fn in_time<T>(&self, work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
        match tokio::time::timeout(REPLY_TIMEOUT, work).await {
            Ok(Ok(value)) => Ok(value),
            _ => {
                self.0.state.broken.set(true);
                Err(gone())
            }
        }
    }
}

fn gone() -> io::Error {
    io::Error::other("the process that supervises the test's shells was killed or stopped")
}

async fn route_reports(reports: OwnedReadHalf, state: &State) -> io::Result<()> {
    let mut reports = BufReader::new(reports);
    let mut running: HashMap<i32, watch::Sender<Option<Exit>>> = HashMap::new();
    loop {
        let reply = match frame::receive(&mut reports, frame::MAX_FRAME).await? {
            Report::Exited {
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
            Report::Spawned(Ok(pid)) => {
                state.may_have_children.set(true);
                let (watchers, exit) = watch::channel(None);
                running.insert(pid, watchers);
                Reply::Spawned(Ok(Child { pid, exit }))
            }
            Report::Spawned(Err(number)) => {
                Reply::Spawned(Err(io::Error::from_raw_os_error(number)))
            }
            Report::Swept { survivors } => {
                running.clear();
                Reply::Swept(survivors)
            }
        };
        if let Some(waiting) = state.waiting.borrow_mut().pop_front() {
            let _ = waiting.send(reply);
        }
    }
}
