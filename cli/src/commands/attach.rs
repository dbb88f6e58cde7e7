//! `relux attach`: this terminal, joined to a shell of a held test.

use std::collections::BTreeSet;

use anyhow::{Context, Result, bail, ensure};
use relux_client::attach::{AttachError, AttachSession, LocalAttachClient, find_shell};
use relux_client::credentials;
use relux_files::pipe::Pipe;
use relux_model::attach::{DebugRequest, DebugResponse, PausedState, ShellInfo, StepMode};
use relux_model::output::visible;
use relux_model::plan::slug;
use relux_model::running::Held;
use relux_report::StoredRun;
use relux_wire::request::Request;

use crate::args::Attach;
use crate::selection::project_if_any;
use crate::shell_relay::{ShellOwner, relay};
use crate::{connect, console, tty};

const NONE_HELD: &str = "no such test is held; `relux run --hold` keeps one that fails";

pub async fn attach(args: Attach) -> Result<()> {
    let (held, pipe) = enter(&args).await?;
    let mut session = AttachSession::new(pipe);
    let shells = session.shells(&DebugRequest::Shells).await?;
    if args.release {
        return release(&mut session, &held).await;
    }

    let names = Vec::from_iter(shells.iter().map(|shell| shell.name.as_str())).join(", ");
    let (shell, owner) = match &args.shell {
        Some(name) => (find_shell(shells, name)?, ShellOwner::Test),
        None => (open_shell(&mut session).await?, ShellOwner::User),
    };
    let paused = match session.next().await? {
        DebugResponse::Paused(state) => Some(state),
        _ => None,
    };
    introduce(&held, &names, paused.as_deref());
    let title = match owner {
        ShellOwner::Test => &shell.name,
        ShellOwner::User => "a new shell",
    };
    console::line(&format!("Attached to {}. Ctrl-] detaches.", visible(title)));

    match relay(&mut session, &shell, owner).await {
        Ok(()) => console::line(
            "\nDetached. The test is still held; `relux attach --release` lets it go.",
        ),
        Err(error) if matches!(error.downcast_ref(), Some(AttachError::Gone)) => {
            console::line("\nThe test has been released, or the link to it is lost.");
        }
        Err(error) => return Err(error),
    }
    Ok(())
}

async fn release(session: &mut AttachSession, held: &Held) -> Result<()> {
    let go_on = DebugRequest::Go {
        motion: StepMode::Continue,
        breakpoints: Vec::new(),
    };
    match session.ask(&go_on).await {
        // The test may end before its answer gets here.
        Ok(_) | Err(AttachError::Gone) => {
            console::line(&format!(
                "{} is released, and its cleanup runs",
                visible(&held.id)
            ));
            Ok(())
        }
        Err(error) => Err(error.into()),
    }
}

async fn open_shell(session: &mut AttachSession) -> Result<ShellInfo> {
    let term = std::env::var("TERM").unwrap_or("dumb".to_owned());
    let size = tty::size();
    let mut opened = session.shells(&DebugRequest::Open { size, term }).await?;
    opened.pop().context("no shell was opened")
}

/// Says which test this is, and where it stands.
fn introduce(held: &Held, shell_names: &str, paused: Option<&PausedState>) {
    let say = |line: String| console::line(&visible(&line));
    say(format!("{} on {}", held.id, held.agent));
    if let Some(state) = paused {
        let at = state
            .location
            .as_ref()
            .map_or(String::new(), |at| format!("{}:{}", at.file, at.line));
        say(format!(
            "  failed at {at}: {}",
            state.failure.as_deref().unwrap_or("")
        ));
    }
    say(format!("  shells: {shell_names}"));
    for (name, value) in paused.iter().flat_map(|state| &state.variables) {
        say(format!("  {name} = {value}"));
    }
}

/// Finds the held test, and opens a stream to it. A run of this suite on this machine comes first,
/// and then the coordinator's.
async fn enter(args: &Attach) -> Result<(Held, Pipe)> {
    let project = project_if_any(None)?;
    let access = &args.access;
    if access.remote.is_none() {
        let mut runs = BTreeSet::from_iter(args.run.clone());
        if let Some(project) = &project {
            runs.extend(StoredRun::ids_under_way(&project.out()));
        }
        if let Some(held) = choose(held_here(&runs).await, args)? {
            let client = LocalAttachClient::open(&held.run)
                .await
                .context("the run has just ended")?;
            let pipe = client.attach(held.test).await?;
            return Ok((held, pipe));
        }
    }

    let manifest = project.map(|project| project.manifest).unwrap_or_default();
    ensure!(
        credentials::address(access.remote.as_deref(), &manifest).is_ok(),
        "{NONE_HELD}. For a fleet, give --remote HOST:PORT"
    );
    let connection = connect::open(access, &manifest).await?;
    let Some(held) = choose(connection.request(&Request::Held).await?, args)? else {
        bail!("{NONE_HELD}. Only the token that began a run, or an admin's, may attach");
    };
    let pipe = connection.attach(&held.run, held.test).await?;
    Ok((held, pipe))
}

/// The held tests of those `runs` that a process on this machine has.
async fn held_here(runs: &BTreeSet<String>) -> Vec<Held> {
    let mut held = Vec::new();
    for run in runs {
        if let Some(client) = LocalAttachClient::open(run).await {
            held.extend(client.held);
        }
    }
    held
}

/// The test that the arguments name, if any. It is an error if they fit several.
fn choose(mut candidates: Vec<Held>, args: &Attach) -> Result<Option<Held>> {
    let mut run = args.run.as_ref();
    let mut test = args.test.as_ref();
    // A lone argument may be either.
    if test.is_none() && candidates.iter().all(|held| Some(&held.run) != run) {
        test = run.take();
    }

    if let Some(run) = run {
        candidates.retain(|held| held.run == *run);
    }
    if let Some(test) = test {
        if candidates.iter().any(|held| held.id == *test) {
            candidates.retain(|held| held.id == *test);
        } else {
            candidates.retain(|held| held.id.contains(test) || held.id.contains(&slug(test)));
        }
    }
    if candidates.len() > 1 {
        let command = |held: &Held| format!("\nrelux attach {} {}", held.run, held.id);
        let commands: String = candidates.iter().map(command).collect();
        bail!("several tests are held; say which:{commands}");
    }
    Ok(candidates.pop())
}
