//! Finds a round's jobs and what each waits for, and settles the jobs that can never start.

use std::collections::BTreeSet;
use std::mem;

use relux_model::plan::GateIndex;

use super::{JobsByItem, MegatestRun, PlanError};
use crate::config::{ConfigError, MAX_ITEMS};
use crate::definition::WaitMode;
use crate::items::Item;
use crate::pattern::ItemMap;
use crate::records::{
    INCOMPLETE, JobKey, JobRecord, NOT_STARTED, PREQ_DISCARDED, PREQ_FAIL, ZERO_ITEMS,
};

/// A round while it is being made.
#[derive(Default)]
pub(super) struct Draft {
    /// The jobs that the scheduler will be given.
    pub jobs: Vec<DraftJob>,
    pub gates: Vec<DraftGate>,
    /// The selected jobs that will not start, and are not good.
    pub settled: Vec<JobRecord>,
    /// How many selected jobs are good from an earlier command, and will not start again.
    pub kept: usize,
    /// The jobs that were to run again because they were not good, and have left the area.
    pub vanished: Vec<JobRecord>,
    /// What else the user should know before the round begins.
    pub remarks: Vec<String>,
    /// The keys of the records to remove, such as that of a whole test whose items take its place.
    pub superseded: Vec<JobKey>,
    /// The keys of `jobs`.
    keys: BTreeSet<JobKey>,
}

/// A job that is to run in the round.
pub(super) struct DraftJob {
    pub key: JobKey,
    pub item: Item,
    /// The gates that it waits for.
    pub after: Vec<GateIndex>,
}

/// Some jobs that others wait for.
pub(super) struct DraftGate {
    /// The jobs, whether they are in the round or not.
    pub jobs: Vec<JobKey>,
    /// Whether it opens however badly they end, so long as they have run.
    pub run_after_failure: bool,
}

/// Why a job can never start. Of two reasons, the later one here is recorded.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Obstacle {
    /// A prerequisite has ended badly, or has not ended.
    PrerequisiteFailed,
    /// A prerequisite has never started.
    PrerequisiteNotStarted,
}

impl Obstacle {
    /// The status of the job that it keeps from starting.
    pub fn status(self) -> &'static str {
        match self {
            Self::PrerequisiteFailed => PREQ_FAIL,
            Self::PrerequisiteNotStarted => PREQ_DISCARDED,
        }
    }
}

/// What a job needs of one other test.
#[derive(Clone, Copy)]
struct Wait {
    gate: GateIndex,
    /// Why that gate can never open, if that is known already.
    obstacle: Option<Obstacle>,
}

/// A test that the test being drafted waits for.
struct Prerequisite {
    /// Its position among the run's tests.
    test: usize,
    /// The map from the waiter's items to its own.
    item_map: ItemMap,
    /// The wait for all of its jobs.
    whole: Wait,
}

impl MegatestRun {
    /// Drafts a round of every test that has had none, and whose jobs can be known by now.
    pub(super) fn draft_round(&mut self) -> Result<Draft, PlanError> {
        let has_ended = Vec::from_iter(self.tests.iter().map(|test| test.jobs.is_some()));
        let mut draft = Draft::default();
        for record in mem::take(&mut self.of_vanished_tests) {
            self.note_vanished(record, &mut draft);
        }
        for position in 0..self.tests.len() {
            if has_ended[position] {
                continue;
            }
            let test = &self.tests[position];
            let mut waitons = test.waitons.iter();
            let can_be_drafted = if test.selected.knows_its_items() {
                waitons.all(|&other| self.tests[other].jobs.is_some())
            } else {
                waitons.all(|&other| has_ended[other])
            };
            if can_be_drafted {
                self.draft_test(position, &mut draft)?;
            }
        }

        if draft.jobs.len() > MAX_ITEMS {
            return Err(PlanError::TooManyJobs);
        }
        Ok(draft)
    }

    fn draft_test(&mut self, position: usize, draft: &mut Draft) -> Result<(), ConfigError> {
        let prerequisites = self.prerequisites(position, draft)?;
        let obstacles = prerequisites
            .iter()
            .filter_map(|other| other.whole.obstacle);
        let obstacle = obstacles.max();

        let test = &mut self.tests[position];
        let whole = self.area.key(&test.definition().name, "");
        // In item mode, some items may start even so.
        let obstacle_to_all = obstacle.filter(|_| test.mode != WaitMode::ByItem);
        // The command that lists its items may need what the prerequisites were to make.
        let is_listed_late = !test.selected.knows_its_items();
        let cannot_list_items = obstacle_to_all.is_some() && is_listed_late;
        if cannot_list_items || test.selected.list_items(&self.area)?.is_empty() {
            let status = obstacle.map_or(ZERO_ITEMS, Obstacle::status);
            let reason = test.selected.listing_failure.clone();
            self.settle_whole_test(position, whole, status, reason, draft);
            return Ok(());
        }
        if is_listed_late && let Some(miss) = test.selected.miss() {
            let selects_others = self.tests.iter().any(|test| test.selected.is_asked_for());
            if !selects_others && !self.may_be_empty {
                let reason = Some(miss.to_string());
                self.settle_whole_test(position, whole, ZERO_ITEMS, reason, draft);
                return Ok(());
            }
            draft.remarks.push(miss.to_string());
        }
        self.note_vanished_items(position, &whole, draft);

        let mut jobs = JobsByItem::new();
        let mut blocked = Vec::new();
        let test = &self.tests[position];
        for item in test.selected.items() {
            let key = whole.with_item(item.path());
            jobs.insert(key.item.clone(), key.clone());
            if let Some(record) = self.draft_job(key, item, test.mode, &prerequisites, draft) {
                blocked.push(record);
            }
        }

        if let Some(obstacle) = obstacle_to_all
            && blocked.len() == jobs.len()
        {
            self.settle_whole_test(position, whole, obstacle.status(), None, draft);
            return Ok(());
        }
        if !jobs.contains_key("") {
            draft.superseded.push(whole);
        }
        for record in blocked {
            self.settle(record, draft);
        }
        self.tests[position].jobs = Some(jobs);
        Ok(())
    }

