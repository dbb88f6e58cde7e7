//! What Slurm and Kubernetes have in common: jobs are submitted, looked at now and then, and cancelled.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::time::{Instant, sleep, timeout};

use super::context::LaunchContext;
use super::tools::{CleanupGuard, ask};

/// The pause between looks grows from the one to the other, since many users share the server.
const FIRST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(15);

/// Every job is queued for a moment.
const WORTH_MENTIONING: Duration = Duration::from_secs(5);

/// How long cancelled jobs are waited for.
const CLEARING: Duration = Duration::from_secs(20);

#[derive(Debug, PartialEq)]
pub(super) enum JobState {
    /// With the system's reason, if it is worth telling.
    Queued(String),
    Running,
    Done,
    Failed(String),
}

pub(super) struct Batch {
    pub label: &'static str,
    pub look: Vec<String>,
    /// Reads what `look` prints.
    pub read: fn(&str) -> Vec<JobState>,
    pub cancel: Vec<String>,
}

impl Batch {
    pub async fn launch(
        &self,
        context: &LaunchContext,
        submit: impl Future<Output = Result<()>>,
    ) -> Result<()> {
        let leash = CleanupGuard::new(&self.cancel)?;
        // Even a failure may have left something, and it is not cut short for the same reason.
        if let Err(error) = submit.await {
            let _ = leash.release().await;
            return Err(error);
        }
        tokio::select! {
            () = self.watch(context) => {}
            () = context.over() => {}
        }
        leash
            .release()
            .await
            .with_context(|| format!("jobs called {} may be left", context.job_name()))?;
        let clearing = async {
            while self.jobs().await.iter().any(is_active) {
                sleep(FIRST_PAUSE).await;
            }
        };
        let _ = timeout(CLEARING, clearing).await;
        Ok(())
    }

    /// A look that fails shows nothing: the server may be busy, and the jobs well.
    async fn jobs(&self) -> Vec<JobState> {
        ask(&self.look, "")
            .await
            .map(|listing| (self.read)(&listing))
            .unwrap_or_default()
    }

    /// Returns when every job has ended.
    async fn watch(&self, context: &LaunchContext) {
        let (began, mut pause, mut told) = (Instant::now(), FIRST_PAUSE, BTreeSet::new());
        loop {
            sleep(pause).await;
            pause = LONGEST_PAUSE.min(pause * 3 / 2);
            let jobs = self.jobs().await;
            let is_held_up =
                began.elapsed() >= WORTH_MENTIONING && !jobs.contains(&JobState::Running);
            let news = jobs.iter().filter_map(|job| match job {
                JobState::Queued(reason) if is_held_up && !reason.is_empty() => {
                    Some(format!("its agents are waiting: {reason}"))
                }
                JobState::Failed(why) => Some(format!("an agent has failed: {why}")),
                _ => None,
            });
            news.filter(|news| told.insert(news.clone()))
                .for_each(|news| context.report(format!("--launch {}: {news}", self.label)));
            if !jobs.is_empty() && !jobs.iter().any(is_active) {
                return;
            }
        }
    }
}

fn is_active(job: &JobState) -> bool {
    matches!(job, JobState::Queued(_) | JobState::Running)
}
