//! Where the scheduler's events go.

use std::time::Duration;

use relux_model::event::Event;
use relux_model::ids::RunKey;
use relux_model::plan::Plan;
use relux_scheduler::Memo;
use tokio::sync::mpsc;

use super::QUEUE_SLACK;

/// The most events that one test is expected to cause.
const EVENTS_PER_TEST: usize = 8;

/// Progress is dropped for a local console that is this many events behind.
const PROGRESS_BACKLOG: usize = 256;

/// The consumer of the events of every run.
pub trait Journal: Send + 'static {
    /// Why events could not be recorded. It ends the scheduler's task.
    type Error: std::error::Error + Send + Sync + 'static;

    /// How long an event may wait to share a write with later ones, if no message to an agent
    /// depends on it.
    const COMMIT_DELAY: Duration;

    /// Sees an event at once: before it is recorded, and before any prefetch that follows from it.
    fn observe(&mut self, _run: RunKey, _event: &Event) {}

    /// Takes a memo, which the next [`Self::record`] stores with its events. A journal that does
    /// not outlast the process has no use for it.
    fn remember(&mut self, _memo: Memo) {}

    /// Records all of these events, or none.
    fn record(&mut self, events: Vec<(RunKey, Event)>) -> Result<(), Self::Error>;
}

/// A journal for the one run `plan`, whose events need not outlast the process. They come out of
/// the receiver.
pub fn in_memory_journal(plan: &Plan) -> (impl Journal + use<>, mpsc::Receiver<Event>) {
    let (sender, receiver) = mpsc::channel(plan.tests.len() * EVENTS_PER_TEST + QUEUE_SLACK);
    (ChannelJournal(sender), receiver)
}

struct ChannelJournal(mpsc::Sender<Event>);

/// The receiver of an in-memory journal is gone, or has stopped reading.
#[derive(Debug, thiserror::Error)]
#[error("nobody takes the run's events")]
struct NoConsumer;

impl Journal for ChannelJournal {
    type Error = NoConsumer;

    const COMMIT_DELAY: Duration = Duration::ZERO;

    fn record(&mut self, events: Vec<(RunKey, Event)>) -> Result<(), NoConsumer> {
        let Self(sender) = self;
        let is_behind = sender.max_capacity() - sender.capacity() >= PROGRESS_BACKLOG;
        for (_, event) in events {
            if is_behind && event.kind.is_fleeting() {
                continue;
            }
            sender.try_send(event).map_err(|_| NoConsumer)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{passed, plan, test_waiting};

    const RUN: RunKey = RunKey(0);

    #[test]
    fn a_slow_console_misses_progress_but_no_verdict() {
        let (mut journal, mut events) = in_memory_journal(&plan());
        let backlog = vec![(RUN, test_waiting(0)); PROGRESS_BACKLOG];
        journal.record(backlog).unwrap();
        journal
            .record(vec![(RUN, test_waiting(1)), (RUN, passed(1))])
            .unwrap();

        for _ in 0..PROGRESS_BACKLOG {
            assert_eq!(events.try_recv(), Ok(test_waiting(0)));
        }
        assert_eq!(events.try_recv(), Ok(passed(1)));
        assert!(events.is_empty());
    }

    #[test]
    fn an_event_that_nobody_takes_is_an_error() {
        let (mut journal, events) = in_memory_journal(&plan());
        drop(events);
        let error = journal.record(vec![(RUN, passed(0))]).unwrap_err();
        assert_eq!(error.to_string(), "nobody takes the run's events");
    }
}
