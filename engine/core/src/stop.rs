//! The signal that tells a test to give up.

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
    if factor == 1.0 {
        return limit.min(LONGEST);
    }
    Duration::try_from_secs_f64(limit.as_secs_f64() * factor)
        .unwrap_or(LONGEST)
        .min(LONGEST)
}

/// The signal that tells a test when to give up. Every wait in an engine listens to one, so no
/// future is dropped half-way and teardown always finds things in order. The default never fires,
/// which suits a cleanup.
#[derive(Debug, Clone, Default)]
pub struct Stop {
    run: Option<watch::Receiver<Option<StopCause>>>,
    limit: Option<TimeLimit>,
}

/// A test's own time limit.
#[derive(Debug, Clone, Copy)]
struct TimeLimit {
    /// When it is up, on the test's clock.
    deadline: Instant,
    length: Duration,
}

impl Stop {
    /// Makes a signal that fires when the run is stopped.
    pub fn for_run(run: watch::Receiver<Option<StopCause>>) -> Self {
        Self {
            run: Some(run),
            limit: None,
        }
    }

    /// Makes a signal for the same run that also fires `limit` from now.
    pub fn with_limit(&self, limit: Duration) -> Self {
        Self {
            run: self.run.clone(),
            limit: Some(TimeLimit {
                deadline: clock::now() + scale(limit, 1.0),
                length: limit,
            }),
        }
    }

    /// Why it has fired, if it has.
    pub fn cause(&self) -> Option<StopCause> {
        if let Some(run) = &self.run {
            if let Some(cause) = &*run.borrow() {
                return Some(cause.clone());
            }
            let has_lost_sender = run.has_changed().is_err();
            if has_lost_sender {
                return Some(StopCause::Abandoned);
            }
        }

        let limit = self.limit?;
        (clock::now() >= limit.deadline).then_some(StopCause::TestTimeout(limit.length))
    }

    /// Waits until it fires. Cancel-safe.
    pub async fn fired(&self) -> StopCause {
        tokio::select! {
            biased;
            cause = self.run_stopped() => cause,
            cause = self.limit_reached() => cause,
        }
    }

    async fn run_stopped(&self) -> StopCause {
        let Some(mut run) = self.run.clone() else {
            return pending().await;
        };
        let stopped = run.wait_for(Option::is_some).await;
        stopped
            .ok()
            .and_then(|cause| cause.clone())
            .unwrap_or(StopCause::Abandoned)
    }

    async fn limit_reached(&self) -> StopCause {
        let Some(limit) = self.limit else {
            return pending().await;
        };
        clock::sleep_until(limit.deadline).await;
        StopCause::TestTimeout(limit.length)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn scaling_never_overflows() {
        assert_eq!(scale(Duration::from_secs(2), 1.5), Duration::from_secs(3));
        assert_eq!(scale(Duration::MAX, 1.0), LONGEST);
        assert_eq!(scale(Duration::from_secs(1), f64::INFINITY), LONGEST);
    }

    #[tokio::test]
    async fn the_end_of_the_run_counts_before_the_tests_own_limit() {
        let (sender, run) = watch::channel(None);
        assert_eq!(Stop::for_run(run.clone()).cause(), None);

        let stop = Stop::for_run(run).with_limit(Duration::ZERO);
        assert_eq!(stop.cause(), Some(StopCause::TestTimeout(Duration::ZERO)));

        drop(sender);
        assert_eq!(stop.cause(), Some(StopCause::Abandoned));
        assert_eq!(stop.fired().await, StopCause::Abandoned);
    }
}
