//! The supervisor's own side: one thread, blocking calls, and no runtime.

use std::collections::HashSet;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;

use relux_files::frame;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::process::{self, Pid, Signal, WaitOptions};

use super::sweep::{reap, sweep};
use super::sys;
use crate::supervisor::{Exit, Report, Request};

/// Serves the socket on standard input.
pub(crate) fn run(child_ended: &OwnedFd) -> io::Result<()> {
    process::set_child_subreaper(Some(process::getpid()))?;
    // A test may kill its shell's parent. So that is a second process, and the first stays behind to adopt the orphans.
    let served = match sys::fork()? {
        Some(server) => guard(server),
        None => serve(child_ended),
    };
    sweep(child_ended);
    served
}

fn guard(server: Pid) -> io::Result<()> {
    // Our copy of the socket would hide the server's death from the slot.
    rustix::stdio::dup2_stdin(std::fs::File::open("/dev/null")?)?;
    // A server that has been stopped is as good as dead, and the sweep makes it so.
    process::waitpid(Some(server), WaitOptions::UNTRACED)?;
    Ok(())
}

fn serve(child_ended: &OwnedFd) -> io::Result<()> {
    process::set_child_subreaper(Some(process::getpid()))?;
    let mut socket = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
    let mut started: HashSet<Pid> = HashSet::new();
    loop {
        let mut sources = [
            PollFd::new(&socket, PollFlags::IN),
            PollFd::new(child_ended, PollFlags::IN),
        ];
        rustix::io::retry_on_intr(|| poll(&mut sources, None))?;
        let [request_waiting, children_waiting] =
            sources.map(|source| !source.revents().is_empty());
        if children_waiting {
            let reaped = reap(child_ended);
            for (pid, status) in reaped.ended {
                let exit = status
                    .exit_status()
                    .map(Exit::Code)
                    .or(status.terminating_signal().map(Exit::Signal));
                if let (true, Some(exit)) = (started.remove(&pid), exit) {
                    frame::write(
                        &mut socket,
                        &Report::Exited {
                            pid: pid.as_raw_pid(),
                            exit,
                            was_last: !reaped.children_left,
                        },
                    )?;
                }
            }
        }
        if !request_waiting {
            continue;
        }
        match frame::read(&mut socket)? {
            Request::Spawn(new) => {
                let spawned = sys::spawn_on_terminal(
                    &new.program,
                    &new.args,
                    &new.env,
                    &new.cwd,
                    &new.terminal,
                );
                started.extend(spawned.as_ref().ok());
                let spawned = spawned
                    .map(Pid::as_raw_pid)
                    .map_err(|error| error.raw_os_error().unwrap_or_default());
                frame::write(&mut socket, &Report::Spawned(spawned))?;
            }
            Request::Kill(pid) => {
                if let Some(pid) = Pid::from_raw(pid).filter(|pid| started.contains(pid)) {
                    let _ = process::kill_process(pid, Signal::KILL);
                }
            }
            Request::Sweep => {
                started.clear();
                frame::write(
                    &mut socket,
                    &Report::Swept {
                        survivors: sweep(child_ended),
                    },
                )?;
            }
        }
    }
}
