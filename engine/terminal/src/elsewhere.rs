//! Takes the place of `linux` on other systems, where the binary is a client.

use std::io;
use std::os::fd::{BorrowedFd, OwnedFd};

use portable_pty::MasterPty;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

fn unsupported<T>() -> io::Result<T> {
    Err(io::Error::new(
        io::ErrorKind::Unsupported,
        "tests run only on Linux; use --remote, or --launch ssh:HOST",
    ))
}

/// Fails: only Linux has a lasting path to the running binary.
pub fn own_binary() -> io::Result<&'static str> {
    unsupported()
}

/// Does nothing: no helper process is started here.
pub fn serve_if_called() {}

pub(crate) fn duplicate_master(_: &dyn MasterPty) -> io::Result<Option<OwnedFd>> {
    unsupported()
}

pub(crate) fn watch(_: OwnedFd, _: Interest) -> io::Result<AsyncFd<OwnedFd>> {
    unsupported()
}

/// Does nothing: only glibc needs to be asked.
pub fn return_free_memory() {}

pub(crate) fn send_descriptor(_: BorrowedFd<'_>, _: BorrowedFd<'_>) -> io::Result<()> {
    unsupported()
}

/// Fails: only Linux gives each thread a user of its own.
pub fn become_user(_: u32, _: u32, _: &[u32]) -> io::Result<()> {
    unsupported()
}

pub(crate) fn has_unread_input(_: &OwnedFd) -> bool {
    false
}

/// No terminal is opened here, so nothing is ever at work on one.
pub(crate) struct Activity;

impl Activity {
    pub fn is_at_rest(_: i32) -> bool {
        true
    }

    pub fn has_children(_: i32) -> bool {
        false
    }
}
