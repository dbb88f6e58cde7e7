//! The agent's side of a launch: where it keeps its files, and when it goes.

use std::fs::{self, File};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use bytesize::ByteSize;
use relux_agent::remote::ShutdownMode;
use relux_client::launch::{Lifetime, make_private_folder};
use relux_client::user_folders;
use relux_engine::manifest::HumanDuration;
use relux_files::remove_folder;
use tokio::sync::watch;
use tokio::time::sleep;

use crate::args::Agent;
use relux_client::Signals;

/// Enough for a standing coordinator to restart. An embedded one never comes back.
const RECONNECT_FOR: Duration = Duration::from_secs(15);

/// It lies in somebody's home folder.
const MAX_CACHE: ByteSize = ByteSize::gib(2);

/// How many agents of one user on one host can have a cache.
const MAX_CACHES: usize = 64;

/// For cleanups, after a signal. Slurm and Kubernetes kill after 30 s.
const SIGNAL_GRACE: Duration = Duration::from_secs(20);

/// When the pipe ends with tests still running, the client has been killed. As in a local run, they
/// go with it.
const PIPE_GRACE: Duration = Duration::from_millis(500);

/// A launched agent's state folder.
pub enum StateDir {
    /// Kept, so that the next run sends only what has changed.
    Cache {
        _lock: File,
    },
    Temporary(PathBuf),
}

impl StateDir {
    /// Finds a folder and puts it into `args`. It also overrules what the host's `RELUX_*`
    /// variables say of a standing agent.
    pub fn take(lifetime: Lifetime, args: &mut Agent) -> Result<Self> {
        args.token_file = None;
        args.run_as = None;
        args.reconnect_for = HumanDuration(RECONNECT_FOR);
        args.max_cache = MAX_CACHE;
        if lifetime == Lifetime::Session
            && let Some((folder, lock)) = free_cache()
        {
            args.state = Some(folder);
            return Ok(Self::Cache { _lock: lock });
        }
        let folder =
            make_private_folder("relux-agent-").context("cannot make a folder; set TMPDIR")?;
        args.state = Some(folder.clone());
        Ok(Self::Temporary(folder))
    }
}

impl Drop for StateDir {
    fn drop(&mut self) {
        if let Self::Temporary(folder) = self
            && let Err(error) = remove_folder(folder)
        {
            tracing::warn!(%error, folder = %folder.display(), "cannot remove the state folder");
        }
    }
}

/// A cache folder that no other agent is using, and the lock on it. `None` if there is none, or
/// none can be made.
fn free_cache() -> Option<(PathBuf, File)> {
    let caches = user_folders::cache()?.join("agents");
    fs::create_dir_all(&caches).ok()?;
    // Hosts may share a home folder.
    let host = relux_agent::host_name();
    for number in 1..=MAX_CACHES {
        let folder = caches.join(format!("{host}-{number}"));
        if let Ok(lock) = File::create(folder.with_added_extension("lock"))
            && lock.try_lock().is_ok()
        {
            return Some((folder, lock));
        }
    }
    None
}

/// Returns when the agent must exit. It never drains: a batch system signals the tests too, and
/// what they do after that is no verdict.
pub async fn await_shutdown(
    lifetime: Lifetime,
    signals: &mut Signals,
    shutdown: &watch::Sender<ShutdownMode>,
) {
    let mut pipe = tokio::io::stdin();
    let mut sink = tokio::io::sink();
    let grace = tokio::select! {
        _ = signals.next() => SIGNAL_GRACE,
        _ = tokio::io::copy(&mut pipe, &mut sink), if lifetime == Lifetime::Pipe => PIPE_GRACE,
    };
    shutdown.send_replace(ShutdownMode::Abandon);
    sleep(grace).await;
}
