//! A run's time limit. It counts from the start of the first test, and not while a test is paused.

use std::collections::BTreeSet;
use std::time::Duration;

use relux_model::plan::TestIndex;

/// The deadline of one run, and the paused tests that move it on.
#[derive(Default)]
pub(super) struct SuiteClock {
    /// When the run's time is up. `None` until its first test starts.
    deadline: Option<Duration>,
    paused_tests: BTreeSet<TestIndex>,
    /// Since when some test has been paused. That time has yet to be added to the deadline.
    paused_since: Option<Duration>,
}

impl SuiteClock {
    /// Starts the clock, unless it has been started already.
    pub fn start(&mut self, now: Duration, limit: Duration) {
        self.deadline.get_or_insert(now.saturating_add(limit));
    }

    /// Stops the clock for as long as the test is paused.
    pub fn pause(&mut self, test: TestIndex, now: Duration) {
        self.paused_tests.insert(test);
        self.paused_since.get_or_insert(now);
    }

    /// Notes that a test goes on, or is over. The clock runs again once no test is paused.
    pub fn unpause(&mut self, test: TestIndex, now: Duration) {
        self.paused_tests.remove(&test);
        if self.paused_tests.is_empty()
            && let Some(since) = self.paused_since.take()
            && let Some(deadline) = &mut self.deadline
        {
            *deadline = deadline.saturating_add(now.saturating_sub(since));
        }
    }

    /// When the run's time is up, or `None` while the clock is not running.
    pub fn deadline(&self) -> Option<Duration> {
        self.deadline.filter(|_| self.paused_since.is_none())
    }

    /// Changes to another time scale, on which the moment `old_now` is `new_now`.
    pub fn rebase(&mut self, old_now: Duration, new_now: Duration) {
        if let Some(deadline) = &mut self.deadline {
            let time_left = deadline.saturating_sub(self.paused_since.unwrap_or(old_now));
            *deadline = new_now.saturating_add(time_left);
        }
        if let Some(since) = &mut self.paused_since {
            *since = new_now;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::tests::plans::seconds;

    #[test]
    fn only_the_first_start_counts() {
        let mut clock = SuiteClock::default();
        assert_eq!(clock.deadline(), None);

        clock.start(seconds(5), seconds(10));
        clock.start(seconds(8), seconds(10));
        assert_eq!(clock.deadline(), Some(seconds(15)));
    }

    #[test]
    fn pauses_that_overlap_count_once() {
        let mut clock = SuiteClock::default();
        clock.start(seconds(0), seconds(10));
        clock.pause(0, seconds(1));
        clock.pause(1, seconds(2));
        clock.unpause(0, seconds(3));
        assert_eq!(clock.deadline(), None);

        clock.unpause(1, seconds(5));
        assert_eq!(clock.deadline(), Some(seconds(14)));
    }

    #[test]
    fn a_new_time_scale_keeps_the_time_that_is_left() {
        let mut clock = SuiteClock::default();
        clock.start(seconds(100), seconds(10));
        clock.rebase(seconds(104), seconds(1));
        assert_eq!(clock.deadline(), Some(seconds(7)));
    }

    #[test]
    fn a_pause_goes_on_across_a_new_time_scale() {
        let mut clock = SuiteClock::default();
        clock.start(seconds(100), seconds(10));
        clock.pause(0, seconds(104));
        clock.rebase(seconds(200), seconds(1));
        clock.unpause(0, seconds(3));
        assert_eq!(clock.deadline(), Some(seconds(9)));
    }
}
