//! `relux doctor`: whether this host can run tests and reach its coordinator, and how to mend what it cannot.

use std::io;
use std::path::Path;

use anyhow::Result;
use bytesize::ByteSize;
use relux_engine::manifest::Manifest;
use relux_model::plan::Isolation;
use relux_model::status::Status;
use relux_terminal::{LogRules, Mask, Output, Program, Sandbox, SpawnError, Supervisor, Terminal};
use relux_wire::net::{self, ConnectError, Role, Token};
use rustix::process::{Resource, getrlimit};
use tokio::time::timeout;

use crate::args::Doctor;
use crate::console::{self, Finding};
use crate::selection::project_if_any;
use relux_client::credentials;

/// A test with a few services has some eight shells, each with a terminal, a log and a port.
const TERMINALS_PER_SLOT: u64 = 8;
const FILES_PER_SLOT: u64 = 40;
const FILES_BESIDE_SLOTS: u64 = 64;

/// Below the one a run will hardly fit; below the other a large one will not.
const DISK_NEEDED: ByteSize = ByteSize::mib(100);
const DISK_ADVISED: ByteSize = ByteSize::gib(5);

pub async fn doctor(args: Doctor) -> Result<Status> {
    let (root, manifest) = project_if_any(None)?
        .map(|it| (it.root, it.manifest))
        .unwrap_or((".".into(), Default::default()));
    let slots = args.slots.map_or_else(super::daemons::cores, usize::from) as u64;
    let mut status = Status::Ok;
    let mut report = |what: &str, finding: Finding| {
        if matches!(finding, Finding::Broken(_)) {
            status = Status::Failed;
        }
        console::show_finding(what, &finding);
    };
    report(
        "shell",
        tokio::task::LocalSet::new()
            .run_until(shell(&manifest.shell.command))
            .await,
    );
    report("terminals", terminals(slots));
    report("open files", open_files(slots));
    report("namespaces", namespaces(manifest.isolation.mode).await);
    report("disk", disk(args.state.as_deref().unwrap_or(&root)));
    for (what, finding) in network(&args, &manifest).await {
        report(what, finding);
    }
    Ok(status)
}

/// Starts it just as a test would.
async fn shell(command: &str) -> Finding {
    let attempt = async {
        let (folder, supervisor) = (tempfile::tempdir()?, Supervisor::start()?);
        let env = Vec::from_iter(std::env::vars_os());
        let program = Program {
            command,
            args: &[],
            env: &Vec::from_iter(env.iter().map(|(name, value)| (&**name, &**value))),
            cwd: folder.path(),
            rows: 24,
            columns: 80,
            log: &folder.path().join("log"),
            log_rules: &LogRules::new(Mask::new([])?, 1 << 20),
            input_log: None,
            output: Output::Text,
        };
        let terminal = match Terminal::spawn(&supervisor, program).await {
            Err(SpawnError::Program(error)) => return Ok(Err(error.to_string())),
            spawned => spawned.map_err(io::Error::other)?,
        };
        terminal.send_some(b"echo re''lux-is-here\n").await?;
        let has_answered = || {
            terminal
                .output()
                .tail(4096)
                .is_ok_and(|it| it.contains("relux-is-here"))
        };
        let wait = async {
            while !has_answered() && !terminal.has_ended() {
                terminal.changed().await;
            }
        };
        let _ = timeout(net::CONNECT_TIMEOUT, wait).await;
        let answered = if has_answered() {
            Ok(())
        } else {
            Err("it does not answer `echo`".to_owned())
        };
        terminal.close().await?;
        io::Result::Ok(answered)
    };
    match attempt.await {
        Ok(Ok(())) => Finding::Fine(format!("{command} starts in a terminal, and answers")),
        Ok(Err(why)) => Finding::Broken(format!(
            "{command}: {why}\nInstall it, or name another as `[shell] command`"
        )),
        Err(error) => Finding::Broken(format!(
            "cannot try {command}: {error}\nMend what follows, or set TMPDIR"
        )),
    }
}

fn terminals(slots: u64) -> Finding {
    if let Err(error) = std::fs::File::options()
        .read(true)
        .write(true)
        .open("/dev/ptmx")
    {
        return Finding::Broken(format!(
            "cannot open /dev/ptmx: {error}\nIf they are used up, raise `sysctl kernel.pty.max`; if there are none, \
             `mount -t devpts devpts /dev/pts`"
        ));
    }
    let setting = |name| {
        std::fs::read_to_string(format!("/proc/sys/kernel/pty/{name}"))
            .ok()?
            .trim()
            .parse::<u64>()
            .ok()
    };
    let (most, wanted) = (
        setting("max").unwrap_or(u64::MAX),
        slots * TERMINALS_PER_SLOT,
    );
    match most.saturating_sub(setting("nr").unwrap_or(0)) {
        free if free >= wanted => Finding::Fine(format!("{free} are free")),
        free => Finding::Doubtful(format!(
            "{free} are free, and {slots} slots may want {wanted}\nRaise it with `sysctl kernel.pty.max={}`",
            most + wanted
        )),
    }
}

