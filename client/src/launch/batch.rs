//! What Slurm and Kubernetes have in common: jobs are submitted, looked at now and then, and
//! cancelled.

use std::collections::BTreeSet;
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};

use super::LaunchError;
use super::context::LaunchContext;
use super::tools::{CleanupGuard, output_of};

/// The pause between looks grows from the one to the other, since many users share the server.
const FIRST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(15);

/// Every job is queued for a moment, so a shorter wait is not reported.
const WORTH_MENTIONING: Duration = Duration::from_secs(5);

/// How long cancelled jobs are waited for.
const CANCEL_TIMEOUT: Duration = Duration::from_secs(20);

/// What a batch system says of one job.
#[derive(Debug, PartialEq)]
pub(super) enum JobState {
    /// It waits, for the system's reason. An empty reason is not worth telling.
    Queued(String),
    Running,
    Done,
    /// It has ended badly, for this reason.
    Failed(String),
}

impl JobState {
    fn is_active(&self) -> bool {
        matches!(self, Self::Queued(_) | Self::Running)
    }
}

/// How to talk to one batch system about the run's jobs.
pub(super) struct Batch {
    /// The launcher's name.
    pub label: &'static str,
    /// The command that lists the jobs.
    pub list: Vec<String>,
    /// Reads what `list` prints.
    pub read: fn(&str) -> Vec<JobState>,
    /// The command that cancels them.
    pub cancel: Vec<String>,
}

impl Batch {
    /// Submits the jobs, watches them while the run lasts, and then cancels what is left.
    pub async fn launch(
        &self,
        context: &LaunchContext,
        submit: impl Future<Output = Result<(), LaunchError>>,
    ) -> Result<(), LaunchError> {
        let cleanup = CleanupGuard::new(&self.cancel)?;
        // Even a failure may have left something, and it is not cut short for the same reason.
        if let Err(error) = submit.await {
            if let Err(error) = cleanup.release().await {
                tracing::debug!(%error, "cannot cancel jobs that were not submitted");
            }
            return Err(error);
        }
        tokio::select! {
            () = self.watch(context) => {}
            () = context.over() => {}
        }

        let name = context.job_name();
        cleanup
            .release()
            .await
            .map_err(|cause| LaunchError::JobsLeft { name, cause })?;
        let cleared = async {
            while self.jobs().await.iter().any(JobState::is_active) {
                sleep(FIRST_PAUSE).await;
            }
        };
        // They are cancelled, and will go without us.
        let _ = timeout(CANCEL_TIMEOUT, cleared).await;
        Ok(())
    }

    /// A look that fails shows nothing: the server may be busy, and the jobs well.
    async fn jobs(&self) -> Vec<JobState> {
        match output_of(&self.list, "").await {
            Ok(listing) => (self.read)(&listing),
            Err(error) => {
                tracing::debug!(%error, "cannot list the jobs");
                Vec::new()
            }
        }
    }

    /// Reports each trouble once. Returns when every job has ended.
    async fn watch(&self, context: &LaunchContext) {
        let began = Instant::now();
        let mut pause = FIRST_PAUSE;
        let mut told = BTreeSet::new();
        loop {
            sleep(pause).await;
            pause = LONGEST_PAUSE.min(pause * 3 / 2);

            let jobs = self.jobs().await;
            let is_held_up =
                began.elapsed() >= WORTH_MENTIONING && !jobs.contains(&JobState::Running);
            for job in &jobs {
                let news = match job {
                    JobState::Queued(reason) if is_held_up && !reason.is_empty() => {
                        format!("its agents are waiting: {reason}")
                    }
                    JobState::Failed(why) => format!("an agent has failed: {why}"),
                    _ => continue,
                };
                if told.insert(news.clone()) {
                    context.report(format!("--launch {}: {news}", self.label));
                }
            }
            if !jobs.is_empty() && !jobs.iter().any(JobState::is_active) {
                return;
            }
        }
    }
}
