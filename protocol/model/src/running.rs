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
    pub place: Placement,
    pub lease: Lease,
    pub holder: Instance,
    /// In the time of the run's events.
    pub since: Duration,
    pub step: String,
    pub pause: Option<Pause>,
}

/// The running tests of one run, as its events tell.
#[derive(Debug, Clone, Default)]
pub struct UnderWay(pub BTreeMap<TestIndex, RunningTest>);

impl UnderWay {
    pub fn apply(&mut self, Event { at, kind }: &Event) {
        match kind {
            &EventKind::TestStarted {
                test,
                ref place,
                lease,
                holder,
            } => {
                let place = place.clone();
                self.0.insert(
                    test,
                    RunningTest {
                        place,
                        lease,
                        holder,
                        since: *at,
                        step: String::new(),
                        pause: None,
                    },
                );
            }
            EventKind::TestWaiting { test, step } => {
                _ = self.0.entry(*test).and_modify(|it| it.step = step.clone())
            }
            EventKind::TestPaused { test, pause } => {
                _ = self
                    .0
                    .entry(*test)
                    .and_modify(|it| it.pause = pause.clone())
            }
            EventKind::AttemptLost { test, .. } | EventKind::TestFinished { test, .. } => {
                _ = self.0.remove(test)
            }
            _ => {}
        }
    }

    pub fn held<'a>(
        &'a self,
        run: &'a str,
        id_of: impl Fn(TestIndex) -> Option<&'a str>,
    ) -> impl Iterator<Item = Held> {
        let held = self
            .0
            .iter()
            .filter(|(_, running)| matches!(running.pause, Some(Pause::Held { .. })));
        held.filter_map(move |(&test, running)| {
            Some(Held {
                run: run.to_owned(),
                test,
                id: id_of(test)?.to_owned(),
                agent: running.place.agent.clone(),
            })
        })
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Held {
    pub run: String,
    pub test: TestIndex,
    pub id: String,
    pub agent: String,
}
