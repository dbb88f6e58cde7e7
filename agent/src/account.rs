//! `--run-as`: the user that tests run as, on an agent that is root.
//!
//! On Linux each thread has its own user. Every thread that starts a test's programs, or touches files that a test
//! could have tampered with, becomes this user for good. So a link that a test leaves leads to nothing that it could not
//! have opened itself.

use std::ffi::OsString;
use std::os::unix::fs::lchown;
use std::path::Path;
use std::{fs, io, thread};

use anyhow::{Context, Result, ensure};
use rustix::process::geteuid;
use uzers::os::unix::UserExt;

/// The default is the agent's own user.
#[derive(Debug, Clone, Default)]
pub struct RunAsUser(Option<uzers::User>);

impl RunAsUser {
    pub fn find(name: &str) -> Result<Self> {
        let by_number = || uzers::get_user_by_uid(name.parse().ok()?);
        let user = uzers::get_user_by_name(name)
            .or_else(by_number)
            .with_context(|| format!("there is no user `{name}`"))?;
        ensure!(
            geteuid().is_root(),
            "--run-as needs the agent to be started as root"
        );
        ensure!(
            user.uid() != 0,
            "--run-as {name} would keep tests from nothing; name a user other than root"
        );
        Ok(Self(Some(user)))
    }

    pub fn is_own(&self) -> bool {
        self.0.is_none()
    }

    pub(crate) fn variables(&self) -> Vec<(&'static str, OsString)> {
        let of = |user: &uzers::User| {
            vec![
                ("HOME", user.home_dir().into()),
                ("USER", user.name().into()),
                ("LOGNAME", user.name().into()),
            ]
        };
        self.0.as_ref().map(of).unwrap_or_default()
    }

    /// Makes the calling thread this user's.
    pub(crate) fn enter(&self) -> io::Result<()> {
        let Some(user) = &self.0 else { return Ok(()) };
        // The lookup pads its list with group 0.
        let groups = user
            .groups()
            .unwrap_or_default()
            .into_iter()
            .map(|group| group.gid())
            .filter(|&it| it != 0);
        relux_terminal::become_user(user.uid(), user.primary_group_id(), &Vec::from_iter(groups))
    }

    /// Runs `work` as this user, and blocks until it is done.
    pub fn run<T: Send>(&self, work: impl FnOnce() -> T + Send) -> io::Result<T> {
        if self.is_own() {
            return Ok(work());
        }
        thread::scope(|scope| {
            let builder = thread::Builder::new().stack_size(crate::slot::STACK_SIZE);
            let worker = builder.spawn_scoped(scope, || self.enter().map(|()| work()))?;
            worker
                .join()
                .map_err(|_| io::Error::other("relux met a bug of its own"))?
        })
    }

    /// Gives the user a folder that nobody else can yet enter, from the inside out.
    pub(crate) fn hand_over(&self, folder: &Path) -> io::Result<()> {
        let Some(user) = &self.0 else { return Ok(()) };
        let (mut paths, mut next) = (vec![folder.to_owned()], 0);
        while let Some(path) = paths.get(next) {
            if fs::symlink_metadata(path)?.is_dir() {
                paths.extend(
                    fs::read_dir(path)?
                        .map(|entry| Ok(entry?.path()))
                        .collect::<io::Result<Vec<_>>>()?,
                );
            }
            next += 1;
        }
        paths
            .iter()
            .rev()
            .try_for_each(|path| lchown(path, Some(user.uid()), Some(user.primary_group_id())))
    }
}
