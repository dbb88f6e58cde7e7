//! The sandbox's own side: one thread, blocking calls, and no runtime.

use std::ffi::{CString, OsString};
use std::fs::{self, File, Permissions};
use std::io::{self, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use relux_files::frame;
use relux_files::remove_folder;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::fs::{Mode, OFlags, XattrFlags};
use rustix::io::Errno;
use rustix::mount::{MountFlags, MountPropagationFlags, mount, mount_bind_recursive, mount_change};
use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, recvmsg};
use rustix::process::{WaitOptions, getegid, geteuid, wait, waitpid};

use super::{supervisor, sweep, sys};
use crate::Layout;

/// Those in use, those made ahead, and those that are being cleared away. The next one waits for room.
const MAX_SANDBOXES: usize = 8;

/// Makes a sandbox for each socket that arrives. It ends after the last of them.
pub(crate) fn run_nursery(child_ended: &OwnedFd) -> io::Result<()> {
    let socket = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
    let served = fork_for_each_socket(socket, child_ended, run, MAX_SANDBOXES);
    while wait(WaitOptions::empty()).is_ok() {}
    served
}

fn run(child_ended: &OwnedFd) -> io::Result<()> {
    let mut socket = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
    let (layout, temporary): (Layout, OsString) = frame::read(&mut socket)?;
    let scratch = enter_namespaces().and_then(|()| {
        let made = tempfile::Builder::new()
            .prefix("relux-sandbox-")
            .tempdir_in(&temporary);
        made.map(tempfile::TempDir::keep)
            .map_err(|error| format!("cannot make a folder: {error}; set TMPDIR"))
    });
    let scratch = match scratch {
        Ok(scratch) => scratch,
        Err(fault) => return frame::write(&mut socket, &Err::<(), _>(fault)),
    };
    // The child makes its mounts in a namespace of its own, so that this process still sees the folder to remove.
    let Some(first) = sys::fork()? else {
        let furnished = furnish(&layout, &scratch);
        frame::write(&mut socket, &furnished)?;
        // As process 1 it reaps orphans too, and its end is theirs.
        return furnished.map_or(Ok(()), |()| {
            fork_for_each_socket(socket, child_ended, supervisor::run, usize::MAX)
        });
    };
    waitpid(Some(first), WaitOptions::empty())?;
    remove_folder(&scratch)
}

fn enter_namespaces() -> Result<(), String> {
    let (user, group) = (geteuid().as_raw(), getegid().as_raw());
    sys::enter_new_namespaces().map_err(|error| explain("create user namespaces", &error))?;
    // To itself, so that tests do not find themselves root.
    let maps = [
        ("setgroups", "deny".to_owned()),
        ("uid_map", format!("{user} {user} 1")),
        ("gid_map", format!("{group} {group} 1")),
    ];
    let written = maps
        .iter()
        .try_for_each(|(file, text)| fs::write(format!("/proc/self/{file}"), text));
    written.map_err(|error| explain("map the user into its namespace", &error))
}

fn furnish(layout: &Layout, scratch: &Path) -> Result<(), String> {
    let step = |what: &str, result: io::Result<()>| result.map_err(|error| explain(what, &error));
    step("make a mount namespace", sys::enter_new_mount_namespace())?;
    step(
        "make the mounts private",
        mount_change(
            "/",
            MountPropagationFlags::PRIVATE | MountPropagationFlags::REC,
        )
        .map_err(Into::into),
    )?;
    step("bring up the loopback device", sys::raise_loopback())?;
    step(
        "mount an overlay on the suite's folder",
        make_overlay(Path::new(&layout.overlaid), scratch),
    )?;
    step(
        "set up /tmp and the shared folders",
        arrange(layout, scratch),
    )?;
    let flags = MountFlags::NOSUID | MountFlags::NODEV | MountFlags::NOEXEC;
    step(
        "mount /proc",
        mount("proc", "/proc", "proc", flags, None).map_err(Into::into),
    )
}

/// A path that goes on naming a file after something has been mounted over it.
struct Handle(OwnedFd);

impl Handle {
    fn open(path: &Path) -> io::Result<Self> {
        Ok(Self(rustix::fs::open(
            path,
            OFlags::PATH | OFlags::CLOEXEC,
            Mode::empty(),
        )?))
    }

    fn path(&self) -> PathBuf {
        format!("/proc/self/fd/{}", self.0.as_raw_fd()).into()
    }

    fn bind_to(&self, target: &Path) -> io::Result<()> {
        if self.path().is_dir() {
            fs::create_dir_all(target)?;
        } else if !target.exists() {
            target.parent().map_or(Ok(()), fs::create_dir_all)?;
            File::create(target)?;
        }
        Ok(mount_bind_recursive(self.path(), target)?)
    }
}

