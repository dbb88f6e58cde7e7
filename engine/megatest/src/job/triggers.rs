//! Starts the commands of `[triggers]` when a job's state or status changes.

use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{sleep, timeout};

use super::commands::GRACE_PERIOD;
use super::{JobError, RunningJob};
use crate::records::{StateAndStatus, now};
use crate::shell::quote;

/// How long a job that has ended waits for its triggers.
const TRIGGER_TIMEOUT: Duration = Duration::from_secs(600);

impl RunningJob<'_> {
    /// Starts the triggers of each change since the last call, the test's own changes included.
    pub(super) async fn fire_triggers(&mut self) -> Result<(), JobError> {
        let configs = [&self.job.test.config, &self.context.area.config];
        if configs
            .iter()
            .all(|config| config.entries("triggers").is_empty())
        {
            return Ok(());
        }
        // If the record has been removed, the next change to it says so.
        let Some(record) = self.context.records.get(self.context.key)? else {
            return Ok(());
        };

        for change in record.changes.iter().skip(self.changes_seen) {
            let StateAndStatus { state, status } = change;
            let keys = [
                format!("{state}/{status}"),
                format!("{state}/"),
                format!("/{status}"),
            ];
            for key in &keys {
                // The test's own trigger hides the area's.
                let found = configs
                    .iter()
                    .find_map(|config| config.get("triggers", key));
                let Some(command) = found else { continue };
                let arguments = self.trigger_arguments(record.id, key, change);
                let command = format!("{command} {arguments}");
                let terminal = self.spawn("trigger", "sh", &command, &self.job.env).await?;
                self.triggers.push(terminal);
            }
        }
        self.changes_seen = record.changes.len();
        Ok(())
    }

    /// What Megatest appends to a trigger's command.
    fn trigger_arguments(&self, record_id: i64, trigger: &str, change: &StateAndStatus) -> String {
        let job = self.context.key;
        let folder = self.context.area.link_of(job);
        let arguments: [&str; 8] = [
            &record_id.to_string(),
            &folder.to_string_lossy(),
            trigger,
            &job.test,
            &job.item,
            &change.state,
            &change.status,
            &now().to_string(),
        ];
        arguments.map(quote).join(" ")
    }

    /// Waits for the triggers to end, though only briefly once the run is being stopped.
    pub(super) async fn wait_for_triggers(&self) {
        let attempt = self.context.attempt;
        let all_ended = join_all(self.triggers.iter().map(|trigger| trigger.exited()));
        let stopped = async {
            attempt.stop.fired().await;
            sleep(GRACE_PERIOD).await;
        };
        let have_ended = tokio::select! {
            waited = timeout(TRIGGER_TIMEOUT, all_ended) => waited.is_ok(),
            () = stopped => false,
        };
        if !have_ended {
            let warning = "a trigger had not ended, and was stopped".to_owned();
            attempt.log.warn(0, None, warning);
        }
    }
}
