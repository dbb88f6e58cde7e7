//! `ssh:HOST`. One session asks what the host has, copies this binary if need be, and then carries the agent's link.
//!
//! The far end is `sh` reading its commands from us, so nothing is on a command line and the login shell does not
//! matter. A shell may read ahead, so nothing is sent until the last step has been answered.

use std::fs::File;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use relux_model::Digest;
use relux_wire::net::CONNECT_TIMEOUT;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::process::{ChildStdin, ChildStdout};
use tokio::sync::OnceCell;
use tokio::task::spawn_blocking;
use tokio::time::{sleep, timeout};

use super::context::{LaunchContext, quote, quote_all};
use super::tools::{Running, tool, words};

/// The user's own arguments come first, and so win. A prompt would be lost in the live display.
const OPTIONS: [&str; 5] = [
    "-T",
    "-x",
    "-oBatchMode=yes",
    "-oClearAllForwardings=yes",
    "-oRemoteCommand=none",
];

/// Begins each answer, to tell it from what a login script prints.
const MARK: &str = "relux-answer:";
const MAX_CHATTER: u64 = 1 << 20;

/// An agent that had joined is started again this often: its session cannot outlast a restart of the coordinator.
const RESTARTS: usize = 3;
const RESTART_PAUSE: Duration = Duration::from_secs(5);

/// For an agent whose session has ended to run its cleanups.
const LAST_CLEANUPS: Duration = Duration::from_secs(40);

pub(super) fn agent_name(host: &str) -> String {
    let host = host
        .trim_start_matches("ssh://")
        .rsplit('@')
        .next()
        .unwrap_or(host);
    host.chars()
        .take(80)
        .map(|c| {
            if c.is_alphanumeric() || "._:".contains(c) {
                c
            } else {
                '-'
            }
        })
        .collect()
}

pub(super) async fn launch(
    context: &LaunchContext,
    host: &str,
    name: &str,
    label: &str,
) -> Result<()> {
    let settings = &context.spec.settings;
    let command = [
        words(["ssh"]),
        settings.ssh.args.clone(),
        words(OPTIONS),
        words(["--", host, "sh"]),
    ]
    .concat();
    let agent = quote_all(
        &[
            context.agent_args(label, "session"),
            vec![format!("--name={name}")],
        ]
        .concat(),
    );
    let (ready, mut restarts) = (format!("agent {name} ready"), 0);
    loop {
        let mut ssh = Running::start(tool(&command).kill_on_drop(true))?;
        let Err(error) = attend(context, &mut ssh, &agent).await else {
            return Ok(());
        };
        let error = format!("{error:#}").replace(&format!("{ready}\n"), "");
        ensure!(
            restarts < RESTARTS && (restarts > 0 || ssh.said().contains(&ready)),
            error
        );
        restarts += 1;
        tokio::select! {
            () = sleep(RESTART_PAUSE) => context.report(format!("--launch {label}: {error}\nstarting it again")),
            () = context.over() => return Ok(()),
        }
    }
}

/// Returns `Ok` if the run is over, or the agent was dismissed.
async fn attend(context: &LaunchContext, ssh: &mut Running, agent: &str) -> Result<()> {
    let (to, from) = ssh
        .child
        .stdin
        .take()
        .zip(ssh.child.stdout.take())
        .context("ssh has no input")?;
    let mut session = Session {
        to,
        from: BufReader::new(from),
    };
    let began = tokio::select! {
        began = timeout(context.spec.settings.wait.0, session.begin(context, agent)) => {
            began.context("the host has not answered in the time that `[launch] wait` allows")?
        }
        () = context.over() => return Ok(()),
    };
    let carried = match began {
        Ok(coordinator) => tokio::select! {
            () = session.carry(coordinator) => Ok(()),
            () = context.over() => Ok(()),
        },
        Err(error) => Err(error),
    };
    // The end of its input ends the agent, if nothing else has.
    let Session { to, mut from } = session;
    drop(to);
    tokio::spawn(async move { tokio::io::copy(&mut from, &mut tokio::io::sink()).await });
    let ended = timeout(LAST_CLEANUPS, ssh.finish())
        .await
        .context("the session does not end")?;
    if *context.is_over.borrow() {
        Ok(())
    } else {
        ended.and(carried)
    }
}

struct Session {
    to: ChildStdin,
    from: BufReader<ChildStdout>,
}

