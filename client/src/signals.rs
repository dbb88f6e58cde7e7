//! Signals: those that ask this process to stop, and those that it sends to its children.

use std::io;

use relux_model::verdict::Signal;
use tokio::signal::unix::{self, SignalKind};

/// The signals that ask a process to stop. From its creation on, they no longer end the process.
pub struct Signals {
    interrupt: unix::Signal,
    terminate: unix::Signal,
    /// `None` under `nohup`, whose whole point is that a hang-up changes nothing.
    hangup: Option<unix::Signal>,
}

impl Signals {
    /// Begins to catch them.
    pub fn catch() -> io::Result<Self> {
        let mut hangup = None;
        if !is_hangup_ignored() {
            hangup = Some(unix::signal(SignalKind::hangup())?);
        }
        Ok(Self {
            interrupt: unix::signal(SignalKind::interrupt())?,
            terminate: unix::signal(SignalKind::terminate())?,
            hangup,
        })
    }

    /// Waits for the next one. Cancel-safe.
    pub async fn next(&mut self) -> Signal {
        tokio::select! {
            _ = self.interrupt.recv() => Signal::Interrupt,
            _ = self.terminate.recv() => Signal::Terminate,
            Some(()) = async { self.hangup.as_mut()?.recv().await } => Signal::Hangup,
        }
    }
}

fn is_hangup_ignored() -> bool {
    // Without `/proc`, a hang-up is taken to mean what it usually does.
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let ignored = status
        .lines()
        .find_map(|line| u64::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
    // Signal 1 is the lowest bit.
    ignored.is_some_and(|mask| mask & 1 == 1)
}

/// Signals the process group that `leader` leads, unless `leader` has been waited for. Until then
/// its id cannot be another process's.
pub(crate) fn signal_group(leader: &tokio::process::Child, signal: rustix::process::Signal) {
    let group = leader
        .id()
        .and_then(|id| rustix::process::Pid::from_raw(id as i32));
    if let Some(group) = group
        && let Err(error) = rustix::process::kill_process_group(group, signal)
    {
        tracing::debug!(%error, "cannot signal a process group");
    }
}
