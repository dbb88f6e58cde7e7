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
    pub fn catch() -> io::Result<Self> {
        let hangup = (!is_hangup_ignored())
            .then(|| unix::signal(SignalKind::hangup()))
            .transpose()?;
        Ok(Self {
            interrupt: unix::signal(SignalKind::interrupt())?,
            terminate: unix::signal(SignalKind::terminate())?,
            hangup,
        })
    }

    /// Cancel-safe.
    pub async fn next(&mut self) -> Signal {
        tokio::select! {
            _ = self.interrupt.recv() => Signal::Interrupt,
            _ = self.terminate.recv() => Signal::Terminate,
            Some(()) = async { self.hangup.as_mut()?.recv().await } => Signal::Hangup,
        }
    }
}

fn is_hangup_ignored() -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let ignored = status
        .lines()
        .find_map(|line| u64::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
    // Signal 1 is the lowest bit.
    ignored.is_some_and(|mask| mask & 1 == 1)
}
