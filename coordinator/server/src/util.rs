//! The clock and the locks, as the whole coordinator uses them.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, SystemTime};

/// The time since 1970, or zero on a clock that is set earlier. No other host's clock is ever
/// compared with it.
pub(crate) fn wall_clock() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

/// Locks a mutex even if a holder has panicked, so that one failed request does not fail them all.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
