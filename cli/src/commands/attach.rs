//! `relux attach`: this terminal, joined to a shell of a held test.

use std::io::{self, IsTerminal, Write};

use anyhow::{Context, Result, bail, ensure};
use relux_files::pipe::Pipe;
use relux_model::attach::{DebugRequest, DebugResponse, Offset, ShellInfo, StepMode};
use relux_model::output::visible;
use relux_model::running::Held;
use relux_report::StoredRun;
use relux_wire::request::Request;
use rustix::termios::{OutputModes, Termios};
use tokio::io::AsyncReadExt;
use tokio::signal::unix::{SignalKind, signal};

use crate::args::Attach;
use crate::selection::project_if_any;
use crate::{console, tty};
use relux_client::Signals;
use relux_client::attach::LocalAttachClient;
use relux_client::attach::{AttachSession, Gone, find_shell};
use relux_client::credentials;

/// Ctrl-], as in telnet.
const DETACH_KEY: u8 = 0x1d;
const END_OF_FILE_KEY: u8 = 0x04;

pub async fn attach(args: Attach) -> Result<()> {
    let (held, pipe) = enter(&args).await?;
    let mut visit = AttachSession::new(pipe);
    let shells = visit.shells(&DebugRequest::Shells).await?;
    if args.release {
        match visit
            .ask(&DebugRequest::Go {
                motion: StepMode::Continue,
                breakpoints: Vec::new(),
            })
            .await
        {
            Err(error) if !error.is::<Gone>() => return Err(error),
            _ => console::line(&format!(
                "{} is released, and its cleanup runs",
                visible(&held.id)
            )),
        }
        return Ok(());
    }
    let names = Vec::from_iter(shells.iter().map(|shell| shell.name.as_str())).join(", ");
    let shell = match &args.shell {
        Some(name) => find_shell(shells, name)?,
        None => {
            let term = std::env::var("TERM").unwrap_or("dumb".to_owned());
            visit
                .shells(&DebugRequest::Open {
                    size: tty::size(),
                    term,
                })
                .await?
                .pop()
                .context("no shell was opened")?
        }
    };
    let mut lines = vec![
        format!("{} on {}", held.id, held.agent),
        format!("  shells: {names}"),
    ];
    if let DebugResponse::Paused(place) = visit.next().await? {
        let at = place
            .location
            .map(|at| format!("{}:{}", at.file, at.line))
            .unwrap_or_default();
        lines.insert(
            1,
            format!("  failed at {at}: {}", place.failure.unwrap_or_default()),
        );
        lines.extend(
            place
                .variables
                .iter()
                .map(|(name, value)| format!("  {name} = {value}")),
        );
    }
    lines.push(format!(
        "Attached to {}. Ctrl-] detaches.",
        args.shell.as_ref().map_or("a new shell", |_| &shell.name)
    ));
    lines.iter().for_each(|line| console::line(&visible(line)));
    match converse(&mut visit, &shell, args.shell.is_none()).await {
        Ok(()) => console::line(
            "\nDetached. The test is still held; `relux attach --release` lets it go.",
        ),
        Err(error) if error.is::<Gone>() => {
            console::line("\nThe test has been released, or the link to it is lost.")
        }
        Err(error) => return Err(error),
    }
    Ok(())
}

/// A run of this suite on this machine comes first, and then the coordinator's.
async fn enter(args: &Attach) -> Result<(Held, Pipe)> {
    let project = project_if_any(None)?;
    let mut runs = Vec::from_iter(args.run.clone());
    runs.extend(
        project
            .iter()
            .flat_map(|project| StoredRun::ids_under_way(&project.out())),
    );
    let mut held_here = Vec::new();
    for run in std::collections::BTreeSet::from_iter(runs)
        .iter()
        .filter(|_| args.access.remote.is_none())
    {
        held_here.extend(
            LocalAttachClient::open(run)
                .await
                .into_iter()
                .flat_map(|(_, held)| held),
        );
    }
    if let Some(held) = choose(held_here, args)? {
        let (gateway, _) = LocalAttachClient::open(&held.run)
            .await
            .context("the run has just ended")?;
        return Ok((held.clone(), gateway.visit(held.test).await?));
    }
    let none = "no such test is held; `relux run --hold` keeps one that fails";
    let (manifest, access) = (
        project.map(|project| project.manifest).unwrap_or_default(),
        &args.access,
    );
    ensure!(
        credentials::address(access.remote.as_deref(), &manifest).is_ok(),
        "{none}. For a fleet, give --remote HOST:PORT"
    );
    let (address, token) = credentials::find(
        access.remote.as_deref(),
        access.token_file.as_deref(),
        &manifest,
    )?;
    let connection = crate::connect::open(address, token).await?;
    let held = choose(connection.ask(&Request::Held).await?, args)?;
    let held = held.with_context(|| {
        format!("{none}. Only the token that began a run, or an admin's, may attach")
    })?;
    Ok((held.clone(), connection.visit(&held.run, held.test).await?))
}

