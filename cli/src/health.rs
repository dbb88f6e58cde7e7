//! How a probe asks a daemon on the same host whether it is well.
//!
//! The daemon answers on an abstract socket named after its state folder, which needs no port and
//! leaves no file.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use relux_model::Digest;
use tokio::io::AsyncReadExt;
use tokio::io::AsyncWriteExt;
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use crate::console;

/// For a daemon to answer.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(5);

/// After a failure to accept, which is nearly always for want of descriptors.
const PAUSE: Duration = Duration::from_millis(100);

fn address(state: &Path) -> std::io::Result<String> {
    let digest = Digest::of(state.canonicalize()?.as_os_str().as_encoded_bytes());
    Ok(format!("\0relux-fleet/health/{digest}"))
}

/// Tells each probe whether the daemon is ready.
pub async fn answer(state: &Path, is_ready: watch::Receiver<bool>) -> ! {
    loop {
        if let Ok(listener) = address(state).and_then(UnixListener::bind) {
            while let Ok((mut probe, _)) = listener.accept().await {
                let answer = u8::from(*is_ready.borrow());
                // A probe that has gone wants no answer.
                let _ = probe.write_u8(answer).await;
            }
        }
        sleep(PAUSE).await;
    }
}

/// `relux health`. With `is_live_enough`, a daemon that answers need not be ready.
pub async fn ask(state: &Path, is_live_enough: bool) -> Result<()> {
    let exchange = async { UnixStream::connect(address(state)?).await?.read_u8().await };
    let answer = timeout(ANSWER_TIMEOUT, exchange)
        .await
        .context("it is running, but does not answer")?;
    let is_ready = answer
        .with_context(|| format!("no coordinator or agent is using {}", state.display()))?
        == 1;
    ensure!(
        is_ready || is_live_enough,
        "the agent has no link to its coordinator; `relux doctor` looks into that"
    );
    console::print(if is_ready { "ready\n" } else { "live\n" });
    Ok(())
}
