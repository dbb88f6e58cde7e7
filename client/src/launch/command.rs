//! `command:N`: the manifest's own command for any other batch system, run once for each agent.

use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result};
use futures_util::future::join_all;
use relux_engine::launch::Command;
use relux_files::write_private;
use rustix::process::{Pid, Signal, kill_process_group};
use tokio::time::timeout;

use super::context::{LaunchContext, own_path, quote, quote_all};
use super::tools::private;
use super::tools::{CleanupGuard, Running, tool, words};

/// For a command that is still running when the run is over: to end by itself, and then after each signal.
const PATIENCE: Duration = Duration::from_secs(3);

pub(super) fn template(settings: &Command) -> Result<&str> {
    let advice = "--launch command needs `[launch.command] start` in Relux.toml, such as `start = \"bsub -J {name}\"`";
    settings.start.as_deref().context(advice)
}

pub(super) async fn launch(context: &LaunchContext, count: usize) -> Result<()> {
    let (settings, name) = (&context.spec.settings.command, context.job_name());
    let folder = tempfile::Builder::new()
        .prefix("relux-launch-")
        .permissions(private())
        .tempdir()?
        .keep();
    let scripts = CleanupGuard::new(&words(["/bin/rm", "-rf", "--", &folder.to_string_lossy()]))?;
    let for_the_run = [
        ("name", quote(&name).into_owned()),
        ("coordinator", quote(&context.spec.advertised).into_owned()),
    ];
    let stop = settings
        .stop
        .as_ref()
        .map(|stop| CleanupGuard::new(&words(["sh", "-c", &fill(stop, &for_the_run)])))
        .transpose()?;

    let start = async |index: usize| {
        let args = quote_all(
            &[
                context.agent_args("command", "link"),
                vec![format!("--name=command-{index}")],
            ]
            .concat(),
        );
        let script = format!(
            "{}exec \"$relux\" {args}\n",
            context.script_head(settings.relux.as_deref())
        );
        let file = folder.join(format!("agent-{index}.sh"));
        write_private(&file, script.as_bytes())?;
        std::fs::set_permissions(&file, private())?;
        let for_the_agent = [
            ("index", index.to_string()),
            ("script", quote(&file.to_string_lossy()).into_owned()),
            (
                "agent",
                format!(
                    "{} {args}",
                    quote(&settings.relux.clone().unwrap_or_else(own_path))
                ),
            ),
        ];
        let mut command = tool(&[
            "sh",
            "-c",
            &fill(
                template(settings)?,
                &[&for_the_run[..], &for_the_agent].concat(),
            ),
        ]);
        let running = Running::start(
            command
                .env("RELUX_TOKEN", &context.spec.token)
                .stdout(Stdio::null()),
        )?;
        attend(context, running.called("`[launch.command] start`"), &script).await
    };
    let report = async |index| {
        start(index)
            .await
            .map_err(|error| context.report(format!("--launch command: {error:#}")))
    };
    let have_all_failed = join_all((1..=count).map(report))
        .await
        .iter()
        .all(Result::is_err);
    // A command that has succeeded may only have queued its agent.
    if !have_all_failed {
        context.over().await;
    }
    let stopped = if let Some(stop) = stop {
        stop.release().await
    } else {
        Ok(())
    };
    scripts.release().await?;
    if have_all_failed {
        Ok(())
    } else {
        stopped.context("`[launch.command] stop`")
    }
}

async fn attend(context: &LaunchContext, mut running: Running, script: &str) -> Result<()> {
    let run = async {
        running.feed(script).await;
        running.finish().await
    };
    tokio::select! {
        ended = run => return ended,
        () = context.over() => {}
    }
    for signal in [Signal::TERM, Signal::KILL] {
        // It has an id only until it has been waited for, so that id cannot be another's yet.
        let _ = timeout(PATIENCE, running.child.wait()).await;
        running
            .child
            .id()
            .and_then(|id| Pid::from_raw(id as i32))
            .map(|group| kill_process_group(group, signal));
    }
    Ok(())
}

/// Replaces each `{key}`. Other braces, and `${key}`, are the shell's.
fn fill(mut template: &str, values: &[(&str, String)]) -> String {
    let mut filled = String::new();
    while let Some((before, rest)) = template.split_once('{') {
        filled += before;
        let found = values
            .iter()
            .find_map(|(key, value)| Some((value, rest.strip_prefix(key)?.strip_prefix('}')?)));
        let (text, after) = found
            .filter(|_| !before.ends_with('$'))
            .map_or(("{", rest), |(value, after)| (value, after));
        filled += text;
        template = after;
    }
    filled + template
}

#[test]
fn a_template_is_filled_once_and_keeps_the_shells_braces() {
    let values = [("a", "{b}".to_owned()), ("b", "2".to_owned())];
    assert_eq!(
        fill("{a} ${a} {c} { {b}; }", &values),
        "{b} ${a} {c} { 2; }"
    );
}
