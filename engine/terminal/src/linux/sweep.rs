//! Ending every descendant of a subreaper.
//!
//! Only direct children are signalled: their ids cannot be reused before we reap them. As each dies, its children
//! become ours, until none is left.

use std::collections::HashSet;
use std::fs;
use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, poll};
use rustix::process::{self, Pid, Signal, WaitOptions, WaitStatus};

/// Each stage lasts until no child is left, or for its time. The first lets jobs act on their terminal's hang-up. The
/// last is long, for a process stuck on a disk; one that outlasts it belongs to another user, or is stuck for good.
const STAGES: [(&[Signal], Duration); 3] = [
    (&[], Duration::from_millis(50)),
    (&[Signal::TERM, Signal::CONT], Duration::from_millis(250)),
    (&[Signal::KILL], Duration::from_secs(5)),
];

/// Returns the names of the processes that could not be ended.
pub(super) fn sweep(child_ended: &OwnedFd) -> Vec<String> {
    for (signals, patience) in STAGES {
        let deadline = Instant::now() + patience;
        let mut signalled = HashSet::new();
        while let Some(left) = deadline.checked_duration_since(Instant::now()) {
            let reaped = reap(child_ended);
            if !reaped.children_left {
                return Vec::new();
            }
            for (pid, _) in reaped.ended {
                signalled.remove(&pid);
            }
            for child in children()
                .into_iter()
                .filter(|&child| signalled.insert(child))
            {
                for &signal in signals {
                    let _ = process::kill_process(child, signal);
                }
            }
            let _ = poll(
                &mut [PollFd::new(child_ended, PollFlags::IN)],
                left.try_into().ok().as_ref(),
            );
        }
    }
    let describe = |child: Pid| {
        let name =
            fs::read_to_string(format!("/proc/{}/comm", child.as_raw_pid())).unwrap_or_default();
        format!("{} (process {})", name.trim_end(), child.as_raw_pid())
    };
    children().into_iter().map(describe).collect()
}

pub(crate) struct Reaped {
    pub ended: Vec<(Pid, WaitStatus)>,
    pub children_left: bool,
}

pub(crate) fn reap(child_ended: &OwnedFd) -> Reaped {
    // Emptied first, so that a child that ends from here on makes it readable again.
    let _ = rustix::io::read(child_ended, &mut [0; 512]);
    let mut ended = Vec::new();
    loop {
        match process::wait(WaitOptions::NOHANG) {
            Ok(Some(child)) => ended.push(child),
            other => {
                return Reaped {
                    ended,
                    children_left: other.is_ok(),
                };
            }
        }
    }
}

fn children() -> Vec<Pid> {
    let us = process::getpid().as_raw_pid();
    let ids: Vec<i32> = match fs::read_to_string(format!("/proc/self/task/{us}/children")) {
        Ok(listed) => listed
            .split_whitespace()
            .filter_map(|id| id.parse().ok())
            .collect(),
        // Not every kernel is built with that file.
        Err(_) => {
            let all = fs::read_dir("/proc").into_iter().flatten().flatten();
            all.filter_map(|entry| entry.file_name().to_str()?.parse().ok())
                .filter(|&id| parent(id) == Some(us))
                .collect()
        }
    };
    ids.into_iter().filter_map(Pid::from_raw).collect()
}

fn parent(id: i32) -> Option<i32> {
    let stat = fs::read(format!("/proc/{id}/stat")).ok()?;
    // The line is `id (name) state parent ...`, and the name may hold anything.
    String::from_utf8_lossy(&stat)
        .rsplit_once(')')?
        .1
        .split_whitespace()
        .nth(1)?
        .parse()
        .ok()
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