/// Leaves the overlay at `view` in the scratch folder, with its changes on disk if that file system will hold them,
/// and in memory if not.
fn make_overlay(lower: &Path, scratch: &Path) -> io::Result<()> {
    let lower = Handle::open(lower)?;
    let attempt = || {
        std::env::set_current_dir(scratch)?;
        ["upper", "work", "view", "tmp"]
            .into_iter()
            .try_for_each(fs::create_dir)?;
        // Without these attributes the mount succeeds, and removing one of the suite's folders then fails.
        rustix::fs::setxattr("upper", "user.relux", b"", XattrFlags::empty())?;
        // `volatile` spares the disk a sync of its whole file system after each test.
        let options = format!(
            "lowerdir={},upperdir=upper,workdir=work,userxattr,volatile",
            lower.path().display()
        );
        Ok(mount(
            "overlay",
            "view",
            "overlay",
            MountFlags::empty(),
            &*CString::new(options)?,
        )?)
    };
    attempt().or_else(|_: io::Error| {
        mount("tmpfs", scratch, "tmpfs", MountFlags::empty(), None)?;
        attempt()
    })
}

fn arrange(layout: &Layout, scratch: &Path) -> io::Result<()> {
    let (view, tmp) = (
        Handle::open(&scratch.join("view"))?,
        Handle::open(&scratch.join("tmp"))?,
    );
    let shared = layout
        .shared
        .iter()
        .map(Path::new)
        .map(|path| Ok((Handle::open(path)?, path)));
    let shared: Vec<(Handle, &Path)> = shared.collect::<io::Result<_>>()?;
    fs::set_permissions(tmp.path(), Permissions::from_mode(0o1777))?;
    tmp.bind_to(Path::new("/tmp"))?;
    // Databases name their shared memory after their port.
    if Path::new("/dev/shm").is_dir() {
        mount(
            "tmpfs",
            "/dev/shm",
            "tmpfs",
            MountFlags::NOSUID | MountFlags::NODEV,
            None,
        )?;
    }
    view.bind_to(Path::new(&layout.overlaid))?;
    shared
        .iter()
        .try_for_each(|(handle, path)| handle.bind_to(path))?;
    layout
        .expected
        .iter()
        .map(Path::new)
        .filter(|path| path.starts_with("/tmp"))
        .try_for_each(fs::create_dir_all)
}

/// Until `socket` is closed. Each child serves the socket that was sent for it, as its standard input, and exits.
fn fork_for_each_socket(
    socket: UnixStream,
    child_ended: &OwnedFd,
    serve: fn(&OwnedFd) -> io::Result<()>,
    most_at_once: usize,
) -> io::Result<()> {
    let mut children = 0usize;
    loop {
        let mut sources = [
            PollFd::new(&socket, PollFlags::IN),
            PollFd::new(child_ended, PollFlags::IN),
        ];
        rustix::io::retry_on_intr(|| poll(&mut sources, None))?;
        children = children.saturating_sub(sweep::reap(child_ended).ended.len());
        if sources[0].revents().is_empty() {
            continue;
        }
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut attachment = RecvAncillaryBuffer::new(&mut space);
        recvmsg(
            &socket,
            &mut [IoSliceMut::new(&mut [0])],
            &mut attachment,
            RecvFlags::CMSG_CLOEXEC,
        )?;
        let Some(RecvAncillaryMessage::ScmRights(mut sent)) = attachment.drain().next() else {
            return Ok(());
        };
        let Some(theirs) = sent.next() else { continue };
        if children >= most_at_once {
            children -= usize::from(wait(WaitOptions::empty()).is_ok());
        }
        if sys::fork()?.is_none() {
            let served = rustix::stdio::dup2_stdin(&theirs)
                .map(|()| drop((theirs, socket)))
                .map(|()| serve(child_ended));
            std::process::exit(i32::from(!matches!(served, Ok(Ok(())))));
        }
        children += 1;
    }
}

/// The failed step, and the cure for the likeliest cause.
fn explain(step: &str, error: &io::Error) -> String {
    let setting = |path: &str| fs::read_to_string(format!("/proc/{path}")).unwrap_or_default();
    let is_denied = matches!(
        Errno::from_io_error(error),
        Some(Errno::PERM | Errno::ACCESS | Errno::NOSYS)
    );
    let cure = if Errno::from_io_error(error) == Some(Errno::NOSPC) && step.contains("namespace") {
        "The limit on namespaces is reached or is 0: raise it with `sysctl user.max_user_namespaces=15000`"
    } else if is_denied && setting("sys/kernel/unprivileged_userns_clone").trim() == "0" {
        "They are turned off: allow them with `sysctl kernel.unprivileged_userns_clone=1`"
    } else if is_denied && setting("sys/kernel/apparmor_restrict_unprivileged_userns").trim() == "1"
    {
        "Ubuntu's AppArmor rule denies it: give relux a profile with `userns,`, or lift the rule with \
         `sysctl kernel.apparmor_restrict_unprivileged_userns=0`"
    } else if is_denied {
        "In a container, Docker's default seccomp profile, AppArmor profile and masked /proc each forbid it: start it \
         with `--security-opt` `seccomp=unconfined`, `apparmor=unconfined` and `systempaths=unconfined`. On Ubuntu, see \
         `sysctl kernel.apparmor_restrict_unprivileged_userns`"
    } else {
        "It needs Linux 5.11 or later, and a suite's folder with nothing else mounted inside it"
    };
    format!("cannot {step}: {error}. {cure}. Or use --isolation process")
}
