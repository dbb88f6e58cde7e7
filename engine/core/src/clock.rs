//! The time as a test knows it, which stands still while the test is held or paused in the debugger.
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

pub fn now() -> Instant {
    CLOCK.with(|clock| clock.stopped_at.get().unwrap_or_else(Instant::now) - clock.lag.get())
}

/// `deadline` is in this clock's time. Cancel-safe.
pub async fn sleep_until(deadline: Instant) {
    let clock = CLOCK.with(Rc::clone);
    while now() < deadline {
        match clock.stopped_at.get() {
            Some(_) => clock.restarted.notified().await,
            None => tokio::time::sleep_until(deadline + clock.lag.get()).await,
        }
    }
}

/// The clock stands still for as long as this lives. There is one at a time.
pub(crate) struct Stopped(Rc<Clock>);

impl Stopped {
    pub fn now() -> Self {
        let clock = CLOCK.with(Rc::clone);
        clock.stopped_at.set(Some(Instant::now()));
        Self(clock)
    }
}

impl Drop for Stopped {
    fn drop(&mut self) {
        let Clock {
            lag,
            stopped_at,
            restarted,
        } = &*self.0;
        lag.update(|lag| lag + stopped_at.take().map_or(Duration::ZERO, |at| at.elapsed()));
        restarted.notify_waiters();
    }
}
