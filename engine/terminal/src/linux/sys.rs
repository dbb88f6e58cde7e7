//! The system calls that no safe wrapper offers. This is the project's only `unsafe` code.
#![allow(unsafe_code)]

use std::ffi::CString;
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};

use portable_pty::MasterPty;
use rustix::process::Pid;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use crate::messages::SpawnRequest;

/// Makes a descriptor of our own for a terminal's master side, if that has one. portable-pty's
/// reader blocks, and its writer types a line end when dropped, so neither is used.
pub fn duplicate_master(master: &dyn MasterPty) -> io::Result<Option<OwnedFd>> {
    let Some(raw) = master.as_raw_fd() else {
        return Ok(None);
    };
    // SAFETY: `master` owns the descriptor and outlives this borrow.
    let owned = unsafe { BorrowedFd::borrow_raw(raw) }.try_clone_to_owned()?;
    rustix::io::ioctl_fionbio(&owned, true)?;
    Ok(Some(owned))
}

/// Registers a descriptor with the runtime, so that a task can wait for it.
pub fn watch(descriptor: OwnedFd, interest: Interest) -> io::Result<AsyncFd<OwnedFd>> {
    // SAFETY: an `OwnedFd` keeps one descriptor open for as long as it lives, and nobody swaps it
    // out.
    Ok(unsafe { AsyncFd::register_with_interest(descriptor, interest) }?)
}

/// Gives the system what the allocator has free. glibc would keep it.
pub fn return_free_memory() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it takes the allocator's own locks, and touches only free memory.
    unsafe {
        libc::malloc_trim(0)
    };
}

/// Closes every descriptor but the standard three. Call it first thing in a new process: terminals
/// that another thread of the parent was opening may have leaked into it, and would never reach
/// their end of file.
pub fn close_inherited_descriptors() {
    let listed = std::fs::read_dir("/proc/self/fd")
        .into_iter()
        .flatten()
        .flatten();
    let descriptors: Vec<i32> = listed
        .filter_map(|entry| entry.file_name().to_str()?.parse().ok())
        .collect();
    for descriptor in descriptors.into_iter().filter(|&descriptor| descriptor > 2) {
        // SAFETY: nothing in this process has opened a descriptor yet, but for the listing, which
        // is closed.
        unsafe { libc::close(descriptor) };
    }
}

/// Forks. It returns the child's id in the parent, and `None` in the child. The process must have
/// one thread.
pub fn fork() -> io::Result<Option<Pid>> {
    // SAFETY: with no other thread, no lock can be held by a thread that the child would lack.
    match unsafe { libc::fork() } {
        -1 => Err(io::Error::last_os_error()),
        pid => Ok(Pid::from_raw(pid)),
    }
}

/// Blocks every signal that can be blocked, and returns a descriptor that is readable after a child
/// has ended.
pub fn block_signals_and_watch_children() -> io::Result<OwnedFd> {
    let mut all = MaybeUninit::uninit();
    let mut child = MaybeUninit::uninit();
    // SAFETY: each set is initialised before it is read, and a descriptor from `signalfd` is ours
    // alone.
    unsafe {
        // If the parent left this ignored, the system would reap children before we learn how they
        // ended.
        libc::signal(libc::SIGCHLD, libc::SIG_DFL);
        libc::sigfillset(all.as_mut_ptr());
        libc::sigprocmask(libc::SIG_SETMASK, all.as_ptr(), std::ptr::null_mut());
        libc::sigemptyset(child.as_mut_ptr());
        libc::sigaddset(child.as_mut_ptr(), libc::SIGCHLD);
        match libc::signalfd(-1, child.as_ptr(), libc::SFD_CLOEXEC | libc::SFD_NONBLOCK) {
            -1 => Err(io::Error::last_os_error()),
            descriptor => Ok(OwnedFd::from_raw_fd(descriptor)),
        }
    }
}

