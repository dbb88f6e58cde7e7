//! `command:N`: the manifest's own command for any other batch system, run once for each agent.

use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use futures_util::future::join_all;
use relux_engine::launch::Command;
use relux_files::FileError;
use rustix::process::Signal;
use tokio::time::timeout;

use super::LaunchError;
use super::context::{LaunchContext, Lifetime, own_path, quote, quote_all};
use super::tools::{CleanupGuard, ToolProcess, make_private_folder, private, tool, words};
use crate::error_chain::with_causes;
use crate::signals::signal_group;

/// For a command that is still running when the run is over: to end by itself, and then after each
/// signal.
const EXIT_TIMEOUT: Duration = Duration::from_secs(3);

/// The command that starts one agent, with its `{keys}` still to be filled in.
pub(super) fn template(settings: &Command) -> Result<&str, LaunchError> {
    settings.start.as_deref().ok_or(LaunchError::NoStartCommand)
}

pub(super) async fn launch(context: &LaunchContext, count: usize) -> Result<(), LaunchError> {
    let folder = make_private_folder("relux-launch-")?;
    let scripts = CleanupGuard::removing(&folder)?;
    let mut stop = None;
    if let Some(template) = &context.spec.settings.command.stop {
        let command = fill(template, &run_values(context));
        stop = Some(CleanupGuard::new(&words(["sh", "-c", &command]))?);
    }

    let start = async |index| {
        let ended = run_agent(context, &folder, index).await;
        if let Err(error) = &ended {
            context.report(format!("--launch command: {}", with_causes(error)));
        }
        ended
    };
    let have_all_failed = join_all((1..=count).map(start))
        .await
        .iter()
        .all(Result::is_err);
    // A command that has succeeded may only have queued its agent.
    if !have_all_failed {
        context.over().await;
    }

    let stopped = match stop {
        Some(stop) => stop.release().await,
        None => Ok(()),
    };
    scripts.release().await?;
    // With nothing started, there may be nothing for it to stop.
    if have_all_failed {
        return Ok(());
    }
    stopped.map_err(LaunchError::StopCommand)
}

/// The keys that both templates may have.
fn run_values(context: &LaunchContext) -> Vec<(&'static str, String)> {
    vec![
        ("name", quote(&context.job_name()).into_owned()),
        ("coordinator", quote(&context.spec.advertised).into_owned()),
    ]
}

/// Writes one agent's script into `folder`, and runs the start command for it.
async fn run_agent(
    context: &LaunchContext,
    folder: &Path,
    index: usize,
) -> Result<(), LaunchError> {
    let settings = &context.spec.settings.command;
    let mut args = context.agent_args("command", Lifetime::Link);
    args.push(format!("--name=command-{index}"));
    let args = quote_all(&args);

    let head = context.script_head(settings.relux.as_deref());
    let script = format!("{head}exec \"$relux\" {args}\n");
    // Only this user may enter the folder, so the token is never open to others.
    let file = folder.join(format!("agent-{index}.sh"));
    std::fs::write(&file, &script)
        .and_then(|()| std::fs::set_permissions(&file, private()))
        .map_err(FileError::at(&file))?;

    let relux = settings.relux.clone().unwrap_or_else(own_path);
    let mut values = run_values(context);
    values.extend([
        ("index", index.to_string()),
        ("script", quote(&file.to_string_lossy()).into_owned()),
        ("agent", format!("{} {args}", quote(&relux))),
    ]);
    let mut command = tool(&["sh", "-c", &fill(template(settings)?, &values)]);
    command
        .env("RELUX_TOKEN", &context.spec.token)
        .stdout(Stdio::null());
    let process = ToolProcess::start(&mut command)?.called("`[launch.command] start`");
    supervise(context, process, &script).await
}

/// Feeds the script to the command, and waits for its end. If the run ends first, so does it.
async fn supervise(
    context: &LaunchContext,
    mut process: ToolProcess,
    script: &str,
) -> Result<(), LaunchError> {
    let run = async {
        process.feed(script).await;
        process.finish().await
    };
    tokio::select! {
        ended = run => return Ok(ended?),
        () = context.over() => {}
    }
    for signal in [Signal::TERM, Signal::KILL] {
        if timeout(EXIT_TIMEOUT, process.child.wait()).await.is_err() {
            signal_group(&process.child, signal);
        }
    }
    Ok(())
}

/// Replaces each `{key}`. Other braces, and `${key}`, are the shell's.
fn fill(mut template: &str, values: &[(&str, String)]) -> String {
    let mut filled = String::new();
    while let Some((before, rest)) = template.split_once('{') {
        filled += before;
        let known = values.iter().find_map(|(key, value)| {
            let after = rest.strip_prefix(key)?.strip_prefix('}')?;
            Some((value, after))
        });
        match known {
            Some((value, after)) if !before.ends_with('$') => {
                filled += value;
                template = after;
            }
            _ => {
                filled.push('{');
                template = rest;
            }
        }
    }
    filled + template
}

#[cfg(test)]
mod tests {
    use super::fill;

    #[test]
    fn a_template_is_filled_once_and_keeps_the_shells_braces() {
        let values = [("a", "{b}".to_owned()), ("b", "2".to_owned())];
        assert_eq!(
            fill("{a} ${a} {c} { {b}; }", &values),
            "{b} ${a} {c} { 2; }"
        );
    }
}
