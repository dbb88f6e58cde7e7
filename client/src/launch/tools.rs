//! Running the user's own `ssh`, `sbatch` and `kubectl`, and keeping what they say.

use std::ffi::OsStr;
use std::fs::Permissions;
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use relux_files::FileError;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use tokio::process::{Child, Command};
use tokio::sync::watch;
use tokio::time::timeout;

use super::ToolError;

/// For a tool that only asks something of a busy server.
const TOOL_TIMEOUT: Duration = Duration::from_secs(120);

/// For the rest of an ended tool's output. What it has left running may hold that open for ever.
const DRAIN_TIMEOUT: Duration = Duration::from_millis(500);

/// How much of the end of a tool's standard error is kept.
const MAX_STDERR: usize = 2048;
const MAX_STDOUT: u64 = 64 << 20;

/// A command with pipes, in a process group of its own: Ctrl-C is for the client, which stops the
/// run in good order. The client's own token goes to no tool.
pub(super) fn tool(words: &[impl AsRef<OsStr>]) -> Command {
    let mut command = Command::new(&words[0]);
    command
        .args(&words[1..])
        .env_remove("RELUX_TOKEN")
        .process_group(0)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    command
}

/// A tool that has been started.
pub(super) struct ToolProcess {
    pub child: Child,
    /// What errors call it.
    name: String,
    /// The end of its standard error.
    stderr: watch::Receiver<Vec<u8>>,
}

impl ToolProcess {
    pub fn start(command: &mut Command) -> Result<Self, ToolError> {
        let name = command.as_std().get_program().display().to_string();
        let mut child = match command.spawn() {
            Ok(child) => child,
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => {
                return Err(ToolError::NotFound(name));
            }
            Err(cause) => return Err(ToolError::Unrunnable { name, cause }),
        };
        let (kept, stderr) = watch::channel(Vec::new());
        if let Some(pipe) = child.stderr.take() {
            tokio::spawn(keep_the_end(pipe, kept));
        }
        Ok(Self {
            child,
            name,
            stderr,
        })
    }

    /// Gives it another name for errors.
    pub fn called(self, name: &str) -> Self {
        Self {
            name: name.to_owned(),
            ..self
        }
    }

    /// The end of its standard error, so far.
    pub fn said(&self) -> String {
        let bytes = self.stderr.borrow();
        String::from_utf8_lossy(&bytes).trim().to_owned()
    }

    /// Waits for its end. The error has its own words. Cancel-safe.
    pub async fn finish(&mut self) -> Result<(), ToolError> {
        let name = self.name.clone();
        let status = match self.child.wait().await {
            Ok(status) if status.success() => return Ok(()),
            Ok(status) => status,
            Err(cause) => return Err(ToolError::Unrunnable { name, cause }),
        };
        // This ends when its standard error does. Late words are only left out of the message.
        let _ = timeout(DRAIN_TIMEOUT, self.stderr.wait_for(|_| false)).await;
        let said = self.said();
        Err(ToolError::Failed { name, status, said })
    }

    async fn finish_in_time(&mut self) -> Result<(), ToolError> {
        match timeout(TOOL_TIMEOUT, self.finish()).await {
            Ok(ended) => ended,
            Err(_) => Err(ToolError::Late {
                name: self.name.clone(),
                limit: TOOL_TIMEOUT,
            }),
        }
    }

    /// Gives it `input`, and then the end of its input.
    pub async fn feed(&mut self, input: &str) {
        if let Some(mut stdin) = self.child.stdin.take() {
            // It may not want any. Its exit status says whether that matters.
            let _ = timeout(TOOL_TIMEOUT, stdin.write_all(input.as_bytes())).await;
        }
    }
}

async fn keep_the_end(mut from: impl AsyncRead + Unpin, kept: watch::Sender<Vec<u8>>) {
    let mut chunk = [0; 1024];
    while let Ok(length @ 1..) = from.read(&mut chunk).await {
        kept.send_modify(|kept| {
            kept.extend_from_slice(&chunk[..length]);
            kept.drain(..kept.len().saturating_sub(MAX_STDERR));
        });
    }
}

/// Runs a tool to its end, and returns its standard output.
pub(super) async fn output_of(words: &[String], input: &str) -> Result<String, ToolError> {
    let mut process = ToolProcess::start(tool(words).kill_on_drop(true))?;
    let stdout = process.child.stdout.take();
    let mut output = Vec::new();
    {
        let mut read = std::pin::pin!(async {
            match stdout {
                Some(stdout) => stdout.take(MAX_STDOUT).read_to_end(&mut output).await,
                None => Ok(0),
            }
        });
        let mut run = std::pin::pin!(async {
            process.feed(input).await;
            process.finish_in_time().await
        });
        let was_read = tokio::select! {
            was_read = &mut read => {
                run.await?;
                was_read
            }
            ended = &mut run => {
                ended?;
                timeout(DRAIN_TIMEOUT, read).await.unwrap_or(Ok(0))
            }
        };
        let name = words[0].clone();
        was_read.map_err(|cause| ToolError::Unrunnable { name, cause })?;
    }
    Ok(String::from_utf8_lossy(&output).into_owned())
}

/// A command that runs when this is released or dropped, or when this process dies, however that
/// comes about.
pub(crate) struct CleanupGuard(ToolProcess);

impl CleanupGuard {
    pub(super) fn new(words: &[String]) -> Result<Self, ToolError> {
        // Once we are dead, nobody reads what it says.
        let mut waiting = tool(&["sh", "-c", "trap '' HUP PIPE; read -r _; exec \"$@\"", "sh"]);
        waiting.args(words).stdout(Stdio::null());
        Ok(Self(ToolProcess::start(&mut waiting)?.called(&words[0])))
    }

    /// A guard that removes `folder`.
    pub fn removing(folder: &Path) -> Result<Self, ToolError> {
        Self::new(&words(["/bin/rm", "-rf", "--", &folder.to_string_lossy()]))
    }

    /// Runs the command now, and waits for it.
    pub async fn release(mut self) -> Result<(), ToolError> {
        self.0.child.stdin = None;
        self.0.finish_in_time().await
    }
}

pub(super) fn words<'a>(words: impl IntoIterator<Item = &'a str>) -> Vec<String> {
    words.into_iter().map(str::to_owned).collect()
}

/// The mode of a folder or script that holds a token.
pub(super) fn private() -> Permissions {
    Permissions::from_mode(0o700)
}

/// Makes a temporary folder that only this user may enter. The caller removes it.
pub fn make_private_folder(prefix: &str) -> Result<PathBuf, FileError> {
    let made = tempfile::Builder::new()
        .prefix(prefix)
        .permissions(private())
        .tempdir();
    Ok(made.map_err(FileError::at(&std::env::temp_dir()))?.keep())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_tool_is_fed_and_its_output_returned() {
        let output = output_of(&words(["tr", "a", "b"]), "banana").await;
        assert_eq!(output.unwrap(), "bbnbnb");
    }

    #[tokio::test]
    async fn a_failure_quotes_the_tool() {
        let failing = words(["sh", "-c", "echo no such queue >&2; exit 3"]);
        let error = output_of(&failing, "").await.unwrap_err();
        assert_eq!(
            error.to_string(),
            "sh failed (exit status: 3): no such queue"
        );
    }

    #[tokio::test]
    async fn a_missing_tool_is_named() {
        let error = output_of(&words(["no-such-tool"]), "").await.unwrap_err();
        assert!(matches!(error, ToolError::NotFound(name) if name == "no-such-tool"));
    }
}
