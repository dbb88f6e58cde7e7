//! Asks git what it tracks and ignores.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus, Stdio};
use std::sync::mpsc;
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};

/// Git has mostly answered by then. If not, it may be waiting on a named pipe.
const PATIENCE: Duration = Duration::from_secs(1);

/// It is enough for the largest checkout on a cold disk.
const TIMEOUT: Duration = Duration::from_secs(120);

/// The most of git's output that is read. A snapshot's list must be smaller than this.
const MAX_OUTPUT: u64 = 256 << 20;
const MAX_COMPLAINT: u64 = 2000;

/// Git sets these for a hook. They would make it answer for another folder than the one asked about.
const OF_A_HOOK: [&str; 5] = [
    "GIT_DIR",
    "GIT_WORK_TREE",
    "GIT_INDEX_FILE",
    "GIT_COMMON_DIR",
    "GIT_PREFIX",
];

/// Why git has not answered.
#[derive(Debug, thiserror::Error)]
pub(super) enum GitError {
    #[error("git is not installed")]
    Missing,
    #[error("`git {command}` failed: {complaint}")]
    Failed {
        command: &'static str,
        complaint: String,
    },
    #[error("`git {0}` does not answer")]
    Hangs(&'static str),
    #[error("cannot run git: {0}")]
    Host(#[from] io::Error),
}

/// Git in one folder of a checkout.
pub(super) struct Git<'a> {
    pub folder: &'a Path,
    /// Says, when git is slow, whether it is worth waiting for.
    pub may_answer: &'a dyn Fn() -> bool,
}

impl Git<'_> {
    /// The files below the folder that are tracked, or not ignored. A submodule, or another
    /// checkout inside this one, stands as one path.
    pub fn files(&self) -> Result<HashSet<PathBuf>, GitError> {
        let output = self.run(
            "ls-files",
            &["-z", "--cached", "--others", "--exclude-standard"],
            Stdio::null(),
        )?;
        Ok(paths_in(&output))
    }

    /// Those of `paths` that git's rules ignore.
    pub fn ignored(&self, paths: &[PathBuf]) -> Result<HashSet<PathBuf>, GitError> {
        let mut list = Vec::new();
        for path in paths {
            // Without that start, a name that begins with `:` would be taken for an option.
            list.extend([b"./", path.as_os_str().as_bytes(), b"\0"].concat());
        }
        let mut input = tempfile::tempfile()?;
        input.write_all(&list)?;
        input.rewind()?;

        let output = self.run(
            "check-ignore",
            &["-z", "--stdin", "--no-index"],
            input.into(),
        )?;
        Ok(paths_in(&output))
    }

    /// The file that `core.excludesFile` names, if git can say.
    pub fn excludes_file(&self) -> Option<PathBuf> {
        let output = self.run(
            "config",
            &["-z", "--path", "core.excludesFile"],
            Stdio::null(),
        );
        paths_in(&output.ok()?).into_iter().next()
    }

    /// Its streams are files, so that neither side can block the other.
    fn run(&self, command: &'static str, args: &[&str], input: Stdio) -> Result<Vec<u8>, GitError> {
        let output = tempfile::tempfile()?;
        let errors = tempfile::tempfile()?;
        let mut git = Command::new("git");
        git.arg(command).args(args).current_dir(self.folder);
        git.stdin(input)
            .stdout(output.try_clone()?)
            .stderr(errors.try_clone()?);
        for name in OF_A_HOOK {
            git.env_remove(name);
        }

        let status = self.await_exit(git, command)?;
        let complaint = String::from_utf8_lossy(&read_back(errors, MAX_COMPLAINT)?)
            .trim()
            .to_owned();
        let ignores_none = command == "check-ignore" && status.code() == Some(1);
        if !status.success() && !ignores_none {
            let complaint = if complaint.is_empty() {
                status.to_string()
            } else {
                complaint
            };
            return Err(GitError::Failed { command, complaint });
        }
        Ok(read_back(output, MAX_OUTPUT)?)
    }

    fn await_exit(&self, mut git: Command, command: &'static str) -> Result<ExitStatus, GitError> {
        let mut child = match git.spawn() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Err(GitError::Missing),
            spawned => spawned?,
        };
        let pid = Pid::from_child(&child);
        let (sender, exit) = mpsc::sync_channel(1);
        std::thread::Builder::new().spawn(move || sender.send(child.wait()))?;

        if let Ok(status) = exit.recv_timeout(PATIENCE) {
            return Ok(status?);
        }
        let time_left = if (self.may_answer)() {
            TIMEOUT
        } else {
            Duration::ZERO
        };
        if let Ok(status) = exit.recv_timeout(time_left) {
            return Ok(status?);
        }
        // It may have ended just now.
        let _ = kill_process(pid, Signal::KILL);
        Err(GitError::Hangs(command))
    }
}

fn read_back(mut file: File, limit: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    file.rewind()?;
    file.take(limit).read_to_end(&mut bytes)?;
    Ok(bytes)
}

fn paths_in(output: &[u8]) -> HashSet<PathBuf> {
    let names = output
        .split(|&byte| byte == 0)
        .filter(|name| !name.is_empty());
    let names = names.map(|name| name.strip_prefix(b"./").unwrap_or(name));
    names
        .map(|name| PathBuf::from(OsStr::from_bytes(name)))
        .collect()
}
