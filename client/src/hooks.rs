//! `[hooks]`: the user's commands, run here when a test fails and when the run ends. They never change a verdict.

use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use relux_engine::manifest;
use relux_model::status::Status;
use relux_report::Summary;
use relux_report::summary::{Outcome, TestEntry};
use rustix::process::{Pid, Signal, kill_process_group};
use tokio::sync::mpsc;
use tokio::task::JoinHandle;

use crate::Warn;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(60);

/// A suite in which everything fails should not send ten thousand messages.
const MAX_FAILURES: usize = 1000;

type Facts = Vec<(&'static str, String)>;

/// They run one at a time, in order, beside the run.
pub struct Hooks {
    commands: manifest::Hooks,
    queue: mpsc::Sender<(&'static str, String, Facts)>,
    runner: JoinHandle<()>,
    failures: usize,
    warn: Warn,
}

impl Hooks {
    pub fn start(commands: manifest::Hooks, root: PathBuf, warn: Warn) -> Self {
        let ((queue, mut calls), limit) = (
            mpsc::channel::<(_, String, _)>(MAX_FAILURES + 1),
            commands.timeout.map_or(DEFAULT_TIMEOUT, |it| it.0),
        );
        let runner = tokio::spawn(async move {
            while let Some((name, command, facts)) = calls.recv().await {
                if let Err(error) = call(&command, facts, &root, limit).await {
                    warn(&format!("the hook `{name}` failed: {error:#}"));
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
        let Some(command) = self.commands.test_failed.clone() else {
            return;
        };
        self.failures += 1;
        if self.failures == MAX_FAILURES + 1 {
            (self.warn)(&format!(
                "the hook `test_failed` is run for only the first {MAX_FAILURES} failures"
            ));
        }
        let own = [
            ("RELUX_TEST_ID", test.id()),
            ("RELUX_TEST_NAME", test.name.clone()),
            ("RELUX_TEST_PATH", test.path.clone()),
            ("RELUX_TEST_OUTCOME", test.outcome.name().to_owned()),
            ("RELUX_TEST_REASON", test.explanation().unwrap_or_default()),
            ("RELUX_TEST_AGENT", test.agent.clone().unwrap_or_default()),
            (
                "RELUX_TEST_LOGS",
                run_dir
                    .join(test.log_dir.as_deref().unwrap_or_default())
                    .to_string_lossy()
                    .into_owned(),
            ),
        ];
        if self.failures <= MAX_FAILURES {
            let _ = self.queue.try_send((
                "test_failed",
                command,
                [of_run(run_id, run_dir), own.into()].concat(),
            ));
        }
    }

    /// Waits for them all. With no `status`, the run has more rounds to come.
    pub async fn finish(self, run_dir: &Path, summary: &Summary, status: Option<Status>) {
        if let Some((command, status)) = self.commands.run_ended.zip(status) {
            let waived = summary.tests.iter().filter(|test| test.is_waived()).count();
            let own = [
                ("RELUX_STATUS", status.name().to_owned()),
                ("RELUX_TESTS", summary.tests.len().to_string()),
                ("RELUX_PASSED", summary.count(Outcome::Pass).to_string()),
                ("RELUX_FAILED", summary.count(Outcome::Fail).to_string()),
                (
                    "RELUX_SKIPPED",
                    (summary.count(Outcome::Skipped) - waived).to_string(),
                ),
                ("RELUX_WAIVED", waived.to_string()),
            ];
            let _ = self.queue.try_send((
                "run_ended",
                command,
                [of_run(&summary.run.run_id, run_dir), own.into()].concat(),
            ));
        }
        drop(self.queue);
        let _ = self.runner.await;
    }
}

fn of_run(run_id: &str, run_dir: &Path) -> Facts {
    vec![
        ("RELUX_RUN_ID", run_id.to_owned()),
        ("RELUX_RUN_DIR", run_dir.to_string_lossy().into_owned()),
    ]
}

/// Standard output is for data, so all that it prints goes to standard error.
async fn call(command: &str, facts: Facts, root: &Path, limit: Duration) -> Result<()> {
    let mut sh = tokio::process::Command::new("sh");
    sh.args(["-c", command])
        .envs(
            facts
                .into_iter()
                .map(|(name, value)| (name, value.replace('\0', ""))),
        )
        .current_dir(root);
    let mut child = sh
        .stdin(Stdio::null())
        .stdout(std::io::stderr())
        .process_group(0)
        .kill_on_drop(true)
        .spawn()?;
    let ended = tokio::time::timeout(limit, child.wait()).await;
    child
        .id()
        .and_then(|id| Pid::from_raw(id as i32))
        .map(|group| kill_process_group(group, Signal::KILL));
    let status = ended
        .ok()
        .context("it took longer than `[hooks] timeout`")??;
    ensure!(status.success(), "{status}");
    Ok(())
}
