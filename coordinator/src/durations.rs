//! How long each test of a suite took the last time that it ran on this fleet.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::{Mutex, PoisonError};
use std::time::Duration;
use std::{fs, io};

use relux_protocol::event::EventKind;
use relux_protocol::files::write_private;
use relux_protocol::plan::PlannedTest;

/// Beyond this many, the tests that the latest run did not have are forgotten: most of them no longer exist.
const MAX_RECORDS: usize = 500_000;

/// Runs of one suite may end together, and each must see what the other has added.
static UPDATING: Mutex<()> = Mutex::new(());

/// One run's view of its suite's file, which maps a test's id to milliseconds. Losing it only costs a good order once.
pub(crate) struct Durations {
    file: PathBuf,
    ids: Vec<String>,
    measured: BTreeMap<String, u64>,
}

impl Durations {
    pub fn new(file: PathBuf) -> Self {
        Self { file, ids: Vec::new(), measured: BTreeMap::new() }
    }

    fn read(&self) -> BTreeMap<String, u64> {
        fs::read_to_string(&self.file).ok().and_then(|text| toml::from_str(&text).ok()).unwrap_or_default()
    }

    /// Puts what the fleet knows in place of what the client knows.
    pub fn inform(&mut self, tests: &mut [PlannedTest]) {
        let known = self.read();
        for test in tests {
            test.recorded = known.get(&test.id).map(|&ms| Duration::from_millis(ms)).or(test.recorded);
            self.ids.push(test.id.clone());
        }
    }

    /// Saves at the end of the run.
    pub fn observe(&mut self, event: &EventKind) {
        match event {
            EventKind::TestFinished { test, result } => {
                let took = result.outcome.typical_duration().and_then(|it| u32::try_from(it.as_millis()).ok());
                self.measured.extend(took.map(|ms| (self.ids[*test].clone(), ms.into())));
            }
            EventKind::RunFinished { .. } if !self.measured.is_empty() => {
                if let Err(error) = self.save() {
                    tracing::warn!(%error, "cannot record the run's durations");
                }
            }
            _ => {}
        }
    }

    fn save(&mut self) -> io::Result<()> {
        let _turn = UPDATING.lock().unwrap_or_else(PoisonError::into_inner);
        let mut all = Some(self.read()).filter(|known| known.len() < MAX_RECORDS).unwrap_or_default();
        all.append(&mut self.measured);
        write_private(&self.file, toml::to_string(&all).map_err(io::Error::other)?.as_bytes())
    }
}
