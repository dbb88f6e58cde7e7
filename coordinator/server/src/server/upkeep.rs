//! The coordinator's chores: stopping runs whose client has gone, and keeping the store small.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use relux_model::verdict::StopCause;
use relux_scheduler::Input;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::Shared;

const CLIENT_CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// How often a store that is not full is pruned.
const PRUNE_INTERVAL: Duration = Duration::from_secs(300);

/// The least time between two prunings. Looking through a large store takes a while, so a busy
/// fleet must not do it all the time.
const PRUNE_PAUSE: Duration = Duration::from_secs(5);

/// An estimate of how full the store is.
#[derive(Default)]
pub(super) struct StoreUsage {
    /// What the store held when it was last pruned, and all that has come since.
    bytes: AtomicU64,
    over_limit: Notify,
}

impl Shared {
    pub(super) async fn cancel_abandoned_runs(&self) -> ! {
        loop {
            sleep(CLIENT_CHECK_INTERVAL).await;
            for run in self.live.without_client_for(self.config.client_timeout) {
                let cause = StopCause::Abandoned;
                self.scheduler.input(Input::Stop { run, cause }).await;
            }
        }
    }

    /// Counts bytes that have been added to the store, and has it pruned if it may be too full.
    pub(super) fn note_stored(&self, bytes: u64) {
        let before = self.store_usage.bytes.fetch_add(bytes, Ordering::Relaxed);
        if before.saturating_add(bytes) > self.config.max_store {
            self.store_usage.over_limit.notify_one();
        }
    }

    pub(super) async fn keep_pruned(&self) -> ! {
        let retention = self.config.retention;
        let max_store = self.config.max_store;
        loop {
            let pruned = self.use_state(move |state| state.prune(retention, max_store));
            let left = pruned.await.unwrap_or_else(|error| {
                tracing::warn!("cannot prune the store: {error}");
                0
            });
            self.store_usage.bytes.store(left, Ordering::Relaxed);

            sleep(PRUNE_PAUSE).await;
            if left <= max_store {
                // Whichever comes first, it is time to prune again.
                let over_limit = self.store_usage.over_limit.notified();
                let _ = timeout(PRUNE_INTERVAL.min(retention), over_limit).await;
            }
        }
    }
}