/// Starts a program as the leader of a new session, with `terminal` as its controlling terminal and
/// standard streams, and every signal at its default. Unlike a fork, `posix_spawn` reports a
/// program that cannot be run.
pub fn spawn_on_terminal(request: &SpawnRequest) -> io::Result<Pid> {
    let SpawnRequest {
        program,
        args,
        env,
        cwd,
        terminal,
        ..
    } = request;
    let args = null_terminated(args);
    let env = null_terminated(env);
    let flags = libc::POSIX_SPAWN_SETSID as libc::c_int
        | libc::POSIX_SPAWN_SETSIGDEF
        | libc::POSIX_SPAWN_SETSIGMASK;

    let mut actions = MaybeUninit::uninit();
    let mut attributes = MaybeUninit::uninit();
    let mut all = MaybeUninit::uninit();
    let mut none = MaybeUninit::uninit();
    let mut pid = 0;
    // SAFETY: each structure is initialised before use and destroyed once; the strings and the
    // null-terminated arrays outlive the call, which does not write through them.
    let status = unsafe {
        let actions = actions.as_mut_ptr();
        let attributes = attributes.as_mut_ptr();
        libc::sigfillset(all.as_mut_ptr());
        libc::sigemptyset(none.as_mut_ptr());
        libc::posix_spawn_file_actions_init(actions);
        libc::posix_spawnattr_init(attributes);
        let prepared = [
            libc::posix_spawn_file_actions_addopen(actions, 0, terminal.as_ptr(), libc::O_RDWR, 0),
            libc::posix_spawn_file_actions_adddup2(actions, 0, 1),
            libc::posix_spawn_file_actions_adddup2(actions, 0, 2),
            libc::posix_spawn_file_actions_addchdir_np(actions, cwd.as_ptr()),
            libc::posix_spawnattr_setsigdefault(attributes, all.as_ptr()),
            libc::posix_spawnattr_setsigmask(attributes, none.as_ptr()),
            libc::posix_spawnattr_setflags(attributes, flags as libc::c_short),
        ];
        let status = match prepared.into_iter().find(|&status| status != 0) {
            Some(failure) => failure,
            None => libc::posix_spawn(
                &mut pid,
                program.as_ptr(),
                actions,
                attributes,
                args.as_ptr(),
                env.as_ptr(),
            ),
        };
        libc::posix_spawn_file_actions_destroy(actions);
        libc::posix_spawnattr_destroy(attributes);
        status
    };

    match Pid::from_raw(pid) {
        Some(pid) if status == 0 => Ok(pid),
        _ => Err(io::Error::from_raw_os_error(status)),
    }
}

/// An array of strings as C takes it. The pointers are valid for as long as `strings` is.
fn null_terminated(strings: &[CString]) -> Vec<*mut libc::c_char> {
    strings
        .iter()
        .map(|string| string.as_ptr().cast_mut())
        .chain([std::ptr::null_mut()])
        .collect()
}

/// Moves this process into new user, network and IPC namespaces, and its children into a new
/// process namespace. The process must have one thread.
pub fn enter_new_namespaces() -> io::Result<()> {
    unshare(libc::CLONE_NEWUSER | libc::CLONE_NEWNET | libc::CLONE_NEWIPC | libc::CLONE_NEWPID)
}

/// Moves this process into a new user namespace. The process must have one thread.
pub fn enter_new_user_namespace() -> io::Result<()> {
    unshare(libc::CLONE_NEWUSER)
}

/// Moves this process into a new mount namespace.
pub fn enter_new_mount_namespace() -> io::Result<()> {
    unshare(libc::CLONE_NEWNS)
}

fn unshare(namespaces: libc::c_int) -> io::Result<()> {
    // SAFETY: no namespace flag splits the table of descriptors, which is what could strand one
    // that Rust owns.
    if unsafe { libc::unshare(namespaces) } == 0 {
        Ok(())
    } else {
        Err(io::Error::last_os_error())
    }
}

/// Brings up the loopback device. A new network namespace has one, but it is down.
pub fn raise_loopback() -> io::Result<()> {
    let socket = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::DGRAM, None)?;
    // SAFETY: all zeroes is a valid `ifreq`, and this request reads only the one that it is given.
    let status = unsafe {
        let mut request: libc::ifreq = std::mem::zeroed();
        request.ifr_name[..2].copy_from_slice(&[b'l' as libc::c_char, b'o' as libc::c_char]);
        request.ifr_ifru.ifru_flags = libc::IFF_UP as libc::c_short;
        libc::ioctl(socket.as_raw_fd(), libc::SIOCSIFFLAGS as _, &request)
    };
    if status == 0 {
        Ok(())
    } else {
        Err(io::Error::last_os_error())
    }
}
