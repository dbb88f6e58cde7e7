//! The supervisor's own side: one thread, blocking calls, and no runtime.

use std::collections::HashSet;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;

use relux_files::frame;
use rustix::fs::Mode;
use rustix::process::{self, Pid, Signal, WaitOptions, WaitStatus};

use super::sweep::{await_input, reap, sweep};
use super::temp_folders::TempFolders;
use super::{ServeError, sys};
use crate::messages::{Exit, FromSupervisor, Leftovers, SpawnRequest, ToSupervisor};

/// Serves the socket on standard input.
pub(super) fn run(child_ended: &OwnedFd) -> Result<(), ServeError> {
    process::set_child_subreaper(Some(process::getpid()))?;
    let mut temp_folders = TempFolders::default();

    // A test may kill its shell's parent. So that is a second process, and the first stays behind
    // to adopt the orphans.
    let served = match sys::fork()? {
        Some(server) => guard(server),
        None => serve(child_ended, &mut temp_folders),
    };
    sweep(child_ended);
    temp_folders.remove_all();
    served
}

/// Waits until the server has ended or been stopped.
fn guard(server: Pid) -> Result<(), ServeError> {
    // Our copy of the socket would hide the server's death from the slot.
    rustix::stdio::dup2_stdin(std::fs::File::open("/dev/null")?)?;
    // A server that has been stopped is as good as dead, and the sweep makes it so.
    process::waitpid(Some(server), WaitOptions::UNTRACED)?;
    Ok(())
}

/// Answers requests and reports exits, until the socket ends.
fn serve(child_ended: &OwnedFd, temp_folders: &mut TempFolders) -> Result<(), ServeError> {
    process::set_child_subreaper(Some(process::getpid()))?;
    let mut server = Server {
        socket: UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?),
        child_ended,
        started: HashSet::new(),
        temp_folders,
    };
    loop {
        let ready = await_input(&server.socket, child_ended)?;
        if ready.child_ended {
            server.report_exits()?;
        }
        if ready.socket {
            server.handle_request()?;
        }
    }
}

/// The state of the process that starts the programs.
struct Server<'a> {
    socket: UnixStream,
    child_ended: &'a OwnedFd,
    /// The programs that the slot asked for and that have not been reaped.
    started: HashSet<Pid>,
    temp_folders: &'a mut TempFolders,
}

impl Server<'_> {
    fn report_exits(&mut self) -> Result<(), ServeError> {
        let reaped = reap(self.child_ended);
        for (pid, status) in reaped.ended {
            let was_started = self.started.remove(&pid);
            if was_started && let Some(exit) = exit_of(status) {
                let message = FromSupervisor::Exited {
                    pid: pid.as_raw_pid(),
                    exit,
                    was_last: !reaped.children_left,
                };
                frame::write_message(&mut self.socket, &message)?;
            }
        }
        Ok(())
    }

    fn handle_request(&mut self) -> Result<(), ServeError> {
        let reply = match frame::read_message(&mut self.socket)? {
            ToSupervisor::Spawn(request) => self.spawn(&request),
            ToSupervisor::Kill(pid) => {
                self.kill(pid);
                return Ok(());
            }
            ToSupervisor::Sweep => {
                self.started.clear();
                FromSupervisor::Swept(Leftovers {
                    processes: sweep(self.child_ended),
                    folders: self.temp_folders.remove_all(),
                })
            }
        };
        Ok(frame::write_message(&mut self.socket, &reply)?)
    }

    fn spawn(&mut self, request: &SpawnRequest) -> FromSupervisor {
        for folder in &request.temp_folders {
            if let Err(error) = self.temp_folders.make(folder.as_ref()) {
                return FromSupervisor::NoTempFolder(error.to_string());
            }
        }

        // A program inherits the umask, and nothing else in this process runs meanwhile.
        let own_umask = request
            .umask
            .map(|wanted| process::umask(Mode::from_bits_truncate(wanted)));
        let spawned = sys::spawn_on_terminal(request);
        if let Some(own) = own_umask {
            process::umask(own);
        }

        match spawned {
            Ok(pid) => {
                self.started.insert(pid);
                FromSupervisor::Spawned {
                    pid: pid.as_raw_pid(),
                }
            }
            Err(error) => FromSupervisor::SpawnFailed {
                // The error was made from a number, so it has one.
                errno: error.raw_os_error().unwrap_or_default(),
            },
        }
    }

    /// Kills a program, unless it has been reaped: its id may then be another's.
    fn kill(&self, pid: i32) {
        if let Some(pid) = Pid::from_raw(pid)
            && self.started.contains(&pid)
        {
            // If it has become another user's, the sweep reports it.
            let _ = process::kill_process(pid, Signal::KILL);
        }
    }
}

fn exit_of(status: WaitStatus) -> Option<Exit> {
    match status.exit_status() {
        Some(code) => Some(Exit::Code(code)),
        None => status.terminating_signal().map(Exit::Signal),
    }
}
