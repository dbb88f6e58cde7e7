//! What the system says of whether a terminal's processes are still working.

use std::fs::{self, File};
use std::io::Read;
use std::os::fd::OwnedFd;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::pty::{OpenptFlags, ioctl_tiocgptpeer};

use super::sweep::children_of;

/// The most threads that one look follows. Those beyond are taken to be at rest.
const MAX_THREADS: usize = 2000;

/// Room for a thread's `status`, so that it is read in one call.
const STATUS_SIZE: usize = 4096;

/// Whether the terminal with this master side has input that no program has read yet. In canonical
/// mode a line counts only once it has ended.
pub(crate) fn has_unread_input(master: &OwnedFd) -> bool {
    // The slave side is opened only for now: while it is, the output cannot end. A program may have
    // claimed it for itself, and then nothing is known.
    let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
    let Ok(slave) = ioctl_tiocgptpeer(master, flags) else {
        return false;
    };
    // The system passes input on a moment after it is written. A poll waits for that, so a reader
    // has been woken by the time that it returns.
    let mut sources = [PollFd::new(&slave, PollFlags::IN)];
    let polled = poll(&mut sources, Some(&Timespec::default()));
    polled.is_ok() && sources[0].revents().contains(PollFlags::IN)
}

/// One look at the threads of a process and of all its descendants, none of which was runnable.
#[derive(PartialEq)]
pub(crate) struct Activity(Vec<IdleThread>);

#[derive(PartialEq)]
struct IdleThread {
    id: i32,
    /// How often it has left a processor. If that has not changed, it has not run.
    switches: u64,
}

/// What a thread's `status` file says.
#[derive(Debug, PartialEq)]
struct Status {
    /// Its letter, as `ps` shows it.
    state: char,
    /// How many threads its process has.
    threads: usize,
    switches: u64,
}

impl Activity {
    /// Whether there has just been a moment at which neither `leader` nor any descendant could run.
    ///
    /// One look would not show that: a thread that has been seen asleep may be woken by one that
    /// falls asleep before its own turn. Two looks that agree do.
    pub fn is_at_rest(leader: i32) -> bool {
        Self::of(leader).is_some_and(|first| Self::of(leader) == Some(first))
    }

    /// Whether `process` has a child that has not ended.
    pub fn has_children(process: i32) -> bool {
        let is_alive =
            |child: i32| Status::of(child, child).is_some_and(|status| status.state != 'Z');
        children_of(process, process).into_iter().any(is_alive)
    }

    /// `None` if some thread is runnable, or waits for the disk.
    fn of(leader: i32) -> Option<Self> {
        let mut idle = Vec::new();
        let mut pending = vec![leader];
        while let Some(process) = pending.pop()
            && idle.len() < MAX_THREADS
        {
            let mut threads = vec![process];
            while let Some(id) = threads.pop() {
                // One that has ended has woken its parent, which the second look shows.
                let Some(status) = Status::of(process, id) else {
                    continue;
                };
                if matches!(status.state, 'R' | 'D') {
                    return None;
                }
                if id == process && status.threads > 1 {
                    threads = other_threads(process);
                }
                idle.push(IdleThread {
                    id,
                    switches: status.switches,
                });
                pending.extend(children_of(process, id));
            }
        }
        Some(Self(idle))
    }
}

impl Status {
    fn of(process: i32, thread: i32) -> Option<Self> {
        let mut file = File::open(format!("/proc/{process}/task/{thread}/status")).ok()?;
        let mut bytes = Vec::with_capacity(STATUS_SIZE);
        file.read_to_end(&mut bytes).ok()?;
        Self::parse(&bytes)
    }

    /// The system escapes line ends in the thread's name, so no name can pass for a field.
    fn parse(bytes: &[u8]) -> Option<Self> {
        let field = |name: &str| {
            let start = memchr::memmem::find(bytes, name.as_bytes())? + name.len();
            let length = memchr::memchr(b'\n', &bytes[start..])?;
            Some(
                std::str::from_utf8(&bytes[start..start + length])
                    .ok()?
                    .trim(),
            )
        };
        let count = |name| {
            field(name)
                .and_then(|value| value.parse().ok())
                .unwrap_or(0u64)
        };
        Some(Self {
            state: field("\nState:")?.chars().next()?,
            threads: count("\nThreads:") as usize,
            switches: count("\nvoluntary_ctxt_switches:") + count("\nnonvoluntary_ctxt_switches:"),
        })
    }
}

fn other_threads(process: i32) -> Vec<i32> {
    let entries = fs::read_dir(format!("/proc/{process}/task"))
        .into_iter()
        .flatten()
        .flatten();
    let ids = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    ids.filter(|&id| id != process).take(MAX_THREADS).collect()
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::process::{Command, Stdio};
    use std::time::{Duration, Instant};

    use super::*;

    #[test]
    fn a_process_rests_while_it_reads_and_not_while_its_child_spins() {
        let script = "read line; timeout 60 sh -c 'echo; while test -e \"$0\"; do :; done' \"$0\"";
        let flag = tempfile::NamedTempFile::new().unwrap();
        let mut shell = Command::new("sh")
            .args(["-c", script])
            .arg(flag.path())
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let id = shell.id() as i32;

        let deadline = Instant::now() + Duration::from_secs(60);
        while !Activity::is_at_rest(id) {
            assert!(Instant::now() < deadline);
        }
        assert!(!Activity::has_children(id));

        shell.stdin.as_ref().unwrap().write_all(b"\n").unwrap();
        shell.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
        assert!(Activity::has_children(id));
        assert!((0..100).all(|_| !Activity::is_at_rest(id)));

        drop(flag);
        shell.wait().unwrap();
    }
}
