//! Keeps the area's records up to date with a round's events.

use std::collections::BTreeMap;
use std::path::Path;

use relux_model::plan::TestIndex;
use relux_model::verdict::Verdict;

use super::draft::Obstacle;
use super::error::RecordingError;
use super::{MegatestRun, PlannedRound};
use crate::definition::WaitMode;
use crate::handover::{self, HandoverError};
use crate::records::{
    COMPLETED, INCOMPLETE, JobKey, JobRecord, NO_STATUS, NOT_STARTED, PREQ_FAIL, RUNNING, now,
};

impl MegatestRun {
    /// Records that a job has started on another host.
    pub(crate) fn record_start(
        &self,
        round: &PlannedRound,
        job: TestIndex,
        host: &str,
    ) -> Result<(), RecordingError> {
        let record = JobRecord {
            started: now(),
            host: host.to_owned(),
            owner: self.owner.name.clone(),
            ..JobRecord::new(round.suite.key(job), RUNNING, NO_STATUS)
        };
        Ok(self.store.put(&record)?)
    }

    /// Records how a job has ended. `logs` is its log folder, if it has one. A folder that came in
    /// that goes into the link tree.
    ///
    /// A run's status comes from its verdicts alone, yet it may pass only if every record is good.
    /// So a record that is worse than its verdict is an error. One that is better is corrected, or
    /// the next `-run` would take the job as good.
    pub(crate) fn record_end(
        &mut self,
        round: &PlannedRound,
        job: TestIndex,
        verdict: &Verdict,
        logs: Option<&Path>,
    ) -> Result<(), RecordingError> {
        let key = round.suite.key(job);
        let received = match logs {
            Some(logs) => self.receive_results(&key, logs),
            None => Ok(record_without_logs(key.clone(), verdict)),
        };
        let mut record = match received {
            Ok(record) => record,
            Err(error) => {
                self.keep(JobRecord::new(key, INCOMPLETE, NO_STATUS))?;
                return Err(error.into());
            }
        };

        let is_good = record.is_good();
        let has_passed = matches!(verdict, Verdict::Pass | Verdict::Skipped(_));
        if is_good && !has_passed {
            match verdict {
                Verdict::Fail(_) => record.set(COMPLETED, "FAIL"),
                _ => record.set(INCOMPLETE, NO_STATUS),
            }
        }
        self.keep(record)?;
        if has_passed && !is_good {
            return Err(RecordingError::WorseThanVerdict(key.name()));
        }
        Ok(())
    }

    /// Takes a job's folder and its record out of its log folder.
    fn receive_results(&self, key: &JobKey, logs: &Path) -> Result<JobRecord, HandoverError> {
        let testconfig = &self.test_of(key).definition().config;
        handover::receive_folder(&self.area, key, Some(testconfig), logs)?;
        handover::read_record(logs, key)
    }

    /// Notes a record, and stores it if its job has started.
    fn keep(&mut self, record: JobRecord) -> Result<(), RecordingError> {
        if record.state != NOT_STARTED {
            self.store.put(&record)?;
        }
        self.remember(record);
        Ok(())
    }

    /// Records why each job that the scheduler held back could never start.
    pub(crate) fn record_blocked(&mut self, round: &PlannedRound) -> Result<(), RecordingError> {
        let obstacle_at = |jobs: &Vec<JobKey>| {
            let obstacles = jobs.iter().filter_map(|job| self.obstacle_from(job, false));
            obstacles.max()
        };
        let gate_obstacles = Vec::from_iter(round.gates.iter().map(obstacle_at));

        let mut blocked = BTreeMap::new();
        let mut removed = Vec::new();
        for (job, planned) in round.plan.tests.iter().enumerate() {
            let mut key = round.suite.key(job);
            let record = self.records.get(&key);
            if !record.is_some_and(|record| record.is(NOT_STARTED, PREQ_FAIL)) {
                continue;
            }
            // Outside item mode it is the whole test that is blocked.
            let test = &mut self.tests[self.positions[&key.test]];
            if test.mode != WaitMode::ByItem {
                removed.push(key.clone());
                key.item.clear();
                test.collapse_to(key.clone());
            }
            let obstacles = planned
                .after
                .iter()
                .filter_map(|&gate| gate_obstacles[gate]);
            let obstacle = obstacles.max().unwrap_or(Obstacle::PrerequisiteFailed);
            let record = JobRecord::new(key.clone(), NOT_STARTED, obstacle.status());
            blocked.insert(key, record);
        }

        self.store.change(blocked.values(), &removed)?;
        self.records.extend(blocked);
        Ok(())
    }
}

/// The record of a job that has left none of its own. It is never good.
fn record_without_logs(key: JobKey, verdict: &Verdict) -> JobRecord {
    match verdict {
        // `record_blocked` says why, once all of its prerequisites are known.
        Verdict::Blocked { .. } => JobRecord::new(key, NOT_STARTED, PREQ_FAIL),
        Verdict::NotStarted(_) => JobRecord::new(key, NOT_STARTED, NO_STATUS),
        _ => JobRecord::new(key, INCOMPLETE, NO_STATUS),
    }
}
