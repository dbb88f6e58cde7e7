//! The state of a warm shell at the end of set-up, which each test should find it in.

use std::cell::OnceCell;
use std::time::Duration;

use crate::run::frame::Frame;
use crate::run::halt::HostError;
use crate::run::owners::OwnerState;
use crate::run::shell::{OpenShell, ShellSettings};

/// The most unconsumed output from set-up that each later test is shown again.
const REPLAYED_OUTPUT: u64 = 256 << 10;

/// Set-up ends on some output, not on a prompt. A job that is about to start or to exit gets this
/// long to do so.
const SETTLING_TIME: Duration = Duration::from_millis(50);

/// A warm shell as it was at the end of set-up.
pub(in crate::run) struct ShellSnapshot {
    /// Its unconsumed output.
    output: String,
    settings: ShellSettings,
    /// Its foreground job, which is usually the service. If that has changed, it has died, or a
    /// test has left something running. It is left open until the first test has ended if the shell
    /// was then neither at its prompt nor running a job.
    job: OnceCell<Option<i32>>,
}

impl OpenShell {
    fn take_snapshot(&self, prompt: &str) {
        self.terminal.catch_up();
        let output = self.terminal.output().tail(REPLAYED_OUTPUT);
        let output = output.unwrap_or_else(|error| {
            let name = &self.name;
            tracing::warn!("cannot keep the output of the warm shell `{name}`: {error}");
            String::new()
        });

        let job = self.terminal.foreground_job();
        let is_settled = job.is_some() || self.is_at_prompt(prompt);
        let job = if is_settled {
            OnceCell::from(job)
        } else {
            OnceCell::new()
        };

        self.after_set_up.replace(Some(ShellSnapshot {
            output,
            settings: self.settings.borrow().clone(),
            job,
        }));
    }

    /// Whether `job` is another than the one after set-up. If that was left open, it is now `job`.
    pub(super) fn job_differs_from_snapshot(&self, job: Option<i32>) -> bool {
        match &*self.after_set_up.borrow() {
            Some(snapshot) => *snapshot.job.get_or_init(|| job) != job,
            None => false,
        }
    }

    /// Puts back the output and settings. What an earlier test made the service print must not
    /// satisfy the next one's matches.
    pub(super) fn restore_snapshot(&self) -> Result<(), HostError> {
        if let Some(snapshot) = &*self.after_set_up.borrow() {
            let replaced = self.terminal.replace_output(&snapshot.output);
            replaced.map_err(HostError::system)?;
            self.settings.replace(snapshot.settings.clone());
        }
        Ok(())
    }
}

impl Frame<'_> {
    /// Notes the state that this warm effect's set-up has left its own shells in, and those that it
    /// was handed.
    pub(in crate::run) async fn take_snapshots(&self, state: &OwnerState) {
        let mut shells = state.shells.borrow().clone();
        for exports in state.aliases.borrow().values() {
            shells.extend(exports.shells.values().cloned());
        }
        if shells.is_empty() {
            return;
        }

        tokio::time::sleep(SETTLING_TIME).await;
        for shell in shells {
            shell.take_snapshot(self.prompt());
        }
    }
}
