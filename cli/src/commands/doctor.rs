//! `relux doctor`: whether this host can run tests and reach its coordinator, and how to mend what it cannot.

use std::path::Path;

use anyhow::Result;
use bytesize::ByteSize;
use relux_engine::manifest::Manifest;
use relux_model::plan::Isolation;
use relux_model::status::Status;
use relux_terminal::{LogRules, Mask, Output, Program, Sandbox, StartError, Supervisor, Terminal};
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
    let (root, manifest) = match project_if_any(None)? {
        Some(project) => (project.root, project.manifest),
        None => (".".into(), Manifest::default()),
    };
    let slots = args
        .slots
        .map_or_else(super::agent::default_slots, usize::from) as u64;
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

async fn shell(command: &str) -> Finding {
    let why = match shell_answers(command).await {
        Ok(true) => return Finding::Fine(format!("{command} starts in a terminal, and answers")),
        Ok(false) => "it does not answer `echo`".to_owned(),
        Err(error) => match error.downcast_ref() {
            Some(StartError::Program(cause)) => cause.to_string(),
            _ => {
                return Finding::Broken(format!(
                    "cannot try {command}: {error}\nMend what follows, or set TMPDIR"
                ));
            }
        },
    };
    Finding::Broken(format!(
        "{command}: {why}\nInstall it, or name another as `[shell] command`"
    ))
}

/// Starts the shell just as a test would, and types a command.
async fn shell_answers(command: &str) -> Result<bool> {
    let folder = tempfile::tempdir()?;
    let supervisor = Supervisor::start()?;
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
    let terminal = Terminal::start(&supervisor, program).await?;
    // The quotes keep the echo of the command from passing for its output.
    terminal.send_some(b"echo re''lux-is-here\n").await?;
    let has_answered = || {
        let output = terminal.output().tail(4096);
        output.is_ok_and(|text| text.contains("relux-is-here"))
    };
    let answer_or_end = async {
        while !has_answered() && !terminal.has_ended() {
            terminal.changed().await;
        }
    };
    let is_in_time = timeout(net::CONNECT_TIMEOUT, answer_or_end).await.is_ok();
    let answered = is_in_time && has_answered();
    terminal.close().await?;
    Ok(answered)
}

fn terminals(slots: u64) -> Finding {
    if let Err(error) = std::fs::File::options()
        .read(true)
        .write(true)
        .open("/dev/ptmx")
    {
        return Finding::Broken(format!(
            "cannot open /dev/ptmx: {error}\nIf they are used up, raise `sysctl kernel.pty.max`; \
             if there are none, `mount -t devpts devpts /dev/pts`"
        ));
    }
    let setting = |name| {
        std::fs::read_to_string(format!("/proc/sys/kernel/pty/{name}"))
            .ok()?
            .trim()
            .parse::<u64>()
            .ok()
    };
    let most = setting("max").unwrap_or(u64::MAX);
    let wanted = slots * TERMINALS_PER_SLOT;
    match most.saturating_sub(setting("nr").unwrap_or(0)) {
        free if free >= wanted => Finding::Fine(format!("{free} are free")),
        free => Finding::Doubtful(format!(
            "{free} are free, and {slots} slots may want {wanted}\n\
             Raise it with `sysctl kernel.pty.max={}`",
            most + wanted
        )),
    }
}

fn open_files(slots: u64) -> Finding {
    let wanted = FILES_BESIDE_SLOTS + slots * FILES_PER_SLOT;
    match getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX) {
        limit if limit >= wanted => Finding::Fine(format!("the limit is {limit}")),
        limit => Finding::Broken(format!(
            "the limit is {limit}, and {slots} slots want {wanted}\n\
             Raise it with `ulimit -n {wanted}`, with \
             `LimitNOFILE=` in a systemd unit, or with `--ulimit nofile=` in Docker"
        )),
    }
}

async fn namespaces(wanted: Isolation) -> Finding {
    let probe = async { anyhow::Ok(Sandbox::probe(tempfile::tempdir()?.path().to_owned()).await?) };
    let Err(fault) = probe.await else {
        return Finding::Fine("--isolation full works".to_owned());
    };
    // Its second sentence says how to mend it.
    let text = fault.to_string().replacen(". ", "\n", 1);
    match wanted {
        Isolation::Full => Finding::Broken(text),
        Isolation::Process => Finding::Doubtful(text),
    }
}

fn disk(folder: &Path) -> Finding {
    let folder = folder
        .ancestors()
        .find(|folder| folder.exists())
        .unwrap_or(Path::new("."));
    let name = folder.display();
    let elsewhere = "or use a folder on another disk";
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

/// What has been found of the coordinator, each with its title.
async fn network(args: &Doctor, manifest: &Manifest) -> Vec<(&'static str, Finding)> {
    let Ok(address) = credentials::address(args.remote.as_deref(), manifest) else {
        let why = "none is named; --remote HOST:PORT tries one".to_owned();
        return vec![("coordinator", Finding::Untried(why))];
    };
    let net::Reachability { udp, tcp } = match net::probe_transports(&address).await {
        Ok(times) => times,
        Err(error) => {
            let why = format!("cannot look {address} up: {error}\nCheck its spelling");
            return vec![("coordinator", Finding::Broken(why))];
        }
    };

    let is_reached = udp.is_ok() || tcp.is_ok();
    let mut findings = Vec::new();
    for (transport, probed, without_it) in [
        ("UDP", udp, "Until then the slower TCP is used"),
        ("TCP", tcp, "Only `--launch ssh:` and the fallback need it"),
    ] {
        let finding = match probed {
            Ok(time) => Finding::Fine(format!("{address} answers in {} ms", time.as_millis())),
            Err(error) if is_reached => Finding::Doubtful(format!(
                "{address}: {error}\nLet {transport} through to that port. {without_it}"
            )),
            Err(error) => Finding::Broken(format!(
                "{address}: {error}\nCheck that `relux coordinator` listens there, and let \
                 {transport} through to that port"
            )),
        };
        findings.push((transport, finding));
    }
    if is_reached {
        findings.push(("token", token(&address, args.token_file.as_deref()).await));
    }
    findings
}

async fn token(address: &str, file: Option<&Path>) -> Finding {
    match credentials::token_for(address, file) {
        Ok(Some(token)) => admission(address, &token).await,
        Ok(None) => {
            Finding::Untried("there is none; --token-file or RELUX_TOKEN gives one".to_owned())
        }
        Err(error) => Finding::Broken(format!("{:#}", anyhow::Error::new(error))),
    }
}

/// Tries the token in each role, until one is taken.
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
