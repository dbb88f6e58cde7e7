//! Decides when the scheduler's events are written to the journal.
//!
//! An agent must never act on a decision that a crash could make us forget. So events are recorded
//! before any message that follows from them is sent. The exception is a prefetch, which binds
//! nobody. While slots live on prefetches, many events share one write.

use std::time::Duration;

use relux_model::agent::ToAgent;
use relux_model::event::{Event, EventKind};
use relux_model::ids::RunKey;
use relux_scheduler::AgentId;
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::Journal;

/// The scheduler's output that has not yet left its task.
#[derive(Default)]
pub(super) struct Batch {
    events: Vec<(RunKey, Event)>,
    messages: Vec<(AgentId, ToAgent)>,
    /// The callers to tell once the events are recorded.
    waiters: Vec<oneshot::Sender<()>>,
    /// When the events must be recorded at the latest, if they have been left to wait.
    deadline: Option<Instant>,
}

impl Batch {
    pub fn add_event(&mut self, run: RunKey, event: Event) {
        self.events.push((run, event));
    }

    pub fn add_message(&mut self, agent: AgentId, message: ToAgent) {
        self.messages.push((agent, message));
    }

    pub fn add_waiter(&mut self, waiter: oneshot::Sender<()>) {
        self.waiters.push(waiter);
    }

    /// When [`Self::release`] has to be called again, even if nothing is added.
    pub fn deadline(&self) -> Option<Instant> {
        self.deadline
    }

    /// Records the events unless they may wait, and returns the messages, now safe to send.
    pub fn release<J: Journal>(
        &mut self,
        journal: &mut J,
        now: Instant,
    ) -> Result<Vec<(AgentId, ToAgent)>, J::Error> {
        let deadline = self.deadline_after(J::COMMIT_DELAY, now);
        // With no events there is nothing to share a write with, and waiters can be told at once.
        let must_commit = self.has_binding_message()
            || self.ends_a_run()
            || self.events.is_empty()
            || now >= deadline;

        if must_commit {
            self.commit(journal)?;
        } else {
            self.deadline = Some(deadline);
        }
        Ok(std::mem::take(&mut self.messages))
    }

    /// Records the events, and tells the waiters.
    pub fn commit<J: Journal>(&mut self, journal: &mut J) -> Result<(), J::Error> {
        self.deadline = None;
        journal.record(std::mem::take(&mut self.events))?;
        for waiter in self.waiters.drain(..) {
            // A caller may have stopped waiting.
            let _ = waiter.send(());
        }
        Ok(())
    }

    /// The delay counts from the oldest event, so that a steady trickle cannot put a write off.
    fn deadline_after(&self, delay: Duration, now: Instant) -> Instant {
        self.deadline.unwrap_or(now + delay)
    }

    fn has_binding_message(&self) -> bool {
        self.messages
            .iter()
            .any(|(_, message)| !matches!(message, ToAgent::Prefetch(_)))
    }

    /// Whether the newest event is the last of its run, for which a client is waiting.
    fn ends_a_run(&self) -> bool {
        self.events
            .last()
            .is_some_and(|(_, event)| matches!(event.kind, EventKind::RunFinished { .. }))
    }
}

#[cfg(test)]
mod tests {
    use std::io;

    use relux_model::agent::Assignment;
    use relux_model::ids::Lease;

    use super::*;
    use crate::fixtures::{passed, run_finished};

    const RUN: RunKey = RunKey(1);
    const AGENT: AgentId = AgentId(1);
    const DELAY: Duration = Duration::from_millis(20);
    const ASSIGNMENT: Assignment = Assignment {
        run: RUN,
        lease: Lease(1),
        test: 1,
        slot: 0,
        is_limited: false,
    };

    #[derive(Default)]
    struct FakeJournal {
        writes: Vec<Vec<Event>>,
        is_broken: bool,
    }

    impl Journal for FakeJournal {
        type Error = io::Error;

        const COMMIT_DELAY: Duration = DELAY;

        fn record(&mut self, events: Vec<(RunKey, Event)>) -> io::Result<()> {
            if self.is_broken {
                return Err(io::ErrorKind::StorageFull.into());
            }
            self.writes
                .push(events.into_iter().map(|(_, event)| event).collect());
            Ok(())
        }
    }

    #[test]
    fn events_are_recorded_before_a_binding_message_is_released() {
        let mut journal = FakeJournal::default();
        let mut batch = Batch::default();
        batch.add_event(RUN, passed(0));
        batch.add_message(AGENT, ToAgent::Prefetch(ASSIGNMENT));
        batch.add_message(AGENT, ToAgent::Start(ASSIGNMENT));

        let messages = batch.release(&mut journal, Instant::now()).unwrap();
        assert_eq!(messages.len(), 2);
        assert_eq!(journal.writes, [[passed(0)]]);
        assert_eq!(batch.deadline(), None);
    }

    #[test]
    fn a_prefetch_goes_at_once_while_events_wait_for_the_oldest_ones_deadline() {
        let start = Instant::now();
        let mut journal = FakeJournal::default();
        let mut batch = Batch::default();
        let (waiter, mut recorded) = oneshot::channel();
        batch.add_waiter(waiter);
        batch.add_event(RUN, passed(0));
        batch.add_message(AGENT, ToAgent::Prefetch(ASSIGNMENT));
        let messages = batch.release(&mut journal, start).unwrap();
        assert_eq!(messages, [(AGENT, ToAgent::Prefetch(ASSIGNMENT))]);

        batch.add_event(RUN, passed(1));
        batch.release(&mut journal, start + DELAY / 2).unwrap();
        assert_eq!(batch.deadline(), Some(start + DELAY));
        assert!(journal.writes.is_empty());
        assert!(recorded.try_recv().is_err());

        batch.release(&mut journal, start + DELAY).unwrap();
        assert_eq!(journal.writes, [[passed(0), passed(1)]]);
        assert_eq!(recorded.try_recv(), Ok(()));
    }

    #[test]
    fn the_end_of_a_run_does_not_wait() {
        let mut journal = FakeJournal::default();
        let mut batch = Batch::default();
        batch.add_event(RUN, run_finished());
        batch.release(&mut journal, Instant::now()).unwrap();
        assert_eq!(journal.writes, [[run_finished()]]);
    }

    #[test]
    fn an_input_without_events_is_acknowledged_at_once() {
        let mut batch = Batch::default();
        let (waiter, mut recorded) = oneshot::channel();
        batch.add_waiter(waiter);
        batch
            .release(&mut FakeJournal::default(), Instant::now())
            .unwrap();
        assert_eq!(recorded.try_recv(), Ok(()));
    }

    #[test]
    fn a_failed_write_releases_no_message_and_acknowledges_nothing() {
        let mut journal = FakeJournal {
            is_broken: true,
            ..FakeJournal::default()
        };
        let mut batch = Batch::default();
        let (waiter, mut recorded) = oneshot::channel();
        batch.add_waiter(waiter);
        batch.add_event(RUN, passed(0));
        batch.add_message(AGENT, ToAgent::Start(ASSIGNMENT));

        assert!(batch.release(&mut journal, Instant::now()).is_err());
        assert!(recorded.try_recv().is_err());
    }
}
