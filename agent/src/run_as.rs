//! `--run-as`: the user that tests run as, on an agent that is root.
//!
//! On Linux each thread has its own user. Every thread that starts a test's programs, or touches
//! files that a test could have tampered with, becomes this user for good. So a link that a test
//! leaves leads to nothing that it could not have opened itself.

use std::ffi::OsString;
use std::os::unix::fs::lchown;
use std::path::{Path, PathBuf};
use std::{fs, io, thread};

use relux_files::FileError;
use relux_model::{Blame, Fault};
use rustix::process::geteuid;
use uzers::os::unix::UserExt;

/// Interpreters recurse. Only the part of a stack that is used takes memory.
pub(crate) const STACK_SIZE: usize = 64 << 20;

/// The user that tests run as. The default is the agent's own.
#[derive(Debug, Clone, Default)]
pub struct RunAsUser(Option<uzers::User>);

/// Why work cannot be done as the tests' user.
#[derive(Debug, thiserror::Error)]
pub enum RunAsError {
    /// The system knows no user of this name or number.
    #[error("there is no user `{0}`")]
    NoSuchUser(String),
    /// Only root can become another user.
    #[error("--run-as needs the agent to be started as root")]
    AgentIsNotRoot,
    /// The user of this name is root.
    #[error("--run-as {0} would keep tests from nothing; name a user other than root")]
    UserIsRoot(String),
    /// The system refuses another thread, or to change its user.
    #[error(transparent)]
    Thread(#[from] io::Error),
    /// The work has panicked.
    #[error("relux met a bug of its own")]
    Panicked,
}

impl Blame for RunAsError {
    fn fault(&self) -> Fault {
        Fault::Host
    }
}

impl RunAsUser {
    /// Looks a user up by name or number.
    pub fn find(name: &str) -> Result<Self, RunAsError> {
        let by_number = || uzers::get_user_by_uid(name.parse().ok()?);
        let Some(user) = uzers::get_user_by_name(name).or_else(by_number) else {
            return Err(RunAsError::NoSuchUser(name.to_owned()));
        };
        if !geteuid().is_root() {
            return Err(RunAsError::AgentIsNotRoot);
        }
        if user.uid() == 0 {
            return Err(RunAsError::UserIsRoot(name.to_owned()));
        }
        Ok(Self(Some(user)))
    }

    /// Whether it is the agent's own user.
    pub fn is_own(&self) -> bool {
        self.0.is_none()
    }

    /// The variables that a login would give the user.
    pub(crate) fn variables(&self) -> Vec<(&'static str, OsString)> {
        match &self.0 {
            Some(user) => vec![
                ("HOME", user.home_dir().into()),
                ("USER", user.name().into()),
                ("LOGNAME", user.name().into()),
            ],
            None => Vec::new(),
        }
    }

    /// Makes the calling thread this user's.
    pub(crate) fn enter(&self) -> io::Result<()> {
        let Some(user) = &self.0 else {
            return Ok(());
        };
        let mut groups = Vec::new();
        match user.groups() {
            Some(found) => groups.extend(found.iter().map(|group| group.gid())),
            None => tracing::warn!("cannot look up the groups of the --run-as user"),
        }
        // The lookup pads its list with group 0.
        groups.retain(|&group| group != 0);
        relux_terminal::become_user(user.uid(), user.primary_group_id(), &groups)
    }

    /// Runs `work` as this user, and blocks until it is done.
    pub fn run<T: Send>(&self, work: impl FnOnce() -> T + Send) -> Result<T, RunAsError> {
        if self.is_own() {
            return Ok(work());
        }
        let as_the_user = || {
            self.enter()?;
            Ok(work())
        };
        thread::scope(|scope| {
            let worker = thread::Builder::new()
                .stack_size(STACK_SIZE)
                .spawn_scoped(scope, as_the_user)?;
            worker.join().map_err(|_| RunAsError::Panicked)?
        })
    }

    /// Gives the user a folder that nobody else can yet enter, from the inside out.
    pub(crate) fn hand_over(&self, folder: &Path) -> Result<(), FileError> {
        let Some(user) = &self.0 else {
            return Ok(());
        };
        let mut paths = vec![folder.to_owned()];
        let mut next = 0;
        while let Some(path) = paths.get(next) {
            let inside = entries_of(path).map_err(FileError::at(path))?;
            paths.extend(inside);
            next += 1;
        }
        for path in paths.iter().rev() {
            lchown(path, Some(user.uid()), Some(user.primary_group_id()))
                .map_err(FileError::at(path))?;
        }
        Ok(())
    }
}

/// What lies in `path`, if that is a folder and no link to one.
fn entries_of(path: &Path) -> io::Result<Vec<PathBuf>> {
    if !fs::symlink_metadata(path)?.is_dir() {
        return Ok(Vec::new());
    }
    fs::read_dir(path)?.map(|entry| Ok(entry?.path())).collect()
}
