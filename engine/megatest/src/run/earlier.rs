//! Keeps the records of earlier commands from passing for those of this one.
//!
//! A job that waits for a later round must not keep a good record meanwhile, since that round may
//! never come. And a job that was not good must not be forgotten because it has left the area.

use std::collections::HashSet;

use super::MegatestRun;
use super::draft::Draft;
use crate::records::{JobKey, JobRecord};

impl MegatestRun {
    /// The records of a test and of its items. `whole` is the key of the test as a whole.
    fn records_of<'a>(&'a self, whole: &'a JobKey) -> impl Iterator<Item = &'a JobRecord> {
        let from_there = self.records.range(whole..).map(|(_, record)| record);
        from_there.take_while(|record| record.key.test == whole.test)
    }

    /// The keys to record as waiting for the tests that no round has planned yet: the good jobs
    /// that are to run again, and each test as a whole.
    pub(super) fn waiting_for_a_round(&self) -> Vec<JobKey> {
        let mut waiting = Vec::new();
        for test in self.tests.iter().filter(|test| test.jobs.is_none()) {
            let whole = self.area.key(&test.definition().name, "");
            for record in self.records_of(&whole) {
                let runs_again = self.rerun.takes(record) && test.selected.takes(&record.key.item);
                if record.is_good() && runs_again {
                    waiting.push(record.key.clone());
                }
            }
            if !self.records.contains_key(&whole) {
                waiting.push(whole);
            }
        }
        waiting
    }

    /// Drops the records of the items that were waiting, for a test that cannot start.
    pub(super) fn drop_waiting_items(&self, whole: &JobKey, draft: &mut Draft) {
        for record in self.records_of(whole) {
            if record.key != *whole && record.is_waiting() {
                draft.superseded.push(record.key.clone());
            }
        }
    }

    /// Deals with the records of selected items that a test, now listed, no longer has.
    pub(super) fn note_vanished_items(&self, position: usize, whole: &JobKey, draft: &mut Draft) {
        let test = &self.tests[position].selected;
        let listed: HashSet<String> = test.item_paths().collect();
        for record in self.records_of(whole) {
            let item = &record.key.item;
            if item.is_empty() || listed.contains(item) || !test.takes(item) {
                continue;
            }
            if record.is_waiting() {
                draft.superseded.push(record.key.clone());
            } else {
                self.note_vanished(record.clone(), draft);
            }
        }
    }

    /// A job that was not good, and has left the area, fails a rerun. Any other run points it out.
    pub(super) fn note_vanished(&self, record: JobRecord, draft: &mut Draft) {
        if record.is_good() {
            return;
        }
        let name = record.key.name();
        let reason = vanished_reason(&record);
        draft.remarks.push(format!("test {name}: {reason}"));
        if self.rerun.is_asked_for() {
            draft.vanished.push(record);
        }
    }
}

/// What to say of a job that was not good, and has left the area.
pub(crate) fn vanished_reason(record: &JobRecord) -> String {
    let JobRecord { state, status, .. } = record;
    format!("{state}/{status} from before, and no longer in the area; -remove-runs forgets it")
}
