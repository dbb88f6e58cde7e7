//! The tests of a run that are running now, as its events tell.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::attach::Pause;
use crate::event::{Event, EventKind, Placement};
use crate::ids::{Instance, Lease};
use crate::plan::TestIndex;

/// A test that is running.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct RunningTest {
    /// Where it runs.
    pub place: Placement,
    /// The lease of this attempt.
    pub lease: Lease,
    /// The agent that holds the lease.
    pub holder: Instance,
    /// When the attempt began, in the time of the run's events.
    pub since: Duration,
    /// The step that it was last known to wait on. It is empty until there has been one.
    pub step: String,
    /// Why it is paused, if it is.
    pub pause: Option<Pause>,
}

/// The running tests of one run, as its events tell.
#[derive(Debug, Clone, Default)]
pub struct RunningTests(pub BTreeMap<TestIndex, RunningTest>);

impl RunningTests {
    /// Takes in the run's next event.
    pub fn apply(&mut self, event: &Event) {
        match &event.kind {
            EventKind::TestStarted {
                test,
                place,
                lease,
                holder,
            } => {
                let running = RunningTest {
                    place: place.clone(),
                    lease: *lease,
                    holder: *holder,
                    since: event.at,
                    step: String::new(),
                    pause: None,
                };
                self.0.insert(*test, running);
            }
            EventKind::TestWaiting { test, step } => {
                if let Some(running) = self.0.get_mut(test) {
                    running.step = step.clone();
                }
            }
            EventKind::TestPaused { test, pause } => {
                if let Some(running) = self.0.get_mut(test) {
                    running.pause = pause.clone();
                }
            }
            EventKind::AttemptLost { test, .. } | EventKind::TestFinished { test, .. } => {
                self.0.remove(test);
            }
            _ => {}
        }
    }

    /// The tests that are held after a failure. `run` is the run's id, and `id_of` gives a test's.
    pub fn held<'a>(
        &'a self,
        run: &'a str,
        id_of: impl Fn(TestIndex) -> Option<&'a str>,
    ) -> impl Iterator<Item = Held> {
        self.0
            .iter()
            .filter(|(_, running)| matches!(running.pause, Some(Pause::Held { .. })))
            .filter_map(move |(&test, running)| {
                Some(Held {
                    run: run.to_owned(),
                    test,
                    id: id_of(test)?.to_owned(),
                    agent: running.place.agent.clone(),
                })
            })
    }
}

/// A test that has failed, and is held for somebody to attach to.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Held {
    /// The run's id.
    pub run: String,
    /// The test's position in the plan.
    pub test: TestIndex,
    /// The test's id.
    pub id: String,
    /// The name of the agent that holds it.
    pub agent: String,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_test_is_held_from_its_pause_until_its_attempt_ends() {
        let mut under_way = RunningTests::default();
        let mut held_after = |kind| {
            under_way.apply(&Event {
                at: Duration::ZERO,
                kind,
            });
            let held = under_way.held("run", |_| Some("a/t"));
            Vec::from_iter(held.map(|held| format!("{} on {}", held.id, held.agent)))
        };
        let started = EventKind::TestStarted {
            test: 0,
            place: Placement {
                agent: "one".to_owned(),
                slot: 0,
            },
            lease: Lease(1),
            holder: Instance(1),
        };
        let paused = EventKind::TestPaused {
            test: 0,
            pause: Some(Pause::Held {
                time: Duration::ZERO,
                failure: String::new(),
            }),
        };
        let lost = EventKind::AttemptLost {
            test: 0,
            reason: String::new(),
        };

        assert!(held_after(started).is_empty());
        assert_eq!(held_after(paused.clone()), ["a/t on one"]);
        assert!(held_after(lost).is_empty());
        assert!(held_after(paused).is_empty());
    }
}