fn choose(mut held: Vec<Held>, args: &Attach) -> Result<Option<Held>> {
    // A lone argument may be either.
    let (run, test) = match (&args.run, &args.test) {
        (Some(word), None) if held.iter().all(|it| it.run != *word) => (&None, &args.run),
        given => given,
    };
    let is_in = |it: &Held, part: &String| {
        it.id.contains(part) || it.id.contains(&relux_model::plan::slug(part))
    };
    held.retain(|it| {
        run.as_ref().is_none_or(|run| it.run == *run)
            && test.as_ref().is_none_or(|part| is_in(it, part))
    });
    if held.iter().any(|it| Some(&it.id) == test.as_ref()) {
        held.retain(|it| Some(&it.id) == test.as_ref());
    }
    if held.len() > 1 {
        let lines: String = held
            .iter()
            .map(|it| format!("\nrelux attach {} {}", it.run, it.id))
            .collect();
        bail!("several tests are held; say which:{lines}");
    }
    Ok(held.pop())
}

/// Returns when the user detaches, or the shell ends.
async fn converse(visit: &mut AttachSession, info: &ShellInfo, is_own: bool) -> Result<()> {
    let make_raw = |modes: &mut Termios| {
        modes.make_raw();
        modes.output_modes.set(
            OutputModes::OPOST | OutputModes::ONLCR,
            info.has_bare_line_feeds,
        );
    };
    let raw = io::stdin()
        .is_terminal()
        .then(|| tty::Modes::change(make_raw))
        .transpose()?;
    let (mut signals, mut resized) = (Signals::catch()?, signal(SignalKind::window_change())?);
    let (shell, mut stdin, mut keys) = (info.key, tokio::io::stdin(), [0; 4096]);
    visit
        .tell(&DebugRequest::Resize {
            shell,
            size: tty::size(),
        })
        .await?;
    visit
        .tell(&DebugRequest::Read {
            shell,
            from: Offset::Recent,
            wait_for_output: true,
        })
        .await?;
    // Nothing more is typed until the last has been taken, so neither side's buffer can fill.
    let (mut unanswered, mut has_input) = (1, true);
    loop {
        let ask = tokio::select! {
            tell = visit.next() => match tell? {
                DebugResponse::Output(output) => {
                    io::stdout().write_all(&output.bytes).and_then(|()| io::stdout().flush())?;
                    if output.is_last {
                        return Ok(());
                    }
                    visit.tell(&DebugRequest::Read { shell, from: Offset::At(output.end()), wait_for_output: true }).await?;
                    continue;
                }
                DebugResponse::Refused(why) => bail!(why),
                _ => {
                    unanswered -= 1;
                    continue;
                }
            },
            length = stdin.read(&mut keys), if has_input && unanswered <= 0 => match &keys[..length?] {
                // It must not end a shell of the test's.
                [] if !is_own => return Ok(()),
                [] => {
                    has_input = false;
                    DebugRequest::Type { shell, bytes: vec![END_OF_FILE_KEY] }
                }
                typed if raw.is_some() && typed.contains(&DETACH_KEY) => return Ok(()),
                typed => DebugRequest::Type { shell, bytes: typed.to_vec() },
            },
            _ = resized.recv() => DebugRequest::Resize { shell, size: tty::size() },
            _ = signals.next() => return Ok(()),
        };
        visit.tell(&ask).await?;
        unanswered += 1;
    }
}
