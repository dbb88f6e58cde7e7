//! The talk with the far end of an SSH session.
//!
//! That end is `sh` reading its commands from us, so nothing is on a command line and the login
//! shell does not matter. A shell may read ahead, so nothing is sent until the last step has been
//! answered.

use std::fs::File;
use std::io::{self, Read};

use relux_model::Digest;
use relux_wire::net::CONNECT_TIMEOUT;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::process::{Child, ChildStdin, ChildStdout};
use tokio::sync::OnceCell;
use tokio::task::{block_in_place, spawn_blocking};
use tokio::time::timeout;

use super::SshError;
use super::context::{LaunchSpec, quote};

/// Begins each answer, to tell it from what a login script prints.
const MARK: &str = "relux-answer:";

/// How much a login script may print before an answer.
const MAX_CHATTER: u64 = 1 << 20;

/// The pipes of a running `ssh HOST sh`.
pub(super) struct SshSession {
    to: ChildStdin,
    from: BufReader<ChildStdout>,
}

impl SshSession {
    pub fn new(ssh: &mut Child) -> Result<Self, SshError> {
        let to = ssh.stdin.take().ok_or(SshError::NoShell)?;
        let from = BufReader::new(ssh.stdout.take().ok_or(SshError::NoShell)?);
        Ok(Self { to, from })
    }

    /// Starts the agent, and returns the connection that its link is to be carried to.
    pub async fn start_agent(
        &mut self,
        spec: &LaunchSpec,
        args: &str,
    ) -> Result<TcpStream, SshError> {
        if let Some(given) = &spec.settings.ssh.relux {
            self.ask(&format!("relux={}; echo {MARK}", quote(given)))
                .await?;
        } else {
            self.provide_binary().await?;
        }

        let address = spec.nearby.clone();
        let connected = match timeout(CONNECT_TIMEOUT, TcpStream::connect(&address)).await {
            Ok(connected) => connected,
            Err(elapsed) => Err(elapsed.into()),
        };
        let coordinator = connected.map_err(|cause| SshError::NoTcp { address, cause })?;
        coordinator.set_nodelay(true)?;

        let token = quote(&spec.token);
        self.ask(&format!(
            "export RELUX_TOKEN={token}; echo {MARK}; exec \"$relux\" {args}"
        ))
        .await?;
        Ok(coordinator)
    }

    /// Passes the agent's link to the coordinator and back, until either side ends.
    pub async fn carry(&mut self, mut coordinator: TcpStream) {
        let (mut from_coordinator, mut to_coordinator) = coordinator.split();
        tokio::select! {
            _ = tokio::io::copy_buf(&mut self.from, &mut to_coordinator) => {}
            _ = tokio::io::copy(&mut from_coordinator, &mut self.to) => {}
        }
    }

    /// Ends the session's input. Its output is still taken, so that it cannot block.
    pub fn close(self) {
        let mut from = self.from;
        tokio::spawn(async move { tokio::io::copy(&mut from, &mut tokio::io::sink()).await });
    }

    /// Leaves the name of a binary that runs there in `$relux`.
    async fn provide_binary(&mut self) -> Result<(), SshError> {
        let own = rustix::system::uname();
        let ours = format!(
            "{} {}",
            own.sysname().to_string_lossy(),
            own.machine().to_string_lossy()
        );
        let theirs = self.ask(&format!("echo {MARK} $(uname -sm)")).await?;
        let obstacle = if theirs == ours {
            self.copy_binary().await?;
            let try_it = format!("said=$(\"$relux\" --version 2>&1) && said=ok; echo {MARK} $said");
            let said = self.ask(&try_it).await?;
            if said == "ok" {
                return Ok(());
            }
            format!("this binary does not run there ({said})")
        } else {
            format!("the host is {theirs}, and this binary is for {ours}")
        };

        let installed = self
            .ask(&format!("relux=relux; echo {MARK} $(command -v relux)"))
            .await?;
        if installed.is_empty() {
            return Err(SshError::NoBinary(obstacle));
        }
        Ok(())
    }

    /// Puts this binary into the host's cache, unless it is there.
    async fn copy_binary(&mut self) -> Result<(), SshError> {
        let (digest, size) = own_digest_and_size().await?;
        let look = format!(
            r#"all="${{XDG_CACHE_HOME:-$HOME/.cache}}/relux/bin"; relux="$all/{digest}/relux"; \
               if [ -x "$relux" ]; then touch "$all/{digest}"; echo {MARK} cached; else echo {MARK}; fi"#
        );
        if self.ask(&look).await? == "cached" {
            return Ok(());
        }

        // A copy that was cut short never gets the name. Binaries that have not been used for a
        // month go.
        let store = format!(
            r#"mkdir -p "$all/{digest}" || exit; find "$all"/* -prune -mtime +30 -exec rm -rf {{}} +; \
               new="$relux.$(uname -n).$$"; echo {MARK}; \
               head -c {size} >"$new" && [ $(wc -c <"$new") = {size} ] && chmod 755 "$new" && mv -f "$new" "$relux" \
               || {{ rm -f "$new"; exit 1; }}; echo {MARK}"#
        );
        self.ask(&store).await?;
        let mut binary = open_own_binary()?;
        let mut chunk = vec![0; 256 << 10];
        while let length @ 1.. = block_in_place(|| binary.read(&mut chunk))? {
            self.to.write_all(&chunk[..length]).await?;
        }
        self.answer().await?;
        Ok(())
    }

    async fn ask(&mut self, commands: &str) -> Result<String, SshError> {
        self.to
            .write_all(format!("{commands}\n").as_bytes())
            .await?;
        self.answer().await
    }

    /// What follows the next [`MARK`] on its line.
    async fn answer(&mut self) -> Result<String, SshError> {
        let mut from = (&mut self.from).take(MAX_CHATTER);
        let mut line = Vec::new();
        while from.read_until(b'\n', &mut line).await? > 0 {
            if let Some((_, answer)) = String::from_utf8_lossy(&line).split_once(MARK) {
                return Ok(answer.trim().to_owned());
            }
            line.clear();
        }
        Err(SshError::NoShell)
    }
}

fn open_own_binary() -> io::Result<File> {
    File::open(relux_terminal::own_binary()?)
}

/// The binary is read once, for however many hosts.
async fn own_digest_and_size() -> io::Result<(Digest, u64)> {
    static OWN: OnceCell<(Digest, u64)> = OnceCell::const_new();
    let read = async || spawn_blocking(|| Digest::copy(open_own_binary()?, io::sink())).await?;
    OWN.get_or_try_init(read).await.copied()
}
