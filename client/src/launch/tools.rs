//! Running the user's own `ssh`, `sbatch` and `kubectl`, and keeping what they say.

use std::ffi::OsStr;
use std::io;
use std::process::{ExitStatus, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use tokio::process::{Child, Command};
use tokio::sync::watch;
use tokio::time::timeout;

/// For a tool that only asks something of a busy server.
const PATIENCE: Duration = Duration::from_secs(120);

/// What a tool has left running may hold its output open for ever.
const LAST_WORDS: Duration = Duration::from_millis(500);

const MAX_COMPLAINT: usize = 2048;
const MAX_ANSWER: u64 = 64 << 20;

/// The client's own token goes to no tool. Ctrl-C is for the client, which stops the run in good order.
pub(super) fn tool(words: &[impl AsRef<OsStr>]) -> Command {
    let mut command = Command::new(&words[0]);
    command
        .args(&words[1..])
        .env_remove("RELUX_TOKEN")
        .process_group(0);
    command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    command
}

pub(super) struct Running {
    pub child: Child,
    name: String,
    /// The end of its standard error.
    said: watch::Receiver<Vec<u8>>,
}

impl Running {
    pub fn start(command: &mut Command) -> Result<Self> {
        let name = command
            .as_std()
            .get_program()
            .to_string_lossy()
            .into_owned();
        let mut child = command.spawn().map_err(|error| match error.kind() {
            io::ErrorKind::NotFound => anyhow!("`{name}` is not on the PATH"),
            _ => anyhow!("cannot run `{name}`: {error}"),
        })?;
        let (keep, said) = watch::channel(Vec::new());
        child
            .stderr
            .take()
            .map(|stderr| tokio::spawn(keep_the_end(stderr, keep)));
        Ok(Self { child, name, said })
    }

    pub fn called(self, name: &str) -> Self {
        Self {
            name: name.to_owned(),
            ..self
        }
    }

    pub fn said(&self) -> String {
        String::from_utf8_lossy(&self.said.borrow())
            .trim()
            .to_owned()
    }

    /// Waits for its end. The error has its own words. Cancel-safe.
    pub async fn finish(&mut self) -> Result<()> {
        let status = self.child.wait().await?;
        if !status.success() {
            let _ = timeout(LAST_WORDS, self.said.wait_for(|_| false)).await;
        }
        self.judge(status)
    }

    fn judge(&self, status: ExitStatus) -> Result<()> {
        let said = self.said();
        ensure!(
            status.success(),
            "{} failed ({status}){}{said}",
            self.name,
            if said.is_empty() { "" } else { ": " }
        );
        Ok(())
    }

    async fn finish_in_time(&mut self) -> Result<()> {
        timeout(PATIENCE, self.finish())
            .await
            .with_context(|| self.is_late())?
    }

    fn is_late(&self) -> String {
        format!("{} has not ended in {} s", self.name, PATIENCE.as_secs())
    }

    /// Gives it `input`, and then the end of its input. It may not want it.
    pub async fn feed(&mut self, input: &str) {
        if let Some(mut stdin) = self.child.stdin.take() {
            let _ = timeout(PATIENCE, stdin.write_all(input.as_bytes())).await;
        }
    }
}

async fn keep_the_end(mut from: impl AsyncRead + Unpin, keep: watch::Sender<Vec<u8>>) {
    let mut chunk = [0; 1024];
    while let Ok(length @ 1..) = from.read(&mut chunk).await {
        keep.send_modify(|kept| {
            kept.extend_from_slice(&chunk[..length]);
            kept.drain(..kept.len().saturating_sub(MAX_COMPLAINT));
        });
    }
}

/// Runs a tool to its end, and returns its output.
pub(super) async fn ask(words: &[String], input: &str) -> Result<String> {
    let mut running = Running::start(tool(words).kill_on_drop(true))?;
    let (mut stdout, mut answer) = (
        running
            .child
            .stdout
            .take()
            .context("it has no output")?
            .take(MAX_ANSWER),
        Vec::new(),
    );
    let run = async {
        running.feed(input).await;
        running.finish_in_time().await
    };
    let mut run = std::pin::pin!(run);
    tokio::select! {
        _ = stdout.read_to_end(&mut answer) => run.await?,
        ended = &mut run => ended.map(|()| timeout(LAST_WORDS, stdout.read_to_end(&mut answer)))?.await.map_or((), drop),
    }
    Ok(String::from_utf8_lossy(&answer).into_owned())
}

/// A command that runs when this is released or dropped, or when this process dies, however that comes about.
pub(super) struct CleanupGuard(Running);

impl CleanupGuard {
    pub fn new(words: &[String]) -> Result<Self> {
        // Once we are dead, nobody reads what it says.
        let mut waiting = tool(&["sh", "-c", "trap '' HUP PIPE; read -r _; exec \"$@\"", "sh"]);
        Ok(Self(
            Running::start(waiting.args(words).stdout(Stdio::null()))?.called(&words[0]),
        ))
    }

    pub async fn release(mut self) -> Result<()> {
        self.0.child.stdin = None;
        self.0.finish_in_time().await
    }
}

pub(super) fn words<'a>(words: impl IntoIterator<Item = &'a str>) -> Vec<String> {
    words.into_iter().map(str::to_owned).collect()
}

/// The mode of a folder or script that holds a token.
pub(super) fn private() -> std::fs::Permissions {
    std::os::unix::fs::PermissionsExt::from_mode(0o700)
}
