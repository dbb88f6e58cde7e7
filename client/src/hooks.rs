//! `[hooks]`: the user's commands, run here when a test fails and when the run ends. They never
//! change a verdict.

use std::io;
use std::path::{Path, PathBuf};
use std::process::{ExitStatus, Stdio};
use std::time::Duration;

use relux_engine::manifest;
use relux_model::status::Status;
use relux_report::Summary;
use relux_report::summary::{OutcomeKind, TestEntry};
use rustix::process::Signal;
use tokio::sync::mpsc;
use tokio::task::JoinHandle;

use crate::Warn;
use crate::signals::signal_group;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(60);

/// A suite in which everything fails should not send ten thousand messages.
const MAX_FAILURES: usize = 1000;

/// The hooks of one round. They run one at a time, in order, beside the run.
pub(crate) struct Hooks {
    commands: manifest::Hooks,
    /// It has room for every call that there can be.
    queue: mpsc::Sender<HookCall>,
    runner: JoinHandle<()>,
    failures: usize,
    warn: Warn,
}

/// One run of a hook.
struct HookCall {
    /// The hook's key in `[hooks]`.
    name: &'static str,
    command: String,
    variables: Vec<(&'static str, String)>,
}

#[derive(Debug, thiserror::Error)]
enum HookError {
    #[error(transparent)]
    Unrunnable(#[from] io::Error),
    #[error("it took longer than `[hooks] timeout`")]
    Late,
    #[error("{0}")]
    Failed(ExitStatus),
}

impl Hooks {
    /// The commands run in `root`.
    pub fn start(commands: manifest::Hooks, root: PathBuf, warn: Warn) -> Self {
        let (queue, mut calls) = mpsc::channel::<HookCall>(MAX_FAILURES + 1);
        let limit = commands.timeout.map_or(DEFAULT_TIMEOUT, |limit| limit.0);
        let runner = tokio::spawn(async move {
            while let Some(call) = calls.recv().await {
                if let Err(error) = call.run(&root, limit).await {
                    warn(&format!("the hook `{}` failed: {error}", call.name));
                }
            }
        });
        Self {
            commands,
            queue,
            runner,
            failures: 0,
            warn,
        }
    }

    pub fn test_failed(&mut self, run_id: &str, run_dir: &Path, test: &TestEntry) {
        let Some(command) = &self.commands.test_failed else {
            return;
        };
        self.failures += 1;
        if self.failures == MAX_FAILURES + 1 {
            (self.warn)(&format!(
                "the hook `test_failed` is run for only the first {MAX_FAILURES} failures"
            ));
        }
        if self.failures > MAX_FAILURES {
            return;
        }

        let logs = run_dir.join(test.log_dir.as_deref().unwrap_or(""));
        let mut call = HookCall::new("test_failed", command, run_id, run_dir);
        call.variables.extend([
            ("RELUX_TEST_ID", test.id()),
            ("RELUX_TEST_NAME", test.name.clone()),
            ("RELUX_TEST_PATH", test.path.clone()),
            ("RELUX_TEST_OUTCOME", test.outcome.name().to_owned()),
            ("RELUX_TEST_REASON", test.explanation().unwrap_or_default()),
            ("RELUX_TEST_AGENT", test.agent.clone().unwrap_or_default()),
            ("RELUX_TEST_LOGS", logs.to_string_lossy().into_owned()),
        ]);
        self.enqueue(call);
    }

    /// Waits for all the hooks. With no `status`, the run has more rounds to come.
    pub async fn finish(self, run_dir: &Path, summary: &Summary, status: Option<Status>) {
        if let (Some(command), Some(status)) = (&self.commands.run_ended, status) {
            let waived = summary.tests.iter().filter(|test| test.is_waived()).count();
            let skipped = summary.count(OutcomeKind::Skipped) - waived;
            let mut call = HookCall::new("run_ended", command, &summary.run.run_id, run_dir);
            call.variables.extend([
                ("RELUX_STATUS", status.name().to_owned()),
                ("RELUX_TESTS", summary.tests.len().to_string()),
                ("RELUX_PASSED", summary.count(OutcomeKind::Pass).to_string()),
                ("RELUX_FAILED", summary.count(OutcomeKind::Fail).to_string()),
                ("RELUX_SKIPPED", skipped.to_string()),
                ("RELUX_WAIVED", waived.to_string()),
            ]);
            self.enqueue(call);
        }
        drop(self.queue);
        if let Err(error) = self.runner.await {
            (self.warn)(&format!("the hooks were not all run: {error}"));
        }
    }

    fn enqueue(&self, call: HookCall) {
        let name = call.name;
        if let Err(error) = self.queue.try_send(call) {
            (self.warn)(&format!("the hook `{name}` is not run: {error}"));
        }
    }
}

impl HookCall {
    fn new(name: &'static str, command: &str, run_id: &str, run_dir: &Path) -> Self {
        Self {
            name,
            command: command.to_owned(),
            variables: vec![
                ("RELUX_RUN_ID", run_id.to_owned()),
                ("RELUX_RUN_DIR", run_dir.to_string_lossy().into_owned()),
            ],
        }
    }

    /// Standard output is for data, so all that the command prints goes to standard error.
    async fn run(&self, root: &Path, limit: Duration) -> Result<(), HookError> {
        let variables = self
            .variables
            .iter()
            .map(|(name, value)| (name, value.replace('\0', "")));
        let mut child = tokio::process::Command::new("sh")
            .args(["-c", &self.command])
            .envs(variables)
            .current_dir(root)
            .stdin(Stdio::null())
            .stdout(io::stderr())
            .process_group(0)
            .kill_on_drop(true)
            .spawn()?;
        let Ok(ended) = tokio::time::timeout(limit, child.wait()).await else {
            signal_group(&child, Signal::KILL);
            return Err(HookError::Late);
        };
        match ended? {
            status if status.success() => Ok(()),
            status => Err(HookError::Failed(status)),
        }
    }
}
