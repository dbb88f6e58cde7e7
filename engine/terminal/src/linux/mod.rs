//! Every call that only Linux has. On other systems `elsewhere.rs` takes this module's place, and the binary can do all
//! but run tests.

mod sandbox;
mod supervisor;
mod sweep;
mod sys;

use std::io::{self, IoSlice};
use std::mem::MaybeUninit;
use std::os::fd::BorrowedFd;

use rustix::net::{SendAncillaryBuffer, SendAncillaryMessage, SendFlags, sendmsg};
use rustix::process::{DumpableBehavior, Gid, Uid, set_dumpable_behavior};
use rustix::thread::{set_thread_groups, set_thread_res_gid, set_thread_res_uid};

pub use sys::return_free_memory;
pub(crate) use sys::{duplicate_master, watch};

/// A path to this binary that still works after it has been replaced on disk.
pub fn own_binary() -> io::Result<&'static str> {
    Ok("/proc/self/exe")
}

/// If this process was started as a supervisor or to make sandboxes, serves as one and exits. Call it at the top of `main`,
/// before any thread is started.
pub fn serve_if_called() {
    let name = std::env::args_os().next().unwrap_or_default();
    let serve = match name.to_str() {
        Some(crate::supervisor::PROCESS_NAME) => supervisor::run,
        Some(crate::sandbox::PROCESS_NAME) => sandbox::run_nursery,
        _ => return,
    };
    sys::close_inherited_descriptors();
    let _ = std::ffi::CString::new(name.into_encoded_bytes())
        .map(|name| rustix::thread::set_name(&name));
    std::process::exit(i32::from(
        sys::block_signals_and_watch_children()
            .and_then(|child_ended| serve(&child_ended))
            .is_err(),
    ));
}

pub(crate) fn send_descriptor(
    socket: BorrowedFd<'_>,
    descriptor: BorrowedFd<'_>,
) -> io::Result<()> {
    let (sent, mut space) = (
        [descriptor],
        [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))],
    );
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
    let (uid, gid) = (Uid::from_raw(uid), Gid::from_raw(gid));
    set_thread_groups(&Vec::from_iter(
        groups.iter().map(|&group| Gid::from_raw(group)),
    ))?;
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
    let _ = [serve_if_called, elsewhere::serve_if_called];
    let _ = [duplicate_master, elsewhere::duplicate_master];
    let _ = [watch, elsewhere::watch];
    let _ = [return_free_memory, elsewhere::return_free_memory];
    let _ = [send_descriptor, elsewhere::send_descriptor];
    let _ = [become_user, elsewhere::become_user];
    let [here, there] = [own_binary, elsewhere::own_binary].map(|find| find());
    assert!(here.is_ok() && there.unwrap_err().to_string().contains("--remote"));
}
