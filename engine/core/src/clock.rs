//! The time as a test knows it, which stands still while the test is held or paused in the
//! debugger.
//!
//! A thread runs one test at a time, so each has a clock of its own.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::Instant;

#[derive(Default)]
struct Clock {
    /// How far it is behind the real time.
    lag: Cell<Duration>,
    stopped_at: Cell<Option<Instant>>,
    restarted: Notify,
}

thread_local!(static CLOCK: Rc<Clock> = Rc::default());

/// The present time on this thread's clock.
pub fn now() -> Instant {
    CLOCK.with(|clock| clock.stopped_at.get().unwrap_or_else(Instant::now) - clock.lag.get())
}

/// Waits until this thread's clock reaches `deadline`. Cancel-safe.
pub async fn sleep_until(deadline: Instant) {
    let clock = CLOCK.with(Rc::clone);
    while now() < deadline {
        match clock.stopped_at.get() {
            Some(_) => clock.restarted.notified().await,
            None => tokio::time::sleep_until(deadline + clock.lag.get()).await,
        }
    }
}

/// A guard that keeps the clock standing still for as long as it lives. There is one at a time.
pub(crate) struct PauseGuard(Rc<Clock>);

impl PauseGuard {
    pub fn new() -> Self {
        let clock = CLOCK.with(Rc::clone);
        clock.stopped_at.set(Some(Instant::now()));
        Self(clock)
    }
}

impl Drop for PauseGuard {
    fn drop(&mut self) {
        let clock = &self.0;
        if let Some(stopped_at) = clock.stopped_at.take() {
            clock.lag.update(|lag| lag + stopped_at.elapsed());
        }
        clock.restarted.notify_waiters();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_clock_stands_still_during_a_pause_and_stays_behind_after_it() {
        let pause = PauseGuard::new();
        let paused_at = now();
        let real = Instant::now();
        while real.elapsed().is_zero() {}
        assert_eq!(now(), paused_at);

        drop(pause);
        assert!(now() >= paused_at);
        assert!(!CLOCK.with(|clock| clock.lag.get()).is_zero());
    }
}
