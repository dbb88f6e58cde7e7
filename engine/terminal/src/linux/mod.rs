//! Every call that only Linux has. On other systems `elsewhere.rs` takes this module's place, and
//! the binary can do all but run tests.

mod activity;
mod alias_mounts;
mod mounts;
mod sandbox;
mod serve_error;
mod setup_error;
mod supervisor;
mod sweep;
mod sys;
mod temp_folders;

use std::ffi::CString;
use std::io::{self, IoSlice};
use std::mem::MaybeUninit;
use std::os::fd::BorrowedFd;

use rustix::net::{SendAncillaryBuffer, SendAncillaryMessage, SendFlags, sendmsg};
use rustix::process::{DumpableBehavior, Gid, Uid, set_dumpable_behavior};
use rustix::thread::{set_thread_groups, set_thread_res_gid, set_thread_res_uid};

use crate::messages::{SANDBOX_NAME, SUPERVISOR_NAME};
pub(crate) use activity::{Activity, has_unread_input};
use serve_error::ServeError;
pub use sys::return_free_memory;
pub(crate) use sys::{duplicate_master, watch};

/// A path to this binary that still works after it has been replaced on disk.
pub fn own_binary() -> io::Result<&'static str> {
    Ok("/proc/self/exe")
}

/// If this process was started as a supervisor or to make sandboxes, serves as one and exits. Call
/// it at the top of `main`, before any thread is started.
pub fn serve_if_called() {
    let name = std::env::args_os().next().unwrap_or_default();
    let serve = match name.to_str() {
        Some(SUPERVISOR_NAME) => supervisor::run,
        Some(SANDBOX_NAME) => sandbox::run_fork_server,
        _ => return,
    };

    sys::close_inherited_descriptors();
    if let Ok(name) = CString::new(name.into_encoded_bytes()) {
        // The name only helps someone who lists the processes.
        let _ = rustix::thread::set_name(&name);
    }

    exit_with(match sys::block_signals_and_watch_children() {
        Ok(child_ended) => serve(&child_ended),
        Err(error) => Err(error.into()),
    })
}

/// Ends a helper process. It has nowhere to print an error: the slot sees its socket close.
fn exit_with(served: Result<(), ServeError>) -> ! {
    std::process::exit(if served.is_ok() { 0 } else { 1 })
}

/// Sends a copy of `descriptor` to the process at the other end of `socket`.
pub(crate) fn send_descriptor(
    socket: BorrowedFd<'_>,
    descriptor: BorrowedFd<'_>,
) -> io::Result<()> {
    let sent = [descriptor];
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut attachment = SendAncillaryBuffer::new(&mut space);
    attachment.push(SendAncillaryMessage::ScmRights(&sent));
    sendmsg(
        socket,
        &[IoSlice::new(&[0])],
        &mut attachment,
        SendFlags::NOSIGNAL,
    )?;
    Ok(())
}

/// Makes the calling thread, and no other, this user's for good.
pub fn become_user(uid: u32, gid: u32, groups: &[u32]) -> io::Result<()> {
    let uid = Uid::from_raw(uid);
    let gid = Gid::from_raw(gid);
    let groups: Vec<Gid> = groups.iter().map(|&group| Gid::from_raw(group)).collect();

    set_thread_groups(&groups)?;
    set_thread_res_gid(gid, gid, gid)?;
    set_thread_res_uid(uid, uid, uid)?;
    // Or a test could read the token from the memory of a thread that is its own user's.
    Ok(set_dumpable_behavior(DumpableBehavior::NotDumpable)?)
}

#[cfg(test)]
#[path = "../elsewhere.rs"]
mod elsewhere;

#[test]
fn the_stand_in_for_other_systems_has_the_same_functions_and_says_what_to_do() {
    // Each array compiles only if its two functions have one signature.
    let _ = [serve_if_called, elsewhere::serve_if_called];
    let _ = [duplicate_master, elsewhere::duplicate_master];
    let _ = [watch, elsewhere::watch];
    let _ = [has_unread_input, elsewhere::has_unread_input];
    let _ = [Activity::is_at_rest, elsewhere::Activity::is_at_rest];
    let _ = [Activity::has_children, elsewhere::Activity::has_children];
    let _ = [return_free_memory, elsewhere::return_free_memory];
    let _ = [send_descriptor, elsewhere::send_descriptor];
    let _ = [become_user, elsewhere::become_user];
    let _ = [own_binary, elsewhere::own_binary];

    assert!(own_binary().is_ok());
    let refusal = elsewhere::own_binary().unwrap_err();
    assert!(refusal.to_string().contains("--remote"));
}
