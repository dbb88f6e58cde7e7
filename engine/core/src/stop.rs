use std::future::pending;
use std::time::Duration;

use relux_model::verdict::StopCause;
use tokio::sync::watch;
use tokio::time::Instant;

use crate::clock;

/// As good as never, yet safe to add to a clock.
const LONGEST: Duration = Duration::from_secs(30 * 365 * 24 * 3600);

/// Multiplies a time limit without overflow.
pub fn scale(limit: Duration, factor: f64) -> Duration {
    match factor == 1.0 {
        true => limit.min(LONGEST),
        false => Duration::try_from_secs_f64(limit.as_secs_f64() * factor)
            .unwrap_or(LONGEST)
            .min(LONGEST),
    }
}

/// Tells a test when to give up. Every wait in an engine listens to one, so no future is dropped half-way and
/// teardown always finds things in order. The default never fires, which suits a cleanup.
#[derive(Debug, Clone, Default)]
pub struct Stop {
    run: Option<watch::Receiver<Option<StopCause>>>,
    limit: Option<(Instant, Duration)>,
}

impl Stop {
    /// Fires when the run is stopped.
    pub fn for_run(run: watch::Receiver<Option<StopCause>>) -> Self {
        Self {
            run: Some(run),
            limit: None,
        }
    }

    /// Also fires `limit` from now.
    pub fn with_limit(&self, limit: Duration) -> Self {
        Self {
            run: self.run.clone(),
            limit: Some((clock::now() + scale(limit, 1.0), limit)),
        }
    }

    pub fn cause(&self) -> Option<StopCause> {
        let overrun = || {
            self.limit
                .filter(|(end, _)| clock::now() >= *end)
                .map(|(_, limit)| StopCause::TestTimeout(limit))
        };
        let abandoned = || {
            self.run
                .as_ref()?
                .has_changed()
                .is_err()
                .then_some(StopCause::Abandoned)
        };
        self.run
            .as_ref()
            .and_then(|run| run.borrow().clone())
            .or_else(abandoned)
            .or_else(overrun)
    }

    /// Cancel-safe.
    pub async fn fired(&self) -> StopCause {
        let run_stopped = async {
            let Some(mut run) = self.run.clone() else {
                return pending().await;
            };
            run.wait_for(Option::is_some)
                .await
                .ok()
                .and_then(|cause| cause.clone())
                .unwrap_or(StopCause::Abandoned)
        };
        let overrun = async {
            let Some((end, limit)) = self.limit else {
                return pending().await;
            };
            clock::sleep_until(end).await;
            StopCause::TestTimeout(limit)
        };
        tokio::select! {
            biased;
            cause = run_stopped => cause,
            cause = overrun => cause,
        }
    }
}