    /// Adds a gate for each test that this one waits for.
    fn prerequisites(
        &self,
        position: usize,
        draft: &mut Draft,
    ) -> Result<Vec<Prerequisite>, ConfigError> {
        let waiter = &self.tests[position];
        let mut prerequisites = Vec::new();
        for &other in &waiter.waitons {
            let test = &self.tests[other];
            let jobs = test.jobs.iter().flat_map(JobsByItem::values);
            let gate = DraftGate {
                jobs: jobs.cloned().collect(),
                run_after_failure: waiter.mode == WaitMode::Toplevel,
            };
            prerequisites.push(Prerequisite {
                test: other,
                item_map: waiter.definition().item_map(&test.definition().name)?,
                whole: self.add_gate(gate, draft),
            });
        }
        Ok(prerequisites)
    }

    /// Adds a job to the round, unless an earlier result of it stands. For a job that can never
    /// start, it returns the record that says so.
    fn draft_job(
        &self,
        key: JobKey,
        item: &Item,
        mode: WaitMode,
        prerequisites: &[Prerequisite],
        draft: &mut Draft,
    ) -> Option<JobRecord> {
        if let Some(earlier) = self.records.get(&key)
            && !self.rerun.takes(earlier)
        {
            if earlier.is_good() {
                draft.kept += 1;
            } else {
                draft.settled.push(earlier.clone());
            }
            return None;
        }

        let mut after = Vec::new();
        let mut obstacle = None;
        for prerequisite in prerequisites {
            let wait = match mode {
                WaitMode::ByItem => self.wait_for_item(prerequisite, &key.item, draft),
                WaitMode::Normal | WaitMode::Toplevel => prerequisite.whole,
            };
            after.push(wait.gate);
            obstacle = obstacle.max(wait.obstacle);
        }
        if let Some(obstacle) = obstacle {
            return Some(JobRecord::new(key, NOT_STARTED, obstacle.status()));
        }

        draft.keys.insert(key.clone());
        let item = item.clone();
        draft.jobs.push(DraftJob { key, item, after });
        None
    }

    /// The wait for the prerequisite's item that `path` maps to, or without one for all its items.
    fn wait_for_item(&self, prerequisite: &Prerequisite, path: &str, draft: &mut Draft) -> Wait {
        let path = prerequisite.item_map.apply(path);
        let jobs = self.tests[prerequisite.test].jobs.as_ref();
        let Some(job) = jobs.and_then(|jobs| jobs.get(&path)) else {
            return prerequisite.whole;
        };
        let gate = DraftGate {
            jobs: vec![job.clone()],
            run_after_failure: false,
        };
        self.add_gate(gate, draft)
    }

    fn add_gate(&self, gate: DraftGate, draft: &mut Draft) -> Wait {
        // The jobs that are in the round may yet turn out well.
        let decided = gate.jobs.iter().filter(|job| !draft.keys.contains(job));
        let obstacles = decided.filter_map(|job| self.obstacle_from(job, gate.run_after_failure));
        let wait = Wait {
            gate: draft.gates.len(),
            obstacle: obstacles.max(),
        };
        draft.gates.push(gate);
        wait
    }

    /// What the record of `prerequisite` means for a job that waits for it.
    pub(super) fn obstacle_from(
        &self,
        prerequisite: &JobKey,
        run_after_failure: bool,
    ) -> Option<Obstacle> {
        let record = self.records.get(prerequisite);
        let Some(record) = record.filter(|record| record.state != NOT_STARTED) else {
            return Some(Obstacle::PrerequisiteNotStarted);
        };
        let has_ended = !record.is_running() && record.state != INCOMPLETE;
        if record.is_good() || (run_after_failure && has_ended) {
            return None;
        }
        Some(Obstacle::PrerequisiteFailed)
    }

    /// Gives a test that cannot start one record, and none to its items. `reason` is for what the
    /// status does not say.
    fn settle_whole_test(
        &mut self,
        position: usize,
        whole: JobKey,
        status: &str,
        reason: Option<String>,
        draft: &mut Draft,
    ) {
        self.drop_waiting_items(&whole, draft);
        self.tests[position].collapse_to(whole.clone());
        let mut record = JobRecord::new(whole, NOT_STARTED, status);
        record.comment = reason.unwrap_or_default();
        self.settle(record, draft);
    }

    fn settle(&mut self, record: JobRecord, draft: &mut Draft) {
        self.remember(record.clone());
        draft.settled.push(record);
    }
}