fn open_files(slots: u64) -> Finding {
    let wanted = FILES_BESIDE_SLOTS + slots * FILES_PER_SLOT;
    match getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX) {
        limit if limit >= wanted => Finding::Fine(format!("the limit is {limit}")),
        limit => Finding::Broken(format!(
            "the limit is {limit}, and {slots} slots want {wanted}\nRaise it with `ulimit -n {wanted}`, with \
             `LimitNOFILE=` in a systemd unit, or with `--ulimit nofile=` in Docker"
        )),
    }
}

async fn namespaces(wanted: Isolation) -> Finding {
    let probed = async { Sandbox::probe(tempfile::tempdir()?.path().to_owned()).await };
    match probed
        .await
        .map_err(|fault| fault.to_string().replacen(". ", "\n", 1))
    {
        Ok(()) => Finding::Fine("--isolation full works".to_owned()),
        Err(fault) if wanted == Isolation::Full => Finding::Broken(fault),
        Err(fault) => Finding::Doubtful(fault),
    }
}

fn disk(folder: &Path) -> Finding {
    let folder = folder
        .ancestors()
        .find(|it| it.exists())
        .unwrap_or(Path::new("."));
    let (name, elsewhere) = (folder.display(), "or use a folder on another disk");
    let found = tempfile::tempfile_in(folder).and_then(|file| Ok(rustix::fs::fstatvfs(file)?));
    match found.map(|disk| ByteSize(disk.f_bavail.saturating_mul(disk.f_frsize))) {
        Ok(free) if free >= DISK_ADVISED => Finding::Fine(format!("{free} free in {name}")),
        Ok(free) => {
            let text = format!(
                "only {free} free in {name}\nMake room, as with `relux runs prune`, {elsewhere}"
            );
            if free < DISK_NEEDED {
                Finding::Broken(text)
            } else {
                Finding::Doubtful(text)
            }
        }
        Err(error) => Finding::Broken(format!(
            "cannot write in {name}: {error}\nMend its permissions, {elsewhere}"
        )),
    }
}

async fn network(args: &Doctor, manifest: &Manifest) -> Vec<(&'static str, Finding)> {
    let Ok(address) = credentials::address(args.remote.as_deref(), manifest) else {
        return vec![(
            "coordinator",
            Finding::Untried("none is named; --remote HOST:PORT tries one".to_owned()),
        )];
    };
    let ways = match net::probe(&address).await {
        Ok(ways) => ways,
        Err(error) => {
            return vec![(
                "coordinator",
                Finding::Broken(format!(
                    "cannot look {address} up: {error}\nCheck its spelling"
                )),
            )];
        }
    };
    let is_reached = ways.iter().any(Result::is_ok);
    let uses = [
        ("UDP", "Until then the slower TCP is used"),
        ("TCP", "Only `--launch ssh:` and the fallback need it"),
    ];
    let judge = |((way, without), probed): (
        (&'static str, &str),
        io::Result<std::time::Duration>,
    )| match probed {
        Ok(time) => (
            way,
            Finding::Fine(format!("{address} answers in {} ms", time.as_millis())),
        ),
        Err(error) if is_reached => (
            way,
            Finding::Doubtful(format!(
                "{address}: {error}\nLet {way} through to that port. {without}"
            )),
        ),
        Err(error) => {
            let mend = format!(
                "Check that `relux coordinator` listens there, and let {way} through to that port"
            );
            (way, Finding::Broken(format!("{address}: {error}\n{mend}")))
        }
    };
    let mut findings = Vec::from_iter(uses.into_iter().zip(ways).map(judge));
    if is_reached {
        let token = match credentials::token_for(&address, args.token_file.as_deref()) {
            Ok(Some(token)) => admission(&address, &token).await,
            Ok(None) => {
                Finding::Untried("there is none; --token-file or RELUX_TOKEN gives one".to_owned())
            }
            Err(error) => Finding::Broken(format!("{error:#}")),
        };
        findings.push(("token", token));
    }
    findings
}

async fn admission(address: &str, token: &Token) -> Finding {
    let mut refusal = String::new();
    for role in Role::ALL.into_iter().rev() {
        match net::connect(address, token, role).await {
            Ok((link, _)) => {
                link.close("").await;
                return Finding::Fine(format!("it is good, in the role `{}`", role.name()));
            }
            Err(error @ ConnectError::Refused { .. }) => refusal = error.to_string(),
            Err(error) => return Finding::Broken(error.to_string()),
        }
    }
    Finding::Broken(refusal)
}
