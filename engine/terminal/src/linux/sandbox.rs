//! The sandbox's own side: one thread, blocking calls, and no runtime.

use std::fs;
use std::io::{self, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use relux_files::{frame, remove_folder};
use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, recvmsg};
use rustix::process::{WaitOptions, getegid, geteuid, getpid, set_child_subreaper, wait, waitpid};

use super::mounts::PathHandle;
use super::setup_error::{SetupError, SetupStep};
use super::{ServeError, alias_mounts, exit_with, mounts, supervisor, sweep, sys};
use crate::messages::{Layout, SandboxReply, SandboxRequest};

/// The most sandboxes of one fork server: those in use, those made ahead, and those that are being
/// cleared away. The next one waits for room.
const MAX_SANDBOXES: usize = 8;

/// What a forked child does. It serves its standard input, and is given the descriptor that is
/// readable after a child of its own has ended.
type Serve = fn(&OwnedFd) -> Result<(), ServeError>;

/// Makes a sandbox for each socket that arrives. It ends after the last of them.
pub(super) fn run_fork_server(child_ended: &OwnedFd) -> Result<(), ServeError> {
    let socket = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
    // A sandbox with no process namespace leaves its supervisors to end by themselves.
    set_child_subreaper(Some(getpid()))?;
    let served = fork_for_each_socket(socket, child_ended, run_sandbox, MAX_SANDBOXES);
    while wait(WaitOptions::empty()).is_ok() {}
    served
}

/// Sets up one sandbox, waits for its end, and removes its files.
fn run_sandbox(child_ended: &OwnedFd) -> Result<(), ServeError> {
    let mut socket = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
    let request: SandboxRequest = frame::read_message(&mut socket)?;

    let scratch = enter_namespaces(&request.layout)
        .and_then(|()| make_scratch_folder(request.temp_dir.as_ref()));
    let scratch = match scratch {
        Ok(scratch) => scratch,
        Err(error) => return report_failure(&mut socket, &error),
    };

    // The child makes its mounts in a namespace of its own, so that this process still sees the
    // folder to remove.
    let Some(init) = sys::fork()? else {
        return run_init(socket, child_ended, &request.layout, &scratch);
    };
    waitpid(Some(init), WaitOptions::empty())?;
    Ok(remove_folder(&scratch)?)
}

/// Serves as process 1 of the namespaces. As such it reaps orphans too, and its end is theirs.
fn run_init(
    mut socket: UnixStream,
    child_ended: &OwnedFd,
    layout: &Layout,
    scratch: &Path,
) -> Result<(), ServeError> {
    if let Err(error) = set_up_inside(layout, scratch) {
        return report_failure(&mut socket, &error);
    }
    frame::write_message(&mut socket, &SandboxReply::Ready)?;
    fork_for_each_socket(socket, child_ended, supervisor::run, usize::MAX)
}

fn report_failure(socket: &mut UnixStream, error: &SetupError) -> Result<(), ServeError> {
    Ok(frame::write_message(
        socket,
        &SandboxReply::Failed(error.to_string()),
    )?)
}

fn enter_namespaces(layout: &Layout) -> Result<(), SetupError> {
    let user = geteuid().as_raw();
    let group = getegid().as_raw();
    if layout.overlaid.is_some() {
        SetupStep::CreateNamespaces.check(sys::enter_new_namespaces())?;
    } else if sys::enter_new_mount_namespace().is_ok() {
        // Root needs no user namespace to mount, and in one its tests could become no other user.
        return Ok(());
    } else {
        SetupStep::CreateNamespaces.check(sys::enter_new_user_namespace())?;
    }

    // Each id is mapped to itself, so that tests do not find themselves root.
    let maps = [
        ("setgroups", "deny".to_owned()),
        ("uid_map", format!("{user} {user} 1")),
        ("gid_map", format!("{group} {group} 1")),
    ];
    for (file, text) in maps {
        SetupStep::MapUser.check(fs::write(format!("/proc/self/{file}"), text))?;
    }
    Ok(())
}

/// Makes the folder that holds the sandbox's `/tmp` and its changes to the suite.
fn make_scratch_folder(parent: &Path) -> Result<PathBuf, SetupError> {
    let folder = tempfile::Builder::new()
        .prefix("relux-sandbox-")
        .tempdir_in(parent)
        .map_err(SetupError::NoScratchFolder)?;
    Ok(folder.keep())
}

/// Gives the new namespaces their network device and their mounts.
fn set_up_inside(layout: &Layout, scratch: &Path) -> Result<(), SetupError> {
    SetupStep::CreateMountNamespace.check(sys::enter_new_mount_namespace())?;
    SetupStep::MakeMountsPrivate.check(mounts::make_private())?;
    // The mounts of full isolation hide its path.
    let scratch_handle = PathHandle::open(scratch).map_err(SetupError::NoScratchFolder)?;

    if let Some(overlaid) = layout.overlaid.as_deref().map(Path::new) {
        SetupStep::RaiseLoopback.check(sys::raise_loopback())?;
        SetupStep::MountOverlay.check(mounts::make_overlay(overlaid, scratch))?;
        SetupStep::BindFolders.check(mounts::bind_folders(layout, overlaid, scratch))?;
        SetupStep::MountProc.check(mounts::mount_proc())?;
    }
    if let Some(alias) = &layout.alias {
        SetupStep::BindAlias.check(alias_mounts::bind_alias(
            alias,
            &layout.shared,
            &scratch_handle,
        ))?;
    }
    Ok(())
}

/// Forks for each socket that arrives on `socket`, until that is closed. Each child serves the
/// socket that was sent for it, as its standard input, and exits.
fn fork_for_each_socket(
    socket: UnixStream,
    child_ended: &OwnedFd,
    serve: Serve,
    most_at_once: usize,
) -> Result<(), ServeError> {
    let mut children = 0usize;
    loop {
        let ready = sweep::await_input(&socket, child_ended)?;
        children = children.saturating_sub(sweep::reap(child_ended).ended.len());
        if !ready.socket {
            continue;
        }

        let theirs = match receive_descriptor(&socket)? {
            Received::Descriptor(theirs) => theirs,
            Received::Lost => continue,
            Received::End => return Ok(()),
        };
        if children >= most_at_once {
            let has_reaped_one = wait(WaitOptions::empty()).is_ok();
            if has_reaped_one {
                children -= 1;
            }
        }

        if sys::fork()?.is_none() {
            let redirected = rustix::stdio::dup2_stdin(&theirs).map_err(ServeError::from);
            drop(theirs);
            drop(socket);
            exit_with(redirected.and_then(|()| serve(child_ended)));
        }
        children += 1;
    }
}

/// What one read of a socket that carries descriptors gave.
enum Received {
    Descriptor(OwnedFd),
    /// The system dropped the descriptor. Its sender sees its socket close.
    Lost,
    /// No more descriptors will come.
    End,
}

fn receive_descriptor(socket: &UnixStream) -> io::Result<Received> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut attachment = RecvAncillaryBuffer::new(&mut space);
    recvmsg(
        socket,
        &mut [IoSliceMut::new(&mut [0])],
        &mut attachment,
        RecvFlags::CMSG_CLOEXEC,
    )?;

    let Some(RecvAncillaryMessage::ScmRights(mut sent)) = attachment.drain().next() else {
        return Ok(Received::End);
    };
    Ok(sent.next().map_or(Received::Lost, Received::Descriptor))
}
