//! What comes between making a run's copy and loading its suite: a trial of `[fleet] same_path`,
//! and the command `[fleet] setup`.

use std::io;
use std::path::Path;
use std::time::Duration;

use relux_engine::Env;
use relux_engine::manifest::HumanDuration;
use relux_model::plan::Isolation;
use relux_terminal::{
    Exit, LogRules, Mask, MaskError, Output, Program, SandboxError, SandboxForkServer, StartError,
    Supervisor, SupervisorError, Terminal,
};
use relux_wire::workspace::SetupCommand;
use tokio::sync::oneshot;
use tokio::task::LocalSet;

use crate::RunConfig;

/// Starts the command with nothing to read, so that a question fails and does not wait.
const WRAPPER: &str = r#"exec /bin/sh -c "$1" </dev/null"#;

/// How much of the end of its output is shown. The text is stored with each test that is left
/// without an agent.
const SHOWN_LINES: usize = 30;
const SHOWN_BYTES: usize = 3000;

/// How much of the output is searched for secrets before it is cut to that.
const MASKED_BYTES: u64 = 64 << 10;

/// Why this agent can take none of a run.
#[derive(Debug, thiserror::Error)]
pub(super) enum SetupError {
    #[error("`[fleet] setup` ended with {exit}{output}")]
    Failed { exit: Exit, output: String },
    #[error("`[fleet] setup` did not end in {}, which `[fleet] setup_timeout` can raise{output}", HumanDuration(*limit))]
    TimedOut { limit: Duration, output: String },
    #[error("the run ended during `[fleet] setup`")]
    Released,
    #[error("cannot start `[fleet] setup`: {0}")]
    Start(StartError),
    #[error(transparent)]
    Supervisor(#[from] SupervisorError),
    #[error(transparent)]
    Sandbox(#[from] SandboxError),
    #[error(transparent)]
    Mask(#[from] MaskError),
    #[error(transparent)]
    Host(#[from] io::Error),
}

/// Runs `command`, if there is one, in the suite's `root`. It blocks until that has ended, or
/// `released` resolves. Whatever the command leaves running is ended.
pub(super) fn run(
    config: &RunConfig,
    command: Option<&SetupCommand>,
    root: &Path,
    env: &Env,
    released: oneshot::Receiver<()>,
) -> Result<(), SetupError> {
    // What the command writes must last, so it is never isolated.
    let unisolated = RunConfig {
        isolation: Isolation::Process,
        ..config.clone()
    };
    let layout = unisolated.sandbox_layout(&std::env::current_exe()?);
    if layout.is_none() && command.is_none() {
        return Ok(());
    }

    let run_under = async |supervisor: Supervisor| {
        let Some(command) = command else {
            return Ok(());
        };
        supervisor.configure(config.spawn_settings.clone());
        let ending = tokio::select! {
            ending = run_command(&supervisor, command, root, env) => ending,
            _ = released => Err(SetupError::Released),
        };
        let swept = supervisor.sweep().await;
        ending?;
        swept?;
        Ok(())
    };
    let work = async {
        let Some(layout) = layout else {
            return run_under(Supervisor::start()?).await;
        };
        let mut fork_server = SandboxForkServer::start(layout)?;
        let ending = match fork_server.take().await {
            Ok((_sandbox, supervisor)) => run_under(supervisor).await,
            Err(error) => Err(error.into()),
        };
        fork_server.close().await;
        ending
    };

    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    LocalSet::new().block_on(&runtime, work)
}

async fn run_command(
    supervisor: &Supervisor,
    setup: &SetupCommand,
    root: &Path,
    env: &Env,
) -> Result<(), SetupError> {
    let secrets = setup
        .secrets
        .iter()
        .filter_map(|name| env.get(name)?.to_str());
    let mask = Mask::new(secrets)?;
    let env = env.with(
        "the agent",
        [("PWD", root.as_os_str()), ("TERM", "dumb".as_ref())],
    );
    let program = Program {
        command: "/bin/sh",
        args: &["-c", WRAPPER, "sh", &setup.command],
        env: &env.flatten(),
        cwd: root,
        rows: 24,
        columns: 120,
        log: Path::new("/dev/null"),
        log_rules: &LogRules::new(Mask::default(), 0),
        input_log: None,
        output: Output::Text,
    };
    let terminal = Terminal::start(supervisor, program)
        .await
        .map_err(SetupError::Start)?;

    let ending = tokio::time::timeout(setup.timeout, until_exit(&terminal)).await;
    let output = last_lines(&terminal, &mask);
    match ending {
        Ok(Some(Exit::Code(0))) => Ok(()),
        Ok(Some(exit)) => Err(SetupError::Failed { exit, output }),
        Ok(None) => Err(SupervisorError::Gone.into()),
        Err(_) => Err(SetupError::TimedOut {
            limit: setup.timeout,
            output,
        }),
    }
}

/// Waits for the program's end. Its output is consumed as it comes, so that none goes to disk.
async fn until_exit(terminal: &Terminal) -> Option<Exit> {
    loop {
        terminal.consume(u64::MAX);
        tokio::select! {
            exit = terminal.exited() => return exit,
            () = terminal.changed() => {}
        }
    }
}

/// The end of the output, as the end of a sentence.
fn last_lines(terminal: &Terminal, mask: &Mask) -> String {
    terminal.catch_up();
    terminal.consume(u64::MAX);
    let mut text = terminal.output().consumed_tail(MASKED_BYTES);
    mask.apply(vec![&mut text]);

    let start = text.ceil_char_boundary(text.len().saturating_sub(SHOWN_BYTES));
    let lines = Vec::from_iter(text[start..].trim_end().lines());
    if lines.is_empty() {
        return String::new();
    }
    let shown = &lines[lines.len().saturating_sub(SHOWN_LINES)..];
    format!(". Its last output:\n| {}", shown.join("\n| "))
}
