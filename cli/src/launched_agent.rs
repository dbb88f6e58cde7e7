//! The agent's side of a launch: where it keeps its files, and when it goes.

use std::fs::{self, File};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use bytesize::ByteSize;
use relux_agent::remote::ShutdownMode;
use relux_engine::manifest::HumanDuration;
use relux_files::remove_folder;
use tokio::sync::watch;
use tokio::time::sleep;

use crate::args::{Agent, Lifetime};
use relux_client::Signals;

/// Enough for a standing coordinator to restart. An embedded one never comes back.
const RECONNECT_FOR: Duration = Duration::from_secs(15);

/// It lies in somebody's home folder.
const MAX_CACHE: ByteSize = ByteSize::gib(2);

/// How many agents of one user on one host can have a cache.
const MAX_CACHES: usize = 64;

/// For cleanups, after a signal. Slurm and Kubernetes kill after 30 s.
const SIGNAL_GRACE: Duration = Duration::from_secs(20);

/// When the pipe ends with tests still running, the client has been killed. As in a local run, they go with it.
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
    /// Also overrules what the host's `RELUX_*` variables say of a standing agent.
    pub fn take(lifetime: Lifetime, args: &mut Agent) -> Result<Self> {
        (args.token_file, args.run_as) = (None, None);
        (args.reconnect_for, args.max_cache) = (HumanDuration(RECONNECT_FOR), MAX_CACHE);
        if let Some((folder, lock)) = (lifetime == Lifetime::Session).then(free_cache).flatten() {
            args.state = Some(folder);
            return Ok(Self::Cache { _lock: lock });
        }
        let folder = tempfile::Builder::new()
            .prefix("relux-agent-")
            .permissions(private())
            .tempdir();
        Ok(Self::Temporary(
            args.state
                .insert(folder.context("cannot make a folder; set TMPDIR")?.keep())
                .clone(),
        ))
    }
}

impl Drop for StateDir {
    fn drop(&mut self) {
        if let Self::Temporary(folder) = self {
            let _ = remove_folder(folder);
        }
    }
}

fn private() -> fs::Permissions {
    std::os::unix::fs::PermissionsExt::from_mode(0o700)
}

fn free_cache() -> Option<(PathBuf, File)> {
    let configured = std::env::var_os("XDG_CACHE_HOME")
        .map(PathBuf::from)
        .filter(|path| path.is_absolute());
    let folder = configured
        .or_else(|| Some(std::env::home_dir()?.join(".cache")))?
        .join("relux/agents");
    fs::create_dir_all(&folder).ok()?;
    // Hosts may share a home folder.
    (1..=MAX_CACHES)
        .map(|number| folder.join(format!("{}-{number}", relux_agent::host_name())))
        .find_map(|state| {
            let lock = File::create(state.with_added_extension("lock")).ok()?;
            lock.try_lock().ok().map(|()| (state, lock))
        })
}

/// Returns when the agent must exit. It never drains: a batch system signals the tests too, and what they do after
/// that is no verdict.
pub async fn give_way(
    lifetime: Lifetime,
    signals: &mut Signals,
    shutdown: &watch::Sender<ShutdownMode>,
) {
    let (mut pipe, mut sink) = (tokio::io::stdin(), tokio::io::sink());
    let grace = tokio::select! {
        _ = signals.next() => SIGNAL_GRACE,
        _ = tokio::io::copy(&mut pipe, &mut sink), if lifetime == Lifetime::Pipe => PIPE_GRACE,
    };
    shutdown.send_replace(ShutdownMode::Abandon);
    sleep(grace).await;
}