impl Session {
    /// Starts the agent, and returns the connection that its link is to be carried to.
    async fn begin(&mut self, context: &LaunchContext, agent: &str) -> Result<TcpStream> {
        match &context.spec.settings.ssh.relux {
            Some(given) => drop(
                self.ask(&format!("relux={}; echo {MARK}", quote(given)))
                    .await?,
            ),
            None => self.provide_binary().await?,
        }
        let (address, token) = (&context.spec.nearby, quote(&context.spec.token));
        let connected = timeout(CONNECT_TIMEOUT, TcpStream::connect(address))
            .await
            .map_err(Into::into)
            .flatten();
        let coordinator = connected
            .with_context(|| format!("cannot reach the coordinator at {address} by TCP"))?;
        coordinator.set_nodelay(true)?;
        self.ask(&format!(
            "export RELUX_TOKEN={token}; echo {MARK}; exec \"$relux\" {agent}"
        ))
        .await?;
        Ok(coordinator)
    }

    /// Leaves the name of a binary that runs there in `$relux`.
    async fn provide_binary(&mut self) -> Result<()> {
        let own = rustix::system::uname();
        let ours = format!(
            "{} {}",
            own.sysname().to_string_lossy(),
            own.machine().to_string_lossy()
        );
        let theirs = self.ask(&format!("echo {MARK} $(uname -sm)")).await?;
        let obstacle = if theirs == ours {
            self.copy_binary().await?;
            match self
                .ask(&format!(
                    "said=$(\"$relux\" --version 2>&1) && said=ok; echo {MARK} $said"
                ))
                .await?
            {
                said if said == "ok" => return Ok(()),
                said => format!("this binary does not run there ({said})"),
            }
        } else {
            format!("the host is {theirs}, and this binary is for {ours}")
        };
        let installed = self
            .ask(&format!("relux=relux; echo {MARK} $(command -v relux)"))
            .await?;
        ensure!(
            !installed.is_empty(),
            "{obstacle}. Install relux there, on the PATH or where `[launch.ssh] relux` says"
        );
        Ok(())
    }

    async fn copy_binary(&mut self) -> Result<()> {
        static OWN: OnceCell<(Digest, u64)> = OnceCell::const_new();
        let open = || File::open(relux_terminal::own_binary()?);
        let (digest, size) = OWN
            .get_or_try_init(async || {
                spawn_blocking(move || Digest::copy(open()?, std::io::sink())).await?
            })
            .await?;
        let look = format!(
            r#"all="${{XDG_CACHE_HOME:-$HOME/.cache}}/relux/bin"; relux="$all/{digest}/relux"; \
               if [ -x "$relux" ]; then touch "$all/{digest}"; echo {MARK} cached; else echo {MARK}; fi"#
        );
        if self.ask(&look).await? == "cached" {
            return Ok(());
        }
        // A copy that was cut short never gets the name. Binaries that have not been used for a month go.
        let store = format!(
            r#"mkdir -p "$all/{digest}" || exit; find "$all"/* -prune -mtime +30 -exec rm -rf {{}} +; \
               new="$relux.$(uname -n).$$"; echo {MARK}; \
               head -c {size} >"$new" && [ $(wc -c <"$new") = {size} ] && chmod 755 "$new" && mv -f "$new" "$relux" \
               || {{ rm -f "$new"; exit 1; }}; echo {MARK}"#
        );
        self.ask(&store).await?;
        let mut binary = open()?;
        loop {
            let mut chunk = vec![0; 256 << 10];
            match tokio::task::block_in_place(|| std::io::Read::read(&mut binary, &mut chunk))? {
                0 => return self.answer().await.map(drop),
                length => self.to.write_all(&chunk[..length]).await?,
            }
        }
    }

    async fn ask(&mut self, commands: &str) -> Result<String> {
        self.to
            .write_all(format!("{commands}\n").as_bytes())
            .await?;
        self.answer().await
    }

    async fn answer(&mut self) -> Result<String> {
        let (mut from, mut line) = ((&mut self.from).take(MAX_CHATTER), Vec::new());
        while from.read_until(b'\n', &mut line).await? > 0 {
            if let Some((_, answer)) =
                String::from_utf8_lossy(&std::mem::take(&mut line)).split_once(MARK)
            {
                return Ok(answer.trim().to_owned());
            }
        }
        bail!("the session has no `sh` at its other end")
    }

    async fn carry(&mut self, mut coordinator: TcpStream) {
        let (mut from_coordinator, mut to_coordinator) = coordinator.split();
        tokio::select! {
            _ = tokio::io::copy_buf(&mut self.from, &mut to_coordinator) => {}
            _ = tokio::io::copy(&mut from_coordinator, &mut self.to) => {}
        }
    }
}
