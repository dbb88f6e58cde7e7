//! Carries a waiver over from an earlier run, if the job has failed in the same way.

use super::{Interruption, JobError, RunningJob};
use crate::calls::with_log;
use crate::config::Entry;
use crate::logpro::status_of;
use crate::records::{COMPLETED, JobKey, StateAndStatus};
use crate::shell::quote;

/// The command of a rule that `[waiver_rules]` does not have.
const DEFAULT_RULE: &str = "diff %file1% %file2%";

impl RunningJob<'_> {
    /// Turns a FAIL into WAIVED if the job was waived last time, and all of its `[waivers]` hold.
    pub(super) async fn apply_waivers(
        &mut self,
        ending: StateAndStatus,
    ) -> Result<StateAndStatus, JobError> {
        let has_failed = ending.state == COMPLETED && ending.status == "FAIL";
        if !has_failed {
            return Ok(ending);
        }
        let waivers = self.job.test.config.entries("waivers");
        let waivers = Vec::from_iter(waivers.into_iter().cloned());
        if waivers.is_empty() {
            return Ok(ending);
        }
        let Some(earlier) = self.context.records.waived_before(self.context.key)? else {
            return Ok(ending);
        };

        for waiver in &waivers {
            if !self.waiver_holds(waiver, &earlier.key).await? {
                return Ok(ending);
            }
        }
        self.failure.summary += &format!("; waived as in run {}", earlier.key.run);
        Ok(StateAndStatus::new(COMPLETED, "WAIVED"))
    }

    /// Runs a line `NAME RULE FILE`, which compares a file of this job with that of `earlier`. A
    /// line that is malformed, or is stopped, does not hold.
    async fn waiver_holds(&mut self, waiver: &Entry, earlier: &JobKey) -> Result<bool, JobError> {
        let name = &waiver.key;
        let [rule, file] = Vec::from_iter(waiver.value.split_whitespace())[..] else {
            return Ok(false);
        };
        let own_rule = self.job.test.config.get("waiver_rules", rule);
        let is_diff = own_rule.is_none();

        // The file is not quoted, since it may be a glob.
        let file_of = |key| {
            let folder = self.context.area.link_of(key);
            format!("{}/{file}", quote(&folder.to_string_lossy()))
        };
        let command = own_rule
            .unwrap_or(DEFAULT_RULE)
            .replace("%file1%", &file_of(self.context.key))
            .replace("%file2%", &file_of(earlier))
            .replace("%waivername%", name);
        let command = with_log(&format!("({command})"), name);

        let log = format!("{name}.log");
        match self.run_command(name, "sh", &command, &log).await {
            // From diff, 1 means only that the files differ.
            Ok(code @ (0 | 1)) if is_diff => Ok(self.accepts_diff(name, code).await),
            Ok(code) => Ok(code == 0),
            Err(Interruption::Stopped(_)) => Ok(false),
            Err(Interruption::Error(error)) => Err(error),
        }
    }

    /// The rules for `NAME.log` judge the differences. Without rules, there may be none.
    async fn accepts_diff(&self, name: &str, exit_code: i32) -> bool {
        match self.judge_log(name).await {
            Ok(Some(judgement)) => matches!(status_of(judgement.code), "PASS" | "WARN"),
            Ok(None) => exit_code == 0,
            Err(error) => {
                tracing::debug!(%error, waiver = name, "a waiver's log cannot be judged");
                false
            }
        }
    }
}
