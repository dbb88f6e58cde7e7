//! Ending every descendant of a subreaper.
//!
//! Only direct children are signalled: their ids cannot be reused before we reap them. As each
//! dies, its children become ours, until none is left.

use std::collections::HashSet;
use std::fs;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, poll};
use rustix::process::{self, Pid, Signal, WaitOptions, WaitStatus};

/// One phase of a sweep. It lasts until no child is left, or for its timeout.
struct Phase {
    /// What each child is sent.
    signals: &'static [Signal],
    timeout: Duration,
}

const PHASES: [Phase; 3] = [
    // This lets jobs act on their terminal's hang-up.
    Phase {
        signals: &[],
        timeout: Duration::from_millis(50),
    },
    Phase {
        signals: &[Signal::TERM, Signal::CONT],
        timeout: Duration::from_millis(250),
    },
    // This is long, for a process stuck on a disk. One that outlasts it belongs to another user, or
    // is stuck for good.
    Phase {
        signals: &[Signal::KILL],
        timeout: Duration::from_secs(5),
    },
];

/// Ends every descendant. Returns the names of the processes that could not be ended.
pub(super) fn sweep(child_ended: &OwnedFd) -> Vec<String> {
    for phase in PHASES {
        let deadline = Instant::now() + phase.timeout;
        let mut signalled = HashSet::new();
        while let Some(time_left) = deadline.checked_duration_since(Instant::now()) {
            let reaped = reap(child_ended);
            if !reaped.children_left {
                return Vec::new();
            }
            for (pid, _) in reaped.ended {
                signalled.remove(&pid);
            }

            for child in children() {
                if signalled.insert(child) {
                    send_signals(child, phase.signals);
                }
            }

            // However the wait ends, the loop looks at the children again.
            let mut sources = [PollFd::new(child_ended, PollFlags::IN)];
            let _ = poll(&mut sources, time_left.try_into().ok().as_ref());
        }
    }
    children().into_iter().map(describe).collect()
}

fn send_signals(child: Pid, signals: &[Signal]) {
    for &signal in signals {
        // A child that cannot be signalled is reported as a survivor.
        let _ = process::kill_process(child, signal);
    }
}

/// A process's name, if it can be read, and its id.
fn describe(child: Pid) -> String {
    let id = child.as_raw_pid();
    let name = fs::read_to_string(format!("/proc/{id}/comm")).unwrap_or_default();
    format!("{} (process {id})", name.trim_end())
}

/// Which of a helper's two sources of input can be read.
pub(super) struct Ready {
    pub socket: bool,
    pub child_ended: bool,
}

/// Waits until a helper's socket has input, or one of its children has ended.
pub(super) fn await_input(socket: &UnixStream, child_ended: &OwnedFd) -> io::Result<Ready> {
    let mut sources = [
        PollFd::new(socket, PollFlags::IN),
        PollFd::new(child_ended, PollFlags::IN),
    ];
    rustix::io::retry_on_intr(|| poll(&mut sources, None))?;
    Ok(Ready {
        socket: !sources[0].revents().is_empty(),
        child_ended: !sources[1].revents().is_empty(),
    })
}

/// The result of collecting the children that have ended.
pub(super) struct Reaped {
    pub ended: Vec<(Pid, WaitStatus)>,
    pub children_left: bool,
}

/// Collects every child that has ended, without waiting.
pub(super) fn reap(child_ended: &OwnedFd) -> Reaped {
    // Emptied first, so that a child that ends from here on makes it readable again. The read fails
    // if it is empty already.
    let _ = rustix::io::read(child_ended, &mut [0; 512]);

    let mut ended = Vec::new();
    let children_left = loop {
        match process::wait(WaitOptions::NOHANG) {
            Ok(Some(child)) => ended.push(child),
            Ok(None) => break true,
            Err(_) => break false,
        }
    };
    Reaped {
        ended,
        children_left,
    }
}

/// The direct children of this process.
fn children() -> Vec<Pid> {
    let own_id = process::getpid().as_raw_pid();
    children_of(own_id, own_id)
        .into_iter()
        .filter_map(Pid::from_raw)
        .collect()
}

/// The processes that one thread of a process has started.
pub(super) fn children_of(process: i32, thread: i32) -> Vec<i32> {
    static IS_LISTED: LazyLock<bool> =
        LazyLock::new(|| Path::new("/proc/thread-self/children").exists());
    if *IS_LISTED {
        // A thread that has ended has none.
        let listed = fs::read_to_string(format!("/proc/{process}/task/{thread}/children"))
            .unwrap_or_default();
        return listed
            .split_whitespace()
            .filter_map(|id| id.parse().ok())
            .collect();
    }

    // Not every kernel is built with that file. All children then count as the first thread's.
    if thread != process {
        return Vec::new();
    }
    all_processes()
        .filter(|&id| parent(id) == Some(process))
        .collect()
}

fn all_processes() -> impl Iterator<Item = i32> {
    let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok())
}

/// The id of a process's parent. `None` if the process has gone.
fn parent(id: i32) -> Option<i32> {
    let stat = fs::read(format!("/proc/{id}/stat")).ok()?;
    let stat = String::from_utf8_lossy(&stat);

    // The line is `id (name) state parent ...`, and the name may hold anything.
    let (_, after_name) = stat.rsplit_once(')')?;
    after_name.split_whitespace().nth(1)?.parse().ok()
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_parent_is_read_from_the_process_table() {
        let parent = std::os::unix::process::parent_id();
        assert_eq!(
            super::parent(std::process::id() as i32),
            Some(parent as i32)
        );
    }
}
